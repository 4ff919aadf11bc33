"""The registry of models. A model's code is imported only when it is needed."""

from typing import NamedTuple


class Modules(NamedTuple):
    figures: str  # in postprocess.figures
    theory: str  # in postprocess.theory, and its figure in postprocess.figures.theory


MODULES = {
    "herd": Modules("grid", "herd"),
    "reaction-diffusion": Modules("grid", "reaction_diffusion"),
    "lattice-game": Modules("lattice_game", "lattice_game"),
    "swarm": Modules("swarm", "swarm"),
    "habitat": Modules("habitat", "habitat"),
}
