"""Checks, as a run goes, that its grid resolves it. `hpc/models/grid/resolution` has the method.

If herdsim chose the grid, a shortfall starts the run over on a finer one, or stops it where no
affordable grid will do. A typed spacing is kept, and gets a warning if it is plainly too wide.

The times of the checks grow geometrically, and do not depend on the output or the end. So they cost
little, and a resumed run comes to the same decision.
"""

from collections.abc import Iterable
from functools import cached_property, partial
from math import inf
from typing import Any

import numpy as np

from hpc.driver.engine import StartOver
from hpc.errors import InputError
from hpc.models.grid.controllers.adaptive import AdaptiveSteps
from hpc.models.grid.controllers.controller import Observation, Tick
from hpc.models.grid.failure import Failure
from hpc.models.grid.observers.checks.floor import FloorAccounts
from hpc.models.grid.observers.observer import Check, Run
from hpc.models.grid.resolution.attempts import Attempt, attempts_of, ending_of, require_progress
from hpc.models.grid.resolution.coefficients import Coefficients, Equations
from hpc.models.grid.resolution.shortfall import FLAT, Shortfall, find_shortfall
from hpc.models.grid.resolution.spacings import (
    FEW_CELLS,
    MARGIN,
    PATCHES_NEED_A_SIZE,
    affordable_spacing,
    cells_at,
    keys_for,
    round_spacing,
)
from hpc.models.grid.resolution.tips import Tips
from hpc.models.grid.resolution.transects import Transects, take_transects
from kernels.formulas.analysis.stops import Stops

# By whether the grid was chosen: the wait for the first check, times the fastest rate at the start;
# and that for each later one, over the time so far.
_FIRST_WAIT, _WAIT = {True: 4.0, False: 30.0}, {True: 0.4, False: 3.0}
_STOPS_SEARCHED, _STOPS_CHECKED = 200, 8
_FEWEST_STEPS = 20  # between checks
_SLIGHT = 1.1  # A shortfall up to this still leaves errors below 2 %.
_PLAIN = 3.0  # the shortfall of a typed spacing that is worth a warning
_WITH_NOISE = 2.0  # and the one that counts with noise, so that chance decides no grid
_LEAST_REFINEMENT = 1.45  # With this, all earlier attempts cost less than the last.
# The share of a total that the floor at zero may add at order 4, by whether the run has ended. A
# population that grows soon dwarfs what was added to its start.
_UNDERSHOOT = {False: 0.02, True: 1e-3}
_FADED = 1e-6  # of the largest size that a species has had


