"""The speed of a drift on the face between two cells, where that speed jumps or is 0.

The mean of the two cells' speeds is of second order where the speed is smooth, and right at a jump
too if diffusion outweighs the drift. Without diffusion it is not: it lets a drift through a strip
of speed 0, and leaves a cell beside any jump with a wrong density. There each cell reconstructs a
speed on the face with a limiter, as it does its density, and the face takes the one from upstream.
"""

from kernels.formulas.algebra import abs_of, smaller
from kernels.formulas.tree import ONE, Coordinate, Node, Placed, call
from kernels.grid.discretise.species import FORWARD
from kernels.grid.discretise.stencils.differences import times
from kernels.grid.discretise.stencils.faces import minmod
from kernels.grid.discretise.stencils.layers import JUMPING, shifted

# A formula's value on a face counts as 0 below this share of that in the cells, since the place of
# a face is rounded.
AS_GOOD_AS_ZERO = 1e-6


def is_smooth(speed: Node) -> bool:
    """Whether it is a formula in the coordinates that has no jump."""
    is_formula = all(isinstance(leaf, Coordinate) for leaf in speed.find(Placed))
    return is_formula and speed.ops.isdisjoint(JUMPING)


def share_of_mean(
    speed: Node, mean: Node, axis: str, spacing: Node, mask: Node | None, is_linear: bool
) -> Node:
    """The speed on the face toward the next cell where nothing diffuses, over the `mean` that the
    face would have otherwise. It is exactly 1 for a smooth speed that is not 0.

    If the flux is not linear in the density, the slower side sets the speed, since a crowd may
    queue on either.
    """
    toward = FORWARD[axis]
    here, there = speed, speed.moved(toward)
    rise = there - here
    sides = []
    for own, sign, cells in ((here, 1, -1), (there, -1, 2)):
        far = rise.moved(times(toward, -sign))
        if mask:
            far = call("where", mask.moved(times(toward, cells)), far, 0)
        limited = minmod(rise * 0.5, far)
        is_mean = call("equal", limited, rise * 0.5)
        if is_smooth(speed):
            is_mean = call("or", is_mean, own)
        sides.append(call("where", is_mean, mean, own + limited * sign))
    ours, theirs = sides
    agree = call("equal", call("sign", ours), call("sign", theirs))
    chosen = call("where", call("greater", ours, 0), ours, theirs)
    if not is_linear:
        chosen = call("sign", ours) * smaller(abs_of(ours), abs_of(theirs))
    # Nothing crosses where two currents meet or part, or where either side stands still.
    found = call("where", agree, chosen, 0)
    if speed.has(Coordinate):
        on_face = abs_of(shifted(speed, axis, spacing * 0.5))
        stops = call("less", on_face, smaller(abs_of(here), abs_of(there)) * AS_GOOD_AS_ZERO)
        found = call("where", stops, 0, found)
    return call("where", mean, found / mean, ONE)
