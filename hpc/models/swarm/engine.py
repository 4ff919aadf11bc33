"""The swarm's engine: it runs the compiled steps, and does what falls between them.

The kernels take many steps in one call. They return here when a frame is due, when a prey has been
caught, and when it is time for prey to migrate between ranks.
"""

import dataclasses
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
from hpc.models.swarm import captures
from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.divergence import describe_divergence, have_merged, may_merge
from hpc.models.swarm.initial.files import Bodies, prey_in_header, read_start
from hpc.models.swarm.initial.states import given_start, preset_start
from hpc.models.swarm.laws import scales
from hpc.models.swarm.laws.rules import CompiledRules
from hpc.models.swarm.laws.scales import InitialScales
from hpc.models.swarm.messages import Messages
from hpc.models.swarm.observer import Observer
from hpc.models.swarm.ownership import Ownership, summation_method
from hpc.models.swarm.pieces import Pieces
from hpc.models.swarm.workload import SHARED_FROM, bytes_needed, workload
from hpc.parallel.arrays import ArraySpec, Axis, Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import share
from hpc.parallel.memory import require_memory
from hpc.storage.contents import Contents, EventTable
from kernels.compile.arrays import Doubles, Integers
from kernels.compile.structs import compile_as_annotated
from kernels.swarm.local_swarm import LocalSwarm
from kernels.swarm.space import wrap, wrap_along_axis
from kernels.swarm.stepping import loop, vicsek
from kernels.swarm.stepping.progress import Progress, StepStart
from kernels.swarm.survey import Survey

T = TypeVar("T")

_CAPTURE_COLUMNS = {"time": "float64", "prey": "int64", "predator": "int64"}
# These two keep a compiled call short, so that a run can pause at any moment.
_MOST_PAIRS_PER_CALL = 1e8
_MOST_STEPS_PER_CALL = 200
_STEPS_BETWEEN_MERGE_CHECKS = 1000
_NO_SURVEYS = np.empty((0, len(Survey._fields)))


