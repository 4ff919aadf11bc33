"""The arrays and tables that a run file holds."""

from dataclasses import dataclass

from hpc.parallel.arrays import ArraySpec


@dataclass(frozen=True)
class EventTable:
    """Rows that are added when there are any, rather than on a schedule."""

    name: str
    columns: dict[str, str]  # dtypes by name
    most_rows: int


@dataclass(frozen=True)
class Contents:
    fields: dict[str, ArraySpec]  # one frame
    series: tuple[str, ...]
    state: dict[str, ArraySpec]  # one checkpoint
    events: EventTable | None = None
    steady: bool = False  # There is one frame, which is stored with no time axis.
    notes_bytes: int = 32768  # the room for a checkpoint's notes
    mask: ArraySpec | None = None  # 1 in the habitat
    crs: str | None = None  # of the axes x and y
