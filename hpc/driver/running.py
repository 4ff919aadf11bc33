"""Takes one run through its stages: check, compile, allocate, start or restore, open the file,
loop.

Whatever can refuse the run comes before the file is opened, so a refusal writes nothing, and
until then a signal abandons the work. An engine that finds its own choices too coarse asks to start
over, and the new run then replaces the file.
"""

import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from math import isclose
from pathlib import Path

from hpc.case.schema import Case
from hpc.driver.engine import Engine, StartOver
from hpc.driver.loop import Loop
from hpc.driver.pausing import Interruptible, PauseRequest
from hpc.driver.progress import show_progress
from hpc.driver.resuming import (
    case_to_resume,
    continue_file,
    has_room_for_notes,
    require_same_run,
    restore,
)
from hpc.driver.schedule import Plan, StepClock
from hpc.driver.timing import Stopwatch
from hpc.errors import HerdsimError, InputError, how_to_resume
from hpc.parallel.communicator import Communicator
from hpc.storage import migrations
from hpc.storage.contents import Contents
from hpc.storage.format import Record
from hpc.storage.reader import StoredRun
from hpc.storage.writing.layout import Layout
from hpc.storage.writing.output import RunOutput
from hpc.storage.writing.replacing import Original
from hpc.storage.writing.run_file import CheckpointsOnly, RunFile

log = logging.getLogger("herdsim")

_NEVER = 1e30  # as an output interval


def plan_of(case: Case, clock: StepClock | None) -> Plan:
    """When this case's output is due, on the steps of an engine's clock."""
    return Plan(case.time.end, case.output.frame_every, case.output.series_every, clock)


def planned_layout(engine: Engine, plan: Plan, digests: dict[str, str]) -> Layout:
    """The layout of the run file for a run from its start. `digests` are those of its input
    files."""
    case = engine.case
    events = engine.contents.events.most_rows if engine.contents.events else 0
    keys, arrays = case.resolved(), tuple(case.input_arrays())
    room = *plan.room_after(), events
    return Layout(
        engine.contents, *room, keys, digests, arrays, engine.mask, case.choices._asdict()
    )


def _least_layout(case: Case, contents: Contents, clock: StepClock | None) -> Layout:
    """That of what `Engine.foresee` tells."""
    return Layout(contents, *plan_of(case, clock).room_after(), 0, case.resolved(), {})


@dataclass(frozen=True)
class RunOptions:
    """How to run a case. None of it affects the result."""

    pause: PauseRequest
    resume: bool = False
    overwrite: bool = False
    resaved: bool = False  # The user vouches that changed input files have the same values.
    progress: bool | None = False
    keep_output: bool = True  # If not, a file is made only if there is a checkpoint to save.
    warn: Callable[[list[str]], None] | None = None  # is given the warnings before the first step


def drive(
    engine_class: type[Engine], case: Case, comm: Communicator, path: Path, options: RunOptions
) -> Record:
    """Run a case into the file at `path`, and return its last record, which says complete or
    diverged. All ranks call this together."""
    comm.on_root(lambda: case.require_apart(path))
    with closing(RunOutput(comm, path)) as output:
        stored = output.inspect(options.resume, options.overwrite)
        if stored:
            case = case_to_resume(case, stored)
            for array in case.input_arrays():
                array.kept_in = array.kept_in or path
        with Interruptible(comm):
            digests = comm.on_root(case.input_digests)
        run: _Run | Record = _Run(engine_class, case, digests, output, stored, options, Stopwatch())
        while isinstance(run, _Run):
            run = run.to_its_end()
        return run


