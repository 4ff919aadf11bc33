"""Adaptive quadrature over boxes, for formulas that jump or are narrow.

A line is cut at every jump and kink, and wherever the formula is steep, and each piece gets a Gauss
rule. `roughness` says where to cut, so nothing is missed however narrow it is.

A rectangle is integrated as a bundle of lines that cross its features. Its quarters are taken in
turn until there is one direction that crosses them all, which also closes in on a small spot. The
bundle is then cut where a feature leaves through a side, so the integral along a line changes
smoothly within each part of the bundle. The idea is that of Saye (2015), SIAM J. Sci. Comput. 37,
A993. A thin curve thus costs no more than a thick one.

The work on a box is limited. One that is rough all over, or needs more, is only sampled.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.analysis.intervals import BoxBounds, magnitude
from kernels.formulas.analysis.roots import lone_roots
from kernels.formulas.analysis.roughness import Boxes, Features, Given, Kind, levels, values_at
from kernels.formulas.tree import ZERO, Node

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_SHARP = Kind.JUMP, Kind.KINK
_QUARTERINGS = 19  # of a line, which find a jump to 4e-12 of its length
_HALVINGS = 32  # of a rectangle
_MOST_TANGLED = 24  # parts of a rectangle that no one direction crosses, and are halved further
# How many pieces of a box may be looked at. Most boxes need few, and so many are taken at once.
# Those that run out are tried again with the next allowance, and fewer at once.
_ALLOWANCES = 2**8, 2**11, 2**14, 2**17, 2**20
_PIECES_AT_ONCE = 2**19
# Points that fill a unit square evenly, for a box that is only sampled. Their steps are irrational,
# so that they fall in with no stripes.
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
    axis, or none, and be `numbered`."""
    is_done, is_sampled = np.zeros((2, len(boxes.owner)), bool)
    for allowance in _ALLOWANCES:
        for batch in _batches(boxes, ~is_done & ~is_sampled, allowance):
            attempt = _Attempt(features, batch, given, allowance)
            yield from attempt.rules()
            is_done[batch.owner] = attempt.is_within_allowance
        if allowance == _ALLOWANCES[0]:
            for is_sharp in sorted({kind in _SHARP for kind in features.kinds.values()}):
                for batch in _batches(boxes, ~is_done & ~is_sampled, 32**2):
                    is_sampled[batch.owner] = _is_rough_all_over(features, batch, given, is_sharp)
    for batch in _batches(boxes, ~is_done, count := _LATTICE.shape[1]):
        yield _at(batch, _LATTICE, np.full((len(batch.owner), count), 1 / count))


