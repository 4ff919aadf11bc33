"""What the equations say of species that have become rare, on the rest of their way to zero.

A fall alone proves nothing: a source or a small equilibrium may still lie below. So the rare
species are scaled down together, and their reactions and open edges are evaluated at each level.
Rates are per tick. Results are maxima over cells, which ranks do not change.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.cells import Cells, habitat_cells
from hpc.models.grid.observers.regime.evidence import Evidence
from hpc.models.grid.observers.sampler import Sampler
from kernels.formulas.analysis.intervals import Interval, bounds
from kernels.formulas.language.distant import Delayed
from kernels.formulas.tree import ZERO, Field, Node, Plane, Time, evaluate
from kernels.grid.discretise.derived import HabitatMean, NearMean
from kernels.grid.discretise.scheme import HABITAT, Scheme
from kernels.grid.measuring.samples import PROBES

# The factors by which the rare species are scaled down.
_SCALES = np.append(np.geomspace(1, 1e-30, 301), np.geomspace(1e-35, 1e-100, 14))
_SMALLEST = 1e-290  # Below, a density times a rate may lose digits.
_MOMENTS = 8  # times at which every level is tried
# Means over time take these shares of a span. Their spacing is irrational, so that no season keeps
# step with them, and their weights taper, so that a part of a season at either end hardly counts.
_SHARES = np.arange(0.5, 2**15) / (2**15 + 2**0.5)
_WEIGHTS = np.sin(np.pi * _SHARES) ** 2 / (np.sin(np.pi * _SHARES) ** 2).sum()
_FUTURE = 1000  # How far ahead seasons are followed, in lengths of the run.

Densities = Callable[[int], Any]  # by species


class Prospect(NamedTuple):
    """What lies ahead of one rare species. Growth is per capita, and NaN counts as infinite."""

    is_fed: bool  # It gains somewhere even when all the rare species are gone.
    growth: float  # the highest in any cell, at any lower level
    gain: float  # how far growth can rise above its recent value, at lower levels and later times


def local_rate(scheme: Scheme, index: int) -> Node:
    """A species' reactions and open edges, where densities are the same nearby and in the past."""

    def flat(leaf: Node) -> Node | None:
        if not isinstance(leaf, Field):
            return None
        match scheme.derived.get(Field(leaf.species)):
            case HabitatMean(operand) | NearMean(operand):
                return operand.rewritten(flat)
            case Delayed(species):
                return Field(species)
        return Field(leaf.species)

    return scheme.terms[index].increment.rewritten(flat)


