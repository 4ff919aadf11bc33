"""A run file that is open for writing, and the order of writes that makes it safe against a kill.

Data goes into space that is already there. It becomes valid when a progress record that counts it
is *committed*, in three steps with a sync after each:

1. every rank writes its data;
2. rank 0 writes the new record into the slot that is not in use;
3. rank 0 switches /progress/current to that slot, with one write of eight bytes.

So a reader always finds a whole record, and all that it counts. A frame's time and a checkpoint's
notes also vouch for data, and so they too are written only after that data is synced.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc.errors import ReportingFailure
from hpc.parallel.arrays import SLAB_CELLS, Piece
from hpc.parallel.communicator import Communicator
from hpc.storage.format import Place, Record
from hpc.storage.writing.array_writers import open_writer
from hpc.storage.writing.layout import Layout
from hpc.storage.writing.raw import RawFile
from hpc.storage.writing.replacing import Original, write_anew


class RunFile:
    """All methods are collective. `record` counts what is written, and `commit` publishes it."""

    def __init__(
        self,
        comm: Communicator,
        path: Path,
        layout: Layout,
        places: dict[str, Place],
        record: Record,
        record_slot: int,
    ) -> None:
        self.record = record
        self._comm, self._path, self._layout = comm, path, layout
        self._record_slot = record_slot
        # Rank 0 holds these small rows until the next sync.
        self._waiting_events: list[Sequence[float]] = []
        self._waiting_times: list[Sequence[float]] = []
        self._waiting_samples: list[Sequence[float]] = []
        self._reporting = ReportingFailure(path)
        self._arrays_synced = True
        with ExitStack() as stack:
            # On every rank, and first: MPI's own open can hang if it fails on only some.
            with comm.sharing_errors(), self._reporting:
                self._raw = RawFile(path, places)
                stack.callback(self._raw.close)
            self._writer = open_writer(comm, path, self._raw)
            stack.callback(self._writer.close)
            self._handles = stack.pop_all()
        record.ranks, record.route = comm.size, self._writer.name

    def forget_after(self, earlier: Record) -> None:
        """On a resume, withdraw what the `earlier` record counted beyond ours, which is about to be
        redone. Its times become NaN, for readers that go by those."""
        self.commit()
        stale = {
            "time": range(self.record.frames, earlier.frames),
            "series/time": range(self.record.samples, earlier.samples),
        }
        with self._comm.sharing_errors(), self._reporting:
            if self._comm.is_root:
                for name, entries in stale.items():
                    for first in entries[::SLAB_CELLS]:
                        count = min(SLAB_CELLS, entries.stop - first)
                        self._raw.write(name, first, np.full(count, np.nan))

    def add_frame(self, time: float, pieces: dict[str, Piece]) -> None:
        """`pieces` has this rank's part of each field."""
        if self.record.frames == self._layout.frames:
            raise IndexError("the run file has no room for another frame")
        self._write_arrays("", self.record.frames, pieces)
        if self._comm.is_root:
            self._waiting_times.append((time,))
        self.record.frames += 1
        self.record.frame_time = time

    def add_samples(self, times: Sequence[float], samples: Sequence[Sequence[float]]) -> None:
        """Only rank 0's `samples` are used."""
        if self.record.samples + len(times) > self._layout.samples:
            raise IndexError("the run file has no room for more samples")
        if self._comm.is_root:
            self._waiting_samples += [
                (t, *values) for t, values in zip(times, samples, strict=True)
            ]
        self.record.samples += len(times)
        if times:
            self.record.sample_time = times[-1]

    def add_events(self, rows: Sequence[Sequence[float]]) -> None:
        if self._comm.is_root:
            self._waiting_events += rows
        self.record.events += len(rows)

    def add_checkpoint(self, pieces: dict[str, Piece], notes: str) -> None:
        """Overwrite the older of the two checkpoints. Its notes are written last, once the arrays
        and all output before them are on disk."""
        slot = 1 - self.record.checkpoints[0] if self.record.checkpoints else 0
        self._write_arrays("checkpoint/", slot, pieces)
        self._sync()
        with self._comm.sharing_errors(), self._reporting:
            if self._comm.is_root:
                self._raw.write_text("checkpoint/notes", slot, notes, padded=False)
        self.record.checkpoints = [slot, *self.record.checkpoints[:1]]

    def commit(self) -> None:
        """Publish `record`. What it counts then survives a kill, or a failure of the machine."""
        other_slot = 1 - self._record_slot
        self._sync_arrays()
        with self._comm.sharing_errors(), self._reporting:
            if self._comm.is_root:
                self._write_waiting()
                self._raw.write_text("progress/record", other_slot, self.record.as_text())
                self._raw.sync()
                self._raw.write("progress/current", 0, other_slot)
                self._raw.sync()  # Only then may the next commit reuse the old slot.
        self._record_slot = other_slot

    def finish(self, pause_asked: Callable[[], bool]) -> None:
        """Commit the last record, in a file that is trimmed to what was computed.

        Trimming is a copy, which may raise Paused. The file is then untrimmed, and can still
        commit.
        """
        record = self.record
        trimmed = replace(
            self._layout, frames=record.frames, samples=record.samples, events=record.events
        )
        if trimmed == self._layout:
            self.commit()
        else:
            self._sync()
            self._writer.close()
            write_anew(
                self._comm, self._path, trimmed, record, Original(self._raw.places, pause_asked)
            )

    def close(self) -> None:
        self._handles.close()

    def _write_arrays(self, group: str, index: int, pieces: dict[str, Piece]) -> None:
        self._arrays_synced = False
        self._writer.write(index, {group + name: piece for name, piece in pieces.items()})

    def _sync_arrays(self) -> None:
        """Every rank syncs its frames and checkpoints. Network file systems may not report a full
        disk or quota until now."""
        if not self._arrays_synced:
            with self._comm.sharing_errors(), self._reporting:
                self._raw.sync()
            self._arrays_synced = True

    def _sync(self) -> None:
        """Return once all that the record counts is on disk."""
        self._sync_arrays()
        with self._comm.sharing_errors(), self._reporting:
            if self._waiting_times or self._waiting_samples or self._waiting_events:
                self._write_waiting()
                self._raw.sync()

    def _write_waiting(self) -> None:
        """Write the rows that rank 0 holds, each column to its dataset."""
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
                    self._raw.write(name, count - len(rows), column)
                rows.clear()


class CheckpointsOnly:
    """Stands in for a RunFile where only a run's summary is wanted. It drops all output, and makes
    a file only if the run has to save a checkpoint."""

    def __init__(self, record: Record, open_file: Callable[[], RunFile]) -> None:
        self.record, self._open_file = record, open_file
        self._file: RunFile | None = None

    def add_frame(self, time: float, pieces: dict[str, Piece]) -> None:
        pass

    def add_samples(self, times: Sequence[float], samples: Sequence[Sequence[float]]) -> None:
        pass

    def add_events(self, rows: Sequence[Sequence[float]]) -> None:
        pass

    def add_checkpoint(self, pieces: dict[str, Piece], notes: str) -> None:
        self._file = self._file or self._open_file()
        self._file.add_checkpoint(pieces, notes)

    def commit(self) -> None:
        if self._file:
            self._file.commit()

    def finish(self, pause_asked: Callable[[], bool]) -> None:
        pass

    def close(self) -> None:
        if self._file:
            self._file.close()
