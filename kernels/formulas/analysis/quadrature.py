"""Adaptive quadrature over boxes, for formulas that jump or are narrow.

A line is cut at every jump and kink, and wherever the formula is steep, and each piece gets a Gauss
rule. `roughness` says where to cut, so nothing is missed however narrow it is.

A rectangle is integrated as a bundle of lines that cross its features. Its quarters are taken in
turn until there is one direction that crosses them all, which also closes in on a small spot. The
bundle is then cut where a feature leaves through a side, so the integral along a line changes
smoothly within each part of the bundle. The idea is that of Saye (2015), SIAM J. Sci. Comput. 37,
A993. A thin curve thus costs no more than a thick one.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.analysis.intervals import BoxBounds, magnitude
from kernels.formulas.analysis.roughness import Boxes, Features, Given, Kind, levels, values_at
from kernels.formulas.tree import ZERO, Node

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_QUARTERINGS = 19  # of a line, which find a jump to 4e-12 of its length
_HALVINGS = 32  # of a rectangle
# Limits on the work, for a formula with countless jumps: the rough pieces of a line by itself,
# those of a line in a bundle, and the parts of a rectangle that no one direction crosses.
_MOST_PIECES, _MOST_IN_BUNDLE, _MOST_TANGLED = 1024, 48, 24
# Points that fill a unit square evenly, for a rectangle that is beyond those limits. Their steps
# are irrational, so that they fall in with no stripes.
_LATTICE = (0.5 + np.arange(1024) * np.sqrt([[2], [3]])) % 1


class Rule(NamedTuple):
    """Points, as [axis, point], and their weights. Those of one owner add up to 1."""

    points: NDArray
    weights: NDArray
    owner: NDArray

    def values(self, tree: Node, given: Given) -> NDArray:
        return values_at(tree, self.points, self.owner, given)


def quadrature(features: Features, boxes: Boxes, given: Given) -> Iterator[Rule]:
    """The parts of a rule for the mean over each box. The boxes must all be flat along the same
    axis, or none, and the n-th must have the owner n."""
    is_wide = boxes.sides[:, 0] > 0
    if not is_wide.all():
        along, whole = int(is_wide[1]), np.ones(len(boxes.owner))
        yield _along_lines(features, boxes, given, along, whole, _MOST_PIECES)
        return
    for halvings in range(_HALVINGS + 1):
        bounds, share = boxes.bounds(given), 0.25**halvings
        rough = features.rough(boxes, bounds)
        is_rough = _any(list(rough.values()), len(boxes.owner))
        if not is_rough.all():
            yield _plain(boxes.only(~is_rough), share)
        is_crossed, along_y = _crossings(features, rough, bounds, len(boxes.owner))
        tangled = is_rough & ~is_crossed & (halvings < _HALVINGS)
        tangled &= (boxes.sides > 8 * np.spacing(abs(boxes.low))).all(axis=0)
        tangled &= np.bincount(boxes.owner, tangled)[boxes.owner] <= _MOST_TANGLED
        for along in (0, 1):
            if (chosen := is_rough & ~tangled & (along_y == along)).any():
                yield from _bundles(features, boxes.only(chosen), given, along, share)
        if not tangled.any():
            return
        boxes = boxes.only(tangled).split((2, 2))


def _any(flags: Sequence[NDArray], count: int) -> NDArray:
    return np.any([np.zeros(count, bool), *flags], axis=0)


def _crossings(
    features: Features, rough: dict[Node, NDArray], bounds: BoxBounds, count: int
) -> tuple[NDArray, NDArray]:
    """By box: whether lines along one axis cross its features, and whether y is the better axis.

    They do if the features lie along one family of curves, which are nowhere near parallel to that
    axis; or if each runs straight along x or along y.
    """
    families: dict[tuple[Node, ...], Any] = {}  # by the gradient of the function that they follow
    has_corner = np.zeros(count, bool)
    for feature, acts in rough.items():
        own: dict[tuple[Node, ...], Any] = {}
        for level, where in levels(feature, bounds, acts):
            key = features.gradient(level)
            own[key], families[key] = own.get(key, False) | where, families.get(key, False) | where
        has_corner |= sum(own.values(), 0) > 1
    is_curved, is_askew, lean = np.zeros(count, bool), np.zeros(count, bool), np.zeros(count)
    for gradient, acts in families.items():
        (least_x, most_x), (least_y, most_y) = (magnitude(bounds(each)) for each in gradient)
        with np.errstate(all="ignore"):
            lean += acts * np.nan_to_num(np.sign(least_y + most_y - least_x - most_x))
        if ZERO not in gradient:
            is_curved |= acts
            is_askew |= acts & ~((least_x > most_y / 2) | (least_y > most_x / 2))
    return ~(has_corner | is_askew | is_curved & (sum(families.values(), 0) > 1)), lean > 0


def _plain(boxes: Boxes, share: float) -> Rule:
    """Gauss's rule along both axes. Each box is this share of its owner."""
    within = (np.reshape(np.meshgrid(_NODES, _NODES), (2, -1)) + 1) / 2
    return _at(boxes, within, np.outer(_WEIGHTS, _WEIGHTS).ravel() * (share / 4))


