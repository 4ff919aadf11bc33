"""Warns of taxis along a cue that jumps from one cell to the next.

At such a jump the species jumps too. The flux through that face gives the right ratio if it is
linear in the species, and its sensitivity over the diffusivity is the same on both sides. Otherwise
the ratio depends on how the cue rises within the jump, which no grid resolves.
"""

from collections.abc import Iterator

from hpc.models.grid.landscape.grid import FINITE, Grid
from hpc.parallel.communicator import Communicator
from kernels.formulas.algebra import abs_of, total_of
from kernels.formulas.derivative import derivative
from kernels.formulas.language.calculus import Flux
from kernels.formulas.tree import ONE, ZERO, Field, Node, Offset, Placed, call
from kernels.grid.discretise.species import FORWARD, Species
from kernels.grid.discretise.stencils.differences import times

_NOTABLE = 0.1  # of a cue's range


def taxis_warnings(
    grid: Grid, comm: Communicator, name: str, species: Species, u: Field
) -> Iterator[str]:
    """For one species, whose leaf in formulas is `u`. All ranks call this."""
    along = [(flux, axis) for flux in species.fluxes for axis in flux.axes]
    if any(_meets_inexact_jump(grid, comm, *each, species, u) for each in along):
        yield (
            f"{name} follows the gradient of something that jumps between two cells. Its own jump "
            "there is right only if the flux is proportional to it, in a steady ratio to its "
            "diffusivity, and no finer grid helps. Smooth the jump over a few cells."
        )


def _meets_inexact_jump(
    grid: Grid, comm: Communicator, flux: Flux, axis: str, species: Species, u: Field
) -> bool:
    if not flux.potential or u not in flux.coefficient.leaves:
        return False
    # Its diffusivities along the axis, each with the factor outside its derivative.
    spreading = [(species.diffusion, ONE)] * (species.diffusion != ZERO) + [
        (each.coefficient * derivative(each.potential, u), each.factor)
        for each in species.fluxes
        if axis in each.axes and each.potential and u in each.potential.leaves
    ]
    ratio = derivative(flux.coefficient, u) / total_of(each for each, _ in spreading)
    is_linear = u not in ratio.leaves and all(factor == flux.factor for _, factor in spreading)
    cue, ratio = _of_place(flux.potential), _of_place(ratio)
    if not (spreading and cue.has(Placed)) or (is_linear and not ratio.has(Placed)):
        return False

    def extremes(tree: Node) -> tuple[float, float]:
        finite = call("where", call("less", abs_of(tree), 1e300), tree, 0)
        return grid.extremes(comm, "a flux", finite, FINITE)

    least, most = extremes(cue)
    jump = _jump(cue, FORWARD[axis]) * (grid.mask or ONE).moved(FORWARD[axis])
    if is_linear:
        jump = jump * call("greater", _jump(ratio, FORWARD[axis]), abs_of(ratio) * _NOTABLE)
    return extremes(jump)[1] > _NOTABLE * (most - least)


def _of_place(tree: Node) -> Node:
    """With every species set to 1, which leaves how it varies with place."""
    return tree.replaced(dict.fromkeys(tree.find(Field), ONE))


def _jump(tree: Node, toward: Offset) -> Node:
    """Its change across a face, where that is far more than across those on either side."""
    change = abs_of(tree.moved(toward) - tree)
    beside = change.moved(toward) + change.moved(times(toward, -1))
    return call("where", call("greater", change, beside * 2), change, 0)
