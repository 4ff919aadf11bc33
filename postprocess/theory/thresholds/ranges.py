"""The keys of a case that are varied: checks their ranges, and leaves them open in the
equations."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property, reduce
from math import isfinite
from typing import Any

import numpy as np

import hpc
from postprocess.errors import Unanswerable
from postprocess.registry import GRID_MODELS, theory_of
from postprocess.theory.uniform.system import UniformSystem

SIZE = "domain.size"

# The tables whose keys may be formulas in the equations.
_FORMULAS = ("parameters", "terms", "species", "reactions", "dynamics", "edges")
_INSIDE = 0.381966  # a coordinate: the golden section


@dataclass(frozen=True)
class Range:
    """The range of one key, with a *coordinate* that goes from 0 at `low` to 1 at `high`.

    The coordinate is an arcsinh of the value. So it is logarithmic over a range of several decades,
    and yet can pass through 0.
    """

    key: str
    low: float
    high: float

    @cached_property
    def _scale(self) -> tuple[float, float, float]:
        nearest = min(abs(self.low), abs(self.high))
        unit = nearest if self.low * self.high > 0 else 0.01 * (self.high - self.low)
        first, last = np.arcsinh([self.low / unit, self.high / unit])
        return unit, first, last - first

    def value(self, coordinate: Any) -> Any:
        unit, first, length = self._scale
        return np.clip(unit * np.sinh(first + coordinate * length), self.low, self.high)

    def coordinate(self, value: Any) -> Any:
        unit, first, length = self._scale
        return (np.arcsinh(value / unit) - first) / length

    @property
    def inside(self) -> float:
        """A value within the range that is unlikely to be a special one."""
        return float(self.value(_INSIDE))


def has_thresholds(case: Mapping[str, Any]) -> bool:
    return hasattr(theory_of(case["model"]), "uniform_system")


def checked_ranges(case: Mapping[str, Any], vary: Mapping[str, Sequence[float]]) -> list[Range]:
    """The ranges that the user typed, with each key spelled as in the case. The case must be valid
    at both ends of each, and the key must enter its equations."""
    if not has_thresholds(case):
        raise Unanswerable(f"the model {case['model']} has no uniform equilibria to follow.")
    ranges = [_checked(case, key, ends) for key, ends in vary.items()]
    if not 0 < len(ranges) <= 2 or len({each.key for each in ranges}) < len(ranges):
        raise Unanswerable(f"vary one key or two different ones, not {', '.join(vary) or 'none'}.")
    for each in ranges:
        if not enters_theory(with_numbers(case, ranges), each):
            raise Unanswerable(
                f"{each.key} does not enter the equations that the theory solves. Vary another key."
            )
    return ranges


def enters_theory(case: Mapping[str, Any], varied: Range) -> bool:
    if varied.key == SIZE:
        return case["model"] in GRID_MODELS
    if varied.key.partition(".")[0] not in _FORMULAS:
        return False
    system, [name] = varied_system(case, [varied])
    return name in system.used


def swept_ranges(case: Mapping[str, Any], swept: Mapping[str, Sequence[Any]]) -> list[Range]:
    """The ranges of those keys of a sweep that enter the equations, the one with most values
    first."""
    ranges = []
    for key, values in sorted(swept.items(), key=lambda item: -len(set(map(str, item[1])))):
        values = lengths_in_x(values) if key == SIZE else values
        if all(type(value) in (int, float) for value in values) and min(values) < max(values):
            ranges.append(Range(key, min(values), max(values)))
    case = with_numbers(case, ranges)
    return [each for each in ranges if has_thresholds(case) and enters_theory(case, each)]


def lengths_in_x(sizes: Sequence[Any]) -> Sequence[Any]:
    """The lengths in x of swept domain sizes, if all have one shape; otherwise the sizes
    themselves."""
    lengths = [size if isinstance(size, list) else [size] for size in sizes]
    if not all(type(length) in (int, float) and length > 0 for each in lengths for length in each):
        return sizes
    shapes = {tuple(round(length / each[0], 9) for length in each) for each in lengths}
    return [each[0] for each in lengths] if len(shapes) == 1 else sizes


def with_numbers(case: Mapping[str, Any], ranges: Sequence[Range]) -> dict[str, Any]:
    """A copy of the case, with a number in place of any formula or map that is to be varied."""
    given = hpc.flatten(dict(case))
    varying = (
        r
        for r in ranges
        if r.key.startswith("parameters.") and not isinstance(given.get(r.key), int | float)
    )
    return with_values(case, {each.key: each.inside for each in varying})


def _checked(case: Mapping[str, Any], typed: str, ends: Sequence[float]) -> Range:
    try:
        low, high = sorted(map(float, ends))
    except (TypeError, ValueError):
        raise Unanswerable(f"the range of {typed} must be two numbers, not {ends!r}.") from None
    if not (isfinite(high - low) and high - low > 1e-6 * max(-low, high)):
        raise Unanswerable(f"the range of {typed} needs two finite ends that differ.")
    flat = hpc.flatten(dict(case))
    known = [key.removesuffix(".file").removesuffix(".array") for key in flat]  # A map is one key.
    key = hpc.match_key(typed, known)
    if not (key in known or key.startswith("dynamics.")):
        meant = typed if "." in typed else f"parameters.{typed}"
        raise Unanswerable(f"the case has no key {typed}. {hpc.suggest(meant, known, 'keys')}")
    if key == SIZE and low <= 0:
        raise Unanswerable(f"{SIZE} must be above 0.")
    for value in (low, high) if key != SIZE else ():
        # A herd's start may need an equilibrium that is not there at an end.
        tables = {k: v for k, v in case.items() if (k, case["model"]) != ("initial", "herd")}
        try:
            hpc.load_case(tables, {key: value}, to_run=False)
        except hpc.InputError as error:
            raise Unanswerable(f"at {key} = {value:g}: {error}") from None
    return Range(key, low, high)


def varied_system(
    case: Mapping[str, Any], ranges: Sequence[Range]
) -> tuple[UniformSystem, list[str]]:
    """The case's equations with these keys left open. Any key, such as a diffusivity, is varied by
    setting it to a new parameter. The names of those are returned too."""
    prefix = "varied"
    while prefix in str(case):
        prefix += "_"
    names, changes = [f"{prefix}{index}" for index in range(len(ranges))], dict[str, Any]()
    for each, name in zip(ranges, names, strict=True):
        changes[f"parameters.{name}"] = each.inside
        if each.key != SIZE:
            changes[each.key] = name
    theory = theory_of(case["model"])
    return theory.uniform_system(with_values(case, changes), names), names


def with_values(case: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the case, with these dotted keys set."""
    changed = deepcopy(dict(case))
    for key, value in values.items():
        *sections, name = key.split(".")
        reduce(lambda table, part: table.setdefault(part, {}), sections, changed)[name] = value
    return changed
