"""What the shape of a typed law asks of the steps."""

from math import inf

import numpy as np

from hpc.case.formulas import warn_once
from hpc.models.swarm.case import SwarmCase
from kernels.formulas.tree import Node, evaluate

_DISTANCES = 2.0 ** np.arange(-40, 40, 0.5)
_AROUND = np.linspace(0.5, 2, 24)  # multiples of each
_SMOOTH = np.linalg.qr(np.vander(_AROUND, 5))[0]  # polynomials that a step follows exactly
_SUDDEN = 50  # times as rough, at half the distance
_TINY = 1e-3
_SHARP = 1e5  # tolerances


def shortest_reach(case: SwarmCase, keys: list[str]) -> float:
    """The least distance within which one of these laws sets in without warning.

    A step's error estimate sees a law only where its stages happen to be. A power of r shows from
    far away, but a cut-off, an exponential or a Gaussian core could be stepped over.
    """
    typed = case.forces.model_dump(exclude_none=True, exclude={"propulsion"}) if case.forces else {}
    trees = (case.laws().trees[key] for key in keys if key in typed)
    return min([case.range, *(_reach(tree, case.time.tolerance) for tree in trees)])


def _reach(law: Node, tolerance: float) -> float:
    distances = np.outer(_DISTANCES, _AROUND)
    values = evaluate(law, lambda _r: distances) + 0 * distances
    with np.errstate(all="ignore"):
        roughness = abs(values - values @ _SMOOTH @ _SMOOTH.T).max(axis=1)
        sizes = abs(values).max(axis=1)
        noticed = tolerance / np.minimum(_DISTANCES, 1) + 1e-12 * sizes  # in the time to cross it
        is_sudden = roughness[:-2] > _SUDDEN * np.maximum(roughness, noticed)[2:]
        is_announced = (roughness > 1e-3 * sizes) & (roughness > _SUDDEN * noticed)
    is_furthest = is_sudden[:-1] & ~is_sudden[1:]  # of a stretch of such distances
    return float(_DISTANCES[2:-1][is_furthest & ~is_announced[2:-1]].min(initial=inf))


def warn_of_short_steps(case: SwarmCase, prey: int, predators: int) -> None:
    """Each pair that crosses a jump forces a step of about the tolerance over its size."""
    if case.time.step:
        return
    if (reach := shortest_reach(case, case.laws_in_use(predators > 0))) < min(_TINY, case.range):
        warn_once(
            f"a law in [forces] changes abruptly within r = {reach:.1g}, so adaptive steps will be "
            "short enough to see that. If it does not matter, remove it, or set time.step"
        )
    for key in {"F", "alignment"} & case.laws().trees.keys() if case.range < inf else ():
        jump = float(evaluate(case.laws().trees[key], lambda _r: case.range))
        if abs(jump) / (prey if case.averages else 1) > _SHARP * case.time.tolerance:
            warn_once(
                f"forces.{key} jumps from {jump:.3g} to 0 at forces.range, so adaptive steps will "
                "be very short. Let it fall to 0 there, or set time.step"
            )
