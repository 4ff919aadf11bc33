"""A flux as a function of the density on a face, and the choice of that density from upstream.

`transport` builds its fluxes from these.
"""

from functools import reduce

from kernels.formulas.algebra import (
    MINUS,
    abs_of,
    factors_of,
    fused,
    larger,
    product,
    smaller,
)
from kernels.formulas.derivative import derivative
from kernels.formulas.operations import STEPS
from kernels.formulas.tree import (
    ONE,
    ZERO,
    Field,
    Node,
    Placed,
    Variable,
    call,
)
from kernels.grid.discretise.species import (
    HUGE,
)
from kernels.grid.discretise.stencils.faces import Rewrite

# A placeholder for the species' density on the face. It is replaced before a tree is finished.
FACE_DENSITY = Variable("own")


def fitted_share(carried: Node, here: Node, there: Node, spreading: Node) -> Node:
    """The share of the rise across a face that Scharfetter and Gummel add to the upstream cell's
    value.

    It is 1 / P - 1 / (exp(P) - 1), where P is the cell Péclet number: the speed over dx, divided by
    `spreading`, which is D / dx². That goes from 1/2 at P = 0 to 0. The result is a hair less, so
    that rounding takes nothing from an empty cell.
    """
    speed, spreading = fastest_speed(carried, here, there), larger(spreading, ZERO)
    peclet = smaller(speed / spreading, ONE * 700)  # so that exp stays finite
    exact = spreading * (1 - 1e-12) / speed - ONE / (call("exp", peclet) - 1)
    # For a small P those two terms cancel, so their series stands in.
    slow = call("where", spreading, ONE * 0.5 - peclet * (1 / 12), 0)
    return call("where", call("greater", speed, spreading * 0.01), exact, slow)


def fastest_speed(carried: Node, here: Node, there: Node) -> Node:
    """The speed over dx of a carried flux, at the two cells' densities or their mean. It is the
    fastest of those, since a lesser one would make new peaks."""
    speed = abs_of(derivative(carried, FACE_DENSITY))
    if FACE_DENSITY not in speed.leaves:
        return speed
    speeds = (at_density(speed, own) for own in (here, there, (here + there) * 0.5))
    return reduce(larger, [smaller(each, ONE * HUGE) for each in speeds])


def with_face_density(coefficient: Node, u: Field, on_face: Rewrite) -> Node:
    """A coefficient with FACE_DENSITY for u, and with its other parts that vary taken on the
    face."""

    def rule(part: Node) -> Node | None:
        if u in part.leaves:
            return FACE_DENSITY if part == u else None
        return on_face(part) if part.has(Placed) else part

    return coefficient.rewritten(rule)


def is_linear_in(coefficient: Node, u: Field) -> bool:
    on_its_own = with_face_density(coefficient, u, lambda _: ONE)
    return u not in derivative(coefficient, u).leaves and on_its_own.ops.isdisjoint(STEPS)


def at_density(tree: Node, density: Node) -> Node:
    return tree.replaced({FACE_DENSITY: density})


def godunov_flux(carried: Node, ours: Node, theirs: Node) -> Node:
    """Godunov's flux, given the densities that this cell and the next reconstruct on the face.

    It is the least flux of any density between the two if they rise, and else the greatest. For a
    flux that is linear in the density, that is the upstream one. Otherwise three densities are
    tried. The middle one opens a rarefaction fan, as where crowding slows a species down.
    """
    if carried == ZERO:
        return ZERO
    speed = derivative(carried, FACE_DENSITY)
    if FACE_DENSITY not in speed.leaves and carried.ops.isdisjoint(STEPS):
        return at_density(carried, call("where", call("greater", speed, 0), ours, theirs))
    scale, shape = split_off_density(carried)
    a, b, middle = (at_density(shape, own) for own in (ours, theirs, (ours + theirs) * 0.5))
    least, most = smaller(smaller(a, b), middle), larger(larger(a, b), middle)
    return product(scale, call("where", call("less", (ours - theirs) * scale, 0), least, most))


def split_off_density(tree: Node) -> tuple[Node, Node]:
    """Write a tree as scale * shape, where only the shape has FACE_DENSITY."""
    if FACE_DENSITY not in tree.leaves:
        return tree, ONE
    if tree.op == "divide":
        scale, shape = split_off_density(tree.args[0])
        return scale, shape / fused(tree.args[1])
    if tree.op not in ("multiply", "negative"):
        return ONE, tree
    factors = tree.args if tree.op == "multiply" else (MINUS, *tree.args)
    scales, shapes = zip(*map(split_off_density, factors), strict=True)
    parts = [factor for scale in scales for factor in factors_of(scale)]
    return product(*sorted(parts, key=lambda each: not each.is_constant)), product(*shapes)
