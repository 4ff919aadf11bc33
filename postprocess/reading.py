"""A run file, opened for reading. It may be finished, paused, killed or still being written."""

import json
import os
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
from numpy.typing import NDArray

from postprocess.errors import RunFileError

_FORMAT = "herdsim run"
_NEWEST_VERSION = 1


def open_run(path: str | os.PathLike[str]) -> "Run":
    """Open a run as it stands now. Raises RunFileError if the file is not one."""
    return Run(Path(path))


class Run:
    """Only what the run has committed is shown, and frames are read when asked for.

    `info` is what `herdsim info --json` prints; `model`, `status`, `time`, `outcome`,
    `settling_time` and `case` repeat its entries. `fields` names the arrays of a frame.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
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
        group = self._file["series"]
        return {name: group[name][: self.info["samples"]] for name in ("time", *_variables(group))}

    @cached_property
    def events(self) -> dict[str, NDArray]:
        """The model's table of events by column, such as a swarm's captures, if it has one."""
        if "events" not in self._file.attrs:
            return {}
        group = self._file[self._file.attrs["events"]]
        return {name: group[name][: self._event_count] for name in _variables(group)}

    def shape(self, field: str) -> tuple[int, ...]:
        """The shape of one frame of a field."""
        dataset = self._field(field)
        return dataset.shape if "steady" in dataset.attrs else dataset.shape[1:]

    def coordinates(self, axis: str, stride: int = 1) -> NDArray:
        """The centres of the cells along `x` or `y`."""
        if axis == "time" or axis not in self._file or not self._file[axis].is_scale:
            raise RunFileError(f"{self.path} has no axis {axis!r} in space.")
        return _every(self._file[axis], (), stride)

    def frame(
        self, field: str, index: int = -1, stride: int = 1, row: int | None = None
    ) -> NDArray:
        """One frame of a field, or one `row` of it, keeping every `stride`-th cell each way."""
        dataset, count = self._field(field), self.info["frames"]
        if not -count <= index < count:
            raise RunFileError(f"{self.path} has {count} frames, so there is no frame {index}.")
        where: tuple[int, ...] = () if "steady" in dataset.attrs else (index % count,)
        where += () if row is None else (row,)
        if dataset.ndim - len(where) == 1:
            return _every(dataset, where, stride)
        if stride == 1:
            return dataset[where]
        rows = range(0, dataset.shape[-2], stride)
        return np.array([_every(dataset, (*where, y), stride) for y in rows])

    def frame_at(self, time: float) -> int:
        """The index of the frame nearest to a time."""
        if not len(self.times) or not self.times[0] <= time <= self.time:
            raise RunFileError(f"{self.path} has frames up to t = {self.time:g}, not at {time:g}.")
        return int(abs(self.times - time).argmin())

    def _field(self, name: str) -> h5py.Dataset:
        if name not in self.fields:
            raise RunFileError(f"{self.path} has no field {name!r}, only {', '.join(self.fields)}.")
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
        return {
            "model": attributes["model"],
            **{key: record[key] for key in ("status", "time")},
            **record["findings"],
            **{
                key: record[key]
                for key in ("message", "frames", "samples", "ranks", "route", "timing")
            },
            "format_version": version,
            "versions": json.loads(attributes["versions"]),
            "case": json.loads(attributes["case"]),
        }

    def _read_record(self) -> dict[str, Any]:
        """A writer may reuse the slot while we read it; two equal readings rule that out."""
        progress, earlier = self._file["progress"], None
        while (text := progress["record"][int(progress["current"][()])]) != earlier:
            earlier = text
        return json.loads(text)


def _variables(group: h5py.Group) -> tuple[str, ...]:
    names = [
        name for name, item in group.items() if isinstance(item, h5py.Dataset) and not item.is_scale
    ]
    return tuple(sorted(names, key=lambda name: group[name].id.get_offset() or float("inf")))


def _every(dataset: h5py.Dataset, where: tuple[int, ...], stride: int) -> NDArray:
    """Thin out a line after reading it in stretches: HDF5 would seek to each value in turn."""
    if stride < 1:
        raise RunFileError(f"stride = {stride} must be at least 1.")
    stretch = stride * max(1, 2**20 // stride)
    starts = range(0, dataset.shape[-1], stretch)
    return np.concatenate(
        [dataset[(*where, slice(s, s + stretch))][::stride].copy() for s in starts]
    )
