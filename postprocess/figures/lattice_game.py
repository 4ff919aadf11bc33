"""The public names of the lattice game's figures."""

from postprocess.models.lattice.grouping.figures import *

__all__ = ["draw_fraction", "draw_orbit", "draw_snapshot"]
