"""The mean of each species at the start, which fixes any total that the reactions conserve."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import compress
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from kernels.formulas.tree import Coordinate, Field, Node, Noise, Number, Time, evaluate

_MOST_CELLS = 2**16


class StartMeans:
    """Averages the formulas of the initial condition over the domain, and over their noise.

    `starts` has a formula for each species, which may use the coordinates, noise and the other
    species' starts. A large grid is sampled more coarsely.
    """

    def __init__(
        self,
        starts: Sequence[Node],
        size: Sequence[float] = (),
        spacing: float = 1,
        origin: Sequence[float] | None = None,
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
        self._mean = cache(self._uncached_mean)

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
        if tree.has(Coordinate, Noise):
            cells = [round(length / self._spacing) for length in self._size]
            thinning = ceil((np.prod(cells) / _MOST_CELLS) ** (1 / len(cells)))
            counts = [ceil(count / thinning) for count in cells]
            centres = [
                start + (np.arange(n) + 0.5) * (length / n)
                for n, length, start in zip(counts, self._size, self._origin, strict=True)
            ]
            places = [axis.ravel() for axis in np.meshgrid(*centres)]
            leaves |= dict(zip(map(Coordinate, "xy"), places, strict=False))
            for noise in tree.find(Noise):
                # Antithetic samples, so that additive noise averages to exactly nothing.
                shape = ceil(_MOST_CELLS / len(places[0])), len(places[0])
                drawn = np.random.default_rng(noise.count).random(shape)
                both = np.concatenate([drawn, 1 - drawn])
                leaves[noise] = ndtri(both) if noise.distribution == "normal" else both
        return float(np.mean(evaluate(tree, leaves.__getitem__)))
