"""A sweep's folder, read as it stands now."""

import json
import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from postprocess.errors import RunFileError

_NEWEST_VERSION = 1


@dataclass(frozen=True)
class Sweep:
    """`rows` are as in summary.csv, `keys` are the swept ones, and `case` is the first point's."""

    path: Path
    case: dict[str, Any]
    keys: list[str]
    rows: list[dict[str, Any]]

    @property
    def info(self) -> dict[str, Any]:
        statuses = Counter(row["status"] for row in self.rows)
        return {
            "model": self.case["model"],
            "status": "unfinished" if statuses["pending"] or statuses["failed"] else "complete",
            "runs": len(self.rows),
            "done": statuses["complete"] + statuses["diverged"],
            "statuses": dict(statuses),
            "outcomes": dict(Counter(row["outcome"] for row in self.rows if row["outcome"])),
            "keys": self.keys,
            "seconds": round(sum(row.get("seconds", 0.0) for row in self.rows), 2),
        }


def open_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Raises RunFileError if the folder holds no sweep."""
    folder, results = Path(path), {}
    try:
        plan = json.loads((folder / "sweep.json").read_bytes())
        newer = plan["format_version"] > _NEWEST_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise RunFileError(
            f"{folder} is a folder, but has no whole sweep.json, so it is not a sweep."
        ) from None
    if newer:
        raise RunFileError(f"{folder} is a sweep from a newer herdsim. Upgrade herdsim.")
    with suppress(FileNotFoundError):
        for line in (folder / "results.jsonl").read_bytes().splitlines():
            with suppress(ValueError, KeyError, TypeError, AttributeError):  # torn by a kill
                result = json.loads(line)
                results[result.pop("key")] = result
    pending = {"status": "pending", "outcome": None}
    rows = [
        point["values"] | results.get(point["key"], pending) | {"file": point["file"]}
        for point in plan["points"]
    ]
    return Sweep(folder, plan["case"], plan["keys"], rows)