def _at(boxes: Boxes, within: NDArray, weights: NDArray) -> Rule:
    """The same rule in each box, from its points in a unit square."""
    points = boxes.low[..., None] + boxes.sides[..., None] * within[:, None]
    owner = np.repeat(boxes.owner, len(weights))
    return Rule(points.reshape(2, -1), np.tile(weights, len(boxes.owner)), owner)


def _bundles(
    features: Features, boxes: Boxes, given: Given, along: int, share: float
) -> Iterator[Rule]:
    """The rule for boxes whose features are crossed by lines along this axis."""
    across, count = 1 - along, len(boxes.owner)
    sides = boxes.only(np.tile(np.arange(count), 2))
    sides.high[along, :count], sides.low[along, count:] = boxes.low[along], boxes.high[along]
    side, cuts, is_crowded = _cuts(features, sides, given, across, _MOST_IN_BUNDLE, False)
    if (is_crowded := is_crowded[:count] | is_crowded[count:]).any():
        evenly = np.full(_LATTICE.shape[1], share / _LATTICE.shape[1])
        yield _at(boxes.only(is_crowded), _LATTICE, evenly)
    box, places, weights = _between_cuts(boxes, across, side % count, cuts)
    if (kept := ~is_crowded[box]).any():
        lines = boxes.only(box[kept])
        lines.low[across] = lines.high[across] = places[kept]
        yield _along_lines(features, lines, given, along, weights[kept] * share, _MOST_IN_BUNDLE)


def _along_lines(
    features: Features, lines: Boxes, given: Given, axis: int, shares: NDArray, most: int
) -> Rule:
    """The rule for lines along an axis, each of which is this share of its owner."""
    line, cuts, _ = _cuts(features, lines, given, axis, most, True)
    line, places, weights = _between_cuts(lines, axis, line, cuts)
    points = lines.low[:, line]
    points[axis] = places
    return Rule(points, weights * shares[line], lines.owner[line])


def _cuts(
    features: Features, lines: Boxes, given: Given, axis: int, most: int, overall: bool
) -> tuple[NDArray, NDArray, NDArray]:
    """Where lines must be cut, as the line and the place of each cut; and by line, whether the
    search was given up, with more than `most` rough pieces. `overall` is as for `rough`."""
    count = len(lines.owner)
    pieces, is_crowded = lines._replace(owner=np.arange(count)), np.zeros(count, bool)
    given = {leaf: values[lines.owner] for leaf, values in given.items()}
    found = [(np.zeros(0, int), np.zeros(0))]
    for quarterings in range(_QUARTERINGS + 1):
        rough = features.rough(pieces, pieces.bounds(given), overall)
        is_rough = _any(list(rough.values()), len(pieces.owner))
        is_crowded |= np.bincount(pieces.owner[is_rough], minlength=count) > most
        low, high = pieces.low[axis], pieces.high[axis]
        is_last = is_crowded[pieces.owner] | (high - low <= 4 * np.spacing(abs(low)))
        is_last = is_rough & (is_last | (quarterings == _QUARTERINGS))
        found.append((pieces.owner[is_last], (low + high)[is_last] / 2))
        if not (is_split := is_rough & ~is_last).any():
            break
        # A jump or a kink needs only the one cut. A steep part needs all that lead up to it.
        gradual = [rough[f] for f in rough if features.kinds[f] not in (Kind.JUMP, Kind.KINK)]
        is_kept = np.repeat(_any(gradual, len(is_split))[is_split], 4)
        pieces = pieces.only(is_split).split((1, 4) if axis else (4, 1))
        found += [(pieces.owner[is_kept], ends[axis, is_kept]) for ends in pieces[:2]]
    line, cuts = map(np.concatenate, zip(*found, strict=True))
    return line, cuts, is_crowded


def _between_cuts(
    boxes: Boxes, axis: int, box: NDArray, cuts: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Gauss's rule along an axis, between these cuts of the boxes. For each point: its box, its
    place, and its weight as a share of the box."""
    box = np.concatenate([box, *[np.arange(len(boxes.owner))] * 2])
    cuts = np.concatenate([cuts, boxes.low[axis], boxes.high[axis]])
    order = np.lexsort((cuts, box))
    box, cuts = box[order], cuts[order]
    first = np.flatnonzero((box[1:] == box[:-1]) & (cuts[1:] > cuts[:-1]))
    box, low, half = box[first], cuts[first, None], (cuts[first + 1] - cuts[first])[:, None] / 2
    weights = half * _WEIGHTS / boxes.sides[axis, box, None]
    return np.repeat(box, len(_NODES)), (low + half * (_NODES + 1)).ravel(), weights.ravel()
