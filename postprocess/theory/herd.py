"""The public names of the herd model's theory."""

from postprocess.models.reaction_diffusion.herd.orbits import *
from postprocess.models.reaction_diffusion.herd.theory import *

__all__ = [
    "Herd",
    "analyze",
    "cycle_range",
    "dispersion",
    "extinction_boundary",
    "extinction_time_bound",
    "mu_hopf",
    "mu_star",
    "orbit",
    "separatrix",
]
