"""Follows a border by bisection, separately for each combination of the other swept keys."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from hpc.errors import InputError, option
from hpc.inputs.messages import match_key, suggest
from hpc.sweep.points.combinations import Combinations, Point
from hpc.sweep.points.ranges import BisectedRange

Row = dict[str, Any]

UNFINISHED = "its runs are not all done"
_UNSETTLED = ("transient", "undecided")


@dataclass
class _Search:
    wanted: BisectedRange
    others: Row  # the values of the other swept keys
    tried: list[Row] = field(default_factory=list)  # rows of the summary

    def bracket(self) -> Row:
        """The nearest two values on either side of the border, and a `message` unless they are
        final and sure."""
        wanted = self.wanted
        found: Row = dict.fromkeys(("border", "inside", "outside", "beyond"))
        done = [row for row in self.tried if row["status"] in ("complete", "diverged")]
        if diverged := [row for row in done if row["status"] == "diverged"]:
            return found | {"message": f"the run at {self._value(diverged[0]):.10g} diverged"}
        if len(done) < 2:
            return found | {"message": UNFINISHED}
        words = dict(zip(map(self._value, done), self._words(done), strict=True))
        within = [at for at, word in words.items() if wanted.matches(word)]
        if len(within) in (0, len(words)):
            ends = f"the ends have {wanted.column} {' and '.join(words.values())}"
            wrong = f"{ends}, and just one must have {wanted.border_of}"
            advice = "" if within else self._other_column(done)
            if not advice and any(row.get("regime") == "transient" for row in done):
                advice = "; a later time.end may settle them"
            return found | {"message": wrong + advice}
        pairs = ((one, other) for one in within for other in words if other not in within)
        inside, outside = min(pairs, key=lambda pair: abs(pair[0] - pair[1]))
        goes_on = len(done) < 2 + wanted.halvings and wanted.next_value(inside, outside) is not None
        values = (wanted.middle(inside, outside), inside, outside, words[outside])
        message = UNFINISHED if goes_on else self._doubt(done, inside, outside)
        return dict(zip(found, values, strict=True)) | {"message": message}

    def _other_column(self, done: list[Row]) -> str:
        entries = ((name, entry) for row in done for name, entry in row.items())
        has_it = [name for name, e in entries if isinstance(e, str) and self.wanted.matches(e)]
        return f'; try column = "{has_it[0]}"' if has_it else ""

    def _doubt(self, done: list[Row], inside: float, outside: float) -> str | None:
        """Runs near a border settle slowly, so this may be just the edge of the slow ones."""
        if any(map(self.wanted.matches, _UNSETTLED)):
            return None
        by_regime = self.wanted.column.lower() == "survivors"
        words = [row.get("regime") for row in done] if by_regime else self._words(done)
        states = dict(zip(map(self._value, done), words, strict=True))
        if not (open_ := [at for at in (inside, outside) if states[at] in _UNSETTLED]):
            return None
        settled = [at for at, word in states.items() if word not in _UNSETTLED]
        middle = (inside + outside) / 2
        low = max((at for at in settled if at < middle), default=None)
        high = min((at for at in settled if at > middle), default=None)
        span = "" if low is None or high is None else f" anywhere from {low:.6g} to {high:.6g}"
        return (
            f"the run at {open_[0]:.6g} is {states[open_[0]]}, so a later time.end may move the "
            f"border{span}"
        )

    def next_values(self) -> list[Any]:
        if not self.tried:
            return list(self.wanted.values())
        found = self.bracket()
        if found["message"] != UNFINISHED or found["border"] is None:
            return []
        value = self.wanted.next_value(found["inside"], found["outside"])
        return [] if value is None else [self.wanted.as_typed(value)]

    def _value(self, row: Row) -> float:
        """A domain's size is a list of its sides."""
        value = row[self.wanted.key]
        return value[0] if isinstance(value, list) else value

    def _words(self, rows: list[Row]) -> list[str]:
        choices = {name for row in rows for name, entry in row.items() if isinstance(entry, str)}
        if (column := match_key(self.wanted.column, choices)) not in choices:
            hint = suggest(column, sorted(choices - {"file"}), "columns of words")
            raise InputError(
                f"the summary has no column of words called {column} to bisect by. {hint} "
                f"With {option('resume', True)}, the runs so far are kept."
            )
        return [row.get(column) or "none" for row in rows]


def points_so_far(
    ends: Combinations,
    make: Callable[[Combinations], list[Point]],
    result_of: Callable[[Point], Row | None],
) -> Combinations:
    """The runs that are done, and those that come next. The results alone decide them, so a resume
    takes the same path."""
    wanted = ends.bisected
    assert wanted
    others = replace(ends, axes=[axis for axis in ends.axes if wanted.key not in axis])

    def table(rows: list[Row]) -> Combinations:
        columns: Row = {key: [row[key] for row in rows] for key in ends.values}
        return replace(ends, axes=[columns], has_table=False)

    rows: list[Row] = []
    for index in range(len(others)):
        search = _Search(wanted, others.typed(index))
        while waiting := [search.others | {wanted.key: value} for value in search.next_values()]:
            rows += waiting
            for point in make(table(waiting)):
                search.tried.append(point.values | (result_of(point) or {"status": "pending"}))
            if any(row["status"] in ("pending", "failed") for row in search.tried):
                break
    return table(rows)


def borders_of(wanted: BisectedRange, keys: list[str], rows: Iterable[Row]) -> list[Row]:
    """From a summary's rows: one for each combination of the other `keys`, with its bracket."""
    searches: dict[str, _Search] = {}
    for row in rows:
        others = {key: row[key] for key in keys if key != wanted.key}
        searches.setdefault(str(others), _Search(wanted, others)).tried.append(row)
    return [search.others | search.bracket() for search in searches.values()]
