"""Finds the distances within which a force law changes so abruptly that a step could miss it.

A step's error estimate sees a law only where its stages happen to be. A power of r shows from far
away, but a cut-off, an exponential core or a narrow spike does not. Each such feature is weighed by
the work that it does, a force times a distance, against the work of the law as a whole.

The shortest such distance is the law's *reach*. There are two searches for it: `_core` finds where
a law sets in as particles approach, and `_spike` finds narrow peaks and dips elsewhere.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import inf

import numpy as np
from numpy.typing import ArrayLike

from kernels.compile.arrays import Doubles
from kernels.formulas.derivative import derivative
from kernels.formulas.operations import COMPARISONS
from kernels.formulas.tree import Node, Variable, evaluate

# Multiples of the swarm's size at which a law is looked at. The middle one is 1.
MULTIPLES = 2.0 ** np.arange(-70, 70.1, 0.5)
_AROUND = np.linspace(0.5, 2, 24)  # multiples of each of those, over which roughness is measured
# An orthonormal basis of the polynomials up to degree 4, which a step follows exactly. A law's
# *roughness* is how far it is from the nearest of those.
_SMOOTH = np.linalg.qr(np.vander(_AROUND, 5))[0]
_SUDDEN = 50  # A law sets in suddenly if it is this many times as rough at half the distance.
_GENTLE = 3  # the steepest power of r that is no abrupt change
_OFFSETS = 2.0 ** np.arange(-42, 0, 0.5)  # from a spike, as shares of its distance
_MOST_ZEROS = 64  # of one part of a formula


def values_at(law: Node, distances: ArrayLike) -> Doubles:
    distances = np.asarray(distances, float)
    return np.broadcast_to(evaluate(law, lambda _r: distances), distances.shape)


def reach_of(law: Node, tolerance: float, size: float, energy: float) -> float:
    """A law's reach, or inf if it has no abrupt feature. The swarm starts with this `size`, and
    with particles of up to this kinetic `energy`."""
    distances = size * MULTIPLES
    with np.errstate(all="ignore"):
        work = _work(law, distances)
        work = np.maximum(work, max(energy, work[len(work) // 2]))
        return min(_core(law, distances, work, tolerance), _spike(law, distances, tolerance * work))


def spike_of(law: Node, tolerance: float) -> float:
    """The same for a law in the speed, which can have spikes but has no core."""
    with np.errstate(all="ignore"):
        return _spike(law, MULTIPLES, tolerance * _work(law, MULTIPLES))


def _work(law: Node, distances: Doubles) -> Doubles:
    """The work of the law as a whole, against which a feature at each distance is weighed.

    It is r × |law| at the nearest shorter distance where the law varies gently, or else at the
    first such distance. A steep power has none, and is taken at the middle of `distances`.
    """
    sizes = abs(values_at(law, distances))
    is_gentle = abs(np.diff(np.log(sizes)) / np.diff(np.log(distances))) <= _GENTLE
    gentle = np.flatnonzero(is_gentle) if is_gentle.any() else np.array([len(distances) // 2])
    last = gentle[(np.searchsorted(gentle, np.arange(len(distances)), "right") - 1).clip(0)]
    return np.nan_to_num((distances * sizes)[last], nan=0, posinf=0)


def _core(law: Node, distances: Doubles, work: Doubles, tolerance: float) -> float:
    """The least distance at which a law becomes rough suddenly, as particles approach.

    It does not count if the law is already rough enough further out to have shortened the steps.
    """
    values = values_at(law, np.outer(distances, _AROUND))
    roughness = abs(values - values @ _SMOOTH @ _SMOOTH.T).max(axis=1)
    sizes, forces = abs(values).max(axis=1), work / distances
    noticed = tolerance * forces + 1e-12 * sizes
    is_sudden = roughness[:-2] > _SUDDEN * np.maximum(roughness, noticed)[2:]
    is_announced = roughness > np.maximum(1e-3 * sizes, _SUDDEN * min(tolerance, 1e-6) * forces)
    is_furthest = is_sudden[:-1] & ~is_sudden[1:]  # of a stretch of such distances
    return float(distances[2:-1][is_furthest & ~is_announced[2:-1]].min(initial=inf))


def _spike(law: Node, distances: Doubles, least_work: Doubles) -> float:
    """Four times the half-width of the narrowest spike or dip away from r = 0.

    However narrow it is, some part of its formula passes zero or turns there. Around each such
    place, a spike is what stands out beyond the values at both sides, and it is as wide as the
    sides must be apart for nearly all of it to show.
    """
    centres = _landmarks(law)[:, None]
    sides = values_at(law, centres * (1 + np.array([-1, 1])[:, None, None] * _OFFSETS))
    high, low = sides.max(axis=0), sides.min(axis=0)
    height = np.maximum(
        np.maximum.accumulate(high, axis=1) - high, low - np.minimum.accumulate(low, axis=1)
    )
    widths, shown, twice_as_wide = centres * _OFFSETS[:-2], height[:, :-2], height[:, 2:]
    matters = shown * widths > np.interp(centres, distances, least_work)
    matters &= shown > 1e-9 * abs(high[:, :-2])  # and is not rounding
    matters &= height[:, [2]] < shown / 2  # A pole shows from afar, and has no width.
    return float(4 * widths[matters & (shown > 0.8 * twice_as_wide)].min(initial=inf))


@lru_cache(32)
def _landmarks(law: Node) -> Doubles:
    """The distances at which a part of the formula, or its slope, changes sign."""
    parts = set(_parts(law))
    parts |= {derivative(part, variable) for part in parts for variable in law.find(Variable)}
    changing = (part for part in parts if not part.is_constant)
    return np.unique([r for part in changing for r in sign_changes(part, _MOST_ZEROS)])


def _parts(node: Node) -> Iterator[Node]:
    """All subexpressions that vary. A comparison, min or max gives the difference it turns on."""
    if node.args and not node.is_constant:
        switches = node.op in (*COMPARISONS.values(), "min", "max")
        yield node.args[0] - node.args[1] if switches else node
        for arg in node.args:
            yield from _parts(arg)


def sign_changes(formula: Node, most: int) -> Doubles:
    """The first `most` distances at which a formula changes sign, to within rounding.

    It brackets them on a logarithmic grid, and then narrows each bracket 64-fold, nine times.
    """
    distances = 2.0 ** np.arange(-100, 100, 1 / 8)
    signs = np.sign(values_at(formula, distances))
    distances, signs = distances[abs(signs) == 1], signs[abs(signs) == 1]
    before = np.flatnonzero(signs[1:] != signs[:-1])[:most]
    low, high, rows = distances[before], distances[before + 1], np.arange(len(before))
    for _ in range(9 if len(before) else 0):
        between = np.linspace(low, high, 65, axis=1)
        after = (np.sign(values_at(formula, between)) != signs[before, None]).argmax(axis=1).clip(1)
        low, high = between[rows, after - 1], between[rows, after]
    return high
