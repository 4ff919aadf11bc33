"""How far a run is: a bar on a terminal or in a notebook, and a line now and then in a log."""

import sys
import time
from datetime import timedelta
from importlib import import_module
from importlib.util import find_spec

_FIRST_LINE = 5.0  # seconds; the gaps then double
_LONGEST_GAP = 600.0


class Progress:
    """The interface of a display of progress. This base class shows nothing."""

    def update(self, position: float) -> None:
        pass

    def close(self) -> None:
        pass


class _Bar(Progress):
    def __init__(self, label: str, start: float, end: float) -> None:
        has_widgets = _in_notebook() and find_spec("ipywidgets")
        tqdm = import_module("tqdm.notebook" if has_widgets else "tqdm").tqdm
        bar = "{bar}" if has_widgets else "|{bar}|"
        shape = label + " {n:.6g} of {total:.6g} " + bar + " {percentage:3.0f}%, {remaining} left"
        self._bar = tqdm(initial=start, total=end, bar_format=shape, leave=False, mininterval=0)

    def update(self, position: float) -> None:
        self._bar.n = position
        self._bar.refresh()

    def close(self) -> None:
        self._bar.close()


class _LogLines(Progress):
    """Prints lines at gaps that double, so that a long job's log stays short."""

    def __init__(self, label: str, start: float, end: float) -> None:
        self._label, self._start, self._end = label, start, end
        self._began = time.monotonic()
        self._gap = self._due = _FIRST_LINE

    def update(self, position: float) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed >= self._due and position > self._start:
            left = timedelta(
                seconds=round(elapsed * (self._end - position) / (position - self._start))
            )
            share = position / self._end
            line = f"{self._label} {position:.6g} of {self._end:.6g} ({share:.0%}), {left} left"
            print(line, file=sys.stderr, flush=True)
            self._gap = min(2 * self._gap, _LONGEST_GAP)
            self._due = elapsed + self._gap


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return bool(ipython) and hasattr(getattr(ipython, "get_ipython", object)(), "kernel")


def show_progress(shown: bool | None, label: str, start: float, end: float) -> Progress:
    """A display that suits where the output goes, for positions from `start` to `end`. If `shown`
    is None, there is one only in a notebook."""
    if not (_in_notebook() if shown is None else shown) or end <= start:
        return Progress()
    return (_Bar if _in_notebook() or sys.stderr.isatty() else _LogLines)(label, start, end)
