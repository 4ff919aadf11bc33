"""A swarm's case: the defaults and checks that involve several tables, and what follows from it.

"The paper" is Chen and Kolokolnikov (2014), whose laws apply wherever a case types none.
"""

from math import inf
from typing import Any, ClassVar, Literal, Self

from pydantic import model_validator

from hpc.case.formulas import warn_once
from hpc.case.schema import Case, flatten, optional_table
from hpc.inputs.messages import match_name, show
from hpc.inputs.numbers import parse_number
from hpc.models.swarm.initial.files import read_start
from hpc.models.swarm.laws.reading import LawTrees, read_laws
from hpc.models.swarm.tables import (
    CELLS_FROM,
    MULTIPOLE_FROM,
    VICSEKS_CELLS_FROM,
    Domain,
    Dynamics,
    ForceLaws,
    Initial,
    Integration,
    Parameters,
    Solver,
    SwarmOutput,
    TypedParameters,
)
from kernels.formulas.tree import Parameter
from kernels.swarm.space import Box
from kernels.swarm.sums.cell_lists import SEARCH_FACTOR

_INERTIA = dict.fromkeys(("prey_mass", "predator_mass", "prey_friction", "predator_friction"), 1.0)
# The defaults of the second-order model are those of the paper's Figure 8.
_FIGURE_8 = {"b": 1.0, "c": 1.0, "p": 5.0} | _INERTIA
# Keys that only the second-order model has, and those that Vicsek's rule has not:
_OF_SECOND_ORDER: tuple[str, ...] = (
    *(f"parameters.{name}" for name in _INERTIA),
    "forces.alignment",
    "forces.propulsion",
    "initial.speed",
)
_NOT_VICSEK = (
    "dynamics.order",
    "dynamics.hold_center",
    "forces.F",
    "forces.average",
    *_OF_SECOND_ORDER,
)


