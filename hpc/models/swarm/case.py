"""A swarm case: how its tables fit together."""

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
_FIGURE_8 = {"b": 1.0, "c": 1.0, "p": 5.0} | _INERTIA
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
        """Its keys may also be dotted."""
        given = {key.lower(): value for key, value in (table | flatten(table)).items()}
        has_laws = _is_vicsek(given.get("dynamics.rule")) or any(
            key.partition(".")[0] == "forces" and value is not None for key, value in given.items()
        )
        return TypedLawsCase if has_laws else SwarmCase

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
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
        self._refuse_idle_keys()
        self._check_box()
        self._check_solver()
        values = self.laws().values
        self._warn_of_idle_parameters()
        if self.initial.preset == "ring" and not min(values["a"], values["q"]) > 0 <= values["b"]:
            raise ValueError(
                'initial.preset = "ring" needs parameters.a above 0, or nothing holds it together; '
                "q above 0; and b not below"
            )
        return self

    def _refuse_idle_keys(self) -> None:
        given = flatten(self.model_dump(exclude_none=True, exclude_defaults=True))
        idle, why = _OF_SECOND_ORDER, "without dynamics.order = 2. Set that, or remove it"
        if self.is_vicsek:
            idle, why = _NOT_VICSEK, 'with dynamics.rule = "vicsek". Remove one'
        elif self.dynamics.order == 2:
            return
        if key := next((key for key in idle if key in given), None):
            value = f"{given[key]:g}" if isinstance(given[key], float) else show(given[key])
            raise ValueError(f"{key} = {value} has no effect {why}")

    def _warn_of_idle_parameters(self) -> None:
        """Those of the paper, which every case has, if they were changed to no effect."""
        if not self.forces:
            return
        laws = self.laws()
        usual = Parameters().model_dump() | (_FIGURE_8 if self.dynamics.order == 2 else {})
        trees = (laws.trees[key] for key in self.laws_in_use(self.initial.predators != 0))
        used = {leaf.name for tree in trees for leaf in tree.find(Parameter)} | laws.in_parameters
        used |= set("abq" * (self.initial.preset == "ring") + "a" * (not self.has_own_pairs))
        for name in "abcpq":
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
        """If not, forces between prey are the paper's, in open space."""
        own = self.forces and (self.forces.F, self.forces.alignment, self.forces.range)
        return bool(self.box.width) or any(each is not None for each in own or ())

    @property
    def averages(self) -> bool:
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
        return 2 * SEARCH_FACTOR * self.range < (min(self.box) or inf)

    def summation_for(self, prey: int) -> str:
        """How the pairs of so many prey are summed."""
        if self.solver.forces != "auto":
            return self.solver.forces
        if self.has_own_pairs:
            least = VICSEKS_CELLS_FROM if self.is_vicsek else CELLS_FROM
            return "cells" if self._suits_cells() and prey >= least else "direct"
        return "multipole" if prey >= MULTIPOLE_FROM else "direct"

    def laws(self) -> LawTrees:
        return read_laws(self.parameters, self.forces, self.dynamics.order)

    def laws_in_use(self, has_predators: bool) -> list[str]:
        """By their keys. The paper's F has kernels of its own."""
        idle = "F" * (self.is_vicsek or not self.has_own_pairs) + "GH" * (not has_predators)
        return [key for key in self.laws().trees if key not in set(idle)]

    def enlarged(self, factor: int) -> dict[str, Any]:
        """Short-range forces keep the prey's density."""
        prey = self.prey_count()
        if (method := self.summation_for(prey)) == "direct":
            return {"initial.prey": round(prey * factor**0.5), "solver.forces": "direct"}
        more: dict[str, Any] = {"initial.prey": prey * factor}
        if method == "cells" and self.box.width:
            more["domain.size"] = [side * factor**0.5 for side in self.box]
        width = self.initial.width or float(not self.box.width)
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
    parameters: TypedParameters = optional_table()


def _entry(table: Any, *names: str) -> Any:
    """Of tables as they were typed, or None."""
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
