"""The registry of models, and each one's folder. Its code is imported only when it is needed."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from postprocess.errors import RunFileError

FOLDERS = {
    "herd": "reaction_diffusion.herd",
    "reaction-diffusion": "reaction_diffusion",
    "lattice-game": "lattice.grouping",
    "lattice": "lattice",
    "swarm": "swarm",
    "habitat": "habitat",
}


def module_of(model: str, name: str) -> ModuleType:
    """Its figures, theory or theory_figure. A preset has its engine's, unless it has its own."""
    if model not in FOLDERS:
        raise RunFileError(f"the model {model!r} is new. Upgrade herdsim.")
    if module := optional_module_of(model, name):
        return module
    raise RunFileError(f"the model {model!r} has no {name.replace('_', ' ')}.")


def optional_module_of(model: str, name: str) -> ModuleType | None:
    for folder in (FOLDERS[model], FOLDERS[model].partition(".")[0]) if model in FOLDERS else ():
        if find_spec(module := f"{__name__}.{folder}.{name}"):
            return import_module(module)
    return None