class RareGrowth:
    """Evaluates the equations in the largest patch, or in the whole habitat. `padded` is the final
    state. All ranks call `prospect` together."""

    def __init__(
        self, sampler: Sampler, seen: Evidence, padded: NDArray, is_largest_patch: bool
    ) -> None:
        self._block, self._seen, self._padded = sampler.block, seen, padded
        self._scheme, self._now = sampler.system.scheme, seen.times[-1] * sampler.tick_length
        self._is_part = is_largest_patch and self._block.patches.count > 1
        probes = sampler.cells[:PROBES]
        self._own_probes = np.flatnonzero(probes >= 0)
        rows, columns = np.divmod(probes[self._own_probes], padded.strides[1] // 8)
        top, left = self._block.corner
        self._probes = Cells(self._block, self._now, rows + top, columns + left)

    def prospect(self, index: int, rare: Mapping[int, float]) -> Prospect:
        """`rare` has the highest density of each rare species, of which `index` is one."""
        rate = local_rate(self._scheme, index)
        is_seasonal = rate.has(Time) and self._block.system.forced_until > self._now / 2
        span = _FUTURE * self._now * is_seasonal
        moments = self._now + span * _SHARES[:: len(_SHARES) // _MOMENTS]
        scales = np.maximum(_SCALES, min(_SMALLEST / (rare[index] or 1), 1))

        def rate_at(scale: Any, time: Any, cells: Cells, others: Densities) -> NDArray:
            """With the rare species scaled down, and the others at these densities."""

            def value_of(leaf: Node) -> Any:
                if not isinstance(leaf, Field):
                    return time if isinstance(leaf, Time) else cells.values(leaf)
                return scale * rare[leaf.species] if leaf.species in rare else others(leaf.species)

            return np.asarray(evaluate(rate, value_of))

        def per_capita(scale: Any, *where: Any) -> NDArray:
            return rate_at(scale, *where) / (scale * rare[index])

        source = growth = gain = later = -inf
        with np.errstate(all="ignore"):
            for cells in self._slabs():  # Every cell, at the present level, the lowest, and zero.
                for time in np.unique(moments):
                    where = time, cells, partial(self._final, cells)
                    source = max(source, np.fmax.reduce(rate_at(0.0, *where), None, initial=-inf))
                    now, lowest = per_capita(1.0, *where), per_capita(scales[-1], *where)
                    growth, gain = _highest(growth, now, lowest), _highest(gain, lowest - now)
            if self._own_probes.size:  # A few cells, at every level, as the others go up and down.
                found = per_capita(
                    scales[:, None, None], moments[:, None], self._probes, self._lately
                )
                growth, gain = _highest(growth, found), _highest(gain, found - found[0])
            if self._own_probes.size and is_seasonal:  # The seasons to come, against the last ones.
                others = partial(self._final, self._probes)
                recent, coming = (
                    per_capita(scales[-1], times[:, None], self._probes, others)
                    for times in (self._now * (1 + _SHARES) / 2, self._now + span * _SHARES)
                )
                growth = _highest(growth, coming)
                later = _highest(later, _WEIGHTS @ (coming - recent))
        self._block.reduce(maxima=[pooled := np.array([source, growth, gain, later])])
        source, growth, gain, later = pooled.tolist()
        is_fed = source > 0 or self._is_fed_by_flux_or_noise(index, rare)
        is_fed = is_fed or (is_seasonal and self._highest_source(rate, rare) > 0)
        return Prospect(is_fed, growth, max(gain, 0) + max(later, 0))

    def has_one_level(self, index: int, gone: Collection[int]) -> bool:
        """Whether it grows below one density and falls above it, alike in all places and at all
        times, while the others stay as they are. From any start it then ends there."""
        each, last = self._scheme.species[index], self._seen.snapshots[-1]
        rate, species = self._scheme.terms[index].increment, range(len(last.most))
        is_plain = not (
            each.fluxes or each.open_edges or self._seen.is_noisy or self._seen.is_forced
        )
        leaves = {leaf for leaf in rate.leaves if not leaf.is_constant} - {Time()}
        if not (is_plain and leaves <= set(map(Field, species)) and last.least[index] > 0):
            return False
        levels = np.maximum(_SCALES * last.most[index], _SMALLEST)
        values: dict[Node, Any] = {Field(s): last.most[s] * (s not in gone) for s in species}
        values |= {Field(index): levels, Time(): self._now}
        signs = np.sign(np.broadcast_to(evaluate(rate, values.__getitem__), levels.shape))
        return bool(signs[0] <= 0 < signs[-1] and (np.diff(signs) >= 0).all())

    def _slabs(self) -> Iterator[Cells]:
        for cells in habitat_cells(self._block, self._now):
            chosen = cells.only(cells.values(HABITAT) == 1) if self._is_part else cells
            if chosen.rows.size:
                yield chosen

    def _final(self, cells: Cells, species: int) -> NDArray:
        top, left = self._block.corner
        return self._padded[species, cells.rows - top, cells.columns - left]

    def _lately(self, species: int) -> NDArray:
        """Some of its recent values, as [moment, probe]; only the last if all is at rest."""
        samples = self._seen.probes[-(_MOMENTS**2) :, species][:, self._own_probes]
        chosen = np.linspace(0, len(samples) - 1, _MOMENTS).astype(int)
        return samples[chosen if self._seen.is_unsettled else [-1] * _MOMENTS]

    def _is_fed_by_flux_or_noise(self, index: int, rare: Mapping[int, float]) -> bool:
        """Whether it has a flux or noise that does not vanish with it, such as a cross-diffusion of
        a common species."""
        each, density = self._scheme.species[index], Field(index)
        parts = [part for flux in each.fluxes_without(density) for part in flux.formulas]
        if any(leaf.species not in rare for part in parts for leaf in part.find(Field)):
            return True
        return each.noise is not None and not each.noise_vanishes_with(density)

    def _highest_source(self, rate: Node, rare: Mapping[int, float]) -> float:
        """A bound on its gain when the rare species are gone, for all later times. It comes from
        interval arithmetic, since a brief pulse would fall between any chosen moments."""
        last = self._seen.snapshots[-1]
        known: dict[Node, Interval] = {Time(): (self._now, inf)}
        for leaf in rate.find(Field):
            s = leaf.species
            known[leaf] = (0.0, 0.0) if s in rare else (last.least[s], last.most[s])
        planes = sorted(rate.find(Plane), key=lambda leaf: (leaf.index, leaf.offset))
        extremes = np.full((len(planes), 2), -inf)
        for cells in self._slabs():
            for row, values in zip(extremes, map(cells.values, planes), strict=True):
                row[:] = np.fmax(row, np.fmax.reduce([-values, values], axis=1))
        self._block.reduce(maxima=[extremes] * bool(planes))
        known |= {leaf: (-low, high) for leaf, (low, high) in zip(planes, extremes, strict=True)}

        def empty_share(node: Node) -> Node | None:
            """A share of nothing is nothing, as in u v / (u + v) where both are gone."""
            return ZERO if node.op == "divide" and bounds_of(node.args[0]) == (0, 0) else None

        def bounds_of(tree: Node) -> Interval:
            return bounds(tree.rewritten(empty_share), known.__getitem__)

        return bounds_of(rate)[1]


def _highest(so_far: float, *arrays: NDArray) -> float:
    """A NaN counts as infinite."""
    return max(so_far, *(inf if np.isnan(top := each.max()) else top for each in arrays))
