"""The one time loop, for every model.

Each turn lets the engine advance a little, and stores the samples and the frame that have come due.
Those are scheduled in model time, so they never depend on the machine. Three other actions are
scheduled by the wall clock, and change no result:

- a *commit* makes what has been written so far visible to readers, and safe against a kill;
- a *checkpoint* also saves the state from which the run can be resumed;
- a *pause* saves a checkpoint and raises Paused.
"""

import time
from collections.abc import Sequence
from math import isnan

from hpc.driver.engine import Engine
from hpc.driver.pausing import PauseRequest
from hpc.driver.progress import Progress
from hpc.driver.schedule import Plan
from hpc.driver.timing import Stopwatch
from hpc.errors import Paused, how_to_resume
from hpc.parallel.communicator import Communicator
from hpc.storage.checkpoints import State, save_checkpoint
from hpc.storage.writing.run_file import CheckpointsOnly, RunFile

_FRESH_SECONDS = 0.25  # between updates of the progress bar, and the least between commits
_STALEST_SECONDS = 30.0  # the most between commits, on a slow disk
_WORK_PER_COMMIT = 50  # A commit waits for the disk, so the next waits this many times as long.
_SAMPLES_AHEAD = 256  # An engine may take this many in one call.
_GO_ON, _COMMIT, _CHECKPOINT, _PAUSE = range(4)  # actions, each of which includes those before


class Loop:
    """Takes an engine from its present time to the end of the plan. All ranks run it together."""

    def __init__(
        self,
        comm: Communicator,
        engine: Engine,
        plan: Plan,
        file: RunFile | CheckpointsOnly,
        stopwatch: Stopwatch,
        checkpoint_seconds: float,
    ) -> None:
        self._comm, self._engine, self._plan, self._file = comm, engine, plan, file
        self._stopwatch, self._earlier_timing = stopwatch, file.record.timing
        self._checkpoint_seconds = checkpoint_seconds
        self._checkpoint_due = time.monotonic() + checkpoint_seconds
        self._commit_due = time.monotonic() + _FRESH_SECONDS
        frames_done, samples_done = file.record.done_through()
        self._frame_index = plan.frames.count_through(frames_done)
        self._sample_index = plan.samples.count_through(samples_done)
        self._coming_samples: list[float] = []

    def run(self, pause: PauseRequest, progress: Progress) -> None:
        """Returns when the engine has reached its end, has diverged or asks to start over. Raises
        Paused if `pause` is made."""
        engine, plan = self._engine, self._plan
        self._store_output(
            [engine.sample()] if plan.samples.time(self._sample_index) == engine.time else []
        )
        progress_due = 0.0
        while engine.time < plan.end and not (engine.finished or engine.divergence):
            now = time.monotonic()
            if action := self._agree_on_action(pause, now):
                self._act(action)
            if now >= progress_due:
                progress.update(engine.time)
                progress_due = now + _FRESH_SECONDS
            until = min(plan.frames.time(self._frame_index), self._coming_samples[-1], plan.end)
            self._store_output(engine.advance(until, self._coming_samples))
            if engine.start_over:  # With no checkpoint, so that a resume comes to the same point.
                return
        # The checkpoint comes before the last checks and output. If the run is extended, it has no
        # output at this time, so the checkpoint must not count the final frame and sample.
        if isinstance(self._file, RunFile):
            self._act(_CHECKPOINT)
        engine.conclude()

    def _store_output(self, samples: list[Sequence[float]]) -> None:
        """Store these samples, which are the next in the schedule, any events, and a frame if one
        is due. Keeps the list of coming sample times filled."""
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

    def _agree_on_action(self, pause: PauseRequest, now: float) -> int:
        """Clocks and signals differ between ranks, so all take the most urgent action that any
        needs."""
        if pause.made(now):
            action = _PAUSE
        elif now >= self._checkpoint_due:
            action = _CHECKPOINT
        else:
            action = _COMMIT if now >= self._commit_due else _GO_ON
        return self._comm.max(action)

    def _act(self, action: int) -> None:
        """Commit, after a checkpoint if the action calls for one. Then pause, if it calls for
        that."""
        if action >= _CHECKPOINT:
            state = State(self._engine.contents.state, self._engine.state())
            save_checkpoint(self._comm, self._file, state, self._engine.notes())
            self._checkpoint_due = time.monotonic() + self._checkpoint_seconds
        self._update_record("paused" if action == _PAUSE else "running")
        began = time.monotonic()
        self._file.commit()
        now = time.monotonic()
        gap = max(_WORK_PER_COMMIT * (now - began), _FRESH_SECONDS)
        self._commit_due = now + min(gap, _STALEST_SECONDS)
        self._stopwatch.charge("output")
        if action == _PAUSE:
            raise Paused(
                f"paused at t = {self._engine.time:.10g} of {self._plan.end:.10g}. "
                f"{how_to_resume()}"
            )

    def finish(self, pause: PauseRequest) -> None:
        """Store the final state, and commit the last record."""
        engine, file = self._engine, self._file
        last = engine.sample()
        file.record.last_sample = {
            name: None if isnan(value) else value
            for name, value in zip(engine.contents.series, last, strict=True)
        }
        if file.record.sample_time < engine.time:
            file.add_samples([engine.time], [last])
        if file.record.frame_time < engine.time:
            file.add_frame(engine.time, engine.frame())
        self._update_record("diverged" if engine.divergence else "complete")
        if engine.divergence:
            file.record.message = engine.divergence
            file.record.findings |= {"outcome": "undecided", "settling_time": None}
        try:
            file.finish(pause.made_by_now)
        except Paused:  # A resume comes back here from the last checkpoint.
            file.record.message = None
            self._update_record("paused")
            file.commit()
            raise

    def _update_record(self, status: str) -> None:
        """Bring the record in memory up to date. The next commit writes it."""
        record = self._file.record
        record.status = status
        record.time = self._engine.time
        record.findings = self._engine.findings()
        if warnings := self._engine.warnings():
            record.findings["warnings"] = warnings
        self._stopwatch.charge("output")
        record.timing = {
            phase: round(seconds + self._earlier_timing.get(phase, 0.0), 6)
            for phase, seconds in self._stopwatch.mean_over(self._comm).items()
        }
