"""A model's natural units: the densities, length and rate at which its terms are of like size.

This is nondimensionalisation, done automatically. In r u - r u² / K the two terms are alike when u
is K, so K is the natural unit of u.

The logarithm of a term's size is linear in the logarithms of the units. So the wish that two terms
of a sum be alike is a linear equation, a *balance*, and least squares meets all of them as well as
it can. If the model is typed in other units, the result changes by just those factors. Whatever is
measured in natural units, such as a tolerance, is therefore the same in any.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.language.calculus import Flux
from kernels.formulas.operations import COMPARISONS
from kernels.formulas.tree import Field, Node

# Least-squares weights. A balance within a reaction has 1; these settle only what those leave open.
_BETWEEN_SPECIES, _LAST_RESORT = 0.1, 0.003

# Operations whose arguments must have the same unit. That of a test's result is 1.
_LIKE_SUMS = ("add", "subtract", "min", "max", "hypot", "mod")
_LIKE_TESTS = (*COMPARISONS.values(), "atan2")
_OF_ANY_SIZE = ("and", "or", "not", "sign")

# The logarithm of a formula's size, as a linear form [sample, coefficient]. The coefficients are
# those of the logarithms of each species' unit, of the length and of the rate, and then a constant.
# A formula that is 0 has None.
Size = NDArray | None


class Balances:
    """Collects the balances of a model's equations, and solves them.

    `operands` are the formulas that the means and delays are taken of, and `value_of` gives the
    value of a constant. The size of a sum is not linear in the logarithms, so it is approximated,
    once for each of `samples`. In the first sample it is the geometric mean of its terms. In each
    of the others, one term is drawn at random to dominate.
    """

    def __init__(
        self,
        species: int,
        operands: Sequence[Node],
        value_of: Callable[[Node], float],
        samples: int = 1,
    ) -> None:
        self._count, self._operands, self._value_of = species, operands, value_of
        self._random, self._samples = np.random.default_rng(0), samples
        self._unknowns = np.repeat(np.eye(species + 3)[:, None], samples, axis=1)
        self._sizes: dict[Node, Size] = {}
        self._rows = [0 * self._unknowns[0]]

    def add_equation(self, species: int, reaction: Node, fluxes: Sequence[Flux]) -> None:
        """Each term of its right-hand side should change the species by one unit in a unit of
        time."""
        length, rate = self._unknowns[-3:-1]
        change = self._unknowns[species] + rate
        self._balance(self._size(reaction), change, _BETWEEN_SPECIES)
        for flux in fluxes:
            derivatives = 2 if flux.potential else 1
            size = _product(list(map(self._size, flux.formulas)))
            self._balance(size, change + derivatives * length, _LAST_RESORT)

    def add_hints(self, densities: Mapping[int, float], length: float) -> None:
        """Typical densities by species, and a length, for the units that the equations leave
        open."""
        for index, value in [*densities.items(), (self._count, length)]:
            self._balance(self._unknowns[index], self._of_number(value), _LAST_RESORT)

    def units(self) -> NDArray:
        """The unit of each species, followed by those of length and rate."""
        rows = np.array(self._rows)[:, 0]
        return np.exp(np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=1e-10)[0])

    def balanced_states(self) -> NDArray:
        """[species, sample]: states at which a random few of the balances hold, at the others'
        cost. An equilibrium lies near such a dominant balance, however far apart the model's
        numbers are, so these make good guesses."""
        centre, rows = np.log(self.units()), np.array(self._rows).transpose(1, 0, 2)
        rows = rows * 10 ** self._random.uniform(-3, 0, (*rows.shape[:2], 1))
        slopes, residuals = rows[..., :-1], rows @ np.append(centre, 1)[:, None]
        normal = slopes.mT @ slopes + 1e-9 * np.eye(len(centre))
        moves = np.linalg.solve(normal, -slopes.mT @ residuals)[..., 0]
        return np.exp(centre + moves.clip(-100, 100)).T[: self._count]

    def _balance(self, one: Size, other: Size, weight: float = 1) -> None:
        if one is not None and other is not None:
            self._rows.append(weight * (one - other))

    def _of_number(self, value: float) -> Size:
        return np.log(abs(value)) * self._unknowns[-1] if 0 < abs(value) < np.inf else None

    def _size(self, node: Node) -> Size:
        if node not in self._sizes:
            self._sizes[node] = self._new_size(node)
        return self._sizes[node]

    def _new_size(self, node: Node) -> Size:
        """Works out a formula's size, and records the balances within it on the way."""
        if node.is_constant or not node.has(Field):
            return self._of_number(self._value_of(node))
        if isinstance(node, Field):
            later = node.species - self._count
            return self._unknowns[node.species] if later < 0 else self._size(self._operands[later])
        sizes, of_one = list(map(self._size, node.args)), self._of_number(1)
        first, last = sizes[0], sizes[-1]
        match node.op:
            case "negative" | "abs":
                return first
            case "multiply":
                return _product(sizes)
            case "divide":
                return _product([first, None if last is None else -last])
            case "sqrt":
                return None if first is None else first / 2
            case "power" if not node.args[1].has(Field):
                return None if first is None else first * self._value_of(node.args[1])
            case "where":
                return self._of_sum(sizes[1], last)
            case op if op in _LIKE_SUMS:
                return self._of_sum(first, last)
            case op if op in _LIKE_TESTS:
                self._balance(first, last)
            case op if op not in _OF_ANY_SIZE:  # Such as exp, which takes a pure number.
                for size in sizes:
                    self._balance(size, of_one)
        return of_one

    def _of_sum(self, one: Size, other: Size) -> Size:
        if one is None or other is None:
            return other if one is None else one
        self._balance(one, other)
        shares = np.append(0.5, self._random.integers(0, 2, self._samples - 1))[:, None]
        return shares * one + (1 - shares) * other


def _product(sizes: Sequence[Size]) -> Size:
    known = [size for size in sizes if size is not None]
    return np.sum(known, axis=0) if len(known) == len(sizes) else None
