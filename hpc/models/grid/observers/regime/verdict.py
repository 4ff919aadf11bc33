"""Names the regime of a run's second half. What fits none beyond doubt is transient.

The tests go from the simplest state to the richest: extinct, uniform, moving (`motion.py`), and a
pattern at rest. Densities are taken relative to their own size, so no unit matters.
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
from hpc.models.grid.observers.steady_state import is_dying_away

_FLAT = 1e-3  # of its size: the most that a species varies in a uniform state
_CREEP = 0.3  # of its contrast: how far a pattern may change as it creeps


def judge(seen: Evidence, alive: NDArray, is_sinking: NDArray) -> Verdict:
    """`alive` and `is_sinking` are by species, as in `Survival`."""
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
    pattern = None if seen.is_forced else _pattern_at_rest(seen, alive)
    motion = None if pattern and seen.is_noisy else Motion.of(seen, alive)
    return (motion and motion.verdict()) or pattern or TRANSIENT


def _is_uniform(seen: Evidence, which: NDArray) -> bool:
    """Whether these species are in a steady state, and their spread in space is not growing."""
    noise = seen.noise_floor * seen.sizes
    before, lately = seen.bounds[:, 1] - seen.bounds[:, 0]
    is_steady = is_dying_away(
        lately, before, shrinking=SHRINKING, limit=_FLAT * seen.sizes, noise=noise
    )
    earlier_spread, later_spread = (
        np.max([np.ptp(probes, axis=2).max(axis=0), *(s.most - s.least for s in snapshots)], axis=0)
        for probes, snapshots in seen.quarters
    )
    return bool((is_steady & (later_spread <= np.maximum(earlier_spread, noise)))[which].all())


def _pattern_at_rest(seen: Evidence, alive: NDArray) -> Verdict | None:
    """Compares three snapshots. The pattern's mean and contrast must hold, and its cells must have
    stopped. They may still creep, since a pattern in 2D never quite stops as its defects move."""
    earlier = [each for each in seen.snapshots if each.time <= 0.9 * seen.times[-1]][-2:]
    snapshots, sizes = [earlier[0], earlier[-1], seen.snapshots[-1]], seen.sizes[alive, None]
    first, middle, last = (each.cells[alive] / sizes for each in snapshots)
    contrasts = last.std(axis=1)
    contrast = rms(contrasts)
    drifts = last.mean(axis=1) - first.mean(axis=1), contrasts - first.std(axis=1)
    is_steady = max(map(rms, drifts)) <= STEADY * contrast

    gaps, change = np.diff([each.time for each in snapshots]), last - middle
    speed_before, speed_lately = abs(middle - first).mean() * gaps[1], abs(change).mean() * gaps[0]
    # Defects move to and fro, and by fits. A front changes cells in one direction, and a drift goes
    # on at one speed.
    is_one_sided = abs(change.mean(axis=1)).mean() > 0.5 * abs(change).mean()
    is_fitful = abs(speed_lately - speed_before) > 0.03 * speed_before
    has_defects = seen.is_plane and is_fitful and not is_one_sided
    creeps = speed_lately < 0.8 * speed_before or has_defects or seen.is_noisy
    allowed = _CREEP * contrast if creeps else _FLAT * contrast + seen.noise_floor
    # The probes show any oscillation that falls between the snapshots.
    wobble = rms(np.ptp(seen.quarters[1][0][:, alive], axis=0) / sizes) / 3
    if is_steady and max(rms(change), wobble) <= allowed and contrast > seen.noise_floor:
        return Verdict("pattern", int(np.flatnonzero(alive)[contrasts.argmax()]))
    return None
