"""Runs a swarm: its captures, its measures, and its state as the driver wants it."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Any, TypeVar

import numpy as np

from hpc.driver.engine import Engine
from hpc.driver.schedule import StepClock
from hpc.driver.timing import Stopwatch
from hpc.driver.workload import Workload
from hpc.models.swarm.captures import Captures, caught_first, caught_now, caught_on_the_way
from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.divergence import describe_divergence, have_merged, may_merge
from hpc.models.swarm.initial.files import Bodies, read_start
from hpc.models.swarm.initial.states import given_start, preset_start
from hpc.models.swarm.laws import scales as law_scales
from hpc.models.swarm.laws.rules import CompiledRules
from hpc.models.swarm.laws.scales import Start
from hpc.models.swarm.messages import Sharing
from hpc.models.swarm.observer import Observer
from hpc.models.swarm.ownership import Ids, OwnPrey
from hpc.models.swarm.pieces import Pieces
from hpc.models.swarm.workload import SHARED_FROM, bytes_needed, workload
from hpc.parallel.arrays import ArraySpec, Axis, Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import share
from hpc.parallel.memory import require_memory
from hpc.storage.contents import Contents, EventTable
from kernels.compile.decorators import unchecked
from kernels.swarm.space import wrap
from kernels.swarm.stepping import loop as stepping
from kernels.swarm.stepping import vicsek
from kernels.swarm.stepping.progress import ANCHOR, PROGRESS
from kernels.swarm.sums.direct import Doubles
from kernels.swarm.survey import Survey

T = TypeVar("T")

_CAPTURE_COLUMNS = {"time": "float64", "prey": "int64", "predator": "int64"}
_PAIRS_PER_CALL = 1e8
_MOST_STEPS_PER_CALL = 200
_STEPS_BETWEEN_CHECKS = 1000  # for prey that have merged


class SwarmEngine(Engine):
    _case: SwarmCase

    def __init__(self, case: SwarmCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        super().__init__(case, comm, stopwatch)
        self.clock = StepClock(case.time.step or 1) if case.is_vicsek else None
        self._given: Bodies | None = None  # on the root alone
        self._prey, self._predators = case.initial.prey or 0, case.initial.predators or 0
        if case.initial.file:
            self._prey, self._predators, self.input_warnings = comm.on_root(self._read_start)
        case.dynamics.fixed_flags(self._predators)  # It may refuse them.
        among = comm if self._prey >= SHARED_FROM else Communicator()
        self.sharing = Sharing(among, stopwatch)
        self._pieces = Pieces(comm, Sharing(among, Stopwatch()))  # Its time is that of output.
        self._observer = Observer(case, self._predators, self.clock)
        self._progress = np.zeros(1, PROGRESS)[0]
        self._progress["last_error"], self._steps_when_home = 1.0, 0
        self._start, self._own_time = Start(0.0, 0.0), 0.0
        self._captures: list[tuple[float, int, int]] = []
        needed = bytes_needed(case, self._prey, self._predators, among.size)
        cause = f"a swarm of {self._prey} prey and {self._predators} predators"
        require_memory(comm, needed, cause, "Use fewer, or more nodes.")
        self.contents = self._contents()

    def _read_start(self) -> tuple[int, int, list[str]]:
        assert self._case.initial.file
        self._given, warnings = read_start(self._case.initial.file, self._case.has_velocities)
        return len(self._given[0]), len(self._given[1]), warnings

    def _contents(self) -> Contents:
        component, has_velocities = Axis("component", 2), self._case.has_velocities
        prey = ArraySpec((Axis("particle", self._prey), component), "float64")
        hunters = ArraySpec((Axis("hunter", self._predators), component), "float64")
        fields = {"prey": prey, "predator": hunters, "predator_velocity": hunters}
        fields |= {"prey_velocity": prey} if has_velocities else {}
        bodies = Axis("body", self._prey + self._predators), Axis("phase", self._case.state_rows)
        self._measured = Survey._fields.index("centre_x" if has_velocities else "polarization")
        series = ("prey", "predator", *Survey._fields[: self._measured])
        most = self._prey if self._case.parameters.kill_radius else 0
        captures = EventTable("captures", _CAPTURE_COLUMNS, most)
        return Contents(fields, series, {"bodies": ArraySpec(bodies, "float64")}, captures)

    @classmethod
    def check_inputs(cls, case: SwarmCase) -> Sequence[str]:
        if not case.initial.file:
            return ()
        bodies, warnings = read_start(case.initial.file, case.has_velocities)
        given_start(case, bodies, Communicator(), shared=False)
        return warnings

    @classmethod
    def workload(cls, case: SwarmCase, ranks: int) -> Workload:
        return workload(case, ranks)

    def compile(self) -> None:
        self._compiled = CompiledRules(self._case, self._predators)
        alone = Sharing(Communicator(), Stopwatch())
        few = OwnPrey(self._case, self._compiled.rules, self._predators, alone)
        few.compile(self._prey, self.sharing.size > 1)
        given, row, table = (few.held, self._progress), np.empty(0), np.empty((0, 0))
        advance = vicsek.advance if self.clock else stepping.advance
        self._advance = unchecked(advance, *given, 0.0, 0, row, table)
        if not self.clock:
            self._look_now = unchecked(stepping.look_now, *given, table)
        wrap(few.held.state, self._case.box)

    def allocate(self) -> None:
        self.own = OwnPrey(self._case, self._compiled.rules, self._predators, self.sharing)
        self.own.take(np.arange(0), np.zeros((self._case.state_rows, self._predators)))

    def start(self) -> None:
        case, among = self._case, self.sharing.comm
        if case.initial.file:
            state = given_start(case, self._given, self._comm, shared=among.size > 1)
        else:
            state = preset_start(case, among)
        mine, self._given = share(self._prey, among.size, among.rank), None
        self.own.take(np.arange(mine.start, mine.stop), state)
        if self.own.held.rules.kill_radius:
            self._remove(caught_now(self.own.held, 0.0, self.sharing, at_least_one=False))
        self._go(0.0, 0, ())  # It measures the start.
        if not self.clock:
            self._take_start(Start(float(self._progress["size"]), float(self._progress["speed"])))
            self._observer.set_pace(law_scales.cohesion_time(case), self._own_time)

    def _take_start(self, start: Start) -> None:
        """Work out what the laws ask of the steps of a swarm that began so."""
        case, self._start = self._case, start
        self._progress["reach"] = reach = law_scales.shortest_reach(case, self._predators, start)
        self._progress["speed_reach"] = law_scales.speed_reach(case)
        self._progress["blur"] = law_scales.capture_blur(case, self._prey, self._predators)
        self._own_time = law_scales.shortest_time(case, self._predators, start, reach)
        if self._comm.is_root:
            law_scales.warn_of_short_steps(case, self._prey, start, reach)

    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        progress, own = self._progress, self.own
        done, away = int(progress["steps"]), int(progress["steps"]) - self._steps_when_home
        if not progress["is_prepared"]:
            if away >= own.pair_sums.steps_at_home:
                own.go_home()
                self._steps_when_home, away = done, 0
            if done and not done % _STEPS_BETWEEN_CHECKS:
                progress["is_stuck"] = self._have_merged()
        pairs = own.held.all_prey * (own.held.all_prey + self._predators) * len(own.held.stages)
        limits = own.pair_sums.steps_at_home - away, -done % _STEPS_BETWEEN_CHECKS or inf
        steps = max(1, int(min(_PAIRS_PER_CALL / pairs, _MOST_STEPS_PER_CALL, *limits)))
        samples = self._go(min(until, self._observer.next_verdict()), steps, sample_times)
        if progress["has_contact"] and not progress["is_prepared"]:
            self._capture()
            samples += self._go(self.time, 0, sample_times[len(samples) :])
        if progress["is_stuck"] and not self.finished:
            known = self._case, self.time, progress, self._start.size
            self.divergence = self._of_all_prey(partial(describe_divergence, *known))
        self._stopwatch.charge("compute")
        return samples

    def _go(self, until: float, steps: int, times: Sequence[float]) -> list[Sequence[float]]:
        """Take up to so many steps, show the observer what is due, and return the samples."""
        times, looks = times[: bisect_right(times, until)], self._observer.due_through(until)
        due = sorted({*times, *looks})
        held, found = self.own.held, np.empty((len(due), len(Survey._fields)))
        done = self._advance(held, self._progress, until, steps, np.array(due, float), found)
        self.time = self._now()
        rows = dict(zip(due[:done], found.tolist(), strict=False))
        for time in looks:
            if time in rows:
                self._observer.observe(time, Survey(*rows[time]), int(self._progress["steps"]))
        self._update_finished()
        counts = [held.all_prey, self._predators]
        return [counts + rows[time][: self._measured] for time in times if time in rows]

    def _now(self) -> float:
        if self.clock:
            return self.clock.time(int(self._progress["steps"]))
        return float(self._progress["now"])

    def _capture(self) -> None:
        held = self.own.held
        if self.clock:
            began = self.clock.time(int(self._progress["steps"]) - 1)
            self._remove(caught_on_the_way(held, began, self.time))
        elif held.rules.noise:
            self._remove(caught_first(held, self.time, float(self._progress["contact"])))
        else:
            self._remove(caught_now(held, self.time, self.sharing, at_least_one=True))

    def _remove(self, captures: Captures) -> None:
        for time, prey, predator in sorted(self.sharing.join(captures[1]).tolist()):
            self._captures.append((time, int(prey), int(predator)))
            self._observer.detector.note_capture(time)
        self.own.remove(captures[0])
        self._progress["has_rates"] = self._progress["has_contact"] = False

    def _update_finished(self) -> None:
        self.finished = not self.own.held.all_prey or (
            self._observer.detector.settled and self._case.time.stop_when_settled
        )

    def _have_merged(self) -> bool:
        known = self._case, self._progress
        return may_merge(*known, self._own_time) and self._of_all_prey(partial(have_merged, *known))

    def _of_all_prey(self, judge: Callable[[Ids, Doubles], T]) -> T:
        """What the root makes of all ids in order, and of the whole state."""
        held, comm = self.own.held, self.sharing.comm
        parts = comm.gather((held.ids, held.state[:, : held.prey]))

        def judged() -> T:
            ids, prey = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
            state = np.hstack([prey[:, np.argsort(ids)], held.state[:, held.prey :]])
            return judge(np.sort(ids), state)

        return comm.on_root(judged)

    def warnings(self) -> list[str]:
        case = self._case
        is_unbridged = self._progress["is_absolute"] and not case.has_velocities
        if not (is_unbridged and case.dynamics.noise and case.parameters.kill_radius):
            return super().warnings()
        return [
            *super().warnings(),
            "This run began under a release that missed captures between two noisy steps, and goes "
            "on in that way. Run it anew for the right rate of capture.",
        ]

    def sample(self) -> Sequence[float]:
        return self._go(self.time, 0, [self.time])[0]

    def take_events(self) -> Sequence[Sequence[float]]:
        taken, self._captures = self._captures, []
        return taken

    def frame(self) -> dict[str, Piece]:
        held, pieces = self.own.held, self._pieces
        state, velocities = self._state_now()
        if held.rules.pairs.box.width and not self.clock:
            wrap(state, held.rules.pairs.box)
        prey = pieces.of_prey(state[:, : held.prey], held.ids, self._prey)
        frame = {
            "prey": Piece(prey.values[:, :2], prey.start),
            "predator": pieces.of_predators(state[:2, held.prey :]),
            "predator_velocity": pieces.of_predators(velocities),
        }
        if len(state) == 4:
            frame["prey_velocity"] = Piece(prey.values[:, 2:], prey.start)
        return frame

    def _state_now(self) -> tuple[Doubles, Doubles]:
        """And the predators' velocities."""
        held = self.own.held
        if self.clock:
            return held.state, held.state[2:, held.prey :]
        velocities = np.empty((2, self._predators))
        self._look_now(held, self._progress, velocities)
        return held.seen, velocities

    def state(self) -> dict[str, Piece]:
        self._saved = self._pieces.of_bodies(self.own.held.state, self.own.held.ids, self._prey)
        return {"bodies": self._saved}

    def findings(self) -> dict[str, Any]:
        counts = {"prey_left": self.own.held.all_prey, "steps": int(self._progress["steps"])}
        return self._observer.detector.findings() | counts | self._observer.means()

    def notes(self) -> dict[str, Any]:
        anchor = {name: self._progress[name].item() for name, _ in ANCHOR}
        return {"time": self.time, "anchor": anchor, "start": self._start} | self._observer.notes()

    def restore(self, notes: dict[str, Any]) -> None:
        """The state is that at the step's beginning, and the step is computed again."""
        self.own.take(*self._pieces.bodies_in(self._saved, self._prey))
        for name, value in (notes["anchor"] | {"now": notes["time"]}).items():
            self._progress[name] = value
        self._given, self._steps_when_home = None, notes["anchor"]["steps"]
        if not self.clock:
            self._take_start(Start(*notes["start"]))
        self._observer.restore(notes)
        self._go(notes["time"], 0, ())
