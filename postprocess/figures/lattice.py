"""The public names of the figures of any lattice."""

from postprocess.models.lattice.figures import *

__all__ = ["draw_shares", "draw_snapshot", "draw_spacetime"]
