"""Names the regime of a run's second half. What fits none beyond doubt is transient.

Densities are taken relative to their own size, so no unit matters.
"""

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.observers.regime.evidence import (
    SHRINKING,
    STEADY,
    TRANSIENT,
    Evidence,
    Verdict,
    rms,
)
from hpc.models.grid.observers.regime.motion import Motion

_FLAT = 1e-3  # the variation of a uniform state
_CREEP = 0.3  # of its contrast: how far a pattern may change as it creeps


def judge(seen: Evidence, alive: NDArray, is_sinking: NDArray) -> Verdict:
    """Both are by species, as in `Survival`."""
    if not alive.any():
        return Verdict("extinct")
    if not seen.is_enough:
        return TRANSIENT
    if is_sinking.any() and _is_uniform(seen, alive & ~is_sinking):
        return Verdict("uniform")
    before, lately = seen.bounds[:, 1, alive & ~seen.signed]
    if ((lately > 2 * before) | (before > 2 * lately)).any():
        return TRANSIENT
    # Under forcing, rest may be only the lull between two shocks.
    if _is_uniform(seen, alive):
        return TRANSIENT if seen.is_forced else Verdict("uniform")
    at_rest = None if seen.is_forced else _at_rest(seen, alive)
    motion = None if at_rest and seen.is_noisy else Motion.of(seen, alive)
    return (motion and motion.verdict()) or at_rest or TRANSIENT


def _is_uniform(seen: Evidence, alive: NDArray) -> bool:
    """Flat is not enough: a pattern may be growing out of noise."""
    floor = seen.noise_floor * seen.sizes
    before, lately = seen.bounds[:, 1] - seen.bounds[:, 0]
    earlier, later = (
        np.max([np.ptp(probes, axis=2).max(axis=0), *(s.most - s.least for s in stills)], axis=0)
        for probes, stills in seen.quarters
    )
    is_flat = lately <= np.maximum(np.minimum(_FLAT * seen.sizes, SHRINKING * before), floor)
    return bool((is_flat & (later <= np.maximum(earlier, floor)))[alive].all())


def _at_rest(seen: Evidence, alive: NDArray) -> Verdict | None:
    """A pattern in 2D never quite stops, as its defects move."""
    earlier = [each for each in seen.stills if each.time <= 0.9 * seen.times[-1]][-2:]
    stills, sizes = [earlier[0], earlier[-1], seen.stills[-1]], seen.sizes[alive, None]
    first, middle, last = (each.cells[alive] / sizes for each in stills)
    contrasts = last.std(axis=1)
    contrast = rms(contrasts)
    wobble = rms(np.ptp(seen.quarters[1][0][:, alive], axis=0) / sizes) / 3
    gaps, change = np.diff([each.time for each in stills]), last - middle
    before, lately = abs(middle - first).mean() * gaps[1], abs(change).mean() * gaps[0]
    # A front changes cells in one direction, and a drift goes on at one speed.
    is_one_sided = abs(change.mean(axis=1)).mean() > 0.5 * abs(change).mean()
    is_uneven = seen.is_plane and not is_one_sided and abs(lately - before) > 0.03 * before
    creeps = lately < 0.8 * before or is_uneven or seen.is_noisy
    allowed = _CREEP * contrast if creeps else _FLAT * contrast + seen.noise_floor
    drifts = last.mean(axis=1) - first.mean(axis=1), contrasts - first.std(axis=1)
    is_steady = max(map(rms, drifts)) <= STEADY * contrast
    if is_steady and max(rms(change), wobble) <= allowed and contrast > seen.noise_floor:
        return Verdict("pattern", int(np.flatnonzero(alive)[contrasts.argmax()]))
    return None
