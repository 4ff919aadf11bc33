"""What a finished run says of its regime, from its samples and its final state."""

from functools import partial
from itertools import compress
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.block import Block
from hpc.models.grid.observers.outcomes import Outcomes
from hpc.models.grid.observers.regime.cells import middle_of
from hpc.models.grid.observers.regime.evidence import TRANSIENT, Evidence, Still, Verdict
from hpc.models.grid.observers.regime.spectra import PROMINENT, dominant_in_space, wave_speed
from hpc.models.grid.observers.regime.stillness import stands_still
from hpc.models.grid.observers.regime.survival import survival
from hpc.models.grid.observers.regime.verdict import judge
from hpc.models.grid.observers.sampler import RegimeWatch
from kernels.grid.measuring.samples import (
    FIRST_CELL,
    MOST,
    NEGATED_LEAST,
    PEAK,
    PROBES,
)

UNJUDGED = {"regime": "transient"} | dict.fromkeys(
    ("survivors", "wavelength", "period", "wave_speed")
)

_FEWEST_WAVES = 3  # that are no mere shape of a landscape
_ROUNDING = 1e-9


def regime_findings(
    watch: RegimeWatch, time: float, padded: NDArray, outcomes: Outcomes, tolerance: float = 0
) -> dict[str, Any]:
    """`padded` is the state at that time, which is in the watch's unit. All ranks call this."""
    block, system = watch.block, watch.block.system
    holding = outcomes.survivors()
    whole, largest = _evidence(watch, time, padded, tolerance, holding is None)
    left = own = survival(watch, whole, padded, holding, is_largest_patch=False)
    if block.patches.count > 1:
        holding = holding and outcomes.survivors(patches=1)
        own = survival(watch, largest, padded, holding, is_largest_patch=True)

    def judged() -> Verdict:
        if own.is_settled:
            return Verdict("uniform" if own.alive.any() else "extinct")
        is_forced = time * watch.unit / 2 < system.forced_until < inf
        return TRANSIENT if is_forced else judge(largest, own.alive, own.is_sinking)

    verdict = block.comm.on_root(judged)
    if verdict.regime == "pattern" and not (
        watch.is_noisy or stands_still(watch, largest, own.alive)
    ):
        verdict = TRANSIENT
    found = {"regime": verdict.regime, "survivors": list(compress(system.names, left.alive))}
    measures = _measures(block, verdict, padded[block.stepper.window][verdict.species], watch.unit)
    return (
        UNJUDGED
        | found
        | {name: float(f"{value:.5g}") for name, value in measures.items() if value}
    )


def _measures(
    block: Block, verdict: Verdict, field: NDArray, unit: float
) -> dict[str, float | None]:
    system, grid = block.system, block.grid
    found = {"period": verdict.period and verdict.period * unit}
    if verdict.regime not in ("pattern", "waves", "irregular"):
        return found
    window = partial(middle_of, block, field)
    peak = dominant_in_space(window, grid.shape, system.scheme.ndim, grid.periodic, block.comm)
    is_plain = not (system.scheme.planes or any(system.landscape.edges.values()))
    if not peak or not (is_plain or peak.frequency * max(grid.shape) >= _FEWEST_WAVES):
        return found
    if verdict.regime != "irregular" or peak.share >= PROMINENT:
        found["wavelength"] = grid.spacing / peak.frequency
    if verdict.period and verdict.in_time:
        speed = wave_speed(peak, verdict.in_time, verdict.period)
        found["wave_speed"] = speed and speed * grid.spacing / unit
    return found


def _evidence(
    watch: RegimeWatch, time: float, padded: NDArray, tolerance: float, is_unsettled: bool
) -> tuple[Evidence, Evidence]:
    """For the whole habitat, and for its largest patch."""
    block, (times, probes), (still_times, stills) = watch.block, watch.samples(), watch.stills()
    last = watch.still_of(padded)
    peaks = np.max([*stills[-1:, :, PEAK], last[:, :FIRST_CELL].max(axis=1)], axis=0)
    earlier = (each for each in zip(still_times, stills, strict=True) if each[0] < time)
    whole = [
        Still(t, v[:, FIRST_CELL:], -v[:, NEGATED_LEAST], v[:, MOST])
        for t, v in (*earlier, (time, last))
    ]
    probes = np.concatenate([probes[times < time], whole[-1].cells[None, :, :PROBES]])
    evidence = partial(
        Evidence,
        np.append(times[times < time], time),
        probes,
        peaks=np.maximum(peaks, abs(probes).max(axis=(0, 2))),
        signed=np.array([each.signed for each in block.system.scheme.species]),
        swings=watch.swings,
        noise_floor=max(_ROUNDING, tolerance),
        is_noisy=watch.is_noisy,
        is_forced=block.system.forced_until == inf and not watch.is_noisy,
        is_plane=min(block.grid.shape) > 1,
        is_unsettled=is_unsettled,
    )
    if block.patches.count == 1:
        return (both := evidence(whole)), both
    seen = [Still(s.time, s.cells, s.cells.min(axis=1), s.cells.max(axis=1)) for s in whole]
    return evidence(whole), evidence(seen)
