"""Trees that keep steps short where noise meets a switch, or is switched itself."""

from kernels.formulas.algebra import abs_of, larger, smaller
from kernels.formulas.analysis.switches import JUMPS, switches_in
from kernels.formulas.derivative import derivative
from kernels.formulas.tree import ONE, ZERO, Field, Node, Time, Variable, call
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.indicators.linearisation import Size
from kernels.grid.loops.band_kernel import Stored

_STEADY = 0.03  # the share by which the variance of noise may change within a step
_FAINT = 1e-10  # of a species' squared size: a variance that nobody could measure
_REACH = 4.0  # of a kick, in standard deviations
_NARROWEST = 1e-4  # of a species' size: a band about a threshold that is still resolved


def _drivers(scheme: Scheme, tree: Node) -> list[Node]:
    """The time and the species without noise, as far as a formula has them."""
    quiet = [Field(s) for s in range(len(scheme.species)) if s not in scheme.noises]
    return [leaf for leaf in (Time(), *quiet) if leaf in tree.leaves]


def has_unforeseen_noise(scheme: Scheme) -> bool:
    """Whether the noise, or the rates that it meets, may change faster than the last step tells."""
    switches = [
        switch
        for reaction, others in scheme.switched_formulas
        for tree in filter(None, (reaction, *others))
        for switch in switches_in(tree, scheme.signed_fields)
    ]
    is_switched = any(switch.op in JUMPS or _drivers(scheme, switch) for switch in switches)
    return any(is_switched or _drivers(scheme, each.amplitude) for each in scheme.noises.values())


def change_of_noise(scheme: Scheme, s: int, tolerance: Node) -> Node:
    """As an event's error. A kick has the amplitude of its step's end, so either that changes
    little in the step, or the step is a very small share of the time so far."""
    amplitude, step = scheme.noises[s].amplitude, Variable("step")
    earlier = {
        leaf: Stored("start", leaf.species)
        if isinstance(leaf, Field)
        else call("spread", Variable("start_time"))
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
    """A jump J in its own rate, and noise of variance v, hold a species in a band of width v / J,
    which it crosses at the rate J² / v. This is 0 unless a kick could reach the jump."""
    u, (reaction, _) = Field(s), scheme.switched_formulas[s]
    switches = switches_in(reaction, scheme.signed_fields) if reaction else []
    tests = [each for each in switches if each.op in JUMPS and u in each.leaves]
    if not (reaction and tests):
        return ZERO
    amplitude = scheme.noises[s].amplitude
    reach = amplitude * call("sqrt", call("spread", Variable("step"))) * _REACH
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
    """Noise such as sqrt(u * (1 - u)) also ends at a density above 0, and a kick overshoots that
    by about its length times this rate, as a share of the species' size."""
    u, variance = Field(s), amplitude * amplitude

    def has_ceiling(node: Node) -> bool:
        if node.op == "subtract" and u in node.args[1].leaves:
            return True
        return any(has_ceiling(arg) for arg in node.args if u in arg.leaves)

    if not ("sqrt" in amplitude.ops and has_ceiling(amplitude)):
        return ZERO
    return larger(-derivative(variance, u), ZERO) * (ONE * 2 / Size(s))
