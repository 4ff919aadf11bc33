"""Decides which species are left at the end of a run.

A density that is merely small may come back, so a species counts as gone only if it is exactly 0,
or if zero attracts it. The samples show which species are fading. For each of those, the equations
then tell whether anything could stop its fall (`rare_growth.py`).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.observers.regime.evidence import SHRINKING, STEADY, Evidence
from hpc.models.grid.observers.regime.periodicity import cycles
from hpc.models.grid.observers.regime.rare_growth import RareGrowth, local_rate
from hpc.models.grid.observers.sampler import Sampler
from kernels.formulas.tree import Field

_RARE = 1e-3  # of its peak: only below this can a species be fading
_LINEAR = 0.25  # of a rate of decline: how much of it may yet be lost, on the way to zero


class Decline(NamedTuple):
    """What the run itself has shown. All are by species."""

    is_fading: NDArray  # It may be on its way to zero.
    is_changing: NDArray  # Its level has not come to rest.
    rates: NDArray  # at which it has fallen in all places alike, or 0


class Survival(NamedTuple):
    """The arrays are by species."""

    alive: NDArray[np.bool_]
    is_sinking: NDArray[np.bool_]  # It is rare, and bound for one uniform level above zero.
    is_settled: bool  # The run's outcome has settled, and no survivor's fate is open.


def survival(
    sampler: Sampler,
    seen: Evidence,
    padded: NDArray,
    holding: list[bool] | None,
    is_largest_patch: bool,
) -> Survival:
    """If the outcome has settled, `holding` says which species hold their level. All ranks call
    this."""
    system, most = sampler.system, seen.snapshots[-1].most
    decline: Decline = sampler.comm.on_root(lambda: _decline(seen, holding))
    growth = RareGrowth(sampler, seen, padded, is_largest_patch)
    rare = {s: float(most[s]) for s in np.flatnonzero(decline.is_fading).tolist()}
    alive = seen.signed | (most > 0)

    def awaits_others(s: int) -> bool:
        """Whether its fate hangs on a common species that has not come to rest."""
        others = {leaf.species for leaf in local_rate(system.scheme, s).find(Field)}
        return any(decline.is_changing[other] for other in others - {s, *rare})

    def dies_out(s: int) -> bool:
        prospect = growth.prospect(s, rare)
        if prospect.is_fed or not rare[s]:
            return not prospect.is_fed
        if awaits_others(s):
            return False
        # Either it loses in every cell; or it loses by moving, at a rate that will last.
        return bool(prospect.growth <= 0 or prospect.gain < _LINEAR * decline.rates[s])

    # A species that stays may feed the others, or change their chances.
    while staying := [s for s in rare if not dies_out(s)]:
        for s in staying:
            alive[s] = True
            del rare[s]
    alive[list(rare)] = False
    # One that fades and yet stays may be bound for a low equilibrium.
    is_left, is_sinking = alive & decline.is_fading, np.zeros_like(alive)
    if left := np.flatnonzero(is_left).tolist():
        is_sinking[left] = sampler.comm.on_root(
            lambda: [not awaits_others(s) and growth.has_one_level(s, rare) for s in left]
        )
    return Survival(alive, is_sinking, holding is not None and bool((is_left == is_sinking).all()))


def _decline(seen: Evidence, holding: list[bool] | None) -> Decline:
    """From each species' highest density: in the third quarter, in the last, and now."""
    now, nothing = seen.snapshots[-1].most, np.zeros(len(seen.signed), bool)
    rates = _rates_of_decline(seen) if seen.is_enough else np.zeros(len(now))
    if holding is not None:
        is_fading = ~(seen.signed | holding)
        return Decline(is_fading, is_fading, rates * _falls_everywhere(seen))
    if not seen.is_enough:
        return Decline(nothing, nothing, rates)
    before, lately = seen.bounds[:, 1]
    highest = np.array([each.most for each in seen.snapshots if each.time >= seen.times[-1] / 2])
    sinks = (np.diff(highest, axis=0) < 0).all(axis=0) & (lately < (1 - STEADY) * before)
    rises = lately > (1 + STEADY) * before
    # A rare species that keeps falling is fading, unless its conditions may yet change.
    is_fading = (lately < _RARE * seen.peaks) & (rates > 0)
    is_fading &= not (seen.changes_late or (rises & ~seen.signed).any())
    is_fading |= (now == 0) & (lately > 0)  # Unless it is fed, and absent only for the moment.
    has_trend = rises if seen.is_forced else rises | sinks  # A fall may be only a bad season.
    is_changing = is_fading | (has_trend & (now != 0) & ~seen.signed)
    # One that is climbing out of a trough may be far below its highs in both quarters.
    just_before = seen.probes[-2].max(axis=1)
    is_changing |= (now < _RARE * seen.peaks) & (seen.probes[-1].max(axis=1) > just_before)
    return Decline(is_fading & ~seen.signed, is_changing, rates * _falls_everywhere(seen))


def _rates_of_decline(seen: Evidence) -> NDArray:
    """The exponential rate at which each species' highest density falls. It is 0 unless that has
    halved in a quarter of the run, and is still falling."""
    (before, lately), now = seen.bounds[:, 1].clip(1e-300), seen.snapshots[-1].most.clip(1e-300)
    falls, is_quick = np.log(before) - np.log(lately), lately < before / 2
    if seen.is_forced:  # It must have fallen through more than a bad season.
        first = min(np.searchsorted(seen.times, seen.times[-1] / 2), len(seen.times) - 3)
        logs = np.log(seen.probes[first:].max(axis=2).clip(1e-300))
        slopes = np.diff(logs, axis=0) / np.diff(seen.times[first:])[:, None]
        is_quick &= (cycles(slopes) > 1) | (slopes.max(axis=0) < _LINEAR * slopes.min(axis=0))
    else:
        is_quick &= now < SHRINKING * lately
        falls = np.minimum(falls, np.log(lately) - np.log(now))
    return np.where(is_quick, falls / (seen.times[-1] / 4), 0)


def _falls_everywhere(seen: Evidence) -> NDArray:
    """By species, whether no sampled cell has risen. While the bulk dies out, a far smaller trace
    may be growing in a refuge. Each cell is taken relative to the highest density of its time,
    which leaves the seasons out."""
    if not seen.is_enough:
        return np.zeros(len(seen.signed), bool)
    before, lately = seen.bounds[:, 1, :, None]
    first, last = seen.quarters[0][1][-1], seen.snapshots[-1]
    with np.errstate(all="ignore"):
        then, now = (each.cells / each.most[:, None] for each in (first, last))
        return ~((then > 0) & (now * (lately / before) > then)).any(axis=1)
