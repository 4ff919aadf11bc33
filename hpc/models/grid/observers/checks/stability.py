"""Watches that the fixed step stays stable, reactions included, as the state changes.

A quick scan bounds every cell's eigenvalues. Where the bounds leave a doubt, the eigenvalues are
worked out: when a bound is well above what it was at the last such check, whenever the run has
doubled in length, and at its end.
"""

from bisect import bisect_left
from dataclasses import replace
from math import prod
from operator import gt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.block import Block, Cell
from hpc.models.grid.cells import Cells, habitat_cells
from hpc.models.grid.observers.checks.forcing import ScanTimes
from hpc.models.grid.system import LEAVE_IT_OPEN, Failure
from kernels.formulas.tree import Field
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.indicators.linearisation import DECAY, GROWTH, REACTION_RATE, SIZE
from kernels.grid.indicators.spectra import Matrix
from kernels.grid.stepping.stability import eigenvalues, overreach

# Steps between scans, up to each pace: fast reactions can turn unstable sooner.
_PACES, _INTERVALS = (0.1, 0.5, 1.0), (400, 200, 40, 10)
_MARGINAL = 0.99  # of the limit: the shortest wave then hardly decays
_SAFE_PACE = 0.15
_RUNAWAY = 0.3  # of its size, which a species gains in a step while its growth speeds up as much
_GROWN = 1.25  # A species' size is updated when it has grown this much.
_MOST_CELLS = 2**16  # A larger grid is checked in evenly spaced rows, and where the bounds peak.

Peaks = list[list[float]]  # [kind][species], as `scan` gives them


def _interval_at(pace: float) -> int:
    return _INTERVALS[bisect_left(_PACES, pace)]


def _matrices(cells: Cells, trees: Matrix) -> NDArray[np.float64]:
    """[cell, row, column]"""
    values = np.array([[cells.values(tree) for tree in row] for row in trees])
    return np.clip(np.nan_to_num(values), -1e100, 1e100).transpose(2, 0, 1)


