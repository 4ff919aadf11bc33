"""The public names of a swarm's figures."""

from postprocess.models.swarm.figures import *

__all__ = [
    "draw_distances",
    "draw_order",
    "draw_radial_density",
    "draw_snapshot",
    "draw_survivors",
    "draw_track",
]
