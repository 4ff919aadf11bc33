"""Derivatives in space: where they may stand in a formula, and the fluxes that they stand for.

The finite-volume stencils can solve an equation of the form

    du/dt = source + Σ factor * d(coefficient * d(potential)) + Σ factor * d(coefficient)

where d is a derivative in space, and the other parts have none. The first sum has diffusion, taxis
and cross-diffusion, and the second has drift. `misuse` refuses all else while a formula is parsed,
and `split` brings what remains into this form, with one `Flux` for each term.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from kernels.formulas.algebra import MINUS, product
from kernels.formulas.tree import ONE, ZERO, Node, call

DERIVATIVES = ("laplace", "div", "grad", "ddx", "ddy")
_AXES = {"ddx": "x", "ddy": "y"}
_EXAMPLES = "laplace(u), div(D * grad(u) - chi * u * grad(v)) or ddx(speed * u)"
BARE_GRADIENT = (
    "grad gives a vector, which must stand inside div, as in div(D * grad(u) - chi * u * grad(v)). "
    "For a drift, write ddx(speed * u)"
)

Term = tuple[Node, Node]  # a factor, and the derivative that it multiplies


class Reading(Enum):
    """How a term with a derivative is read at a wall.

    Inside the domain, ddx(a * u) and a * ddx(u) are the same for a constant a. At a wall they
    differ: the first piles u up, and the second does not.
    """

    FLUX = auto()  # ddx(a * u): nothing flows through the wall
    SLOPE = auto()  # a * ddx(u), where a varies: no flux is stopped, and the wall mirrors u
    EITHER = auto()  # ddx(u): ambiguous. It is solved as a flux, and [edges] must settle the wall


class Flux(NamedTuple):
    """One term of an equation: factor * d(coefficient * d(potential)), summed over the derivatives
    d along `axes`. With no potential it is a drift, factor * d(coefficient).

    So div(D * grad(u)) has the coefficient D and the potential u, and ddx(speed * u) has the
    coefficient speed * u.
    """

    factor: Node
    axes: str
    coefficient: Node
    potential: Node | None
    reading: Reading = Reading.FLUX

    @property
    def formulas(self) -> list[Node]:
        return [self.factor, self.coefficient, *filter(None, [self.potential])]

    def mapped(self, change: Callable[[Node], Node]) -> "Flux":
        """The term with each of its formulas changed."""
        return self._replace(
            factor=change(self.factor),
            coefficient=change(self.coefficient),
            potential=self.potential and change(self.potential),
        )

    @property
    def is_slope(self) -> bool:
        return self.reading is Reading.SLOPE


def has_derivative(node: Node) -> bool:
    return not node.ops.isdisjoint(DERIVATIVES)


def is_vector(node: Node) -> bool:
    """Whether the formula has a grad that no div encloses."""
    if "grad" not in node.ops or node.op == "div":
        return False
    return node.op == "grad" or any(map(is_vector, node.args))


def misuse(node: Node) -> str | None:
    """The error message if this operation takes the formula out of the solvable form, or else None.
    Its arguments have been checked already."""
    if not has_derivative(node):
        return None
    first, last = node.args[0], node.args[-1]
    inner = [arg for arg in node.args if has_derivative(arg)]
    match node.op:
        case "add" | "subtract" if is_vector(first) != is_vector(last):
            return f"a number and a vector cannot be added: {BARE_GRADIENT}"
        case "add" | "subtract" | "negative":
            return None
        case "multiply" if len(inner) == 1:
            return None
        case "divide" | "delay" if not has_derivative(last):
            return None
        case "div" if not is_vector(first):
            return (
                "div takes a sum of fluxes that each have a grad, as in div(D * grad(u) - chi * u "
                "* grad(v)). For a drift, write ddx(speed * u)"
            )
        case "div":
            return None
        case "laplace" | "grad" | "ddx" | "ddy" if inner:
            terms = _terms(first, ONE)[1]
            if node.op in _AXES and all(_is_first_along(node.op, each) for _, each in terms):
                return None
            return (
                f"{node.op} cannot be taken of this derivative. These can be solved: "
                f"{_EXAMPLES}, and ddx(D * ddx(u))"
            )
        case "laplace" | "grad" | "ddx" | "ddy":
            return None
    return (
        "a derivative can only be added, or multiplied or divided by a formula that has none. "
        f"Write it as a flux, such as {_EXAMPLES}"
    )


def _is_first_along(op: str, node: Node) -> bool:
    """Whether the node is a first derivative by `op`, which is ddx or ddy, perhaps delayed."""
    while node.op == "delay":
        node = node.args[0]
    return node.op == op and not has_derivative(node.args[0])


def split(equation: Node, axes: str) -> tuple[Node, list[Flux]]:
    """The equation's source, which has no derivatives, and its fluxes."""
    source, derivatives = by_derivative(equation, axes)
    return source, [flux for parts in derivatives for flux in parts]


def by_derivative(equation: Node, axes: str) -> tuple[Node, list[list[Flux]]]:
    """As `split`, but with one list of fluxes for each outermost derivative that was typed. In each
    list, a drift comes last."""
    source, terms = _terms(equation, ONE)
    derivatives = []
    for factor, term in terms:
        along, inside = _AXES.get(term.op, axes), term.args[0]
        drift, gradients = (None, [(ONE, term)]) if term.op == "laplace" else _terms(inside, ONE)
        parts = [Flux(factor, along, each, gradient.args[0]) for each, gradient in gradients]
        derivatives.append([*parts, Flux(factor, along, drift, None)] if drift else parts)
    return source or ZERO, derivatives


def _terms(node: Node, factor: Node) -> tuple[Node | None, list[Term]]:
    """Write the node as rest + Σ multiplier * derivative, over its outermost derivatives. Returns
    the rest, or None if there is none, and the pairs (factor * multiplier, derivative)."""
    if not has_derivative(node):
        return node, []
    first, last, minus = node.args[0], node.args[-1], product(factor, MINUS)
    if node.op in ("add", "subtract"):
        left, before = _terms(first, factor)
        right, after = _terms(last, factor if node.op == "add" else minus)
        if left and right:
            return call(node.op, left, right), before + after
        return left or (right if node.op == "add" else right and -right), before + after
    if node.op == "negative":
        rest, terms = _terms(first, minus)
        return rest and -rest, terms
    if node.op == "divide":
        rest, terms = _terms(first, factor)
        return rest and rest / last, [(each / last, term) for each, term in terms]
    if node.op == "multiply":
        plain, other = (last, first) if has_derivative(first) else (first, last)
        rest, terms = _terms(other, product(factor, plain))
        return rest and plain * rest, terms
    return None, [(factor, node)]
