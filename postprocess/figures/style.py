"""One look for all figures. They are made without pyplot, so no display is needed."""

import io
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import NDArray

from postprocess.figures.headings import values as swarm_values
from postprocess.figures.states import state_colours
from postprocess.reading.run_file import RunReader

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#009E73", "#D55E00", "#0072B2", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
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

_SYMBOLS = {
    "alpha": "α",
    "beta": "β",
    "gamma": "γ",
    "theta": "θ",
    "mu": "μ",
    "tau": "τ",
    "chi": "χ",
}


class StyledFigure(Figure):
    """It keeps its style when it is saved later, and a notebook shows it without pyplot."""

    def savefig(self, *given: Any, **named: Any) -> None:
        with matplotlib.rc_context(STYLE):
            super().savefig(*given, **named)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()


def symbol(key: str) -> str:
    """A short label for a case key."""
    name = key.removeprefix("parameters.")
    return _SYMBOLS.get(name, name)


def colour_of(run: RunReader, field: str) -> str:
    if field in run.states:
        return state_colours(run.case)[field]
    return COLOURS[run.fields.index(field) % len(COLOURS)]


def headed_figure(
    case: Mapping[str, Any], width: float, height: float, note: str | None = None
) -> Figure:
    """An empty figure, headed by the case's parameters."""
    figure = StyledFigure((width, height), layout="constrained")
    values = swarm_values(case) if case["model"] == "swarm" else case.get("parameters", {})
    parameters = ", ".join(
        f"{symbol(name)} = {value:.4g}"
        for name, value in values.items()
        if isinstance(value, int | float)
    )
    heading = ": ".join(filter(None, (case["model"], parameters))) + (f"  ({note})" if note else "")
    figure.suptitle(heading, wrap=True, parse_math=False)
    return figure


def new_figure(run: RunReader, width: float, height: float) -> Figure:
    """The same for a run, with how it ended."""
    verdicts = dict.fromkeys(filter(None, (run.outcome, run.info.get("regime"))))
    if len(verdicts) > 1:
        verdicts.pop("undecided", None)
    note = ", ".join(verdicts) if run.status == "complete" else run.status
    return headed_figure(run.case, width, height, note)


def one_panel(
    draw: Callable[[Axes, RunReader, int], Axes], width: float, height: float
) -> Callable[[RunReader, int], Figure]:
    def figure(run: RunReader, index: int) -> Figure:
        result = new_figure(run, width, height)
        draw(result.subplots(), run, index)
        return result

    return figure


def draw_cells(axes: Axes, run: RunReader, values: NDArray, **style: Any) -> AxesImage:
    """A frame of a grid or a lattice, over its domain."""
    width, height = run.case["domain"]["size"]
    aspect: Any = "equal" if 1 / 8 <= width / height <= 8 else "auto"
    west, south = run.case["domain"].get("origin", (0, 0))
    extent = west, west + width, south, south + height
    return axes.imshow(values, origin="lower", extent=extent, aspect=aspect, **style)


def label_places(axes: Axes, run: RunReader, names: str = "xy") -> None:
    """A map's coordinates are written in full, with their unit."""
    for name in names:
        unit = run.stored(name).attrs.get("units")
        axes.set(**{f"{name}label": f"{name} ({unit})" if unit else name})
        if abs(run.coordinates(name, len(run.stored(name)))[0]) >= 1e4:
            axes.ticklabel_format(axis=name, style="plain", useOffset=False)  # type: ignore[arg-type]
            axes.locator_params(axis=name, nbins=4)  # type: ignore[arg-type]


def legend_below(axes: Axes, **options: Any) -> Axes:
    """Where it hides no data."""
    axes.legend(ncols=2, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.5, **options)
    return axes
