"""The finished runs of one paper, for its claims and figures."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from postprocess import Run, Sweep, open_run, open_sweep

Row = dict[str, Any]
K = TypeVar("K")


class Plate(NamedTuple):
    """A figure of the report, named after the paper's."""

    name: str
    caption: str
    figure: Figure


class Results(ExitStack):
    """Opens a paper's runs and sweeps by the names of its experiments, and closes them when it is
    left.

    Swept keys have short names here: `alpha` for `parameters.alpha`.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder

    def sweep(self, name: str) -> Sweep:
        return open_sweep(self._folder / name)

    def rows(self, name: str, **wanted: Any) -> list[Row]:
        """The rows of a sweep's summary that have these values."""
        rows = [
            {key.rpartition(".")[2]: value for key, value in row.items()}
            for row in self.sweep(name).rows
        ]
        return [row for row in rows if all(row[key] == value for key, value in wanted.items())]

    def run(self, name: str, **wanted: Any) -> Run:
        """A single run, or the first of a sweep with these values."""
        path = self._folder / name
        file = path / self.rows(name, **wanted)[0]["file"] if wanted else path.with_suffix(".h5")
        return self.enter_context(open_run(file))

    def runs(self, name: str, **wanted: Any) -> Iterator[tuple[Row, Run]]:
        """The rows with these values, each with its run. A run is open only during its turn, since
        a sweep has more than a process may open."""
        for row in self.rows(name, **wanted):
            with open_run(self._folder / name / row["file"]) as run:
                yield row, run


def grouped(pairs: Iterable[tuple[K, Any]]) -> dict[K, list[Any]]:
    """The values of each key, with the keys in order."""
    groups = defaultdict(list)
    for key, value in pairs:
        groups[key].append(value)
    return {key: groups[key] for key in sorted(groups)}  # type: ignore[type-var]


def blank(width: float, height: float) -> Figure:
    """An empty figure of this size in inches."""
    return Figure((width, height), layout="constrained")


def titled(axes: Axes, title: str) -> None:
    """Make the axes one panel of many: with a title, and no legend of its own."""
    axes.set_title(title)
    axes.legend_ = None
