"""Finds the boxes in x and y within which a formula is *rough*: it jumps, has a kink, or changes
too quickly for a few points to stand for it.

Sampling cannot tell, since a narrow release falls between any points. But only certain operations
can make a formula rough, which are called its *features* here: a comparison, abs, exp, a division
and so on. Interval arithmetic shows where each of them may act. It errs on the side of roughness.
"""

from collections.abc import Iterator, Mapping, Sequence
from enum import Enum, auto
from functools import cache
from itertools import product
from math import pi
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.analysis.intervals import ANYTHING, BoxBounds, Intervals, magnitude
from kernels.formulas.analysis.shapes import shape_of
from kernels.formulas.derivative import derivative
from kernels.formulas.operations import COMPARISONS, STEPS
from kernels.formulas.tree import ONE, ZERO, Coordinate, Node, Number, Region, call, evaluate

AXES = Coordinate("x"), Coordinate("y")
Given = Mapping[Node, NDArray]  # each other leaf's values, by the owners of boxes

_NEGLIGIBLE = 1e-12  # A change of this share of a feature's peak counts as none.
# A feature is narrow if, at its steepest, it would change by this share of its peak across a cell.
# For a wider Gaussian, tanh² or 1 / (1 + x²), the sum over the centres is the total to 0.1 %.
_NARROW = 0.8
_HIGHEST_GENTLE_POWER = 8


class Boxes(NamedTuple):
    """Rectangles, which may be flat along an axis. `low` and `high` are their corners, as
    [axis, box]. `owner` numbers what each is a part of, such as a cell."""

    low: NDArray
    high: NDArray
    owner: NDArray

    @classmethod
    def single(cls, corner: Sequence[float], size: Sequence[float]) -> "Boxes":
        """A rectangle, or a line along x."""
        low, sides = np.zeros((2, 2, 1))
        low[: len(size), 0], sides[: len(size), 0] = corner, size
        return cls(low, low + sides, np.arange(1))

    def numbered(self) -> "Boxes":
        """The same boxes, each its own owner."""
        return self._replace(owner=np.arange(len(self.owner)))

    @property
    def sides(self) -> NDArray:
        return self.high - self.low

    def only(self, chosen: NDArray) -> "Boxes":
        indices = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Boxes(*(each.take(indices, axis=-1) for each in self))

    def split(self, counts: Sequence[int]) -> "Boxes":
        """Each cut into this many equal parts along x and along y."""
        parts = np.array(list(product(*map(range, counts)))).T[:, None]
        low, high, whole = self.low[..., None], self.high[..., None], np.reshape(counts, (2, 1, 1))
        first, last = (
            np.where(k == whole, high, low + (high - low) * (k / whole)).reshape(2, -1)
            for k in (parts, parts + 1)
        )
        return Boxes(first, last, np.repeat(self.owner, parts.shape[-1]))

    def bounds(self, given: Given) -> BoxBounds:
        """A leaf that is not given may be anything."""

        def of_leaf(leaf: Node) -> Intervals:
            if leaf in AXES:
                return self.low[AXES.index(leaf)], self.high[AXES.index(leaf)]
            return (values := given[leaf][self.owner], values) if leaf in given else ANYTHING

        return BoxBounds(of_leaf)


def values_at(tree: Node, points: NDArray, owner: NDArray, given: Given) -> NDArray:
    """A formula at these points, which are [axis, point]."""
    values = evaluate(
        tree, lambda leaf: points[AXES.index(leaf)] if leaf in AXES else given[leaf][owner]
    )
    return np.broadcast_to(values, owner.shape)


class Kind(Enum):
    JUMP = auto()
    KINK = auto()  # abs, min and max
    ROOT = auto()  # Its slope is infinite or undefined where its argument is 0.
    WAVE = auto()
    STEEP = auto()  # It is smooth, but may come as close to a jump or a spike as one likes.


