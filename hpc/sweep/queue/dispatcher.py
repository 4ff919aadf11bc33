"""A sweep's queue of runs, whatever carries its messages.

A *ticket* stands for one run. The one `Dispatcher` deals tickets out to *groups*, each of which is
the ranks or the process that does a run, and it collects their results. Each member of a group has
a `QueueClient`. Clients send `Report`s, and the dispatcher answers with `Order`s. There are two
transports for these: `mpi_groups.py` and `local_processes.py`.

Under MPI the dispatcher is on rank 0, which also does runs, and answers only when its run asks
whether to pause. That can take seconds, so each group holds tickets in reserve, and gives half of
them back when another group has none. This is work stealing, arranged by the dispatcher.

A thread could not answer sooner, since kernels hold Python's lock. Nor could one-sided operations:
over TCP they wait for the target, and Open MPI 4 has none there at MPI_THREAD_MULTIPLE.
"""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import ceil
from typing import Any, Protocol

from hpc.errors import HerdsimError

Ticket = tuple[int, str]  # a point's index, and the name of its run file
Results = list[tuple[int, Any]]  # each with its point's index


@dataclass
class Report:
    """From any client to the dispatcher."""

    sender: int
    wants_reserve: bool = True
    results: Results = field(default_factory=list)
    returned: list[Ticket] | None = None  # tickets that it gives back; an answer to any recall
    stop: bool = False  # asks all groups to pause
    is_last: bool = False
    failure: HerdsimError | None = None  # that ended its work


@dataclass
class Order:
    """From the dispatcher to a group's first member. The last order is always one to stop."""

    tickets: list[Ticket] = field(default_factory=list)
    recall: bool = False  # asks for half of the group's reserve
    stop: bool = False


class Mailbox(Protocol):
    """What a transport provides. One sender's messages arrive in order."""

    def send(self, receiver: int, message: Any) -> None:
        """Must not wait for a receiver that is busy with a run."""

    def receive(self) -> Iterator[Any]:
        """The messages that have arrived, without waiting for more."""

    def wait(self) -> None:
        """Sleep for a moment, or until a message arrives."""


class Dispatcher:
    """Serves `clients` clients, numbered from 0, in consecutive groups of `group_size`.

    A group holds at most `most_tickets`, that of its present run included. `record` is given the
    results as they come, and may raise HerdsimError.
    """

    def __init__(
        self,
        reports: Mailbox,
        orders: Mailbox,
        tickets: list[Ticket],
        record: Callable[[Results], None],
        clients: int,
        group_size: int,
        most_tickets: int,
    ) -> None:
        self.clients_at_work = clients
        self.failure: HerdsimError | None = None  # the first, of any client or of `record`
        self._reports, self._orders, self._record = reports, orders, record
        self._queue = sorted(tickets)  # a heap
        self._unfinished, self._most_tickets = len(tickets), most_tickets
        # A group is known by its first member.
        self._held = dict.fromkeys(range(0, clients, group_size), 0)  # how many tickets each has
        self._without_reserve: set[int] = set()
        self._recalled: set[int] = set()  # those that have yet to answer a recall
        self._stopped = False
        self._deal()
        for group in self._held if tickets else ():
            if not self._held[group]:
                self._orders.send(group, Order())  # Each group waits for a first order.

    def serve(self) -> None:
        """Answer the reports that have arrived. Results are recorded last, since that is slow."""
        if not (reports := list(self._reports.receive())):
            return
        results = [result for report in reports for result in report.results]
        self._unfinished -= len(results)
        for report in reports:
            self._take_in(report)
        if any(report.stop for report in reports):
            self.stop()
        self._deal()
        if results:
            try:
                self._record(results)
            except HerdsimError as error:
                # This may be inside a run, whose other ranks would not hear of an exception.
                self.failure = self.failure or error
                self.stop()

    def stop(self) -> None:
        """Tell every group to save its run and to take no other."""
        if not self._stopped:
            self._stopped = True
            for group in self._held:
                self._orders.send(group, Order(stop=True))

    def _take_in(self, report: Report) -> None:
        if report.is_last:
            self.clients_at_work -= 1
        self.failure = self.failure or report.failure
        if (group := report.sender) not in self._held:
            return
        self._held[group] -= len(report.results) + len(report.returned or ())
        if report.wants_reserve:
            self._without_reserve.discard(group)
        else:
            self._without_reserve.add(group)
        if report.returned is not None:
            self._recalled.discard(group)
            for ticket in report.returned:
                heapq.heappush(self._queue, ticket)

    def _deal(self) -> None:
        if not self._unfinished:
            self.stop()
        if not self._stopped:
            self._top_up_groups()
            self._recall_for_idle_groups()

    def _top_up_groups(self) -> None:
        """One ticket at a time to the group that has fewest, so that runs start about in order."""
        share = min(self._most_tickets, ceil(self._unfinished / len(self._held)))
        limits = {group: 1 if group in self._without_reserve else share for group in self._held}
        # Waiting until an eighth is missing saves a message for each run.
        short = sorted((n, group) for group, n in self._held.items() if n <= 7 * limits[group] // 8)
        dealt: dict[int, list[Ticket]] = {}
        while short and self._queue:
            _, group = heapq.heappop(short)
            dealt.setdefault(group, []).append(heapq.heappop(self._queue))
            self._held[group] += 1
            if self._held[group] < limits[group]:
                heapq.heappush(short, (self._held[group], group))
        for group, tickets in dealt.items():
            self._orders.send(group, Order(tickets))

    def _recall_for_idle_groups(self) -> None:
        """For each group with no ticket, ask one of the fullest to give some back."""
        idle = sum(not held for held in self._held.values())
        with_reserve = (group for group, held in self._held.items() if held > 1)
        unasked = (group for group in with_reserve if group not in self._recalled)
        for group in heapq.nlargest(idle, unasked, key=self._held.__getitem__):
            self._recalled.add(group)
            self._orders.send(group, Order(recall=True))
