"""The mean of each species at the start, which fixes any total that the reactions conserve."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import compress
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from kernels.formulas.analysis.quadrature import quadrature
from kernels.formulas.analysis.roughness import Boxes, Features
from kernels.formulas.tree import ZERO, Coordinate, Field, Node, Noise, Number, Time, evaluate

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
        leaves: dict[Any, Any] = {Time(): 0.0}
        tree = tree.replaced({leaf: Number(value) for leaf, value in settings})
        weights: Any = 1.0
        if tree.has(Coordinate, Noise):
            places, weights = self._integration(tree) or (self._centres(), weights)
            leaves |= dict(zip(map(Coordinate, "xy"), places, strict=False))
            for noise in tree.find(Noise):
                # Antithetic samples, so that additive noise averages to exactly nothing.
                shape = ceil(_MOST_CELLS / len(places[0])), len(places[0])
                drawn = np.random.default_rng(noise.count).random(shape)
                both = np.concatenate([drawn, 1 - drawn])
                leaves[noise] = ndtri(both) if noise.distribution == "normal" else both
        return float(np.mean(evaluate(tree, leaves.__getitem__) * weights))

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

    def _integration(self, tree: Node) -> tuple[NDArray, NDArray] | None:
        """Points, and weights with a mean of 1; or None if the centres serve. They do for a test of
        equality, which marks a cell."""
        if not self._over_cells or tree.ops & {"equal", "not_equal"}:
            return None
        low, size = np.zeros((2, 2, 1))
        low[: len(self._size), 0], size[: len(self._size), 0] = self._origin, self._size
        region, is_wide = Boxes(low, low + size, np.arange(1)), size[:, 0] > 0
        guide = tree.replaced({Time(): ZERO} | dict.fromkeys(tree.find(Noise), Number(0.5)))
        features = Features([guide], region)
        parts = region.split(np.where(is_wide, _PARTS, 1).tolist())
        parts = parts._replace(owner=np.arange(len(parts.owner)))
        if not features.unresolved(parts, {}, (self._spacing * is_wide).tolist()).any():
            return None
        points, weights, _ = zip(*quadrature(features, parts, {}), strict=True)
        return np.hstack(points), np.hstack(weights) / np.hstack(weights).mean()
