"""Finds the moments at which formulas in t jump, bend or peak, so that no step passes over one.

However short a pulse is, its formula gives it away: a test flips at its sides, or a difference such
as t - 50 changes sign at its centre, or a sine turns. A step that ends there cannot miss it.
"""

from collections.abc import Iterable, Iterator
from math import inf, pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.operations import STEPS
from kernels.formulas.tree import Node, Placed, Time, call, evaluate

_MOST_STOPS = 256  # that one search finds
_PARTS = 16  # into which a span with a change is cut
_PROBES = 48  # between two stops, for a test that flips and flips back
_BRIEFEST, _LATEST = 1e-30, 1e61
_SAME = 1e-13  # of the time: changes this close together are one stop


class Stop(NamedTuple):
    before: float  # the last time with the old values
    after: float
    is_sudden: bool  # a jump or a kink


NEVER = Stop(inf, inf, False)


class Stops:
    """Only parts in t alone count. From `until` on, nothing changes."""

    def __init__(self, trees: Iterable[Node], until: float) -> None:
        signs = sorted(set(_signs(trees)), key=lambda each: each[1])
        self._signs, self._until = [tree for tree, _ in signs], until * (1 + _SAME)
        self._is_sudden = np.array([is_sudden for _, is_sudden in signs], bool)
        self.search_from(0.0)

    def search_from(self, time: float) -> None:
        """What is found depends on nothing but this time, which a checkpoint keeps."""
        self.searched_from, self._coming = time, [NEVER]
        if self._signs and time <= self._until:
            offsets = np.geomspace(max(_SAME * time, _BRIEFEST), _LATEST, 2000)
            probes = np.append(time, time + offsets)
            if len(spans := self._changes(probes)):
                known = np.append(time, spans)
                between = np.linspace(known[:-1], known[1:], _PROBES)
                spans = self._changes(np.union1d(between, probes[probes < known[-1]]))
                self._coming = self._merged(spans)[::-1]

    def next_after(self, time: float) -> Stop:
        while self._coming[-1].after <= time:
            if len(self._coming) == 1:
                self.search_from(self._coming[0].after)
            else:
                self._coming.pop()
        return self._coming[-1] if self._coming[-1].before <= self._until else NEVER

    def _values(self, times: NDArray) -> NDArray:
        """[sign, ...]"""
        return np.nan_to_num([evaluate(tree, lambda _time: times) for tree in self._signs])

    def _changes(self, probes: NDArray) -> NDArray:
        """The first spans, [which, (before, after)], that hold a change and cannot be narrowed."""
        times = probes[None]
        while True:
            values = self._values(times)
            changed = (values[..., 1:] != values[..., :-1]).any(axis=0)
            spans = np.column_stack((times[:, :-1][changed], times[:, 1:][changed]))[:_MOST_STOPS]
            if (spans[:, 1] <= np.nextafter(spans[:, 0], inf) + _BRIEFEST).all():
                return spans
            times = np.linspace(spans[:, 0], spans[:, 1], _PARTS + 1, axis=1)

    def _merged(self, spans: NDArray) -> list[Stop]:
        values = self._values(spans)
        sudden = (values[..., 0] != values[..., 1])[self._is_sudden].any(axis=0)
        stops: list[Stop] = []
        for stop in map(Stop, *spans.T.tolist(), sudden.tolist()):
            if stops and stop.before <= stops[-1].after * (1 + _SAME):
                last = stops.pop()
                stop = Stop(last.before, stop.after, last.is_sudden or stop.is_sudden)
            stops.append(stop)
        return stops


def _signs(trees: Iterable[Node]) -> Iterator[tuple[Node, bool]]:
    """Trees that are constant between stops, and whether their changes are sudden."""
    seen, waiting = set(), list(trees)
    while waiting:
        if (node := waiting.pop()) in seen or not node.has(Time):
            continue
        seen.add(node)
        waiting += node.args
        if node.op == "where" and node.args[0].has(Time) and not node.args[0].has(Placed):
            yield call("not", node.args[0]), True
        if node.has(Placed) or not node.args:
            continue
        first, last = node.args[0], node.args[-1]
        if node.op in STEPS:
            yield node, True
        elif node.op in ("min", "max", "abs"):
            yield call("greater", first, 0 if node.op == "abs" else last), True
        elif node.op == "mod":
            yield call("floor", first / last), True
        elif node.op in ("sin", "cos", "tan"):
            yield call("floor", first * (2 / pi)), False
        elif node.op in ("add", "subtract", "log", "log10"):
            yield call("greater", node, 0), False
