"""The engine for reactions and games on a ring or a torus that is split over ranks.

It plays from one output time to the next, and turns the tallies of sites into the series and their
stationary means. It also records when each state dies out, and when the lattice *freezes*: reaches
an absorbing state, in which nothing can change. Those are noticed only after a move. The move is
then rolled back and bisected, so their times are as exact as the `timetable` allows and cost
nothing until they happen.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from math import ceil, prod
from typing import Any

import numpy as np

from hpc.driver.engine import Engine
from hpc.driver.stationary import StationaryMeans
from hpc.driver.timing import Stopwatch
from hpc.driver.workload import Workload
from hpc.models.lattice.block import BlockLayout
from hpc.models.lattice.case import SiteCase
from hpc.models.lattice.split import SplitLattice
from hpc.models.lattice.system import History, System
from hpc.models.lattice.timetable import Positions
from hpc.parallel.arrays import ArraySpec, Axis, Piece, scratch_bands
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from hpc.parallel.memory import require_memory
from hpc.storage.contents import Contents
from kernels.lattice.schedule.bursts import Bursts
from kernels.lattice.window import Tallies

# A call of `advance` does at most this much, so that the driver soon has its turn again.
_ATTEMPTS_PER_CALL = 2e7
_MOST_STEPS_PER_CALL = 4096


def _decomposition(system: System, ranks: int) -> Decomposition:
    return Decomposition.choose(system.timetable.tiling.lattice, ranks)


class LatticeEngine(Engine):
    def __init__(self, case: SiteCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        super().__init__(case, comm, stopwatch)
        self._system = system = case.system()
        self._timetable, self.clock = system.timetable, system.timetable.clock
        self._sites, self._position = prod(system.shape), 0
        # Matrices that turn tallies into series.
        self._to_series = np.transpose(list(system.series.values()))
        self._to_averaged = np.transpose([system.series[n] for n in system.averaged]).astype(int)
        self._stationary = StationaryMeans(len(system.averaged))
        self._absorbed_at: float | None = None
        self._extinct_at: list[float | None] = [None] * system.census.states

        axes = tuple(map(Axis, "yx"[-len(system.shape) :], system.shape))
        fields = dict.fromkeys(system.layers, ArraySpec(axes, "uint8"))
        notes_bytes = self._stationary.longest_notes
        self.contents = Contents(fields, tuple(system.series), fields, notes_bytes=notes_bytes)
        self._decomposition = _decomposition(system, comm.size)
        layout = BlockLayout(self._decomposition, comm.rank, system.margin, system.neighbours)
        require_memory(
            comm,
            (1 + len(fields)) * prod(layout.padded_shape),
            f"domain.size = {list(system.shape[::-1])}",
            "Use a smaller lattice or more nodes.",
        )

    @classmethod
    def check_inputs(cls, case: Any) -> Sequence[str]:
        """Make the start in scratch space, which refuses a bad start file."""
        system = case.system()
        for name in system.layers:
            for band in scratch_bands(system.shape, "uint8"):
                system.fill_start(case, name, band)
        return ()

    @classmethod
    def workload(cls, case: SiteCase, ranks: int) -> Workload:
        system = case.system()
        split = _decomposition(system, ranks)
        return Workload.of_block(split, system.margin, 1, steps_per_exchange=1, repeated=1)

    def compile(self) -> None:
        self._timetable.compile()
        tiny = SplitLattice(
            self._system, Decomposition((3, 3), (1, 1)), 0, Communicator(), Stopwatch()
        )
        tiny.adopt_states()
        tiny.is_frozen()

    def allocate(self) -> None:
        self._lattice = SplitLattice(
            self._system, self._decomposition, self._case.seed, self._comm, self._stopwatch
        )
        has_two_layers = len(self._system.layers) == 2
        self._low_layer = np.zeros_like(self._lattice.owned) if has_two_layers else None

    def start(self) -> None:
        with self._comm.sharing_errors():
            for name, piece in self._pieces().items():
                self._system.fill_start(self._case, name, piece)
        self._adopt_layers()
        self._record_extinctions(self._lattice.is_frozen())

    def _adopt_layers(self) -> None:
        """Combine the layers in `_pieces` into the sites' states, and count them."""
        if self._low_layer is not None:
            np.left_shift(self._lattice.spare, 1, out=self._lattice.owned)
            self._lattice.owned[...] |= self._low_layer
        self._stopwatch.charge("setup")
        self._totals = self._lattice.adopt_states()

    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        if self._absorbed_at is not None:
            self.time = until
            return [self.sample()] * bisect_right(sample_times, until)
        timetable, per_step = self._timetable, self._timetable.per_step
        steps = min(_MOST_STEPS_PER_CALL, ceil(_ATTEMPTS_PER_CALL / self._sites))
        steps = steps if self._lattice.moves_many_steps else 1
        until = min(until, timetable.time_of((self._position // per_step + steps) * per_step))
        due = sample_times[: bisect_right(sample_times, until)]
        if not self._lattice.moves_many_steps and due:
            due, until = due[:1], due[0]
        positions = timetable.positions_at(np.array([*due, until], float))
        stops = timetable.stops(self._position, positions[-1])
        if per_step > 1 and len(stops) + len(due) > 2:  # Samples may fall within steps.
            stops = np.union1d(stops, positions)
        stops, totals = self._move(stops, until)
        ends_a_step = stops[1:] % per_step == 0
        self._stationary.add(totals[1:][ends_a_step] @ self._to_averaged)
        sampled = totals[np.searchsorted(stops, positions[: bisect_right(due, self.time)])]
        self._stopwatch.charge("compute")
        return list((sampled @ self._to_series / self._sites).tolist())

    def _move(self, stops: Positions, until: float) -> tuple[Positions, Tallies]:
        """Play through these positions, but no further than where a state dies out or the lattice
        freezes. Returns those that it passed, with the tallies there."""
        self.time, totals = until, self._totals[None]
        if len(stops) == 1:
            return stops, totals
        totals = np.concatenate([totals, self._lattice.move(stops)])
        stops, self._totals = stops[: len(totals)], totals[-1]
        if self._has_lost_a_state(self._totals) or self._lattice.is_frozen():
            stops, totals = self._bisect_to_event(stops, totals)
            self.time, self._totals = self._timetable.time_of(int(stops[-1])), totals[-1]
            self._record_extinctions(self._lattice.is_frozen())
        self._position = int(stops[-1])
        return stops, totals

    def _has_lost_a_state(self, totals: Tallies) -> bool:
        """Whether these tallies show an extinction that has not been recorded."""
        return not totals.all() and self._system.viable(totals).sum() < self._extinct_at.count(None)

    def _bisect_to_event(self, stops: Positions, totals: Tallies) -> tuple[Positions, Tallies]:
        """Roll back the last move, and bisect it for the first position at which a state is extinct
        or the lattice frozen. Returns the stops and the tallies up to there."""
        lattice, timetable = self._lattice, self._timetable
        first_loss = bisect_left(totals, True, key=self._has_lost_a_state)
        last_change = np.flatnonzero((totals != totals[-1]).any(axis=1)).max(initial=0)
        before, after = int(stops[min(first_loss - 1, last_change)]), int(stops[-1])
        if after - before == 1:
            return stops, totals
        lattice.roll_back()
        if before > stops[0]:
            lattice.move(timetable.stops(stops[0], before))
        while after - before > 1:
            middle = (before + after) // 2
            there = lattice.move(timetable.stops(before, middle))[-1]
            if self._has_lost_a_state(there) or lattice.is_frozen():
                lattice.roll_back()
                after = middle
            else:
                before = middle
        there, earlier = lattice.move(timetable.stops(before, after)), stops < after
        return np.append(stops[earlier], after), np.concatenate([totals[earlier], there])

    def _record_extinctions(self, is_frozen: bool) -> None:
        """Give the present time to each state that is newly extinct, and to the freezing if any."""
        alive = self._totals if is_frozen else self._system.viable(self._totals)
        for state, since in enumerate(self._extinct_at):
            if since is None and not alive[state]:
                self._extinct_at[state] = self.time
        if is_frozen:
            self._absorbed_at = self.time
            self.finished = self._case.time.stop_when_settled

    def sample(self) -> Sequence[float]:
        return list((self._totals @ self._to_series / self._sites).tolist())

    def _pieces(self) -> dict[str, Piece]:
        """This rank's piece of each layer. A single layer is the lattice itself. Two are held apart
        from it: `frame` fills them, and `_adopt_layers` reads them."""
        lattice, low = self._lattice, self._low_layer
        planes = [lattice.owned] if low is None else [lattice.spare, low]
        rows, columns = self._decomposition.block(self._comm.rank)
        if len(self._system.shape) == 1:
            pieces = [Piece(plane.reshape(-1), (columns.start,)) for plane in planes]
        else:
            pieces = [Piece(plane, (rows.start, columns.start)) for plane in planes]
        return dict(zip(self._system.layers, pieces, strict=True))

    def frame(self) -> dict[str, Piece]:
        if self._low_layer is not None:
            high = np.right_shift(self._lattice.owned, 1, out=self._lattice.spare)
            high &= 1
            np.bitwise_and(self._lattice.owned, 1, out=self._low_layer)
        return self._pieces()

    def state(self) -> dict[str, Piece]:
        return self.frame()

    def findings(self) -> dict[str, Any]:
        system, estimates = self._system, self._stationary.estimate(scale=1 / self._sites)
        shares = (self._totals[: system.census.states] / self._sites).tolist()
        found = system.describe(History(shares, self._extinct_at, self._absorbed_at))
        if self._absorbed_at is not None:
            estimates = [(m, 0.0, None) for m in self._totals @ self._to_averaged / self._sites]
        for name, (mean, error, independent) in zip(system.averaged, estimates, strict=True):
            if error is None and not self.clock:  # A few steps' ends do not stand for the time.
                mean = None
            found |= {f"{name}_mean": mean and float(mean), f"{name}_error": error}
            found[f"{name}_samples"] = independent
        return found

    def notes(self) -> dict[str, Any]:
        return {
            "steps": self._position,
            "time": self.time,
            "bursts": isinstance(self._timetable.schedule, Bursts),
            "absorbed_at": self._absorbed_at,
            "extinct_at": self._extinct_at,
            "stationary": self._stationary.notes(),
        }

    def restore(self, notes: dict[str, Any]) -> None:
        self._position, self._absorbed_at = notes["steps"], notes["absorbed_at"]
        if not notes["bursts"]:
            self._timetable = self._lattice.timetable = self._timetable.without_bursts()
        self.time, self._extinct_at = float(notes["time"]), notes["extinct_at"]
        self._stationary.restore(notes["stationary"])
        self._adopt_layers()
        self.finished = self._absorbed_at is not None and self._case.time.stop_when_settled
