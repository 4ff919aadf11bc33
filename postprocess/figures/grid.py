"""The public names of a grid's figures."""

from postprocess.models.reaction_diffusion.figures import *

__all__ = ["draw_map", "draw_profile", "draw_spacetime", "draw_total"]
