"""The keys of a swarm case."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from hpc.case.formulas import Formula, formula_of
from hpc.case.schema import Case, Output, Section, Start, Time, optional_table
from hpc.case.values import Count, Flag, InputFile, NonNegative, Number, Point, Positive, read_flag
from hpc.errors import InputError
from hpc.inputs.messages import match_name
from hpc.inputs.numbers import parse_number
from hpc.models.swarm.start_files import read_start
from kernels.swarm.custom_laws import CustomLaws, parse_law
from kernels.swarm.motion import Laws

MULTIPOLE_FROM = 1200  # prey; about where the two paths cost the same
_INERTIA = dict.fromkeys(("prey_mass", "predator_mass", "prey_friction", "predator_friction"), 1.0)
_FIGURE_8 = {"b": 1.0, "c": 1.0, "p": 5.0} | _INERTIA

Exponent = Annotated[Positive, Field(le=20)]


def _as_indices(value: Any) -> Any:
    value = read_flag(value)
    if not isinstance(value, bool | list | tuple) or any(
        type(i) not in (int, float) or i < 0 or i % 1
        for i in (() if isinstance(value, bool) else value)
    ):
        raise ValueError(
            "must be true, false, or a list of predators counted from 0, such as [0, 2]"
        )
    return value


class Parameters(Section):
    a: NonNegative = Field(1.0, description="attraction between prey")
    b: NonNegative = Field(0.2, description="repulsion of prey by a predator")
    c: NonNegative = Field(0.4, description="attraction of a predator to prey")
    p: Exponent = Field(3.0, description="the exponent of that attraction")
    q: Exponent = Field(2.0, description="the exponent of that repulsion")
    kill_radius: NonNegative = Field(
        0.0, description="prey this near a predator are removed; 0: never"
    )
    prey_mass: Positive | None = Field(
        None, description="second order only, where it defaults to 1"
    )
    predator_mass: Positive | None = Field(
        None, description="second order only, where it defaults to 1"
    )
    prey_friction: NonNegative | None = Field(
        None, description="second order only, where it defaults to 1"
    )
    predator_friction: NonNegative | None = Field(
        None, description="second order only, where it defaults to 1"
    )


class Dynamics(Section):
    order: Annotated[Count, Field(ge=1, le=2)] = Field(
        1, description="2 adds masses and friction, and makes the defaults b = c = 1, p = 5"
    )
    fixed_predators: Annotated[StrictBool | tuple[int, ...], BeforeValidator(_as_indices)] = Field(
        False, description="true for all, or those that stay put, counted from 0"
    )
    hold_center: Flag = Field(
        False, description="move the prey's centre to the origin, and take away their mean force"
    )

    def fixed_flags(self, predators: int) -> NDArray[np.bool_]:
        if isinstance(self.fixed_predators, bool):
            return np.full(predators, self.fixed_predators)
        if max(self.fixed_predators, default=-1) >= predators:
            raise InputError(
                f"dynamics.fixed_predators = {list(self.fixed_predators)} counts from 0, and there "
                f"are {predators} predators."
            )
        return np.isin(np.arange(predators), self.fixed_predators)


class Initial(Start):
    PRESETS: ClassVar = {
        preset: {"prey": 400, "predators": 1, "predator_positions": None}
        for preset in ("random", "ring")
    }

    preset: Literal["random", "ring"] | None = Field(None, description="a built-in start")
    file: InputFile | None = Field(
        None, description="instead, an .npz file or a table of positions"
    )
    prey: Annotated[Count, Field(ge=1, le=10**8)] | None = Field(None, description="how many")
    predators: Annotated[Count, Field(le=10**6)] | None = Field(None, description="how many")
    predator_positions: tuple[Point, ...] | None = Field(
        None, description="places the predators, and sets their number"
    )

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        if hasattr(table.get("predator_positions"), "__len__") and "file" not in table:
            table = {"predators": len(table["predator_positions"])} | table
        return super().complete(table)

    @model_validator(mode="after")
    def _one_position_each(self) -> Self:
        if self.predator_positions is not None and len(self.predator_positions) != self.predators:
            raise ValueError(
                f"initial.predators = {self.predators}, but initial.predator_positions has "
                f"{len(self.predator_positions)}. Leave the count out"
            )
        return self


class Integration(Time):
    end: Annotated[NonNegative, Field(le=1e12)] = Field(
        150.0, description="the time at which the run ends, if any prey are left"
    )
    tolerance: Annotated[Number, Field(ge=1e-13, le=1e-2)] = Field(
        1e-6, description="the error allowed per step in any coordinate"
    )
    step: Annotated[Number, Field(ge=1e-9)] | None = Field(
        None, description="a fixed step, in place of the tolerance"
    )


class Solver(Section):
    forces: Literal["auto", "direct", "multipole"] = Field(
        "auto",
        description=f"how pairs are summed; auto takes multipoles from {MULTIPOLE_FROM} prey on",
    )
    tolerance: Annotated[Number, Field(ge=1e-14, le=1e-1)] = Field(
        1e-9, description="a multipole sum's error, relative to the sizes of its terms"
    )


class ForceLaws(Section):
    """Formulas in the distance r and the parameters a, b, c, p and q."""

    F: Formula | None = Field(None, description="in the distance r: pushes two prey apart")
    G: Formula | None = Field(None, description="pushes a prey from a predator")
    H: Formula | None = Field(None, description="pulls a predator toward a prey")


class SwarmOutput(Output):
    frame_every: Positive = Field(1.0, description="model time between frames")
    series_every: Positive = Field(0.1, description="model time between points of the series")


class SwarmCase(Case):
    model: Literal["swarm"]
    time: Integration = optional_table()
    output: SwarmOutput = optional_table()
    parameters: Parameters = optional_table()
    dynamics: Dynamics = optional_table()
    initial: Initial = optional_table()
    solver: Solver = optional_table()
    forces: ForceLaws | None = None

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        dynamics, given = table.get("dynamics"), table.get("parameters", {})
        order = dynamics.get(match_name("order", dynamics)) if isinstance(dynamics, dict) else 1
        if parse_number(str(order)) == 2 and isinstance(given, dict):
            missing = {k: v for k, v in _FIGURE_8.items() if match_name(k, given) not in given}
            return table | {"parameters": missing | given}
        return table

    @model_validator(mode="after")
    def _runnable(self) -> Self:
        for key in _INERTIA:
            if self.dynamics.order == 1 and (value := getattr(self.parameters, key)) is not None:
                raise ValueError(
                    f"parameters.{key} = {value:g} has no effect without dynamics.order = 2. "
                    "Set that, or remove it"
                )
        if self.initial.preset == "ring" and not self.parameters.a:
            raise ValueError(
                'initial.preset = "ring" needs parameters.a above 0, or nothing holds it together'
            )
        if self.custom_laws() and self.solver.forces == "multipole":
            raise ValueError(
                'solver.forces = "multipole" cannot sum the laws in [forces]. Use "direct"'
            )
        return self

    def uses_multipoles(self, prey: int) -> bool:
        path = "direct" if self.forces else self.solver.forces
        return path == "multipole" or (path == "auto" and prey >= MULTIPOLE_FROM)

    def custom_laws(self) -> CustomLaws | None:
        if not self.forces:
            return None
        pull = "c / r^(p - 1)" if self.dynamics.order == 1 else "c / (1 + r^p)"
        laws = {"F": "1 / r - a * r", "G": "b / r^(q - 1)", "H": pull} | self.forces.model_dump(
            exclude_none=True
        )
        trees = []
        for name, given in laws.items():
            with formula_of(f"forces.{name}", given):
                trees.append(
                    parse_law(str(given), self.parameters.model_dump(include=set("abcpq")))
                )
        return CustomLaws(*trees)

    @property
    def laws(self) -> Laws:
        given = self.parameters.model_dump(exclude_none=True, exclude={"kill_radius"})
        if self.forces:
            given["a"] = 0.0  # The attraction is then part of F.
        return Laws(**given, hold_center=self.dynamics.hold_center)

    def enlarged(self, factor: int) -> dict[str, Any]:
        prey = self.prey_count()
        if self.uses_multipoles(prey):
            return {"initial.prey": prey * factor}
        return {"initial.prey": round(prey * factor**0.5), "solver.forces": "direct"}

    def steps_taken(self, info: dict[str, Any]) -> int:
        return int(info["steps"])

    def prey_count(self) -> int:
        if self.initial.file:
            return len(read_start(self.initial.file, self.dynamics.order)[0][0])
        return self.initial.prey or 0
