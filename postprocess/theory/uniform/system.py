"""A model's equations where every species is the same at every place and time."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from hpc import worded
from kernels.formulas.language.calculus import Flux
from kernels.formulas.language.distant import Delayed, Mean
from kernels.formulas.language.scope import Scope
from kernels.formulas.tree import (
    Coordinate,
    Field,
    MapValue,
    Node,
    Number,
    Time,
    Variable,
    evaluate,
)
from postprocess.errors import Unanswerable
from postprocess.theory.uniform.evaluation import jacobian_of
from postprocess.theory.uniform.start_means import StartMeans
from postprocess.theory.uniform.units import Balances


class Equation(NamedTuple):
    reaction: Node
    fluxes: Sequence[Flux] = ()
    signed: bool = False


class Edge(NamedTuple):
    """What a species' `value`, whole outward `flux` or outward `slope` is, on one side."""

    species: int
    side: str
    kind: str
    formula: Node


class UniformSystem:
    """Its fields are the species, and then their means and delays. Noise is left out.

    `at` gives other values to the parameters that are named in `varied`. A state is [species], or
    [species, ...] for many at once. With `start`, a total that the reactions conserve is the
    start's: `conserved` has a row of weights for each. `units` are the species' natural ones, and
    `free_directions` are in those. `length` is the domain's.
    """

    def __init__(
        self,
        scope: Scope,
        equations: Mapping[str, Equation],
        varied: Collection[str] = (),
        start: StartMeans | None = None,
        edges: Sequence[Edge] = (),
        length: float = 1,
    ) -> None:
        self.scope, self._start, self.edges, self._length = scope, start, edges, length
        self.left_out: list[str] = []  # Sentences on what the case has, and these equations lack.
        self.names, self.equations = list(equations), list(equations.values())
        self.signed = np.array([each.signed for each in equations.values()])
        self.axes, self.distant = scope.axes, dict(scope.distant.fields)
        self._variables = {scope.parameter(name): Variable(name) for name in varied}
        self.settings = {Variable(name): scope.parameter(name).constant() for name in varied}
        self.first_settings, self._open_trees = list(self.settings.values()), dict[Node, Node]()
        self.fluxes = [
            (s, flux) for s, each in enumerate(equations.values()) for flux in each.fluxes
        ]
        # What each field stands for, where nothing varies.
        operands = [
            field.operand if isinstance(field, Mean) else Field(field.species)
            for field in self.distant.values()
        ]
        local = [*(each.reaction for each in equations.values()), *operands]
        in_fluxes = [tree for _, flux in self.fluxes for tree in flux.formulas]
        if any(tree.has(Coordinate, Time, MapValue) for tree in local + in_fluxes):
            raise Unanswerable(
                "the theory is for equations with no x, y, t or map in them. If those come from a "
                f"parameter, use {worded('--set', 'overrides')} to give it one value."
            )
        local = list(map(self._opened, local))
        self._reactions, self._operands = local[: len(equations)], local[len(equations) :]
        differenced = [self._opened(f.potential or f.coefficient) for _, f in self.fluxes]
        self._factors = [
            self._opened(f.factor * f.coefficient if f.potential else f.factor)
            for _, f in self.fluxes
        ]
        self._jacobian = jacobian_of(local + differenced, len(local), list(self.settings))
        self._in_totals = np.zeros(len(equations), bool)
        self.units = self.balances().units()[:-2]  # So far without regard to the totals.
        self.conserved = self.conserved_weights() if start else np.zeros((0, len(equations)))
        self._in_totals = np.array(self.conserved.any(axis=0))
        natural = self.balances().units()
        self.units, (self.natural_length, self.natural_rate) = natural[:-2], natural[-2:]
        self.conserved /= abs(self.conserved * self.units).max(axis=1, keepdims=True)
        totals = self.conserved * self.units
        self.free_directions = null_space(totals) if len(totals) else None
        lengths = [tree for field in self.distant.values() for tree in _lengths(field).values()]
        starts = start.trees(self._in_totals) if start else []
        self.totals_vary = any(self._opened(tree).has(Variable) for tree in starts)
        others = map(self._opened, lengths + starts + [edge.formula for edge in edges])
        trees = *local, *differenced, *self._factors, *others
        self.used = {leaf.name for tree in trees for leaf in tree.find(Variable)}

    def _opened(self, tree: Node) -> Node:
        if tree not in self._open_trees:
            self._open_trees[tree] = tree.replaced(self._variables)
        return self._open_trees[tree]

    def at(self, values: Sequence[Any]) -> Self:
        """With arrays for values, only `rates` and `totals` have a meaning."""
        other = copy(self)
        other.settings = dict(zip(self.settings, values, strict=True))
        return other

    def fixed(self, tree: Node) -> Node:
        """One of the scope's formulas, with the varied parameters at their present values."""
        numbers = {leaf: Number(float(value)) for leaf, value in self.settings.items()}
        return self._opened(tree).replaced(numbers)

    def distant_fields(self) -> dict[Field, Mean | Delayed]:
        def now(field: Any) -> Mean | Delayed:
            return replace(
                field, **{key: self.fixed(tree) for key, tree in _lengths(field).items()}
            )

        return {leaf: now(field) for leaf, field in self.distant.items()}

    def balances(self, samples: int = 1) -> Balances:
        """Between its terms, at the present settings."""

        def value_of(constant: Node) -> float:
            return float(evaluate(self._opened(constant), self.settings.__getitem__))

        found = Balances(len(self.names), self._operands, value_of, samples)
        for species, each in enumerate(self.equations):
            found.add_equation(species, each.reaction, each.fluxes)
        starts = self._start_means() * ~self.signed if self._in_totals.any() else []
        found.add_hints(dict(enumerate(starts)), self._length)
        return found

    def values(self, trees: Iterable[Node], state: NDArray) -> NDArray:
        """Of some of the scope's formulas."""
        return _values(list(map(self._opened, trees)), self._leaves(state), state.shape[1:])

    def rates(self, state: NDArray) -> NDArray:
        return _values(self._reactions, self._leaves(state), state.shape[1:])

    def flux_factors(self, state: NDArray) -> NDArray:
        """Each flux of a small wave is this, times the derivatives of what it differences."""
        return _values(self._factors, self._leaves(state), ())

    def totals(self) -> NDArray:
        """[conserved total, ...]"""
        return np.tensordot(self.conserved, self._start_means(), 1)

    def _start_means(self) -> NDArray:
        assert self._start
        settings = {leaf: self.settings[new] for leaf, new in self._variables.items()}
        return self._start(self._in_totals, settings)

    def slopes(self, state: NDArray) -> list[NDArray]:
        """In each field: of the reactions, of what the distant fields stand for, and of what each
        flux takes the derivative of."""
        leaves = self._leaves(state)
        slopes = self._jacobian(np.array(list(leaves.values())))
        return np.split(slopes, [len(state), len(state) + len(self._operands)])

    def slopes_of(self, trees: Sequence[Node]) -> Callable[[Self, NDArray], NDArray]:
        """For some more of the scope's formulas: given this system at any settings, and a state,
        it gives [formula, field]."""
        fields = len(self.names) + len(self._operands)
        jacobian = jacobian_of(list(map(self._opened, trees)), fields, list(self.settings))
        return lambda system, state: jacobian(np.array(list(system._leaves(state).values())))

    def _leaves(self, state: NDArray) -> dict[Node, Any]:
        """The settings, and then the fields."""
        leaves: dict[Any, Any] = {**self.settings, **{Field(s): u for s, u in enumerate(state)}}
        for index, operand in enumerate(self._operands, len(state)):
            leaves[Field(index)] = evaluate(operand, leaves.__getitem__)
        return leaves

    def conserved_weights(self) -> NDArray:
        """The weighted sums of the rates that are 0, whatever the fields and the settings are."""
        random, count = np.random.default_rng(0), len(self.names)
        units = self.units[:, None]
        # Each field is taken from a state of its own.
        leaves: dict[Any, Any] = {
            leaf: self._leaves(units * 10 ** random.uniform(-3, 3, (count, 400)))[leaf]
            for leaf in map(Field, range(count + len(self._operands)))
        }
        leaves |= {leaf: to * random.uniform(0.9, 1.1, 400) for leaf, to in self.settings.items()}
        rates = _values(self._reactions, leaves, (400,)) / units
        rates = rates[:, np.isfinite(rates).all(axis=0)]
        if rates.shape[1] < 4 * count:
            return np.zeros((0, count))
        rates /= np.maximum(abs(rates).max(axis=0), 1e-300)
        sizes = np.where(rates.any(axis=1), abs(rates).max(axis=1), 1)
        weights = null_space(rates.T / sizes, 1e-11).T
        return np.where(abs(weights) > 1e-10, weights, 0) / sizes / self.units


def _values(trees: Sequence[Node], leaves: Mapping[Node, Any], shape: tuple[int, ...]) -> NDArray:
    found = np.empty((len(trees), *shape))
    for index, tree in enumerate(trees):
        found[index] = evaluate(tree, leaves.__getitem__)
    return found


def _lengths(field: Mean | Delayed) -> dict[str, Any]:
    """Its formulas in parameters."""
    if isinstance(field, Delayed):
        return {"delay": field.delay}
    return {"radius": field.radius, "weight": field.weight} if field.radius else {}
