"""Accounts for what the floor at zero adds to each density, and says when that is too much.

An exact solution reaches zero only where a loss is abrupt there, like the herd's square root. The
floor is then part of the method, and is weighed against all that the reactions have moved. For any
other density it is an error, and is weighed against the most that there has been of it.

Adaptive steps overshoot within their tolerance, and differences of high order do beside a steep
front, whatever the step. So with those, a little is no cause for a warning, and more is allowed.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from hpc.models.grid.block import Block
from hpc.models.grid.cells import habitat_cells
from hpc.models.grid.system import Failure, System
from kernels.formulas.analysis.intervals import ANYTHING, bounds
from kernels.formulas.analysis.near_zero import is_non_lipschitz
from kernels.formulas.tree import ZERO, Field
from kernels.grid.indicators.linearisation import GROWTH, MASS, QUANTA_PER_SIZE, SIZE, TURNOVER
from kernels.grid.loops.stage_kernel import ADDED, FLOOR_PARTS, TIMES

_MOST = 1e-3  # of the largest amount
_ABRUPT_WARNING, _ABRUPT_MOST = 0.01, 0.1  # of that and the turnover

Row = list[float]  # by species
Table = list[Row]  # [kind][species], as in `Measures`


@dataclass
class _Account:
    """One species, as of the last scan. Amounts are sums over the cells."""

    added: float = 0.0
    earlier: float = 0.0  # the part of that from before the kernel's tally was last cleared
    times: float = 0.0  # in the tally
    fell: bool = False
    wiped_out: bool = False
    regrowth: float = 0.0  # as for `RareSpecies.lost_return`
    largest: float = 0.0
    turnover: float = 0.0


class FloorLedger:
    def __init__(self, system: System) -> None:
        self._system, species = system, system.scheme.species
        self._accounts = {s: _Account() for s, each in enumerate(species) if not each.signed}
        self._abrupt = {s for s in self._accounts if system.scheme.non_lipschitz[s]}
        # What is taken from an empty cell does harm only if another species gains as abruptly.
        self._feeding = {
            s
            for s in self._abrupt
            for other, each in enumerate(species)
            if other != s and is_non_lipschitz(each.reaction, Field(s))
        }
        self._steps = 0
        self._may_overshoot = system.scheme.is_adaptive or system.scheme.order > 2

    def enter(
        self, steps: int, sizes: list[float], tally: Table, sums: Table, peaks: Table
    ) -> bool:
        """Take in a scan, which may come twice. Returns whether the floor has added too much."""
        for s, account in self._accounts.items():
            size = sizes[s]
            account.largest = max(account.largest, sums[MASS][s] * size / QUANTA_PER_SIZE)
            if steps > self._steps:
                account.turnover += (
                    sums[TURNOVER][s] * size / QUANTA_PER_SIZE * (steps - self._steps)
                )
            if peaks[SIZE][s]:
                account.regrowth = 0.0
            elif account.largest:
                account.regrowth += peaks[GROWTH][s] * (steps - self._steps)
            if tally[TIMES][s] > account.times:
                account.times, account.fell = tally[TIMES][s], True
                account.added = account.earlier + tally[ADDED][s] * size / FLOOR_PARTS
                account.wiped_out = not peaks[SIZE][s]
        self._steps = steps
        return any(map(self._is_too_much, self._accounts))

    def take_totals(self, added: Row, largest: Row, turnover: Row, regrowth: Row) -> None:
        """Instead of scans, where the steps have kept the accounts themselves."""
        for s in self._accounts:
            self._accounts[s] = _Account(
                added[s],
                fell=added[s] > 0,
                regrowth=regrowth[s],
                largest=largest[s],
                turnover=turnover[s],
            )

    def begin_at(self, steps: int) -> None:
        self._steps = steps

    def tally_cleared(self) -> None:
        for account in self._accounts.values():
            account.earlier, account.times = account.added, 0.0

    def _share(self, species: int) -> float:
        account = self._accounts[species]
        whole = account.largest + (account.turnover if species in self._abrupt else 0.0)
        return account.added / whole if whole else np.inf if account.added else 0.0

    def _is_too_much(self, species: int) -> bool:
        if not self._accounts[species].fell:
            return False
        if species in self._abrupt:
            return species in self._feeding and self._share(species) > _ABRUPT_MOST
        if self._may_overshoot:
            return self._accounts[species].wiped_out or self._share(species) > _ABRUPT_MOST
        return self._accounts[species].wiped_out or self._share(species) > _MOST

    def failure(self, block: Block, time: float, last: bool) -> Failure | None:
        """Collective."""
        for species in self._accounts:
            too_much, name = self._is_too_much(species), block.system.names[species]
            suspect = _ABRUPT_MOST if species in self._abrupt else _MOST
            if not too_much and not (last and self._share(species) > suspect):
                continue
            effect = f"has added {self._amount(species)}"
            if self._share(species) <= _MOST:
                effect = f"has wiped out {name}"
            text = f"the run diverged at t = {time:.10g}: the floor at zero {effect}."
            if self._has_distant_loss(species):
                if too_much:
                    return Failure(f"{text} {self._remedy(species)}", blames_step=False)
            elif block.comm.max(self._is_lost_at_zero(species, block, time)):
                return Failure(f"{text} {below_zero(name)}", blames_step=False, hopeless=True)
            elif too_much:
                if self._may_overshoot:
                    text += f" That changes the answer. {self._remedy(species)}"
                    return Failure(text, blames_step=False)
                return Failure(
                    f"{text} That changes the answer: time.step = {self._system.scheme.step:g} "
                    f"takes more {name} from some cells than they hold."
                )
        return None

    def _has_distant_loss(self, species: int) -> bool:
        """One through a mean or a delay that goes on at zero. Whether gains outweigh it all the
        while, no single state can tell."""
        scheme = self._system.scheme
        at_zero = scheme.species[species].reaction.replaced({Field(species): ZERO})
        if at_zero.leaves.isdisjoint(scheme.derived):
            return False
        least, _ = bounds(at_zero, lambda leaf: (0, np.inf) if leaf.has(Field) else ANYTHING)
        return least < 0

    def _is_lost_at_zero(self, species: int, block: Block, time: float) -> bool:
        scheme = self._system.scheme
        if scheme.species[species].may_pass_zero(Field(species)):
            return True
        if scheme.is_adaptive:
            block.stepper.look_at_state(time, 0)
        increment = scheme.linearisation.increments[species]
        for cells in habitat_cells(block, time):
            emptied = [
                cells.values(Field(s)) * (s != species) for s in range(len(block.system.names))
            ]
            if (replace(cells, instead=emptied).values(increment) < 0).any():
                return True
        return False

    def _amount(self, species: int) -> str:
        name, share = self._system.names[species], self._share(species)
        added = f"{self.added()[name]:.3g} to the mean of {name}"
        whole = "all that its reactions moved" if species in self._abrupt else "its largest mean"
        return added if share == np.inf else f"{added}, which is {100 * share:.3g} % of {whole}"

    def added(self) -> dict[str, float]:
        """To each density's mean over the grid, as of the last scan."""
        cells = np.prod(self._system.landscape.grid.shape, dtype=float)
        return {
            self._system.names[s]: float(f"{account.added / cells:.6g}")
            for s, account in self._accounts.items()
        }

    def _remedy(self, species: int) -> str:
        scheme, name = self._system.scheme, self._system.names[species]
        finer = "a smaller time.tolerance" if scheme.is_adaptive else "a shorter time.step"
        if self._has_distant_loss(species):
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

    def warnings(self) -> list[str]:
        def is_doubtful(s: int) -> bool:
            if s in self._abrupt:
                return s in self._feeding and self._share(s) > _ABRUPT_WARNING
            return not self._may_overshoot or self._share(s) > _MOST

        return [
            f"steps took {self._system.names[s]} below zero, and the floor added "
            f"{self._amount(s)}. {self._remedy(s)}"
            for s, account in self._accounts.items()
            if account.fell and is_doubtful(s)
        ]

    def regrowths(self) -> dict[int, float]:
        """Of the species whose exact solution never reaches zero."""
        return {
            s: account.regrowth
            for s, account in self._accounts.items()
            if s not in self._abrupt and s not in self._system.scheme.noises
        }

    def notes(self) -> dict[str, Any]:
        return {"steps": self._steps, "accounts": list(map(asdict, self._accounts.values()))}

    def restore(self, notes: dict[str, Any]) -> None:
        self._steps = notes["steps"]
        for species, account in zip(self._accounts, notes["accounts"], strict=True):
            self._accounts[species] = _Account(**account)


def below_zero(name: str) -> str:
    return (
        f"The equation itself takes {name} below zero, since it loses some where it has none. If "
        f"it may be negative, set species.{name}.signed = true; if not, multiply that loss by "
        f"({name} > 0), or a flux or noise by {name}."
    )
