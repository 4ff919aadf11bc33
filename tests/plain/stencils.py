"""Two species that also feed on cells further off, as trees and in plain NumPy."""

import numpy as np

from kernels.formulas.tree import Field, Parameter

# By name: the (row, column) offsets, beyond those of diffusion.
STENCILS = {
    "line of 11": [(0, -11), (0, 4)],
    "cross of 2": [(0, 2), (0, -2), (2, 0), (-2, 0)],
    "corners": [(-1, -1), (-1, 1), (1, 1)],
    "lopsided": [(-3, -2), (3, 1), (-1, 3), (2, 0)],
}
DIFFUSIVITIES = (0.8, 0.3)
# Of each stage: the weight of the step's start.
STAGES = {"euler": [0], "rk3": [0, 3 / 4, 1 / 3]}


def reaction(species, offsets):
    total = Field(species) * -1
    for weight, offset in enumerate(offsets, 1):
        total += Field(1 - species, offset=offset) * Parameter(f"w{weight}", weight / 10)
    return total


def evolve(start, steps, step, offsets, method, pad="symmetric"):
    """`start` is [species, row, column], with cells of size 1."""

    def at(state, down, across):
        padded = np.pad(state, ((0, 0), (11, 11), (11, 11)), pad)
        return np.roll(padded, (-down, -across), (1, 2))[:, 11:-11, 11:-11]

    def rate(u):
        around = sum(at(u, *offset) - u for offset in [(0, 1), (0, -1), (1, 0), (-1, 0)])
        fed = sum(weight / 10 * at(u[::-1], *offset) for weight, offset in enumerate(offsets, 1))
        return np.reshape(DIFFUSIVITIES, (2, 1, 1)) * around + fed - u

    state = start
    for _ in range(steps):
        earlier = state
        for weight in STAGES[method]:
            state = weight * earlier + (1 - weight) * (state + step * rate(state))
    return state
