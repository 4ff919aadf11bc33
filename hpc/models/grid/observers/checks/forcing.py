"""What formulas in t ask of a fixed step.

A part of a formula that depends on t alone can be worked out ahead, for any step. That shows when
stability must be checked anew, and whether a short pulse falls between the steps.
"""

from collections.abc import Sequence
from functools import reduce
from operator import mul

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.controllers.controller import Observation
from hpc.models.grid.failure import LEAVE_IT_OPEN
from hpc.models.grid.observers.checks.fixed_step import FixedStepCheck
from kernels.formulas.algebra import factors_of
from kernels.formulas.tree import ONE, Node, Placed, Time, evaluate
from kernels.grid.stepping.methods import METHODS, stage_weights

_ARITHMETIC = ("add", "subtract", "divide", "negative", "where", "multiply_add")

_LOOKAHEAD = 2000  # steps that are looked through at once
_LEVELS = 8  # A formula has changed when it has moved by one in this many of its largest value.
_DENSEST = 10  # steps between scans, on average, and where a change cannot be foreseen

_MOST_STEPS_SUMMED, _SUBSTEPS = 200_000, 8
_NOTABLE = 0.1  # the error in a formula's sum over the steps, as a share of its variation


class ForcingChanges:
    """Finds the steps at which the formulas in t have changed notably, up to the time `until`."""

    def __init__(self, trees: Sequence[Node], step: float, until: float) -> None:
        self._parts = _parts_in_time(trees)
        self._step, self._until = step, until
        self._first, self._changes = -1, np.zeros(0, int)  # of the steps last looked through

    def next_change(self, steps: int) -> float:
        """The first such step after this one. It may be infinite."""
        if not self._parts or not self._until or steps * self._step > self._until:
            return np.inf
        if (first := steps - steps % _LOOKAHEAD) != self._first:
            self._first, self._changes = first, self._changes_from(first)
        return int(self._changes[np.searchsorted(self._changes, steps, "right")])

    def _changes_from(self, first: int) -> NDArray[np.int_]:
        steps = first + np.arange(_LOOKAHEAD + 1)
        changed = np.zeros(_LOOKAHEAD, bool)
        for part in filter(None, self._parts):
            values = _values_at_steps(part, steps, self._step)
            changed |= np.diff(np.round(values / (abs(values).max() or 1) * _LEVELS)) != 0
        if changed.mean() > 1 / _DENSEST:
            changed[:] = False
            changed[:: _DENSEST + 1] = True  # This divides none of the usual periods.
        if None in self._parts:
            changed[_DENSEST - 1 :: _DENSEST] = True
        changed[-1] = True
        return steps[1:][changed]


class ShortPulses(FixedStepCheck):
    """Warns of a formula in t that changes too quickly for the step. No state can show a pulse that
    the steps have missed. So each formula's sum over the steps is compared with a finer one."""

    is_missed = False

    def finalize(self, seen: Observation) -> None:
        system, step = self.system, self.controller.step
        steps = np.arange(int(min(seen.tick, _MOST_STEPS_SUMMED, system.forced_until / step * 2)))
        if len(steps) and not self.controller.failure:
            parts = _parts_in_time(system.landscape.formulas_of(system.scheme.species))
            self.is_missed = any(self._is_sum_wrong(part, steps) for part in filter(None, parts))

    def _is_sum_wrong(self, part: Node, steps: NDArray) -> bool:
        method, step, starts = self.system.scheme.method, self.controller.step, steps[:, None]
        # Each step's substeps are shifted by the golden ratio, so that no period escapes them all.
        substeps = starts + (np.arange(_SUBSTEPS) + starts * 0.618034 % 1) / _SUBSTEPS
        stages = starts + [stage.moment for stage in METHODS[method]]
        fine, taken = (_values_at_steps(part, each, step) for each in (substeps, stages))
        error = abs((taken @ stage_weights(method)).sum() - fine.mean(axis=1).sum())
        variation = abs(fine - np.median(fine)).mean(axis=1).sum()
        one_late_jump, rounding = 1.5 * np.ptp(taken), 1e-9 * abs(fine).sum()
        return bool(error > max(_NOTABLE * variation, one_late_jump, rounding))

    def warnings(self) -> list[str]:
        if not self.is_missed:
            return []
        return [
            f"a formula in t changes too quickly for time.step = {self.controller.step:g}, as in a "
            f"short pulse. {LEAVE_IT_OPEN}"
        ]


def _values_at_steps(part: Node, steps: NDArray, step: float) -> NDArray:
    return np.nan_to_num(evaluate(part, lambda _time: steps * step), posinf=0, neginf=0)


def _parts_in_time(trees: Sequence[Node]) -> set[Node | None]:
    """The largest parts that depend on t alone. None stands for any in which t is mixed with place
    or species, as in sin(x - t)."""
    parts: set[Node | None] = set()
    seen, waiting = set(), list(trees)
    while waiting:
        if (node := waiting.pop()) in seen or not node.has(Time):
            continue
        seen.add(node)
        if not node.has(Placed):
            parts.add(node)
        elif node.op == "multiply":  # A pulse may be typed as two factors.
            factors = factors_of(node)
            waiting.append(reduce(mul, (each for each in factors if not each.has(Placed)), ONE))
            waiting += (each for each in factors if each.has(Placed))
        else:
            waiting += node.args
            if node.op not in _ARITHMETIC:
                parts.add(None)
    return parts
