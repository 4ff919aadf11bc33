"""Finds by bisection the *border* along one swept key at which an outcome gives way to another.

There is a search for each combination of the other swept keys. It runs the two ends of the range,
and then the middle of the nearest pair of values whose results differ. A search keeps no state: its
next value follows from the results so far, so a resumed sweep takes the same path.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from hpc.errors import InputError, option
from hpc.inputs.messages import match_key, suggest
from hpc.sweep.points.combinations import Combinations, Point
from hpc.sweep.points.ranges import BisectedRange

Row = dict[str, Any]

UNFINISHED = "its runs are not all done"
# These outcomes and regimes say that a run ended too early to tell.
_UNSETTLED = ("transient", "undecided")


@dataclass
class _Search:
    """One bisection, at fixed values of the other keys."""

    bisected: BisectedRange
    others: Row  # the values of the other swept keys
    tried: list[Row] = field(default_factory=list)  # rows of the summary

    def bracket(self) -> Row:
        """This search's row of borders.csv.

        `inside` and `outside` are the nearest two values with and without the sought word, `border`
        is their middle, and `beyond` is the word at `outside`. `message` is None if they are final
        and sure.
        """
        bisected = self.bisected
        found: Row = dict.fromkeys(("border", "inside", "outside", "beyond"))
        done = [row for row in self.tried if row["status"] in ("complete", "diverged")]
        if diverged := [row for row in done if row["status"] == "diverged"]:
            return found | {"message": f"the run at {self._value(diverged[0]):.10g} diverged"}
        if len(done) < 2:
            return found | {"message": UNFINISHED}
        words = dict(zip(map(self._value, done), self._words(done), strict=True))
        within = [at for at, word in words.items() if bisected.matches(word)]
        if len(within) in (0, len(words)):
            ends = f"the ends have {bisected.column} {' and '.join(words.values())}"
            wrong = f"{ends}, and just one must have {bisected.border_of}"
            advice = "" if within else self._hint_at_other_column(done)
            if not advice and any(row.get("regime") == "transient" for row in done):
                advice = "; a later time.end may settle them"
            return found | {"message": wrong + advice}
        pairs = ((one, other) for one in within for other in words if other not in within)
        inside, outside = min(pairs, key=lambda pair: abs(pair[0] - pair[1]))
        goes_on = (
            len(done) < 2 + bisected.halvings and bisected.next_value(inside, outside) is not None
        )
        values = (bisected.middle(inside, outside), inside, outside, words[outside])
        message = UNFINISHED if goes_on else self._warning_if_unsettled(done, inside, outside)
        return dict(zip(found, values, strict=True)) | {"message": message}

    def _hint_at_other_column(self, done: list[Row]) -> str:
        """Advice if the sought word turns up in another column than the one that is bisected by."""
        entries = ((name, entry) for row in done for name, entry in row.items())
        has_it = [name for name, e in entries if isinstance(e, str) and self.bisected.matches(e)]
        return f'; try column = "{has_it[0]}"' if has_it else ""

    def _warning_if_unsettled(self, done: list[Row], inside: float, outside: float) -> str | None:
        """Runs near a border settle slowly. If one of the pair has not, what was found may be just
        the edge of the slow runs."""
        if any(map(self.bisected.matches, _UNSETTLED)):
            return None
        by_regime = self.bisected.column.lower() == "survivors"
        words = [row.get("regime") for row in done] if by_regime else self._words(done)
        states = dict(zip(map(self._value, done), words, strict=True))
        if not (unsettled := [at for at in (inside, outside) if states[at] in _UNSETTLED]):
            return None
        settled = [at for at, word in states.items() if word not in _UNSETTLED]
        middle = (inside + outside) / 2
        low = max((at for at in settled if at < middle), default=None)
        high = min((at for at in settled if at > middle), default=None)
        span = "" if low is None or high is None else f" anywhere from {low:.6g} to {high:.6g}"
        at = unsettled[0]
        return f"the run at {at:.6g} is {states[at]}, so a later time.end may move the border{span}"

    def next_values(self) -> list[Any]:
        """The two ends at first, then one middle at a time, and none once the search is over."""
        if not self.tried:
            return list(self.bisected.values())
        found = self.bracket()
        if found["message"] != UNFINISHED or found["border"] is None:
            return []
        value = self.bisected.next_value(found["inside"], found["outside"])
        return [] if value is None else [self.bisected.as_typed(value)]

    def _value(self, row: Row) -> float:
        """The bisected key's value in a row. For a domain's size, that is its length in x."""
        value = row[self.bisected.key]
        return value[0] if isinstance(value, list) else value

    def _words(self, rows: list[Row]) -> list[str]:
        """Each row's entry in the column that is bisected by."""
        choices = {name for row in rows for name, entry in row.items() if isinstance(entry, str)}
        if (column := match_key(self.bisected.column, choices)) not in choices:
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
    """Replay every search against the results that exist. Returns the points that are done, and
    those that come next.

    `ends` is the sweep with just the ends of its range, and `make` turns combinations into points.
    """
    bisected = ends.bisected
    assert bisected
    others = replace(ends, axes=[axis for axis in ends.axes if bisected.key not in axis])

    def table(rows: list[Row]) -> Combinations:
        columns: Row = {key: [row[key] for row in rows] for key in ends.values}
        return replace(ends, axes=[columns], has_table=False)

    rows: list[Row] = []
    for index in range(len(others)):
        search = _Search(bisected, others.typed(index))
        while waiting := [search.others | {bisected.key: value} for value in search.next_values()]:
            rows += waiting
            for point in make(table(waiting)):
                search.tried.append(point.values | (result_of(point) or {"status": "pending"}))
            if any(row["status"] in ("pending", "failed") for row in search.tried):
                break
    return table(rows)


def borders_of(bisected: BisectedRange, keys: list[str], rows: Iterable[Row]) -> list[Row]:
    """From a summary's rows: one for each combination of the other `keys`, with its bracket."""
    searches: dict[str, _Search] = {}
    for row in rows:
        others = {key: row[key] for key in keys if key != bisected.key}
        searches.setdefault(str(others), _Search(bisected, others)).tried.append(row)
    return [search.others | search.bracket() for search in searches.values()]
