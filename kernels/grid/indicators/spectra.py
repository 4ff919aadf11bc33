"""Tests on the eigenvalues of a small matrix of trees, which need no eigenvalue solver.

A system is ill-posed if its diffusion matrix has an eigenvalue with a negative real part, or its
matrix of speeds has one that is not real. Both matrices may change with the state, so kernels must
test them in every cell. These tests are classical criteria, written out as plain arithmetic on the
entries.

Each matrix is first split into irreducible blocks: groups of species that all act on each other. A
group's result is given to its first species, and the others get 0.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product as pairs

from kernels.formulas.algebra import abs_of, larger, product, smaller, total_of
from kernels.formulas.tree import ONE, ZERO, Node, call

Matrix = list[list[Node]]  # [s][q]: the effect on species s of species q

_ROUNDING = 1e-9
_ROUNDING_OF_SUMS = (
    1e-12  # the rounding error of sums of powers and of minors, which are at most about 1
)
_TINY = 1e-300  # Its reciprocal is finite.


def negative_eigenvalue(diffusivities: Matrix) -> list[Node]:
    """By species, a tree that is positive if an eigenvalue has a negative real part, and is then
    roughly its size.

    This is the Routh-Hurwitz criterion for minus the matrix. No coefficient of its characteristic
    polynomial may be negative, nor any entry in the first column of its Routh table.
    """
    found = [ZERO] * len(diffusivities)
    for group in _irreducible_blocks(diffusivities):
        block = [[diffusivities[s][q] for q in group] for s in group]
        if len(group) == 1:
            found[group[0]] = ZERO if block[0][0] == ZERO else -block[0][0]
            continue
        scale, block = _normalised(block)
        sums = _sums_of_minors(block)
        signs = [*sums, *_routh_column([ONE, *sums])]
        found[group[0]] = (reduce(larger, [-each for each in signs]) - _ROUNDING_OF_SUMS) * scale
    return found


def imaginary_eigenvalue(speeds: Matrix) -> list[Node]:
    """By species, a tree that is 0 if all eigenvalues are real, and else roughly the largest
    imaginary part.

    For two species that is the discriminant's root. For more, Hermite's theorem says that all are
    real exactly if the matrix with the entries H[i][j] = trace(A^(i + j)) is positive semidefinite.
    Gaussian elimination of H then meets no negative pivot.
    """
    found = [ZERO] * len(speeds)
    for group in filter(lambda group: len(group) > 1, _irreducible_blocks(speeds)):
        block, size = [[speeds[s][q] for q in group] for s in group], range(len(group))
        if len(group) == 2:
            apart, both = (block[0][0] - block[1][1]) * 0.5, block[0][1] * block[1][0]
            found[group[0]] = call("sqrt", larger(-both * (1 - _ROUNDING) - apart * apart, ZERO))
            continue
        scale, block = _normalised(block)
        sums = [ONE * len(group), *_traces(block, 2 * len(group) - 2)]
        rows = [[sums[i + j] + _ROUNDING_OF_SUMS * (i == j) for j in size] for i in size]
        least = ZERO
        while rows:
            (pivot, *first), *others = rows
            least = smaller(pivot, least)
            rows = [
                [b - row[0] / pivot * a for a, b in zip(first, row[1:], strict=True)]
                for row in others
            ]
        found[group[0]] = call("sqrt", smaller(-least, ONE)) * scale
    return found


def _normalised(matrix: Matrix) -> tuple[Node, Matrix]:
    """An estimate of the spectral radius, and the matrix divided by it. The estimate is the largest
    trace(|A|^k)^(1/k), which does not depend on the units of the species."""
    sizes = [list(map(abs_of, row)) for row in matrix]
    first, *others = _traces(sizes, len(matrix))
    scale = reduce(larger, [call("power", each, 1 / k) for k, each in enumerate(others, 2)], first)
    per_scale = call("where", call("greater", scale, _TINY), ONE / scale, 0)
    return scale, [[product(entry, per_scale) for entry in row] for row in matrix]


def _routh_column(coefficients: list[Node]) -> list[Node]:
    """The first column of a polynomial's Routh table, without the entries that are just
    coefficients. After an entry that is not clearly positive, the rest are 0."""
    upper, lower, found = coefficients[::2], coefficients[1::2], []
    for _ in range(len(coefficients) - 3):
        padded = zip(upper[1:], [*lower[1:], ZERO], strict=False)
        row = [above - product(upper[0] / lower[0], beside) for above, beside in padded]
        is_clear = call("greater", lower[0], _ROUNDING)
        upper, lower = lower, [call("where", is_clear, entry, 0) for entry in row]
        found.append(lower[0])
    return found


def _irreducible_blocks(matrix: Matrix) -> list[list[int]]:
    """The groups in which each species acts on each other, directly or not. They come from the
    transitive closure, by Warshall's algorithm."""
    species = range(len(matrix))
    acts = {(s, q) for s, q in pairs(species, species) if s == q or matrix[s][q] != ZERO}
    for via, s, q in pairs(species, repeat=3):
        if {(s, via), (via, q)} <= acts:
            acts.add((s, q))
    groups = [[q for q in species if {(s, q), (q, s)} <= acts] for s in species]
    return [group for s, group in enumerate(groups) if group[0] == s]


def _traces(matrix: Matrix, count: int) -> list[Node]:
    """The traces of the matrix's first `count` powers."""
    size, power, traces = range(len(matrix)), matrix, []
    for _ in range(count):
        traces.append(total_of(power[s][s] for s in size))
        power = [
            [total_of(product(power[s][m], matrix[m][q]) for m in size) for q in size] for s in size
        ]
    return traces


def _sums_of_minors(matrix: Matrix) -> list[Node]:
    """The sums of the principal minors of each size, from the trace to the determinant, by Newton's
    identities. They are the coefficients of det(z + A)."""
    traces, sums = _traces(matrix, len(matrix)), [ONE]
    for k in range(len(matrix)):
        signed = [product(sums[k - i], traces[i]) * (-1) ** i for i in range(k + 1)]
        sums.append(total_of(signed) * (1 / (k + 1)))
    return sums[1:]


def matrix_of(entry: Callable[[int, int], Node], count: int) -> Matrix:
    return [list(map(partial(entry, s), range(count))) for s in range(count)]


def wave_frequency(
    s: int, cross_diffusion: Matrix, cross_advection: Matrix, self_diffusion: Sequence[Node]
) -> Node:
    """About the largest imaginary part of an eigenvalue that involves species s, summed over the 2
    by 2 blocks that it forms with each other species. The arguments are as in `SpatialJacobians`.
    """
    rates = []
    for q in range(len(self_diffusion)):
        if q != s and (both := product(cross_diffusion[s][q], cross_diffusion[q][s])) != ZERO:
            apart = (self_diffusion[s] - self_diffusion[q]) * 0.5
            rates.append(call("sqrt", larger(-both - apart * apart, ZERO)))
        if q != s and (both := product(cross_advection[s][q], cross_advection[q][s])) != ZERO:
            rates.append(call("sqrt", abs_of(both)))
    return total_of(rates)
