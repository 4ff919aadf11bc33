"""An operation whose value is the solution of a small system of ordinary differential equations.

    dy/ds = slopes(y, s, inputs),   y = 0 at s = 0

Its value is the first unknown at s = 1. Every cell takes adaptive Runge-Kutta steps of its own, by
Cash and Karp's pair of orders 5 and 4, so its result depends on no other cell. That method never
steps across a stable fixed point that it is near, so a density stays within its bounds.

The slopes are kept inside the operation, where no pass over a tree sees them. All that they need
from the tree around them comes in as the operation's arguments.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from hashlib import sha256
from operator import add
from typing import Any, Self

import numpy as np

from kernels.formulas.passes import Extraction
from kernels.formulas.tree import Node, Number, Variable, call, evaluate

PROGRESS = Variable("progress")  # s
# A solution that runs off to infinity, or rests at a very stiff fixed point, is taken as it stands
# after this many attempts at a step.
MOST_ATTEMPTS = 400
_SHORTEST_STEP = 1e-30
_TOLERANCE = 1e-8  # for the error of a step, over 1 + |y|

# The rows of the Butcher tableau, and the weights of the solutions of order 5 and 4.
_STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
_FIFTH = (37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771)
_FOURTH = (2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)


def unknown(index: int) -> Node:
    """The leaf for one component of y."""
    return Variable(f"unknown {index}")


def _input(index: int) -> Node:
    return Variable(f"input {index}")


def solution(slopes: Sequence[Node], is_wanted: Node, longest_step: float = 1.0) -> Node:
    """The tree for the first unknown at s = 1. Where it is not wanted, no step is taken."""
    own = {PROGRESS, *map(unknown, range(len(slopes)))}
    if own.isdisjoint(slopes[0].leaves):
        return slopes[0]
    inputs = Extraction(lambda n: own.isdisjoint(n.leaves) and not isinstance(n, Number), _input)
    operation = Integration(tuple(map(inputs, slopes)), longest_step)
    return call(operation, is_wanted, *inputs.parts)


class Integration(str):
    """The operation. As text it is a name that follows from its slopes, so that it serves in a
    tree, and in the key of a compiled kernel, as the name of any other operation does."""

    slopes: tuple[Node, ...]
    longest_step: float

    def __new__(cls, slopes: tuple[Node, ...], longest_step: float) -> Self:
        digest = sha256(repr((slopes, longest_step)).encode()).hexdigest()
        self = super().__new__(cls, f"integration_{digest[:32]}")
        self.slopes, self.longest_step = slopes, longest_step
        return self

    def leaves(self, progress: Any, y: Sequence[Any], inputs: Sequence[Any]) -> dict[Node, Any]:
        """These values, by the leaves that stand for them in the slopes."""
        named = {_input(k): each for k, each in enumerate(inputs)} | {PROGRESS: progress}
        return named | {unknown(k): each for k, each in enumerate(y)}

    def __call__(self, is_wanted: Any, *inputs: Any) -> Any:
        """Its value by NumPy. `lowering` has the same loop for kernels."""
        is_wanted, *given = np.broadcast_arrays(is_wanted, *inputs)
        state = np.zeros((2 + len(self.slopes), *is_wanted.shape))
        state[0], state[1] = is_wanted == 0, self.longest_step
        for _ in range(MOST_ATTEMPTS):
            if not (going := state[0] < 1).any():
                break

            def slopes_at(progress: Any, y: Sequence[Any], going: Any = going) -> list[Any]:
                values = self.leaves(progress, y, [each[going] for each in given])
                return [evaluate(slope, values.__getitem__) for slope in self.slopes]

            state[:, going] = attempt(
                state[:, going], self.longest_step, slopes_at, np.where, np.sqrt
            )
        return state[2]


def attempt(
    state: Any,
    longest_step: float,
    slopes_at: Callable[[Any, Sequence[Any]], list[Any]],
    where: Callable[[Any, Any, Any], Any],
    sqrt: Callable[[Any], Any],
) -> list[Any]:
    """The state after one attempt at a step. A state is s, the next step's length, and y. One that
    has reached s = 1 stays as it is. The numbers may be NumPy's arrays or a kernel's vectors."""
    progress, step, *y = state
    is_last = step >= 1 - progress
    step = where(is_last, 1 - progress, step)
    stages: list[list[Any]] = []

    def changes(weights: Sequence[float]) -> list[Any]:
        return [
            step * reduce(add, (w * k for w, k in zip(weights, slopes, strict=True) if w))
            for slopes in zip(*stages, strict=True)
        ]

    for row in _STAGES:
        there = list(map(add, y, changes(row))) if row else y
        stages.append(slopes_at(progress + step * sum(row), there))
    new = list(map(add, y, changes(_FIFTH)))
    errors = changes([fifth - fourth for fifth, fourth in zip(_FIFTH, _FOURTH, strict=True)])
    squares = (error * error / (1 + each * each) for error, each in zip(errors, new, strict=True))
    excess = sqrt(reduce(add, squares)) * (1 / _TOLERANCE)
    # An error that is NaN fails each of these tests, and so shortens the step the most.
    is_taken = (excess <= 1) & (progress < 1)
    growth = 0.8 / sqrt(sqrt(excess))
    following = step * where(growth > 0.1, where(growth < 5, growth, 5.0), 0.1)
    reached = where(is_taken, where(is_last, 1.0, progress + step), progress)
    return [
        where(following < _SHORTEST_STEP, 1.0, reached),
        where(following < longest_step, following, longest_step),
        *(where(is_taken, after, before) for after, before in zip(new, y, strict=True)),
    ]
