"""The tables of a swarm case, each with its own checks."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, ConfigDict, Field, StrictBool, model_validator

from hpc.case.formulas import Formula
from hpc.case.schema import Output, Section, Start, Time, keys_of_choice
from hpc.case.values import (
    TWO_SIDES,
    Count,
    Flag,
    NonNegative,
    Number,
    Point,
    Positive,
    StartFile,
    read_flag,
)
from hpc.errors import InputError

# From so many prey on, each method is faster than the direct sum. Vicsek's pairs cost little.
MULTIPOLE_FROM, CELLS_FROM, VICSEKS_CELLS_FROM = 1200, 100, 200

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
        None,
        description="second order only, where it defaults to 1, or to 0 with a propulsion; an "
        "alignment without one needs it",
    )
    predator_friction: NonNegative | None = Field(
        None, description="second order only, where it defaults to 1"
    )


class TypedParameters(Parameters):
    """With [forces], they may have any name and sign, and be formulas in one another."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Formula]
    KEYS_AS_TYPED: ClassVar = True

    a: Formula = 1.0
    b: Formula = 0.2
    c: Formula = 0.4
    p: Formula = 3.0
    q: Formula = 2.0


class Dynamics(Section):
    rule: Literal["forces", "vicsek"] | None = Field(
        None, description="equations of motion, as by default, or Vicsek's turns at a fixed speed"
    )
    speed: Positive | None = Field(None, description="of the prey")
    predator_speed: NonNegative | None = Field(None, description="by default that of the prey")
    noise: NonNegative | None = Field(
        None,
        description="white noise on the prey's highest derivative; for Vicsek, the width in "
        "radians of their random turns",
    )
    order: Annotated[Count, Field(ge=1, le=2)] = Field(
        1, description="2 adds masses and friction, and makes the defaults b = c = 1, p = 5"
    )
    fixed_predators: Annotated[StrictBool | tuple[int, ...], BeforeValidator(_as_indices)] = Field(
        False, description="true for all, or those that stay put, counted from 0"
    )
    hold_center: Flag = Field(
        False, description="move the prey's centre to the origin, and take away their mean force"
    )

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        speed = table.get("speed", 0.03)
        rules = {"forces": {}, "vicsek": {"speed": speed, "predator_speed": speed}}
        return keys_of_choice("dynamics.rule", table, rules) | {"rule": table.get("rule")}

    def fixed_flags(self, predators: int) -> NDArray[np.bool_]:
        """For each of so many predators, whether it stays put."""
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
        preset: {"prey": 400, "predators": 1, "predator_positions": None, "speed": None} | more
        for preset, more in (("random", {"width": None}), ("ring", {}))
    }

    preset: Literal["random", "ring"] | None = Field(None, description="a built-in start")
    file: StartFile | None = Field(
        None, description="instead, an .npz file or a table of positions"
    )
    prey: Annotated[Count, Field(ge=1, le=10**8)] | None = Field(None, description="how many")
    predators: Annotated[Count, Field(le=10**6)] | None = Field(None, description="how many")
    predator_positions: tuple[Point, ...] | None = Field(
        None, description="places the predators, and sets their number"
    )
    width: Positive | None = Field(
        None, description="of the square that a random start fills; by default 1, or a whole box"
    )
    speed: NonNegative | None = Field(
        None, description="second order only: of the prey, in random directions; by default 0"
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


class Domain(Section):
    size: Annotated[tuple[Positive, Positive], TWO_SIDES] | None = Field(
        None, description="of a periodic box, [Lx, Ly] or one number; by default space is open"
    )


class Integration(Time):
    end: Annotated[NonNegative, Field(le=1e12)] = Field(
        150.0, description="the time at which the run ends, if any prey are left"
    )
    tolerance: Annotated[Number, Field(ge=1e-13, le=1e-2)] = Field(
        1e-6, description="the error allowed per step, as a share of the swarm's size and speed"
    )
    step: Annotated[Number, Field(ge=1e-30)] | None = Field(
        None, description="a fixed step, in place of the tolerance; for Vicsek, by default 1"
    )


class Solver(Section):
    forces: Literal["auto", "direct", "multipole", "cells"] = Field(
        "auto",
        description=f"how pairs are summed; auto takes multipoles from {MULTIPOLE_FROM} prey on, "
        f"or with a range, cells from {CELLS_FROM} ({VICSEKS_CELLS_FROM} for Vicsek)",
    )
    tolerance: Annotated[Number, Field(ge=1e-14, le=1e-1)] = Field(
        1e-9, description="a multipole sum's error, relative to the sizes of its terms"
    )


class ForceLaws(Section):
    F: Formula | None = Field(None, description="in the distance r: pushes two prey apart")
    G: Formula | None = Field(None, description="pushes a prey from a predator")
    H: Formula | None = Field(None, description="pulls a predator toward a prey")
    alignment: Formula | None = Field(
        None, description="in r: a prey gains this times another's velocity less its own"
    )
    propulsion: Formula | None = Field(
        None, description="in the speed s: a prey gains this times its velocity"
    )
    range: Positive | None = Field(
        None, description="prey further apart do not act on each other; for Vicsek, by default 1"
    )
    average: Flag | None = Field(
        None, description="false sums the forces between prey; by default, divided by their number"
    )


class SwarmOutput(Output):
    frame_every: Positive = Field(1.0, description="model time between frames")
    series_every: Positive = Field(0.1, description="model time between points of the series")
