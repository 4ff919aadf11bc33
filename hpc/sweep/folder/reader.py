"""The one reader of a sweep's folder, for resuming it and for `postprocess.open_sweep`.

The plan, sweep.json, lists the points. The journals hold their results. summary.csv is made from
those two and is never read, since it may be a minute old.

Like the reader of run files, this imports no engine.
"""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from hpc.errors import InputError
from hpc.sweep.folder.journal import Journal

PLAN_FILE = "sweep.json"
FORMAT = "herdsim sweep"
FORMAT_VERSION = 2

_RETRY_SECONDS = 0.2


class ListedPoint(NamedTuple):
    """A point as the plan lists it. There may be a million, so its values are kept as text."""

    key: str  # the hash of its case, under which the journals have its result
    values_json: str  # a list, in the order of the swept keys
    file: str | None  # its run file within the folder, if that is kept


@dataclass(frozen=True)
class StoredSweep:
    """A folder's plan. `header` has all of sweep.json but the points, such as `keys` (the swept
    ones), `case` (the first point's) and `summary_only`."""

    folder: Path
    header: dict[str, Any]
    points: list[ListedPoint]

    @classmethod
    def read(cls, folder: Path, tries: int = 1) -> Self:
        """Raises InputError if the folder holds no sweep that this release can read.

        On NFS, a read fails if another job replaces the file meanwhile. Give more `tries` where
        that may happen.
        """
        for attempt in range(tries):
            time.sleep(_RETRY_SECONDS if attempt else 0)
            try:
                plan = json.loads((folder / PLAN_FILE).read_bytes(), object_hook=_compact)
                if plan["format"] != FORMAT:
                    continue
                if plan["format_version"] <= FORMAT_VERSION:
                    points = plan.pop("points")
                    return cls(folder, plan, points)
            except (OSError, ValueError, KeyError, TypeError):
                continue
            raise InputError(f"{folder} is a sweep from a newer herdsim. Upgrade herdsim.")
        raise UnreadableSweep(
            f"{folder} is a folder, but has no whole {PLAN_FILE}, so it is not a sweep."
        )

    def values(self, point: ListedPoint) -> dict[str, Any]:
        """The point's value of each swept key."""
        return dict(zip(self.header["keys"], json.loads(point.values_json), strict=True))

    def rows(self) -> list[dict[str, Any]]:
        """The rows of the summary, from the journals as they are now."""
        journal = Journal(self.folder, job="reader")
        return [journal.row(point.key, self.values(point), point.file) for point in self.points]


class UnreadableSweep(InputError):
    """The folder's plan is missing or damaged."""


def _compact(table: dict[str, Any]) -> Any:
    """Turns a point's table into a ListedPoint as it is parsed, which takes a third the memory."""
    if table.keys() != {"key", "values", "file"} or not isinstance(table["values"], dict):
        return table
    return ListedPoint(table["key"], json.dumps(list(table["values"].values())), table["file"])
