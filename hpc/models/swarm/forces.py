"""A swarm's derivative, with the sums over pairs split among ranks by target."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpc.driver.timing import Stopwatch
from hpc.driver.workload import Workload
from hpc.models.swarm.case import SwarmCase
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import share
from kernels.swarm.motion import complete_rates
from kernels.swarm.multipole import Multipoles
from kernels.swarm.mutual import SUITABLE_COUNTS, mutual_digits, read_digits, room_for_digits
from kernels.swarm.pairs import Doubles, direct_sums

# What every rank repeats: a share of the multipole method, or the cost of so many pairs per prey.
_REPEATED_SHARE, _REPEATED_PAIRS = 0.18, 60


def workload(case: SwarmCase, ranks: int) -> Workload:
    """Of a step, which evaluates the forces six times."""
    multipoles = case.uses_multipoles(prey := case.prey_count())
    repeated = _REPEATED_SHARE if multipoles else _REPEATED_PAIRS / (prey + _REPEATED_PAIRS)
    work = prey * (repeated + (1 - repeated) / ranks) * (1 if multipoles else prey)
    per_prey = 16 if multipoles else 2 * 32  # gathered sums, or reduced digits
    return Workload(work, messages=0, bytes=6 * per_prey * prey * (1 - 1 / ranks), collectives=7)


class Forces:
    """Each rank sums for its share of the prey that are left, and all combine the results.

    So all ranks hold the same whole state, and take the same decisions without further messages.
    """

    def __init__(
        self, case: SwarmCase, predators: int, comm: Communicator, stopwatch: Stopwatch
    ) -> None:
        self._case, self._comm, self._stopwatch = case, comm, stopwatch
        self._laws, self._fixed = tuple(case.laws), case.dynamics.fixed_flags(predators)
        self._multipoles, self._custom = Multipoles(case.solver.tolerance), case.custom_laws()
        self._prey, self._no_pulls = -1, np.zeros((0, 2))
        self._direct_sums = self._custom.pair_sums if self._custom else direct_sums
        self._digits = room_for_digits(0)

    def compile(self, prey: int) -> None:
        state, sums = np.eye(2), np.empty((2, 2))
        self._direct_sums(state[0], state[1], 0, 2, sums)
        mutual_digits(state[0], state[1], 0, 1, digits := room_for_digits(2))
        read_digits(state[0], state[1], digits, sums)
        if self._case.uses_multipoles(prey):
            self._multipoles.sums(state[0], state[1], 0, 2, sums)
        order = np.arange(2, dtype=np.int32)
        complete_rates(
            state, sums, order, self._laws, self._fixed[:0], self._no_pulls, np.empty((2, 2))
        )

    def __call__(self, state: Doubles, rates: Doubles) -> None:
        prey = state.shape[1] - len(self._fixed)
        if prey != self._prey:
            self._share_out(prey)
        x, y, mine, order = state[0, :prey], state[1, :prey], self._mine, self._in_order
        if self._by_multipoles:
            order = self._multipoles.sums(x, y, mine.start, mine.stop, self._sums)
            self._exchange(self._comm.allgatherv, self._sums, self._counts)
        elif not self._sum_mutually(x, y):
            self._direct_sums(x, y, mine.start, mine.stop, self._sums)
            self._exchange(self._comm.allgatherv, self._sums, self._counts)
        pulls = self._custom.add_predators(state, self._sums) if self._custom else self._no_pulls
        complete_rates(state, self._sums, order, self._laws, self._fixed, pulls, rates)

    def _sum_mutually(self, x: Doubles, y: Doubles) -> bool:
        """Returns False, on all ranks alike, where that method does not serve."""
        if self._custom or len(x) not in SUITABLE_COUNTS:
            return False
        if self._digits.shape[1] != len(x) + 1:
            self._digits = room_for_digits(len(x))
        mutual_digits(x, y, self._comm.rank, self._comm.size, self._digits)
        self._exchange(self._comm.allreduce_sum, self._digits)
        return bool(read_digits(x, y, self._digits, self._sums))

    def _exchange(self, collective: Callable[..., None], *arguments: Any) -> None:
        if self._comm.size > 1:
            self._stopwatch.charge("compute")
            collective(*arguments)
            self._stopwatch.charge("exchange")

    def _share_out(self, prey: int) -> None:
        shares = [share(prey, self._comm.size, rank) for rank in range(self._comm.size)]
        self._prey, self._mine = prey, shares[self._comm.rank]
        self._by_multipoles = self._case.uses_multipoles(prey)
        self._counts = [2 * len(targets) for targets in shares]
        self._sums, self._in_order = np.empty((prey, 2)), np.arange(prey, dtype=np.int32)
