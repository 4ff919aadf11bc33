"""The public names of a typed model's theory."""

from postprocess.models.reaction_diffusion.theory import *

__all__ = ["analyze"]
