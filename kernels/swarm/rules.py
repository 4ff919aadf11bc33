"""A swarm's laws and parameters, which are fixed throughout a run, as its kernels read them.

The letters F, G and H are those of the equations in `forces.py`.
"""

from typing import NamedTuple

from kernels.compile.structs import Struct
from kernels.swarm.laws import Law
from kernels.swarm.space import Box


class PairRules(NamedTuple):
    """How one prey acts on another. It is a tuple so that inner loops keep it in registers."""

    force: Law  # F
    alignment: Law
    sums_velocities: bool  # Vicsek's rule, in place of both laws
    range: float  # the cut-off distance, or inf
    box: Box

    def rows(self) -> int:
        """How many rows of a state the sums read: the positions, and perhaps the velocities."""
        return 4 if self.sums_velocities or self.alignment.function else 2


class Rules(Struct):
    # Forces:
    box: Box
    pairs: PairRules
    has_own_pairs: bool  # If not, F is the paper's 1 / r - a r, which has kernels of its own.
    attraction: float  # the a of that law, or 0
    averages: bool  # whether the sum over other prey is divided by their number
    push: Law  # G, of a predator on a prey
    pull: Law  # H, of a prey on a predator
    propulsion: Law
    holds_centre: bool  # whether the prey's mean force is taken away
    kill_radius: float  # 0 if no prey can be caught

    # With inertia:
    prey_mass: float
    predator_mass: float
    prey_friction: float
    predator_friction: float

    # Under Vicsek's rule:
    prey_speed: float
    predator_speed: float

    # Noise:
    noise: float  # its amplitude, or under Vicsek's rule the width of the random turns
    noise_key: int  # of the random stream for whole steps
    bridge_key: int  # of the stream that refines a Brownian path

    # The control of steps:
    tolerance: float
    step_numerator: float  # A fixed step is the typed decimal, as a fraction. It is 0 if none is.
    step_denominator: float
    prey_can_merge: bool  # F attracts so strongly from close by that two meet in a finite time.
    closest_encounter: float  # Down to this distance from a predator, a prey's path is resolved.
    is_undamped: bool  # There is inertia and no friction of any kind, so errors never fade.
