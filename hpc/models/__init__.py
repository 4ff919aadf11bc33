"""The registry of models. A model's code is imported only when a case names it."""

from pkgutil import resolve_name

from hpc.case.schema import Case

MODELS = {
    "herd": "hpc.models.herd.case:HerdCase",
    "reaction-diffusion": "hpc.models.reaction_diffusion.case:ReactionDiffusionCase",
    "lattice-game": "hpc.models.lattice_game.case:LatticeGameCase",
    "swarm": "hpc.models.swarm.case:SwarmCase",
    "habitat": "hpc.models.habitat.case:HabitatCase",
}


def case_class(model: str) -> type[Case]:
    return resolve_name(MODELS[model])
