"""The equations of motion, given the repulsion between prey.

A state is [row, particle] with the prey first and then the predators. Its rows are x and y, and in
the second-order model also the two velocities. With N prey, centre x̄, and predators z, forces are

    on prey j:    (1/N) Σ_k (x_j - x_k) / |x_j - x_k|² - a (x_j - x̄) + b Σ_z (x_j - z) / |x_j - z|^q
    on predator:  (c/N) Σ_j (x_j - z) / |x_j - z|^p                        first order
                  (c/N) Σ_j (x_j - z) / (|x_j - z| (1 + |x_j - z|^p))      second order

In the first-order model a force is a velocity.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compiling import inlined, kernel
from kernels.swarm.pairs import Doubles


class Laws(NamedTuple):
    a: float
    b: float
    c: float
    p: float
    q: float
    prey_mass: float = 1.0
    predator_mass: float = 1.0
    prey_friction: float = 1.0
    predator_friction: float = 1.0
    hold_center: bool = False


@inlined
def _distance_to_the(power: float, squared: float) -> float:
    if power == 2:
        return squared
    if power == 3:
        return squared * np.sqrt(squared)
    return squared ** (power / 2)


@inlined
def _mean(values: Doubles) -> float:
    total = 0.0
    for value in values:
        total += value
    return total / values.size


@kernel
def complete_rates(
    state: Doubles,
    repulsion: Doubles,
    order: NDArray[np.int32],
    constants: tuple[Any, ...],
    fixed: NDArray[np.bool_],
    pulls: Doubles,
    rates: Doubles,
) -> None:
    """Set `rates` to the state's derivative. `repulsion[j]` is the pair sum of prey `order[j]`.

    Unless `pulls` is empty, it has the forces on the predators, and theirs are in `repulsion`.
    `constants` are the Laws as a plain tuple, whose type numba finds far faster on each call.
    """
    laws, prey, inertial = Laws(*constants), len(repulsion), len(state) == 4
    x, y, force_x, force_y = state[0], state[1], rates[len(state) - 2], rates[len(state) - 1]
    for j in range(prey):
        original = np.uint32(order[j])
        force_x[original], force_y[original] = repulsion[j, 0], repulsion[j, 1]
    share, centre_x, centre_y = 1 / prey, _mean(x[:prey]), _mean(y[:prey])
    for j in range(prey):
        force_x[j] = share * force_x[j] - laws.a * (x[j] - centre_x)
        force_y[j] = share * force_y[j] - laws.a * (y[j] - centre_y)
    for z in range(prey, x.size):
        if len(pulls):
            force_x[z], force_y[z] = pulls[z - prey, 0], pulls[z - prey, 1]
            continue
        pull_x = pull_y = 0.0
        here_x, here_y = x[z], y[z]
        for j in range(prey):
            dx, dy = x[j] - here_x, y[j] - here_y
            squared = dx * dx + dy * dy
            push = laws.b / _distance_to_the(laws.q, squared)
            falloff = _distance_to_the(laws.p, squared)
            pull = 1 / (np.sqrt(squared) * (1 + falloff) if inertial else falloff)
            force_x[j], force_y[j] = force_x[j] + push * dx, force_y[j] + push * dy
            pull_x, pull_y = pull_x + pull * dx, pull_y + pull * dy
        force_x[z], force_y[z] = laws.c * share * pull_x, laws.c * share * pull_y

    for axis in range(2):
        force = rates[len(state) - 2 + axis]
        if laws.hold_center:
            mean = _mean(force[:prey])
            for j in range(prey):
                force[j] -= mean
        if inertial:
            for j in range(x.size):
                friction = laws.prey_friction if j < prey else laws.predator_friction
                mass = laws.prey_mass if j < prey else laws.predator_mass
                rates[axis, j] = state[2 + axis, j]
                force[j] = (force[j] - friction * state[2 + axis, j]) / mass
        for z in range(fixed.size):
            if fixed[z]:
                rates[axis, prey + z] = force[prey + z] = 0.0


class Survey(NamedTuple):
    """Radii and offsets are from the prey's centre. With no predator, some are infinite."""

    centre_x: float
    centre_y: float
    inner_radius: float
    outer_radius: float
    offset: float  # of the predator nearest to the centre
    nearest: float  # between a predator and a prey
    nearest_prey: int
    nearest_predator: int


@kernel
def survey(state: Doubles, prey: int) -> tuple[float, float, float, float, float, float, int, int]:
    """The fields of a Survey."""
    x, y = state[0], state[1]
    centre_x, centre_y = _mean(x[:prey]), _mean(y[:prey])
    inner, outer, offset, nearest, pair = np.inf, 0.0, np.inf, np.inf, (0, 0)
    for j in range(prey):
        squared = (x[j] - centre_x) ** 2 + (y[j] - centre_y) ** 2
        inner, outer = min(inner, squared), max(outer, squared)
    for z in range(prey, x.size):
        offset = min(offset, (x[z] - centre_x) ** 2 + (y[z] - centre_y) ** 2)
        for j in range(prey):
            squared = (x[j] - x[z]) ** 2 + (y[j] - y[z]) ** 2
            if squared < nearest:
                nearest, pair = squared, (j, z - prey)
    return centre_x, centre_y, inner**0.5, outer**0.5, offset**0.5, nearest**0.5, pair[0], pair[1]