class SwarmEngine(Engine):
    _case: SwarmCase

    def __init__(self, case: SwarmCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        super().__init__(case, comm, stopwatch)
        self.clock = StepClock(case.time.step or 1) if case.is_vicsek else None
        self._from_file: Bodies | None = None  # on the root alone, until the run starts
        self._initial_prey, self._predators = case.initial.prey or 0, case.initial.predators or 0
        if case.initial.file:
            if prey := comm.on_root(partial(prey_in_header, case.initial.file)):
                self._require_memory(prey, 0, f"initial.file, with {prey} prey,")
            self._initial_prey, self._predators, self.input_warnings = comm.on_root(self._read_file)
        case.dynamics.fixed_flags(self._predators)  # It refuses predators that do not exist.

        # A small swarm is not shared: each rank runs all of it, and they share only the output.
        sharers = comm if self._initial_prey >= SHARED_FROM else Communicator()
        self.messages = Messages(sharers, stopwatch)
        self._pieces = Pieces(comm, Messages(sharers, Stopwatch()))  # Its time counts as output.

        self._observer = Observer(case, self._predators, self.clock)
        self._progress, self._last_migration = Progress(), 0
        self._initial_scales, self._shortest_time = InitialScales(0.0, 0.0), 0.0
        self._new_captures: list[tuple[float, int, int]] = []
        cause = f"a swarm of {self._initial_prey} prey and {self._predators} predators"
        self._require_memory(self._initial_prey, self._predators, cause)
        # The series are the two counts, and the first so many fields of a Survey.
        first_unused = "centre_x" if case.has_velocities else "polarization"
        self._survey_series = Survey._fields.index(first_unused)
        self.contents = self._contents()

    def _require_memory(self, prey: int, predators: int, cause: str) -> None:
        ranks = self._comm.size if prey >= SHARED_FROM else 1
        needed = bytes_needed(self._case, prey, predators, ranks)
        require_memory(self._comm, needed, cause, "Use fewer, or more nodes.")

    def _read_file(self) -> tuple[int, int, list[str]]:
        """Returns the numbers of prey and predators, and any warnings."""
        assert self._case.initial.file
        self._from_file, warnings = read_start(self._case.initial.file, self._case.has_velocities)
        return len(self._from_file[0]), len(self._from_file[1]), warnings

    def _contents(self) -> Contents:
        case, component = self._case, Axis("component", 2)
        prey = ArraySpec((Axis("particle", self._initial_prey), component), "float64")
        hunters = ArraySpec((Axis("hunter", self._predators), component), "float64")
        fields = {"prey": prey, "predator": hunters, "predator_velocity": hunters}
        fields |= {"prey_velocity": prey} if case.has_velocities else {}
        series = ("prey", "predator", *Survey._fields[: self._survey_series])
        bodies = Axis("body", self._initial_prey + self._predators), Axis("phase", case.state_rows)
        most_captures = self._initial_prey if case.parameters.kill_radius else 0
        events = EventTable("captures", _CAPTURE_COLUMNS, most_captures)
        return Contents(fields, series, {"bodies": ArraySpec(bodies, "float64")}, events)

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

    @property
    def swarm(self) -> LocalSwarm:
        return self.ownership.swarm

    def compile(self) -> None:
        """If captures later call for another method of summation, that is compiled then."""
        case, prey = self._case, self._initial_prey
        self._compiled = CompiledRules(case, self._predators)
        rules = self._compiled.rules
        self.ownership = Ownership(case, rules, self._predators, self.messages)
        self._advance = compile_as_annotated(vicsek.advance if self.clock else loop.advance)
        kernels = summation_method(case, rules, prey, self.messages).kernels(prey)
        for kernel in kernels + ([wrap_along_axis] if case.box.width else []):
            compile_as_annotated(kernel)

    def allocate(self) -> None:
        self.ownership.take(np.arange(0), np.zeros((self._case.state_rows, self._predators)))

    def start(self) -> None:
        case, sharers = self._case, self.messages.comm
        if case.initial.file:
            state = given_start(case, self._from_file, self._comm, shared=sharers.size > 1)
        else:
            state = preset_start(case, sharers)
        mine, self._from_file = share(self._initial_prey, sharers.size, sharers.rank), None
        self.ownership.take(np.arange(mine.start, mine.stop), state)
        if self.swarm.rules.kill_radius:
            self._remove(captures.within_kill_radius(self.swarm, 0.0, self.messages, False))
        self._run_kernel(0.0, 0, ())  # It takes no step, but measures the size and the speed.
        if not self.clock:
            self._set_law_scales(InitialScales(self._progress.size, self._progress.speed))
            self._observer.set_interval(scales.cohesion_time(case), self._shortest_time)

    def _set_law_scales(self, initial: InitialScales) -> None:
        """Work out what the laws ask of the steps, for a swarm that began with these scales."""
        case, progress, self._initial_scales = self._case, self._progress, initial
        progress.reach = scales.shortest_reach(case, self._predators, initial)
        progress.speed_reach = scales.speed_reach(case)
        progress.capture_kick = scales.capture_kick(case, self._initial_prey, self._predators)
        self._shortest_time = scales.shortest_time(case, self._predators, initial, progress.reach)
        if self._comm.is_root:
            scales.warn_of_short_steps(case, self._initial_prey, initial, progress.reach)

    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        progress = self._progress
        if not progress.is_prepared:  # It is between two steps.
            if self._steps_until_migration() <= 0:
                self.ownership.migrate()
                self._last_migration = progress.steps
            if progress.steps and not progress.steps % _STEPS_BETWEEN_MERGE_CHECKS:
                progress.is_stuck = self._have_merged()
        until = min(until, self._observer.next_verdict())
        samples = self._run_kernel(until, self._steps_for_one_call(), sample_times)
        if progress.has_contact and not progress.is_prepared:  # That step has been committed.
            self._remove(self._caught_in_last_step())
            samples += self._run_kernel(self.time, 0, sample_times[len(samples) :])
        if progress.is_stuck and not self.finished:
            known = self._case, self.time, progress, self._initial_scales.size
            self.divergence = self._judge_on_root(partial(describe_divergence, *known))
        self._stopwatch.charge("compute")
        return samples

    def _steps_until_migration(self) -> float:
        due = self._last_migration + self.ownership.summation.steps_between_migrations
        return due - self._progress.steps

    def _steps_for_one_call(self) -> int:
        prey, stages = self.swarm.total_prey, len(self.swarm.stages)
        affordable = _MOST_PAIRS_PER_CALL / (prey * (prey + self._predators) * stages)
        until_check = -self._progress.steps % _STEPS_BETWEEN_MERGE_CHECKS or inf
        steps = min(affordable, _MOST_STEPS_PER_CALL, self._steps_until_migration(), until_check)
        return max(1, int(steps))

    def _run_kernel(
        self, until: float, most_steps: int, sample_times: Sequence[float]
    ) -> list[Sequence[float]]:
        """Step toward `until`, and survey the swarm on the way, for the series and the observer.
        Returns the samples at those of `sample_times` that were reached."""
        swarm, progress, observer = self.swarm, self._progress, self._observer
        sample_times = sample_times[: bisect_right(sample_times, until)]
        observation_times = observer.times_due(until)
        times = sorted({*sample_times, *observation_times})
        rows = np.empty((len(times), len(Survey._fields)))
        reached = self._advance(swarm, progress, until, most_steps, np.array(times, float), rows)
        self.time = self.clock.time(progress.steps) if self.clock else progress.now
        surveys = dict(zip(times[:reached], rows.tolist(), strict=False))
        for time in observation_times:
            if time in surveys:
                observer.observe(time, Survey(*surveys[time]), progress.steps)
        stops_early = observer.detector.settled and self._case.time.stop_when_settled
        self.finished = stops_early or not swarm.total_prey
        counts, kept = [swarm.total_prey, self._predators], self._survey_series
        return [counts + surveys[time][:kept] for time in sample_times if time in surveys]

    def _caught_in_last_step(self) -> captures.Captures:
        swarm, progress = self.swarm, self._progress
        if self.clock:
            return captures.during_step(swarm, self.clock.time(progress.steps - 1), self.time)
        if swarm.rules.noise:
            return captures.at_first_contact(swarm, self.time, progress.contact_fraction)
        return captures.within_kill_radius(swarm, self.time, self.messages, at_least_one=True)

    def _remove(self, caught: captures.Captures) -> None:
        for time, prey, predator in sorted(self.messages.allgather(caught.events).tolist()):
            self._new_captures.append((time, int(prey), int(predator)))
            self._observer.detector.note_capture(time)
        self.ownership.remove(caught.is_caught)
        self._progress.has_first_stage = self._progress.has_contact = False

    def _have_merged(self) -> bool:
        case, progress = self._case, self._progress
        if not may_merge(case, progress, self._shortest_time):
            return False
        return self._judge_on_root(partial(have_merged, case, progress))

    def _judge_on_root(self, judge: Callable[[Integers, Doubles], T]) -> T:
        """Gather the ids and the state of the whole swarm on the root, in the order of the ids, and
        give all ranks what `judge` makes of those."""
        swarm, comm = self.swarm, self.messages.comm
        own_prey, predators = np.hsplit(swarm.state, [swarm.local_prey])
        parts = comm.gather((swarm.ids, own_prey))

        def judged() -> T:
            ids, prey = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
            return judge(np.sort(ids), np.hstack([prey[:, np.argsort(ids)], predators]))

        return comm.on_root(judged)

    def warnings(self) -> list[str]:
        case = self._case
        lacks_bridges = self._progress.is_absolute and not case.has_velocities
        if not (lacks_bridges and case.dynamics.noise and case.parameters.kill_radius):
            return super().warnings()
        return [
            *super().warnings(),
            "This run began under a release that missed captures between two noisy steps, and goes "
            "on in that way. Run it anew for the right rate of capture.",
        ]

    def sample(self) -> Sequence[float]:
        return self._run_kernel(self.time, 0, [self.time])[0]

    def take_events(self) -> Sequence[Sequence[float]]:
        taken, self._new_captures = self._new_captures, []
        return taken

    def frame(self) -> dict[str, Piece]:
        swarm, pieces, count = self.swarm, self._pieces, self.swarm.local_prey
        if self.clock:
            state, velocities = swarm.state, swarm.state[2:, count:]
        else:
            # With no steps to take and no room for a survey, it only interpolates.
            self._advance(swarm, self._progress, self.time, 0, np.array([self.time]), _NO_SURVEYS)
            state, velocities = swarm.interpolated, loop.predator_velocities(swarm, self._progress)
            wrap(state, swarm.rules.box)
        prey = pieces.of_prey(state[:, :count], swarm.ids, self._initial_prey)
        frame = {
            "prey": Piece(prey.values[:, :2], prey.start),
            "predator": pieces.of_predators(state[:2, count:]),
            "predator_velocity": pieces.of_predators(velocities),
        }
        if self._case.has_velocities:
            frame["prey_velocity"] = Piece(prey.values[:, 2:], prey.start)
        return frame

    def state(self) -> dict[str, Piece]:
        """That at the start of the present step, which a resumed run then takes again."""
        self._saved = self._pieces.of_bodies(self.swarm.state, self.swarm.ids, self._initial_prey)
        return {"bodies": self._saved}

    def findings(self) -> dict[str, Any]:
        counts = {"prey_left": self.swarm.total_prey, "steps": self._progress.steps}
        return self._observer.detector.findings() | counts | self._observer.means()

    def notes(self) -> dict[str, Any]:
        names = [field.name for field in dataclasses.fields(StepStart)]
        step_start = {name: getattr(self._progress, name) for name in names}
        notes = {"time": self.time, "anchor": step_start, "start": self._initial_scales}
        return notes | self._observer.notes()

    def restore(self, notes: dict[str, Any]) -> None:
        self.ownership.take(*self._pieces.bodies_in(self._saved, self._initial_prey))
        self._progress = Progress(**notes["anchor"], now=notes["time"])
        self._from_file, self._last_migration = None, self._progress.steps
        if not self.clock:
            self._set_law_scales(InitialScales(*notes["start"]))
        self._observer.restore(notes)
        self._run_kernel(notes["time"], 0, ())
