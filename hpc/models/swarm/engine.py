"""Runs a swarm: its captures, its measures, and its state as the driver wants it."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import asdict
from math import inf, isfinite, nan
from typing import Any

import numpy as np

from hpc.driver.engine import Engine
from hpc.driver.timing import Stopwatch
from hpc.driver.workload import Workload
from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.divergence import closest_prey, describe_divergence
from hpc.models.swarm.forces import Forces, workload
from hpc.models.swarm.integrator import Anchor, Integrator
from hpc.models.swarm.outcome import SwarmOutcomeDetector
from hpc.models.swarm.start_files import read_start
from hpc.models.swarm.starts import make_start
from hpc.parallel.arrays import ArraySpec, Axis, Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import share
from hpc.parallel.memory import require_memory
from hpc.storage.contents import Contents, EventTable
from kernels.swarm.dormand_prince import STAGES, combine, first_contact, largest_error
from kernels.swarm.motion import Survey, survey
from kernels.swarm.pairs import Doubles

_MEASURES = ("nearest", "inner_radius", "outer_radius", "offset")  # of a Survey
_SERIES = ("prey", "predator", *_MEASURES, "predator_x", "predator_y")
_CAPTURE_COLUMNS = {"time": "float64", "prey": "int64", "predator": "int64"}

_PAIRS_PER_CALL = 1e8
_MOST_STEPS_PER_CALL = 50
# A pair that is closer than the tolerance resolves can jitter for ever in tiny steps.
_UNRESOLVED, _TINY_STEP, _PATIENCE = 30, 1e-3, 500


class SwarmEngine(Engine):
    _case: SwarmCase
    clock = None

    def __init__(self, case: SwarmCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        super().__init__(case, comm, stopwatch)
        self._given, counts = None, (case.initial.prey or 0, case.initial.predators or 0)
        if file := case.initial.file:
            with comm.sharing_errors():
                self._given, self.input_warnings = read_start(file, case.dynamics.order)
            counts = len(self._given[0]), len(self._given[1])
        self._prey, self._predators = counts
        self._rows, self._radius = 2 * case.dynamics.order, case.parameters.kill_radius
        self._forces = Forces(case, self._predators, comm, stopwatch)
        self._integrator = Integrator(case, self._forces, self._predators)
        self._detector = SwarmOutcomeDetector()
        self._observations = self._tiny_steps = 0
        self._captures: list[tuple[float, int, int]] = []

        # Ten states in the integrator, three while writing, and the multipoles.
        per_prey = 8 * 13 * self._rows + 200
        cause = f"a swarm of {self._prey} prey and {self._predators} predators"
        require_memory(comm, per_prey * sum(counts), cause, "Use fewer, or fewer ranks per node.")

        self.contents = self._contents()

    def _contents(self) -> Contents:
        component = Axis("component", 2)
        hunters = ArraySpec((Axis("hunter", self._predators), component), "float64")
        fields = {"prey": ArraySpec((Axis("particle", self._prey), component), "float64")}
        fields |= {"predator": hunters, "predator_velocity": hunters}
        state = ArraySpec(
            (Axis("body", self._prey + self._predators), Axis("phase", self._rows)), "float64"
        )
        captures = EventTable("captures", _CAPTURE_COLUMNS, self._prey if self._radius else 0)
        return Contents(fields, _SERIES, {"bodies": state}, captures)

    @classmethod
    def workload(cls, case: SwarmCase, ranks: int) -> Workload:
        return workload(case, ranks)

    def compile(self) -> None:
        self._forces.compile(self._prey)
        state, stages = np.eye(2), np.zeros((STAGES, 2, 2))
        combine(state, 1.0, np.ones(1), stages, np.empty((2, 2)))
        largest_error(1.0, stages)
        first_contact(state, 1.0, stages, 1, 1.0)
        survey(state, 1)

    def allocate(self) -> None:
        self._alive = np.arange(self._prey)
        self._integrator.state = np.zeros((self._rows, self._prey + self._predators))

    def start(self) -> None:
        with self._comm.sharing_errors():
            state = make_start(self._case, self._given)
        self._capture_and_restart(state)
        self._observe_until(0.0)

    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        integrator = self._integrator
        samples: list[Sequence[float]] = []
        steps = np.clip(_PAIRS_PER_CALL / (6 * self._prey**2), 1, _MOST_STEPS_PER_CALL)
        for _ in range(int(steps)):
            if integrator.end is None and not self._prepare():
                break
            assert integrator.end is not None
            # Up to the step's end, but not at it: what happens there comes first.
            last = min(until, np.nextafter(integrator.end, -inf))
            self.time = max(self.time, self._observe_until(last))
            samples += self._samples(sample_times[len(samples) :])
            if self.finished or until < integrator.end:
                break
            self._commit()
            self._observe_until(self.time)
            samples += self._samples(sample_times[len(samples) :])
            if self.finished or self.divergence or self.time == until:
                break
        self._stopwatch.charge("compute")
        return samples

    def _prepare(self) -> bool:
        if not (prepared := self._integrator.prepare()):
            self._give_up()
        return prepared

    def _commit(self) -> None:
        integrator = self._integrator
        integrator.commit()
        self.time = integrator.anchor.time
        if integrator.contact:
            self._capture_and_restart(integrator.state, at_least_one=True)
        elif integrator.length < _TINY_STEP and self._unresolved():
            self._tiny_steps += 1
            if self._tiny_steps >= _PATIENCE:
                self._give_up()
        else:  # Such jitter has a longer step now and then, which must not clear the count.
            self._tiny_steps = max(0, self._tiny_steps - 1)

    def _unresolved(self) -> bool:
        time, nearest = self._case.time, self._survey(self._integrator.state).nearest
        return not time.step and nearest < _UNRESOLVED * min(time.tolerance, 1e-3)

    def _give_up(self) -> None:
        state = self._integrator.state
        if (laws := self._case.custom_laws()) and (why := laws.fault(state[:2], len(self._alive))):
            self.divergence = f"the run diverged at t = {self.time:.10g}: {why}"
            return
        found = self._survey(state)
        hunted = int(self._alive[found.nearest_prey]), found.nearest_predator, found.nearest
        first, second, apart = closest_prey(state[:2, : len(self._alive)])
        crowded = int(self._alive[first]), int(self._alive[second]), apart
        self.divergence = describe_divergence(self._case, self.time, hunted, crowded)

    def _capture_and_restart(self, state: Doubles, at_least_one: bool = False) -> None:
        """Remove every prey within the kill radius, crediting the nearest predator."""
        prey = len(self._alive)
        if self._radius and self._predators:
            distances, catchers = np.full(prey, inf), np.zeros(prey, int)
            for predator, (x, y) in enumerate(state[:2, prey:].T):
                apart = np.hypot(state[0, :prey] - x, state[1, :prey] - y)
                catchers[apart < distances] = predator
                np.minimum(distances, apart, out=distances)
            caught = distances <= max(self._radius * (1 + 1e-9), distances.min() * at_least_one)
            for index in np.flatnonzero(caught):
                self._captures.append((self.time, int(self._alive[index]), int(catchers[index])))
                self._detector.note_capture(self.time)
            self._alive = self._alive[~caught]
            state = np.delete(state, np.flatnonzero(caught), axis=1)
        self._integrator.restart(state)
        self._update_finished()

    def _update_finished(self) -> None:
        self.finished = not len(self._alive) or (
            self._detector.settled and self._case.time.stop_when_settled
        )

    def _observe_until(self, time: float) -> float:
        """Show the detector what is due. Returns `time`, or the run's end if that is earlier."""
        while not self.finished and (due := self._observations * self._detector.interval) <= time:
            self._observations += 1
            if self._predators:
                state = self._integrator.state_at(due)
                self._detector.observe(due, self._survey(state), state[:2, len(self._alive) :])
            self._update_finished()
            if self.finished:
                return due
        return float(time)

    def _survey(self, state: Doubles) -> Survey:
        return Survey(*survey(state, len(self._alive)))

    def _samples(self, times: Sequence[float]) -> list[Sequence[float]]:
        return [self._sample_at(time) for time in times[: bisect_right(times, self.time)]]

    def _sample_at(self, time: float) -> Sequence[float]:
        state, prey = self._integrator.state_at(time), len(self._alive)
        found = self._survey(state)
        measures = found.nearest, found.inner_radius, found.outer_radius, found.offset
        first_predator = state[:2, prey].tolist() if self._predators else (nan, nan)
        defined = (value if prey and isfinite(value) else nan for value in measures)
        return prey, self._predators, *defined, *first_predator

    def sample(self) -> Sequence[float]:
        return self._sample_at(self.time)

    def take_events(self) -> Sequence[Sequence[float]]:
        taken, self._captures = self._captures, []
        return taken

    def _piece(self, columns: Doubles, identities: Any, total: int) -> Piece:
        """This rank's share of an array with a row per particle, NaN for those that are gone."""
        mine = share(total, self._comm.size, self._comm.rank)
        values = np.full((len(mine), len(columns)), nan)
        held = slice(*np.searchsorted(identities, (mine.start, mine.stop)))
        values[identities[held] - mine.start] = columns[:, held].T
        return Piece(values, (mine.start, 0))

    def frame(self) -> dict[str, Piece]:
        state = self._integrator.state_at(self.time)
        prey = len(self._alive)
        pack = np.arange(self._predators)
        velocities = self._integrator.predator_velocities_at(self.time)
        return {
            "prey": self._piece(state[:2, :prey], self._alive, self._prey),
            "predator": self._piece(state[:2, prey:], pack, self._predators),
            "predator_velocity": self._piece(velocities, pack, self._predators),
        }

    def state(self) -> dict[str, Piece]:
        bodies = np.concatenate([self._alive, self._prey + np.arange(self._predators)])
        self._saved = self._piece(self._integrator.state, bodies, self._prey + self._predators)
        return {"bodies": self._saved}

    def findings(self) -> dict[str, Any]:
        counts = {"prey_left": len(self._alive), "steps": self._integrator.anchor.steps}
        return self._detector.findings() | counts

    def notes(self) -> dict[str, Any]:
        counters = {"observations": self._observations, "tiny_steps": self._tiny_steps}
        return counters | {
            "time": self.time,
            "anchor": asdict(self._integrator.anchor),
            "detector": self._detector.notes(),
        }

    def restore(self, notes: dict[str, Any]) -> None:
        """The state is that at the step's beginning, and the step is computed again."""
        total, comm = self._prey + self._predators, self._comm
        bodies = np.empty((total, self._rows))
        bodies[self._saved.window] = self._saved.values
        comm.allgatherv(
            bodies, [self._rows * len(share(total, comm.size, r)) for r in range(comm.size)]
        )
        present = ~np.isnan(bodies[:, 0])
        self._alive = np.flatnonzero(present[: self._prey])
        self.time = notes["time"]
        self._observations = notes["observations"]
        self._tiny_steps = notes["tiny_steps"]
        self._detector.restore(notes["detector"])
        self._integrator.anchor = Anchor(**notes["anchor"])
        self._integrator.restart(bodies[present].T)
        if self.time > self._integrator.anchor.time:
            self._prepare()
        self._update_finished()
