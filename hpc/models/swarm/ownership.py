"""The prey that one rank owns: their arrays, their moves between ranks, and their loss."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.messages import Sharing
from hpc.models.swarm.sums.cell_lists import CellLists
from hpc.models.swarm.sums.direct import AllPairs
from hpc.models.swarm.sums.method import PairSums
from hpc.models.swarm.sums.multipole import Multipoles
from kernels.swarm.local_swarm import Calls, Holding, room_for_work
from kernels.swarm.rules import Rules
from kernels.swarm.stepping.dormand_prince import BULGE, STAGES
from kernels.swarm.sums.direct import Doubles

Ids = NDArray[np.int64]


class OwnPrey:
    """`held` is what kernels work on. All ranks call each method together, and between steps."""

    held: Holding
    pair_sums: PairSums

    def __init__(self, case: SwarmCase, rules: Rules, predators: int, sharing: Sharing) -> None:
        self._case, self._rules, self._sharing = case, rules, sharing
        self._fixed, self._work = case.dynamics.fixed_flags(predators), room_for_work()
        self._path = ""
        digits, extremes, _ = self._work
        self._add_digits = lambda rows: sharing.add_up(digits[:rows])
        self._take_largest = lambda count: sharing.take_largest(extremes[:count])

    def compile(self, prey: int, is_shared: bool) -> None:
        """Try each way of summing that so many prey, or fewer, would take. It holds none after."""
        rows, pack = self._case.state_rows, len(self._fixed)
        for path in {self._case.path(prey), self._case.path(1)}:
            self._hold(np.arange(2), np.eye(rows, 2 + pack), path)
            self.held.trial[:] = self.held.state
            self.pair_sums.compile(self.held, prey, is_shared)
        self._hold(np.arange(0), np.zeros((rows, pack)))

    def take(self, ids: Ids, state: Doubles) -> None:
        """Begin with these prey, wherever they belong."""
        self._hold(ids, state)
        self.go_home()

    def remove(self, is_gone: NDArray[np.bool_]) -> None:
        held, path = self.held, self._path
        kept = np.flatnonzero(np.append(~is_gone, np.ones(len(self._fixed), bool)))
        self._hold(held.ids[~is_gone], held.state.take(kept, axis=1))
        if self._path != path:
            self.go_home()

    def go_home(self) -> None:
        """Move prey to the ranks on which they belong, with their first stages."""
        if not self.held.all_prey:
            return
        if self._sharing.size > 1:
            self._trade(self.pair_sums.homes(self.held))
        if (order := self.pair_sums.order(held := self.held)) is not None:
            held.ids[:] = held.ids[order]
            for row in (*held.state, *held.stages[0]):
                row[: held.prey] = row[order]

    def _trade(self, homes: NDArray[np.integer]) -> None:
        held, rows = self.held, len(self.held.state)
        columns = [*held.state, *held.stages[0]]
        leaving, staying = (np.flatnonzero((homes == self._sharing.rank) == k) for k in (0, 1))
        parcels = np.column_stack([column[leaving] for column in (*columns, held.ids)])
        come = self._sharing.deliver(parcels, homes[leaving]).T
        moved = np.empty((len(columns), len(staying) + come.shape[1] + len(self._fixed)))
        for column, arrivals, to in zip(columns, come, moved, strict=False):
            np.concatenate([column[staying], arrivals, column[held.prey :]], out=to)
        ids = np.concatenate([held.ids[staying], come[-1].astype(np.int64)])
        del self.held, self._sum_pairs, held, columns, column  # to make room
        self._hold(ids, moved[:rows].copy())
        self.held.stages[0] = moved[rows:]

    def _hold(self, ids: Ids, state: Doubles, path: str = "") -> None:
        case, rules, sharing, prey = self._case, self._rules, self._sharing, len(ids)
        ids, state = np.ascontiguousarray(ids, np.int64), np.ascontiguousarray(state, float)
        all_prey = sum(counts := sharing.counts(prey))
        if (path := path or case.path(all_prey)) != self._path:
            ways: dict[str, Callable[..., PairSums]] = {"direct": AllPairs, "cells": CellLists}
            ways["multipole"] = partial(Multipoles, tolerance=case.solver.tolerance)
            self._path, self.pair_sums = path, ways[path](rules, sharing)
        if case.is_vicsek:
            trial, seen, stages = state, state, np.zeros((1, 2, state.shape[1]))
        else:
            trial, seen = np.empty_like(state), np.empty_like(state)
            stages = np.zeros((BULGE + 1 if rules.noise else STAGES, *state.shape))
        arrays = np.empty((2, prey)), np.empty((2, prey * bool(rules.kill_radius))), *self._work
        held = Holding(
            rules,
            Calls(0, 0, 0),
            prey,
            all_prey,
            ids,
            self._fixed,
            state,
            trial,
            seen,
            stages,
            *arrays,
        )
        # It must not refer to `self`, or only the garbage collector could free the arrays.
        self._sum_pairs = partial(_sum_pairs, self.pair_sums, held)
        is_shared = sharing.size > 1
        calls = Calls(
            id(self._sum_pairs) * self.pair_sums.adopt(held, counts),
            id(self._add_digits) * is_shared,
            id(self._take_largest) * is_shared,
        )
        self.held = held._replace(calls=calls)


def _sum_pairs(pair_sums: PairSums, held: Holding, _nothing: int) -> None:
    pair_sums.sum(held)
