"""A lattice's mean field as formulas, in which a parameter can be varied. `mean_field` has it as
arrays, which an orbit needs for speed."""

from functools import partial, reduce
from operator import add, mul
from typing import Any

from kernels.formulas.language.scope import Scope
from kernels.formulas.tree import ZERO, Field, Node, call


def reaction_formulas(scope: Scope, case: Any) -> list[Node]:
    rates = [ZERO] * len(case.states)
    for before, after, _, typed in case.process().typed:
        speed = reduce(mul, map(Field, before), scope.formula(typed))
        for state in range(len(rates)):
            if change := after.count(state) - before.count(state):
                rates[state] += speed * change
    return rates


def game_formulas(scope: Scope, case: Any) -> list[Node]:
    dynamics, neighbours, self_play = case.dynamics, case.domain.neighbours, case.game.self_play
    matrix = [list(map(scope.formula, row)) for row in case.game.payoffs]
    shares = list(map(Field, range(len(matrix))))
    payoffs = [
        reduce(add, map(mul, row, shares)) * neighbours + row[own] * self_play
        for own, row in enumerate(matrix)
    ]
    most, least = (reduce(partial(call, op), sum(matrix, [ZERO])) for op in ("max", "min"))

    def net_copying(lead: Node) -> Node:
        if dynamics.temperature is None:
            return lead / call("max", (most - least) * (neighbours + self_play), 1e-100)
        return call("tanh", lead / (scope.formula(dynamics.temperature) * 2))

    mutation = scope.formula(dynamics.mutation or 0) / (len(shares) - 1)
    return [
        reduce(
            add,
            (
                share * other * net_copying(payoff - others) + mutation * (other - share)
                for other, others in zip(shares, payoffs, strict=True)
                if other != share
            ),
        )
        for share, payoff in zip(shares, payoffs, strict=True)
    ]
