"""The lengths and times that follow from a swarm's laws, and what they ask of its steps.

A case may be in any units, so its laws are evaluated over many orders of magnitude. That is done
once, at the start of a run.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from hpc.case.formulas import warn_once
from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.laws.reach import MULTIPLES, reach_of, sign_changes, spike_of, values_at
from kernels.formulas.tree import Node

_NEAR_ZERO = (1e-30, 2e-30)  # distances at which a law has its limiting form, in any units
_MOST_BOXES = 100  # the longest reach, in sides of the box, to keep the search for contacts short
_TINY = 1e-3  # of the swarm's size: a shorter reach gets a warning
_SHARP = 1e4  # tolerances: a larger jump of a law at its range gets a warning


class InitialScales(NamedTuple):
    """The swarm's size at t = 0, or 0 if it has none, and the top speed of a particle then."""

    size: float
    speed: float


def acting_laws(case: SwarmCase, predators: int) -> dict[str, Node]:
    """By key, the laws that move any particle: those that are in use, and are not simply 0."""
    trees, keys = case.laws().trees, {"F", *case.laws_in_use(predators > 0)}
    if predators and case.dynamics.fixed_flags(predators).all():
        keys.discard("H")
    return {
        key: law
        for key, law in trees.items()
        if key in keys and (not law.is_constant or law.constant())
    }


def prey_merge(case: SwarmCase) -> bool:
    """Whether their attraction fades more slowly than r, so that two meet in a finite time."""
    near, further = values_at(case.laws().trees["F"], _NEAR_ZERO)
    return bool(near < 0 and further > 1.9 * near)


def closest_encounter(case: SwarmCase, predators: int) -> float:
    """Down to what distance the steps must resolve a prey's encounter with a predator.

    That is the kill radius. Without one it is 0 if G or H has a pole, and inf if both are smooth.
    """
    laws = acting_laws(case, predators)
    sizes = (abs(values_at(laws[key], _NEAR_ZERO)) for key in "GH" if key in laws)
    has_pole = any(not near <= 1.1 * further < inf for near, further in sizes)
    return case.parameters.kill_radius or (0.0 if has_pole else inf)


def is_undamped(case: SwarmCase) -> bool:
    """Whether prey have inertia, and neither friction, alignment nor propulsion."""
    has_drag = case.parameters.prey_friction or acting_laws(case, 0).keys() - {"F"}
    return case.dynamics.order == 2 and not has_drag


def shortest_reach(case: SwarmCase, predators: int, initial: InitialScales) -> float:
    """The least distance within which a typed law sets in without warning, or its range."""
    laws, reaches = acting_laws(case, predators), [inf]
    if laws.keys() & {"F", "alignment"}:
        reaches.append(case.range)
    if case.box.width and case.parameters.kill_radius:
        reaches.append(_MOST_BOXES * max(case.box))
    typed = case.forces.model_dump(exclude_none=True, exclude={"propulsion"}) if case.forces else {}
    for key in laws.keys() & typed if initial.size else ():
        mass = case.parameters.predator_mass if key == "H" else case.parameters.prey_mass
        energy = 0.0 if key == "alignment" else (mass or 0) * initial.speed**2
        reaches.append(reach_of(laws[key], case.time.tolerance, initial.size, energy))
    return min(reaches)


def speed_reach(case: SwarmCase) -> float:
    """The same for the propulsion: the width in speed of its narrowest spike, or inf."""
    propulsion = case.laws().trees.get("propulsion")
    return spike_of(propulsion, case.time.tolerance) if propulsion else inf


