"""What white noise makes of a species in one cell over a short time, as trees.

Where the noise does not vanish with the density, the cell gains a normal random number. Where it
does, as with sqrt(u), that would take a nearly empty cell below zero, and cutting it short would
never empty one. So the new density is drawn by Andersen's quadratic-exponential rule (J. Comput.
Finance 11, 2008). It has the same mean and variance, and is never negative. In a nearly empty cell
it is either 0 or exponentially distributed, as in Feller's exact solution for sqrt(u).
"""

from typing import NamedTuple

from kernels.formulas.algebra import larger, not_below_zero
from kernels.formulas.tree import ONE, ZERO, Field, Node, call

_NEARLY_EMPTY = 1.5  # the variance over the squared mean at which the rule changes


class Noise(NamedTuple):
    """The trees for one species' noise."""

    amplitude: Node  # the standard deviation over the scheme's step, and 0 outside the habitat
    normal: Node  # a leaf for standard normal numbers
    exponential: Node | None  # one for exponential numbers, if the noise vanishes with the density


def with_real_roots(amplitude: Node) -> Node:
    """The amplitude with a negative number under a square root counted as 0. Noise such as sqrt(u *
    (1 - u)) can carry a density a little past 1, and must then vanish instead of giving NaN."""

    def rule(node: Node) -> Node | None:
        if node.op != "sqrt" or not node.has(Field):
            return None
        return call("sqrt", not_below_zero(node.args[0].rewritten(rule)))

    return amplitude.rewritten(rule)


def never_negative(mean: Node, deviation: Node, normal: Node, exponential: Node) -> Node:
    """A random density with that mean and standard deviation, by the quadratic-exponential rule.

    With psi = variance / mean², it is mean (1 + Z / b)² / (1 + 1 / b²) for a small psi, where Z is
    normal and b² = (2 - psi + sqrt(4 - 2 psi)) / psi. For a large psi it is exponential with the
    probability 2 / (psi + 1), and else 0.
    """
    relative = deviation / mean
    psi = relative * relative
    inverse_b2 = psi / (2 - psi + call("sqrt", 4 - psi * 2))
    root = call("multiply_add", call("sqrt", inverse_b2), normal, ONE)
    quadratic = root * root / (inverse_b2 + 1)
    one_in = (psi + 1) * 0.5  # of this many cells, one keeps any
    exponential_or_zero = one_in * larger(exponential - call("log", one_in), ZERO)
    factor = call("where", call("greater", psi, _NEARLY_EMPTY), exponential_or_zero, quadratic)
    return call("where", call("less_equal", mean, 0), 0, mean * factor)
