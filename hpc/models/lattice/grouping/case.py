"""The case of the preset `lattice-game`: its keys, and the `System` that they make.

`kernels.lattice.rules.grouping_game` describes the game. Its payoffs come from the paper's eight
parameters, or from two matrices that the user types. A state is named by two digits xy, where x = 1
if the predators are grouped and y = 1 if the prey are.
"""

from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from hpc.case.formulas import Formula, warn_once
from hpc.case.schema import (
    Case,
    Section,
    Start,
    Time,
    choices,
    flatten,
    keys_of_choice,
    one_of_two_forms,
    optional_table,
)
from hpc.case.values import (
    TWO_SIDES,
    Count,
    NonNegative,
    Number,
    Positive,
    Radius,
    Share,
    StartFile,
)
from hpc.models.lattice.case import Side, SiteCase
from hpc.models.lattice.grouping.outcome import describe
from hpc.models.lattice.starts import Layer
from hpc.models.lattice.system import System, first_margin
from hpc.models.lattice.timetable import WholeSteps
from kernels.lattice.rules.coded_sites import encode, tabulate
from kernels.lattice.rules.grouping_game import (
    MATRICES,
    STATE_NAMES,
    Game,
    payoff_matrices,
    typed_payoffs,
)
from kernels.lattice.schedule.attempts import choose_tiling
from kernels.lattice.window import Census

_PAPER = {"alpha": 0.6, "beta": 0.5, "p": 0.5, "n": 3.0, "e": 2.0, "gamma": 1.0, "G": 1.0, "F": 1.0}
_MATRICES = dict.fromkeys(MATRICES)
# Each series, as weights of the tallies: the four states x + 2 y, and then the unlike bonds, of
# which a site has two.
_SERIES = {"prey": np.array([0, 0, 1, 1, 0]), "predator": np.array([0, 1, 0, 1, 0])}
_SERIES |= dict(zip((f"state_{name}" for name in STATE_NAMES), np.eye(4, 5), strict=True))
_SERIES["interface"] = np.array([0, 0, 0, 0, 0.5])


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


Matrix = Annotated[
    tuple[tuple[Formula, Formula], tuple[Formula, Formula]], BeforeValidator(_two_by_two)
]
State = Annotated[Literal["00", "01", "10", "11"], BeforeValidator(_as_state)]


class _Matrices(Section):
    predator_payoffs: Matrix | None = Field(
        None, description="in place of the eight below: the matrix A, in parameters of any name"
    )
    prey_payoffs: Matrix | None = Field(None, description="and the matrix B")


