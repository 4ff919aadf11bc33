"""Finds the moments at which numba can be interrupted.

An exception at just any place may leave its tables half filled, and then nothing more compiles in
this process. Between two passes of its compiler, it expects exceptions.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

from numba.core import event


def before_each_pass(call: Callable[[], None]) -> AbstractContextManager[object]:
    """Within it, numba makes this call whenever a pass begins."""

    class Listener(event.Listener):
        def on_start(self, _event: object) -> None:
            call()

        def on_end(self, _event: object) -> None:
            pass

    return event.install_listener("numba:run_pass", Listener())
