"""A run file, opened for reading. It may be finished, paused, killed or still being written."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from math import ceil, inf, prod
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import h5py
import numpy as np
from numpy.typing import NDArray

from postprocess.errors import RunFileError

if TYPE_CHECKING:
    import xarray

_FORMAT = "herdsim run"
_NEWEST_VERSION = 1
_SLAB = 1 << 18  # values that are read at once


def open_run(path: str | os.PathLike[str]) -> "Run":
    """Open a run as it stands now. Raises RunFileError if the file is not one."""
    return Run(Path(os.path.expanduser(path)))


class Run:
    """Only what the run has committed is shown, and frames are read when asked for.

    `info` is what `herdsim info --json` prints; `model`, `status`, `time`, `outcome`,
    `settling_time` and `case` repeat its entries. `fields` names the arrays of a frame. A typed
    lattice's `states` can stand for a field too, which is 1 where a site is in that state.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._absolute_path = path, path.absolute()
        try:
            with ExitStack() as stack:
                # Through a Python file, HDF5 takes no lock, so a writer is never in the way.
                raw = stack.enter_context(path.open("rb", buffering=0))
                self._file = stack.enter_context(h5py.File(raw, "r"))
                self.info = self._read_info()
                self._handles = stack.pop_all()
        except RunFileError:
            raise
        except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
            if isinstance(error, OSError) and error.strerror and error.filename:
                raise RunFileError(f"cannot read {path}: {error.strerror}.") from None
            raise RunFileError(f"{path} is not a whole herdsim run file ({error}).") from None
        self.model: str = self.info["model"]
        self.status: str = self.info["status"]
        self.time: float = self.info["time"]
        self.outcome: str | None = self.info["outcome"]
        self.settling_time: float | None = self.info["settling_time"]
        self.case: dict[str, Any] = self.info["case"]
        self.fields: tuple[str, ...] = _variables(self._file)
        self.states: tuple[str, ...] = tuple(self.case.get("states", ()))
        self.series_names: tuple[str, ...] = ("time", *_variables(self._file["series"]))
        self.steady = any("steady" in self._file[name].attrs for name in self.fields)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._handles.close()

    @cached_property
    def times(self) -> NDArray[np.float64]:
        """The time of each frame."""
        return self._file["time"][: self.info["frames"]]

    @cached_property
    def series(self) -> dict[str, NDArray[np.float64]]:
        """Each series by name, and their times as `time`."""
        return self.samples(range(self.info["samples"]))

    def samples(self, rows: range) -> dict[str, NDArray[np.float64]]:
        """Some rows of the series."""
        group = self._file["series"]
        return {name: _every(group[name], (), rows) for name in self.series_names}

    def thinned_series(self, most: int = 100_000) -> dict[str, NDArray[np.float64]]:
        """About this many evenly spaced rows of the series at most, the last among them."""
        count = self.info["samples"]
        rows = range(0, count - 1, max(1, ceil(count / most)))
        early, last = self.samples(rows), self.samples(range(count)[-1:])
        return {name: np.append(early[name], last[name]) for name in early}

    @cached_property
    def events(self) -> dict[str, NDArray]:
        """The model's table of events by column, such as a swarm's captures, if it has one."""
        if "events" not in self._file.attrs:
            return {}
        group = self._file[self._file.attrs["events"]]
        return {name: group[name][: self._event_count] for name in _variables(group)}

    def shape(self, field: str) -> tuple[int, ...]:
        """The shape of one frame of a field."""
        return self._field(field).shape[not self.steady :]

    def axes(self, field: str) -> tuple[str, ...]:
        """The names of the dimensions of one frame of a field."""
        return tuple(scales.keys()[0] for scales in self._field(field).dims)[not self.steady :]

    @cached_property
    def has_particles(self) -> bool:
        return any("component" in self.axes(field) for field in self.fields)

    @cached_property
    def grid_fields(self) -> tuple[str, ...]:
        """The fields that have a value in each cell or site."""
        return tuple(field for field in self.fields if "x" in self.axes(field))

    @cached_property
    def spacing(self) -> float:
        """The width of a cell or a site."""
        for axis in "xy":
            if axis in self._file and len(centres := self._file[axis][:2]) == 2:
                return float(self.case["domain"].get("spacing") or centres[1] - centres[0])
        return float(self.case.get("domain", {}).get("spacing", 1))

    def coordinates(self, axis: str, stride: int = 1) -> NDArray:
        """The centres of the cells along `x` or `y`."""
        if axis == "time" or axis not in self._file or not self._file[axis].is_scale:
            raise RunFileError(f"{self.path} has no axis {axis!r} in space.")
        return _every(self._file[axis], (), _strided(len(self._file[axis]), stride))

    def frame(
        self, field: str, index: int = -1, stride: int = 1, row: int | None = None
    ) -> NDArray:
        """One frame of a field, or one `row` of it, keeping every `stride`-th cell each way, or
        every `stride`-th particle."""
        dataset, where, shape = self._field(field), self._where(index), self.shape(field)
        if row is not None:
            if len(shape) != 2 or not -shape[0] <= row < shape[0]:
                raise RunFileError(f"a frame of {field} has the shape {shape}, and no row {row}.")
            return _every(dataset, (*where, row), _strided(shape[1], stride))
        if stride == 1:
            return dataset[where]
        slabs = [slab for _, slab in self.slabs(field, index, stride)]
        return np.concatenate(slabs) if slabs else dataset[where]

    def slabs(self, field: str, index: int = -1, stride: int = 1) -> Iterator[tuple[int, NDArray]]:
        """The same frame in parts of bounded size, cut along its first axis, each with the index
        at which it begins there."""
        dataset, where, shape = self._field(field), self._where(index), self.shape(field)
        outer = _strided(shape[0], stride)
        by_rows = stride > 1 and len(shape) == 2 and not self.has_particles
        inner = len(_strided(shape[1], stride)) if by_rows else prod(shape[1:])
        count = max(1, _SLAB // inner)
        for first in range(0, len(outer), count):
            part = outer[first : first + count]
            if by_rows:
                columns = _strided(shape[1], stride)
                yield part[0], np.array([_every(dataset, (*where, y), columns) for y in part])
            else:
                yield part[0], _every(dataset, where, part)

    def part(self, field: str, index: int, window: tuple[slice, ...]) -> NDArray:
        """Of one frame. Not public."""
        return self._field(field)[(*self._where(index), *window)]

    def frame_at(self, time: float) -> int:
        """The index of the frame nearest to a time."""
        if not len(self.times) or not self.times[0] <= time <= self.time:
            raise RunFileError(f"{self.path} has frames up to t = {self.time:g}, not at {time:g}.")
        return int(abs(self.times - time).argmin())

    def frames_between(self, since: float = -inf, until: float = inf) -> range:
        """The indices of the frames from one time to another, of which there must be one."""
        if not len(self.times):
            raise RunFileError(f"{self.path} has no frame yet.")
        if not len(found := np.flatnonzero((since <= self.times) & (self.times <= until))):
            raise RunFileError(
                f"{self.path} has no frame from t = {since:g} to {until:g}. Its frames are from "
                f"{self.times[0]:g} to {self.times[-1]:g}."
            )
        return range(found[0], found[-1] + 1)

    def to_xarray(self) -> "xarray.Dataset":
        """The fields, with the series as `series_NAME` and the events as `event_COLUMN`.

        Values are read when they are needed. The dataset opens the file anew, so it outlives this
        run and shows what is committed now.
        """
        from postprocess.labelled import as_dataset

        return as_dataset(Run(self._absolute_path))

    def stored(self, name: str) -> h5py.Dataset:
        """A dataset as it is in the file, with any room that is not yet filled. Not public."""
        return self._file[name]

    def _where(self, index: int) -> tuple[int, ...]:
        if not -(count := self.info["frames"]) <= index < count:
            raise RunFileError(f"{self.path} has {count} frames, so there is no frame {index}.")
        return () if self.steady else (index % count,)

    def _field(self, name: str) -> Any:
        if name in self.states:
            return _Occupancy(self._file["state"], self.states.index(name))
        if name not in self.fields:
            known = ", ".join(self.fields + self.states)
            raise RunFileError(f"{self.path} has no field {name!r}, only {known}.")
        return self._file[name]

    def _read_info(self) -> dict[str, Any]:
        attributes = self._file.attrs
        if attributes.get("format") != _FORMAT:
            raise RunFileError(f"{self.path} is an HDF5 file, but not a herdsim run.")
        if (version := int(attributes["format_version"])) > _NEWEST_VERSION:
            raise RunFileError(
                f"{self.path} has format version {version}, and this herdsim knows up to "
                f"{_NEWEST_VERSION}. Upgrade herdsim."
            )
        record = self._read_record()
        self._event_count = record["events"]
        progress = {
            key: record[key] for key in ("message", "frames", "samples", "ranks", "route", "timing")
        }
        stored = {key: json.loads(attributes[key]) for key in ("versions", "case")}
        state = {"model": attributes["model"], "status": record["status"], "time": record["time"]}
        return state | record["findings"] | progress | {"format_version": version} | stored

    def _read_record(self) -> dict[str, Any]:
        """A writer may reuse the slot while we read it; two equal readings rule that out."""
        progress, earlier = self._file["progress"], None
        while (text := progress["record"][int(progress["current"][()])]) != earlier:
            earlier = text
        return json.loads(text)


class _Occupancy:
    """Reads like a dataset that is 1 where the sites are in one state."""

    def __init__(self, sites: h5py.Dataset, state: int) -> None:
        self._sites, self._state, self.shape, self.dims = sites, state, sites.shape, sites.dims

    def __getitem__(self, where: Any) -> NDArray[np.uint8]:
        return (self._sites[where] == self._state).astype(np.uint8)


def _variables(group: h5py.Group) -> tuple[str, ...]:
    names = [
        name for name, item in group.items() if isinstance(item, h5py.Dataset) and not item.is_scale
    ]
    return tuple(sorted(names, key=lambda name: group[name].id.get_offset() or float("inf")))


def _strided(length: int, stride: int) -> range:
    if stride < 1:
        raise RunFileError(f"stride = {stride} must be at least 1.")
    return range(0, length, stride)


def _every(dataset: h5py.Dataset, where: tuple[int, ...], wanted: range) -> NDArray:
    """Some entries along the next axis. They are read in stretches and then thinned, since HDF5
    would seek to each in turn."""
    count = max(1, len(wanted) if wanted.step == 1 else _SLAB // wanted.step)
    parts = [wanted[first : first + count] for first in range(0, len(wanted), count)]
    return np.concatenate(
        [dataset[(*where, slice(p[0], p[-1] + 1))][:: p.step].copy() for p in parts]
        or [dataset[(*where, slice(0, 0))]]
    )
