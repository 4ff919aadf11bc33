"""The one driver: it owns time, output, checkpoints, progress and stopping, for every model."""

import logging
import os
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpc.case.loading import load_case
from hpc.case.schema import Case
from hpc.engines import Engine
from hpc.errors import Diverged, HerdsimError, Paused
from hpc.opening import Opening, digest_inputs, inspect_output, require_same_run
from hpc.parallel.launch import world_team
from hpc.parallel.team import Team
from hpc.pausing import PauseRequest
from hpc.progress import Progress, show_progress
from hpc.schedule import Plan
from hpc.storage.checkpoints import save_checkpoint
from hpc.storage.lock import OutputLock
from hpc.storage.record import Record
from hpc.storage.run_file import RunFile
from hpc.timing import Stopwatch

log = logging.getLogger("herdsim")

_COMMIT_SECONDS = 0.25  # how stale a reader's view, and the progress bar, may be
_SAMPLES_AHEAD = 256  # An engine may take this many in one call.
_GO_ON, _COMMIT, _CHECKPOINT, _PAUSE = range(4)  # Each includes the ones before.


@dataclass(frozen=True)
class RunResult:
    """How a run ended. `postprocess.open_run(result.path)` has the rest."""

    path: Path
    status: str
    time: float
    outcome: str | None
    settling_time: float | None


def run(
    case: Case | str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    comm: Any = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: bool = False,
) -> RunResult:
    """Run a case to its end and write it to `output`. All ranks of `comm` call this together.

    `case` comes from `load_case`, or is anything that it takes. `comm` is an mpi4py communicator;
    without one, the run uses all the ranks that a launcher started, or this process alone.
    `walltime` is in seconds.

    Raises InputError, Diverged, Paused or HerdsimError on every rank. Any other exception on one
    of several ranks aborts the job.
    """
    with world_team() if comm is None else Team(comm) as team, PauseRequest(walltime) as pause:
        checked = case if isinstance(case, Case) else team.on_leader(lambda: load_case(case))
        path = team.on_leader(lambda: Path(os.path.realpath(output)))
        lock = OutputLock(path)
        try:
            record = _run(team, checked, path, lock, pause, resume, overwrite, progress)
        finally:
            lock.release()
    findings = record.findings
    return RunResult(
        path, record.status, record.time, findings["outcome"], findings["settling_time"]
    )


def _run(
    team: Team,
    case: Case,
    path: Path,
    lock: OutputLock,
    pause: PauseRequest,
    resume: bool,
    overwrite: bool,
    progress: bool,
) -> Record:
    stopwatch = Stopwatch()
    stored = team.on_leader(lambda: inspect_output(path, lock, resume, overwrite))
    digests = team.on_leader(lambda: digest_inputs(case))
    engine = case.make_engine(team, stopwatch)
    plan = Plan(case.time.end, case.output.frame_every, case.output.series_every, engine.clock)
    opening = Opening(team, case, digests, engine, plan, path, lock)
    if stored:
        team.on_leader(lambda: require_same_run(case, digests, plan.end, stored))
        if stored.record.status == "diverged":
            raise Diverged(str(stored.record.message))
        if stored.record.status == "complete" and stored.record.time == plan.end:
            return stored.record
    else:
        opening.require_room()
    stopwatch.charge("setup")

    # Many ranks filling one cache at once would race, and repeat the same work.
    team.on_leader(engine.compile)
    if not team.leads:
        engine.compile()
    stopwatch.charge("compile")

    engine.allocate()
    file = opening.resume(stored) if stored else opening.begin()
    if file is None:
        assert stored
        return stored.record
    if team.leads and plan.end != case.time.end:
        log.warning("time.end = %s is not a whole step; ending at %s", case.time.end, plan.end)
    stopwatch.charge("setup")

    loop = _Loop(team, engine, plan, file, stopwatch, 60 * case.output.checkpoint_minutes)
    try:
        with closing(show_progress(progress and team.leads, "t =", engine.time, plan.end)) as shown:
            loop.run(pause, shown)
    except HerdsimError:
        file.close()  # Collective, so only for errors that every rank has.
        raise
    file.close()
    return file.record


