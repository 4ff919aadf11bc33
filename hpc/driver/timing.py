"""Measures where a run's wall-clock time goes, for `herdsim info` and scaling studies."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Literal, get_args

import numpy as np

from hpc.parallel.communicator import Communicator

Phase = Literal["setup", "compile", "compute", "exchange", "output"]
PHASES = get_args(Phase)


class Stopwatch:
    """Splits time into laps, so that every second is charged to exactly one phase."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self._lap_began = perf_counter()

    def charge(self, phase: Phase) -> None:
        """Book the time since the last call to this phase."""
        now = perf_counter()
        self.seconds[phase] += now - self._lap_began
        self._lap_began = now

    @contextmanager
    def all_to(self, phase: Phase) -> Iterator[None]:
        """Whatever is charged within goes to this phase instead."""
        before = dict(self.seconds)
        yield
        self.charge(phase)
        spent = sum(self.seconds.values()) - sum(before.values())
        self.seconds = before | {phase: before[phase] + spent}

    def mean_over(self, comm: Communicator) -> dict[str, float]:
        """Each phase's seconds, averaged over the ranks. Collective."""
        totals = np.array(list(self.seconds.values()))
        comm.allreduce_sum(totals)
        return dict(zip(PHASES, (totals / comm.size).tolist(), strict=True))
