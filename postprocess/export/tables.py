"""A run's series, frames or events as CSV, a slab at a time and with every digit."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from postprocess.errors import RunFileError
from postprocess.export.particles import living
from postprocess.output_files import replacing
from postprocess.reading import Run

_ROWS = 1 << 15

Table = tuple[list[str], Iterable[Sequence[NDArray]]]  # the header, and blocks of columns


def write_csv(run: Run, output: Path, table: str, frames: Sequence[int], stride: int) -> None:
    if table == "frames":
        header, blocks = (_particles if run.has_particles else _cells)(run, frames, stride)
    else:
        header, blocks = (_series if table == "series" else _events)(run, stride)
    with replacing(output) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        # A spreadsheet reads UTF-8 only after this mark, and other readers stumble over it.
        file.write("" if "".join(header).isascii() else "\ufeff")
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(f"'{name}" if name[0] in "=+-@\t\r" else name for name in header)
        for block in blocks:
            columns = [column.ravel() for column in np.broadcast_arrays(*block)]
            for first in range(0, len(columns[0]), _ROWS):
                rows = (column[first : first + _ROWS].tolist() for column in columns)
                writer.writerows(zip(*rows, strict=True))


def _series(run: Run, stride: int) -> Table:
    if run.steady:
        raise RunFileError(f"{run.path} is a steady state, with no series. Use --table frames.")
    rows = range(0, run.info["samples"], stride)
    stretches = (rows[first : first + _ROWS] for first in range(0, len(rows), _ROWS))
    return list(run.series_names), (list(run.samples(rows).values()) for rows in stretches)


def _events(run: Run, stride: int) -> Table:
    if not run.events:
        raise RunFileError(f"{run.path} has no table of events. Use --table series or frames.")
    return list(run.events), [[column[::stride] for column in run.events.values()]]


def _cells(run: Run, frames: Sequence[int], stride: int) -> Table:
    """A row per cell that has values, with x varying fastest."""
    fields, axes = run.grid_fields, run.axes(run.fields[0])
    times = [] if run.steady else ["time"]

    def blocks() -> Iterator[list[NDArray]]:
        inner = [run.coordinates(axis, stride) for axis in axes[1:]]
        for index in frames:
            for slabs in zip(*(run.slabs(field, index, stride) for field in fields), strict=True):
                first, values = slabs[0]
                outer = run.stored(axes[0])[first : first + len(values) * stride : stride]
                places = np.meshgrid(outer, *inner, indexing="ij")[::-1]
                inside = ~np.isnan(values)
                columns = [part[inside] for part in (*places, *(slab for _, slab in slabs))]
                yield [run.times[index]] * len(times) + columns

    return [*times, *axes[::-1], *fields], blocks()


def _particles(run: Run, frames: Sequence[int], stride: int) -> Table:
    """A row per predator and living prey. One frame of it can be another run's `initial.file`."""

    def blocks() -> Iterator[list[NDArray]]:
        for index in frames:
            for species, numbers, rows in living(run, index, stride):
                yield [run.times[index], np.array(species), numbers, *rows.T]

    velocities = ["vx", "vy"] * ("prey_velocity" in run.fields)
    return ["time", "species", "number", "x", "y", *velocities], blocks()
