"""Separates place from the rest in a formula: it becomes a sum of terms a(x, y) * g(u, t).

So r * u * (1 - u / K) has the terms r * u and -r / K * u², and where(x < 1, f(u), g(u)) has one
for each branch. The mean of such a sum over a cell follows from the means of its factors a.
"""

from collections.abc import Callable, Iterable
from functools import cache

from kernels.formulas.algebra import MINUS, factors_of, product
from kernels.formulas.analysis.roughness import varies
from kernels.formulas.operations import COMPARISONS
from kernels.formulas.tree import ONE, ZERO, Node, Number, call

Terms = dict[Node, Node]  # under each g, its factor a

_MOST_TERMS = 32  # A product with more is not multiplied out.
_MOST_TESTS = 4  # Each doubles the terms.


def separated(tree: Node, is_rough: Callable[[Node], bool]) -> Terms:
    """The terms of a formula. Where it cannot be separated, as in u / (K + u), a g still varies in
    place. But it is first taken apart by each test of place in it that `is_rough`, since the parts
    of place are often constant on either side of those."""

    @cache
    def of(part: Node) -> Terms:
        if part.is_constant and not part.constant():
            return {}
        if part.is_static:
            return {ONE: part}
        if not varies(part):
            factors = factors_of(part)
            changing = product(*(each for each in factors if not each.is_static))
            return {changing: product(*(each for each in factors if each.is_static))}
        if (terms := by_operation(part)) is not None:
            return terms
        tests = list(filter(is_rough, _outermost(part, _is_test_of_place)))
        if not 0 < len(tests) <= _MOST_TESTS:
            return {part: ONE}
        return of(call("where", tests[0], *(_given(part, tests[0], end) for end in (ONE, ZERO))))

    def by_operation(part: Node) -> Terms | None:
        first, last = part.args[0], part.args[-1]
        match part.op:
            case "add":
                return _summed([*of(first).items(), *of(last).items()])
            case "subtract":
                return of(first + -last)
            case "negative":
                return {g: product(MINUS, a) for g, a in of(first).items()}
            case "multiply_add":
                return of(first * part.args[1] + last)
            case "multiply" if len(of(first)) * len(of(last)) <= _MOST_TERMS:
                pairs = ((one, other) for one in of(first).items() for other in of(last).items())
                return _summed((product(g, h), product(a, b)) for (g, a), (h, b) in pairs)
            case "divide" if len(of(last)) == 1:
                ((h, b),) = of(last).items()
                return _summed((_over(g, h), _over(a, b)) for g, a in of(first).items())
            case "power" if last == Number(2.0):
                return of(first * first)
            case "exp" if len(rest := of(first)) == 2 and ONE in rest:
                ((g, a),) = (term for term in rest.items() if term[0] != ONE)
                if not varies(exponent := product(a, g)):
                    return {call("exp", exponent): call("exp", rest[ONE])}
            case "where" if first.is_static or not varies(first):
                branches = ((of(part.args[1]), first), (of(last), call("not", first)))
                return _summed(
                    (g, call("where", test, a, 0))
                    if first.is_static
                    else (call("where", test, g, 0), a)
                    for terms, test in branches
                    for g, a in terms.items()
                )
        return None

    return of(tree)


def static_parts(tree: Node) -> list[Node]:
    """The largest parts that vary in place, and with nothing else."""
    return _outermost(tree, lambda part: part.is_static and varies(part))


def _is_test_of_place(part: Node) -> bool:
    return part.op in COMPARISONS.values() and part.is_static


def _outermost(tree: Node, is_wanted: Callable[[Node], bool]) -> list[Node]:
    found: list[Node] = []

    def note(part: Node) -> Node | None:
        if not is_wanted(part):
            return None
        found.append(part)
        return part

    tree.rewritten(note)
    return found


def _given(tree: Node, test: Node, outcome: Node) -> Node:
    """The formula where a test has this outcome, without the branches that are then not taken."""

    def taken(part: Node) -> Node | None:
        if part.op == "where" and part.args[0].is_constant:
            return part.args[1 if part.args[0].constant() else 2].rewritten(taken)
        return None

    return tree.replaced({test: outcome}).rewritten(taken)


def _over(one: Node, other: Node) -> Node:
    return one if other == ONE else one / other


def _summed(terms: Iterable[tuple[Node, Node]]) -> Terms:
    found: Terms = {}
    for g, a in terms:
        found[g] = found[g] + a if g in found else a
    return found
