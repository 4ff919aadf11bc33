"""How a job's groups of ranks share a sweep's runs, and the request to stop, through MPI.

Rank 0 deals out tickets and collects results. It also does runs, and answers whenever its run
asks whether to pause. That can take seconds, so each group holds tickets in reserve, and gives
them back when another group has none.

A thread could not answer sooner, since kernels hold Python's lock. Nor could one-sided operations:
over TCP they wait for the target, and Open MPI 4 has none there at MPI_THREAD_MULTIPLE.
"""

import heapq
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil
from typing import Any

from hpc.driver.pausing import PauseRequest
from hpc.errors import HerdsimError
from hpc.parallel.communicator import Communicator
from hpc.sweep.queue.mpi_groups import NAP_SECONDS, Mailbox

_MOST_TICKETS = 256  # in a group's hands
_POLL_SECONDS = 0.005  # between polls for messages during a run
_LONG_RUN_SECONDS = 5.0  # Beside a longer run, the wait for a ticket is nothing.
_REPORTS, _ORDERS = 1, 2  # tags: to rank 0, and from it

Ticket = tuple[int, str]  # a point's index, and the name of its run file
Results = list[tuple[int, Any]]  # each with its point's index


@dataclass
class _Report:
    """From any rank to the dispatcher."""

    rank: int
    wants_reserve: bool
    results: Results = field(default_factory=list)
    returned: list[Ticket] | None = None
    stop: bool = False
    last: bool = False


@dataclass
class _Order:
    """From the dispatcher to a group's root. The last is always one to stop."""

    tickets: list[Ticket] = field(default_factory=list)
    recall: bool = False
    stop: bool = False