def capture_kick(case: SwarmCase, prey: int, predators: int) -> float:
    """How far noise may move a prey in one step, where it is near the kill radius.

    In the first order, a Brownian bridge is exact while prey and predator approach at a steady
    speed. So this is the distance beyond the radius over which the change in that speed moves a
    prey little, compared with the noise. The second order has no bridge, and there it is a share
    of the radius.
    """
    radius, noise = case.parameters.kill_radius, case.dynamics.noise
    if not (radius and noise and predators):
        return inf
    if case.dynamics.order == 2:
        return radius / 12
    laws, beyond = acting_laws(case, predators), radius / 3 * MULTIPLES[MULTIPLES >= 1]
    change = np.zeros(len(beyond))
    for key, share in (("G", 1), ("H", 1 / prey)):
        if key in laws:
            speeds = share * values_at(laws[key], radius + np.append(0, beyond))
            # The direction changes too, by an angle of up to beyond / radius.
            change += abs(speeds[1:] - speeds[0]) + abs(speeds[0]) * np.minimum(beyond / radius, 1)
    return float(beyond[~(change * beyond <= 0.05 * noise**2)].min(initial=inf))


def cohesion_time(case: SwarmCase) -> float | None:
    """The time in which a swarm regains its shape. Under the paper's laws it is 1 / a.

    It is that in which two prey settle where F turns from a push to a pull, or that in which the
    pull brings them together from further away, if that is longer. None if F never so turns.
    """
    law = case.laws().trees["F"]
    for spacing in sign_changes(law, 8):
        around, beyond = spacing * np.array([1 / 1.1, 1.1]), spacing * MULTIPLES[MULTIPLES > 1]
        push, pull = values_at(law, around)
        if spacing < case.range and inf > push > 0 > pull > -inf:
            pulls = np.fmax.reduce(-values_at(law, beyond) / beyond, initial=-pull / around[1])
            return _response_time(case, min((push - pull) / np.ptp(around) / 2, pulls))
    return None


def _response_time(case: SwarmCase, stiffness: float) -> float:
    """The time in which a prey responds to a spring of this stiffness."""
    if case.dynamics.order == 1:
        return 1 / stiffness
    mass, friction = case.parameters.prey_mass or 0, case.parameters.prey_friction or 0
    return max(friction / stiffness, sqrt(mass / stiffness))


def shortest_time(case: SwarmCase, predators: int, initial: InitialScales, reach: float) -> float:
    """The shortest time scale of any law, or of the prey's speed, at the swarm's initial size."""
    laws, mass = acting_laws(case, predators), case.parameters.prey_mass or 0
    friction = case.parameters.prey_friction
    distance, rates = min(initial.size or inf, reach / 2), []
    for key, law in laws.items():
        if key == "propulsion":
            rates += list(abs(values_at(law, [0, initial.speed])) / mass)
        elif distance < inf and 0 < (value := abs(float(values_at(law, distance)))) < inf:
            rates.append(
                value / mass if key == "alignment" else 1 / _response_time(case, value / distance)
            )
    if mass:
        noise = case.dynamics.noise or 0
        rates += [(friction or 0) / mass, initial.speed / distance, (noise / distance) ** (2 / 3)]
    return 1 / max((rate for rate in rates if 0 < rate < inf), default=1.0)  # or nothing moves


def warn_of_short_steps(case: SwarmCase, prey: int, initial: InitialScales, reach: float) -> None:
    """Warn of a law with a very short reach, or one that jumps at its range.

    Each pair that crosses a jump forces a step of about the tolerance over the size of the jump.
    """
    if case.time.step:
        return
    if reach < min(_TINY * initial.size, case.range):
        warn_once(
            f"a law in [forces] changes abruptly within a distance of {reach:.1g}, so adaptive "
            "steps will be short enough to see that. If it does not matter, remove it"
        )
    if case.range == inf or case.dynamics.noise:
        return
    for key in sorted({"F", "alignment"} & case.laws().trees.keys()):
        *inside, jump = values_at(case.laws().trees[key], case.range * np.linspace(0.25, 1, 7))
        usual = abs(np.array([*inside, jump])).max() * (prey if case.averages else 1)
        if abs(jump) > _SHARP * case.time.tolerance * usual:
            warn_once(
                f"forces.{key} jumps from {jump:.3g} to 0 at forces.range, so adaptive steps will "
                "be very short. Let it fall to 0 there, or set time.step"
            )
