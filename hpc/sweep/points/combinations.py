"""Turns a case's [sweep] table into its *points*: every combination of the swept values, each a
validated case.

A point is known by a hash of its case, and not by its place in the table. So a resume may add or
reorder values, and each point still finds its result.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from hpc.case.draft import Draft
from hpc.case.error_messages import explain
from hpc.case.formulas import MapFile, warn_once
from hpc.case.schema import Case, flatten
from hpc.errors import InputError, option
from hpc.inputs.messages import show
from hpc.storage import migrations
from hpc.sweep.points.ranges import MOST_POINTS, BisectedRange, Bisection, Range
from hpc.sweep.points.table import given_points, read_points

_SIZE = "domain.size"
_KEY_OF_A_MAP = re.compile(rf"\.({'|'.join(MapFile.model_fields)})($|\.)")


@dataclass(frozen=True)
class Combinations:
    """The Cartesian product of the swept values. It makes any point's case from its index, so that
    no rank has to hold them all."""

    draft: Draft  # without its [sweep] table
    axes: list[dict[str, Sequence[Any]]]  # The keys of one axis move together.
    has_table: bool = False  # Its first axis is a table of points.
    bisected: BisectedRange | None = None  # Its axis has the two ends.
    stored_case: dict[str, Any] = field(default_factory=dict)  # if the sweep is resumed

    @classmethod
    def of(cls, draft: Draft, stored_case: dict[str, Any] | None = None) -> Self:
        """From the draft's [sweep] table. A table of points is one axis, and each other key is its
        own."""
        table = draft.table.get("sweep")
        lists = dict(table) if isinstance(table, dict) else {}
        columns = _columns(lists.pop("points"), draft) if "points" in lists else {}
        listed = dict(_axes(lists))
        bisected = [each for each in listed.values() if isinstance(each, BisectedRange)]
        if bisected and bisected[0].key in columns:
            raise InputError(
                f"sweep.{bisected[0].key} is bisected, and also a column of the table of points. "
                "Remove one of the two."
            )
        if len(bisected) > 1:
            raise InputError(
                f"sweep.{bisected[0].key} and sweep.{bisected[1].key} are both bisected, and only "
                "one key can be. Give the other a list of values."
            )
        lengths = [_length(each) for key, each in listed.items() if key not in columns]
        if (count := prod(lengths) * max(map(len, columns.values()), default=1)) > MOST_POINTS:
            raise InputError(
                f"the sweep has {count} points, and the limit is {MOST_POINTS}. Split it."
            )
        axes = [
            {key: each.values() if isinstance(each, Range | BisectedRange) else each}
            for key, each in listed.items()
            if key not in columns
        ]
        if columns:
            axes.insert(0, columns)
        if not axes:
            raise InputError(
                'the case has no [sweep] table. Add one, with lines such as "parameters.mu" = '
                f"[0.2, 0.5], or give {option('points')}."
            )
        only_bisected = next(iter(bisected), None)
        made = cls(draft.without_sweep(), axes, bool(columns), only_bisected, stored_case or {})
        if "model" in made.values:
            raise InputError("sweep.model cannot be swept. Make one sweep for each model.")
        return made._keeping_the_shape() if bisected and bisected[0].key == _SIZE else made

    def _keeping_the_shape(self) -> Self:
        """For a bisection of `domain.size`, whose range is that of the length in x. The other side
        keeps the proportion that it has in the case."""
        assert self.bisected
        others = {key: value for key, value in self.typed(0).items() if key != _SIZE}
        case = self.draft.changed(others, paths_as_in_file=True).validated()
        domain = migrations.case_to_continue(case, self.stored_case).resolved().get("domain", {})
        shape = domain.get("size") or ()
        whole = 1 if shape and isinstance(shape[0], int) else None
        cell = domain.get("data_spacing") or domain.get("spacing") or whole
        wanted = self.bisected.model_copy(update={"shape": tuple(shape), "cell": cell})
        axes = [{_SIZE: wanted.values()} if _SIZE in axis else axis for axis in self.axes]
        return replace(self, axes=axes, bisected=wanted)

    def require_one_job(self, flag: str) -> None:
        """Refuse to share a bisection among jobs. `flag` is the option that asked for it."""
        if self.bisected:
            raise InputError(
                f"{flag} cannot be combined with the bisection of sweep.{self.bisected.key}, in "
                "which each run depends on the last. Give one job more ranks."
            )

    @cached_property
    def values(self) -> dict[str, Sequence[Any]]:
        """Each swept key's values, as they were typed."""
        return {key: values for axis in self.axes for key, values in axis.items()}

    @cached_property
    def _lengths(self) -> list[int]:
        return [len(next(iter(axis.values()))) for axis in self.axes]

    def __len__(self) -> int:
        return prod(self._lengths)

    def typed(self, index: int) -> dict[str, Any]:
        """The swept keys' values at the point with this index. The last key varies fastest."""
        typed: dict[str, Any] = {}
        for axis, length in zip(self.axes[::-1], self._lengths[::-1], strict=True):
            index, place = divmod(index, length)
            typed = {key: values[place] for key, values in axis.items()} | typed
        return typed

    def case(self, index: int) -> Case:
        """The validated case of a point. In a resumed sweep, it keeps the meaning that the stored
        case had. Its time step is left out of that, since each run file knows its own."""
        case = self.draft.changed(self.typed(index), paths_as_in_file=True).validated()
        return migrations.case_to_continue(
            case, {name: keys for name, keys in self.stored_case.items() if name != "time"}
        )

    @contextmanager
    def blaming(self, index: int) -> Iterator[None]:
        """Within it, an InputError gains the point's values at the front of its message."""
        try:
            yield
        except InputError as error:
            where = ", ".join(f"{key} = {show(value)}" for key, value in self.typed(index).items())
            raise InputError(f"at {where}: {error}") from None


