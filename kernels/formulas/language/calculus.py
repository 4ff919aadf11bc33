"""Derivatives in space: where they may stand in a formula, and the fluxes that they stand for."""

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
    """What a term with a derivative means at a wall."""

    FLUX = auto()  # ddx(a * u): the wall stops it
    SLOPE = auto()  # a * ddx(u), where a varies: nothing flows, so nothing is stopped
    EITHER = auto()  # ddx(u): a flux, once the case has said what the wall does with it


class Flux(NamedTuple):
    """The term factor * d(coefficient * d(potential)), where d is the derivative along each of the
    axes in turn. With no potential it is a drift, factor * d(coefficient)."""

    factor: Node
    axes: str
    coefficient: Node
    potential: Node | None
    reading: Reading = Reading.FLUX

    @property
    def formulas(self) -> list[Node]:
        return [self.factor, self.coefficient, *filter(None, [self.potential])]

    @property
    def is_slope(self) -> bool:
        return self.reading is Reading.SLOPE


def has_derivative(node: Node) -> bool:
    return not node.ops.isdisjoint(DERIVATIVES)


def is_vector(node: Node) -> bool:
    if "grad" not in node.ops or node.op == "div":
        return False
    return node.op == "grad" or any(map(is_vector, node.args))


def misuse(node: Node) -> str | None:
    """Why an operation cannot be discretised, though its arguments can."""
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
    while node.op == "delay":
        node = node.args[0]
    return node.op == op and not has_derivative(node.args[0])


def split(equation: Node, axes: str) -> tuple[Node, list[Flux]]:
    """Its part with no derivatives, and the rest."""
    source, derivatives = by_derivative(equation, axes)
    return source, [flux for parts in derivatives for flux in parts]


def by_derivative(equation: Node, axes: str) -> tuple[Node, list[list[Flux]]]:
    """The same, with the fluxes of each typed derivative together. A drift comes last."""
    source, terms = _terms(equation, ONE)
    derivatives = []
    for factor, term in terms:
        along, inside = _AXES.get(term.op, axes), term.args[0]
        drift, gradients = (None, [(ONE, term)]) if term.op == "laplace" else _terms(inside, ONE)
        parts = [Flux(factor, along, each, gradient.args[0]) for each, gradient in gradients]
        derivatives.append([*parts, Flux(factor, along, drift, None)] if drift else parts)
    return source or ZERO, derivatives


def _terms(node: Node, factor: Node) -> tuple[Node | None, list[Term]]:
    """What is left without its derivatives, and each of those times the factor."""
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
