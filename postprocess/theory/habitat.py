"""The public names of a habitat's theory."""

from postprocess.models.habitat.theory import *

__all__ = ["analyze"]
