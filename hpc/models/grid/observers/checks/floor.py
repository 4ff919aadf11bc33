"""Accounts for what the floor at zero adds to each density, and says when that is too much.

A step that takes a density below zero sets it to zero, which adds something that the equations did
not. Whether that is an error depends on the equation:

- Most exact solutions never reach zero. What the floor adds is then an error, and is weighed
  against the most that there has been of the species.
- A loss with a root or a jump, like the herd's sqrt(prey) * predator, is not Lipschitz continuous
  at zero, and empties a cell in a finite time. The floor is then part of the method, and is weighed
  against all that the reactions have moved as well.

Adaptive steps overshoot within their tolerance, and differences of high order do so beside a steep
front, whatever the step. So with those, a little is no cause for a warning, and more is allowed.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from hpc.models.grid.cells import habitat_cells
from hpc.models.grid.controllers.adaptive import AdaptiveSteps
from hpc.models.grid.controllers.controller import SCAN, Observation
from hpc.models.grid.failure import Failure, explain_loss_at_zero
from hpc.models.grid.observers.observer import Check, Run
from kernels.formulas.analysis.intervals import ANYTHING, bounds
from kernels.formulas.analysis.near_zero import is_non_lipschitz
from kernels.formulas.tree import ZERO, Field
from kernels.grid.indicators.linearisation import GROWTH, MASS, QUANTA_PER_SIZE, SIZE, TURNOVER
from kernels.grid.loops.stage_kernel import ADDED, FLOOR_PARTS, TIMES

# Limits on what the floor has added, as shares of what it is weighed against.
_STRICT_LIMIT, _LENIENT_LIMIT = 1e-3, 0.1
_NON_LIPSCHITZ_WARNING = 0.01


@dataclass
class _Account:
    """One density, as of the last scan. Amounts are sums over the cells."""

    added: float = 0.0  # by the floor, in the whole run
    earlier: float = 0.0  # the part of that from before the kernels' tally was last cleared
    times: float = 0.0  # how often the floor has acted since then
    fell: bool = False  # It has ever been below zero.
    wiped_out: bool = False  # None was left, the last time that the floor acted.
    regrowth: float = 0.0  # a bound on the logarithm of a lost trace's growth: see `LostTraces`
    largest: float = 0.0  # the most that there has been
    turnover: float = 0.0  # all that its reactions have given and taken


class FloorAccounts(Check):
    """With a fixed step, it keeps the accounts from scans, and can stop a run at any of them.
    Adaptive steps keep the accounts in their kernel, and are judged at the end."""

    listens_to = SCAN

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._scheme = scheme = self.system.scheme
        self._accounts = {s: _Account() for s, each in enumerate(scheme.species) if not each.signed}
        self._non_lipschitz = {s for s in self._accounts if scheme.non_lipschitz[s]}
        # To take from an empty cell does harm only if another species gains by the same term.
        self._feeding_others = {
            s
            for s in self._non_lipschitz
            for other, each in enumerate(scheme.species)
            if other != s and is_non_lipschitz(each.reaction, Field(s))
        }
        self._may_overshoot = scheme.is_adaptive or scheme.order > 2
        self._last_scanned: int | None = None  # the step

    def handle(self, seen: Observation) -> None:
        if seen.measured & SCAN:
            self._enter_scan(seen)
            if any(map(self._is_too_much, self._accounts)):
                self._judge(seen, is_final=False)

    def finalize(self, seen: Observation) -> None:
        if seen.measured & SCAN:
            self._enter_scan(seen)
        self._read_adaptive_accounts()
        self._judge(seen, is_final=True)

    def _enter_scan(self, seen: Observation) -> None:
        """The kernels count in whole quanta of a species' size, so that sums are exact on any
        number of ranks. The same step may be entered twice."""
        (peaks, totals, tally), sizes = seen.scan, self.block.stepper.memory.sizes.tolist()
        steps = 0 if self._last_scanned is None else seen.tick - self._last_scanned
        self._last_scanned = seen.tick
        for s, account in self._accounts.items():
            size, is_present = sizes[s], bool(peaks[SIZE][s])
            account.largest = max(account.largest, totals[MASS][s] * size / QUANTA_PER_SIZE)
            if steps:
                account.turnover += totals[TURNOVER][s] * size / QUANTA_PER_SIZE * steps
            if is_present:
                account.regrowth = 0.0
            elif account.largest:
                account.regrowth += peaks[GROWTH][s] * steps
            if tally[TIMES][s] > account.times:
                account.times, account.fell = tally[TIMES][s], True
                account.added = account.earlier + tally[ADDED][s] * size / FLOOR_PARTS
                account.wiped_out = not is_present

    def close_tally(self, seen: Observation) -> None:
        """Before the species' sizes change: book the kernels' tally in its units, and clear it."""
        if self._last_scanned is not None:  # Before that, the sizes mean nothing.
            self._enter_scan(seen)
        for account in self._accounts.values():
            account.earlier, account.times = account.added, 0.0
        self.block.stepper.floor_tally[...] = 0

    def _read_adaptive_accounts(self) -> None:
        if isinstance(self.controller, AdaptiveSteps):
            kept = self.controller.control.accounts
            for s in self._accounts:
                self._accounts[s] = _Account(
                    added=float(kept.floor_added[s]),
                    fell=bool(kept.floor_added[s] > 0),
                    regrowth=float(kept.most_regrowth[s]),
                    largest=float(kept.most_mass[s]),
                    turnover=float(kept.turnover[s]),
                )

    def _share(self, s: int) -> float:
        """What the floor has added, over what that is weighed against."""
        account = self._accounts[s]
        whole = account.largest + (account.turnover if s in self._non_lipschitz else 0.0)
        if not whole:
            return np.inf if account.added else 0.0
        return account.added / whole

    def _is_too_much(self, s: int) -> bool:
        if not self._accounts[s].fell:
            return False
        if s in self._non_lipschitz:
            return s in self._feeding_others and self._share(s) > _LENIENT_LIMIT
        limit = _LENIENT_LIMIT if self._may_overshoot else _STRICT_LIMIT
        return self._accounts[s].wiped_out or self._share(s) > limit

    def _judge(self, seen: Observation, is_final: bool) -> None:
        """Fail if the floor has added too much. At the end of a run, fail on less if the equation
        itself is at fault."""
        for s in self._accounts:
            limit = _LENIENT_LIMIT if s in self._non_lipschitz else _STRICT_LIMIT
            is_suspect = self._is_too_much(s) or (is_final and self._share(s) > limit)
            if is_suspect and not self.controller.failure:
                seen.hold()
                if failure := self._find_cause(s, seen):
                    seen.fail(failure)

    def _find_cause(self, s: int, seen: Observation) -> Failure | None:
        name, is_too_much = self.system.names[s], self._is_too_much(s)
        effect = f"has added {self._describe_added(s)}"
        if self._share(s) <= _STRICT_LIMIT:
            effect = f"has wiped out {name}"
        text = f"the run diverged at t = {seen.time:.10g}: the floor at zero {effect}."
        if self._has_distant_loss(s):
            return Failure(f"{text} {self._remedy(s)}", blames_step=False) if is_too_much else None
        if self.comm.max(self._has_loss_at_zero(s, seen.time)):
            return Failure(f"{text} {explain_loss_at_zero(name)}", blames_step=False, hopeless=True)
        if not is_too_much:
            return None
        if self._may_overshoot:
            return Failure(f"{text} That changes the answer. {self._remedy(s)}", blames_step=False)
        return Failure(
            f"{text} That changes the answer: time.step = {self._scheme.step:g} takes more {name} "
            "from some cells than they hold."
        )

    def _has_distant_loss(self, s: int) -> bool:
        """Whether a mean or a delay may take from the species where it has none. No single state
        can tell whether gains outweigh that all the while."""
        at_zero = self._scheme.species[s].reaction.replaced({Field(s): ZERO})
        if at_zero.leaves.isdisjoint(self._scheme.derived):
            return False
        least, _ = bounds(at_zero, lambda leaf: (0, np.inf) if leaf.has(Field) else ANYTHING)
        return least < 0

    def _has_loss_at_zero(self, s: int, time: float) -> bool:
        """Whether the species would still lose in some cell of this rank, if it had none there."""
        scheme = self._scheme
        if scheme.species[s].may_pass_zero(Field(s)):
            return True
        if scheme.is_adaptive:
            self.block.look_at_state(time)
        else:  # A scan has just looked at it.
            self.block.fill_halos()
        increment = scheme.linearisation.increments[s]
        for cells in habitat_cells(self.block, time):
            emptied = [cells.values(Field(q)) * (q != s) for q in range(len(scheme.species))]
            if (replace(cells, densities=emptied).values(increment) < 0).any():
                return True
        return False

    def _mean_added(self, s: int) -> float:
        return float(f"{self._accounts[s].added / self.controller.layout.cells:.6g}")

    def _describe_added(self, s: int) -> str:
        added = f"{self._mean_added(s):.3g} to the mean of {self.system.names[s]}"
        if (share := self._share(s)) == np.inf:
            return added
        whole = "all that its reactions moved" if s in self._non_lipschitz else "its largest mean"
        return f"{added}, which is {100 * share:.3g} % of {whole}"

    def _remedy(self, s: int) -> str:
        scheme, name = self._scheme, self.system.names[s]
        finer = "a smaller time.tolerance" if scheme.is_adaptive else "a shorter time.step"
        if self._has_distant_loss(s):
            return (
                f"{name} has a loss through a delay or a mean, so the equation itself may take it "
                f"below zero. Set species.{name}.signed = true to see, and compare with {finer}."
            )
        if scheme.order == 2:
            return f"Compare the result with that of {finer}."
        return (
            f"domain.order = {scheme.order} overshoots where a density jumps from cell to cell. "
            f"Compare the result with that of order 2, a finer spacing or {finer}."
        )

    def shares_of_undershoots(self) -> dict[int, float]:
        """By species, for those whose exact solution never reaches zero: the share that the floor
        has added."""
        self._read_adaptive_accounts()
        return {s: self._share(s) for s in self._accounts if s not in self._non_lipschitz}

    def regrowths(self) -> dict[int, float]:
        """By species, for those whose exact solution never reaches zero."""
        return {
            s: account.regrowth
            for s, account in self._accounts.items()
            if s not in self._non_lipschitz and s not in self._scheme.noises
        }

    def findings(self) -> dict[str, Any]:
        self._read_adaptive_accounts()
        return {"floor_added": {self.system.names[s]: self._mean_added(s) for s in self._accounts}}

    def warnings(self) -> list[str]:
        def is_doubtful(s: int) -> bool:
            if s in self._non_lipschitz:
                return s in self._feeding_others and self._share(s) > _NON_LIPSCHITZ_WARNING
            return not self._may_overshoot or self._share(s) > _STRICT_LIMIT

        self._read_adaptive_accounts()
        return [
            f"steps took {self.system.names[s]} below zero, and the floor added "
            f"{self._describe_added(s)}. {self._remedy(s)}"
            for s, account in self._accounts.items()
            if account.fell and is_doubtful(s)
        ]

    def notes(self) -> dict[str, Any]:
        if self._scheme.is_adaptive:  # The controller stores the accounts.
            return {}
        tally = self.block.stepper.floor_tally.copy()
        self.comm.allreduce_sum(tally)
        floor = {"steps": self._last_scanned, "accounts": [*map(asdict, self._accounts.values())]}
        return {"checks": {"floor": floor, "floored": tally.tolist()}}

    def restore(self, notes: dict[str, Any]) -> None:
        """If its notes are None, the accounts start now."""
        if self._scheme.is_adaptive:
            return
        if (floor := notes["checks"]["floor"]) is None:
            self.initialize(self.controller.observe(SCAN))
            return
        self._last_scanned = floor["steps"]
        for s, account in zip(self._accounts, floor["accounts"], strict=True):
            self._accounts[s] = _Account(**account)
        # The tally is only ever used as a sum over the ranks.
        self.block.stepper.floor_tally[...] = notes["checks"]["floored"] if self.comm.is_root else 0
