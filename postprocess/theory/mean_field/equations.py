"""The ODEs that approximate a lattice model.

The *mean field* is what the shares of the states would do if the sites were well mixed. The *pair
approximation* follows the shares of neighbouring pairs, and ignores correlations beyond them.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial, reduce
from itertools import combinations
from operator import mul
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.algebra import product, total_of
from kernels.formulas.language.scope import Scope
from kernels.formulas.tree import ZERO, Field, Node, Number, call
from postprocess.theory.uniform.start_means import StartMeans
from postprocess.theory.uniform.system import Equation, UniformSystem


class MeanField(NamedTuple):
    """Its formulas are by state, and `Field(i)` in them is the share of state i."""

    states: Sequence[str]
    scope: Scope
    rates: list[Node]  # of change: gains minus losses
    gross_rates: list[Node]  # gains plus losses, beside which a rate may be only rounding
    slowest: float  # a rate that gives the longest time scale
    text: dict[str, str]  # the equations as `analyze` prints them
    payoffs: Sequence[Node] = ()  # of a game's strategies

    def system(
        self, start: Iterable[float], varied: Collection[str] = (), conserved: NDArray | None = None
    ) -> UniformSystem:
        """For the general theory. The shares at the `start` fix the conserved totals."""
        equations = dict(zip(self.states, map(Equation, self.rates), strict=True))
        means = StartMeans([Number(float(share)) for share in start])
        return UniformSystem(self.scope, equations, varied, means, conserved=conserved)


def mean_field(case: Any) -> MeanField:
    """Of a loaded case of the model `lattice`."""
    scope = Scope(case.parameters, case.states, ndim=0)
    return _of_game(case, scope) if case.game else _of_reactions(case, scope)


def _of_reactions(case: Any, scope: Scope) -> MeanField:
    """The law of mass action: a reaction happens at its rate times the shares of its reactants."""
    states, reactions = case.states, case.process().typed
    rates, gross_rates, text = [], [], {}
    for state, name in enumerate(states):
        terms, sizes, words = [], [], []
        for before, after, _, typed in reactions:
            if change := after.count(state) - before.count(state):
                rate, encounters = scope.formula(typed), product(*map(Field, sorted(before)))
                terms.append(rate * change * encounters)
                sizes.append(rate * abs(change) * encounters)
                words.append(_term_text(change, typed, [f"[{states[each]}]" for each in before]))
        rates.append(total_of(terms))
        gross_rates.append(total_of(sizes))
        text[f"d[{name}]/dt"] = _sum_text(words)
    slowest = min((each.rate for each in reactions if each.rate), default=1.0)
    return MeanField(states, scope, rates, gross_rates, slowest, text)


def _of_game(case: Any, scope: Scope) -> MeanField:
    """Imitation dynamics, in which every site earns the mean payoff P of its strategy:

        d[i]/dt = Σ over j of [i] [j] f(P(i) - P(j)) + mutation ([j] - [i]) / (strategies - 1)

    f is the chance that j copies i, less that of the reverse. Copying the best has no smooth
    equation, and is given that of the proportional rule.
    """
    dynamics, neighbours, self_play = case.dynamics, case.domain.neighbours, case.game.self_play
    matrix = [list(map(scope.formula, row)) for row in case.game.payoffs]
    shares = list(map(Field, range(len(matrix))))
    payoffs = [
        total_of(map(mul, row, shares)) * neighbours + row[own] * self_play
        for own, row in enumerate(matrix)
    ]
    entries = [ZERO, *(entry for row in matrix for entry in row)]
    most, least = (reduce(partial(call, op), dict.fromkeys(entries)) for op in ("max", "min"))

    def net_copying(lead: Node) -> Node:
        if dynamics.temperature is None:
            return lead / call("max", (most - least) * (neighbours + self_play), 1e-100)
        return call("tanh", lead / (scope.formula(dynamics.temperature) * 2))

    mutation = scope.formula(dynamics.mutation or 0)
    rates = [ZERO] * len(shares)
    for i, j in combinations(range(len(shares)), 2):
        flow = shares[i] * shares[j] * net_copying(payoffs[i] - payoffs[j])
        if dynamics.mutation:
            flow += mutation / (len(shares) - 1) * (shares[j] - shares[i])
        rates[i], rates[j] = total_of([rates[i], flow]), rates[j] - flow
    gross_rates = [share + mutation for share in shares]
    return MeanField(case.states, scope, rates, gross_rates, 0.1, _game_text(case), payoffs)


def _game_text(case: Any) -> dict[str, str]:
    game, states, neighbours = case.process().game, case.states, case.domain.neighbours
    count, text = len(states), {}

    def net_copying(own: str, other: str) -> str:
        if game.temperature:
            return f"tanh((P({own}) - P({other})) / {2 * game.temperature:.10g})"
        return f"(P({own}) - P({other})) / {game.widest:.10g}"

    for index, (own, row) in enumerate(zip(states, case.game.payoffs, strict=True)):
        others = [name for name in states if name != own]
        terms = [_term_text(1, 1, [f"[{own}]", f"[{n}]", net_copying(own, n)]) for n in others]
        terms.append(_term_text(1, game.mutation / (count - 1), [f"(1 - {count} * [{own}])"]))
        text[f"d[{own}]/dt"] = _sum_text(terms)
        games = [_term_text(neighbours, p, [f"[{n}]"]) for p, n in zip(row, states, strict=True)]
        text[f"P({own})"] = _sum_text([*games, _term_text(game.self_play, row[index], [])])
    return text


def _term_text(multiple: float, typed: float | str, factors: list[str]) -> str:
    """A product with its sign, such as "- 2 * birth * [A]". It is empty if the product is 0."""
    if isinstance(typed, str):
        factors = [typed if typed.isidentifier() else f"({typed})", *factors]
    elif not (multiple := multiple * typed):
        return ""
    if abs(multiple) != 1 or not factors:
        factors = [f"{abs(multiple):.10g}", *factors]
    return f"{'-' if multiple < 0 else '+'} {' * '.join(factors)}" if multiple else ""


def _sum_text(terms: list[str]) -> str:
    text = " ".join(filter(None, terms)) or "+ 0"
    return text[0].strip("+") + text[2:]


def pair_approximation(rates: NDArray, neighbours: int) -> Callable[[NDArray], NDArray]:
    """The right-hand side for the shares of ordered pairs of neighbours, as a flat array.

    `rates[a, b, c, d]` is how often a site in state a, with a chosen neighbour in state b, turns
    the two into c and d. A pair changes by a reaction along its own bond, or by one between either
    of its sites and another neighbour. The closure is that the state of such a neighbour depends
    only on the site that it touches.
    """
    count = len(rates)
    along_bond = 2 * rates / neighbours  # Its two ends have equal shares of the rates.
    to_first, leaving = along_bond.sum(axis=3), along_bond.sum(axis=(2, 3))

    def change(flat: NDArray) -> NDArray:
        pairs = np.maximum(flat.reshape(count, count), 0)
        pairs = (pairs + pairs.T) / 2
        given_site = pairs / np.maximum(pairs.sum(axis=1, keepdims=True), 1e-300)
        elsewhere = (neighbours - 1) * np.einsum("ab,abc->ac", given_site, to_first)
        at_first = elsewhere.T @ pairs - elsewhere.sum(axis=1)[:, None] * pairs
        within_pair = np.tensordot(pairs, along_bond) - pairs * leaving
        return (within_pair + at_first + at_first.T).ravel()

    return change
