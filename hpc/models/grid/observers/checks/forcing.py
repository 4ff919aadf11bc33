"""Finds the steps at which formulas in t change, since stability must then be checked anew."""

from collections.abc import Sequence
from functools import reduce
from operator import mul

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.algebra import factors_of
from kernels.formulas.tree import ONE, Node, Placed, Time, evaluate

_STRETCH = 2000  # steps that are looked through at once
_LEVELS = 8  # between 0 and a formula's largest size in a stretch
_DENSEST = 10  # steps between scans, on average, and where a change cannot be foreseen
_ARITHMETIC = ("add", "subtract", "divide", "negative", "where", "multiply_add")


class ScanTimes:
    """A part in t alone is worked out ahead, so that a short pulse is met at its first step."""

    def __init__(self, trees: Sequence[Node], step: float, until: float) -> None:
        self._parts = parts_in_time(trees)
        self._step, self._until = step, until
        self._first, self._changes = -1, np.zeros(0, int)

    def next_change(self, steps: int) -> float:
        """The first step after this one that needs a scan. It may be infinite."""
        if not self._parts or not self._until or steps * self._step > self._until:
            return np.inf
        if (first := steps - steps % _STRETCH) != self._first:
            self._first, self._changes = first, self._changes_from(first)
        return int(self._changes[np.searchsorted(self._changes, steps, "right")])

    def _changes_from(self, first: int) -> NDArray[np.int_]:
        steps = first + np.arange(_STRETCH + 1)
        changed = np.zeros(_STRETCH, bool)
        for part in filter(None, self._parts):
            values = values_at_steps(part, steps, self._step)
            changed |= np.diff(np.round(values / (abs(values).max() or 1) * _LEVELS)) != 0
        if changed.mean() > 1 / _DENSEST:
            changed[:] = False
            changed[:: _DENSEST + 1] = True  # Not a divisor of the usual periods.
        if None in self._parts:
            changed[_DENSEST - 1 :: _DENSEST] = True
        changed[-1] = True
        return steps[1:][changed]


def values_at_steps(part: Node, steps: NDArray, step: float) -> NDArray:
    return np.nan_to_num(evaluate(part, lambda _time: steps * step), posinf=0, neginf=0)


def _is_in_time_alone(node: Node) -> bool:
    return not node.has(Placed)


def parts_in_time(trees: Sequence[Node]) -> set[Node | None]:
    """None stands for one that is mixed with place or species, as in sin(x - t)."""
    parts: set[Node | None] = set()
    seen, waiting = set(), list(trees)
    while waiting:
        if (node := waiting.pop()) in seen or not node.has(Time):
            continue
        seen.add(node)
        if _is_in_time_alone(node):
            parts.add(node)
        elif node.op == "multiply":  # A pulse may be typed as two factors.
            alone = list(filter(_is_in_time_alone, factors := factors_of(node)))
            waiting += [reduce(mul, alone, ONE), *(f for f in factors if f not in alone)]
        else:
            waiting += node.args
            if node.op not in _ARITHMETIC:
                parts.add(None)
    return parts
