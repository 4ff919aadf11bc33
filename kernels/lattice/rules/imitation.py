"""Spatial games within one population, whose sites copy the strategies of their neighbours.

A site's payoff is the sum over a game with each neighbour. There are three rules for copying, where
the advantage is a random neighbour's payoff minus the site's own:

    proportional   with the probability max(advantage, 0) / the largest payoff
    Fermi          with the probability 1 / (1 + exp(-advantage / temperature))
    best           the strategy of the best earner around, as in Nowak and May (1992)

Sites are updated one at a time (`make_attempts`) or all at once (`update_together`). With up to 16
strategies there are too many neighbourhoods for a table, so payoffs are worked out as needed.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from kernels.compile.decorators import helper, uncounted
from kernels.compile.random_streams import COUNTER_STRIDE, uniform_at
from kernels.lattice.schedule.attempts import (
    COARSE_LEVELS,
    Batch,
    Segment,
    StreamKeys,
    Tiling,
    uniform_of,
)
from kernels.lattice.window import (
    DOUBTFUL,
    MOST_STATES,
    Place,
    Sites,
    Window,
    beside,
    index_of,
    locate,
    mark_unknown,
)

_STATE_BITS = MOST_STATES - 1

Payoffs = NDArray[np.float64]


class Imitation(NamedTuple):
    """The game and its dynamics. `mutation` and `mobility` are rates per site and step, in which a
    site also has one chance to copy."""

    payoffs: NDArray[np.float64]  # [own strategy, opponent's], with room for any state
    strategies: int
    self_play: bool  # whether a site also plays against itself
    copies_best: bool
    temperature: float  # of the Fermi rule, or 0 for the proportional one
    widest: float  # the advantage at which the proportional rule always copies
    rounding: float  # Payoffs that differ by less are equal.
    mutation: float
    mobility: float


class Synchronous(NamedTuple):
    """All sites are updated at once. `mutation` is then a probability."""

    game: Imitation


def widest_advantage(payoffs: NDArray[np.float64], encounters: int) -> float:
    """The scale of the proportional rule: the largest summed payoff, widened if one is negative so
    that no advantage exceeds it."""
    return float(encounters * (max(payoffs.max(), 0) - min(payoffs.min(), 0))) or 1.0


def imitation(
    payoffs: NDArray[np.float64],
    neighbours: int,
    self_play: bool,
    copies_best: bool,
    temperature: float,
    mutation: float,
    mobility: float,
) -> Imitation:
    """The rules for a payoff matrix, on a lattice with this many neighbours."""
    widest = widest_advantage(payoffs, neighbours + self_play)
    return Imitation(
        np.pad(payoffs, (0, MOST_STATES - len(payoffs))),
        len(payoffs),
        self_play,
        copies_best,
        temperature,
        widest,
        rounding=1e-14 * widest,
        mutation=mutation,
        mobility=mobility,
    )


@register_jitable
def adoption(advantage: NDArray, temperature: float, widest: float) -> NDArray:
    """The probability of copying a neighbour whose summed payoff is higher by `advantage`."""
    if temperature:
        return (1 + np.tanh(advantage / (2 * temperature))) / 2
    return np.maximum(advantage, 0) / widest


@uncounted
def _payoff(game: Imitation, sites: Sites, window: Window, place: Place) -> float:
    """The site's summed payoff against its neighbours."""
    own = sites[index_of(place, window)] & _STATE_BITS
    total = game.payoffs[own, own] if game.self_play else 0.0
    for side in range(window.neighbours):
        other = sites[index_of(beside(place, side, window), window)] & _STATE_BITS
        total += game.payoffs[own, other]
    return total


@uncounted
def _copies(game: Imitation, advantage: float, uniform: float) -> bool:
    """Whether a site copies a neighbour with this advantage, given a uniform random number."""
    advantage = advantage if abs(advantage) > game.rounding else 0.0
    return bool(uniform < adoption(advantage, game.temperature, game.widest))


@uncounted
def _best_around(
    game: Imitation, sites: Sites, window: Window, place: Place, uniform: float, known: Payoffs
) -> np.uint8:
    """The site's next strategy under the rule `best`, with DOUBTFUL set if that cannot be known.

    It keeps its own if one of the best earners, itself included, has it. Otherwise it takes that of
    a random one of them. `known` has every site's payoff, or is empty.
    """
    site = index_of(place, window)
    own, differences = sites[site], 0
    for side in range(window.neighbours):
        differences |= own ^ sites[index_of(beside(place, side, window), window)]
    if not differences or (own | differences) & DOUBTFUL:
        return np.uint8(own | differences & DOUBTFUL)
    highest = known[site] if known.size else _payoff(game, sites, window, place)
    tied, ties, keeps = 0, 0, True  # `tied` has their strategies, four bits each
    for side in range(window.neighbours):
        there = beside(place, side, window)
        other = index_of(there, window)
        earned = known[other] if known.size else _payoff(game, sites, window, there)
        if earned > highest + game.rounding:
            highest, ties, keeps = earned, 0, False
        if earned >= highest - game.rounding:
            tied, ties, keeps = tied << 4 | sites[other], ties + 1, keeps or sites[other] == own
    return own if keeps else np.uint8(tied >> 4 * int(uniform * ties) & _STATE_BITS)


