"""Says which law or which particles stopped a swarm, and what the user can do about it.

It also recognises prey that have merged, whose steps never fail but get nowhere. The whole swarm is
gathered on the root for this, but only once a run is in trouble.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc.models.swarm.case import SwarmCase
from kernels.compile.arrays import Doubles, Integers
from kernels.formulas.language.faults import explain_fault
from kernels.formulas.tree import Node, Variable, evaluate
from kernels.swarm.space import wrap
from kernels.swarm.stepping.dormand_prince import LARGEST
from kernels.swarm.stepping.progress import Progress
from kernels.swarm.stepping.scales import unresolved_gap

# Factors on a law's argument. Steps shrink to nothing just before one at which it is undefined.
_BESIDE = (1, 1 - 1e-4, 1 + 1e-4)
_PAIRS_AT_ONCE = 10**6
# With steps above this share of the laws' shortest time, a run ends even if prey have merged.
_CREEPING = 1e-6
_RUNAWAY = 1e6  # initial sizes: a position, or a move in one step, that shows unbounded growth


def describe_divergence(
    case: SwarmCase,
    time: float,
    progress: Progress,
    size: float,
    ids: Integers,
    state: Doubles,
) -> str:
    """The message. `state` has all ranks' prey, in the order of `ids`. `size` is that at t = 0."""
    prey, predators = _kd_trees(case, len(ids), state)
    began = f"the run diverged at t = {time:.10g}:"
    if why := _undefined_law(case, prey, predators, state[2:, : len(ids)]):
        return f"{began} {why}"
    who, remedy = _culprits(case, size, ids, prey, predators)
    furthest = max(abs(state[:2]).max(), abs(state[2:]).max(initial=0) * progress.longest_step)
    if case.forces and furthest > _RUNAWAY * size:
        who = f"a place or a velocity has grown to {abs(state).max():.3g}"
        remedy = "Check that the laws in [forces] keep them bounded"
    what = f"the step size collapsed, where {who}"
    if case.time.step:
        noise = ", the noise" if case.dynamics.noise else ""
        what = (
            f"a step of time.step = {case.time.step:g} blew up, or is too long for the forces"
            f"{noise} or an encounter"
        )
        remedy = "Remove time.step to let the steps adapt, or shorten it"
    return f"{began} {what}. The last good state is the last frame. {remedy}."


def _unresolved(case: SwarmCase, progress: Progress) -> float:
    """The distance below which the tolerance does not tell two particles apart."""
    return float(unresolved_gap.py_func(case.time.tolerance, progress))


def may_merge(case: SwarmCase, progress: Progress, shortest_time: float) -> bool:
    """A cheap first test: adaptive steps are tiny, and prey attract at an unresolved distance."""
    is_creeping = progress.proposal < _CREEPING * shortest_time
    if case.time.step or not (case.has_own_pairs and is_creeping):
        return False
    return _attraction(case, _unresolved(case, progress)) > 0


def have_merged(case: SwarmCase, progress: Progress, ids: Integers, state: Doubles) -> bool:
    """Whether two prey are at such a distance, and their attraction moves them noticeably in a
    step. They would jitter about each other for ever."""
    prey = _kd_trees(case, len(ids), state)[0]
    gap = prey.query(prey.data, k=2)[0][:, 1].min()
    if not 0 < gap < _unresolved(case, progress):
        return False
    step = progress.proposal
    pull = _attraction(case, gap) / (len(ids) if case.averages else 1)
    return bool(pull / (case.parameters.prey_mass or 1) * step**case.dynamics.order > gap / 1000)


def _attraction(case: SwarmCase, distance: float) -> float:
    return -float(evaluate(case.laws().trees["F"], lambda _r: distance))


def _kd_trees(case: SwarmCase, prey: int, state: Doubles) -> list[Any]:
    """One of the prey, and one of the predators."""
    from scipy.spatial import KDTree

    wrap(places := state[:2].copy(), case.box)
    box = case.box if case.box.width else None
    return [KDTree(each.T, boxsize=box) for each in np.hsplit(places, [prey])]


def _culprits(
    case: SwarmCase, size: float, ids: Integers, prey: Any, predators: Any
) -> tuple[str, str]:
    """Words for the closest pair, and a remedy. `prey` and `predators` are KD-trees."""
    to_predator, nearest_predator = predators.query(prey.data)
    to_prey, nearest_prey = prey.query(prey.data, k=2)
    if predators.n and to_predator.min() <= to_prey[:, 1].min():
        j, radius = to_predator.argmin(), case.parameters.kill_radius
        usual = 10 ** np.round(np.log10(0.02 * (size or 1)))
        return (
            f"prey {ids[j]} and predator {nearest_predator[j]} are {to_predator[j]:.3g} apart",
            f"{'Raise' if radius else 'Set'} parameters.kill_radius, for instance to "
            f"{max(usual, 2 * radius):g}, so that such a prey is caught",
        )
    if prey.n == 1:
        return f"prey {ids[0]} is alone", "Check the laws in [forces]"
    j = to_prey[:, 1].argmin()
    first, second = sorted(ids[nearest_prey[j]])
    return (
        f"prey {first} and {second} are {to_prey[j, 1]:.3g} apart",
        "Start them further apart" + (", or make forces.F repel them more" if case.forces else ""),
    )


def _undefined_law(case: SwarmCase, prey: Any, predators: Any, velocities: Doubles) -> str | None:
    """Words for a law that is undefined at, or just beside, a distance or speed in the swarm."""
    for key in case.laws_in_use(predators.n > 0):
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
    """Those between the points of two KD-trees, up to `furthest`, in batches that fit in memory."""
    most_each = others.query_ball_point(prey.data, furthest, return_length=True).max()
    for first in range(0, prey.n, count := _PAIRS_AT_ONCE // max(most_each, 1) + 1):
        some = type(prey)(prey.data[first : first + count], boxsize=prey.boxsize)
        yield some.sparse_distance_matrix(others, furthest, output_type="ndarray")["v"]
