"""Writes a sweep's plan, sweep.json, and on a resume checks the new points against the stored ones.

A resume may add or drop swept values and keys, and change a case's `ADJUSTABLE` keys. Any other
change is refused, since it would silently repeat every run.
"""

import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import compress
from operator import ne
from pathlib import Path
from typing import Any

from hpc.case.draft import Draft
from hpc.case.schema import flatten
from hpc.errors import InputError, ReportingFailure, option
from hpc.inputs.messages import show
from hpc.models import MODELS
from hpc.storage import migrations
from hpc.storage.text_files import replace_text
from hpc.sweep.folder.reader import FORMAT, FORMAT_VERSION, PLAN_FILE, StoredSweep, UnreadableSweep
from hpc.sweep.points.combinations import Point

log = logging.getLogger("herdsim")

_READ_TRIES = 3  # The other jobs of an array may be replacing the plan.
_SPACING = "domain.spacing"


def run_file(name: str, summary_only: bool) -> str:
    """The path within the folder of a point's run file, or of its checkpoint if no output is
    kept."""
    return f"{name}.checkpoint.h5" if summary_only else f"runs/{name}.h5"


def listed_file(point: Point, summary_only: bool) -> str | None:
    """The entry of the `file` column for this point."""
    return None if summary_only else run_file(point.name, False)


