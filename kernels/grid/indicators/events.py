"""Trees by which an adaptive step's closing kernel sees the events in each cell.

An *event* is the firing of a switch: see `formulas.switches`. A model without any gets no code.
"""

from functools import reduce
from typing import NamedTuple

from kernels.formulas.algebra import abs_of, larger, product, smaller, sum_of_products
from kernels.formulas.analysis.near_zero import vanishes_without
from kernels.formulas.analysis.spans import hull
from kernels.formulas.analysis.switches import JUMPS, Leaf, passage, switches_in
from kernels.formulas.language.distant import Delayed
from kernels.formulas.tree import ZERO, Field, Node, Time, Variable, call
from kernels.grid.discretise.derived import HabitatMean, NearMean
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.loops.band_kernel import Stored

# A jump comes somewhere between two stages, so this share of a step has the wrong rate.
_BETWEEN_STAGES = 0.2
# A pulse in a diffusivity, a flux or an edge has no effect that one cell could work out. It counts
# as if it changed the species this many times over in the time so far.
_TURNOVERS = 10.0


class Events(NamedTuple):
    """Of one species in one cell and step."""

    has_jumped: Node = ZERO  # whether one of its formulas has
    error: Node = ZERO  # that a jump or a hidden pulse in its reaction may have made
    in_cell: Node = ZERO  # the part that counts against the cell's own density, as a share of it


def events_of(scheme: Scheme, s: int, least_density: Node) -> Events:
    """A cell counts as having at least that density."""
    reaction, others = scheme.switched_formulas[s]
    step, found = Variable("step"), Events()
    passages = {
        tree: passage(tree, scheme.signed_fields, lambda leaf: _in_step(scheme, leaf))
        for tree in filter(None, (reaction, *others))
    }
    if reaction:
        own = passages[reaction]
        seen = own.seen * _BETWEEN_STAGES * call("not_equal", own.has_jumped, 0)
        start, error = Stored("start", s), larger(own.hidden, seen) * step
        if _acts_per_head(scheme, s, reaction):
            in_cell = call("where", start, error / larger(start, Field(s)), 0)
        else:
            # A loss that can empty a cell flickers on and off there, and has little to take.
            hidden = own.hidden_rise if scheme.non_lipschitz[s] else own.hidden
            in_cell = hidden * step / (larger(abs_of(start), abs_of(Field(s))) + least_density)
        found = Events(ZERO, error, in_cell)
    for tree in others:
        share = passages[tree].hidden / passages[tree].size * (step * _TURNOVERS / Time())
        found = found._replace(in_cell=larger(share, found.in_cell))
    jumps = [each.has_jumped for each in passages.values() if each.has_jumped != ZERO]
    return found._replace(has_jumped=reduce(lambda a, b: call("or", a, b), jumps or [ZERO]))


def may_chatter(scheme: Scheme) -> bool:
    """Whether a species' own density throws one of its switches."""
    return any(
        Field(s) in switch.leaves or not switch.leaves.isdisjoint(scheme.derived)
        for s, (reaction, others) in enumerate(scheme.switched_formulas)
        for tree in filter(None, (reaction, *others))
        for switch in switches_in(tree, scheme.signed_fields)
        if switch.op in JUMPS
    )


def _acts_per_head(scheme: Scheme, s: int, reaction: Node) -> bool:
    """As a cull does. Its error is then a share of the cell's density, however low that is, and
    stays so. That of a supply to an empty cell is soon outweighed by the supply."""
    terms = [product(*factors) for factors in sum_of_products(reaction, [])]
    return not (scheme.species[s].signed or scheme.non_lipschitz[s]) and all(
        vanishes_without(term, Field(s))
        for term in terms
        if switches_in(term, scheme.signed_fields)
    )


def _in_step(scheme: Scheme, leaf: Node) -> Leaf:
    if not isinstance(leaf, Field):
        began = call("spread", Variable("start_time"))
        return Leaf(began, leaf, hull(began, leaf), leaf, leaf)
    if leaf in scheme.derived:
        return _derived_in_step(scheme, leaf)
    s, is_signed = leaf.species, leaf in scheme.signed_fields
    start, end = Stored("start", s), leaf if is_signed else larger(leaf, ZERO)
    # A species may turn round within the step. The parabola that has its slope at the end stays
    # between the ends and this point.
    gain = scheme.terms[s].change * Variable("step")
    turn = end - gain * 0.5
    if not is_signed:  # The parabola is no guide to a steep rise from almost nothing.
        turn = larger(turn, smaller(start, end) * 0.5)
    return Leaf(start, end, hull(start, turn, end), end + gain, end + gain)


def _derived_in_step(scheme: Scheme, leaf: Field) -> Leaf:
    """A mean or a delay is not kept from the step's start. It is taken to have changed as much as
    its operand has in this cell."""
    field = scheme.derived[leaf]
    assert isinstance(field, HabitatMean | NearMean | Delayed)
    operand = Field(field.species) if isinstance(field, Delayed) else field.operand

    def change_to(moment: str) -> Node:
        def rule(part: Node) -> Node | None:
            is_changing = isinstance(part, Field | Time)
            return getattr(_in_step(scheme, part), moment) if is_changing else None

        return operand.rewritten(rule) - operand

    start, gain = leaf + change_to("start"), change_to("ahead")
    return Leaf(start, leaf, hull(start, leaf), leaf + gain, leaf - gain)
