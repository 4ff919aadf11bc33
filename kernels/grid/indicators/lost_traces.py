"""Marks the cells in which the floor has set a tiny, decaying density to zero.

In the equations such a *trace* stays positive, and grows back when conditions improve. On the grid
it is gone. If a marked cell stays empty while its trace would have grown for long, the run has lost
a population that the equations keep, and must say so.

The mark is the sign of zero. A marked cell holds -0.0, which is 0 to every formula, takes no
memory, and goes into checkpoints with the rest. A cell that the species has never reached holds
+0.0.
"""

from functools import reduce
from typing import NamedTuple

from kernels.formulas.algebra import larger
from kernels.formulas.analysis.near_zero import vanishes_without
from kernels.formulas.tree import ONE, ZERO, Field, Node, Variable, call
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.loops.leaves import at_start

# A kernel's maxima start from 0, so this is added to the logarithm of a step's growth factor.
LOG_GROWTH_OFFSET = 1e3


class Traces(NamedTuple):
    end: Node  # the species at the step's end, with the marks
    is_new: Node = ZERO  # 1 if the cell was marked in this step
    growth: Node = ZERO  # in a marked cell, LOG_GROWTH_OFFSET + dt times a trace's growth rate


def mark_lost_traces(scheme: Scheme, s: int, end: Node) -> Traces:
    """Mark species s, whose value after the step and the floor is `end`. A species whose exact
    solution can be 0, as with noise or a non-Lipschitz loss, is left unmarked."""
    start, rate = at_start(s), _growth_when_rare(scheme, s)
    if scheme.species[s].signed or scheme.non_lipschitz[s] or s in scheme.noises or rate == ZERO:
        return Traces(end)
    is_new = call("and", call("greater", start, 0), call("less", rate, 0))
    was_marked = call("less", call("copy_sign", ONE, start), 0)
    is_marked = call("and", call("not", end), call("or", is_new, was_marked))
    growth = larger(rate * Variable("step"), ONE * (1 - LOG_GROWTH_OFFSET)) + LOG_GROWTH_OFFSET
    return Traces(
        call("where", is_marked, -end, end),
        call("and", is_marked, is_new),
        call("where", is_marked, growth, 0),
    )


def _growth_when_rare(scheme: Scheme, s: int) -> Node:
    """The growth rate of a trace of species s.

    That is its diagonal entry in the Jacobian. But it may grow together with another species that
    feeds it and is fed by it, as eggs and adults do. The rate is then the larger eigenvalue of the
    2 by 2 Jacobian of the pair.
    """
    jacobian = scheme.linearisation.jacobian
    rates = [jacobian[s][s]]
    for q in range(len(scheme.species)):
        both_ways = jacobian[s][q] * jacobian[q][s]
        if q == s or vanishes_without(both_ways, Field(s), Field(q)):
            continue
        mean, apart = (jacobian[s][s] + jacobian[q][q]) * 0.5, jacobian[s][s] - jacobian[q][q]
        together = mean + call("sqrt", apart * apart * 0.25 + both_ways)
        rates.append(call("where", call("greater", both_ways, 0), together, jacobian[s][s]))
    return reduce(larger, rates)