class SweepPlan:
    """The plan that a folder has, if any. Refuses a folder that holds something else."""

    def __init__(self, folder: Path, resume: bool, summary_only: bool) -> None:
        self._path = folder / PLAN_FILE
        self._stored: StoredSweep | None = None
        self.summary_only = summary_only
        # Case keys that herdsim has gained since the sweep began. At its default, such a key
        # stays out of a point's hash, which would otherwise no longer find the point's result.
        self.later_defaults: dict[str, Any] = {}
        self.stored_case: dict[str, Any] = {}  # resolved, of its first point
        if os.path.exists(folder) and not folder.is_dir():
            raise InputError(f"the output {folder} is not a folder. Choose another.")
        has_summary = os.path.exists(folder / "summary.csv")  # first, since it is written second
        if not os.path.exists(self._path):
            if has_summary:
                raise InputError(
                    f"{folder} has a summary.csv that is not a sweep's. Choose another folder."
                )
            return
        if not resume:
            raise InputError(
                f"{folder} holds a sweep. Continue it with {option('resume', True)}, or choose "
                "another folder."
            )
        self._stored = self._read()
        stored = self._stored.header
        if summary_only and not stored["summary_only"]:
            raise InputError(
                f"{folder} keeps its run files. Resume it without {option('summary_only')}."
            )
        self.summary_only = bool(stored["summary_only"])
        self.stored_case, before = stored["case"], flatten(stored["case"])
        with suppress(InputError):  # If its files have moved, say.
            today = flatten(Draft(stored["case"], folder, MODELS).validated().resolved())
            self.later_defaults = {key: today[key] for key in today.keys() - before.keys()}
        self.later_defaults |= stored.get("later_defaults", {})

    def match(self, points: list[Point], has_result: Callable[[str], bool]) -> None:
        """Refuse points of another sweep. Otherwise, give each stored point its stored run file's
        name. `has_result` says whether the journal has one for a key."""
        if not (stored := self._stored):
            return
        earlier = stored.points
        keys = {point.key for point in points}
        has_same_first_point = earlier[0].key in keys
        adjusted = self._require_same_case(points[0], stored.header["keys"], has_same_first_point)
        names = {old.key: Path(old.file).stem for old in earlier if old.file}
        for point in points:
            point.name = names.get(point.key, point.name)
        self._warn_of_dropped(stored, points, has_result, adjusted)

    def _warn_of_dropped(
        self,
        stored: StoredSweep,
        points: list[Point],
        has_result: Callable[[str], bool],
        is_adjusted: bool,
    ) -> None:
        """A stored point is dropped if its values are no longer swept. It also is if they are, but
        its case has changed, which needs no warning where the user has adjusted a key."""
        keys, swept = {point.key for point in points}, list(points[0].values)
        dropped = [old for old in stored.points if old.key not in keys]
        keeps_its_keys = set(stored.header["keys"]) <= set(swept)
        swept_values = {point.values_json for point in points} if keeps_its_keys else set()
        # Where a key is swept that was not, the stored points have the stored case's value.
        case = flatten(self.stored_case)
        cases = (case | stored.values(old) for old in dropped)
        is_swept = [json.dumps([each.get(key) for key in swept]) in swept_values for each in cases]
        # A bisection chooses its own points, and anew if its results change.
        if (left_out := is_swept.count(False)) and not points[0].combinations.bisected:
            text = "leave summary.csv; sweep them again to bring their results back"
            log.warning("%d earlier point(s) %s", left_out, text)
        outdated = sum(has_result(old.key) for old in compress(dropped, is_swept))
        if outdated and not is_adjusted:
            log.warning(
                "%d finished point(s) no longer have the same case, and count as new points: an "
                "input file has changed, or this release of herdsim reads the case differently",
                outdated,
            )

    def write(self, points: list[Point]) -> None:
        """Write the plan only if it has changed, so that the jobs of an array do not keep replacing
        it."""
        head = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "summary_only": self.summary_only,
            "keys": list(points[0].values),
            "case": migrations.case_to_continue(points[0].case, self.stored_case).resolved(),
            "later_defaults": self.later_defaults,
        }
        if bisected := points[0].combinations.bisected:
            head["bisected"] = bisected.model_dump(by_alias=True)
        stored, earlier = (self._stored.header, self._stored.points) if self._stored else ({}, [])
        self._stored = None  # Its memory is not needed during the runs.
        entries = ((p.key, p.values_json, listed_file(p, self.summary_only)) for p in points)
        if (stored, len(earlier)) != (head, len(points)) or any(map(ne, earlier, entries)):
            replace_text(self._path, self._as_json(head, points))
        if "bisected" in stored and not bisected:  # It would belong to another summary.
            with ReportingFailure(borders := self._path.with_name("borders.csv")):
                borders.unlink(missing_ok=True)

    def _as_json(self, head: dict[str, Any], points: list[Point]) -> Iterator[str]:
        """A line for each point, so that the whole text is never held."""
        yield f'{json.dumps(head)[:-1]}, "points": ['
        for point in points:
            file = listed_file(point, self.summary_only)
            entry = json.dumps({"key": point.key, "values": point.values, "file": file})
            yield f"\n{entry}]}}\n" if point is points[-1] else f"\n{entry},"

    def _require_same_case(
        self, first: Point, once_swept: list[str], same_first_point: bool
    ) -> bool:
        """Refuse a change to a key that is not swept, and was not. Returns whether one has changed
        that a resume may change, such as time.end.

        If the stored first point is still among the points, no key can have changed.
        """
        case = migrations.case_to_continue(first.case, self.stored_case)
        swept = (*once_swept, *first.values)
        before, now = self.later_defaults | flatten(self.stored_case), flatten(case.resolved())
        changed = [key for key in now if before.get(key, now[key]) != now[key] and key not in swept]
        # Where the spacing is left to herdsim, a case lacks it, and may lack the order too.
        for key in () if _SPACING in swept else (_SPACING, "domain.order"):
            if (key in before) != (key in now) and key not in swept:
                changed.append(key)
        for key in () if same_first_point else changed:
            if not (key in case.input_files() or key.startswith(case.ADJUSTABLE)):
                was, given = (show(s[key]) if key in s else "not set" for s in (before, now))
                raise InputError(
                    f"cannot resume: {key} is {given}, but the sweep has {was}. "
                    "Undo the change, add the key to [sweep], or choose another folder."
                )
        if not self.summary_only and "time.end" in changed and case.time.end < before["time.end"]:
            raise InputError(
                f"cannot resume: time.end = {case.time.end:g} is before the sweep's "
                f"{before['time.end']:g}. Give a later end."
            )
        hashed = set(changed) - {"output.checkpoint_minutes"}
        return any(key.startswith(case.ADJUSTABLE) for key in hashed)

    def _read(self) -> StoredSweep:
        try:
            return StoredSweep.read(self._path.parent, _READ_TRIES)
        except UnreadableSweep:
            raise InputError(f"{self._path} is damaged. Remove it and resume.") from None