class TypedPayoffs(_Matrices):
    """Two payoff matrices, and any parameters for their formulas."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Formula]

    @model_validator(mode="after")
    def _sensible(self) -> Self:
        if None in (self.predator_payoffs, self.prey_payoffs):
            one_of_two_forms(self.model_dump(exclude_none=True), _PAPER, _MATRICES)
            raise ValueError(
                "parameters.predator_payoffs and parameters.prey_payoffs go together. Give both"
            )
        given = self.model_dump()
        unused = typed_payoffs(given)[1]
        one_of_two_forms({key: given[key] for key in (*unused, *MATRICES)}, _PAPER, _MATRICES)
        for name in unused:
            warn_once(f"parameters.{name} is used by no formula")
        return self


class Parameters(_Matrices):
    """The paper's eight. A case that has the matrices is read as TypedPayoffs instead."""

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

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        return _PAPER | table

    @model_validator(mode="after")
    def _sensible(self) -> Self:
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
    sites: Literal["same", "separate"] | None = Field(
        None, description="whether both species of a site copy in one attempt, as by default"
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
        if (table.get("rule"), table.get("sites")) == ("separate-sites", "same"):
            raise ValueError(
                'dynamics.sites = "same" contradicts dynamics.rule = "separate-sites". Remove one'
            )
        rules: dict[str, dict[str, Any]] = {
            r: {} for r in choices(cls.model_fields["rule"].annotation)
        }
        return keys_of_choice("dynamics.rule", table, rules | {"fermi": {"temperature": 0.1}})


class Domain(Section):
    size: Annotated[tuple[Side, Side], TWO_SIDES] = Field(
        (100, 100), description="sites, [Lx, Ly] or one number"
    )
    boundary: Literal["periodic"] = Field("periodic", description="the edges")


class Initial(Start):
    PRESETS: ClassVar = {
        "random": {"predator": 0.5, "prey": 0.5},
        "disc": {"inside": "00", "outside": "10", "radius": 0.2},
        "interface": {"inside": "00", "outside": "10"},
        "seed": {"inside": "00", "outside": "10"},
    }

    preset: Literal["random", "disc", "interface", "seed"] | None = Field(
        None, description="a built-in start"
    )
    file: StartFile | None = Field(
        None,
        description="instead, an .npz file with arrays prey and predator of 0 and 1, as (y, x)",
    )
    predator: Share | None = Field(
        None, description="probability that a site's predators are grouped"
    )
    prey: Share | None = Field(None, description="probability that a site's prey are grouped")
    inside: State | None = Field(
        None, description="the state xy of the disc, the left half or the middle site"
    )
    outside: State | None = Field(None, description="the state xy of the rest")
    radius: Radius | None = Field(None, description="of the disc, as a share of the shorter side")


class Steps(Time):
    end: Annotated[Count, Field(le=2**40)] = Field(1000, description="Monte Carlo steps")


class LatticeGameCase(SiteCase):
    START_ARRAYS: ClassVar = ("prey", "predator")

    model: Literal["lattice-game"]
    time: Steps = optional_table()
    parameters: Parameters = optional_table()
    dynamics: Dynamics = optional_table()
    domain: Domain = optional_table()
    initial: Initial = optional_table()

    @classmethod
    def form_for(cls, table: dict[str, Any]) -> type[Case]:
        """A case that gives a payoff matrix may name its parameters freely, and so has its own
        class."""
        has_matrices = any(key.lower().endswith(MATRICES) for key in _given_keys(table))
        return TypedPayoffsCase if has_matrices else LatticeGameCase

    def game(self) -> Game:
        payoffs = payoff_matrices(self.parameters.model_dump(exclude_none=True))
        return Game(payoffs, **self.dynamics.model_dump())

    def system(self) -> System:
        game, shape = self.game(), self.domain.size[::-1]
        rates = game.rates()
        tiling = choose_tiling(shape, game.attempts_per_site, rates.sum(axis=2).max())
        # Unlike sites can make any joint state, so none dies out before the game ends.
        makes = (~np.eye(4, dtype=bool) | bool(game.mutation))[..., None].repeat(4, axis=2)
        return System(
            shape=shape,
            neighbours=4,
            rules=tabulate(rates, tiling.rate),
            census=Census(len(STATE_NAMES), state_bits=3, has_bonds=True),
            timetable=WholeSteps(tiling),
            margin=first_margin(tiling.rate),
            layers={"prey": self._layer("prey", 1), "predator": self._layer("predator", 0)},
            series=_SERIES,
            averaged=("prey", "predator"),
            makes=makes,
            describe=partial(describe, game),
            encode=encode,
        )

    def _layer(self, species: str, digit: int) -> Layer:
        """One species' field, which is 1 where it is grouped. `digit` is its place in a state's
        name."""
        start = self.initial.model_dump()
        outside, inside = (
            int(start[part][digit]) if start[part] else start[species] or 0
            for part in ("outside", "inside")
        )
        meaning = "Use 1 for grouped and 0 for alone."
        return Layer(digit, (1 - outside, outside), (1 - inside, inside), meaning)


class TypedPayoffsCase(LatticeGameCase):
    parameters: TypedPayoffs = optional_table()  # type: ignore[assignment]


def _given_keys(table: dict[str, Any]) -> list[str]:
    return [key for key, value in flatten(table).items() if value is not None]