class Dispatcher:
    """Rank 0's side. `record` is given results as they come, and may raise HerdsimError."""

    def __init__(
        self,
        world: Communicator,
        group_size: int,
        tickets: list[Ticket],
        record: Callable[[Results], None],
    ) -> None:
        self._unfinished = len(tickets)
        self.failure: HerdsimError | None = None
        self.reports, self.orders = Mailbox(world, _REPORTS), Mailbox(world, _ORDERS)
        self.ranks_at_work = world.size
        self._queue, self._record = sorted(tickets), record  # a heap
        self._held = dict.fromkeys(range(0, world.size, group_size), 0)  # by each group's root
        self._without_reserve: set[int] = set()
        self._recalled: set[int] = set()
        self._stopped = False
        self._deal()
        for rank in self._held if tickets else ():
            if not self._held[rank]:
                self.orders.send(rank, _Order())  # Each root waits for a first order.

    def serve(self) -> None:
        if not (reports := list(self.reports.receive())):
            return
        results = [result for report in reports for result in report.results]
        self._unfinished -= len(results)
        for report in reports:
            self._note(report)
        if any(report.stop for report in reports):
            self._stop()
        self._deal()
        if results:
            try:
                self._record(results)
            except HerdsimError as error:
                # This may be inside a run, whose other ranks would not hear of an exception.
                self.failure = self.failure or error
                self._stop()

    def _note(self, report: _Report) -> None:
        self.ranks_at_work -= report.last
        if report.rank not in self._held:
            return
        self._held[report.rank] -= len(report.results) + len(report.returned or ())
        if report.wants_reserve:
            self._without_reserve.discard(report.rank)
        else:
            self._without_reserve.add(report.rank)
        if report.returned is not None:
            self._recalled.discard(report.rank)
            for ticket in report.returned:
                heapq.heappush(self._queue, ticket)

    def _deal(self) -> None:
        """One ticket at a time to the group that has fewest, so that runs start about in order."""
        if not self._unfinished:
            self._stop()
        if self._stopped:
            return
        share = min(_MOST_TICKETS, ceil(self._unfinished / len(self._held)))
        limits = {rank: 1 if rank in self._without_reserve else share for rank in self._held}
        # Waiting until an eighth is missing saves a message for each run.
        short = sorted((n, rank) for rank, n in self._held.items() if n <= 7 * limits[rank] // 8)
        dealt: dict[int, list[Ticket]] = {}
        while short and self._queue:
            _, rank = heapq.heappop(short)
            dealt.setdefault(rank, []).append(heapq.heappop(self._queue))
            self._held[rank] += 1
            if self._held[rank] < limits[rank]:
                heapq.heappush(short, (self._held[rank], rank))
        for rank, tickets in dealt.items():
            self.orders.send(rank, _Order(tickets))

        idle = sum(not held for held in self._held.values())
        spare = (rank for rank, held in self._held.items() if held > 1)
        unasked = (rank for rank in spare if rank not in self._recalled)
        for rank in heapq.nlargest(idle, unasked, key=self._held.__getitem__):
            self._recalled.add(rank)
            self.orders.send(rank, _Order(recall=True))

    def _stop(self) -> None:
        if not self._stopped:
            self._stopped = True
            for rank in self._held:
                self.orders.send(rank, _Order(stop=True))


class SweepClient(PauseRequest):
    """One rank's side: its group's tickets, and a pause that any rank of the job may ask for."""

    def __init__(
        self, world: Communicator, is_group_root: bool, dispatcher: Dispatcher | None
    ) -> None:
        super().__init__(walltime=None)
        self._rank, self._is_group_root, self._dispatcher = world.rank, is_group_root, dispatcher
        self._reports = dispatcher.reports if dispatcher else Mailbox(world, _REPORTS)
        self._orders = dispatcher.orders if dispatcher else Mailbox(world, _ORDERS)
        self._reserve: list[Ticket] = []  # a heap
        self._wants_reserve = True
        self._recalled = self._asked_to_stop = self._told_to_stop = False
        self._next_poll = 0.0
        self._stepping_since: float | None = None

        # The first tickets are in every group's hands before rank 0 can vanish into a run. Some
        # libraries connect two ranks only at their first message, and need both to be polling.
        while is_group_root and not self._poll():
            time.sleep(NAP_SECONDS)
        world.barrier()

    def next_ticket(self) -> Ticket | None:
        """For a group's root. None once the job is to stop."""
        self._stepping_since = None
        self._poll()
        while not (self._reserve or self.stopping(time.monotonic())):
            self._answer_recall()
            time.sleep(NAP_SECONDS)
            self._poll()
        if self.stopping(time.monotonic()):
            return None
        ticket = heapq.heappop(self._reserve)
        self._answer_recall()
        return ticket

    def hand_in(self, index: int, result: Any) -> None:
        self._wants_reserve = not self._run_is_long(time.monotonic())
        self._report(results=[(index, result)])

    def made(self, now: float) -> bool:
        if self._is_group_root and now >= self._next_poll:
            self._poll()
            # Counted from the first step, since compiling says nothing of how long runs are.
            self._stepping_since = self._stepping_since or now
            if self._reserve and self._run_is_long(now):
                self._wants_reserve = False
                self._report(returned=self._reserve)
                self._reserve = []
            self._answer_recall()
        return self.stopping(now)

    def stopping(self, now: float) -> bool:
        """Also passes on this rank's own request to pause."""
        if not (self._asked_to_stop or self._told_to_stop) and super().made(now):
            self._asked_to_stop = True
            self._report(stop=True)
        return self._asked_to_stop or self._told_to_stop

    def finish(self) -> None:
        """Stop the job if it is still going, and wait until none of its messages is under way."""
        self._report(stop=True, last=True)
        while (self._is_group_root and not self._told_to_stop) or (
            self._dispatcher and self._dispatcher.ranks_at_work
        ):
            time.sleep(NAP_SECONDS)
            self._poll()
        self._reports.flush()
        self._orders.flush()

    def _poll(self) -> bool:
        """Returns whether any order came."""
        if self._dispatcher:
            self._dispatcher.serve()
        orders = list(self._orders.receive())
        for order in orders:
            for ticket in order.tickets:
                heapq.heappush(self._reserve, ticket)
            self._recalled |= order.recall
            self._told_to_stop |= order.stop
        self._next_poll = time.monotonic() + _POLL_SECONDS
        return bool(orders)

    def _answer_recall(self) -> None:
        if self._recalled:
            self._recalled = False
            self._reserve.sort()
            self._report(returned=self._reserve[::2])
            del self._reserve[::2]

    def _run_is_long(self, now: float) -> bool:
        return now - (self._stepping_since or now) > _LONG_RUN_SECONDS

    def _report(self, **news: Any) -> None:
        self._reports.send(0, _Report(self._rank, self._wants_reserve, **news))
        if self._dispatcher:
            self._dispatcher.serve()
