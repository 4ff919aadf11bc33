"""The methods for a fixed step, each a table of stages in Shu and Osher's form:

    new = start_weight × (the state at the step's start) + (1 - start_weight) × (an Euler step)

So every stage is a convex mixture of Euler steps. It keeps densities positive whenever Euler's
method does, and one kernel with one floor at zero serves all methods.
"""

from math import prod
from typing import NamedTuple


class Stage(NamedTuple):
    """An Euler step from the stage before, averaged with the state at the step's start."""

    start_weight: float
    moment: float  # at which its rate is taken, as a share of the step


METHODS = {
    "euler": [Stage(0.0, 0.0)],
    "rk3": [Stage(0.0, 0.0), Stage(3 / 4, 1.0), Stage(1 / 3, 0.5)],
}
ADAPTIVE = "adaptive"  # It chooses among the methods of `stabilised`.


def stage_weights(method: str) -> list[float]:
    """How much of what each stage's Euler step adds is left at the step's end."""
    kept = [1 - stage.start_weight for stage in METHODS[method]]
    return [prod(kept[index:]) for index in range(len(kept))]
