"""What the writer and the reader of a run file agree on: its version, its progress record, and
where each dataset's bytes are. docs/reference/run-files.md describes the format for users."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from math import inf, nextafter, prod
from typing import Any

import h5py
import numpy as np

FORMAT = "herdsim run"
FORMAT_VERSION = 2


@dataclass
class Record:
    """How far a run has come. Only the frames, samples and events that it counts are valid."""

    status: str = "running"  # or paused, complete, diverged
    time: float = 0.0
    frames: int = 0
    samples: int = 0
    events: int = 0
    frame_time: float = -1.0  # of the last frame written
    sample_time: float = -1.0  # of the last sample
    checkpoints: list[int] = field(default_factory=list)  # the slots in use, the newest first
    ranks: int = 1
    route: str = ""  # how the ranks write: "direct" or "MPI-IO"
    timing: dict[str, float] = field(default_factory=dict)  # seconds by phase
    findings: dict[str, Any] = field(default_factory=dict)  # from `Engine.findings`
    last_sample: dict[str, float | None] = field(default_factory=dict)  # by series, at the end
    message: str | None = None  # why the run diverged

    def done_through(self) -> tuple[float, float]:
        """The times up to which frames, and samples, have been dealt with. Output that is due at
        exactly `time` and has not been written is still to come."""
        frames, samples = (
            self.time if last == self.time else nextafter(self.time, -inf)
            for last in (self.frame_time, self.sample_time)
        )
        return frames, samples

    def as_text(self) -> str:
        return json.dumps(asdict(self), allow_nan=False)


@dataclass(frozen=True)
class Place:
    """Where a dataset's bytes are. Every dataset is contiguous, so ranks write to it without HDF5.

    An *entry* is one index along the first axis: a frame, a checkpoint's slot, or a sample.
    """

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @cached_property
    def entry_bytes(self) -> int:
        return prod(self.shape[1:]) * self.dtype.itemsize

    def offset_of(self, entry: int) -> int:
        return self.offset + entry * self.entry_bytes


def places_in(file: h5py.File) -> dict[str, Place]:
    """The place of every dataset, by its path. One with no time axis counts as a single entry."""
    places = {}

    def add(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            has_one_entry = "steady" in item.attrs or "constant" in item.attrs
            shape = (1, *item.shape) if has_one_entry else item.shape
            offset = item.id.get_offset() or 0  # An empty dataset has none.
            places[name] = Place(offset, shape, item.dtype)

    file.visititems(add)
    return places
