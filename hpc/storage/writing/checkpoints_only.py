"""Stands in for the run file of a run of which only the summary is wanted."""

from collections.abc import Callable, Sequence

from hpc.parallel.arrays import Piece
from hpc.storage.record import Record
from hpc.storage.writing.run_file import RunFile


class CheckpointsOnly:
    """Keeps no output, and makes a file only if the run has to save a checkpoint."""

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
