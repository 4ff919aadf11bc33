"""Which of a rank's prey are caught, when and by which predator."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.swarm.messages import Messages
from kernels.compile.arrays import Doubles, Integers
from kernels.swarm.local_swarm import LocalSwarm


class Captures(NamedTuple):
    is_caught: NDArray[np.bool_]  # by prey
    events: Doubles  # [capture, time or prey's id or predator]


def within_kill_radius(
    swarm: LocalSwarm, time: float, messages: Messages, at_least_one: bool
) -> Captures:
    """The prey that are within it now, each credited to the nearest predator.

    A step that ends at a contact may leave its prey just outside, by rounding. So `at_least_one`
    takes the nearest prey on any rank, in any case.
    """
    distances, predators = _nearest_predators(swarm)
    messages.allreduce_max(minus_least := np.array([-distances.min(initial=np.inf)]))
    radius = max(swarm.rules.kill_radius * (1 + 1e-9), -minus_least[0] if at_least_one else 0)
    return _captures(swarm, distances <= radius, np.full(swarm.local_prey, time), predators)


def at_first_contact(swarm: LocalSwarm, time: float, fraction: float) -> Captures:
    """The prey whose contact, at that fraction of a step, cut it short.

    This is for noisy prey. They reach the radius by their Brownian bridge, which the state omits.
    """
    is_caught, times = swarm.contact_fractions <= fraction, np.full(swarm.local_prey, time)
    return _captures(swarm, is_caught, times, swarm.contact_predators)


def during_step(swarm: LocalSwarm, began: float, ended: float) -> Captures:
    """All prey that had a contact during a step that was not cut short, as under Vicsek's rule."""
    times = np.minimum(began + swarm.contact_fractions * (ended - began), ended)
    return _captures(swarm, swarm.contact_fractions <= 1, times, swarm.contact_predators)


def _nearest_predators(swarm: LocalSwarm) -> tuple[Doubles, Integers]:
    """For each prey, the distance and the predator."""
    prey, predators = np.hsplit(swarm.state[:2], [swarm.local_prey])
    distances, nearest = np.full(swarm.local_prey, np.inf), np.zeros(swarm.local_prey, np.int64)
    sides = np.array(swarm.rules.box)[:, None]
    for predator, position in enumerate(predators.T):
        offsets = prey - position[:, None]
        if swarm.rules.box.width:
            offsets -= sides * np.rint(offsets / sides)
        distance = np.hypot(*offsets)
        nearest[distance < distances] = predator
        np.minimum(distances, distance, out=distances)
    return distances, nearest


def _captures(
    swarm: LocalSwarm, is_caught: NDArray[np.bool_], times: Doubles, predators: Integers
) -> Captures:
    columns = [column[is_caught] for column in (times, swarm.ids, predators)]
    return Captures(is_caught, np.column_stack(columns))
