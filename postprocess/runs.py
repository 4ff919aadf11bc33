"""`open_run` and the `Run` that it returns, with the methods behind `herdsim plot`, `movie` and
`export`.

Each method imports its libraries when it is called, so that opening a run stays quick.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hpc
from postprocess.output_files import require_other_file
from postprocess.reading.run_file import RunReader

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

Name = str | os.PathLike[str]
Limits = Mapping[str, Sequence[float]] | Sequence[float] | None


def open_run(path: Name) -> "Run":
    """Open a run file, or the result of `hpc.run`, as it stands now. Raises RunFileError if the
    file is not a run."""
    return Run(Path(os.path.expanduser(path)))


class Run(RunReader):
    """An open run file. `RunReader` has the members that read it: only what the run has committed
    is shown, and frames are read when asked for."""

    def __repr__(self) -> str:
        verdicts = (
            f"{key} {self.info[key]}" for key in ("outcome", "regime") if self.info.get(key)
        )
        status = self.status if self.steady else f"{self.status} at t = {self.time:.10g}"
        state = ", ".join([status, *verdicts])
        fields = (f"{name} {' × '.join(map(str, self._shapes[name]))}" for name in self.fields)
        lines = [f"<{self.model} run {self.path}: {state}"]
        lines.append(f"{self.info['frames']} frame(s) of {', '.join(fields)}")
        lines += [f"warning: {text}" for text in self.info.get("warnings", ())]
        return "\n  ".join(lines + list(filter(None, [self.info["message"]]))) + ">"

    def plot(
        self,
        kind: str | None = None,
        *,
        time: float | None = None,
        limits: Limits = None,
        cmap: Any = None,
        output: Name | None = None,
        dpi: float | None = None,
    ) -> "Figure":
        """A figure with the frame nearest to `time`, or else the last; also saved, with `output`.

        `limits` is (low, high) for the densities, and `cmap` a colour map of matplotlib's. Either
        may be a dictionary by species.
        """
        from postprocess.figures import plot_run

        name = None if output is None else require_other_file(output, self.path)
        return plot_run(self, name, kind, time, dpi, limits, cmap)

    def movie(
        self,
        output: Name,
        *,
        since: float = -inf,
        until: float = inf,
        every: int = 1,
        fps: float = 15,
        dpi: float = 100,
        limits: Limits = None,
        cmap: Any = None,
        progress: bool | None = None,
    ) -> Path:
        """Write an .mp4 or a .gif of every `every`-th frame between two times."""
        from postprocess.movies import write_movie

        name, frames = (
            require_other_file(output, self.path),
            self.frames_between(since, until, every),
        )
        fps, dpi = hpc.number("fps", fps, 0.1, 50), hpc.number("dpi", dpi, 20, 1200)
        with closing(hpc.show_progress(progress, "frame", 0, len(frames))) as shown:
            write_movie(self, name, frames, fps, dpi, shown.update, limits, cmap)
        return name

    def export(
        self,
        output: Name,
        *,
        table: str | None = None,
        time: float | None = None,
        since: float = -inf,
        until: float = inf,
        every: int = 1,
        stride: int = 1,
        overwrite: bool = False,
    ) -> Path:
        """Write a .csv, .tif, .nc or .xdmf file, of the frame nearest to `time` or of a range.

        A CSV `table` is "series", "totals", "frames" or "events". `stride` keeps every so many
        cells each way, prey or rows.
        """
        from postprocess.export.formats import export_run

        name = Path(os.path.expanduser(output))
        export_run(self, name, table, time, (since, until, every), stride, overwrite)
        return name

    def to_xarray(self) -> "xarray.Dataset":
        """The fields, NaN outside the habitat; the series as `series_NAME`, `total_NAME` and
        `habitat_mean_NAME`; and the events as `event_COLUMN`.

        Values are read when they are needed. The dataset opens the file anew, so it outlives this
        run and shows what is committed now.
        """
        from postprocess.reading.xarray_backend import as_dataset

        return as_dataset(RunReader(Path(self)))
