"""The methods for a fixed step, each a table of stages."""

from math import prod
from typing import NamedTuple


class Stage(NamedTuple):
    """An Euler step from the stage before, averaged with the state at the step's start."""

    start_weight: float
    moment: float  # as a share of the step


# Shu and Osher's third-order method keeps densities positive whenever Euler does, and shares its
# floor and guards.
METHODS = {
    "euler": [Stage(0.0, 0.0)],
    "rk3": [Stage(0.0, 0.0), Stage(3 / 4, 1.0), Stage(1 / 3, 0.5)],
}
ADAPTIVE = "adaptive"  # It chooses among the methods of `stabilised`.


def stage_weights(method: str) -> list[float]:
    """How much of what each stage's Euler step adds is left at the step's end."""
    kept = [1 - stage.start_weight for stage in METHODS[method]]
    return [prod(kept[index:]) for index in range(len(kept))]
