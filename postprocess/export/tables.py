"""A run's series, frames or events as CSV, a slab at a time and with every digit."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc import option
from postprocess.errors import RunFileError
from postprocess.output_files import replacing
from postprocess.reading.run_file import RunReader

_ROWS = 1 << 15
TABLES = ("series", "totals", "frames", "events")

Table = tuple[list[str], Iterable[Sequence[NDArray]]]  # the header, and blocks of columns


def write_csv(run: RunReader, output: Path, table: str, frames: Sequence[int], stride: int) -> None:
    """`table` is one of TABLES. Each has a function that gives its header and its rows, in blocks
    of columns that are read as they are needed."""
    if table == "frames":
        header, blocks = (_particles if run.has_particles else _cells)(run, frames, stride)
    else:
        header, blocks = {"series": _series, "totals": _totals, "events": _events}[table](
            run, stride
        )
    with replacing(output) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        # A spreadsheet reads UTF-8 only after this mark, and other readers stumble over it.
        file.write("" if "".join(header).isascii() else "\ufeff")
        writer = csv.writer(file, lineterminator="\n")
        # It would also run a name that begins like a formula.
        writer.writerow(f"'{name}" if name[0] in "=+-@\t\r" else name for name in header)
        for block in blocks:
            columns = [column.ravel() for column in np.broadcast_arrays(*block)]
            for first in range(0, len(columns[0]), _ROWS):
                rows = (column[first : first + _ROWS].tolist() for column in columns)
                writer.writerows(zip(*rows, strict=True))


def _series(run: RunReader, stride: int) -> Table:
    if run.steady:
        raise RunFileError(
            f"{run.path} is a steady state, with no series. Use {option('table', 'frames')}."
        )
    rows = range(0, run.info["samples"], stride)
    stretches = (rows[first : first + _ROWS] for first in range(0, len(rows), _ROWS))
    return list(run.series_names), (list(run.samples(rows).values()) for rows in stretches)


def _totals(run: RunReader, stride: int) -> Table:
    if not (factors := run.series_factors):
        raise RunFileError(f"{run.path} has no densities on a grid, and so no totals.")
    (_, *names), blocks = _series(run, stride)
    scaled = ([t, *(mean * f for f in factors.values() for mean in means)] for t, *means in blocks)
    return ["time", *(f"{kind}_{name}" for kind in factors for name in names)], scaled


def _events(run: RunReader, stride: int) -> Table:
    if not run.events:
        raise RunFileError(
            f"{run.path} has no table of events. Use {option('table', 'series')} or frames."
        )
    return list(run.events), [[column[::stride] for column in run.events.values()]]


def _cells(run: RunReader, frames: Sequence[int], stride: int) -> Table:
    """A row per cell that has values, with x varying fastest. Outside a mask they are empty. If
    that cuts cells, the last column has their shares of habitat."""
    fields, axes = run.grid_fields, run.axes(run.fields[0])
    times, shares = [] if run.steady else ["time"], [*filter(None, [run.name_of("share")])]

    def blocks() -> Iterator[list[NDArray]]:
        inner = [run.coordinates(axis, stride) for axis in axes[1:]]
        for index in frames:
            for slabs in zip(*(run.slabs(field, index, stride) for field in fields), strict=True):
                first, values = slabs[0]
                outer = run.stored(axes[0])[first : first + len(values) * stride : stride]
                places = np.meshgrid(outer, *inner, indexing="ij")[::-1]
                inside = ~np.isnan(values)
                held = [slab for _, slab in slabs]
                if run.stored_mask is not None:
                    rows = slice(first, first + len(values) * stride, stride)
                    window = (rows, slice(None, None, stride))[: len(axes)]
                    held = [np.where(run.mask_in(window), slab, np.array(None)) for slab in held]
                    held += [run.shares_in(window) for _ in shares]
                columns = [part[inside] for part in (*places, *held)]
                yield columns if run.steady else [run.times[index], *columns]

    return [*times, *axes[::-1], *fields, *shares], blocks()


def _particles(run: RunReader, frames: Sequence[int], stride: int) -> Table:
    """A row per predator and living prey. One frame of it can be another run's `initial.file`."""

    def blocks() -> Iterator[list[NDArray]]:
        for index in frames:
            for species, numbers, rows in living_particles(run, index, stride):
                yield [run.times[index], np.array(species), numbers, *rows.T]

    velocities = ["vx", "vy"] if "prey_velocity" in run.fields else []
    return ["time", "species", "number", "x", "y", *velocities], blocks()


def living_particles(
    run: RunReader, index: int, stride: int
) -> Iterator[tuple[str, NDArray, NDArray]]:
    """A frame's particles that have not been caught, a slab at a time: the species, each one's
    number, and rows of x and y. The rows also have vx and vy if the run stores the prey's
    velocities."""
    for species, step in (("prey", stride), ("predator", 1)):
        fields = [species, f"{species}_velocity"] if "prey_velocity" in run.fields else [species]
        for slabs in zip(*(run.slabs(field, index, step) for field in fields), strict=True):
            rows = np.hstack([values for _, values in slabs])
            alive = np.flatnonzero(~np.isnan(rows[:, 0]))
            yield species, slabs[0][0] + step * alive, rows[alive]