class StabilityMonitor:
    """All that it decides is the same on every rank, and however the grid is split."""

    def __init__(self, scheme: Scheme, forced_until: float) -> None:
        self._scheme = scheme
        trees = [*scheme.linearisation.increments, *scheme.linearisation.dampings]
        self._scan_times = ScanTimes(trees, scheme.step, forced_until)
        self._safe = np.zeros((3, len(scheme.species)))
        self._safe[SIZE], self._safe[REACTION_RATE] = np.inf, _SAFE_PACE
        self._safe[DECAY] = _MARGINAL / overreach(scheme.method, np.array(-1.0))
        self._checked = self._safe.copy()  # Up to these peaks, a scan needs no attention.
        self._checked[SIZE] = 0.0
        self._running_away = False
        self.pace = 0.0  # at the last check
        self._due, self._interval, self._marginal = 0, _interval_at(0), False

    @property
    def sizes(self) -> NDArray[np.float64]:
        """About the largest value that each species has had, or 1 if it has been absent."""
        return np.where(self._checked[SIZE] > 0, self._checked[SIZE] / _GROWN, 1.0)

    def next_scan(self, steps: int) -> int:
        regular = steps - steps % self._interval + self._interval
        return int(min(regular, self._scan_times.next_change(steps)))

    def is_routine(self, steps: int, peaks: Peaks) -> bool:
        """Whether `grow` and `check` would do nothing after this scan."""
        return not self._needs_check(steps, peaks) and self._interval_after(peaks) == self._interval

    def grow(self, peaks: NDArray) -> bool:
        """Take in the species' sizes. Returns whether any has changed."""
        grown = peaks[SIZE] > self._checked[SIZE]
        self._checked[SIZE, grown] = peaks[SIZE, grown] * _GROWN
        return bool(grown.any())

    def check(
        self, block: Block, steps: int, time: float, peaks: NDArray, last: bool
    ) -> Failure | None:
        """After a scan of the present state, with the present sizes. Collective."""
        self._interval, self.pace = self._interval_after(peaks.tolist()), peaks[REACTION_RATE].max()
        if not self._needs_check(self._due if last else steps, peaks.tolist()):
            return None
        rows = self._rows_to_check(block, peaks)
        if last and self.pace > _RUNAWAY:
            running = map(self._runs_away, habitat_cells(block, time, rows))
            self._running_away = bool(block.comm.max(any(running)))
        found = [self._worst_of(cells) for cells in habitat_cells(block, time, rows)]
        mine = min(found, default=(0.0, (0, 0), 0))
        negated, cell, species = min(block.comm.allgather(mine))
        worst, step = -negated, self._scheme.step
        if worst > 1 + 1e-9:
            limit, movement = (
                step / worst,
                "diffusion" if not self._scheme.species[species].fluxes else "movement",
            )
            return Failure(
                f"the run diverged at t = {time:.10g}, at {block.describe(cell)}: time.step = "
                f"{step:g} is unstable there for {block.system.names[species]}, whose "
                f"reactions and {movement} together allow at most {limit:.3g}."
                + " The last frames may be wrong already."
                * (steps > 0),
            )
        self._marginal |= worst > _MARGINAL
        leeway = min(_GROWN, max(1.02, 1 / max(worst, 0.5)))
        self._checked[DECAY:] = np.maximum(self._safe[DECAY:], leeway * peaks[DECAY:GROWTH])
        self._due = 2 * steps
        return None

    def _needs_check(self, steps: int, peaks: Peaks) -> bool:
        """In lists, since a short line is scanned every few microseconds."""
        flat = [*peaks[SIZE], *peaks[DECAY], *peaks[REACTION_RATE]]
        return any(map(gt, flat, self._checked.flat)) or (
            steps >= self._due and any(map(gt, flat, self._safe.flat))
        )

    def _interval_after(self, peaks: Peaks) -> int:
        """It grows again only once the pace is well below its bound."""
        pace = max(peaks[REACTION_RATE])
        return max(_interval_at(2 * pace), min(self._interval, _interval_at(pace)))

    def _rows_to_check(self, block: Block, peaks: NDArray) -> list[int]:
        count = block.grid.shape[0]
        own = block.stepper.last_scan
        negated = np.where(own.peaks == peaks, -(block.corner[0] + own.peak_rows), -count)
        block.comm.allreduce_max(negated)
        stride = -(-prod(block.grid.shape) // _MOST_CELLS)
        return sorted({*range(0, count, stride), *(-negated).ravel().tolist()})

    def _worst_of(self, cells: Cells) -> tuple[float, Cell, int]:
        """Minus the step over its limit, where that is largest; and the species most at fault.

        A run that flips between two states may be unstable in only one, and a scan may always meet
        the other. So the state after the next reactions counts too, unless there is a ceiling.
        """
        linear = self._scheme.linearisation
        doubts = [
            cells.values(tree) > safe
            for kind in (DECAY, REACTION_RATE)
            for tree, safe in zip(linear.peaks[kind], self._safe[kind], strict=True)
        ]
        cells = cells.only(np.any(doubts, axis=0))
        dampings = np.nan_to_num([cells.values(tree) for tree in linear.dampings]).T
        parts = (
            linear.spatial.cross_diffusion,
            linear.spatial.cross_advection,
            linear.spatial.through_means,
        )
        crossing, carrying, distant = (_matrices(cells, trees) for trees in parts)
        crossing += dampings[:, :, None] * np.eye(dampings.shape[1])
        states = [cells]
        if all(each.ceiling is None for each in self._scheme.species):
            after = [cells.values(Field(s) + tree) for s, tree in enumerate(linear.increments)]
            floored = [u if s in linear.signed else np.maximum(u, 0) for s, u in enumerate(after)]
            states.append(replace(cells, instead=floored))
        found = [(0.0, (0, 0), 0)]
        for state in states if len(dampings) else ():
            slopes = _matrices(state, linear.active_jacobian)
            # The longest wave, the shortest, and the one of four cells, which drifts turn most.
            waves = [slopes + distant, slopes - crossing]
            for matrices in waves + [slopes - crossing / 2 + 1j * carrying] * bool(carrying.any()):
                ratios = overreach(self._scheme.method, eigenvalues(matrices)).max(axis=1)
                index = int(ratios.argmax())
                species = int(matrices[index].diagonal().real.argmin())
                found.append((-float(ratios[index]), cells.cell(index), species))
        return min(found)

    def _runs_away(self, cells: Cells) -> bool:
        linear = self._scheme.linearisation
        return any(
            (np.minimum(cells.values(gain) / size, cells.values(slopes[s])) > _RUNAWAY).any()
            for s, (gain, slopes, size) in enumerate(
                zip(linear.increments, linear.active_jacobian, self.sizes, strict=True)
            )
        )

    def warnings(self) -> list[str]:
        step = f"time.step = {self._scheme.step:g}"
        doubts = {
            f"{step} is within 1 % of its stability limit, so ripples from cell to cell hardly "
            "decay.": self._marginal,
            f"at the end, a species grows ever faster, and too fast for {step}. The solution may "
            "have blown up.": self._running_away,
        }
        return [f"{text} {LEAVE_IT_OPEN}" for text, holds in doubts.items() if holds]

    def notes(self) -> dict[str, Any]:
        return {
            "checked": self._checked.tolist(),
            "due": self._due,
            "interval": self._interval,
            "marginal": self._marginal,
        }

    def restore(self, notes: dict[str, Any]) -> None:
        self._checked, self._due = np.array(notes["checked"]), notes["due"]
        self._interval, self._marginal = notes["interval"], notes["marginal"]