class Features:
    """The features of some formulas, within the one box `region`."""

    def __init__(self, trees: Sequence[Node], region: Boxes) -> None:
        self._trees = [_by_factors(_without_squared_kinks(tree)) for tree in trees if varies(tree)]
        self._parts = _parents_first(self._trees)
        self.kinds = {part: kind for part in self._parts if (kind := _kind(part))}
        self._peak = cache(lambda part: _peak(part, region))
        self.gradient = cache(lambda part: tuple(derivative(part, axis) for axis in AXES))

    def unresolved(self, boxes: Boxes, given: Given, cell: Sequence[float]) -> NDArray:
        """Whether each box may hold a cell, with sides of these lengths, for which the value at its
        centre cannot stand. A pole does not count, since it may have no mean."""
        bounds, found = boxes.bounds(given), np.zeros(len(boxes.owner), bool)
        with np.errstate(all="ignore"):
            for part, acts in self._acting(bounds, True):
                kind, (low, high) = self.kinds[part], bounds(_argument(part))
                # A kink on a face counts, since the two halves of a narrow peak may lie beside it.
                slack = (high - low) * 1e-3
                if kind is Kind.JUMP:
                    found |= acts & jumps(part, bounds)
                elif kind in (Kind.KINK, Kind.ROOT):
                    found |= acts & (low <= slack) & (high >= -slack) & (slack > 0)
                elif kind is Kind.WAVE:
                    found |= acts & (self._change(part.args[0], bounds, cell) > pi * (1 + 1e-9))
                elif peak := self._peak(part):
                    found |= acts & (self._change(part, bounds, cell) > _NARROW * peak)
        return found

    def rough(self, boxes: Boxes, bounds: BoxBounds, overall: bool = True) -> dict[Node, NDArray]:
        """By feature, the boxes over which it keeps a Gauss rule from being accurate. Unless
        `overall`, a feature counts also where another hides it, as a factor of 0 does."""
        found, sides = {}, boxes.sides
        with np.errstate(all="ignore"):
            for part, acts in self._acting(bounds, overall):
                kind, (low, high) = self.kinds[part], bounds(_argument(part))
                if kind is Kind.JUMP:
                    is_rough = jumps(part, bounds)
                elif kind is Kind.KINK:
                    is_rough = (low <= 0) & (high > 0)
                elif kind is Kind.ROOT:
                    is_rough = high > 3 * low
                elif kind is Kind.WAVE:
                    is_rough = self._change(part.args[0], bounds, sides) > 2.5
                else:  # It is far from a straight line, or else it makes most of its rise here.
                    (low, high), peak = bounds(part), self._peak(part)
                    allowed = np.minimum(3 * (high - low), 1.5 * peak or np.inf)
                    change = self._change(part, bounds, sides)
                    is_rough = (change > np.maximum(allowed, 1e-9 * peak)) | np.isinf(high - low)
                found[part] = np.broadcast_to(acts & is_rough, boxes.owner.shape)
        return found

    def _acting(self, bounds: BoxBounds, overall: bool) -> Iterator[tuple[Node, Any]]:
        """Each feature, with the boxes in which it changes and its change may show."""
        shows: dict[Node, Any] = dict.fromkeys(self._trees, np.True_)
        for part in self._parts:
            if not np.any(acts := shows.get(part, False)):
                continue
            if (kind := self.kinds.get(part)) or overall:
                low, high = bounds(part)
                least = _NEGLIGIBLE * self._peak(part) if kind is Kind.STEEP else 0.0
                acts = acts & (high - low > least)
            if kind:
                yield part, acts
            for arg, is_taken in _taken(part, bounds if overall else None):
                shows[arg] = shows.get(arg, False) | (acts & is_taken)

    def _change(self, part: Node, bounds: BoxBounds, sides: Any) -> Any:
        """The most that it changes over one of these distances along the axes, by its slope."""
        changes = [
            np.where(side > 0, magnitude(bounds(slope))[1] * side, 0)
            for slope, side in zip(self.gradient(part), sides, strict=True)
        ]
        return np.maximum(*changes)


def levels(feature: Node, bounds: BoxBounds, acts: Any) -> Iterator[tuple[Node, Any]]:
    """The functions along whose level curves a feature lies, each with the boxes in which it does.
    For abs(x - y) < 0.1 that is x - y."""

    def of(part: Node, acts: Any) -> Iterator[tuple[Node, Any]]:
        low, high = bounds(part)
        if not np.any(acts := acts & (high > low)):
            return
        inner = {arg for arg in part.args if varies(arg)}
        if part.op in ("min", "max"):
            low, high = bounds(_argument(part))
            first, second = (low < 0, high > 0) if part.op == "min" else (high > 0, low < 0)
            yield from of(part.args[0], acts & first)
            yield from of(part.args[1], acts & second)
        elif len(inner) == 1 or part.op == "where" or any(map(is_stepped, inner)):
            for arg in filter(varies, dict.fromkeys(part.args)):
                yield from of(arg, acts)
        else:
            yield (part.args[0] - part.args[1] if part.op in COMPARISONS.values() else part), acts

    start = _argument(feature) if feature.op in ("min", "max", "atan2") else feature
    return of(start, acts)


def varies(part: Node) -> bool:
    return not part.leaves.isdisjoint(AXES) or part.has(Region)


def is_stepped(part: Node) -> bool:
    """Whether it is constant in x and y, but for jumps."""
    if part.op in STEPS or not varies(part):
        return True
    values = part.args[1:] if part.op == "where" else part.args
    return bool(values) and all(map(is_stepped, values))


def _kind(part: Node) -> Kind | None:
    """The kind of feature that an operation is, if any."""
    if all(map(is_stepped, part.args)):
        return None
    match part.op:
        case "and" | "or" | "not":
            return None
        case op if op in (*STEPS, "mod", "atan2"):
            return Kind.JUMP
        case "abs" | "min" | "max":
            return Kind.KINK
        case "sqrt" | "hypot" | "log" | "log10" | "asin" | "acos":
            return Kind.ROOT
        case "sin" | "cos":
            return Kind.WAVE
        case "divide":
            return None if is_stepped(part.args[1]) else Kind.STEEP
        case "power" if part.args[1].is_constant:
            if 0 <= (exponent := part.args[1].constant()) <= _HIGHEST_GENTLE_POWER:
                return None if exponent.is_integer() else Kind.ROOT
    is_steep = part.op in ("power", "tan") or shape_of(part.op).is_steep
    return Kind.STEEP if is_steep else None


