"""The side of a sweep's queue that does the runs. `dispatcher.py` describes the protocol."""

import heapq
import time
from typing import Any

from hpc.driver.pausing import PauseRequest
from hpc.errors import HerdsimError
from hpc.sweep.queue.dispatcher import Dispatcher, Mailbox, Order, Report, Ticket

_POLL_SECONDS = 0.005  # between looks for messages during a run
_LONG_RUN_SECONDS = 5.0  # Beside a longer run, the wait for a ticket is nothing: keep no reserve.


class QueueClient(PauseRequest):
    """One rank's or process's link to the dispatcher. Only a group's root takes tickets.

    It is also the PauseRequest of its runs. The driver asks it several times a second whether to
    pause, and that is when it handles its messages. A pause that any client asks for stops all.

    If the `dispatcher` is in this same process, the client serves it at those times too.
    """

    def __init__(
        self,
        reports: Mailbox,
        orders: Mailbox,
        number: int,
        is_group_root: bool = True,
        dispatcher: Dispatcher | None = None,
    ) -> None:
        """A group's root waits here for its first order."""
        super().__init__(walltime=None)
        self._reports, self._orders, self._dispatcher = reports, orders, dispatcher
        self._number, self._is_group_root = number, is_group_root
        self._reserve: list[Ticket] = []  # a heap
        self._wants_reserve = True
        self._recalled = self._asked_to_stop = self._told_to_stop = False
        self._next_poll = 0.0
        self._stepping_since: float | None = None  # in the present run
        while is_group_root and not self._poll():
            orders.wait()

    def next_ticket(self) -> Ticket | None:
        """For a group's root. Waits for a ticket, or returns None once the job is to stop."""
        self._stepping_since = None
        self._poll()
        while not (self._reserve or self.stopping(time.monotonic())):
            self._answer_recall()
            self._orders.wait()
            self._poll()
        if self.stopping(time.monotonic()):
            return None
        ticket = heapq.heappop(self._reserve)
        self._answer_recall()
        return ticket

    def hand_in(self, index: int, result: Any) -> None:
        """For a group's root: report the result of the point with this index."""
        self._wants_reserve = not self._run_is_long(time.monotonic())
        self._report(results=[(index, result)])

    def made(self, now: float) -> bool:
        """Whether the present run should pause."""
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
        """Whether the job is to stop. If this process has been signalled, it tells the others."""
        if not (self._asked_to_stop or self._told_to_stop) and super().made(now):
            self._asked_to_stop = True
            self._report(stop=True)
        return self._asked_to_stop or self._told_to_stop

    def finish(self, failure: HerdsimError | None = None) -> None:
        """Stop the job if it is still going, and wait until no message is left to come here."""
        self._report(stop=True, is_last=True, failure=failure)
        while (self._is_group_root and not self._told_to_stop) or (
            self._dispatcher and self._dispatcher.clients_at_work
        ):
            self._orders.wait()
            self._poll()

    def _poll(self) -> bool:
        """Take in the orders that have come, and return whether there were any."""
        if self._dispatcher:
            self._dispatcher.serve()
        orders: list[Order] = list(self._orders.receive())
        for order in orders:
            for ticket in order.tickets:
                heapq.heappush(self._reserve, ticket)
            self._recalled |= order.recall
            self._told_to_stop |= order.stop
        self._next_poll = time.monotonic() + _POLL_SECONDS
        return bool(orders)

    def _answer_recall(self) -> None:
        """Give back every second ticket, so that both groups have early ones."""
        if self._recalled:
            self._recalled = False
            self._reserve.sort()
            self._report(returned=self._reserve[::2])
            del self._reserve[::2]

    def _run_is_long(self, now: float) -> bool:
        return now - (self._stepping_since or now) > _LONG_RUN_SECONDS

    def _report(self, **news: Any) -> None:
        self._reports.send(0, Report(self._number, self._wants_reserve, **news))
        if self._dispatcher:
            self._dispatcher.serve()
