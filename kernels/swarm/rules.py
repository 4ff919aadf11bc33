"""What is fixed throughout a swarm's run, as its kernels are given it."""

from typing import NamedTuple

from kernels.swarm.laws import Law


class Box(NamedTuple):
    """The sides of a periodic box. In open space they are 0."""

    width: float = 0.0
    height: float = 0.0


class PairRules(NamedTuple):
    """How one prey acts on another, unless that is the paper's repulsion."""

    repulsion: Law  # F
    alignment: Law
    sums_velocities: bool  # instead of either, for Vicsek's rule
    range: float
    box: Box

    def rows(self) -> int:
        """Those of a state that it reads."""
        return 4 if self.sums_velocities or self.alignment.function else 2


class Rules(NamedTuple):
    pairs: PairRules
    has_own_pairs: bool  # If not, pairs repel by 1 / r and `pairs` has only the box.
    merges: bool  # Prey attract so strongly from close by that two can meet.
    closest: float  # Down to this gap, an encounter with a predator must be followed in detail.
    is_undamped: bool  # Nothing wipes out an error: there is inertia, and no friction of any kind.
    attraction: float  # toward the prey's centre, which is the rest of the paper's F
    averages: bool
    push: Law  # G
    pull: Law  # H
    propulsion: Law
    prey_mass: float
    predator_mass: float
    prey_friction: float
    predator_friction: float
    holds_centre: bool
    kill_radius: float
    noise: float
    noise_key: int
    bridge_key: int
    speed: float  # These two are for Vicsek's rule.
    predator_speed: float
    tolerance: float
    step_numerator: float  # A fixed step, as a fraction. It is 0 where steps adapt.
    step_denominator: float
