"""Makes a run file under a temporary name, and renames it into place, which is atomic.

HDF5 cannot resize a file safely. So this is also how a run is trimmed or extended: the valid bytes
of the old file are copied into a new one. The ranks share that copy, in rounds between which the
job can pause.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from hpc.errors import Paused, ReportingFailure, how_to_resume
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from hpc.storage.format import Place, Record
from hpc.storage.writing.array_writers import open_writer
from hpc.storage.writing.layout import Layout
from hpc.storage.writing.raw import RawFile

_STRETCH_BYTES = 1 << 23  # Whole pages, so that no two ranks write the same one.
_STRETCHES_PER_ROUND = 4  # on each rank, between chances to pause


@dataclass(frozen=True)
class Original:
    """The file that is replaced, from which all that the record counts is copied. A field or series
    that only the new file has is NaN up to that time."""

    places: dict[str, Place]
    pause_asked: Callable[[], bool]


def write_anew(
    comm: Communicator, path: Path, layout: Layout, record: Record, original: Original | None = None
) -> dict[str, Place]:
    """Make the file, commit `record` in it, and return its datasets' places. Collective.

    After a failure, or Paused during a long copy, `path` is as it was.
    """
    temporary = path.with_name(f"{path.name}.partial")
    reporting = ReportingFailure(path, RuntimeError)
    lacking: list[tuple[str, range]] = []  # what the record counts but the original does not have

    def create() -> dict[str, Place]:
        with reporting:
            return layout.create(temporary)

    def put_in_place() -> None:
        with reporting:
            with closing(RawFile(temporary, places)) as new:
                for name, stretch in lacking:
                    new.fill_with_nan(name, stretch)
                new.write_text("progress/record", 0, record.as_text())
                new.write("progress/current", 0, 0)
                new.sync()
            if original:
                os.chmod(temporary, path.stat().st_mode)
            os.replace(temporary, path)
            _sync_folder(path.parent)

    try:
        places = comm.on_root(create)
        if layout.contents.mask:
            _write_mask(comm, temporary, layout, places, reporting)
        if original:
            valid = list(_valid_stretches(layout, record, places))
            lacking += [(name, stretch) for name, stretch in valid if name not in original.places]
            rounds = _share_out(comm, (each for each in valid if each[0] in original.places))
            with ExitStack() as stack:
                with comm.sharing_errors(), reporting:
                    old = stack.enter_context(path.open("rb", buffering=0))
                    new = stack.enter_context(closing(RawFile(temporary, places)))
                for done, stretches in enumerate(rounds):
                    if done and comm.max(original.pause_asked()):
                        raise Paused(f"paused while resizing {path}. {how_to_resume()}")
                    with comm.sharing_errors(), reporting:
                        for name, stretch in stretches:
                            new.copy_from(old, original.places[name], name, stretch)
                        if stretches:  # Now, since one long sync at the end could not pause.
                            new.sync()
        comm.on_root(put_in_place)
    finally:
        if comm.is_root:
            with suppress(OSError):
                temporary.unlink()
    return places


def _write_mask(
    comm: Communicator,
    temporary: Path,
    layout: Layout,
    places: dict[str, Place],
    reporting: ReportingFailure,
) -> None:
    """Each rank writes its piece. The mask always comes from the engine, and is never copied."""
    assert layout.mask_piece
    shares = layout.mask_piece()
    pieces = {"mask": Piece((shares.values > 0).view("uint8"), shares.start), "share": shares}
    with ExitStack() as stack:
        with comm.sharing_errors(), reporting:
            raw = stack.enter_context(closing(RawFile(temporary, places)))
        with closing(open_writer(comm, temporary, raw)) as writer:
            writer.write(0, {layout.name_for(what): pieces[what] for what in layout.habitat})
        with comm.sharing_errors(), reporting:
            raw.sync()


def _valid_stretches(
    layout: Layout, record: Record, places: dict[str, Place]
) -> Iterator[tuple[str, range]]:
    """The bytes that the record counts, as a dataset's name and a range within it of bounded
    length."""
    contents, slots = layout.contents, record.checkpoints
    entries = {name: range(record.frames) for name in ("time", *contents.fields)}
    entries |= {f"series/{name}": range(record.samples) for name in ("time", *contents.series)}
    if table := contents.events:
        entries |= {f"{table.name}/{name}": range(record.events) for name in table.columns}
    if slots:
        used = range(min(slots), max(slots) + 1)
        entries |= {f"checkpoint/{name}": used for name in ("notes", *contents.state)}
    for name, valid in entries.items():
        start, stop = (end * places[name].entry_bytes for end in (valid.start, valid.stop))
        for first in range(0, stop, _STRETCH_BYTES):
            if stretch := range(max(first, start), min(first + _STRETCH_BYTES, stop)):
                yield name, stretch


def _share_out(
    comm: Communicator, stretches: Iterator[tuple[str, range]]
) -> list[list[tuple[str, range]]]:
    """Deal the stretches to the ranks in turn. Returns this rank's in each round. All ranks have as
    many rounds."""
    rounds: list[list[tuple[str, range]]] = []
    before = 0
    for name, stretch in stretches:
        turn, rank = divmod(before // _STRETCH_BYTES, comm.size)
        if turn // _STRETCHES_PER_ROUND == len(rounds):
            rounds.append([])
        if rank == comm.rank:
            rounds[-1].append((name, stretch))
        before += len(stretch)
    return rounds


def _sync_folder(folder: Path) -> None:
    """So that the renaming outlasts a power cut."""
    with suppress(OSError):  # Some file systems cannot, and need not.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
