"""The public names of the lattice game's theory."""

from postprocess.models.lattice.grouping.theory import *

__all__ = ["analyze", "coefficients", "conserved_quantity", "game_of", "replicator_orbit"]
