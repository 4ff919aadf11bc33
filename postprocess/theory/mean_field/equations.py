"""A lattice's equations if it were well mixed, or if only neighbouring pairs were correlated."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Rates = Callable[[NDArray], NDArray]


class MeanField(NamedTuple):
    """Its functions take shares as [..., state], and complex ones too."""

    equations: dict[str, str]
    rates: Rates
    turnover: Rates  # the size of the terms that cancel at a fixed point
    slowest: float  # of the rates that set its time scales


def of_reactions(process: Any, states: Sequence[str]) -> MeanField:
    terms: dict[str, list[str]] = {name: [] for name in states}
    gains = np.zeros((len(states),) * 3)  # [state, site's state, neighbour's]
    sizes = np.zeros_like(gains)
    for before, after, rate, typed in process.typed:
        for state, name in enumerate(states):
            if change := after.count(state) - before.count(state):
                gains[(state, *before)] += change * rate
                sizes[(state, *before)] += abs(change) * rate
                factors = [f"[{states[each]}]" for each in before]
                terms[name].append(_term(change, typed, factors))

    def form(tensor: NDArray) -> Rates:
        return lambda shares: np.einsum("sab,...a,...b->...s", tensor, shares, shares)

    equations = {f"d[{name}]/dt": _sum(terms[name]) for name in states}
    slowest = min((each.rate for each in process.typed if each.rate), default=1.0)
    return MeanField(equations, form(gains), form(sizes), slowest)


def of_game(process: Any, case: Any) -> MeanField:
    """Every site earns the mean payoff of its strategy. Copying the best has no smooth equation,
    and is given that of the proportional rule."""
    game, states, neighbours = process.game, case.states, case.domain.neighbours
    count, mutation, temperature = game.strategies, game.mutation, game.temperature
    matrix = game.payoffs[:count, :count]

    def rates(shares: NDArray) -> NDArray:
        payoffs = neighbours * shares @ matrix.T + game.self_play * matrix.diagonal()
        lead = payoffs[..., :, None] - payoffs[..., None, :]
        net = np.tanh(lead / (2 * temperature)) if temperature else lead / game.widest
        mutants = mutation * (shares.sum(axis=-1, keepdims=True) - count * shares) / (count - 1)
        return shares * (net * shares[..., None, :]).sum(axis=-1) + mutants

    equations = {}
    for own, row in zip(states, case.game.payoffs, strict=True):
        others = [name for name in states if name != own]
        net = f"tanh((P({own}) - P({{}})) / {2 * temperature:.10g})"
        net = net if temperature else f"(P({own}) - P({{}})) / {game.widest:.10g}"
        terms = [_term(1, 1, [f"[{own}]", f"[{name}]", net.format(name)]) for name in others]
        terms.append(_term(1, mutation / (count - 1), [f"(1 - {count} * [{own}])"]))
        equations[f"d[{own}]/dt"] = _sum(terms)
        games = [_term(neighbours, each, [f"[{n}]"]) for each, n in zip(row, states, strict=True)]
        equations[f"P({own})"] = _sum([*games, _term(game.self_play, row[states.index(own)], [])])
    return MeanField(equations, rates, lambda shares: shares + mutation, 0.1)


def _term(multiple: float, typed: float | str, factors: list[str]) -> str:
    """With its sign; empty if it is zero."""
    if isinstance(typed, str):
        factors = [typed if typed.isidentifier() else f"({typed})", *factors]
    elif not (multiple := multiple * typed):
        return ""
    if abs(multiple) != 1 or not factors:
        factors = [f"{abs(multiple):.10g}", *factors]
    return f"{'-' if multiple < 0 else '+'} {' * '.join(factors)}" if multiple else ""


def _sum(terms: list[str]) -> str:
    text = " ".join(filter(None, terms)) or "+ 0"
    return text[0].strip("+") + text[2:]


def pair_approximation(rates: NDArray, neighbours: int) -> Rates:
    """The rates of change of the shares of ordered pairs, flattened. A pair's further neighbours
    count as independent of its other site."""
    count = len(rates)
    along_bond = 2 * rates / neighbours  # Its two ends have equal shares of the rates.
    to_first, leaving = along_bond.sum(axis=3), along_bond.sum(axis=(2, 3))

    def change(flat: NDArray) -> NDArray:
        pairs = np.maximum(flat.reshape(count, count), 0)
        pairs = (pairs + pairs.T) / 2
        beside = pairs / np.maximum(pairs.sum(axis=1, keepdims=True), 1e-300)
        elsewhere = (neighbours - 1) * np.einsum("ab,abc->ac", beside, to_first)
        at_first = elsewhere.T @ pairs - elsewhere.sum(axis=1)[:, None] * pairs
        together = np.tensordot(pairs, along_bond) - pairs * leaving
        return (together + at_first + at_first.T).ravel()

    return change
