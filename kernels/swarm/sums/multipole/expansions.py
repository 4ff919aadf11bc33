"""The series of the multipole method, and the operations that turn one into another.

With positions as complex numbers, the repulsion at z is the conjugate of f(z) = Σ_k 1 / (z - z_k).
About a disc with centre c and radius r, there are two series for it:

    multipole, outside the disc:  f(z) = Σ_n a_n r^n / (z - c)^(n+1),  a_n = Σ_k ((z_k - c) / r)^n
    local, inside it:             f(z) = Σ_n b_n ((z - c) / r)^n

Scaling by the radius keeps the coefficients of any disc near 1. A series is an array [term, real or
imaginary]. `work` is scratch of the shape [2 terms + 2, real or imaginary, lane]: a list of vectors
of complex numbers, whose lanes are filled one by one and then worked on together, by address.
"""

from typing import Any

import numpy as np

from kernels.compile.arrays import Doubles, Indices, fill
from kernels.compile.decorators import borrowing, inlined
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, load, multiply_add, spread, store
from kernels.swarm.sums.multipole.tree import CHILD, FIRST, RADIUS, STOP, Tree, X, Y

TERMS_AT_ONCE = 4  # The number of terms is a multiple of this.
_VECTOR, _COMPLEX = 8 * WIDTH, 16 * WIDTH  # the bytes of a real and a complex vector in `work`


