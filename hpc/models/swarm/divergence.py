"""Says which particles stopped a swarm, and what to do about it."""

import numpy as np

from hpc.models.swarm.case import SwarmCase
from kernels.swarm.pairs import Doubles

Pair = tuple[int, int, float]  # two particles and their distance


def closest_prey(positions: Doubles) -> Pair:
    from scipy.spatial import KDTree

    if positions.shape[1] < 2:
        return 0, 0, np.inf
    distances, neighbours = KDTree(positions.T).query(positions.T, k=2)
    first = int(distances[:, 1].argmin())
    second = int(neighbours[first, 1] if neighbours[first, 0] == first else neighbours[first, 0])
    return min(first, second), max(first, second), float(distances[first, 1])


def describe_divergence(case: SwarmCase, time: float, hunted: Pair, crowded: Pair) -> str:
    """`hunted` is the closest prey and predator, and `crowded` the closest two prey."""
    if hunted[2] <= crowded[2]:
        who = "prey {} and predator {} are {:.3g} apart".format(*hunted)
        radius = case.parameters.kill_radius
        remedy = f"{'Raise' if radius else 'Set'} parameters.kill_radius, for instance to "
        remedy += f"{max(0.01, 2 * radius):g}, so that such a prey is caught"
    else:
        who = "prey {} and {} are {:.3g} apart".format(*crowded)
        remedy = "Start them further apart"
    what = "the step size collapsed"
    if case.time.step:
        what = f"a step of time.step = {case.time.step:g} blew up or cannot follow an encounter"
        remedy = "Shorten that step, or remove it to let the steps adapt"
    return (
        f"the run diverged at t = {time:.10g}: {what}, where {who}. The last good state is the "
        f"last frame. {remedy}."
    )
