"""Turns a case's [sweep] table into the validated cases that it stands for."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from math import prod
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from hpc.case.complaints import explain, show
from hpc.case.loading import Draft
from hpc.case.schema import Case, Count, Number, Section, flatten
from hpc.errors import InputError
from hpc.opening import digest_inputs

MOST_POINTS = 1_000_000


class Range(Section):
    start: Number = Field(alias="from")
    to: Number
    count: Annotated[Count, Field(ge=1, le=MOST_POINTS)] | None = None
    step: Number | None = None
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.count is None) == (self.step is None):
            raise ValueError("a range needs either count or step")
        if self.scale == "log" and not (self.count and self.start * self.to > 0):
            raise ValueError("a log range needs a count, and ends of one sign that are not 0")
        if self.count is None and not (
            self.step and 0 <= (self.to - self.start) / self.step < MOST_POINTS
        ):
            raise ValueError(
                f"step must lead from the start to the end in under {MOST_POINTS} values"
            )
        return self

    def values(self) -> list[float]:
        """Worked out in decimals, so that 0.3 is the 0.3 of a list, or of a range refined later."""
        if self.scale == "log":
            return [
                float(f"{value:.12g}")
                for value in np.geomspace(self.start, self.to, self.count or 1)
            ]
        start, to = Fraction(repr(self.start)), Fraction(repr(self.to))
        step = (
            Fraction(repr(self.step)) if self.step else (to - start) / max(1, (self.count or 1) - 1)
        )
        return [
            float(start + index * step) for index in range(self.count or (to - start) // step + 1)
        ]


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]  # of the swept keys, as they were understood
    case: Case
    key: str  # names the whole case
    name: str  # names its run file, which stays the same when a resume extends it


def _axes(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for name, given in table.items():
        key = prefix + name
        if isinstance(given, dict) and not {"from", "to", "count"} & {
            part.lower() for part in given
        }:
            yield from _axes(given, f"{key}.")
        elif isinstance(given, dict):
            try:
                yield key, Range.model_validate({k.lower(): v for k, v in given.items()}).values()
            except ValidationError as error:
                raise InputError(f"in sweep.{key}: {explain(error, Range)}") from None
        elif isinstance(given, list | tuple | range | np.ndarray) and len(given):
            yield key, list(given)
        else:
            raise InputError(
                f"sweep.{key} = {show(given)} must be a list of values, or a range such as "
                "{ from = 0.2, to = 0.8, count = 4 }."
            )


def expand(draft: Draft, between: Callable[[], None] = lambda: None) -> list[Point]:
    """Every combination, the last key varying fastest. One that comes up twice is kept once."""
    table = draft.table.get("sweep")
    axes = dict(_axes(table)) if isinstance(table, dict) else {}
    if not axes:
        raise InputError(
            'the case has no [sweep] table. Add one, with lines such as "parameters.mu" = [0.2, '
            "0.5]."
        )
    if "model" in axes:
        raise InputError("sweep.model cannot be swept. Make one sweep for each model.")
    if (count := prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(f"the sweep has {count} points, and the limit is {MOST_POINTS}. Split it.")
    points: dict[str, Point] = {}
    digests: dict[str, dict[str, str]] = {}
    for combination in product(*axes.values()):
        between()
        typed = dict(zip(axes, combination, strict=True))
        try:
            case = draft.without_sweep().changed(typed, paths_as_in_file=True).validated()
        except InputError as error:
            raise InputError(f"at {describe(typed)}: {error}") from None
        flat = flatten(case.resolved())
        values = {key: flat.get(key, typed[key]) for key in axes}
        if (files := str(case.input_files())) not in digests:
            digests[files] = digest_inputs(case)
        whole = flat | digests[files] | {"output.checkpoint_minutes": None}
        fixed = {k: v for k, v in whole.items() if k in values or not k.startswith(case.ADJUSTABLE)}
        points.setdefault(_digest(whole), Point(values, case, _digest(whole), _digest(fixed)))
    return list(points.values())


def describe(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {show(value)}" for key, value in values.items())


def _digest(keys: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:16]