def _argument(feature: Node) -> Node:
    """What is 0 at a kink or a root."""
    first, last = feature.args[0], feature.args[-1]
    if feature.op in ("asin", "acos"):
        return 1 - call("abs", first)
    if feature.op in ("min", "max"):
        return first - last
    return feature if feature.op == "hypot" else first


def jumps(feature: Node, bounds: BoxBounds) -> Any:
    """By box, whether a step, a mod or an atan2 may jump in it."""
    if feature.op == "mod":
        feature = call("floor", feature.args[0] / feature.args[1])
    low, high = bounds(feature)
    return high - low > (pi if feature.op == "atan2" else 0)


def _taken(part: Node, bounds: BoxBounds | None) -> Iterator[tuple[Node, Any]]:
    """The arguments whose own features matter, each with the boxes in which it is used. Those of a
    step do not, since the step is flat wherever it does not jump itself."""
    if part.op in STEPS and _kind(part):
        return
    used: list[Any] = [True] * len(part.args)
    if part.op == "where" and bounds:
        least, most = magnitude(bounds(part.args[0]))
        used = [True, most != 0, least == 0]
    yield from ((arg, each) for arg, each in zip(part.args, used, strict=True) if varies(arg))


def _parents_first(trees: Sequence[Node]) -> list[Node]:
    """The operations that vary, each before its arguments."""
    found: dict[Node, None] = {}
    waiting = list(trees)
    while waiting:
        if (part := waiting.pop()).args and part not in found:
            found[part] = None
            waiting += (arg for arg, _ in _taken(part, None))
    return sorted(found, key=lambda part: -part.depth)


def _without_squared_kinks(tree: Node) -> Node:
    """The same formula, with (hypot(a, b) / w)^2 written as (a^2 + b^2) / w^2, and likewise for abs
    and sqrt. Such a square is smooth."""

    def square(part: Node) -> Node:
        if part.op in ("multiply", "divide") and not all(map(varies, part.args)):
            return call(part.op, *map(square, part.args))
        if part.op in ("hypot", "abs"):
            squares = [call("power", arg, 2) for arg in part.args]
            return sum(squares[1:], squares[0])
        return part.args[0] if part.op == "sqrt" else call("power", part, 2)

    def rule(part: Node) -> Node | None:
        if part.op != "power" or part.args[1] != Number(2.0) or not varies(part):
            return None
        return square(part.args[0].rewritten(rule))

    return tree.rewritten(rule)


def _by_factors(tree: Node) -> Node:
    """The same formula, with the size or the sign of a product taken from those of its factors. The
    lines on which sin(x) * sin(y) is 0 cross each other, but those of one factor do not."""

    def is_product(part: Node) -> bool:
        return part.op == "multiply" and varies(part) and not is_stepped(part)

    def of_each(op: str, part: Node) -> Node:
        if is_product(part):
            return of_each(op, part.args[0]) * of_each(op, part.args[1])
        return call(op, part)

    def rule(part: Node) -> Node | None:
        if not _kind(part):
            return None
        if part.op in ("abs", "sign"):
            return of_each(part.op, part.args[0])
        if part.op in COMPARISONS.values() and part.args[1] == ZERO and is_product(part.args[0]):
            return call(part.op, of_each("sign", part.args[0]), 0)
        return part  # Within another feature, one smooth product is easier to follow.

    return tree.rewritten(rule)


def _peak(feature: Node, region: Boxes) -> float:
    """Roughly its greatest magnitude in the region, with any other leaves at 1; or 0 if it has a
    pole. The search keeps splitting the boxes with the highest bounds and the highest values."""
    others = [leaf for leaf in feature.leaves if not leaf.is_constant and leaf not in AXES]
    feature = feature.replaced(dict.fromkeys(others, ONE))
    counts = (8, 8) if region.sides[1, 0] else (64, 1)
    boxes, peak = region, 0.0
    if feature.op == "exp":  # Wide bounds can lead the search astray, and most peak at exp(0).
        peak = min(1.0, float(np.max(region.bounds({})(feature)[1])))
    for _ in range(14 if region.sides[1, 0] else 7):
        boxes = boxes.split(counts)
        values = abs(values_at(feature, (boxes.low + boxes.high) / 2, boxes.owner, {}))
        values = np.where(np.isfinite(values), values, 0)
        most = np.nan_to_num(magnitude(boxes.bounds({})(feature))[1], posinf=np.inf)
        peak = max(peak, float(values.max()))
        if most.max() <= 1.05 * peak:
            break
        best = (np.argsort(-each, kind="stable")[:8] for each in (most, values))
        boxes = boxes.only(np.union1d(*best))
    has_pole = feature.op in ("divide", "power", "tan") and most.max() > 1e3 * peak
    return 0.0 if has_pole else peak