class SwarmCase(Case):
    START_ARRAYS: ClassVar = ("prey", "predator", "prey_velocity", "predator_velocity")

    model: Literal["swarm"]
    time: Integration = optional_table()
    output: SwarmOutput = optional_table()
    parameters: Parameters = optional_table()
    dynamics: Dynamics = optional_table()
    domain: Domain | None = None
    initial: Initial = optional_table()
    solver: Solver = optional_table()
    forces: ForceLaws | None = None

    @classmethod
    def form_for(cls, table: dict[str, Any]) -> type[Case]:
        """A case that types its own laws may have parameters of any name. Keys may be dotted."""
        given = {key.lower(): value for key, value in (table | flatten(table)).items()}
        has_laws = _is_vicsek(given.get("dynamics.rule")) or any(
            key.partition(".")[0] == "forces" and value is not None for key, value in given.items()
        )
        return TypedLawsCase if has_laws else SwarmCase

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Fill in the defaults that depend on the rule or the order."""
        if _is_vicsek(_entry(table, "dynamics", "rule")):
            table = _with_defaults(table, "forces", {"range": 1.0})
            table = _with_defaults(table, "time", {"step": 1.0})
        if parse_number(str(_entry(table, "dynamics", "order"))) == 2:
            if _entry(table, "forces", "propulsion") is not None:  # It has a drag of its own.
                table = _with_defaults(table, "parameters", {"prey_friction": 0.0})
            _require_friction_beside_alignment(table)
            table = _with_defaults(table, "parameters", _FIGURE_8)
        return table

    @model_validator(mode="after")
    def _runnable(self) -> Self:
        self._refuse_keys_without_effect()
        self._check_box()
        self._check_solver()
        values = self.laws().values
        self._warn_of_unused_parameters()
        if self.initial.preset == "ring" and not min(values["a"], values["q"]) > 0 <= values["b"]:
            raise ValueError(
                'initial.preset = "ring" needs parameters.a above 0, or nothing holds it together; '
                "q above 0; and b not below"
            )
        return self

    def _refuse_keys_without_effect(self) -> None:
        given = flatten(self.model_dump(exclude_none=True, exclude_defaults=True))
        unused, why = _OF_SECOND_ORDER, "without dynamics.order = 2. Set that, or remove it"
        if self.is_vicsek:
            unused, why = _NOT_VICSEK, 'with dynamics.rule = "vicsek". Remove one'
        elif self.dynamics.order == 2:
            return
        if key := next((key for key in unused if key in given), None):
            value = f"{given[key]:g}" if isinstance(given[key], float) else show(given[key])
            raise ValueError(f"{key} = {value} has no effect {why}")

    def _warn_of_unused_parameters(self) -> None:
        """Every case has the paper's parameters. Warn of one that was changed, to no effect."""
        if not self.forces:
            return
        laws = self.laws()
        usual = Parameters().model_dump() | (_FIGURE_8 if self.dynamics.order == 2 else {})
        trees = (laws.trees[key] for key in self.laws_in_use(self.initial.predators != 0))
        used = {leaf.name for tree in trees for leaf in tree.find(Parameter)} | laws.in_parameters
        if self.initial.preset == "ring":
            used |= {"a", "b", "q"}
        if not self.has_own_pairs:
            used.add("a")
        for name in ("a", "b", "c", "p", "q"):
            if name not in used and laws.values[name] != usual[name]:
                warn_once(f"parameters.{name} is used by no law of this case")

    def _check_box(self) -> None:
        if not self.box.width:
            return
        size = f"domain.size = {show(list(self.box))}"
        if self.dynamics.hold_center:
            raise ValueError(f"dynamics.hold_center needs open space, and not {size}. Remove one")
        if (self.initial.width or 0) > min(self.box):
            raise ValueError(f"initial.width = {self.initial.width:g} does not fit in {size}")

    def _check_solver(self) -> None:
        if self.solver.forces == "multipole" and self.has_own_pairs:
            other = "a box with domain.size" if self.box.width else "forces.F, alignment or range"
            raise ValueError(f'solver.forces = "multipole" cannot sum {other}. Use "auto"')
        if self.solver.forces == "cells" and not self._suits_cells():
            raise ValueError(
                'solver.forces = "cells" needs a forces.range, of less than half of any '
                'domain.size. Use "auto"'
            )

    @property
    def is_vicsek(self) -> bool:
        return self.dynamics.rule == "vicsek"

    @property
    def has_own_pairs(self) -> bool:
        """Whether prey act on each other in any way but by the paper's F, in open space."""
        own = self.forces and (self.forces.F, self.forces.alignment, self.forces.range)
        return bool(self.box.width) or any(each is not None for each in own or ())

    @property
    def averages(self) -> bool:
        """Whether a prey's sum over the others is divided by their number."""
        return not self.forces or self.forces.average is not False

    @property
    def has_velocities(self) -> bool:
        return self.is_vicsek or self.dynamics.order == 2

    @property
    def state_rows(self) -> int:
        return 4 if self.has_velocities else 2

    @property
    def box(self) -> Box:
        return Box(*(self.domain and self.domain.size) or ())

    @property
    def range(self) -> float:
        return (self.forces and self.forces.range) or inf

    def _suits_cells(self) -> bool:
        """Cell lists need a range, and one within which no prey has two periodic images."""
        return 2 * SEARCH_FACTOR * self.range < (min(self.box) or inf)

    def summation_for(self, prey: int) -> str:
        """The method of summing over the pairs of so many prey, as `solver.forces` names it."""
        if self.solver.forces != "auto":
            return self.solver.forces
        if self.has_own_pairs:
            least = VICSEKS_CELLS_FROM if self.is_vicsek else CELLS_FROM
            return "cells" if self._suits_cells() and prey >= least else "direct"
        return "multipole" if prey >= MULTIPOLE_FROM else "direct"

    def laws(self) -> LawTrees:
        return read_laws(self.parameters, self.forces, self.dynamics.order)

    def laws_in_use(self, has_predators: bool) -> list[str]:
        """The keys of the laws that are evaluated as formulas. The paper's F is not among them,
        since it has kernels of its own."""
        unused = set() if has_predators else {"G", "H"}
        if self.is_vicsek or not self.has_own_pairs:
            unused.add("F")
        return [key for key in self.laws().trees if key not in unused]

    def enlarged(self, factor: int) -> dict[str, Any]:
        """Overrides for `factor` times the work. Short-range forces keep the prey's density."""
        prey = self.prey_count()
        if (method := self.summation_for(prey)) == "direct":
            return {"initial.prey": round(prey * factor**0.5), "solver.forces": "direct"}
        more: dict[str, Any] = {"initial.prey": prey * factor}
        if method == "cells" and self.box.width:
            more["domain.size"] = [side * factor**0.5 for side in self.box]
        width = self.initial.width or (0.0 if self.box.width else 1.0)
        if method == "cells" and self.initial.preset == "random" and width:
            more["initial.width"] = width * factor**0.5
        return more

    def steps_taken(self, info: dict[str, Any]) -> int:
        return int(info["steps"])

    def prey_count(self) -> int:
        if self.initial.file:
            return len(read_start(self.initial.file, self.has_velocities)[0][0])
        return self.initial.prey or 0


class TypedLawsCase(SwarmCase):
    # With a [forces] table, parameters may have any name.
    parameters: TypedParameters = optional_table()


def _entry(table: Any, *names: str) -> Any:
    """The value at a path of keys in tables as they were typed, or None."""
    for name in names:
        table = table.get(match_name(name, table)) if isinstance(table, dict) else None
    return table


def _require_friction_beside_alignment(table: dict[str, Any]) -> None:
    """Models of alignment seldom have a friction, and the paper's would bring the flock to rest."""
    if not _entry(table, "forces", "alignment") or _is_vicsek(_entry(table, "dynamics", "rule")):
        return
    if _entry(table, "parameters", "prey_friction") is None:
        raise ValueError(
            "forces.alignment without forces.propulsion needs parameters.prey_friction. Set it to "
            "0 for a flock that keeps its mean velocity, as Cucker and Smale's does, or above 0 "
            "for one that slows down"
        )


def _is_vicsek(rule: Any) -> bool:
    return bool(match_name(rule, ["vicsek"]) == "vicsek")


def _with_defaults(table: dict[str, Any], name: str, defaults: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(given := table.get(name, {}), dict):
        return table
    return table | {name: given | {k: v for k, v in defaults.items() if given.get(k) is None}}
