"""A model's equations for states that are the same everywhere, which makes them ODEs.

Everything else in the theory starts from a `UniformSystem`: the search for equilibria evaluates its
rates, and the linear analysis its Jacobian and its fluxes. Noise is left out.
"""

from collections.abc import Collection, Mapping, Sequence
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
from postprocess.theory.uniform.evaluation import Evaluator, partial_derivatives
from postprocess.theory.uniform.start_means import StartMeans
from postprocess.theory.uniform.units import Balances

_SAMPLES = 400  # random states at which a total is tested for being conserved


class Equation(NamedTuple):
    """One species' rate of change. A `signed` species may be negative, unlike a density."""

    reaction: Node
    fluxes: Sequence[Flux] = ()
    signed: bool = False


class Edge(NamedTuple):
    """A boundary condition: on this side, the species' `value`, whole outward `flux` or outward
    `slope` (its `kind`) equals the formula."""

    species: int
    side: str
    kind: str
    formula: Node


class UniformSystem:
    """The equations of a model, with some of its parameters left open to be varied.

    A *state* is an array [species], or [species, ...] for many states at once. The *fields* are
    the species, followed by the means and delayed values that the formulas use. On a uniform,
    steady state those equal their operands, but a wave affects them differently, so derivatives are
    taken with respect to each field separately.

    `varied` names the open parameters. `settings` has their values, and `at` gives them others.

    Reactions may conserve a weighted total of the species, such as the hosts in an epidemic.
    Equilibria then form a continuum, from which `start` picks those with the start's totals.
    `conserved` has a row of weights for each total. Unless it is given, all totals are found.

    `units` are the species' natural units (see units.py), for which the domain's `length` is a
    hint. The columns of `free_directions` span the changes, in those units, that keep the totals.
    """

    def __init__(
        self,
        scope: Scope,
        equations: Mapping[str, Equation],
        varied: Collection[str] = (),
        start: StartMeans | None = None,
        edges: Sequence[Edge] = (),
        length: float = 1,
        conserved: NDArray | None = None,
    ) -> None:
        self.names, self.equations = list(equations), list(equations.values())
        self.signed = np.array([each.signed for each in self.equations])
        self.fluxes = [(s, flux) for s, each in enumerate(self.equations) for flux in each.fluxes]
        self.axes, self.distant, self.edges = scope.axes, dict(scope.distant.fields), edges
        self.omissions: list[str] = []  # sentences on what the case has and these equations lack
        self._start, self._length = start, length

        self._variables = {scope.parameter(name): Variable(name) for name in varied}
        self.settings = {Variable(name): scope.parameter(name).constant() for name in varied}
        self.first_settings = list(self.settings.values())
        # These caches are shared with the copies that `at` makes.
        self._with_variables: dict[Node, Node] = {}
        self._evaluators: dict[tuple[str, tuple[Node, ...]], Evaluator] = {}

        self._species = [Field(s) for s in range(len(self.names))]
        self._fields = [*self._species, *self.distant]
        self._reactions = tuple(each.reaction for each in self.equations)
        self._operands = tuple(
            field.operand if isinstance(field, Mean) else Field(field.species)
            for field in self.distant.values()
        )
        # To first order, a flux is a constant factor times the derivative in space of one formula.
        self._differentiated = tuple(f.potential or f.coefficient for _, f in self.fluxes)
        self._flux_factors = tuple(
            f.factor * f.coefficient if f.potential else f.factor for _, f in self.fluxes
        )
        trees = [*self._reactions, *self._operands, *self._differentiated, *self._flux_factors]
        if any(tree.has(Coordinate, Time, MapValue) for tree in trees):
            raise Unanswerable(
                "the theory is for equations with no x, y, t or map in them. If those come from a "
                f"parameter, use {worded('--set', 'overrides')} to give it one value."
            )
        self._find_units_and_totals(conserved)

        starts = start.trees(self._in_totals) if start else []
        self.totals_vary = any(self._opened(tree).has(Variable) for tree in starts)
        trees += [*starts, *(edge.formula for edge in edges)]
        trees += [tree for field in self.distant.values() for tree in _extents(field).values()]
        self.used = {leaf.name for tree in trees for leaf in self._opened(tree).find(Variable)}

    def _find_units_and_totals(self, conserved: NDArray | None) -> None:
        """Each needs the other: totals are sought near the units, and then help to fix them."""
        count = len(self.names)
        self._in_totals = np.zeros(count, bool)
        if conserved is None:
            conserved = np.zeros((0, count))
            if self._start:
                self.units = self.balances().units()[:count]
                conserved = self.conserved_weights()
        self._in_totals = np.array(conserved.any(axis=0))
        natural = self.balances().units()
        self.units, (self.natural_length, self.natural_rate) = natural[:count], natural[count:]
        self.conserved = conserved / abs(conserved * self.units).max(axis=1, keepdims=True)
        self.free_directions = null_space(self.conserved * self.units) if len(conserved) else None

    def at(self, values: Sequence[Any]) -> Self:
        """The same system with other values for the varied parameters. These may be arrays, with
        an entry for each of many states; then only `rates` and `totals` have a meaning."""
        other = copy(self)
        other.settings = dict(zip(self.settings, values, strict=True))
        return other

    def rates(self, state: NDArray) -> NDArray:
        """The right-hand sides of the ODEs, in the shape of `state`."""
        return self.values(self._reactions, state)

    def jacobian(self, state: NDArray) -> NDArray:
        """[species, field]: the partial derivatives of the rates."""
        return self.gradients(self._reactions, state)

    def operand_jacobian(self, state: NDArray) -> NDArray:
        """[mean or delay, field]: the partial derivatives of what each is taken of."""
        return self.gradients(self._operands, state)

    def flux_jacobian(self, state: NDArray) -> NDArray:
        """[flux, field]: the linearised coefficient of each field's derivative in each flux. It is
        a diffusivity or a velocity."""
        factors = self.flux_factors(state)[:, None]
        with np.errstate(invalid="ignore"):
            return factors * self.gradients(self._differentiated, state)

    def flux_factors(self, state: NDArray) -> NDArray:
        return self.values(self._flux_factors, state)

    def values(self, trees: Sequence[Node], state: NDArray) -> NDArray:
        """[formula, ...]: the values of any formulas of the model."""
        return self._evaluated("values", tuple(trees), state)

    def gradients(self, trees: Sequence[Node], state: NDArray) -> NDArray:
        """[formula, field]: their partial derivatives, at one state."""
        return self._evaluated("gradients", tuple(trees), state).reshape(-1, len(self._fields))

    def totals(self) -> NDArray:
        """[conserved total, ...]: their values at the start."""
        return np.tensordot(self.conserved, self._start_means(), 1)

    def with_numbers(self, tree: Node) -> Node:
        """One of the model's formulas, with the varied parameters at their present values."""
        numbers = {leaf: Number(float(value)) for leaf, value in self.settings.items()}
        return self._opened(tree).replaced(numbers)

    def distant_fields(self) -> dict[Field, Mean | Delayed]:
        """The means and delays, with their radii, weights and lags at the present settings."""

        def at_present(field: Any) -> Mean | Delayed:
            extents = {key: self.with_numbers(tree) for key, tree in _extents(field).items()}
            return replace(field, **extents)

        return {leaf: at_present(field) for leaf, field in self.distant.items()}

    def balances(self, samples: int = 1) -> Balances:
        """The balances between the equations' terms, at the present settings."""

        def value_of(constant: Node) -> float:
            return float(evaluate(self._opened(constant), self.settings.__getitem__))

        operands = list(map(self._opened, self._operands))
        found = Balances(len(self.names), operands, value_of, samples)
        for species, each in enumerate(self.equations):
            found.add_equation(species, each.reaction, each.fluxes)
        starts = self._start_means() * ~self.signed if self._in_totals.any() else []
        found.add_hints(dict(enumerate(starts)), self._length)
        return found

    def conserved_weights(self) -> NDArray:
        """[total, species]: the weights w for which w · rates = 0 whatever the fields and the
        settings are. They are the null space of the rates at many random points."""
        random, count, units = np.random.default_rng(0), len(self.names), self.units[:, None]
        # Each field is taken from a state of its own, or `mean(u) - u` would seem to conserve u.
        fields = [
            self.values([field], units * 10 ** random.uniform(-3, 3, (count, _SAMPLES)))[0]
            for field in self._fields
        ]
        settings = [value * random.uniform(0.9, 1.1, _SAMPLES) for value in self.settings.values()]
        reactions = list(map(self._opened, self._reactions))
        evaluator = Evaluator(reactions, [*self.settings, *self._fields])
        rates = _stacked(evaluator([*settings, *fields]), (_SAMPLES,)) / units
        rates = rates[:, np.isfinite(rates).all(axis=0)]
        if rates.shape[1] < 4 * count:
            return np.zeros((0, count))
        rates /= np.maximum(abs(rates).max(axis=0), 1e-300)
        sizes = np.where(rates.any(axis=1), abs(rates).max(axis=1), 1)
        weights = null_space(rates.T / sizes, 1e-11).T
        return np.where(abs(weights) > 1e-10, weights, 0) / sizes / self.units

    def _opened(self, tree: Node) -> Node:
        """With a variable in place of each varied parameter."""
        if tree not in self._with_variables:
            self._with_variables[tree] = tree.replaced(self._variables)
        return self._with_variables[tree]

    def _evaluated(self, what: str, trees: tuple[Node, ...], state: NDArray) -> NDArray:
        if not (evaluator := self._evaluators.get((what, trees))):
            outputs = list(map(self._opened, trees))
            if what == "gradients":
                outputs = partial_derivatives(outputs, self._fields)
            # On a uniform, steady state, each mean or delayed value equals its operand.
            operands: dict[Node, Node] = {}
            for field, operand in zip(self.distant, self._operands, strict=True):
                operands[field] = self._opened(operand).replaced(operands)
            outputs = [tree.replaced(operands) for tree in outputs]
            evaluator = Evaluator(outputs, [*self.settings, *self._species])
            self._evaluators[what, trees] = evaluator
        return _stacked(evaluator([*self.settings.values(), *state]), state.shape[1:])

    def _start_means(self) -> NDArray:
        assert self._start
        settings = {leaf: self.settings[new] for leaf, new in self._variables.items()}
        return self._start(self._in_totals, settings)


def _stacked(values: Sequence[Any], shape: tuple[int, ...]) -> NDArray:
    """As one array. A constant among them is repeated to fill the shape."""
    if not shape:
        return np.array(values, float)
    stacked = np.empty((len(values), *shape))
    for index, value in enumerate(values):
        stacked[index] = value
    return stacked


def _extents(field: Mean | Delayed) -> dict[str, Any]:
    """The formulas in parameters that say how far it reaches, by the name of their attribute."""
    if isinstance(field, Delayed):
        return {"delay": field.delay}
    return {"radius": field.radius, "weight": field.weight} if field.radius else {}
