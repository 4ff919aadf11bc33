"""The public names of a swarm's theory."""

from postprocess.models.swarm.outline import *
from postprocess.models.swarm.theory import *

__all__ = [
    "analyze",
    "best_p",
    "c_escape",
    "c_hopf",
    "eigenvalues",
    "outline",
    "ring_density",
    "ring_radii",
]
