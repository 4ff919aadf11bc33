"""The case of the model `lattice`: named states, and either reactions or a game between them.

`keys` has its tables. Here they are checked against each other, their formulas are evaluated, and
the result is put together as a `System` for the engine.
"""

import re
from functools import partial
from math import prod
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpc.case.formulas import Formula, warn_once
from hpc.case.schema import optional_table
from hpc.inputs.messages import match_name, show, suggest
from hpc.models.lattice.case import SiteCase
from hpc.models.lattice.starts import Layer
from hpc.models.lattice.system import History, System, first_margin
from hpc.models.lattice.typed.keys import Domain, Duration, Dynamics, GameKeys, Initial, Name
from hpc.models.lattice.typed.process import PopulationGame, Reactions
from hpc.models.lattice.typed.reactions import pair_rates, read_reactions
from kernels.formulas.language.constants import Constants
from kernels.formulas.language.parser import canonical
from kernels.lattice.rules.imitation import imitation
from kernels.lattice.window import MOST_STATES, Census

_STATE_NAME = re.compile(r"(?!_)[\w∅]{1,40}")
_IN_RUN_FILES = ("time", "state")
_ONLY_IN_GAMES = ("rule", "temperature", "updating", "mutation")
_MOST_STEPS = 2**36  # Beyond, a time no longer tells one attempt from the next.
_ROUNDING = 1e-9  # of shares that add up to one


