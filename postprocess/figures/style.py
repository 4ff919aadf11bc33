"""The look that all figures share, and the pieces that most are built from.

Figures are made without pyplot, so they need no display and leave no global state.
"""

import io
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import NDArray

from postprocess.figures.headings import ending, heading
from postprocess.figures.states import state_colours
from postprocess.reading.run_file import RunReader

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#009E73", "#D55E00", "#0072B2", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
MARKERS = "soD^vP*X"
COLOUR_MAPS = ("viridis", "magma", "cividis", "plasma")

STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "savefig.dpi": 200,
    "image.cmap": "viridis",
    "axes.prop_cycle": cycler(color=COLOURS),
    "pdf.fonttype": 42,  # Journals refuse the default, Type 3.
    "ps.fonttype": 42,
}

MOST_PIXELS = 1200  # along a side; larger frames are thinned


class StyledFigure(Figure):
    """A figure that keeps herdsim's style when saved later, and that a notebook can show."""

    def savefig(self, *given: Any, **named: Any) -> None:
        with matplotlib.rc_context(STYLE):
            super().savefig(*given, **named)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()


def colour_of(run: RunReader, field: str) -> str:
    """The colour of a species or of a lattice's state, which is the same in every figure."""
    if field in run.states:
        return state_colours(run.case)[field]
    return COLOURS[run.fields.index(field) % len(COLOURS)]


def headed_figure(
    case: Mapping[str, Any], width: float, height: float, note: str | None = None
) -> Figure:
    """An empty figure of this size in inches, headed by the case's parameters and a note."""
    figure = StyledFigure((width, height), layout="constrained")
    figure.suptitle(heading(case, note), wrap=True, parse_math=False)
    return figure


def new_figure(run: RunReader, width: float, height: float) -> Figure:
    """An empty figure, headed by a run's parameters and by how it ended."""
    return headed_figure(run.case, width, height, ending(run))


def one_panel(
    draw: Callable[[Axes, RunReader, int], Axes], width: float, height: float
) -> Callable[[RunReader, int], Figure]:
    """Turns a function that draws on axes into one that makes a whole figure, as `kinds` has
    them."""

    def figure(run: RunReader, index: int) -> Figure:
        result = new_figure(run, width, height)
        draw(result.subplots(), run, index)
        return result

    return figure


def draw_cells(axes: Axes, run: RunReader, values: NDArray, **style: Any) -> AxesImage:
    """Shows a frame of a grid or a lattice as an image over its domain."""
    width, height = run.case["domain"]["size"]
    aspect: Any = "equal" if 1 / 8 <= width / height <= 8 else "auto"
    west, south = run.case["domain"].get("origin", (0, 0))
    extent = west, west + width, south, south + height
    return axes.imshow(values, origin="lower", extent=extent, aspect=aspect, **style)


def label_places(axes: Axes, run: RunReader, names: str = "xy") -> None:
    """Labels the axes of space. A map's large coordinates are written in full, with their unit."""
    for name in names:
        unit = run.stored(name).attrs.get("units")
        axes.set(**{f"{name}label": f"{name} ({unit})" if unit else name})
        if abs(run.coordinates(name, len(run.stored(name)))[0]) >= 1e4:
            axes.ticklabel_format(axis=name, style="plain", useOffset=False)  # type: ignore[arg-type]
            axes.locator_params(axis=name, nbins=4)  # type: ignore[arg-type]


def legend_below(axes: Axes, ncols: int = 2, **options: Any) -> Axes:
    """Puts the legend under the axes, where it hides no data."""
    axes.legend(
        ncols=ncols, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.5, **options
    )
    return axes
