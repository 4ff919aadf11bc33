"""The observer that names a finished run's regime, from the sampler's records and the final state.

It first decides which species survive (`survival.py`), and then what those do (`verdict.py`). Last,
it measures the period, wavelength and speed that such a regime has.
"""

from functools import partial
from itertools import compress
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.controllers.adaptive import AdaptiveSteps
from hpc.models.grid.controllers.controller import Observation
from hpc.models.grid.observers.observer import Observer, Run
from hpc.models.grid.observers.outcomes import Outcomes
from hpc.models.grid.observers.regime.evidence import TRANSIENT, Evidence, Snapshot, Verdict
from hpc.models.grid.observers.regime.spectra import PROMINENT, dominant_in_space, wave_speed
from hpc.models.grid.observers.regime.stationarity import stands_still
from hpc.models.grid.observers.regime.survival import Survival, survival
from hpc.models.grid.observers.regime.verdict import judge
from hpc.models.grid.observers.sampler import Sampler
from kernels.grid.measuring.samples import FIRST_CELL, MAXIMUM, NEGATED_MINIMUM, PEAK, PROBES

_FEWEST_WAVES = 3  # Fewer across the grid may be just the shape of a landscape.
_ROUNDING = 1e-9  # of a species' size


class Regime(Observer):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._sampler, self._outcomes = run.observer(Sampler), run.observer(Outcomes)
        self._found: dict[str, Any] = {"regime": TRANSIENT.regime}
        self._found |= dict.fromkeys(("survivors", "wavelength", "period", "wave_speed"))

    def findings(self) -> dict[str, Any]:
        return self._found

    def finalize(self, seen: Observation) -> None:
        """Survivors are those of the whole habitat. The regime is that of its largest patch."""
        sampler, holding = self._sampler, self._outcomes.survivors()
        padded = self.controller.rare.as_observed(self.controller.padded_state())
        whole, largest = self._evidence(seen.tick, padded, is_unsettled=holding is None)
        anywhere = in_largest = survival(sampler, whole, padded, holding, is_largest_patch=False)
        if self.block.patches.count > 1:
            holding = holding and self._outcomes.survivors(patches=1)
            in_largest = survival(sampler, largest, padded, holding, is_largest_patch=True)
        verdict = self._verdict(largest, in_largest)
        measures = self._measures(verdict, padded[self.block.stepper.window][verdict.species])
        self._found["regime"] = verdict.regime
        self._found["survivors"] = list(compress(self.system.names, anywhere.alive))
        self._found |= {name: float(f"{value:.5g}") for name, value in measures.items() if value}

    def _evidence(self, now: float, padded: NDArray, is_unsettled: bool) -> list[Evidence]:
        """For the whole habitat, and for its largest patch. Both end with the final state."""
        sampler, system = self._sampler, self.system
        (times, probes), (snapshot_times, tables) = sampler.probes(), sampler.snapshots()
        last = sampler.snapshot_of(padded)
        earlier = (each for each in zip(snapshot_times, tables, strict=True) if each[0] < now)
        snapshots = [
            Snapshot(time, table[:, FIRST_CELL:], -table[:, NEGATED_MINIMUM], table[:, MAXIMUM])
            for time, table in (*earlier, (now, last))
        ]
        probes = np.concatenate([probes[times < now], snapshots[-1].cells[None, :, :PROBES]])
        peaks = np.max([*tables[-1:, :, PEAK], last[:, :FIRST_CELL].max(axis=1)], axis=0)
        noise_floor = _ROUNDING
        if isinstance(self.controller, AdaptiveSteps):
            noise_floor = max(noise_floor, self.controller.control.tolerance)
        evidence = partial(
            Evidence,
            np.append(times[times < now], now),
            probes,
            peaks=np.maximum(peaks, abs(probes).max(axis=(0, 2))),
            signed=np.array([each.signed for each in system.scheme.species]),
            amplitudes=sampler.amplitudes,
            noise_floor=noise_floor,
            is_noisy=sampler.is_noisy,
            is_forced=system.forced_until == inf and not sampler.is_noisy,
            changes_late=now * sampler.tick_length / 2 < system.forced_until < inf,
            is_plane=min(self.block.grid.shape) > 1,
            is_unsettled=is_unsettled,
        )
        if self.block.patches.count == 1:
            return [evidence(snapshots)] * 2
        # The sampled cells all lie in the largest patch, so their extremes stand for its own.
        of_cells = [Snapshot(t, u, u.min(axis=1), u.max(axis=1)) for t, u, _, _ in snapshots]
        return [evidence(snapshots), evidence(of_cells)]

    def _verdict(self, seen: Evidence, left: Survival) -> Verdict:
        if left.is_settled:
            return Verdict("uniform" if left.alive.any() else "extinct")
        if seen.changes_late:
            return TRANSIENT
        verdict = self.comm.on_root(partial(judge, seen, left.alive, left.is_sinking))
        if verdict.regime == "pattern" and not seen.is_noisy:
            return verdict if stands_still(self._sampler, seen, left.alive) else TRANSIENT
        return verdict

    def _measures(self, verdict: Verdict, field: NDArray) -> dict[str, float | None]:
        """In the case's units. `field` is this rank's block of the species that shows it best."""
        system, grid, tick_length = self.system, self.block.grid, self._sampler.tick_length
        found = {"period": verdict.period and verdict.period * tick_length}
        if verdict.regime not in ("pattern", "waves", "irregular"):
            return found
        peak = dominant_in_space(self.block, field)
        is_featureless = not (system.scheme.planes or any(system.landscape.edges.values()))
        if not peak or not (is_featureless or peak.frequency * max(grid.shape) >= _FEWEST_WAVES):
            return found
        if verdict.regime != "irregular" or peak.share >= PROMINENT:
            found["wavelength"] = grid.spacing / peak.frequency
        if verdict.period and verdict.in_time:
            speed = wave_speed(peak, verdict.in_time, verdict.period)
            found["wave_speed"] = speed and speed * grid.spacing / tick_length
        return found
