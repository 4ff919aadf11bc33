"""Checks that the fixed step stays stable, reactions included, as the state changes.

This is von Neumann's analysis in each cell. The cell's Jacobian is taken for a few Fourier modes,
and the method must damp every eigenvalue that the equations damp.

Eigenvalues are slow to work out, so a scan only bounds them, by Gershgorin's circles. Where a bound
leaves a doubt, they are worked out in NumPy: when it has risen well above its value at the last
such check, whenever the run has doubled in length, and at the end. All rates here are per step.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from math import prod
from operator import gt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.block import Cell
from hpc.models.grid.cells import Cells, habitat_cells
from hpc.models.grid.controllers.controller import SCAN, Observation
from hpc.models.grid.failure import LEAVE_IT_OPEN, Failure
from hpc.models.grid.observers.checks.fixed_step import FixedStepCheck
from hpc.models.grid.observers.checks.forcing import ForcingChanges
from hpc.models.grid.observers.checks.scales import SpeciesScales
from hpc.models.grid.observers.observer import Run
from kernels.formulas.tree import Field
from kernels.grid.indicators.linearisation import DECAY, REACTION_RATE
from kernels.grid.indicators.spectra import Matrix
from kernels.grid.stepping.stability import eigenvalues, step_over_limit

# Fast reactions can turn unstable sooner. Up to each of these rates, scans are so many steps apart.
_RATES, _STEPS_BETWEEN_SCANS = (0.1, 0.5, 1.0), (400, 200, 40, 10)
_MARGINAL = 0.99  # of the limit: the shortest wave then hardly decays
_SAFE_REACTION_RATE = 0.15
_LEAST_RISE, _MOST_RISE = 1.02, 1.25  # of a bound, before the eigenvalues are worked out again
_RUNAWAY = 0.3  # of its size, which a species gains in a step while its growth speeds up as much
_MOST_CELLS = 2**16  # A larger grid is checked in evenly spaced rows, and where the bounds peak.


class Stability(FixedStepCheck):
    """What it decides rests on maxima, so it does not depend on how the grid is split."""

    measures = listens_to = SCAN

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._scheme = scheme = self.system.scheme
        self._linear, species = scheme.linearisation, len(scheme.species)
        trees = [*self._linear.increments, *self._linear.dampings]
        self._forcing = ForcingChanges(trees, scheme.step, self.system.forced_until)
        # Each of these two has the species' bounds on decay, and then those on the reactions.
        safe_decay = _MARGINAL / float(step_over_limit(scheme.method, np.array(-1.0)))
        self._safe = [safe_decay] * species + [_SAFE_REACTION_RATE] * species  # stable for certain
        self._cleared = self._safe  # found stable by the last check of the eigenvalues
        self._next_recheck = 0  # the step from which only the safe bounds count again
        self._steps_between_scans = _STEPS_BETWEEN_SCANS[0]
        self._is_marginal = self._is_running_away = False

    def schedule(self, now: int) -> Iterator[int]:
        while True:
            regular = now - now % self._steps_between_scans + self._steps_between_scans
            yield (now := int(min(regular, self._forcing.next_change(now))))

    def handle(self, seen: Observation) -> None:
        # Scans become rarer again only once the rate is well below its threshold.
        rate, before = max(seen.scan.peaks[REACTION_RATE]), self._steps_between_scans
        self._steps_between_scans = max(_scan_gap(2 * rate), min(before, _scan_gap(rate)))
        if self._steps_between_scans != before:
            seen.hold()  # The rest of the batch followed the old schedule.
        if self._is_in_doubt(
            seen, self._safe if seen.tick >= self._next_recheck else self._cleared
        ):
            self._check_eigenvalues(seen, self._rows_to_check(seen))

    def finalize(self, seen: Observation) -> None:
        if not self._is_in_doubt(seen, self._safe):
            return
        rows = self._rows_to_check(seen)
        if max(seen.scan.peaks[REACTION_RATE]) > _RUNAWAY:
            is_here = any(map(self._runs_away, habitat_cells(self.block, seen.time, rows)))
            self._is_running_away = bool(self.comm.max(is_here))
        self._check_eigenvalues(seen, rows)

    def _is_in_doubt(self, seen: Observation, thresholds: list[float]) -> bool:
        return any(map(gt, _bounds(seen), thresholds)) and not self.controller.failure

    def _rows_to_check(self, seen: Observation) -> list[int]:
        """Evenly spaced ones, and the first that has each peak. It holds the state for NumPy."""
        seen.hold()
        block, height = self.block, self.block.grid.shape[0]
        block.fill_halos()
        own = block.stepper.last_scan
        negated = np.where(
            own.peaks == seen.scan.peaks, -(block.corner[0] + own.peak_rows), -height
        )
        self.comm.allreduce_max(negated)
        stride = -(-prod(block.grid.shape) // _MOST_CELLS)
        return sorted({*range(0, height, stride), *(-negated).ravel().tolist()})

    def _check_eigenvalues(self, seen: Observation, rows: list[int]) -> None:
        found = map(self._least_stable, habitat_cells(self.block, seen.time, rows))
        negated, cell, species = min(self.comm.allgather(min(found, default=(0.0, (0, 0), 0))))
        worst = -negated  # the step over the longest that is stable
        if worst > 1 + 1e-9:
            seen.fail(self._instability(seen, cell, species, self._scheme.step / worst))
            return
        self._is_marginal |= worst > _MARGINAL
        rise = min(_MOST_RISE, max(_LEAST_RISE, 1 / max(worst, 0.5)))
        self._cleared = np.maximum(self._safe, rise * np.array(_bounds(seen))).tolist()
        self._next_recheck = 2 * seen.tick

    def _least_stable(self, cells: Cells) -> tuple[float, Cell, int]:
        """Minus the step over its limit, in the cell where that is largest; that cell; and the
        species most at fault. Of several such tuples, the least is the worst."""
        linear = self._linear
        trees = [*linear.peaks[DECAY], *linear.peaks[REACTION_RATE]]
        in_doubt = [cells.values(tree) > safe for tree, safe in zip(trees, self._safe, strict=True)]
        cells = cells.only(np.any(in_doubt, axis=0))
        found = [(0.0, (0, 0), 0)]
        for matrices in self._mode_jacobians(cells) if len(cells.rows) else ():
            ratios = step_over_limit(self._scheme.method, eigenvalues(matrices)).max(axis=1)
            index = int(ratios.argmax())
            species = int(matrices[index].diagonal().real.argmin())
            found.append((-float(ratios[index]), cells.cell(index), species))
        return min(found)

    def _mode_jacobians(self, cells: Cells) -> Iterator[NDArray]:
        """The Jacobians [cell, row, column] for the longest wave, for the shortest, and for that of
        four cells, which a drift turns fastest."""
        linear, spatial = self._linear, self._linear.spatial
        dampings = np.nan_to_num([cells.values(tree) for tree in linear.dampings]).T
        diffusion = _matrices(cells, spatial.cross_diffusion)
        diffusion += dampings[:, :, None] * np.eye(dampings.shape[1])
        advection = _matrices(cells, spatial.cross_advection)
        through_means = _matrices(cells, spatial.through_means)
        for state in self._states_to_check(cells):
            reactions = _matrices(state, linear.active_jacobian)
            yield reactions + through_means
            yield reactions - diffusion
            if advection.any():
                yield reactions - diffusion / 2 + 1j * advection

    def _states_to_check(self, cells: Cells) -> list[Cells]:
        """A run that flips between two states may be unstable in only one, and a scan may always
        meet the other. So the state after the next reactions counts too. A species with a ceiling
        needs no such care, since the kernel stops any step that overshoots it."""
        if any(each.ceiling is not None for each in self._scheme.species):
            return [cells]
        linear = self._linear
        after = [cells.values(Field(s) + tree) for s, tree in enumerate(linear.increments)]
        floored = [u if s in linear.signed else np.maximum(u, 0) for s, u in enumerate(after)]
        return [cells, replace(cells, densities=floored)]

    def _runs_away(self, cells: Cells) -> bool:
        linear, sizes = self._linear, self.block.stepper.memory.sizes
        for s, increment in enumerate(linear.increments):
            gain, speedup = cells.values(increment), cells.values(linear.active_jacobian[s][s])
            if (np.minimum(gain / sizes[s], speedup) > _RUNAWAY).any():
                return True
        return False

    def _instability(self, seen: Observation, cell: Cell, species: int, limit: float) -> Failure:
        movement = "movement" if self._scheme.species[species].fluxes else "diffusion"
        text = (
            f"the run diverged at t = {seen.time:.10g}, at {self.block.describe(cell)}: time.step "
            f"= {self._scheme.step:g} is unstable there for {self.system.names[species]}, whose "
            f"reactions and {movement} together allow at most {limit:.3g}."
        )
        return Failure(f"{text} The last frames may be wrong already." if seen.tick else text)

    def warnings(self) -> list[str]:
        step, doubts = f"time.step = {self._scheme.step:g}", []
        if self._is_marginal:
            doubts.append(
                f"{step} is within 1 % of its stability limit, so ripples from cell to cell hardly "
                "decay."
            )
        if self._is_running_away:
            doubts.append(
                f"at the end, a species grows ever faster, and too fast for {step}. The solution "
                "may have blown up."
            )
        return [f"{text} {LEAVE_IT_OPEN}" for text in doubts]

    def notes(self) -> dict[str, Any]:
        ceilings = self.run.observer(SpeciesScales).ceilings
        stored = {
            "checked": [ceilings, self._cleared[: len(ceilings)], self._cleared[len(ceilings) :]],
            "due": self._next_recheck,
            "interval": self._steps_between_scans,
            "marginal": self._is_marginal,
        }
        return {"checks": {"stability": stored}}

    def restore(self, notes: dict[str, Any]) -> None:
        """If its notes are None, the check starts now."""
        if (stored := notes["checks"]["stability"]) is None:
            self.initialize(self.controller.observe(SCAN))
            return
        self._cleared = stored["checked"][DECAY] + stored["checked"][REACTION_RATE]
        self._next_recheck, self._steps_between_scans = stored["due"], stored["interval"]
        self._is_marginal = stored["marginal"]


def _bounds(seen: Observation) -> list[float]:
    return seen.scan.peaks[DECAY] + seen.scan.peaks[REACTION_RATE]


def _scan_gap(rate: float) -> int:
    return _STEPS_BETWEEN_SCANS[bisect_left(_RATES, rate)]


def _matrices(cells: Cells, trees: Matrix) -> NDArray[np.float64]:
    """[cell, row, column], and finite."""
    values = np.array([[cells.values(tree) for tree in row] for row in trees])
    return np.clip(np.nan_to_num(values), -1e100, 1e100).transpose(2, 0, 1)
