"""Says which law or which particles stopped a swarm, and what to do about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.rules import laws_in_use
from kernels.formulas.faults import explain_fault
from kernels.formulas.tree import Node, Variable, evaluate
from kernels.swarm.dormand_prince import LARGEST
from kernels.swarm.pairs import Doubles
from kernels.swarm.space import wrap

_BESIDE = (1, 1 - 1e-4, 1 + 1e-4)  # Steps shrink to nothing before they reach such a value.
_PAIRS_AT_ONCE = 10**6
_RUNAWAY = 1e6  # a speed or a place


def describe_divergence(
    case: SwarmCase, time: float, ids: NDArray[np.int64], state: Doubles
) -> str:
    """`state` has the prey of all ranks, in order."""
    from scipy.spatial import KDTree

    wrap(state := state.copy(), case.box)
    prey, predators = (
        KDTree(places.T, boxsize=case.box if case.box.width else None)
        for places in np.split(state[:2], [len(ids)], axis=1)
    )
    began = f"the run diverged at t = {time:.10g}:"
    if why := _undefined_law(case, prey, predators, state[2:, : len(ids)]):
        return f"{began} {why}"
    who, remedy = _culprits(case, ids, prey, predators)
    if case.forces and (size := abs(state).max()) > _RUNAWAY:
        who = f"a place or a velocity has grown to {size:.3g}"
        remedy = "Check that the laws in [forces] keep them bounded"
    what = "the step size collapsed"
    if case.time.step:
        what = f"a step of time.step = {case.time.step:g} blew up or cannot follow an encounter"
        remedy = "Shorten that step" + ", or remove it to let the steps adapt" * (
            not case.dynamics.noise
        )
    return f"{began} {what}, where {who}. The last good state is the last frame. {remedy}."


def _culprits(case: SwarmCase, ids: NDArray, prey: Any, predators: Any) -> tuple[str, str]:
    """The closest pair. `prey` and `predators` are KD-trees."""
    hunted, hunters = predators.query(prey.data)
    crowded, others = prey.query(prey.data, k=2)
    if predators.n and hunted.min() <= crowded[:, 1].min():
        j, radius = hunted.argmin(), case.parameters.kill_radius
        return (
            f"prey {ids[j]} and predator {hunters[j]} are {hunted[j]:.3g} apart",
            f"{'Raise' if radius else 'Set'} parameters.kill_radius, for instance to "
            f"{max(0.01, 2 * radius):g}, so that such a prey is caught",
        )
    if prey.n == 1:
        return f"prey {ids[0]} is alone", "Check the laws in [forces]"
    j = crowded[:, 1].argmin()
    first, second = sorted(ids[others[j]])
    return (
        f"prey {first} and {second} are {crowded[j, 1]:.3g} apart",
        "Start them further apart" + ", or make forces.F repel them more" * bool(case.forces),
    )


def _undefined_law(case: SwarmCase, prey: Any, predators: Any, velocities: Doubles) -> str | None:
    """Why a law has no value at, or just beside, one that it is given."""
    for key in laws_in_use(case, predators.n):
        law, variable = case.laws().trees[key], Variable("s" if key == "propulsion" else "r")
        if key == "propulsion":
            arguments = iter([np.hypot(*velocities)])
        elif key in ("G", "H"):
            arguments = _distances(prey, predators, np.inf)
        else:
            arguments = _distances(prey, prey, case.range)
        for given in arguments:
            near = np.outer(given[given > 0], _BESIDE).ravel()
            values = evaluate(law, {variable: near}.__getitem__) + 0 * near
            if len(wrong := near[~np.isfinite(values) & (near < LARGEST**0.5)]):
                there: dict[Node, float] = {variable: wrong.min()}
                why = explain_fault(law, there.__getitem__, ())
                return f"at {variable.name} = {wrong.min():.4g}, forces.{key} {why}"
    return None


def _distances(prey: Any, others: Any, furthest: float) -> Iterator[Doubles]:
    each = others.query_ball_point(prey.data, furthest, return_length=True).max()
    for first in range(0, prey.n, count := _PAIRS_AT_ONCE // max(each, 1) + 1):
        some = type(prey)(prey.data[first : first + count], boxsize=prey.boxsize)
        yield some.sparse_distance_matrix(others, furthest, output_type="ndarray")["v"]