class _Loop:
    def __init__(
        self,
        team: Team,
        engine: Engine,
        plan: Plan,
        file: RunFile,
        stopwatch: Stopwatch,
        checkpoint_seconds: float,
    ) -> None:
        self._team, self._engine, self._plan, self._file = team, engine, plan, file
        self._stopwatch, self._earlier_timing = stopwatch, file.record.timing
        self._checkpoint_seconds = checkpoint_seconds
        self._checkpoint_due = time.monotonic() + checkpoint_seconds
        self._commit_due = 0.0
        # A checkpoint comes after the output that was due at its time.
        done = engine.time if file.record.checkpoints else -1.0
        self._frame_index = plan.frames.count_through(done)
        self._sample_index = plan.samples.count_through(done)
        self._coming_samples: list[float] = []

    def run(self, pause: PauseRequest, progress: Progress) -> None:
        engine, plan = self._engine, self._plan
        self._record([engine.sample()] if self._sample_index == 0 else [])
        while engine.time < plan.end and not (engine.finished or engine.divergence):
            if order := self._agree_on_order(pause):
                self._obey(order)
                progress.update(engine.time)
            until = min(plan.frames.time(self._frame_index), self._coming_samples[-1], plan.end)
            self._record(engine.advance(until, self._coming_samples))
        self._finish()

    def _record(self, samples: list[Sequence[float]]) -> None:
        """Take the samples that were next, and a frame if one is due."""
        engine, plan, coming = self._engine, self._plan, self._coming_samples
        wanted = range(
            self._sample_index + len(coming), self._sample_index + len(samples) + _SAMPLES_AHEAD
        )
        coming += map(plan.samples.time, wanted)
        self._file.add_samples(coming[: len(samples)], samples)
        self._file.add_events(engine.take_events())
        del coming[: len(samples)]
        self._sample_index += len(samples)
        if engine.time == plan.frames.time(self._frame_index):
            self._file.add_frame(engine.time, engine.frame())
            self._frame_index += 1
        self._stopwatch.charge("output")

    def _agree_on_order(self, pause: PauseRequest) -> int:
        """Clocks and signals differ between ranks, so all follow the most urgent."""
        now = time.monotonic()
        if pause.made(now):
            order = _PAUSE
        elif now >= self._checkpoint_due:
            order = _CHECKPOINT
        else:
            order = _COMMIT if now >= self._commit_due else _GO_ON
        return self._team.highest(order)

    def _obey(self, order: int) -> None:
        if order >= _CHECKPOINT:
            save_checkpoint(self._team, self._engine, self._file)
            self._checkpoint_due = time.monotonic() + self._checkpoint_seconds
        self._update_record("paused" if order == _PAUSE else "running")
        self._file.commit(durably=order >= _CHECKPOINT)
        self._commit_due = time.monotonic() + _COMMIT_SECONDS
        self._stopwatch.charge("output")
        if order == _PAUSE:
            raise Paused(
                f"paused at t = {self._engine.time:.10g} of {self._plan.end:.10g}. "
                "Continue with the same command and --resume."
            )

    def _finish(self) -> None:
        engine, plan, file = self._engine, self._plan, self._file
        # The checkpoint first: a longer run has no output here, and must not count any.
        self._obey(_CHECKPOINT)
        if plan.samples.time(self._sample_index - 1) < engine.time:
            file.add_samples([engine.time], [engine.sample()])
        if plan.frames.time(self._frame_index - 1) < engine.time:
            file.add_frame(engine.time, engine.frame())
        self._update_record("diverged" if engine.divergence else "complete")
        if engine.divergence:
            file.record.message = engine.divergence
            file.record.findings |= {"outcome": "undecided", "settling_time": None}
        file.finish()
        if engine.divergence:
            raise Diverged(engine.divergence)

    def _update_record(self, status: str) -> None:
        record = self._file.record
        record.status, record.time, record.findings = (
            status,
            self._engine.time,
            self._engine.findings(),
        )
        self._stopwatch.charge("output")
        record.timing = {
            phase: round(seconds + self._earlier_timing.get(phase, 0.0), 6)
            for phase, seconds in self._stopwatch.mean_over(self._team).items()
        }
