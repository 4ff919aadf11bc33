"""The herd's parameters over the grid, where any of them may vary in place and time."""

from collections.abc import Collection
from dataclasses import replace

from hpc.models.grid.landscape.grid import NOT_NEGATIVE
from hpc.models.grid.landscape.landscape import Landscape
from hpc.parallel.communicator import Communicator
from hpc.parallel.start_files import Rule
from kernels.formulas.tree import Time
from kernels.grid.discretise.herd import Herd
from kernels.grid.discretise.species import Species

_RULES = dict.fromkeys(("K", "e"), Rule(lambda values: values > 0, "above 0"))
_RULES["alpha"] = Rule(lambda values: (values > 0) & (values <= 1), "above 0 and at most 1")


def herd_on(
    landscape: Landscape, names: Collection[str], comm: Communicator
) -> tuple[Herd, list[Species], bool]:
    """Refuses a parameter that is out of range in any cell. All ranks call this.

    Returns three things: a uniform herd with each parameter at its largest, which sets the units
    and bounds; the species' equations; and whether all parameters are uniform at the start.
    """
    given = {name: landscape.scope.parameter(name) for name in names}
    ranges = {
        name: landscape.grid.extremes(
            comm, f"parameters.{name}", node, _RULES.get(name, NOT_NEGATIVE)
        )
        for name, node in given.items()
    }
    herd = Herd.from_keys({name: most for name, (_, most) in ranges.items()})
    # Prey overshoot zero furthest where alpha is smallest.
    bounding = replace(herd, alpha=0.0 if given["alpha"].has(Time) else ranges["alpha"][0])
    species = equations_on(landscape, names, bounding)
    return herd, species, all(least == most for least, most in ranges.values())


def equations_on(landscape: Landscape, names: Collection[str], bounding: Herd) -> list[Species]:
    """The species' equations in the landscape's parameters. `bounding` only sets how far a step may
    take each below zero."""
    given = {name: landscape.scope.parameter(name) for name in names}
    return [
        replace(each, edges=landscape.edges[name], border=landscape.on_mask.get(name))
        for each, name in zip(bounding.species(**given), landscape.edges, strict=True)
    ]