class _Run:
    """The stages of one run. `stored` is the run that it resumes, if any."""

    def __init__(
        self,
        engine_class: type[Engine],
        case: Case,
        digests: dict[str, str],
        output: RunOutput,
        stored: StoredRun | None,
        options: RunOptions,
        stopwatch: Stopwatch,
    ) -> None:
        self._output, self._stored, self._options = output, stored, options
        self._comm, self._stopwatch = output.comm, stopwatch
        needs_disk = options.keep_output and not stored
        is_anew = case.choices.abandoned and not stored  # An earlier attempt has left its file.
        self._if_stopped = f"stopped while starting over. {how_to_resume()}" if is_anew else None
        with Interruptible(self._comm, self._if_stopped):
            case = engine_class.completed(case, self._comm)
            if (least := engine_class.foresee(case, self._comm)) and needs_disk:
                output.require_room(_least_layout(case, *least))
            self._engine = engine = engine_class(case, self._comm, stopwatch)
        self._case: Case = engine.case
        silent = Plan(case.time.end, _NEVER, _NEVER, engine.clock)
        self._plan = plan_of(case, engine.clock) if options.keep_output else silent
        self._layout = planned_layout(engine, self._plan, digests)
        if needs_disk:
            output.require_room(self._layout)

    def to_its_end(self) -> "Record | _Run":
        """Returns its last record, or the run that is to take its place."""
        engine, stored = self._engine, self._stored
        if stored and self._has_ended(stored):
            return stored.record
        if stored and engine.start_over and not self._would_lose_frames(stored.record):
            return self._anew(engine.start_over)
        self._stopwatch.charge("setup")
        with Interruptible(self._comm, self._if_stopped):
            self._compile()
        with self._stopwatch.all_to("compute" if engine.contents.steady else "setup"):
            with Interruptible(self._comm, self._if_stopped):
                engine.allocate()
                record = restore(engine, self._output, stored.record if stored else Record())
            if stored and stored.record.status == "complete" and engine.finished:
                return stored.record
            file = self._open(record) if self._options.keep_output else self._stand_in(record)
        try:
            loop = self._loop(file)
            if not (successor := self._successor(file.record)):
                loop.finish(self._options.pause)
        except HerdsimError:
            file.close()  # Collective, so only for errors that every rank has.
            raise
        file.close()
        return successor or file.record

    def _successor(self, record: Record) -> "_Run | None":
        """The run from the start that the engine asks for, if any. If that cannot be made, this one
        ends as diverged."""
        engine = self._engine
        if not (asked := engine.start_over):
            return None
        try:
            if self._would_lose_frames(record):
                raise InputError(
                    "To start over would lose the frames of the run's earlier [output] keys. Run "
                    "it anew, into another file."
                )
            return self._anew(asked)
        except InputError as error:
            engine.divergence = engine.divergence or f"{asked.reason} {error}"
            return None

    def _would_lose_frames(self, record: Record) -> bool:
        """Whether the file has frames at times that the present [output] keys do not give. Its
        last may be that of an earlier end."""
        frames = self._plan.frames
        due = frames.count_through(record.frame_time)
        is_on_time = not due or frames.time(due - 1) == record.frame_time
        is_at_end = record.status == "complete" and not is_on_time
        return record.frames != due + is_at_end or not (is_on_time or is_at_end)

    def _anew(self, asked: StartOver) -> "_Run":
        case, options = self._case.choosing(asked.choices, asked.abandoned), self._options
        same = self._layout.input_digests, self._output, None, options, self._stopwatch
        run = _Run(type(self._engine), case, *same)
        if options.progress and self._comm.is_root:
            log.warning("%s Starting over.", asked.reason)
        return run

    def _has_ended(self, stored: StoredRun) -> bool:
        """Whether the stored run has nothing left to do. Refuses one of another case."""
        case, record, end = self._case, stored.record, self._plan.end
        record.time = migrations.exact_time(record.time, self._engine.clock)
        digests, resaved = self._layout.input_digests, self._options.resaved
        self._comm.on_root(lambda: require_same_run(case, digests, end, stored, resaved))
        ended = record.status == "diverged" or (record.status == "complete" and record.time == end)
        if ended and self._comm.is_root and stored.case["output"] != case.resolved()["output"]:
            log.warning(
                "%s has ended, so the new [output] keys have nothing to affect", self._output.path
            )
        return ended

    def _compile(self) -> None:
        """The root fills the cache, so that the other ranks need not repeat its work."""
        for is_my_turn in (self._comm.is_root, not self._comm.is_root):
            with self._comm.sharing_errors(is_long_wait=True):
                if is_my_turn:
                    self._engine.compile()
        self._stopwatch.charge("compile")

    def _open(self, record: Record) -> RunFile:
        """The run file, with room for all the output that is still to come."""
        if not self._stored:
            return self._output.create(self._layout, record)
        frames, samples = self._plan.room_after(*record.done_through())
        layout = replace(
            self._layout,
            frames=record.frames + frames,
            samples=record.samples + samples,
            input_digests=self._stored.input_digests | self._layout.input_digests,
        )
        return continue_file(self._output, self._stored, layout, record, self._options.pause)

    def _stand_in(self, record: Record) -> CheckpointsOnly:
        """In place of the run file where no output is kept, as in a sweep with only a summary."""
        whole = self._engine.contents
        contents = Contents({}, (), whole.state, notes_bytes=whole.notes_bytes)
        layout = replace(self._layout, contents=contents, frames=0, samples=0, events=0)
        if self._stored and not has_room_for_notes(self._stored, layout):
            original = Original(self._stored.places, lambda: False)
            return CheckpointsOnly(record, partial(self._output.create, layout, record, original))
        if self._stored:
            return CheckpointsOnly(
                record, partial(self._output.reopen, layout, record, self._stored)
            )
        return CheckpointsOnly(record, partial(self._output.create, layout, record))

    def _loop(self, file: RunFile | CheckpointsOnly) -> Loop:
        engine, end, typed_end = self._engine, self._plan.end, self._case.time.end
        if self._options.warn:
            self._options.warn(engine.warnings())
        if self._comm.is_root and not isclose(end, typed_end, rel_tol=1e-9):
            log.warning("time.end = %s is not a whole step; ending at %s", typed_end, end)
        between_checkpoints = 60 * self._case.output.checkpoint_minutes
        loop = Loop(self._comm, engine, self._plan, file, self._stopwatch, between_checkpoints)
        shown = self._options.progress if self._comm.is_root else False
        with closing(show_progress(shown, "t =", engine.time, end)) as progress:
            loop.run(self._options.pause, progress)
        return loop
