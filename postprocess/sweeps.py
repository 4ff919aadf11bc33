"""`open_sweep` and the `Sweep` that it returns, which gives a sweep's results as tables, arrays and
figures."""

import os
from collections.abc import Mapping
from math import prod
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import hpc
from postprocess.errors import RunFileError, Unanswerable
from postprocess.reading.sweep_folder import SweepTable
from postprocess.runs import Name, Run, open_run

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

_LAST = ("warnings", "message", "file")  # columns, as in summary.csv


def open_sweep(path: Name) -> "Sweep":
    """Open a folder, or the result of `hpc.run_sweep`. Raises RunFileError if it holds no sweep."""
    return Sweep.read(Path(os.path.expanduser(path)))


class Sweep(SweepTable):
    """`rows` are as in summary.csv, `keys` are the swept ones, and `case` is the first point's."""

    def __repr__(self) -> str:
        info = self.info
        lines = [f"<{info['model']} sweep {self.path}: {_listed(info['statuses'])}"]
        for key in self.keys:
            values = list(dict.fromkeys(hpc.show(row[key]) for row in self.rows))
            shown = values if len(values) <= 6 else [*values[:2], "…", values[-1]]
            lines.append(f"{key}: {len(values)} value(s), {', '.join(shown)}")
        if info["outcomes"]:
            lines.append(f"outcomes: {_listed(info['outcomes'])}")
        if info["runs_with_warnings"]:
            lines.append(f"{info['runs_with_warnings']} with warnings")
        return "\n  ".join(lines) + ">"

    def to_pandas(self) -> "pandas.DataFrame":
        """summary.csv as it is now. A list, such as a size, is a tuple."""
        import pandas

        table = pandas.DataFrame([{k: _hashable(v) for k, v in row.items()} for row in self.rows])
        return table[sorted(table, key=lambda name: name in _LAST)]

    def to_xarray(self) -> "xarray.Dataset":
        """A dimension for each swept key, if every combination is a run; otherwise one, `run`.

        What a diverged run measured is no result, and is NaN.
        """
        import xarray

        table = self.to_pandas()
        measured = table.select_dtypes("number").columns.difference([*self.keys, "time", "seconds"])
        for name in measured if (diverged := table["status"] == "diverged").any() else ():
            table[name] = table[name].mask(diverged)
        labels = {key: _labels(table.pop(key).tolist()) for key in self.keys}
        axes = {key: list(dict.fromkeys(values)) for key, values in labels.items()}
        columns = {name: table[name].to_numpy() for name in table}
        points = set(zip(*labels.values(), strict=True))
        if not len(table) == len(points) == prod(shape := list(map(len, axes.values()))):
            data, keys = ({k: ("run", v) for k, v in each.items()} for each in (columns, labels))
            return xarray.Dataset(data, keys, {"model": self.case["model"]})
        # Sort the rows into the order of the array, in which the last key varies fastest.
        places = [list(map({v: n for n, v in enumerate(axes[k])}.get, labels[k])) for k in axes]
        order = np.argsort(np.ravel_multi_index(np.array(places), shape))
        variables = {
            name: (self.keys, each[order].reshape(shape)) for name, each in columns.items()
        }
        return xarray.Dataset(variables, axes, {"model": self.case["model"]})

    def open_run(self, row: Any = None, /, **values: Any) -> Run:
        """The run of a row: its number, the row itself, or some swept values, as in `mu=0.5`."""
        if isinstance(row, Integral):
            if not -len(self.rows) <= int(row) < len(self.rows):
                raise Unanswerable(f"{self.path} has {len(self.rows)} rows, and no row {row}.")
            found = self.rows[int(row)]
        else:
            row = row.iloc[0] if hasattr(row, "columns") and len(row) == 1 else row
            if hasattr(row, "columns"):
                raise Unanswerable(f"a run is one row of the table, not {len(row)}.")
            given = {} if row is None else dict(row._asdict() if hasattr(row, "_asdict") else row)
            found = given if "file" in given else self._row_with(given | values)
        if not isinstance(file := found["file"], str):
            raise RunFileError(f"{self.path} has only a summary, and keeps no run files.")
        return open_run(self.path / file)

    def plot(
        self,
        kind: str | None = None,
        *,
        x: str | None = None,
        y: str | None = None,
        measure: str | None = None,
        output: Name | None = None,
        dpi: float | None = None,
    ) -> "Figure":
        """A figure of "curves", "phases" or "borders"; also saved, with `output`."""
        from postprocess.figures.sweep import plot_sweep

        return plot_sweep(self, None if output is None else Path(output), kind, x, y, measure, dpi)

    def _row_with(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The one row that has these swept values. Keys may be short, and numbers may differ by
        rounding."""
        rows = self.rows
        for typed, value in values.items():
            if (key := hpc.match_key(typed, self.keys)) not in self.keys:
                raise Unanswerable(f"{typed} is not swept. Use one of: {', '.join(self.keys)}.")
            if hasattr(value, "__array__") and np.ndim(value):
                value = _as_swept(self.case, key, value)
            # A range of NumPy's may have 0.30000000000000004, or be in single precision.
            near = ([r for r in rows if _is_same(r[key], value, gap)] for gap in (1e-12, 1e-7))
            rows = next(filter(None, near), [])
        if len(rows) != 1:
            raise Unanswerable(
                f"{self.path} has {len(rows)} rows with {hpc.show(dict(values))}. Give a value "
                f"that it has for each of {', '.join(self.keys)}."
            )
        return rows[0]


def _as_swept(case: Mapping[str, Any], key: str, array: Any) -> Any:
    """An array as it stands in a row: a map by its digest, and any other as a list."""
    value = hpc.flatten(hpc.read_draft({"model": case["model"]}, {key: array}).table).popitem()[1]
    return value if isinstance(value, list) else str(value)


def _is_same(ours: Any, theirs: Any, gap: float) -> bool:
    """Floats may differ by the relative `gap`."""
    if isinstance(ours, float) and isinstance(theirs, int | float | np.number):
        return bool(abs(ours - theirs) <= gap * abs(ours))
    return bool(_hashable(ours) == _hashable(theirs))


def _hashable(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    return hpc.show(value) if isinstance(value, dict) else value


def _labels(values: list[Any]) -> list[Any]:
    """A key's values as xarray's coordinates, which are all numbers or else all text."""
    is_numbers = all(isinstance(value, int | float) for value in values)
    return values if is_numbers else [str(list(v) if isinstance(v, tuple) else v) for v in values]


def _listed(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items())
