"""The past states that delays look back to.

With fixed steps, the history is simply every step within the longest delay. Adaptive steps keep the
state and its rate at the start of each step, which is a *node*, and Hermite's cubic interpolates
between two nodes. Each state or rate takes one *slot*, an array of the block's size.
"""

from collections.abc import Callable, Sequence
from math import ceil
from typing import Any

import numpy as np

from kernels.compile.arrays import Doubles, aligned_zeros
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.loops.stage_kernel import FLOOR
from kernels.grid.memory.buffers import MOST_STEPS_WITH_HISTORY, is_small
from kernels.grid.memory.routines import NODE, hermite_weights

_MOST_STRETCH = 4  # A step that looks back into an interval is at most this many times as long.

Pool = Callable[[Doubles], None]  # It takes the maxima over the ranks.


def remembered_species(scheme: Scheme) -> list[int]:
    return sorted({each.species for each in scheme.delays})


def history_slots(scheme: Scheme, shape: tuple[int, int], moments: int) -> int:
    """For a whole grid of that shape. Adaptive steps keep that many moments, with their rates.
    Fixed ones keep every step, with room for a pass that may have to be taken again."""
    if not scheme.delays:
        return 0
    if scheme.is_adaptive:
        return 2 * (moments + 1)
    longest = max(each.delay.constant() for each in scheme.delays)
    return ceil(longest / scheme.step) + 4 + MOST_STEPS_WITH_HISTORY * is_small(shape)


class History:
    """`planes` is [slot, remembered species, row, column], padded like a block. Only adaptive steps
    use the rest, since `routines` keeps the history of fixed ones.

    When there are more steps within a delay than it has room for, it drops the moment that is least
    missed. `errors` has the most by which that changed each species, as a share of its size.
    """

    def __init__(self, scheme: Scheme, slots: int, padded: tuple[int, int], window: Any) -> None:
        self.species, self._window = remembered_species(scheme), window
        self._delays = [each.delay.constant() for each in scheme.delays]
        self.planes = aligned_zeros(slots, len(self.species), *padded)
        self.table, self.count = np.zeros(slots // 2 * scheme.is_adaptive, NODE), 0
        self.errors = np.zeros(len(self.species))
        self._measured: dict[tuple, Doubles] = {}  # by three nodes in a row

    def remember(self, time: float, state: Doubles, rate: Doubles, pool: Pool) -> Doubles:
        """Add a node, and forget those that no delay can reach any more. Returns the two slots
        that it wrote, whose halo is yet to be filled."""
        nodes = self.table[: self.count]
        nodes = nodes[nodes["time"] < time]
        nodes = nodes[max(0, nodes["time"].searchsorted(time - max(self._delays), "right") - 1) :]
        if len(nodes) == len(self.table):
            nodes = self._thinned(nodes, pool)
        is_free = np.ones(len(self.table), bool)
        is_free[nodes["slot"] // 2] = False
        slot = 2 * int(is_free.argmax())
        self.take_nodes([*nodes.tolist(), (time, slot)])
        for planes, values in zip(self.planes[slot:], (state, rate), strict=False):
            for plane, s in zip(planes, self.species, strict=True):
                plane[...] = values[s]
        return self.planes[slot : slot + 2]

    def rescale(self, species: int, factor: float, below: float) -> None:
        """Follow a rare species that is magnified, in the values below that size. Larger ones are
        from before it became rare, and must keep their effect on the other species."""
        if species in self.species:
            planes = self.planes[:, self.species.index(species)]
            np.multiply(planes, factor, out=planes, where=abs(planes) < below)
            self._measured = {}

    def take_nodes(self, nodes: Sequence[Any]) -> None:
        self.count = len(nodes)
        self.table[: self.count] = list(map(tuple, nodes))

    def _thinned(self, nodes: np.ndarray, pool: Pool) -> np.ndarray:
        """The nodes without the one that its neighbours interpolate best. The harm of dropping one
        is the worst misfit, over its species' largest size in the history."""
        triples = list(zip(*(nodes[k:].tolist() for k in range(3)), strict=False))
        new = [triple for triple in triples if triple not in self._measured]
        pool(found := np.array([self._measure(*triple) for triple in new]))
        self._measured |= dict(zip(new, found, strict=True))
        self._measured = {triple: self._measured[triple] for triple in triples}
        misfits, sizes = np.array(list(self._measured.values())).swapaxes(0, 1)
        harms = misfits / np.maximum(sizes.max(axis=0), FLOOR)
        index = int(harms.max(axis=1).argmin())
        self.errors = np.maximum(self.errors, harms[index])
        return np.delete(nodes, index + 1)

    def _measure(self, *nodes: tuple[float, int]) -> tuple[Doubles, Doubles]:
        """By species: the largest error if the middle one is dropped, and its size."""
        (early, before), (time, slot), (late, after) = nodes
        share, middle = (time - early) / (late - early), self.planes[slot][self._window]
        misfit, weights = -middle, hermite_weights(share, late - early)
        for weight, each in zip(weights, (before, before + 1, after, after + 1), strict=True):
            misfit += weight * self.planes[each][self._window]
        largest, size = (abs(each).max(axis=(1, 2), initial=0) for each in (misfit, middle))
        return largest / (4 * share * (1 - share)) ** 2, size

    def longest_step(self, time: float) -> float:
        """No step may be longer than a delay, since it would need its own result. Nor may it be
        much longer than the steps that it looks back to, or it could miss a brief event there."""
        times, longest = self.table["time"][: self.count], min(self._delays)
        for delay in self._delays:
            ahead = times[max(0, times.searchsorted(time - delay, "right") - 1) :] - (time - delay)
            allowed = np.maximum(ahead[:-1], _MOST_STRETCH * np.diff(ahead))
            longest = min(longest, max(allowed.min(initial=longest), 1e-12 * time))
        return float(longest)