class Resolution(Check):
    measures = 0

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._model, self._is_chosen = self.system.model, "domain.spacing" in self.case.choices.keys
        self._due, self._first_wait = inf, 0.0
        self._largest = np.zeros(len(self.system.names))
        self._warning: str | None = None  # about a typed spacing
        self._needed: float | None = None  # and the one that it names

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self._model)

    @cached_property
    def _tips(self) -> list[Tips]:
        if not self._is_chosen or self._model.is_noisy:
            return []
        each = (Tips(self._equations, s) for s in range(len(self.system.names)))
        return [tips for tips in each if tips.may_exist]

    def schedule(self, now: Tick) -> Iterable[Tick]:
        if self._due == inf:
            return ()
        tick_at = self.controller.tick_at
        due = max(tick_at(self._due), now + 1) if self.controller.clock else self._due
        return [min([due, *(tick for tick in map(tick_at, self._changes) if tick > now)])]

    @cached_property
    def _changes(self) -> list[float]:
        """The first times at which a formula in t jumps, and the first at which one peaks. A short
        season or a release might else fall between two checks."""
        formulas = self.system.landscape.formulas_of(self._model.species)
        stops, time = Stops(formulas, self.system.forced_until), 0.0
        found: dict[bool, list[float]] = {True: [], False: []}
        for _ in range(_STOPS_SEARCHED):
            _, time, is_sudden = stops.next_after(time)
            if time == inf:
                break
            found[is_sudden].append(time)
        return [time for times in found.values() for time in times[:_STOPS_CHECKED]]

    def initialize(self, seen: Observation) -> None:
        """A chosen grid has been checked against the start already, unless it has patches."""
        if self._model.is_featureless:
            return
        transects = self._transects(seen)
        rate = self.comm.on_root(partial(self._fastest_rate, transects))
        self._due = self._first_wait = _FIRST_WAIT[self._is_chosen] / rate if rate else 1.0
        if self._model.has_patches or not self._is_chosen:
            self._check(seen, transects)

    def handle(self, seen: Observation) -> None:
        self._due = seen.time + self._wait(seen.time)
        self._check(seen, self._transects(seen))

    def _wait(self, time: float) -> float:
        """Until the next check. The waits begin anew when the last formula in t has changed, as
        after a late release. They shorten with the steps, which is the first sign of a collapse."""
        since = time - self.system.forced_until
        wait = max(self._first_wait, _WAIT[self._is_chosen] * (since if since >= 0 else time))
        wait = min(wait, self._first_wait - since) if since < 0 else wait
        if self._is_chosen and isinstance(self.controller, AdaptiveSteps):
            control = self.controller.control
            steps = max(_FEWEST_STEPS, _WAIT[True] * control.progress.steps)
            wait = min(wait, steps * control.trial.step or inf)
        return max(wait, 1e-9 * time)

    def finalize(self, seen: Observation) -> None:
        if self._due < inf and seen.time:
            self._check(seen, self._transects(seen), is_last=True)

    def _transects(self, seen: Observation) -> Transects:
        return take_transects(self.comm, self.block.grid.shape, list(seen.fields.values()))

    @np.errstate(all="ignore")
    def _fastest_rate(self, transects: Transects) -> float:
        return Coefficients(self._equations, transects, 0.0).fastest_rate()

    @np.errstate(all="ignore")
    def _measure(self, transects: Transects, time: float, is_last: bool) -> tuple[Shortfall, Any]:
        found = Coefficients(self._equations, transects, time)
        flat = max(FLAT, 10 * (self.case.time.tolerance or 0)) * found.sizes
        has_faded = found.sizes < _FADED * self._largest
        worst = find_shortfall(
            found, self.case.domain.order, flat, is_last, self._is_chosen, has_faded
        )
        return worst, found.sizes

    def _check(self, seen: Observation, transects: Transects, is_last: bool = False) -> None:
        undershoots = self._undershoots(_UNDERSHOOT[is_last])
        ending = ending_of(self.case) if is_last and not self.controller.failure else None
        is_last = is_last or bool(undershoots)  # of this attempt
        worst, sizes = self.comm.on_root(partial(self._measure, transects, seen.time, is_last))
        self._largest = np.maximum(self._largest, sizes)
        cell, age = transects.cell(worst.point), inf if is_last else seen.time
        for tips in self._tips if seen.time else ():
            plane = tips.gathered(self.comm, list(seen.fields.values())[tips.s])
            if (at_tips := self.comm.on_root(partial(tips.shortfall, plane, age))) > worst:
                worst, cell = at_tips, divmod(at_tips.point, plane.shape[1])
        order = {}
        if undershoots and worst.factor <= _SLIGHT:
            order = {"domain.order": 2}
            worst = Shortfall(_LEAST_REFINEMENT, undershoots[0], worst.point, "the foot of {}")
        allowed = _WITH_NOISE if self._model.is_noisy else _SLIGHT
        if worst.factor <= (allowed if self._is_chosen else _PLAIN):
            return
        name, spacing = self.system.names[worst.species], self.case.domain.cell_width
        place = self.block.grid.place(*cell)
        what = f"{worst.cause.format(name)}, as seen at t = {seen.time:.4g} near {place}"
        widest = spacing / max(worst.factor * MARGIN, _LEAST_REFINEMENT)
        self._due = inf
        if not self._is_chosen:
            self._warn(what, widest)
            return
        size, attempts = float(sizes[worst.species]), attempts_of(self.case)
        attempts.append(Attempt(spacing, self.case.domain.order, seen.time, size, ending))
        reason = f"cells of {spacing:.4g} do not resolve {what}."
        try:
            finer = {"domain.spacing": self._finer_spacing(widest, attempts, name)}
            self.start_over = StartOver(finer | order, attempts, reason)
        except InputError as error:
            seen.fail(Failure(f"{reason} {error}", hopeless=True))

    def _warn(self, what: str, widest: float) -> None:
        domain = self.case.domain
        if self.case.has_inputs and not domain.data_spacing:  # Maps must stay on their cells.
            domain = domain.model_copy(update={"data_spacing": domain.spacing})
        self._needed = round_spacing(domain, widest)
        self._warning = (
            f"domain.spacing = {domain.cell_width:.12g} does not resolve {what}. Unless the cells "
            f"are meant as patches, give {keys_for(domain, self._needed)}, or leave the spacing to "
            "herdsim."
        )

    def _finer_spacing(self, widest: float, attempts: list[Attempt], name: str) -> float:
        """Raises InputError, with advice, where the run is not to start over."""
        domain = self.case.domain
        if self._model.has_patches:
            raise InputError(f"It calls for cells of about {widest:.2g}. {PATCHES_NEED_A_SIZE}")
        spacing = affordable_spacing(domain, widest, "It calls for")
        if cells_at(domain, spacing) > FEW_CELLS[len(domain.size)]:
            require_progress(attempts, name, keys_for(domain, spacing))
        return spacing

    def _undershoots(self, most: float) -> list[int]:
        """The species that a chosen order of 4 has taken below zero, as it does where one falls
        off steeply. Order 2 does not."""
        if self.case.domain.order == 2 or "domain.order" not in self.case.choices.keys:
            return []
        shares = self.run.observer(FloorAccounts).shares_of_undershoots()
        return [s for s, share in shares.items() if share > most]

    def findings(self) -> dict[str, Any]:
        domain = self.case.domain
        if self._is_chosen:
            return {"spacing": domain.spacing, "order": domain.order}
        return {"spacing_needed": self._needed} if self._needed else {}

    def warnings(self) -> list[str]:
        return [self._warning] if self._warning else []

    def notes(self) -> dict[str, Any]:
        times = [self._due if self._due < inf else None, self._first_wait]
        return {"resolution": [*times, self._largest.tolist(), self._warning, self._needed]}

    def restore(self, notes: dict[str, Any]) -> None:
        """A run that began without this check goes on without it."""
        if stored := notes.get("resolution"):
            due, self._first_wait, self._largest[:], self._warning, self._needed = stored
            self._due = due or inf