class LatticeCase(SiteCase):
    START_ARRAYS: ClassVar = ("state",)

    model: Literal["lattice"]
    time: Duration = optional_table()
    states: tuple[Name, ...] = Field(description=f"the names of 2 to {MOST_STATES} states")
    parameters: dict[str, Formula] = Field(
        default_factory=dict, description="any name, for the formulas"
    )
    reactions: dict[str, Formula] = Field(
        default_factory=dict, description='the rate of one named like "a + b -> c + d" or "a -> c"'
    )
    game: GameKeys | None = None
    dynamics: Dynamics = optional_table()
    domain: Domain = optional_table()
    initial: Initial = optional_table()

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        """A case with a game gets the default rule, which brings the other keys of a game with
        it."""
        dynamics = table.get("dynamics", {})
        if "game" in table and isinstance(dynamics, dict):
            given = [match_name(key, ["rule"]) for key, to in dynamics.items() if to is not None]
            if "rule" not in given:
                return table | {"dynamics": dynamics | {"rule": "proportional"}}
        return table

    @model_validator(mode="after")
    def _runnable(self) -> Self:
        self._require_names()
        constants = Constants(self.parameters)
        step_rate = self._process(constants).step_rate
        self._layer(constants)
        if self.time.end * step_rate > _MOST_STEPS:
            raise ValueError(
                f"time.end = {self.time.end:g} at rates of up to {step_rate:g} needs over "
                f"{_MOST_STEPS:.0e} attempts per site. Lower the fastest rate, or end sooner"
            )
        for name in constants.unused():
            warn_once(f"parameters.{name} is used by no formula")
        return self

    def _require_names(self) -> None:
        if not 2 <= len(self.states) <= MOST_STATES:
            raise ValueError(f"states = {show(self.states)} must have 2 to {MOST_STATES} names")
        for index, name in enumerate(self.states):
            if not _STATE_NAME.fullmatch(name):
                raise ValueError(
                    f"the state {show(name)} is not a name. Use up to 40 letters and digits, with "
                    "_ between them"
                )
            if canonical(name) in (*_IN_RUN_FILES, *map(canonical, self.states[:index])):
                raise ValueError(f"the state {show(name)} takes a name that is in use. Rename it")

    def process(self) -> Reactions | PopulationGame:
        """The reactions or the game, with all formulas evaluated."""
        return self._process(Constants(self.parameters))

    def _process(self, constants: Constants) -> Reactions | PopulationGame:
        if bool(self.reactions) == (self.game is not None):
            raise ValueError(
                "the case has both [reactions] and [game]. Remove one"
                if self.reactions
                else 'the case needs [reactions], with lines such as "prey -> empty" = 1, or [game]'
            )
        if self.game:
            return self._game(self.game, constants)
        for key in _ONLY_IN_GAMES:
            if (value := getattr(self.dynamics, key)) is not None:
                raise ValueError(
                    f"dynamics.{key} = {show(value)} is for a [game], and has no effect with "
                    "[reactions]. Remove it"
                )
        typed = read_reactions(self.reactions, self.states, constants)
        mobility = self._dynamics_value("mobility", constants)
        return Reactions(typed, pair_rates(typed, len(self.states), mobility))

    def _game(self, keys: GameKeys, constants: Constants) -> PopulationGame:
        if len(keys.payoffs) != len(self.states):
            raise ValueError(
                f"game.payoffs has {len(keys.payoffs)} rows and columns, and there are "
                f"{len(self.states)} states. Give one of each for every state"
            )
        game = imitation(
            constants.matrix("game.payoffs", keys.payoffs),
            self.domain.neighbours,
            keys.self_play,
            self.dynamics.rule == "best",
            *(
                self._dynamics_value(key, constants)
                for key in ("temperature", "mutation", "mobility")
            ),
        )
        is_synchronous = self.dynamics.updating == "synchronous"
        if is_synchronous and (game.mobility or game.mutation > 1):
            key = "mobility" if game.mobility else "mutation"
            raise ValueError(
                f"dynamics.{key} = {show(getattr(self.dynamics, key))} must be "
                f'{"0" if game.mobility else "at most 1"} with dynamics.updating = "synchronous"'
            )
        return PopulationGame(game, is_synchronous)

    def _dynamics_value(self, key: str, constants: Constants) -> float:
        """The checked value of a key in [dynamics], or 0 if it is not given."""
        if (given := getattr(self.dynamics, key)) is None:
            return 0.0
        value = constants.value(f"dynamics.{key}", given)
        if value < 0 or (key == "temperature" and not value):
            limit = "above" if key == "temperature" else "at least"
            raise ValueError(
                f"dynamics.{key} = {show(given)} comes to {value:g}, and must be {limit} 0"
            )
        return value

    def layer(self) -> Layer:
        """The run file's one field, `state`, with the probabilities that it starts from."""
        return self._layer(Constants(self.parameters))

    def _layer(self, constants: Constants) -> Layer:
        start, names = self.initial, self.states
        meaning = f"Use {', '.join(f'{n} for {name}' for n, name in enumerate(names))}."
        if start.preset in (None, "random"):
            equal = [1 / len(names)] * len(names)
            shares = self._shares("shares", start.shares, constants) if start.shares else equal
            return Layer(0, shares, shares, meaning)
        outside = self._shares("outside", start.outside or names[0], constants)
        return Layer(
            0, outside, self._shares("inside", start.inside or names[1], constants), meaning
        )

    def _shares(self, key: str, given: str | dict[str, Any], constants: Constants) -> list[float]:
        """The probability of each state, from initial.KEY. That is one state's name, or a table of
        shares in which the first state has whatever is left."""
        table, where = {given: 1.0} if isinstance(given, str) else given, f"initial.{key}"
        shares = dict.fromkeys(self.states, 0.0)
        for name, share in table.items():
            if name not in shares:
                advice = suggest(name, list(self.states), "states").rstrip(".")
                raise ValueError(f"{where} has the unknown state {show(name)}. {advice}")
            shares[name] = constants.value(f"{where}.{name}", share)
            if not 0 <= shares[name] <= 1:
                raise ValueError(f"{where}.{name} = {show(share)} must be from 0 to 1")
        first, rest = self.states[0], 1 - sum(shares.values())
        if rest < -_ROUNDING or (rest > _ROUNDING and first in table):
            raise ValueError(
                f"{where} = {show(given)} adds up to {1 - rest:.10g}, not to 1."
                + f" Leave out {first}, which then has the rest" * (first in table)
                + " Lower a share" * (first not in table)
            )
        shares[first] += rest * (rest > _ROUNDING)
        return list(shares.values())

    def system(self) -> System:
        process, shape, count = self.process(), self.domain.size[::-1], len(self.states)
        lattice = prod(shape[:-1]), shape[-1]
        return System(
            shape=shape,
            neighbours=self.domain.neighbours,
            rules=process.rules(),
            census=Census(count, state_bits=0xFF, has_bonds=False),
            timetable=process.timetable(lattice, self.seed),
            margin=first_margin(process.doubt_speed(self.domain.neighbours)),
            layers={"state": self.layer()},
            series=dict(zip(self.states, np.eye(count), strict=True)),
            averaged=self.states,
            makes=process.makes(),
            describe=partial(_describe, self.states),
        )


def _describe(states: tuple[str, ...], history: History) -> dict[str, Any]:
    """A run's findings. Its outcome names the survivors, as in "empty+prey"."""
    survivors = [name for name, share in zip(states, history.shares, strict=True) if share]
    return {
        "outcome": "+".join(survivors),
        "settling_time": history.settling_time,
        "survivors": survivors,
        "extinction_times": dict(zip(states, history.extinction_times, strict=True)),
    }
