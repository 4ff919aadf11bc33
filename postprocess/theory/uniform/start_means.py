"""The mean of each species at the start, which fixes any total that the reactions conserve."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import compress
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from kernels.formulas.analysis.quadrature import Rule, quadrature
from kernels.formulas.analysis.roughness import Boxes, Features
from kernels.formulas.tree import (
    ZERO,
    Coordinate,
    Field,
    Node,
    Noise,
    Number,
    Time,
    evaluate,
    no_leaves,
)

_MOST_CELLS = 2**16
_PARTS = 32  # along each axis, within which the quadrature adapts


class StartMeans:
    """Averages the formulas of the initial condition over the domain, and over their noise.

    `starts` has a formula for each species, which may use the coordinates, noise and the other
    species' starts. A large grid is sampled more coarsely. With `over_cells`, a formula that jumps
    or is narrow is integrated, as it is for a run.
    """

    def __init__(
        self,
        starts: Sequence[Node],
        size: Sequence[float] = (),
        spacing: float = 1,
        origin: Sequence[float] | None = None,
        over_cells: bool = False,
    ) -> None:
        def substituted(node: Node) -> Node | None:
            if isinstance(node, Field):
                return own_noise(node.species).rewritten(substituted)
            return None

        def own_noise(species: int) -> Node:
            """Its start, with the noises renumbered so that no other species shares them."""
            noises = starts[species].find(Noise)
            moved = {n: Noise(n.distribution, n.count * len(starts) + species) for n in noises}
            return starts[species].replaced(moved)

        self._starts = [Field(s).rewritten(substituted) for s in range(len(starts))]
        self._size, self._spacing, self._origin = size, spacing, origin or [0.0] * len(size)
        self._over_cells, self._mean = over_cells, cache(self._uncached_mean)

    def trees(self, wanted: NDArray) -> list[Node]:
        """The formulas of the species for which `wanted` is true."""
        return list(compress(self._starts, wanted))

    def __call__(self, wanted: NDArray, settings: Mapping[Node, Any]) -> NDArray:
        """[species, ...]: the means, with the parameters in `settings` at those values, which may
        be arrays. Species that are not `wanted` get 0."""
        values = np.broadcast_arrays(*settings.values()) if settings else [np.zeros(())]
        means = np.zeros((len(wanted), *values[0].shape))
        for species in np.flatnonzero(wanted):
            tree = self._starts[species]
            used = [
                (leaf, v) for leaf, v in zip(settings, values, strict=False) if leaf in tree.leaves
            ]
            if not used:
                means[species] = self._mean(tree)
            for index in np.ndindex(values[0].shape) if used else ():
                means[(species, *index)] = self._mean(
                    tree, *((leaf, float(v[index])) for leaf, v in used)
                )
        return means

    def _uncached_mean(self, tree: Node, *settings: tuple[Node, float]) -> float:
        tree = tree.replaced({Time(): ZERO} | {leaf: Number(value) for leaf, value in settings})
        if not tree.has(Coordinate, Noise):
            return float(evaluate(tree, no_leaves))
        if (rules := self._rules(tree)) is None:
            return float(np.mean(_at(tree, self._centres())))
        # One at a time, since all the points of a patchy start may not fit in memory.
        sums = (_at(tree, r.points).mean(axis=0) @ r.weights for r in rules if len(r.weights))
        return float(sum(sums)) / _PARTS ** len(self._size)

    def _centres(self) -> NDArray:
        """Those of the cells, as [axis, cell]."""
        cells = [round(length / self._spacing) for length in self._size]
        thinning = ceil((np.prod(cells) / _MOST_CELLS) ** (1 / len(cells)))
        counts = [ceil(count / thinning) for count in cells]
        centres = [
            start + (np.arange(n) + 0.5) * (length / n)
            for n, length, start in zip(counts, self._size, self._origin, strict=True)
        ]
        return np.array([axis.ravel() for axis in np.meshgrid(*centres)])

    def _rules(self, tree: Node) -> Iterator[Rule] | None:
        """Those for the parts of the domain; or None if the centres serve. They do for a test of
        equality, which marks a cell."""
        if not self._over_cells or tree.ops & {"equal", "not_equal"}:
            return None
        region = Boxes.single(self._origin, self._size)
        guide = tree.replaced(dict.fromkeys(tree.find(Noise), Number(0.5)))
        features, is_wide = Features([guide], region), region.sides[:, 0] > 0
        parts = region.split(np.where(is_wide, _PARTS, 1).tolist()).numbered()
        is_rough = features.unresolved(parts, {}, (self._spacing * is_wide).tolist()).any()
        return quadrature(features, parts, {}) if is_rough else None


def _at(tree: Node, places: NDArray) -> NDArray:
    """A start's values at these places, as [draw of its noise, place]."""
    leaves: dict[Any, Any] = dict(zip(map(Coordinate, "xy"), places, strict=False))
    for noise in tree.find(Noise):
        # Antithetic samples, so that additive noise averages to exactly nothing.
        shape = ceil(_MOST_CELLS / len(places[0])), len(places[0])
        drawn = np.random.default_rng(noise.count).random(shape)
        both = np.concatenate([drawn, 1 - drawn])
        leaves[noise] = ndtri(both) if noise.distribution == "normal" else both
    return np.atleast_2d(evaluate(tree, leaves.__getitem__))
