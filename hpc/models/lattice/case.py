"""The keys of a lattice-game case."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpc.case.schema import (
    Case,
    Section,
    Start,
    Time,
    choices,
    keys_of_choice,
    one_of_two_forms,
    optional_table,
)
from hpc.case.values import Count, InputFile, NonNegative, Number, Positive, Radius, Share
from hpc.parallel.decomposition import tiled
from kernels.lattice.game import Game, payoff_matrices

_PAPER = {"alpha": 0.6, "beta": 0.5, "p": 0.5, "n": 3.0, "e": 2.0, "gamma": 1.0, "G": 1.0, "F": 1.0}
_MATRICES = dict.fromkeys(("predator_payoffs", "prey_payoffs"))


def _two_by_two(value: Any) -> Any:
    try:
        if [len(row) for row in value if not isinstance(row, str)] == [2, 2] and len(value) == 2:
            return value
    except TypeError:
        pass
    raise ValueError("must be two rows of two numbers, such as [[0.2, 0.17], [0.15, 0.25]]")


def _as_state(value: Any) -> Any:
    """Unquoted, 10 and 11 arrive as numbers."""
    return f"{value:02}" if type(value) is int else value


def _square_if_one(value: Any) -> Any:
    sides = (
        list(value) if hasattr(value, "__iter__") and not isinstance(value, str | dict) else [value]
    )
    if len(sides) not in (1, 2):
        raise ValueError("must be [Lx, Ly], or one number for a square")
    return sides if len(sides) == 2 else sides * 2


Matrix = Annotated[
    tuple[tuple[Number, Number], tuple[Number, Number]], BeforeValidator(_two_by_two)
]
State = Annotated[Literal["00", "01", "10", "11"], BeforeValidator(_as_state)]
Side = Annotated[Count, Field(ge=3, le=10**9)]


class Parameters(Section):
    """The paper's eight, or two payoff matrices."""

    alpha: Share | None = Field(None, description="hunting success against grouped prey, relative")
    beta: Share | None = Field(None, description="hunting success of a lone predator, relative")
    p: Share | None = Field(None, description="probability that a group catches a lone prey")
    n: Annotated[Number, Field(ge=1)] | None = Field(None, description="predators in a group")
    e: NonNegative | None = Field(
        None, description="prey that a group takes from a herd; e α p ≤ 1"
    )
    gamma: Share | None = Field(None, description="food of grouped prey, relative")
    G: Positive | None = Field(None, description="gain per prey caught")
    F: Positive | None = Field(None, description="gain of a lone prey")
    predator_payoffs: Matrix | None = Field(None, description="in place of the eight: the matrix A")
    prey_payoffs: Matrix | None = Field(None, description="in place of the eight: the matrix B")

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        return one_of_two_forms(table, _PAPER, _MATRICES)

    @model_validator(mode="after")
    def _sensible(self) -> Self:
        if (self.predator_payoffs is None) != (self.prey_payoffs is None):
            raise ValueError(
                "parameters.predator_payoffs and parameters.prey_payoffs go together. Give both"
            )
        if self.e and self.alpha and self.p and (risk := self.e * self.alpha * self.p) > 1 + 1e-12:
            raise ValueError(
                f"parameters.e * alpha * p = {self.e:g} * {self.alpha:g} * {self.p:g} = {risk:g} "
                "is the probability that a grouped prey is caught. Lower one of them, so that it "
                "is at most 1"
            )
        return self


class Dynamics(Section):
    rule: Literal["proportional", "either-site", "separate-sites", "fermi"] = Field(
        "proportional", description="how a site copies a neighbour"
    )
    temperature: Positive | None = Field(None, description="of the Fermi rule, in units of payoff")
    mutation: Share = Field(
        0.0, description="chance changes of strategy per site, species and step"
    )
    mobility: Annotated[NonNegative, Field(le=100)] = Field(
        0.0, description="swaps with a neighbour that each site starts per step"
    )

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        rules: dict[str, dict[str, Any]] = {
            r: {} for r in choices(cls.model_fields["rule"].annotation)
        }
        return keys_of_choice("dynamics.rule", table, rules | {"fermi": {"temperature": 0.1}})


class Domain(Section):
    size: Annotated[tuple[Side, Side], BeforeValidator(_square_if_one)] = Field(
        (100, 100), description="sites, [Lx, Ly] or one number; under 2³¹ per rank"
    )
    boundary: Literal["periodic"] = Field("periodic", description="the edges")


class Initial(Start):
    PRESETS: ClassVar = {
        "random": {"predator": 0.5, "prey": 0.5},
        "disc": {"inside": "00", "outside": "10", "radius": 0.2},
        "interface": {"inside": "00", "outside": "10"},
    }

    preset: Literal["random", "disc", "interface"] | None = Field(
        None, description="a built-in start"
    )
    file: InputFile | None = Field(
        None,
        description="instead, an .npz file with arrays prey and predator of 0 and 1, as (y, x)",
    )
    predator: Share | None = Field(
        None, description="probability that a site's predators are grouped"
    )
    prey: Share | None = Field(None, description="probability that a site's prey are grouped")
    inside: State | None = Field(None, description="the state xy of the disc, or of the left half")
    outside: State | None = Field(None, description="the state xy of the rest")
    radius: Radius | None = Field(None, description="of the disc, as a share of the shorter side")


class Steps(Time):
    end: Annotated[Count, Field(le=2**40)] = Field(1000, description="Monte Carlo steps")


class LatticeGameCase(Case):
    model: Literal["lattice-game"]
    time: Steps = optional_table()
    parameters: Parameters = optional_table()
    dynamics: Dynamics = optional_table()
    domain: Domain = optional_table()
    initial: Initial = optional_table()

    def enlarged(self, factor: int) -> dict[str, Any]:
        return {"domain.size": tiled(self.domain.size, factor)}

    def steps_taken(self, info: dict[str, Any]) -> int:
        return round(info["settling_time"] or info["time"])

    def game(self) -> Game:
        payoffs = payoff_matrices(self.parameters.model_dump(exclude_none=True))
        return Game(payoffs, **self.dynamics.model_dump())
