"""A sweep as figures and measures read it: its rows, and what can be counted from them.

`hpc.StoredSweep` reads the folder. `postprocess.Sweep` adds the methods that draw and convert.
"""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import hpc
from postprocess.errors import RunFileError


@dataclass(frozen=True, repr=False)
class SweepTable:
    """`rows` are as in summary.csv, `keys` are the swept ones, and `case` is the first point's."""

    path: Path
    case: dict[str, Any]
    keys: list[str]
    rows: list[dict[str, Any]]
    _bisected: Any = field(default=None, kw_only=True)  # its range, as sweep.json has it

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def borders(self) -> list[dict[str, Any]]:
        """The rows of borders.csv, if a key is bisected."""
        wanted = bisection_of(self)
        return hpc.borders_of(wanted, self.keys, self.rows) if wanted else []

    @property
    def border_of(self) -> str | None:
        """The word whose border is sought, if a key is bisected."""
        return self._bisected and self._bisected["border_of"]

    @property
    def info(self) -> dict[str, Any]:
        """What `herdsim info --json` prints."""
        statuses = Counter(row["status"] for row in self.rows)
        regimes = dict(Counter(row["regime"] for row in self.rows if row.get("regime")))
        borders = self.borders
        goes_on = any(row["message"] == hpc.UNFINISHED for row in borders)
        is_unfinished = statuses["pending"] or statuses["failed"] or goes_on
        return {
            "model": self.case["model"],
            "status": "unfinished" if is_unfinished else "complete",
            "runs": len(self.rows),
            "done": statuses["complete"] + statuses["diverged"],
            "statuses": dict(statuses),
            "outcomes": dict(Counter(row["outcome"] for row in self.rows if row["outcome"])),
            "runs_with_warnings": sum(bool(row.get("warnings")) for row in self.rows),
            "keys": self.keys,
            "seconds": round(sum(row.get("seconds", 0.0) for row in self.rows), 2),
        } | {name: each for name, each in (("regimes", regimes), ("borders", borders)) if each}

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Raises RunFileError if the folder holds no sweep."""
        try:
            stored = hpc.StoredSweep.read(folder)
            plan, rows = stored.header, stored.rows()
        except hpc.InputError as error:
            raise RunFileError(str(error)) from None
        return cls(folder, plan["case"], plan["keys"], rows, _bisected=plan.get("bisected"))


def bisection_of(sweep: SweepTable) -> "hpc.BisectedRange | None":
    """The range of the key that is bisected, if one is."""
    return hpc.BisectedRange.model_validate(sweep._bisected) if sweep._bisected else None
