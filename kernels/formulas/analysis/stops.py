"""Finds the times at which formulas in t jump, bend or peak, so that adaptive steps can land on
them.

An adaptive step could pass over a short pulse without sampling it. But the pulse's formula gives it
away: a comparison flips at its sides, or a difference such as t - 50 changes sign at its centre, or
a sine turns. A step that ends there cannot miss it.

Each such part of a formula yields an *event function*, which is piecewise constant in t and changes
at the stop. These are sampled at many times, and each bracket with a change is narrowed until its
ends are adjacent floating-point numbers.
"""

from collections.abc import Iterable, Iterator
from math import inf, pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.analysis.shapes import shape_of
from kernels.formulas.operations import STEPS
from kernels.formulas.tree import Node, Placed, Time, call, evaluate

_MOST_STOPS = 256  # that one search finds
_PARTS = 16  # into which a bracket is cut in each round of narrowing
_PROBES = 48  # more samples between two stops, to catch a test that flips and flips back
_BRIEFEST, _LATEST = 1e-30, 1e61  # the range of times that is searched
_SAME = 1e-13  # Changes whose times differ by less than this share are one stop.


class Stop(NamedTuple):
    """A moment at which a formula changes, as a very narrow bracket of times."""

    before: float  # the last time with the old values
    after: float  # the first time with the new ones
    is_sudden: bool  # a jump or a kink, as against a smooth peak


NEVER = Stop(inf, inf, False)


class Stops:
    """The stops of some formulas, found a batch at a time. Only their parts in t alone count. The
    caller knows that none changes after `until`."""

    def __init__(self, trees: Iterable[Node], until: float) -> None:
        functions = sorted(set(_event_functions(trees)), key=lambda each: each[1])
        self._event_functions = [tree for tree, _ in functions]
        self._until = until * (1 + _SAME)
        self._is_sudden = np.array([is_sudden for _, is_sudden in functions], bool)
        self.search_from(0.0)

    def search_from(self, time: float) -> None:
        """Find the next batch of stops. The result depends on this time alone, so a checkpoint need
        only keep `searched_from`."""
        self.searched_from, self._coming = time, [NEVER]
        if self._event_functions and time <= self._until:
            offsets = np.geomspace(max(_SAME * time, _BRIEFEST), _LATEST, 2000)
            probes = np.append(time, time + offsets)
            if len(brackets := self._brackets(probes)):
                known = np.append(time, brackets)
                between = np.linspace(known[:-1], known[1:], _PROBES)
                brackets = self._brackets(np.union1d(between, probes[probes < known[-1]]))
                self._coming = self._merged(brackets)[::-1]

    def next_after(self, time: float) -> Stop:
        """The first stop that ends after this time, or NEVER. Times must not go back between
        calls."""
        while self._coming[-1].after <= time:
            if len(self._coming) == 1:
                self.search_from(self._coming[0].after)
            else:
                self._coming.pop()
        return self._coming[-1] if self._coming[-1].before <= self._until else NEVER

    def _values(self, times: NDArray) -> NDArray:
        """The event functions at these times, as [function, ...]."""
        return np.nan_to_num(
            [evaluate(tree, lambda _time: times) for tree in self._event_functions]
        )

    def _brackets(self, probes: NDArray) -> NDArray:
        """The first changes among these times, each narrowed down, as [change, (before, after)]."""
        times = probes[None]
        while True:
            values = self._values(times)
            changed = (values[..., 1:] != values[..., :-1]).any(axis=0)
            brackets = np.column_stack((times[:, :-1][changed], times[:, 1:][changed]))
            brackets = brackets[:_MOST_STOPS]
            if (brackets[:, 1] <= np.nextafter(brackets[:, 0], inf) + _BRIEFEST).all():
                return brackets
            times = np.linspace(brackets[:, 0], brackets[:, 1], _PARTS + 1, axis=1)

    def _merged(self, brackets: NDArray) -> list[Stop]:
        """The stops for these brackets, with those joined that are only a rounding error apart."""
        values = self._values(brackets)
        sudden = (values[..., 0] != values[..., 1])[self._is_sudden].any(axis=0)
        stops: list[Stop] = []
        for stop in map(Stop, *brackets.T.tolist(), sudden.tolist()):
            if stops and stop.before <= stops[-1].after * (1 + _SAME):
                last = stops.pop()
                stop = Stop(last.before, stop.after, last.is_sudden or stop.is_sudden)
            stops.append(stop)
        return stops


def _event_functions(trees: Iterable[Node]) -> Iterator[tuple[Node, bool]]:
    """Trees in t that are constant between stops, each with whether its changes are sudden."""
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
        elif node.op in ("sin", "cos", "tan"):  # Each quarter period is a stop.
            yield call("floor", first * (2 / pi)), False
        elif node.op in ("add", "subtract") or shape_of(node.op).has_offset_zero:
            yield call("greater", node, 0), False