@uncounted
def _mutant(game: Imitation, own: np.uint8, uniform: float) -> np.uint8:
    """One of the other strategies, at random."""
    shift = 1 + min(int(uniform * (game.strategies - 1)), game.strategies - 2)
    return np.uint8((own + shift) % game.strategies)


@uncounted
def make_attempts(game: Imitation, sites: Sites, window: Window, batch: Batch) -> None:
    """Make a batch of attempts in order.

    Each is a chance to copy, a mutation or a swap, in proportion to their rates. One uniform
    number, scaled to the sum of those, picks the kind, and its place within that kind's range
    decides the rest.
    """
    firsts, seconds, coarse, strides, fine_key = batch
    for n in range(strides.size):
        site, other = firsts[n], seconds[n]
        own, theirs = sites[site], sites[other]
        if coarse[n] == COARSE_LEVELS or (
            own == theirs and not (game.mutation or game.copies_best)
        ):
            continue
        kind = uniform_of(coarse[n], fine_key + strides[n]) * (1 + game.mutation + game.mobility)
        if kind >= 1 + game.mutation:
            if (own | theirs) & DOUBTFUL:
                mark_unknown(sites, site, window)
                mark_unknown(sites, other, window)
            else:
                sites[site], sites[other] = theirs, own
            continue
        place = locate(site, window)
        if kind >= 1:
            own = _mutant(game, own, (kind - 1) / game.mutation) | own & DOUBTFUL
        elif game.copies_best:
            own = _best_around(game, sites, window, place, kind, game.payoffs[0, :0])
        elif (own | theirs) & DOUBTFUL:
            own = DOUBTFUL
        elif own != theirs:
            advantage = _payoff(game, sites, window, locate(other, window))
            advantage -= _payoff(game, sites, window, place)
            own = theirs if _copies(game, advantage, kind) else own
        if own & DOUBTFUL:
            mark_unknown(sites, site, window)
        else:
            sites[site] = own


@helper
def update_together(
    rules: Synchronous,
    sites: Sites,
    window: Window,
    tiling: Tiling,
    keys: StreamKeys,
    segment: Segment,
) -> None:
    """One synchronous step of the owned sites. It depends on sites at most two away, so no doubt
    can cross a margin."""
    if segment.end > segment.first:
        _update_owned(
            rules.game, sites, window, tiling, keys, segment, sites.copy(), np.empty(sites.size)
        )


@uncounted
def _update_owned(
    game: Imitation,
    sites: Sites,
    window: Window,
    tiling: Tiling,
    keys: StreamKeys,
    segment: Segment,
    before: Sites,
    payoffs: Payoffs,
) -> None:
    """Update from the states `before`, with `payoffs` as scratch space. A site's random numbers
    depend on the step and on its place in the whole lattice."""
    count = window.neighbours
    for row in range(window.shape[0]):
        for column in range(window.shape[1]):
            payoffs[index_of((row, column), window)] = _payoff(game, sites, window, (row, column))
    (top, left), (rows, columns) = window.owned_first, tiling.lattice
    for n in range(window.owned_shape[0] * window.owned_shape[1]):
        down, across = divmod(n, window.owned_shape[1])
        place = top + down, left + across
        site = index_of(place, window)
        number = (segment.step * rows + window.origin[0] + place[0]) * columns
        stride = np.uint64(number + window.origin[1] + place[1]) * COUNTER_STRIDE
        uniform = uniform_at(keys.attempts + stride)
        if game.copies_best:
            sites[site] = _best_around(game, before, window, place, uniform, payoffs)
        else:
            chosen = int(uniform * count)
            other = index_of(beside(place, chosen, window), window)
            if before[other] != before[site] and _copies(
                game, payoffs[other] - payoffs[site], uniform * count - chosen
            ):
                sites[site] = before[other]
        chance = uniform_at(keys.acceptance + stride)
        if chance < game.mutation:
            sites[site] = _mutant(game, sites[site], chance / game.mutation)


@uncounted
def is_active(game: Imitation, sites: Sites, window: Window, place: Place, other: Place) -> bool:
    """Whether an attempt on this site and this neighbour could change anything."""
    own = sites[index_of(place, window)]
    if own == sites[index_of(other, window)] or game.mutation:
        return game.mutation > 0
    if game.mobility or game.temperature:
        return True
    if game.copies_best:
        return bool(_best_around(game, sites, window, place, 0.0, game.payoffs[0, :0]) != own)
    advantage = _payoff(game, sites, window, other) - _payoff(game, sites, window, place)
    return _copies(game, advantage, 0.0)


@uncounted
def is_active_together(
    rules: Synchronous, sites: Sites, window: Window, place: Place, other: Place
) -> bool:
    return is_active(rules.game, sites, window, place, other)
