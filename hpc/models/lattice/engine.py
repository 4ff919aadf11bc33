"""The engine for the lattice game on a torus that is split over ranks."""

from collections.abc import Sequence
from math import ceil, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.driver.engine import Engine
from hpc.driver.schedule import StepClock
from hpc.driver.timing import Stopwatch
from hpc.driver.workload import Workload
from hpc.errors import InputError
from hpc.models.lattice.block import LatticeBlock
from hpc.models.lattice.case import LatticeGameCase
from hpc.models.lattice.starts import fill_start
from hpc.models.lattice.stationary import StationaryMeans
from hpc.parallel.arrays import ArraySpec, Axis, Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from hpc.parallel.memory import require_memory
from hpc.storage.contents import Contents
from kernels.lattice.attempts import choose_tiling
from kernels.lattice.game import STATE_NAMES
from kernels.lattice.play import (
    DOUBTFUL_RINGS,
    UNLIKE_BONDS,
    StreamKeys,
    Tallies,
    encode,
    play,
    tabulate,
)
from kernels.random_streams import Stream, stream_key

_FIELDS = ("prey", "predator")
_SERIES = (*_FIELDS, *(f"state_{name}" for name in STATE_NAMES), "interface")
# From tallies to series, times the number of sites. Each site has two bonds.
_TO_SERIES = np.array([[0, 0, 1, 1, 0], [0, 1, 0, 1, 0], *np.diag([1, 1, 1, 1, 0.5])]).T

_ATTEMPTS_PER_CALL = 2e7
_MOST_STEPS_PER_CALL = 4096
_MOST_SITES_PER_RANK = 2**31 - 1


def first_margin(attempt_rate: float) -> int:
    """Deep enough that doubt rarely crosses it in a step. Only speed depends on this."""
    return DOUBTFUL_RINGS + 10 + ceil(12 * attempt_rate)


