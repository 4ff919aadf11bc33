"""Which modules hold each model's theory and figures.

A module is imported only when it is asked for, so that a command loads no other model's code.
"Adding a model" in docs/architecture.md lists the functions that the two modules define.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

from postprocess.errors import RunFileError


class Modules(NamedTuple):
    """Names of modules, or None where the model has no such module."""

    theory: str | None = None  # in postprocess.theory
    figures: str | None = None  # in postprocess.figures
    theory_figure: str | None = None  # also there, if `figures` does not draw the theory too


MODELS = {
    "herd": Modules("herd", "grid", theory_figure="herd"),
    "reaction-diffusion": Modules("reaction_diffusion", "grid"),
    "lattice-game": Modules("lattice_game", "lattice_game"),
    "lattice": Modules("lattice", "lattice"),
    "swarm": Modules("swarm", "swarm"),
    "habitat": Modules("habitat", "habitat"),
}

GRID_MODELS = ("herd", "reaction-diffusion")  # Their fields are densities on a grid.


def has_theory(model: str) -> bool:
    return model in MODELS and MODELS[model].theory is not None


def theory_of(model: str) -> ModuleType:
    return _imported(model, "theory")


def figures_of(model: str) -> ModuleType:
    return _imported(model, "figures")


def theory_figure_of(model: str) -> Callable[..., Any]:
    own = MODELS[model].theory_figure
    return (import_module(f"postprocess.figures.{own}") if own else figures_of(model)).theory_figure


def _imported(model: str, package: str) -> ModuleType:
    if model not in MODELS:
        raise RunFileError(f"the model {model!r} is new. Upgrade herdsim.")
    if not (name := getattr(MODELS[model], package)):
        raise RunFileError(f"the model {model!r} has no {package}.")
    return import_module(f"postprocess.{package}.{name}")