def _batches(boxes: Boxes, chosen: NDArray, pieces_of_each: int) -> Iterator[Boxes]:
    indices, count = np.flatnonzero(chosen), max(1, _PIECES_AT_ONCE // pieces_of_each)
    return (boxes.only(indices[first : first + count]) for first in range(0, len(indices), count))


def _is_rough_all_over(features: Features, boxes: Boxes, given: Given, is_sharp: bool) -> NDArray:
    """Whether over three quarters of each box's parts are rough, as under dozens of stripes. It
    looks either at jumps and kinks, or at the other features, which cost more to follow."""
    is_wide, side = boxes.sides[:, 0] > 0, 32 if is_sharp else 16
    parts = boxes.split(np.where(is_wide, side if is_wide.all() else side**2, 1).tolist())
    rough = features.rough(parts, parts.bounds(given))
    counted = [rough[each] for each in rough if (features.kinds[each] in _SHARP) == is_sharp]
    return _any(counted, len(parts.owner)).reshape(len(boxes.owner), -1).mean(axis=1) > 0.75


class _Attempt:
    """The rule for those of some boxes that need no more pieces than the allowance."""

    def __init__(self, features: Features, boxes: Boxes, given: Given, allowance: int) -> None:
        self._features, self._owners = features, boxes.owner
        self._boxes = boxes.numbered()
        self._given = {leaf: values[boxes.owner] for leaf, values in given.items()}
        self._left = np.full(len(boxes.owner), allowance - 1)

    @property
    def is_within_allowance(self) -> NDArray:
        return self._left >= 0

    def rules(self) -> Iterator[Rule]:
        is_wide, whole = self._boxes.sides[:, 0] > 0, np.ones(len(self._owners))
        if is_wide.all():
            rules = list(self._over_rectangles())
        else:
            rules = [self._along_lines(self._boxes, int(is_wide[1]), whole)]
        for points, weights, owner in rules:
            if not (kept := self.is_within_allowance[owner]).all():
                points, weights, owner = points[:, kept], weights[kept], owner[kept]
            yield Rule(points, weights, self._owners[owner])

    def _affords(self, owner: NDArray, pieces_of_each: int) -> NDArray:
        """Charge these owners for new pieces, and say which of them had enough left."""
        self._left -= pieces_of_each * np.bincount(owner, minlength=len(self._left))
        return self.is_within_allowance[owner]

    def _over_rectangles(self) -> Iterator[Rule]:
        boxes, found = self._boxes, []
        for halvings in range(_HALVINGS + 1):
            bounds, count = boxes.bounds(self._given), len(boxes.owner)
            rough = self._features.rough(boxes, bounds)
            is_rough = _any(list(rough.values()), count)
            is_crossed, along_y = _crossings(self._features, rough, bounds, count)
            tangled = is_rough & ~is_crossed & (halvings < _HALVINGS)
            tangled &= (boxes.sides > 8 * np.spacing(abs(boxes.low))).all(axis=0)
            tangled &= np.bincount(boxes.owner, tangled)[boxes.owner] <= _MOST_TANGLED
            facts = *boxes, np.full(count, 0.25**halvings), is_rough, along_y
            found.append([each[..., ~tangled] for each in facts])
            boxes = boxes.only(tangled)
            if not (is_split := self._affords(boxes.owner, 4)).any():
                break
            boxes = boxes.only(is_split).split((2, 2))
        low, high, owner, shares, is_rough, along_y = map(np.hstack, zip(*found, strict=True))
        boxes = Boxes(low, high, owner)
        yield _plain(boxes.only(~is_rough), shares[~is_rough])
        for along in (0, 1):
            if (chosen := is_rough & (along_y == along) & self.is_within_allowance[owner]).any():
                yield self._bundles(boxes.only(chosen), along, shares[chosen])

    def _bundles(self, boxes: Boxes, along: int, shares: NDArray) -> Rule:
        """The rule for boxes whose features are crossed by lines along this axis. Each is this
        share of its owner."""
        across, count = 1 - along, len(boxes.owner)
        sides = boxes.only(np.tile(np.arange(count), 2))
        sides.high[along, :count], sides.low[along, count:] = boxes.low[along], boxes.high[along]
        side, cuts = self._cuts(sides, across, overall=False)
        box, places, weights = _between_cuts(boxes, across, side % count, cuts)
        kept = self._affords(boxes.owner[box], 1)
        lines = boxes.only(box[kept])
        lines.low[across] = lines.high[across] = places[kept]
        return self._along_lines(lines, along, (weights * shares[box])[kept])

    def _along_lines(self, lines: Boxes, axis: int, shares: NDArray) -> Rule:
        """The rule for lines along an axis, each of which is this share of its owner."""
        line, places, weights = _between_cuts(lines, axis, *self._cuts(lines, axis, overall=True))
        points = lines.low.take(line, axis=1)
        points[axis] = places
        return Rule(points, weights * shares[line], lines.owner[line])

    def _cuts(self, lines: Boxes, axis: int, overall: bool) -> tuple[NDArray, NDArray]:
        """Where lines must be cut, as the line and the place of each cut. `overall` is as for
        `rough`."""
        features, pieces = self._features, lines.numbered()
        given = {leaf: values[lines.owner] for leaf, values in self._given.items()}
        found = [(np.zeros(0, int), np.zeros(0))]
        for quarterings in range(_QUARTERINGS + 1):
            bounds, count = pieces.bounds(given), len(pieces.owner)
            rough = features.rough(pieces, bounds, overall)
            # A jump or a kink needs only the one cut. A steep part needs all that lead up to it.
            sharp = {f: rough.pop(f) for f in list(rough) if features.kinds[f] in _SHARP}
            is_gradual = _any(list(rough.values()), count)
            wanted = {feature: acts & ~is_gradual for feature, acts in sharp.items()}
            is_open, roots = lone_roots(features, wanted, pieces, bounds, given, axis)
            found += roots
            low, high, is_rough = pieces.low[axis], pieces.high[axis], is_gradual | is_open
            is_last = (high - low <= 4 * np.spacing(abs(low))) | (quarterings == _QUARTERINGS)
            found.append((pieces.owner[is_rough & is_last], (low + high)[is_rough & is_last] / 2))
            split = np.flatnonzero(is_rough & ~is_last)
            if not len(split := split[self._affords(lines.owner[pieces.owner[split]], 4)]):
                break
            is_kept = np.repeat(is_gradual[split], 4)
            pieces = pieces.only(split).split((1, 4) if axis else (4, 1))
            found += [(pieces.owner[is_kept], ends[axis, is_kept]) for ends in pieces[:2]]
        line, cuts = map(np.concatenate, zip(*found, strict=True))
        kept = self.is_within_allowance[lines.owner[line]]
        return line[kept], cuts[kept]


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


def _plain(boxes: Boxes, shares: NDArray) -> Rule:
    """Gauss's rule along both axes. Each box is this share of its owner."""
    within = (np.reshape(np.meshgrid(_NODES, _NODES), (2, -1)) + 1) / 2
    return _at(boxes, within, np.outer(shares / 4, np.outer(_WEIGHTS, _WEIGHTS)))


def _at(boxes: Boxes, within: NDArray, weights: NDArray) -> Rule:
    """The same points of a unit square in each box. The weights are [box, point]."""
    points = boxes.low[..., None] + boxes.sides[..., None] * within[:, None]
    return Rule(points.reshape(2, -1), weights.ravel(), np.repeat(boxes.owner, within.shape[1]))


def _between_cuts(
    boxes: Boxes, axis: int, box: NDArray, cuts: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Gauss's rule along an axis, between these cuts of the boxes. For each point: its box, its
    place, and its weight as a share of the box."""
    box = np.concatenate([box, *[np.arange(len(boxes.owner))] * 2])
    cuts = np.concatenate([cuts, boxes.low[axis], boxes.high[axis]])
    order = np.argsort(
        box + 1j * cuts, kind="stable"
    )  # by box and then place, quicker than lexsort
    box, cuts = box[order], cuts[order]
    first = np.flatnonzero((box[1:] == box[:-1]) & (cuts[1:] > cuts[:-1]))
    box, low, half = box[first], cuts[first, None], (cuts[first + 1] - cuts[first])[:, None] / 2
    weights = half * _WEIGHTS / boxes.sides[axis, box, None]
    return np.repeat(box, len(_NODES)), (low + half * (_NODES + 1)).ravel(), weights.ravel()
