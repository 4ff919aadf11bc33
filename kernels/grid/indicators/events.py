"""Trees for the error that events cause in an adaptive step, in each cell.

An *event* is a jump, a kink or a pulse in a formula that depends on the state, such as a harvest
that begins at a threshold. Its time differs from cell to cell, so steps cannot land on it, and the
usual error estimate does not see it properly. `formulas/analysis/switches.py` bounds what such a
rate did in a step. Here that becomes an error in the density, which keeps the step short enough. A
model with no switches gets no code for this.
"""

from typing import NamedTuple

from kernels.formulas.algebra import abs_of, any_of, larger, product, smaller, sum_of_products
from kernels.formulas.analysis.near_zero import vanishes_without
from kernels.formulas.analysis.spans import hull
from kernels.formulas.analysis.switches import JUMPS, LeafInStep, report_on_step, switches_in
from kernels.formulas.language.distant import Delayed
from kernels.formulas.tree import ZERO, Field, Node, Time, Variable, call
from kernels.grid.discretise.derived import HabitatMean, NearMean
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.loops.leaves import at_start

# A jump comes somewhere between two stages, so this share of a step has the wrong rate.
_BETWEEN_STAGES = 0.2
# A pulse in a diffusivity, a flux or an edge has no effect that one cell could work out. It counts
# as if it changed the species this many times over in the time so far.
_TURNOVERS = 10.0


class Events(NamedTuple):
    """What events did to one species in one cell and step."""

    has_jumped: Node = ZERO  # not 0 if one of its formulas has jumped
    error: Node = ZERO  # the absolute error that a jump or a hidden pulse in its reaction may make
    in_cell: Node = ZERO  # the error that counts against the cell's own density, relative to it


def events_of(scheme: Scheme, s: int, least_density: Node) -> Events:
    """The trees for species s. In a relative error, a cell counts as having at least
    `least_density`."""
    reaction, others = scheme.switched_formulas[s]
    step, found = Variable("step"), Events()
    reports = {
        tree: report_on_step(tree, scheme.signed_fields, lambda leaf: _in_step(scheme, leaf))
        for tree in filter(None, (reaction, *others))
    }
    if reaction:
        own = reports[reaction]
        seen = own.seen * _BETWEEN_STAGES * call("not_equal", own.has_jumped, 0)
        start, error = at_start(s), larger(own.hidden, seen) * step
        if _is_per_capita(scheme, s, reaction):
            in_cell = call("where", start, error / larger(start, Field(s)), 0)
        else:
            # A loss that can empty a cell flickers on and off there, and has little to take.
            hidden = own.hidden_rise if scheme.non_lipschitz[s] else own.hidden
            in_cell = hidden * step / (larger(abs_of(start), abs_of(Field(s))) + least_density)
        found = Events(ZERO, error, in_cell)
    for tree in others:
        share = reports[tree].hidden / reports[tree].size * (step * _TURNOVERS / Time())
        found = found._replace(in_cell=larger(share, found.in_cell))
    return found._replace(has_jumped=any_of(each.has_jumped for each in reports.values()))


def may_chatter(scheme: Scheme) -> bool:
    """Whether a species' own density, or a mean or a delay, throws a jump in its formulas. It may
    then slide along the threshold, and cross it in every step."""
    return any(
        Field(s) in switch.leaves or not switch.leaves.isdisjoint(scheme.derived)
        for s in range(len(scheme.species))
        for switch in scheme.switches(s)
        if switch.op in JUMPS
    )


def _is_per_capita(scheme: Scheme, s: int, reaction: Node) -> bool:
    """Whether all switched terms vanish with the species, as a cull does.

    Their error is then a share of the cell's density, however low that is, and stays so as the
    species grows. The error of a supply to an empty cell is soon outweighed by the supply itself.
    """
    terms = [product(*factors) for factors in sum_of_products(reaction, [])]
    return not (scheme.species[s].signed or scheme.non_lipschitz[s]) and all(
        vanishes_without(term, Field(s))
        for term in terms
        if switches_in(term, scheme.signed_fields)
    )


def _in_step(scheme: Scheme, leaf: Node) -> LeafInStep:
    """What is known of a field, or of the time, over the step that has just been taken."""
    if not isinstance(leaf, Field):
        began = Variable("start_time")
        return LeafInStep(began, leaf, hull(began, leaf), leaf, leaf)
    if leaf in scheme.derived:
        return _derived_in_step(scheme, leaf)
    s, is_signed = leaf.species, leaf in scheme.signed_fields
    start, end = at_start(s), leaf if is_signed else larger(leaf, ZERO)
    # A species may have an extremum within the step. The parabola through both ends that has the
    # right slope at the end stays between the ends and `turn`, its Bézier control point.
    gain = scheme.terms[s].change * Variable("step")
    turn = end - gain * 0.5
    if not is_signed:  # The parabola is no guide to a steep rise from almost nothing.
        turn = larger(turn, smaller(start, end) * 0.5)
    return LeafInStep(start, end, hull(start, turn, end), end + gain, end + gain)


def _derived_in_step(scheme: Scheme, leaf: Field) -> LeafInStep:
    """The same for a mean or a delay, whose value at the step's start is not kept. It is taken to
    have changed as much as its operand has in this cell."""
    field = scheme.derived[leaf]
    assert isinstance(field, HabitatMean | NearMean | Delayed)
    operand = Field(field.species) if isinstance(field, Delayed) else field.operand

    def change_to(moment: str) -> Node:
        def rule(part: Node) -> Node | None:
            is_changing = isinstance(part, Field | Time)
            return getattr(_in_step(scheme, part), moment) if is_changing else None

        return operand.rewritten(rule) - operand

    start, gain = leaf + change_to("start"), change_to("ahead")
    return LeafInStep(start, leaf, hull(start, leaf), leaf + gain, leaf - gain)
