"""Which prey a rank owns: their arrays, their migration between ranks, and their removal."""

import weakref

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.messages import Messages
from hpc.models.swarm.sums.cell_lists import CellListSum
from hpc.models.swarm.sums.direct import DirectSum
from hpc.models.swarm.sums.method import Ranks, SummationMethod
from hpc.models.swarm.sums.multipole import MultipoleSum, SharedMultipoleSum
from kernels.compile.arrays import Doubles, Integers
from kernels.compile.structs import ABSENT
from kernels.swarm.features import compile_features
from kernels.swarm.local_swarm import LocalSwarm, new_scratch
from kernels.swarm.rules import Rules
from kernels.swarm.stepping.dormand_prince import BULGE, STAGES


def summation_method(
    case: SwarmCase, rules: Rules, total_prey: int, messages: Messages
) -> SummationMethod:
    """The one for a swarm that has so many prey left."""
    name = case.summation_for(total_prey)
    if name == "multipole":
        kind = SharedMultipoleSum if messages.size > 1 else MultipoleSum
        return kind(rules, messages, case.solver.tolerance)
    return CellListSum(rules, messages) if name == "cells" else DirectSum(rules, messages)


class Ownership:
    """Keeps this rank's `LocalSwarm`, and makes a new one whenever it gains or loses prey.

    All ranks call each method together, between steps.
    """

    swarm: LocalSwarm
    summation: SummationMethod

    def __init__(self, case: SwarmCase, rules: Rules, predators: int, messages: Messages) -> None:
        self._case, self._rules, self._messages = case, rules, messages
        self._features, self._scratch = compile_features(rules, case.has_velocities), new_scratch()
        self._is_fixed = case.dynamics.fixed_flags(predators).astype(np.int64)
        self._summation_name = ""

    def take(self, ids: Integers, state: Doubles) -> None:
        """Begin with these prey, whichever ranks they belong on."""
        self._rebuild(ids, state)
        self.migrate()

    def remove(self, is_caught: NDArray[np.bool_]) -> None:
        """If a swarm becomes small enough for another method of summation, its prey migrate."""
        swarm, before = self.swarm, self.summation
        kept = np.flatnonzero(np.append(~is_caught, np.ones(len(self._is_fixed), bool)))
        self._rebuild(swarm.ids[~is_caught], swarm.state.take(kept, axis=1))
        if self.summation is not before:
            self.migrate()

    def migrate(self) -> None:
        """Move prey to the ranks, and into the order, that suit the method of summation. Each takes
        its first stage along."""
        if not self.swarm.total_prey:
            return
        if self._messages.size > 1:
            self._send_prey(self.summation.best_owners(self.swarm))
        swarm = self.swarm
        if (order := self.summation.best_order(swarm)) is not None:
            swarm.ids[:] = swarm.ids[order]
            for row in (*swarm.state, *swarm.stages[0]):
                row[: swarm.local_prey] = row[order]

    def _send_prey(self, owners: Ranks) -> None:
        ids, moved = self._after_sending(owners)
        rows = len(self.swarm.state)
        del self.swarm  # Its memory is needed for the new one.
        self._rebuild(ids, moved[:rows].copy())
        self.swarm.stages[0] = moved[rows:]

    def _after_sending(self, owners: Ranks) -> tuple[Integers, Doubles]:
        """The ids that this rank then has, and the rows of their state and their first stage."""
        swarm, stays = self.swarm, owners == self._messages.rank
        rows = [*swarm.state, *swarm.stages[0]]
        leaving, staying = np.flatnonzero(~stays), np.flatnonzero(stays)
        parcels = np.column_stack([row[leaving] for row in (*rows, swarm.ids)])
        *arrived, arrived_ids = self._messages.deliver(parcels, owners[leaving]).T
        moved = np.empty((len(rows), len(staying) + len(arrived_ids) + len(self._is_fixed)))
        for row, arrivals, new_row in zip(rows, arrived, moved, strict=True):
            np.concatenate([row[staying], arrivals, row[swarm.local_prey :]], out=new_row)
        return np.concatenate([swarm.ids[staying], arrived_ids.astype(np.int64)]), moved

    def _rebuild(self, ids: Integers, state: Doubles) -> None:
        case, rules, messages, scratch = self._case, self._rules, self._messages, self._scratch
        counts = messages.allgather_count(len(ids))
        if (name := case.summation_for(sum(counts))) != self._summation_name:
            self._summation_name = name
            self.summation = summation_method(case, rules, sum(counts), messages)
        self.summation.redistributed(counts)
        whole_sum = self.summation.kernel_for_whole_sum() if any(counts) else ABSENT
        self._features.sum_pairs = whole_sum

        state = np.ascontiguousarray(state, float)
        if case.is_vicsek:
            trial, interpolated, stages = state, state, np.zeros((1, 2, state.shape[1]))
        else:
            trial, interpolated = np.empty_like(state), np.empty_like(state)
            stages = np.zeros((BULGE + 1 if rules.noise else STAGES, *state.shape))
        catchable, is_shared = len(ids) if rules.kill_radius else 0, messages.size > 1
        # A strong reference would be a cycle, and only the garbage collector could free the arrays.
        this = weakref.proxy(self)

        def sum_pairs(_unused: int) -> None:
            this.summation.sum(this.swarm)

        def sum_over_ranks(count: int) -> None:
            messages.allreduce_sum(scratch.exact_sums[:count])

        def max_over_ranks(count: int) -> None:
            messages.allreduce_max(scratch.maxima[:count])

        self.swarm = LocalSwarm(
            rules=rules,
            features=self._features,
            scratch=scratch,
            local_prey=len(ids),
            total_prey=sum(counts),
            ids=np.ascontiguousarray(ids, np.int64),
            is_fixed=self._is_fixed,
            state=state,
            trial=trial,
            interpolated=interpolated,
            stages=stages,
            pair_sums=np.empty((2, len(ids))),
            contact_fractions=np.empty(catchable),
            contact_predators=np.empty(catchable, np.int64),
            sum_pairs_in_python=sum_pairs,
            has_sum_in_python=whole_sum is ABSENT,
            sum_over_ranks=sum_over_ranks if is_shared else ABSENT,
            max_over_ranks=max_over_ranks if is_shared else ABSENT,
        )
