"""The tables of a case of the model `lattice`, with the checks that each can make by itself.

The descriptions of the keys are what the manual's reference shows. `case` checks the tables against
each other.
"""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from hpc.case.formulas import OR_FORMULA, Formula, warn_once
from hpc.case.schema import Section, Start, Time, keys_of_choice
from hpc.case.values import Count, Flag, NonNegative, Positive, Radius, StartFile, sides
from hpc.models.lattice.case import Side


def _as_name(value: Any) -> Any:
    """Unquoted, a state called 0 arrives as a number."""
    if type(value) is not int and not isinstance(value, str):
        raise ValueError('must be the name of a state, such as "prey"')
    return str(value)


def _state_or_shares(value: Any, as_shares: ValidatorFunctionWrapHandler) -> Any:
    """Accept a table of shares by state, or else the name of one state."""
    return as_shares(value) if isinstance(value, dict) else _as_name(value)


def _square(value: Any) -> Any:
    try:
        if all(len(row) == len(value) and not isinstance(row, str | dict) for row in value):
            return value
    except TypeError:
        pass
    raise ValueError('must be a square matrix, such as [[1, 0], ["b", 0]]')


Name = Annotated[str, BeforeValidator(_as_name)]
Shares = dict[str, Formula]
_OR_STATE = WrapValidator(_state_or_shares), PlainSerializer(lambda value: value, return_type=Any)
Rate = Annotated[NonNegative, *OR_FORMULA]


class GameKeys(Section):
    payoffs: Annotated[tuple[tuple[Formula, ...], ...], BeforeValidator(_square)] = Field(
        description="in place of reactions: own strategy by row, the opponent's by column"
    )
    self_play: Flag = Field(False, description="whether a site also plays against itself")


class Dynamics(Section):
    rule: Literal["proportional", "fermi", "best"] | None = Field(
        None, description="in a game, how a site copies its neighbours; by default proportional"
    )
    temperature: Annotated[Positive, *OR_FORMULA] | None = Field(
        None, description="of the Fermi rule, in units of payoff"
    )
    updating: Literal["random", "synchronous"] | None = Field(
        None, description="in a game, whether sites are updated one at a time or all at once"
    )
    mutation: Rate | None = Field(
        None, description="in a game, chance changes of strategy per site and step"
    )
    mobility: Rate = Field(
        0.0, description="swaps with a neighbour that each site starts per unit of time"
    )

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Add the defaults that go with a rule. A case with reactions has no rule, and gets
        none."""
        if "rule" not in table:
            return table
        rules: dict[str, Any] = {"proportional": {}, "fermi": {"temperature": 0.1}, "best": {}}
        return {"updating": "random", "mutation": 0.0} | keys_of_choice(
            "dynamics.rule", table, rules
        )


class Domain(Section):
    size: Annotated[tuple[Side, ...], sides(list, "[Lx, Ly], or [L] for a ring")] = Field(
        (100, 100), description="sites: [Lx, Ly], one number for a square, or [L] for a ring"
    )
    neighbours: Count = Field(4, description="of a site: 4, or 8 with diagonals; a ring has 2")
    boundary: Literal["periodic"] = Field("periodic", description="the edges")

    @model_validator(mode="after")
    def _neighbours_that_exist(self) -> Self:
        is_ring = len(self.size) == 1
        if self.neighbours not in ((2, 4) if is_ring else (4, 8)):
            raise ValueError(
                f"domain.neighbours = {self.neighbours} does not suit domain.size = "
                f"{list(self.size)}. A ring has 2, and a square lattice 4 or 8"
            )
        if is_ring and self.neighbours == 4:
            if "neighbours" in self.model_fields_set:
                warn_once("domain.neighbours = 4 means the nearest ones, and a ring has 2")
            object.__setattr__(self, "neighbours", 2)
        return self


# The keys of every start that has a shape. Their defaults depend on the states.
_SHAPE = dict.fromkeys(("inside", "outside"))


class Initial(Start):
    PRESETS: ClassVar = {
        "random": {"shares": None},
        "disc": _SHAPE | {"radius": 0.2},
        "interface": _SHAPE,
        "seed": _SHAPE,
    }

    preset: Literal["random", "disc", "interface", "seed"] | None = Field(
        None, description="a built-in start"
    )
    file: StartFile | None = Field(
        None, description="instead, an .npz file whose array `state` numbers them from 0, as (y, x)"
    )
    shares: Shares | None = Field(
        None, description="with random, by state: the first has the rest; by default all are equal"
    )
    inside: Annotated[Shares, *_OR_STATE] | None = Field(
        None,
        description="the shares or the one state of the disc, the left half or the middle site; by "
        "default the second state",
    )
    outside: Annotated[Shares, *_OR_STATE] | None = Field(
        None, description="the same for the rest; by default the first state"
    )
    radius: Radius | None = Field(None, description="of the disc, as a share of the shorter side")


class Duration(Time):
    end: NonNegative = Field(1000.0, description="in the unit of the rates, or a game's steps")
    stop_when_settled: Flag = Field(True, description="end as soon as nothing can change")
