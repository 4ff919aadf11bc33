"""Reads reactions as they are typed, and turns them into a table of rates for pairs of sites.

In "a + b -> c + d", a site in the state a picks a random neighbour. If that is in b, the two become
c and d, at the reaction's rate. "a -> c" needs no neighbour.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.messages import show, suggest
from kernels.formulas.language.constants import Constants
from kernels.formulas.language.parser import canonical

_ARROW = re.compile(r"[-−–]+>|[→⟶]")
_FORMS = 'Write it like "prey + empty -> prey + prey" or "prey -> empty"'


class Reaction(NamedTuple):
    """One reaction. `before` and `after` have the number of the site's state, and then that of any
    neighbour's."""

    before: tuple[int, ...]
    after: tuple[int, ...]
    rate: float
    typed_rate: float | str


def read_reactions(
    table: Mapping[str, float | str], states: Sequence[str], constants: Constants
) -> list[Reaction]:
    """The checked reactions of a case's [reactions] table, which maps each text to its rate."""
    found: dict[tuple[tuple[int, ...], ...], str] = {}
    reactions = []
    for text, given in table.items():
        before, after = _sides(text, states)
        if (first := found.setdefault((before, after), text)) != text:
            raise ValueError(
                f"the reactions {show(first)} and {show(text)} are the same. Give it once, with "
                "the whole rate"
            )
        if (rate := constants.value(f"reactions.{show(text)}", given)) < 0:
            raise ValueError(
                f"the reaction {show(text)} has the rate {show(given)}"
                f"{f' = {rate:g}' * isinstance(given, str)}, which must not be negative"
            )
        reactions.append(Reaction(before, after, rate, given))
    return reactions


def _sides(text: str, states: Sequence[str]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The numbers of the states before and after the arrow."""
    quoted = f"the reaction {show(text)}"
    if re.search("[<←↔⇌⇄]", text):
        raise ValueError(f"{quoted} must go from left to right. Give each direction its own line")
    sides = [[part.strip() for part in side.split("+")] for side in _ARROW.split(text)]
    if len(sides) != 2:
        raise ValueError(f"{quoted} needs one arrow. {_FORMS}")
    numbers = {canonical(name): number for number, name in enumerate(states)}
    for name in (*sides[0], *sides[1]):
        if not name:
            raise ValueError(f"{quoted} lacks a state. An empty site is a state too. {_FORMS}")
        if canonical(name) not in numbers:
            has_count = canonical(name).lstrip("2 *") in numbers
            advice = _FORMS if has_count else suggest(name, list(states), "states").rstrip(".")
            raise ValueError(f"{quoted} has the unknown state {show(name)}. {advice}")
    if len(sides[0]) != len(sides[1]):
        raise ValueError(
            f"{quoted} has unequal sides: {len(sides[0])} and {len(sides[1])} sites. Each site "
            f"needs a state before and after, even if that is empty. {_FORMS}"
        )
    if len(sides[0]) > 2:
        raise ValueError(f"{quoted} has {len(sides[0])} sites, and may have one or two")
    before, after = (tuple(numbers[canonical(name)] for name in side) for side in sides)
    return before, after


def pair_rates(reactions: Sequence[Reaction], count: int, mobility: float) -> NDArray[np.float64]:
    """The rates [a, b, c, d] at which a site in a, whose chosen neighbour is in b, turns the pair
    into c and d. There are `count` states. `mobility` is a swap of the two, and what changes
    nothing has the rate 0.

    A bond is chosen from either end equally often, so the table is made symmetric between the ends.
    That leaves the process as it is, and can halve the highest rate, and with it the number of
    attempts.
    """
    rates, (a, b) = np.zeros((count,) * 4), np.indices((count, count))
    # In one order, so that the order of the lines does not change the rounding.
    for before, after, rate, _ in sorted(reactions, key=lambda reaction: reaction[:2]):
        if len(before) == 2:
            rates[(*before, *after)] += rate
        else:
            rates[before[0], b[0], after[0], b[0]] += rate
    rates[a, b, b, a] += mobility
    rates[a, b, a, b] = 0
    return (rates + rates.transpose(1, 0, 3, 2)) / 2
