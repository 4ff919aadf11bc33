"""Reads a swarm's force laws, its own or the paper's, as trees in the distance r or the speed s."""

from difflib import get_close_matches
from functools import lru_cache
from typing import NamedTuple

from hpc.case.formulas import formula_of, warn_once
from hpc.models.swarm.tables import Dynamics, ForceLaws, Parameters
from kernels.formulas.language.constants import Constants
from kernels.formulas.language.parser import Vocabulary, canonical, parse
from kernels.formulas.tree import Name, Node, Parameter, Variable

# The laws of Chen and Kolokolnikov (2014), which apply where a case types none.
_PAPERS = {"F": "1 / r - a * r", "G": "b / r^(q - 1)"}
_PAPERS_PULL = {1: "c / r^(p - 1)", 2: "c / (1 + r^p)"}  # by order
# A parameter that no formula uses may be a key of these tables, typed in the wrong place.
_OTHERS = {"dynamics": Dynamics.model_fields, "forces": ForceLaws.model_fields}

Given = tuple[tuple[str, float | str], ...]  # names, each with a number or a formula


class LawTrees(NamedTuple):
    trees: dict[str, Node]  # by their keys in [forces]
    values: dict[str, float]  # of the parameters
    in_parameters: set[str]  # the names of the parameters that other parameters use


def read_laws(parameters: Parameters, forces: ForceLaws | None, order: int) -> LawTrees:
    typed = forces.model_dump(exclude_none=True, exclude={"range", "average"}) if forces else {}
    laws = _PAPERS | {"H": _PAPERS_PULL[order]} | typed
    return _read(tuple(parameters.model_dump(exclude_none=True).items()), tuple(laws.items()))


@lru_cache(8)
def _read(parameters: Given, laws: Given) -> LawTrees:
    """It is cached, so that a case is parsed once however often it is asked for its laws."""
    constants = Constants(dict(parameters))
    values = {name: constants.value(f"parameters.{name}", given) for name, given in parameters}
    meanings: dict[Node, Node] = {Name(name): Parameter(name, v) for name, v in values.items()}
    trees, unused = {}, set(constants.unused()) - set(Parameters.model_fields)
    for key, given in laws:
        variable, meaning = ("s", "speed") if key == "propulsion" else ("r", "distance")
        if variable in map(canonical, values):
            raise ValueError(
                f"parameters.{variable} takes the name of the {meaning} in forces.{key}. Rename it"
            )
        with formula_of(f"forces.{key}", given):
            tree = parse(str(given), Vocabulary([variable, *values]))
        unused -= {name.text for name in tree.find(Name)}
        trees[key] = tree.replaced(meanings | {Name(variable): Variable(variable)})
    for name in sorted(unused):
        close = get_close_matches(name.lower(), Parameters.model_fields, n=1, cutoff=0.7)
        meant = [f"{table}.{name}" for table, keys in _OTHERS.items() if name in keys]
        if meant := meant + [f"parameters.{other}" for other in close]:
            raise ValueError(
                f"parameters.{name} is used by no formula. Did you mean {meant[0]}? "
                "If not, remove it"
            )
        warn_once(f"parameters.{name} is used by no formula")
    return LawTrees(trees, values, values.keys() - constants.unused())
