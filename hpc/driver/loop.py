"""The driver's loop: advances an engine, and writes, saves or pauses when it is time to."""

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

_FRESH_SECONDS = 0.25  # how stale the progress bar may be, and on a fast disk a reader's view
_STALEST_SECONDS = 30.0  # on a slow one
_WORK_PER_COMMIT = 50  # A commit waits for the disk, so the next waits this many times as long.
_SAMPLES_AHEAD = 256  # An engine may take this many in one call.
_GO_ON, _COMMIT, _CHECKPOINT, _PAUSE = range(4)  # Each includes the ones before.


class Loop:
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
        engine, plan = self._engine, self._plan
        self._record(
            [engine.sample()] if plan.samples.time(self._sample_index) == engine.time else []
        )
        progress_due = 0.0
        while engine.time < plan.end and not (engine.finished or engine.divergence):
            now = time.monotonic()
            if order := self._agree_on_order(pause, now):
                self._obey(order)
            if now >= progress_due:
                progress.update(engine.time)
                progress_due = now + _FRESH_SECONDS
            until = min(plan.frames.time(self._frame_index), self._coming_samples[-1], plan.end)
            self._record(engine.advance(until, self._coming_samples))
        self._finish(pause)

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

    def _agree_on_order(self, pause: PauseRequest, now: float) -> int:
        """Clocks and signals differ between ranks, so all follow the most urgent."""
        if pause.made(now):
            order = _PAUSE
        elif now >= self._checkpoint_due:
            order = _CHECKPOINT
        else:
            order = _COMMIT if now >= self._commit_due else _GO_ON
        return self._comm.max(order)

    def _obey(self, order: int) -> None:
        if order >= _CHECKPOINT:
            state = State(self._engine.contents.state, self._engine.state())
            save_checkpoint(self._comm, self._file, state, self._engine.notes())
            self._checkpoint_due = time.monotonic() + self._checkpoint_seconds
        self._update_record("paused" if order == _PAUSE else "running")
        began = time.monotonic()
        self._file.commit()
        now = time.monotonic()
        gap = max(_WORK_PER_COMMIT * (now - began), _FRESH_SECONDS)
        self._commit_due = now + min(gap, _STALEST_SECONDS)
        self._stopwatch.charge("output")
        if order == _PAUSE:
            raise Paused(
                f"paused at t = {self._engine.time:.10g} of {self._plan.end:.10g}. "
                f"{how_to_resume()}"
            )

    def _finish(self, pause: PauseRequest) -> None:
        engine, file = self._engine, self._file
        # The checkpoint first: a longer run has no output here, and must not count any.
        if isinstance(file, RunFile):
            self._obey(_CHECKPOINT)
        engine.conclude()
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
        except Paused:  # A resume comes back here from the checkpoint above.
            file.record.message = None
            self._update_record("paused")
            file.commit()
            raise

    def _update_record(self, status: str) -> None:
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
