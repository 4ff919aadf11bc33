"""A run file that is open for writing.

HDF5 cannot grow a file safely, so the whole layout is made under a temporary name and renamed.
From then on data goes into space that is already there, and becomes valid when a record that counts
it is committed. Records alternate between two slots; one eight-byte write switches between them.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc.arrays import SLAB_CELLS, Piece
from hpc.errors import ReportingFailure
from hpc.parallel.team import Team
from hpc.storage.layout import Layout, Place
from hpc.storage.raw import RawFile
from hpc.storage.record import Record
from hpc.storage.routes import route_for


def write_anew(
    path: Path, layout: Layout, record: Record, old_places: dict[str, Place] | None = None
) -> dict[str, Place]:
    """Replace the file in one step, keeping from the old one what the record counts."""
    draft = path.with_name(f"{path.name}.partial")
    try:
        with ReportingFailure(path, RuntimeError):
            new = RawFile(draft, layout.create(draft))
            try:
                if old_places:
                    _copy_valid(RawFile(path, old_places), new, layout, record)
                    os.chmod(draft, path.stat().st_mode)
                new.write_text("progress/record", 0, record.as_text())
                new.write("progress/current", 0, 0)
                new.sync()
            finally:
                new.close()
            os.replace(draft, path)
            _sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)
    return new.places


def _copy_valid(old: RawFile, new: RawFile, layout: Layout, record: Record) -> None:
    try:
        for name in ("time", *layout.contents.fields):
            new.copy_from(old, name, range(record.frames))
        for name in ("time", *layout.contents.series):
            new.copy_from(old, f"series/{name}", range(record.samples))
        if table := layout.contents.events:
            for name in table.columns:
                new.copy_from(old, f"{table.name}/{name}", range(record.events))
        for name in ("notes", *layout.contents.state):
            for slot in record.checkpoints:
                new.copy_from(old, f"checkpoint/{name}", range(slot, slot + 1))
    finally:
        old.close()


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Some file systems cannot, and need not.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class RunFile:
    """All methods are collective. `record` counts what is written, and `commit` publishes it."""

    def __init__(
        self,
        team: Team,
        path: Path,
        layout: Layout,
        places: dict[str, Place],
        record: Record,
        current: int,
    ) -> None:
        self.record = record
        self._team, self._path, self._layout, self._places = team, path, layout, places
        self._current = current
        self._waiting_events: list[Sequence[float]] = []
        self._waiting_times: list[Sequence[float]] = []
        self._waiting_samples: list[Sequence[float]] = []
        self._reporting = ReportingFailure(path)
        with team.together(), self._reporting:
            self._raw = RawFile(path, places) if team.leads else None
        self._route = route_for(team.size)(team, path, places)
        self._open = True
        record.ranks, record.route = team.size, self._route.name

    def forget_after(self, earlier: Record) -> None:
        """Withdraw what an earlier record counted beyond this one, which is about to be redone."""
        self.commit()
        stale = {
            "time": range(self.record.frames, earlier.frames),
            "series/time": range(self.record.samples, earlier.samples),
        }
        with self._team.together(), self._reporting:
            if self._raw:
                for name, entries in stale.items():
                    for first in entries[::SLAB_CELLS]:
                        count = min(SLAB_CELLS, entries.stop - first)
                        self._raw.write(name, first, np.full(count, np.nan))

    def add_frame(self, time: float, pieces: dict[str, Piece]) -> None:
        if self.record.frames == self._layout.frames:
            raise IndexError("the run file has no room for another frame")
        for name, piece in pieces.items():
            self._route.write(name, self.record.frames, piece)
        if self._raw:
            self._waiting_times.append((time,))
        self.record.frames += 1
        self.record.frame_time = time

    def add_samples(self, times: Sequence[float], samples: Sequence[Sequence[float]]) -> None:
        if self.record.samples + len(times) > self._layout.samples:
            raise IndexError("the run file has no room for more samples")
        if self._raw:
            self._waiting_samples += [
                (t, *values) for t, values in zip(times, samples, strict=True)
            ]
        self.record.samples += len(times)
        if times:
            self.record.sample_time = times[-1]

    def add_events(self, rows: Sequence[Sequence[float]]) -> None:
        if self._raw:
            self._waiting_events += rows
        self.record.events += len(rows)

    def add_checkpoint(self, pieces: dict[str, Piece], notes: str) -> None:
        """Overwrite the older checkpoint. It reaches the disk after all that it counts."""
        slot = 1 - self.record.checkpoints[0] if self.record.checkpoints else 0
        for name, piece in pieces.items():
            self._route.write(f"checkpoint/{name}", slot, piece)
        self.sync()
        with self._team.together(), self._reporting:
            if self._raw:
                self._raw.write_text("checkpoint/notes", slot, notes)
        self.record.checkpoints = [slot, *self.record.checkpoints[:1]]

    def sync(self) -> None:
        self._route.sync()
        with self._team.together(), self._reporting:
            if self._raw:
                self._write_waiting(self._raw)
                self._raw.sync()

    def commit(self, durably: bool = False) -> None:
        """Safe against a kill; `durably`, also against a failing machine."""
        with self._team.together(), self._reporting:
            if self._raw:
                self._write_waiting(self._raw)
                self._raw.write_text("progress/record", 1 - self._current, self.record.as_text())
                if durably:
                    self._raw.sync()
                self._raw.write("progress/current", 0, 1 - self._current)
                if durably:
                    self._raw.sync()
        self._current = 1 - self._current

    def finish(self) -> None:
        """Commit the last record, in a file that is cut down to what was computed."""
        self.sync()
        record = self.record
        trimmed = replace(
            self._layout, frames=record.frames, samples=record.samples, events=record.events
        )
        if trimmed == self._layout:
            self.commit(durably=True)
        else:
            self.close()
            self._team.on_leader(lambda: write_anew(self._path, trimmed, self.record, self._places))

    def close(self) -> None:
        if self._open:
            self._open = False
            self._route.close()
            if self._raw:
                self._raw.close()

    def _write_waiting(self, raw: RawFile) -> None:
        contents, record = self._layout.contents, self.record
        series = [f"series/{name}" for name in ("time", *contents.series)]
        table = contents.events
        events = [f"{table.name}/{name}" for name in table.columns] if table else []
        for names, rows, count in (
            (["time"], self._waiting_times, record.frames),
            (series, self._waiting_samples, record.samples),
            (events, self._waiting_events, record.events),
        ):
            if rows:
                for name, column in zip(names, np.array(rows).T, strict=True):
                    raw.write(name, count - len(rows), column)
                rows.clear()
