"""The herd model where parameters vary, or the habitat has a mask or open edges: as formulas."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpc.landscape.setting import Setting
from hpc.parallel.team import Team
from kernels.formulas.source import is_constant
from kernels.formulas.tree import Node, call, number
from kernels.reaction_diffusion.from_formulas import Discretisation, Species
from kernels.reaction_diffusion.herd import Herd

if TYPE_CHECKING:
    from hpc.models.herd.case import HerdCase

_RULES = {
    "alpha": (lambda values: (values > 0) & (values <= 1), "above 0 and at most 1"),
    "K": (lambda values: values > 0, "above 0"),
    "e": (lambda values: values > 0, "above 0"),
}
_SCALED_NAMES = {"r": "theta", "m": "mu", "D_predator": "D"}


def on_landscape(case: "HerdCase", setting: Setting, team: Team) -> tuple[Herd, Discretisation]:
    """Also returns the herd with each parameter at its largest, which sets units and bounds."""
    given = {name: setting.scope.parameter(name) for name in case.parameters.given}
    largest = {
        name: setting.terrain.largest(
            team,
            f"parameters.{name}",
            node,
            *_RULES.get(name, (lambda v: np.greater_equal(v, 0), "at least 0")),
        )
        for name, node in given.items()
    }
    herd = Herd.from_keys(largest)
    alpha, r, capacity, a, e, m, *diffusivities = (
        given.get(name, given.get(_SCALED_NAMES.get(name, ""), number(1))) for name in vars(herd)
    )
    prey, predator = Node("species", value=0), Node("species", value=1)
    eaten = a * call("power", prey, alpha) * predator
    reactions = r * prey - r / capacity * prey * prey - eaten, e * eaten - m * predator
    # Where alpha varies, prey may overshoot by as much as for its smallest value.
    typical = herd if is_constant(alpha) else replace(herd, alpha=0.0)
    bounds = typical.scheme(
        len(case.domain.size), case.domain.spacing, case.time.step, case.time.method
    )
    species = [
        Species(reaction, diffusivity, edges, lowest=lowest, highest=highest)
        for reaction, diffusivity, edges, lowest, highest in zip(
            reactions,
            diffusivities,
            setting.edges.values(),
            bounds.lowest,
            bounds.highest,
            strict=True,
        )
    ]
    return herd, setting.discretise(team, species)