@dataclass(slots=True)
class Point:
    """What rank 0 keeps of each point. There may be a million, so the case is made on demand."""

    combinations: Combinations
    index: int
    values_json: str  # of the swept keys, as they were understood
    key: str  # a hash of its whole case, under which the journal has its result
    name: str  # of its run file: a hash without the keys that a resume may change
    kind: int  # the same for points that differ only in their seed
    inputs: int | None  # the same for points that read the same files alike, into the same domain

    @property
    def values(self) -> dict[str, Any]:
        return dict(zip(self.combinations.values, json.loads(self.values_json), strict=True))

    @property
    def case(self) -> Case:
        return self.combinations.case(self.index)


def _columns(given: Any, draft: Draft) -> dict[str, Sequence[Any]]:
    """The columns of `sweep.points`, from a file or inline, without the keys that overrides have
    fixed."""
    file = given.get("file") if isinstance(given, dict) and len(given) == 1 else None
    if isinstance(file, str | Path):
        columns = read_points(draft.folder / os.path.expanduser(file), draft)
    elif isinstance(given, dict) and "file" not in given:
        columns = given_points(flatten(given), draft)
    else:
        raise InputError(f'sweep.points = {show(given)} must be like {{ file = "points.csv" }}.')
    return {key: values for key, values in columns.items() if key not in draft.fixed}


def swept_values(draft: Draft) -> dict[str, Sequence[Any]]:
    """Each swept key's values, as they were typed."""
    return Combinations.of(draft).values


def _axes(
    table: dict[str, Any], prefix: str = ""
) -> Iterator[tuple[str, Sequence[Any] | Range | BisectedRange]]:
    """Each dotted key of a [sweep] table, with its list or its range."""
    for name, given in table.items():
        key = prefix + name
        if isinstance(given, dict) and {"from", "to", "count"}.isdisjoint(map(str.lower, given)):
            yield from _axes(given, f"{key}.")
        elif isinstance(given, dict):
            entries = {entry.lower(): value for entry, value in given.items()}
            is_bisected = bool(entries.keys() & {"border_of", "halvings", "column"})
            kind = Bisection if is_bisected else Range
            try:
                typed = kind.model_validate(entries)
            except ValidationError as error:
                raise InputError(f"in sweep.{key}: {explain(error, kind)}") from None
            yield key, typed if isinstance(typed, Range) else BisectedRange(key=key, **entries)
        elif isinstance(given, list | tuple | range) and given:
            yield key, given if isinstance(given, range) else list(given)
        else:
            raise InputError(
                f"sweep.{key} = {show(given)} must be a list of values, or a range such as "
                "{ from = 0.2, to = 0.8, count = 4 }."
            )


def _length(given: Sequence[Any] | Range | BisectedRange) -> int:
    """How many values a key takes, with none of them worked out."""
    if isinstance(given, range):  # Its `len` may overflow.
        return (given[-1] - given[0]) // given.step + 1
    return len(given.values() if isinstance(given, BisectedRange) else given)


def sweep_points(
    sweep: Draft | Combinations,
    on_each_point: Callable[[], None] = lambda: None,
    later_defaults: dict[str, Any] | None = None,
    stored_case: dict[str, Any] | None = None,
) -> list[Point]:
    """Validate every combination, and return the points. One that comes up twice is kept once.

    The last two arguments are a resumed sweep's, from `SweepPlan`. They keep each point's hash as
    it was when the sweep began, even if herdsim has since gained keys or changed its defaults.
    """
    combinations = Combinations.of(sweep) if isinstance(sweep, Draft) else sweep
    combinations = replace(combinations, stored_case=stored_case or {})
    later = (later_defaults or {}).items()
    points: dict[str, Point] = {}
    digests: dict[str, dict[str, str]] = {}
    kinds: dict[str, int] = {}
    inputs: dict[str, int] = {}
    for index in range(len(combinations)):
        on_each_point()
        with combinations.blaming(index):
            case = combinations.case(index)
        resolved, files = (
            migrations.case_to_continue(case, stored_case or {}).resolved(),
            case.input_files(),
        )
        flat = flatten(resolved)
        values = [flat.get(key, typed) for key, typed in combinations.typed(index).items()]
        if str(files) not in digests:
            digests[str(files)] = case.input_digests()
        hashed = {key: value for key, value in flat.items() if (key, value) not in later}
        hashed |= digests[str(files)] | {"output.checkpoint_minutes": None}
        unadjustable = {
            key: value
            for key, value in hashed.items()
            if key in combinations.values or not key.startswith(case.ADJUSTABLE)
        }
        # A kind, or a way to read inputs, is numbered by the first point that has it.
        kind = kinds.setdefault(_digest(flat | {"seed": None}), index)
        sources = [*files.items(), *case.input_arrays()]
        map_keys = [(key, value) for key, value in flat.items() if _KEY_OF_A_MAP.search(key)]
        reading = str((sources, map_keys, resolved.get("domain")))
        reads = inputs.setdefault(reading, index) if sources else None
        text = json.dumps(values, default=str)
        point = Point(
            combinations, index, text, _digest(hashed), _digest(unadjustable), kind, reads
        )
        points.setdefault(point.key, point)
    if (repeated := len(combinations) - len(points)) and combinations.has_table:
        warn_once(f"{repeated} point(s) repeat an earlier one, and are left out")
    return list(points.values())


def _digest(keys: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:16]
