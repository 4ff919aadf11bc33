"""Which of a rank's prey are caught, when and by whom."""

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.messages import Sharing
from kernels.swarm.local_swarm import Holding
from kernels.swarm.sums.direct import Doubles

Captures = tuple[NDArray[np.bool_], Doubles]  # by prey; and [capture, time or prey or predator]


def nearest_predators(held: Holding) -> tuple[Doubles, NDArray[np.int64]]:
    """For each prey, the distance and the predator."""
    distances, nearest = np.full(held.prey, np.inf), np.zeros(held.prey, np.int64)
    sides = np.array(held.rules.pairs.box)[:, None]
    for predator, place in enumerate(held.state[:2, held.prey :].T):
        apart = held.state[:2, : held.prey] - place[:, None]
        if sides[0]:
            apart -= sides * np.rint(apart / sides)
        distance = np.hypot(*apart)
        nearest[distance < distances] = predator
        np.minimum(distances, distance, out=distances)
    return distances, nearest


def caught_now(held: Holding, time: float, sharing: Sharing, at_least_one: bool) -> Captures:
    """Those within the kill radius, each credited to the nearest predator."""
    distances, predators = nearest_predators(held)
    sharing.take_largest(least := np.array([-distances.min(initial=np.inf)]))
    is_caught = distances <= max(held.rules.kill_radius * (1 + 1e-9), -least[0] * at_least_one)
    return _listed(held, is_caught, np.full(held.prey, time), predators)


def caught_first(held: Holding, time: float, contact: float) -> Captures:
    """Those whose contact, at that fraction of a step, cut it. A noisy prey is then at the kill
    radius by its bridge, which the state does not hold."""
    fractions, predators = held.contacts
    return _listed(held, fractions <= contact, np.full(held.prey, time), predators)


def caught_on_the_way(held: Holding, began: float, ended: float) -> Captures:
    """Those that came within the kill radius during a step that was not cut."""
    fractions, predators = held.contacts
    times = np.minimum(began + fractions * (ended - began), ended)
    return _listed(held, fractions <= 1, times, predators)


def _listed(held: Holding, is_caught: NDArray, times: Doubles, predators: NDArray) -> Captures:
    return is_caught, np.column_stack([each[is_caught] for each in (times, held.ids, predators)])