@inlined
def _times(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """(a + i b) (c + i d)"""
    return a * c - b * d, multiply_add(a, d, b * c)


@inlined
def _accumulate(at: int, real: Any, imaginary: Any) -> None:
    """Add to the complex vector at an address."""
    store(at, load(at) + real)
    store(at + _VECTOR, load(at + _VECTOR) + imaginary)


@inlined
def _add_lanes(work: Doubles, series: Doubles) -> None:
    """Add to a series the partial ones in all lanes, at the beginning of `work`."""
    for term in range(len(series)):
        for part in range(2):
            total = series[term, part]
            for lane in range(WIDTH):
                total += work[term, part, lane]
            series[term, part] = total


@borrowing
def points_to_multipole(tree: Tree, leaf: int, work: Doubles) -> None:
    """Set a leaf's multipole from its points, which take one lane each."""
    xs, ys, disc, series = tree.xs, tree.ys, tree.discs[leaf], tree.multipoles[leaf]
    begin, end = tree.links[leaf, FIRST], tree.links[leaf, STOP]
    terms, sums, inverse = len(series), address_of(work), 1 / disc[RADIUS]
    for at in range(sums, sums + terms * _COMPLEX, _VECTOR):
        store(at, 0.0)
    position = sums + terms * _COMPLEX
    for first in range(begin, end, WIDTH):
        # Lanes past the end sit at the centre and add nothing beyond a_0.
        for lane in range(WIDTH):
            point, exists = np.uint64(first + lane), first + lane < end
            work[terms, 0, lane] = (xs[point] - disc[X]) * inverse if exists else 0.0
            work[terms, 1, lane] = (ys[point] - disc[Y]) * inverse if exists else 0.0
        # Odd and even powers are two chains, which halves the wait for each product.
        x, y = load(position), load(position + _VECTOR)
        xx, yy = _times(x, y, x, y)
        even_x, even_y = spread(1.0), spread(0.0)
        for at in range(sums, position, 2 * _COMPLEX):
            _accumulate(at, even_x, even_y)
            _accumulate(at + _COMPLEX, x, y)
            even_x, even_y = _times(even_x, even_y, xx, yy)
            x, y = _times(x, y, xx, yy)
    fill(series, 0.0)
    _add_lanes(work, series)
    series[0, 0] = end - begin


@borrowing
def multipoles_to_multipole(tree: Tree, parent: int, work: Doubles) -> None:
    """Set a parent's multipole from those of its two children, which take one lane each.

    With s the shift between the centres, in the parent's radii, a child gives it
    a_m = Σ_n C(m, n) s^(m-n) (r_child / r_parent)^n a_n.
    """
    discs, children = tree.discs, tree.multipoles
    to, series = discs[parent], children[parent]
    terms, begin = len(series), address_of(work)
    for lane in range(WIDTH):
        child, factor = np.uint64(tree.links[parent, CHILD] + lane % 2), 1.0
        work[terms, 0, lane] = (discs[child, X] - to[X]) / to[RADIUS]
        work[terms, 1, lane] = (discs[child, Y] - to[Y]) / to[RADIUS]
        for term in range(terms):
            work[term, 0, lane] = factor * children[child, term, 0]
            work[term, 1, lane] = factor * children[child, term, 1]
            factor *= discs[child, RADIUS] / to[RADIUS]
    end = begin + terms * _COMPLEX
    x, y = load(end), load(end + _VECTOR)
    for lowest in range(begin, end - _COMPLEX, _COMPLEX):  # Pascal's triangle, a row at a time
        real, imaginary = load(lowest), load(lowest + _VECTOR)
        for at in range(lowest + _COMPLEX, end, _COMPLEX):
            moved = _times(real, imaginary, x, y)
            real, imaginary = load(at), load(at + _VECTOR)
            store(at, real + moved[0])
            store(at + _VECTOR, imaginary + moved[1])
    for term in range(terms):
        for part in range(2):
            series[term, part] = work[term, part, 0] + work[term, part, 1]


@borrowing
def multipoles_to_local(
    tree: Tree,
    sources: Indices,
    count: int,
    target_node: int,
    binomials: Doubles,
    series: Doubles,
    work: Doubles,
) -> None:
    """Add the multipoles of `count` distant nodes, one in each lane, to a target's local series.

    With d from the centre of a source to that of the target,
    b_m += (-r_target / d)^m / d  Σ_n C(m + n, n) (r_source / d)^n a_n.
    """
    multipoles, discs, target = tree.multipoles, tree.discs, tree.discs[target_node]
    # `work` has the lanes' sums for each b_m, then each (r_source / d)^n a_n, then the geometry.
    terms, sums = len(series), address_of(work)
    scaled, geometry = sums + terms * _COMPLEX, sums + 2 * terms * _COMPLEX
    for at in range(sums, scaled, _VECTOR):
        store(at, 0.0)
    for first in range(0, count, WIDTH):
        for lane in range(WIDTH):
            node = np.uint64(sources[min(first + lane, count - 1)])
            work[2 * terms, 0, lane] = target[X] - discs[node, X]
            work[2 * terms, 1, lane] = target[Y] - discs[node, Y]
            work[2 * terms + 1, 0, lane] = discs[node, RADIUS]
            work[2 * terms + 1, 1, lane] = first + lane < count
            for term in range(terms):
                work[terms + term, 0, lane] = multipoles[node, term, 0]
                work[terms + term, 1, lane] = multipoles[node, term, 1]
        dx, dy = load(geometry), load(geometry + _VECTOR)
        inverse = 1.0 / multiply_add(dx, dx, dy * dy)
        over_x, over_y = dx * inverse, (0.0 - dy) * inverse
        radius, is_used = load(geometry + _COMPLEX), load(geometry + _COMPLEX + _VECTOR)
        x, y, ratio_x, ratio_y = is_used, spread(0.0), radius * over_x, radius * over_y
        for at in range(scaled, geometry, _COMPLEX):
            real, imaginary = _times(load(at), load(at + _VECTOR), x, y)
            store(at, real)
            store(at + _VECTOR, imaginary)
            x, y = _times(x, y, ratio_x, ratio_y)
        x, y, ratio_x, ratio_y = over_x, over_y, -target[RADIUS] * over_x, -target[RADIUS] * over_y
        for m in range(0, terms, TERMS_AT_ONCE):  # Eight independent sums keep the CPU busy.
            x0 = y0 = x1 = y1 = x2 = y2 = x3 = y3 = spread(0.0)
            row = np.uint64(m)
            for n in range(terms):
                real, imaginary = load(scaled + n * _COMPLEX), load(scaled + n * _COMPLEX + _VECTOR)
                c0, c1 = binomials[n, row], binomials[n, row + np.uint64(1)]
                c2, c3 = binomials[n, row + np.uint64(2)], binomials[n, row + np.uint64(3)]
                x0, y0 = multiply_add(c0, real, x0), multiply_add(c0, imaginary, y0)
                x1, y1 = multiply_add(c1, real, x1), multiply_add(c1, imaginary, y1)
                x2, y2 = multiply_add(c2, real, x2), multiply_add(c2, imaginary, y2)
                x3, y3 = multiply_add(c3, real, x3), multiply_add(c3, imaginary, y3)
            at = sums + m * _COMPLEX
            for real, imaginary in ((x0, y0), (x1, y1), (x2, y2), (x3, y3)):
                real, imaginary = _times(real, imaginary, x, y)
                _accumulate(at, real, imaginary)
                x, y = _times(x, y, ratio_x, ratio_y)
                at += _COMPLEX
    _add_lanes(work, series)


@borrowing
def local_to_local(parent: Doubles, origin: Doubles, to: Doubles, series: Doubles) -> None:
    """Set a child's local series, about the disc `to`, from its parent's, about `origin`. It shifts
    the polynomial by Horner's scheme."""
    terms = len(series)
    x, y = (to[X] - origin[X]) / origin[RADIUS], (to[Y] - origin[Y]) / origin[RADIUS]
    for term in range(terms):
        series[term, 0], series[term, 1] = parent[term, 0], parent[term, 1]
    for lowest in range(terms - 2, -1, -1):
        for signed in range(lowest, terms - 1):
            own, above = np.uint64(signed), np.uint64(signed + 1)
            real, imaginary = series[above, 0], series[above, 1]
            series[own, 0] += x * real - y * imaginary
            series[own, 1] += x * imaginary + y * real
    factor = 1.0
    for term in range(terms):
        series[term, 0] *= factor
        series[term, 1] *= factor
        factor *= to[RADIUS] / origin[RADIUS]


@borrowing
def local_to_points(series: Doubles, disc: Doubles, targets: Doubles, count: int) -> None:
    """Set the sums of `targets`, which are laid out as for `add_repulsion`, to the far field."""
    row, begin = targets.strides[0], address_of(targets)
    for at in range(begin, begin + 8 * count, _VECTOR):
        x, y = (load(at) - disc[X]) / disc[RADIUS], (load(at + row) - disc[Y]) / disc[RADIUS]
        real = imaginary = spread(0.0)
        for term in range(len(series) - 1, -1, -1):
            real, imaginary = (
                multiply_add(real, x, series[term, 0]) - imaginary * y,
                multiply_add(real, y, multiply_add(imaginary, x, series[term, 1])),
            )
        store(at + 2 * row, real)
        store(at + 3 * row, 0.0 - imaginary)
