"""Checks before a sweep's first run that all of its runs can be made.

A sweep should not fail after hours because its last point is too large, or names a bad map. So an
engine is made for every kind of point, which raises what a run would, and tells how much memory and
disk it needs. Points that differ only in their seed are of one kind. The groups share this work.
"""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpc.driver.pausing import Interruptible, PauseRequest
from hpc.driver.running import plan_of, planned_layout
from hpc.driver.timing import Stopwatch
from hpc.errors import Paused, how_to_resume, option
from hpc.models import make_engine
from hpc.parallel.communicator import Communicator
from hpc.parallel.memory import MemoryBudget
from hpc.storage.writing.output import require_disk
from hpc.sweep.folder.sweep_folder import SweepFolder
from hpc.sweep.points.combinations import Combinations


def pause_if_asked(comm: Communicator) -> None:
    """Raise Paused if any rank has been asked to pause. Checking thousands of points takes a while,
    and must not hold up a job at its time limit."""
    with PauseRequest(walltime=None) as pause:
        if comm.max(pause.made_by_now()):
            raise Paused(_stopped_early())


def interruptible(comm: Communicator) -> Interruptible:
    """For a check that may take long even for one point."""
    return Interruptible(comm, _stopped_early())


def _stopped_early() -> str:
    return f"paused before the first run. {how_to_resume()}"


@dataclass
class Preflight:
    """All ranks make one and call `run`."""

    world: Communicator
    group: Communicator
    combinations: Combinations
    folder: SweepFolder | None  # on rank 0
    budget: MemoryBudget
    workers: int = 1  # local processes that will do the runs in place of the one rank

    def __post_init__(self) -> None:
        self._missing = self.folder.missing.values() if self.folder else ()
        self._group_number = self.world.rank // self.group.size
        self._groups = self.world.size // self.group.size

    def run(self) -> None:
        """Raises InputError on all ranks, naming the point that is at fault if there is one."""
        world = self.world
        examples = self._one_of_each("kind")
        costs = self._costs(world.on_root(lambda: _indices(examples)))
        place = {kind: place for place, kind in enumerate(examples)}
        disk, memory = costs[[place[point.kind] for point in self._missing]].T
        at_once = self._groups * self.workers
        self._require_memory(world.on_root(lambda: heapq.nlargest(at_once, memory)))
        world.on_root(lambda: self._require_disk(disk))
        # Only now is it known that the groups can all hold a state at once.
        readers = world.on_root(lambda: _indices(self._one_of_each("inputs")))
        with world.sharing_errors():
            for index in readers[self._group_number :: self._groups].tolist():
                self._read_inputs(index)

    def _one_of_each(self, attribute: str) -> dict[int, int]:
        """For each value that this attribute of a Point has, the index of the first missing point
        with it."""
        examples: dict[int, int] = {}
        for point in self._missing:
            if (value := getattr(point, attribute)) is not None:
                examples.setdefault(value, point.index)
        return examples

    def _costs(self, indices: NDArray) -> NDArray:
        """For each point, the bytes of its run file and of memory on its fullest rank."""
        costs = np.zeros((len(indices), 2))
        places = range(len(indices))
        # One group goes first, so that one rank fills the cache of compiled code.
        first = places[:1] if self._group_number == 0 else ()
        for turn in (first, places[1 + self._group_number :: self._groups]):
            with self.world.sharing_errors():
                for place in turn:
                    costs[place] = self._cost(int(indices[place]))
        self.world.allreduce_max(costs)
        return costs

    def _cost(self, index: int) -> tuple[int, int]:
        """Make and compile this point's engine. It asks the budget for its memory as it is made."""
        pause_if_asked(self.group)
        self.budget.asked = 0
        with interruptible(self.group), self.combinations.blaming(index):
            case = self.group.on_root(lambda: self.combinations.case(index))
            engine = make_engine(case, self.group, Stopwatch())
            self.group.on_root(engine.compile)
            plan = plan_of(case, engine.clock)
            return planned_layout(engine, plan, {}).nbytes, self.budget.asked

    def _read_inputs(self, index: int) -> None:
        """Take this point's start, which reads its files."""
        pause_if_asked(self.group)
        with interruptible(self.group), self.combinations.blaming(index):
            case = self.group.on_root(lambda: self.combinations.case(index))
            engine = make_engine(case, self.group, Stopwatch())
            engine.compile()  # from the cache, which the costs have filled
            engine.allocate()
            engine.start()

    def _require_memory(self, largest: Sequence[float]) -> None:
        """Any group may get any run, so each host must hold the largest ones at the same time."""
        budget = self.budget
        places = self.world.allgather((budget.host, self._group_number))
        ranks_here = Counter(group for host, group in places if host == budget.host)
        sizes = sorted(ranks_here.values(), reverse=True) * min(self.workers, len(largest))
        at_once = list(zip(sizes, largest, strict=False))
        remedy = f"Start fewer ranks on each node, or give a larger {option('ranks_per_run')}."
        with self.world.sharing_errors():
            budget.require(
                sum(ranks * needed for ranks, needed in at_once),
                f"doing the sweep's {len(at_once)} largest run(s) at once",
                f"Give fewer {option('workers')}." if self.workers > 1 else remedy,
            )

    def _require_disk(self, sizes: NDArray) -> None:
        """`sizes` has the bytes of each missing point's run file."""
        if (folder := self.folder) and not folder.summary_only:
            fresh = [not folder.run_file(point).exists() for point in self._missing]
            cause = f"the sweep's {len(fresh)} runs"
            remedy = f"Write less often, or give {option('summary_only', True)}."
            require_disk(folder.path / "runs", int(sizes @ fresh), 0, cause, remedy)


def _indices(examples: dict[int, int]) -> NDArray:
    return np.fromiter(examples.values(), np.int64)
