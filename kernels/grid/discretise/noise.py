"""What white noise makes of a species in one cell over a short time, as trees.

Where the noise does not vanish with the density, the cell gains a normal random number. Where it
does, as with sqrt(u), that would take a nearly empty cell below zero, and cutting it short would
never empty one. So the new density is drawn by Andersen's quadratic-exponential rule (J. Comput.
Finance 11, 2008). It has the same mean and variance, and is never negative. In a nearly empty cell
it is either 0 or exponentially distributed, as in Feller's exact solution for sqrt(u).
"""

from typing import NamedTuple

from kernels.formulas.algebra import larger
from kernels.formulas.tree import ONE, ZERO, Field, Node, call

_NEARLY_EMPTY = 1.5  # the variance over the squared mean at which the rule changes


class Noise(NamedTuple):
    """Of one species."""

    amplitude: Node  # the standard deviation over the scheme's step, and 0 outside the habitat
    normal: Node  # a leaf for random numbers
    exponential: Node | None  # another, if the noise vanishes with the density


def with_real_roots(amplitude: Node) -> Node:
    """Noise such as sqrt(u * (1 - u)) can carry a density a little past 1, where it then ends."""

    def rule(node: Node) -> Node | None:
        if node.op != "sqrt" or not node.has(Field):
            return None
        under = node.args[0].rewritten(rule)
        return call("sqrt", call("where", call("less", under, 0), 0, under))

    return amplitude.rewritten(rule)


def never_negative(mean: Node, deviation: Node, normal: Node, exponential: Node) -> Node:
    """A random density with that mean and standard deviation."""
    relative = deviation / mean
    spread = relative * relative
    squared = spread / (2 - spread + call("sqrt", 4 - spread * 2))
    root = call("multiply_add", call("sqrt", squared), normal, ONE)
    quadratic = root * root / (squared + 1)
    one_in = (spread + 1) * 0.5  # of this many cells, one keeps any
    rare = one_in * larger(exponential - call("log", one_in), ZERO)
    factor = call("where", call("greater", spread, _NEARLY_EMPTY), rare, quadratic)
    return call("where", call("less_equal", mean, 0), 0, mean * factor)
