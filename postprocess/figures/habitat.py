"""The public names of a habitat's figures."""

from postprocess.models.habitat.figures import *

__all__ = ["draw_map", "draw_profiles", "draw_residual"]
