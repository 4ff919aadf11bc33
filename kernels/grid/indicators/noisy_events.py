"""Trees that keep adaptive steps short where noise meets a switch, or changes quickly itself.

Noise is added between deterministic steps, as a *kick* of variance amplitude² dt. That is accurate
only while the amplitude changes little in a step, and while a kick does not jump far across a
threshold of the reaction or a zero of the amplitude. The deterministic error estimate sees none of
these, so each has a measure here.
"""

from kernels.formulas.algebra import abs_of, larger, smaller
from kernels.formulas.analysis.switches import JUMPS, switches_in
from kernels.formulas.derivative import derivative
from kernels.formulas.tree import ONE, ZERO, Field, Node, Time, Variable, call
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.indicators.linearisation import Size
from kernels.grid.loops.leaves import at_start

_STEADY = 0.03  # the share by which the variance of noise may change within a step
_FAINT = 1e-10  # A variance below this share of a species' squared size is ignored.
_REACH = 4.0  # how far a kick may go, in standard deviations
_NARROWEST = 1e-4  # A band about a threshold is resolved if it is this share of the size or wider.


def _drivers(scheme: Scheme, tree: Node) -> list[Node]:
    """The leaves of a formula that change deterministically: the time, and the species without
    noise."""
    quiet = [Field(s) for s in range(len(scheme.species)) if s not in scheme.noises]
    return [leaf for leaf in (Time(), *quiet) if leaf in tree.leaves]


def has_unforeseen_noise(scheme: Scheme) -> bool:
    """Whether the noise, or the rates that it meets, may change faster than the last step tells."""
    switches = [switch for s in range(len(scheme.species)) for switch in scheme.switches(s)]
    is_switched = any(switch.op in JUMPS or _drivers(scheme, switch) for switch in switches)
    return any(is_switched or _drivers(scheme, each.amplitude) for each in scheme.noises.values())


def change_of_noise(scheme: Scheme, s: int, tolerance: Node) -> Node:
    """A relative error for the change of the noise's variance within a step, to compare with
    `tolerance`.

    A kick uses the amplitude at the end of its step. The result is within the tolerance if the
    variance changed by less than _STEADY, or if the step is a very small share of the time so far.
    The second lets a step cross a jump in the amplitude.
    """
    amplitude, step = scheme.noises[s].amplitude, Variable("step")
    earlier = {
        leaf: at_start(leaf.species) if isinstance(leaf, Field) else Variable("start_time")
        for leaf in _drivers(scheme, amplitude)
    }
    if not earlier:
        return ZERO
    before, after = (each * each for each in (amplitude.replaced(earlier), amplitude))
    change = abs_of(after - before)
    error = call("power", change / (larger(before, after) * _STEADY), 4) * tolerance
    matters = call("greater", change * step, Size(s) * Size(s) * _FAINT)
    return call("where", matters, smaller(error, step / Time()), 0)


def rate_at_threshold(scheme: Scheme, s: int) -> Node:
    """The rate that steps must resolve where noise meets a jump in the species' own reaction.

    A jump J in the reaction, and noise of variance v per unit of time, hold the species in a band
    of width v / J about the threshold, which it crosses at the rate J² / v. The result is 0 unless
    a kick could reach the jump.
    """
    u, (reaction, _) = Field(s), scheme.switched_formulas[s]
    switches = switches_in(reaction, scheme.signed_fields) if reaction else []
    tests = [each for each in switches if each.op in JUMPS and u in each.leaves]
    if not (reaction and tests):
        return ZERO
    amplitude = scheme.noises[s].amplitude
    reach = amplitude * call("sqrt", Variable("step")) * _REACH
    above, below = (
        reaction.replaced({test: test.replaced({u: there}) for test in tests})
        for there in (
            u + reach,
            u - reach if u in scheme.signed_fields else larger(u - reach, u * 0.5),
        )
    )
    jump, variance = abs_of(above - below), amplitude * amplitude
    is_wide = call("greater", variance, jump * Size(s) * _NARROWEST)
    return call("where", is_wide, jump * jump / variance, 0)


def toward_ceiling(amplitude: Node, s: int) -> Node:
    """The rate that steps must resolve where noise such as sqrt(u * (1 - u)) vanishes at an upper
    limit.

    A kick overshoots that limit by about dt times this rate, as a share of the species' size. It is
    ZERO for an amplitude that lacks a root or a subtraction of u.
    """
    u, variance = Field(s), amplitude * amplitude

    def has_ceiling(node: Node) -> bool:
        if node.op == "subtract" and u in node.args[1].leaves:
            return True
        return any(has_ceiling(arg) for arg in node.args if u in arg.leaves)

    if not ("sqrt" in amplitude.ops and has_ceiling(amplitude)):
        return ZERO
    return larger(-derivative(variance, u), ZERO) * (ONE * 2 / Size(s))