class LatticeEngine(Engine):
    _case: LatticeGameCase
    clock = StepClock(1)

    def __init__(self, case: LatticeGameCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        super().__init__(case, comm, stopwatch)
        game, shape = case.game(), case.domain.size[::-1]
        self._can_absorb = game.mutation == 0
        self._game, self._sites = game, prod(shape)
        rates = game.rates()
        self._tiling = choose_tiling(shape, game.attempts_per_site, rates.sum(axis=2).max())
        self._chances = tabulate(rates, self._tiling.rate)
        streams = Stream.TILE_OFFSETS, Stream.ATTEMPTS, Stream.ACCEPTANCE
        self._keys = StreamKeys(*(np.uint64(stream_key(case.seed, each)) for each in streams))
        self._steps = 0
        self._absorbed_at: int | None = None
        self._stationary = StationaryMeans(len(_FIELDS))

        fields = dict.fromkeys(
            _FIELDS, ArraySpec((Axis("y", shape[0]), Axis("x", shape[1])), "uint8")
        )
        self.contents = Contents(fields, _SERIES, fields)
        self._decomposition = Decomposition.choose(shape, comm.size)
        self._margin = first_margin(self._tiling.rate)
        held = prod(LatticeBlock.padded_shape(self._decomposition, comm.rank, self._margin))
        cause = f"domain.size = [{shape[1]}, {shape[0]}]"
        require_memory(comm, 3 * held, cause, "Use a smaller lattice or more nodes.")
        if comm.max(held) > _MOST_SITES_PER_RANK:
            raise InputError(
                f"{cause} gives a rank over {_MOST_SITES_PER_RANK:.3g} sites. Use more ranks."
            )

    @classmethod
    def workload(cls, case: LatticeGameCase, ranks: int) -> Workload:
        margin = first_margin(0.5 + 2 * case.dynamics.mutation + case.dynamics.mobility)
        decomposition = Decomposition.choose(case.domain.size[::-1], ranks)
        return Workload.of_block(decomposition, margin, 1, steps_per_exchange=1, repeated=1)

    def compile(self) -> None:
        block = LatticeBlock(Communicator(), Decomposition((3, 3), (1, 1)), 0)
        tallies = np.zeros((1, UNLIKE_BONDS + 1), np.int64)
        encode(block.flat, block.window, tallies[0])
        play(block.flat, block.window, self._tiling, self._chances, self._keys, 0, tallies, -1)

    def allocate(self) -> None:
        self._block = LatticeBlock(self._comm, self._decomposition, self._margin)
        # The fields as they are written. During a step, the first holds the state to go back to.
        self._planes = np.zeros((len(_FIELDS), *self._block.owned.shape), np.uint8)

    def start(self) -> None:
        with self._comm.sharing_errors():
            fill_start(self._case, self._pieces())
        self._adopt_planes()
        self._note(self._totals[None])

    def _adopt_planes(self) -> None:
        block = self._block
        np.left_shift(self._planes[0], 1, out=block.owned)
        block.owned |= self._planes[1]
        block.fill_margin()
        # A rank counts the changes that it owns, so only the sum over ranks stays meaningful.
        self._tallies = np.zeros(UNLIKE_BONDS + 1, np.int64)
        encode(block.flat, block.window, self._tallies)
        self._totals = self._tallies.copy()
        self._comm.allreduce_sum(self._totals)

    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        first = self._steps + 1
        steps = min(round(until) - self._steps, _MOST_STEPS_PER_CALL)
        if self._absorbed_at is not None:
            totals = np.broadcast_to(self._totals, (steps, len(self._totals)))
        elif self._comm.size == 1:
            steps = min(steps, ceil(_ATTEMPTS_PER_CALL / (self._sites * self._tiling.rate)))
            totals = self._play(steps, stop_at=self._sites if self._can_absorb else -1)
            self._tallies = totals[-1]
        else:
            totals = self._step_together()[None]
        self._steps += len(totals)
        self._note(totals)
        self._stationary.add((totals @ _TO_SERIES[:, : len(_FIELDS)]).astype(np.int64))
        self._stopwatch.charge("compute")
        sampled = [
            round(time) - first for time in sample_times[: len(totals)] if time <= self._steps
        ]
        return list(self._series(totals[sampled]).tolist())

    def _play(self, steps: int, stop_at: int = -1) -> Tallies:
        """The block's tallies after each step that was taken."""
        tallies = np.tile(self._tallies, (steps + 1, 1))
        if (block := self._block).owned.size:
            fixed = self._tiling, self._chances, self._keys
            steps = play(block.flat, block.window, *fixed, self._steps, tallies, stop_at)
        return tallies[1 : steps + 1]

    def _step_together(self) -> Tallies:
        """One step. If doubt reaches any block, all take it again with wider margins."""
        self._planes[0] = self._block.owned
        while True:
            self._stopwatch.charge("compute")
            self._block.fill_margin()
            self._stopwatch.charge("exchange")
            taken = self._play(1)
            self._stopwatch.charge("compute")
            totals_and_failures = np.append(taken.sum(axis=0), 1 - len(taken))
            self._comm.allreduce_sum(totals_and_failures)
            self._stopwatch.charge("exchange")
            if not totals_and_failures[-1]:
                self._tallies = taken[0]
                return totals_and_failures[:-1]
            self._margin += self._margin // 4
            del self._block  # first, so that two are never held
            self._block = LatticeBlock(self._comm, self._decomposition, self._margin)
            self._block.owned[...] = self._planes[0]

    def _note(self, totals: Tallies) -> None:
        self._totals, self.time = totals[-1], float(self._steps)
        uniform = self._totals[:UNLIKE_BONDS].max() == self._sites
        if uniform and self._can_absorb and self._absorbed_at is None:
            self._absorbed_at = self._steps
        self.finished = self._absorbed_at is not None and self._case.time.stop_when_settled

    def _series(self, totals: Tallies) -> NDArray[np.float64]:
        return totals @ _TO_SERIES / self._sites

    def sample(self) -> Sequence[float]:
        return list(self._series(self._totals).tolist())

    def _pieces(self) -> dict[str, Piece]:
        rows, columns = self._decomposition.block(self._comm.rank)
        pieces = (Piece(plane, (rows.start, columns.start)) for plane in self._planes)
        return dict(zip(_FIELDS, pieces, strict=True))

    def frame(self) -> dict[str, Piece]:
        np.right_shift(self._block.owned, 1, out=self._planes[0])
        self._planes[1] = self._block.owned
        self._planes &= 1
        return self._pieces()

    def state(self) -> dict[str, Piece]:
        return self.frame()

    def findings(self) -> dict[str, Any]:
        found: dict[str, Any] = {"outcome": "coexistence", "settling_time": None}
        estimates = self._stationary.estimate(scale=1 / self._sites)
        if self._absorbed_at is not None:
            state = int(self._totals[:UNLIKE_BONDS].argmax())
            found = {"outcome": STATE_NAMES[state], "settling_time": float(self._absorbed_at)}
            estimates = [(mean, 0.0, None) for mean in self.sample()[: len(_FIELDS)]]
        found["fate"] = self._fate()
        for field, (mean, error, independent) in zip(_FIELDS, estimates, strict=True):
            found |= {f"{field}_mean": mean, f"{field}_error": error}
            found[f"{field}_samples"] = independent
        return found

    def _fate(self) -> str:
        """Once one species is uniform, the other's better strategy can only spread."""
        prey, predators = self.sample()[: len(_FIELDS)]
        grouped = [predators, prey]
        mixed = [species for species in (0, 1) if 0 < grouped[species] < 1]
        if len(mixed) == 2 or not self._can_absorb:
            return "coexistence"
        for species in mixed:
            matrix = self._game.payoffs[species]
            together, alone = matrix[:, round(1 - grouped[1 - species])]
            if self._game.temperature or abs(together - alone) <= 1e-14 * abs(matrix).max():
                return "undecided"
            grouped[species] = together > alone
        return "".join(str(int(share)) for share in grouped)

    def notes(self) -> dict[str, Any]:
        stationary = self._stationary.notes()
        return {"steps": self._steps, "absorbed_at": self._absorbed_at, "stationary": stationary}

    def restore(self, notes: dict[str, Any]) -> None:
        self._steps, self._absorbed_at = notes["steps"], notes["absorbed_at"]
        self._stationary.restore(notes["stationary"])
        self._adopt_planes()
        self._note(self._totals[None])
