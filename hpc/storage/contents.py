"""What an engine tells storage about its output: the arrays and tables that its run file will
hold."""

from dataclasses import dataclass

from hpc.parallel.arrays import ArraySpec


@dataclass(frozen=True)
class EventTable:
    """A table that gains a row whenever something happens, such as a capture, and not on a
    schedule."""

    name: str
    columns: dict[str, str]  # dtypes by name
    most_rows: int


@dataclass(frozen=True)
class Contents:
    fields: dict[str, ArraySpec]  # the arrays of one frame
    series: tuple[str, ...]  # the names of the numbers in one sample
    state: dict[str, ArraySpec]  # the arrays of one checkpoint
    events: EventTable | None = None
    steady: bool = False  # There is one frame, which is stored with no time axis.
    notes_bytes: int = 32768  # the room for a checkpoint's notes
    mask: ArraySpec | None = None  # 1 in the habitat
    has_shares: bool = False  # The mask cuts cells, and each one's share of habitat is stored too.
    crs: str | None = None  # the coordinate reference system of the axes x and y
