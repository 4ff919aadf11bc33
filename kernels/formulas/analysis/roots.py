"""Finds a jump or a kink on a line in a few steps, where it is sure to be the only one.

Each lies where some formula, its *switch*, passes 0. If interval arithmetic shows that the switch
is continuous and rises or falls steadily along the line, its values at the ends say whether it
passes 0, and the method of false position finds where.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.analysis.intervals import BoxBounds, magnitude
from kernels.formulas.analysis.roughness import AXES, Boxes, Features, Given, jumps, varies
from kernels.formulas.operations import STEPS
from kernels.formulas.tree import Node, call, evaluate

_MOST_STEPS = 12
_CLOSE = 1e-13  # of the line's length


def lone_roots(
    features: Features,
    wanted: dict[Node, NDArray],
    lines: Boxes,
    bounds: BoxBounds,
    given: Given,
    axis: int,
) -> tuple[NDArray, list[tuple[NDArray, NDArray]]]:
    """`wanted` has, by jump or kink, the lines along this axis on which it may lie. Returns whether
    each line is still open, so that it must be searched in pieces; and for the others, the owners
    and the places of what lies on them."""
    is_open, found = np.zeros(len(lines.owner), bool), []
    with np.errstate(all="ignore"):
        for feature, acts in wanted.items():
            if not acts.any():
                continue
            switch, level = _switch(feature, bounds)
            least, most = magnitude(bounds(features.gradient(switch)[axis]))
            is_lone = acts & (least > 0) & (most < 8 * least) & np.isfinite(level)
            is_lone &= _is_continuous(switch, bounds)
            is_open |= acts & ~is_lone
            if len(chosen := np.flatnonzero(is_lone)):
                levels = np.broadcast_to(level, acts.shape)[chosen]
                places = _roots(switch, levels, lines.only(chosen), given, axis)
                is_open[chosen[np.isnan(places)]] = True
                found.append((chosen[np.isfinite(places)], places[np.isfinite(places)]))
    return is_open, [(lines.owner[i[~is_open[i]]], places[~is_open[i]]) for i, places in found]


def _switch(feature: Node, bounds: BoxBounds) -> tuple[Node, Any]:
    """A formula, and by line its value at the feature; which is NaN if there are several."""
    first, last = feature.args[0], feature.args[-1]
    match feature.op:
        case "floor" | "ceil" | "mod":
            switch = first / last if feature.op == "mod" else first
            low, high = bounds(call("ceil" if feature.op == "ceil" else "floor", switch))
            return switch, np.where(high - low == 1, low if feature.op == "ceil" else high, np.nan)
        case "abs" | "sign" | "atan2":
            return first, 0.0
    return first - last, 0.0


def _is_continuous(part: Node, bounds: BoxBounds) -> Any:
    if not varies(part):
        return True
    if part.op in STEPS:
        return ~jumps(part, bounds)
    result = ~jumps(part, bounds) if part.op in ("mod", "atan2") else True
    if part.op == "where":
        result = ~jumps(call("not", part.args[0]), bounds)
    for arg in part.args:
        result = result & _is_continuous(arg, bounds)
    return result


def _roots(switch: Node, levels: NDArray, lines: Boxes, given: Given, axis: int) -> NDArray:
    """Where the switch passes its level on each line: infinite if it does not, and NaN if the
    place was not found."""
    fixed = {leaf: values[lines.owner] for leaf, values in given.items()}
    fixed[AXES[1 - axis]] = lines.low[1 - axis]

    def excess(places: NDArray, chosen: Any) -> NDArray:
        values = evaluate(switch, lambda leaf: fixed[leaf][chosen] if leaf in fixed else places)
        return values - levels[chosen]

    return _false_position(excess, lines.low[axis], lines.high[axis])


def _false_position(f: Callable[[NDArray, Any], NDArray], low: NDArray, high: NDArray) -> NDArray:
    """With the scaling of Anderson and Björck (1973), BIT 13, 253."""
    at_low, at_high = f(low, slice(None)), f(high, slice(None))
    signs = np.sign(at_low) * np.sign(at_high)
    roots, left = np.where(signs > 0, np.inf, np.nan), np.flatnonzero(signs <= 0)
    close = np.maximum(_CLOSE * (high - low), 2 * np.spacing(abs(low)))
    old, new, at_old, at_new = (each[left] for each in (low, high, at_low, at_high))
    for _ in range(_MOST_STEPS):
        guess = new - at_new / (at_new - at_old) * (new - old)
        at_guess = f(guess, left)
        # How far the root still is, by the slope over the whole line.
        slope = (at_high - at_low)[left] / (high - low)[left]
        is_found = abs(at_guess / slope) <= close[left]
        roots[left[is_found]] = guess[is_found]
        has_crossed, scale = (at_guess < 0) != (at_new < 0), 1 - at_guess / at_new
        old = np.where(has_crossed, new, old)
        at_old = np.where(has_crossed, at_new, at_old * np.where(scale > 0, scale, 0.5))
        new, at_new = guess, at_guess
        if is_found.any():
            going = np.flatnonzero(~is_found)
            left, old, new, at_old, at_new = (e[going] for e in (left, old, new, at_old, at_new))
        if not len(left):
            break
    return np.where(np.isfinite(roots), np.clip(roots, low, high), roots)
