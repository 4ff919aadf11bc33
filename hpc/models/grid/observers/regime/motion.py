"""Tells cycles, waves and chaos apart, in a run whose probes go up and down again and again.

Two questions decide it. Do the probes' series repeat? And are all places in step?

                      in step        out of step
    repeats           oscillating    waves
    does not repeat   oscillating    irregular

Either way the motion must be lasting: neither growing, nor fading, nor still falling into step.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.observers.regime.evidence import STEADY, Evidence, Verdict, rms
from hpc.models.grid.observers.regime.periodicity import (
    Repetition,
    best_repetition,
    cycles,
    interpolated,
    interpolation_error,
    mismatch_at,
    recent_amplitudes,
    roughness,
)
from hpc.models.grid.observers.regime.spectra import PROMINENT, Peak, dominant_in_time

_IN_STEP = 0.05  # of a cycle's amplitude: how far places may differ
# A series' mismatch with a shifted copy of it: below the first it repeats, above the second not.
_REPEATS, _DIFFERS = 0.15, 0.3
_MOST_ERROR = 0.25  # of interpolation between the samples
_LASTING = 0.7  # the least ratio of two amplitudes of the same chaos
_MOST_CROWDING = 16  # the mean gap between samples over their median gap, as far as it is followed
_BURST = 100.0  # A density whose highest value is this many times its lowest has outbreaks.
_MOST_MULTIPLE = 32  # of the period, after which all species may repeat
_FEWEST_SAMPLES, _FEWEST_CYCLES = 24, 8


@dataclass
class Motion:
    """The probes' series of one species in the second half, interpolated at even intervals."""

    seen: Evidence
    species: int
    everywhere: NDArray  # [time, probe]
    interval: float  # in ticks
    error: float  # of the interpolation, relative to the series' spread
    alive: NDArray  # by species

    @classmethod
    def of(cls, seen: Evidence, alive: NDArray) -> Self | None:
        """For the smoothest of the species that move. It is None if none does."""
        # The last sample may be only a moment after the one before.
        late = slice(int(np.searchsorted(seen.times, seen.times[-1] / 2)), -1)
        times, probes = seen.times[late], np.asfortranarray(seen.probes[late] / seen.sizes[:, None])
        if len(times) < _FEWEST_SAMPLES:
            return None
        if (spreads := probes.std(axis=0).mean(axis=1) * alive).max() <= 3 * seen.noise_floor:
            return None
        moving = np.flatnonzero(spreads >= 0.1 * spreads.max()).tolist()
        species = min(moving, key=lambda each: roughness(times, probes[:, each]))
        # Where adaptive steps crowd together, the even intervals must be as short as most of them.
        gaps = np.diff(times)
        finer = 2 * int(np.clip(gaps.mean() / np.median(gaps) + 0.5, 1, _MOST_CROWDING))
        even, interval = np.linspace(times[0], times[-1], finer * len(times), retstep=True)
        everywhere = interpolated(times, probes[:, species], even)
        error = 0 if seen.is_noisy else interpolation_error(times, probes[:, species])
        return cls(seen, species, everywhere, float(interval), error, alive)

    @cached_property
    def series(self) -> NDArray:
        """[time, probe], for only those probes that move."""
        spreads = self.everywhere.std(axis=0)
        return self.everywhere[:, spreads >= 0.1 * spreads.max()]

    def verdict(self) -> Verdict | None:
        """None if the motion fits no regime."""
        turns = np.median(cycles(self.series))
        halves = np.array([half.std(axis=0) for half in np.array_split(self.series, 2)])
        is_new_somewhere = (halves.min(axis=0) < 0.1 * halves.max(axis=0)).any()
        if turns < 3 or is_new_somewhere or self.error > _MOST_ERROR:
            return None
        found = None if self.seen.is_noisy else best_repetition(self.series, self.error)
        mismatch = np.percentile(found.mismatches, 75) if found else 1
        if found and mismatch < _REPEATS + self.error:
            return self._periodic_verdict(found) if self._is_as_large_as_before(0.85) else None
        # The series do not repeat. For chaos, they must have gone on so for many cycles.
        has_lasted = min(map(rms, halves)) > _LASTING * max(map(rms, halves))
        if turns < _FEWEST_CYCLES or not (has_lasted and self._is_as_large_as_before(_LASTING)):
            return None
        unevenness, growth = self._unevenness(len(self.series) // 2)
        if unevenness < _IN_STEP:
            return Verdict("oscillating", self.species) if growth < 1 or unevenness < 1e-6 else None
        # Waves that are still shifting differ after many periods, but hardly after one.
        if mismatch < _DIFFERS + 2 * self.error or (found and found.least_misfit < _REPEATS / 2):
            return None
        peak = dominant_in_time(self.series, self.interval)
        period = 1 / peak.frequency if peak and peak.share >= PROMINENT else None
        return Verdict("irregular", self.species, period)

    def _is_as_large_as_before(self, least_ratio: float) -> bool:
        """Compares the amplitude with one from before the samples. That is needed only where the
        samples span too little of the run to show a trend themselves."""
        seen, now = self.seen, self.seen.times[-1]
        earlier = [each[self.species] for time, each in seen.amplitudes if time <= 0.8 * now]
        if not earlier or seen.times[0] <= 0.6 * now:
            return True
        both = earlier[-1], recent_amplitudes(seen.probes[:-1])[self.species]
        return bool(min(both) > (least_ratio - self.error) * max(both))

    def _periodic_verdict(self, found: Repetition) -> Verdict | None:
        """For series that repeat. Their amplitude and their mean must hold."""
        before, after = (rms(part.std(axis=0)) for part in (found.before, found.after))
        shift, leeway = rms(found.after.mean(axis=0) - found.before.mean(axis=0)), self.error / 4
        if abs(after - before) > (STEADY / 2 + leeway) * after or shift > 5 * STEADY * after:
            return None
        count, period = len(found.before), found.period * self.interval
        unevenness, growth = self._unevenness(count)
        if unevenness < _IN_STEP:
            is_lasting = growth < 0.1 or unevenness * after < 3 * self.seen.noise_floor
            if not is_lasting:
                return None
            return Verdict("oscillating", self.species, self._common_period(period))
        # Places that are a little out of step may still be falling in.
        if abs(growth) > (0.1 if unevenness > 0.5 else 0.01) + leeway:
            return None
        in_time = self._travelling_peak(found.period)
        return Verdict("waves", self.species, self._common_period(period), in_time)

    def _common_period(self, period: float) -> float | None:
        """The least multiple of that period after which every species repeats, if there is one.

        The smoothest may follow the seasons while another breaks out only in some years. Such a
        density is compared by its logarithm, which is smooth and shows the years in between."""
        seen = self.seen
        late = slice(int(np.searchsorted(seen.times, seen.times[-1] / 2)), -1)
        times, probes = seen.times[late], seen.probes[late]
        turns = np.arange(1, min(int((times[-1] - times[0]) / period / 2), _MOST_MULTIPLE) + 1)
        holds = np.ones(len(turns), bool)
        for s in np.flatnonzero(self.alive):
            series = probes[:, s]
            least, most = series.min(axis=0), series.max(axis=0)
            if not (is_bursting := (least > 0) & (most > _BURST * least)).any():
                continue
            series = np.log(series[:, is_bursting])
            misfits = np.array([mismatch_at(times, series, each * period) for each in turns])
            allowed = min(1.5 * misfits.min(initial=1) + 0.05, _REPEATS)
            holds &= misfits < allowed + interpolation_error(times, series)
        return float(period * turns[holds][0]) if holds.any() else None

    def _travelling_peak(self, period: float) -> Peak | None:
        """The spectrum of what is uneven in the motion; None for a standing wave, in which all
        places are in phase or in opposition. The period is in samples."""
        uneven = self.everywhere - self.everywhere.mean(axis=1, keepdims=True)
        if not (peak := dominant_in_time(uneven, self.interval)):
            return None
        harmonic = max(round(peak.frequency * self.interval * period), 1)
        whole = uneven[: round(len(uneven) // period * period)]
        phases = np.exp(-2j * np.pi * harmonic / period * np.arange(len(whole)))
        amplitudes = phases @ (whole - whole.mean(axis=0))
        # The squares of complex amplitudes add up fully only if their phases differ by 0 or pi.
        return peak if abs((amplitudes**2).sum()) < 0.9 * (abs(amplitudes) ** 2).sum() else None

    def _unevenness(self, count: int) -> tuple[float, float]:
        """How far places are out of step: the spread in space over that in time. And its relative
        growth, from the first `count` samples to the last `count`."""
        spreads, last = self.everywhere.std(axis=1), self.seen.snapshots[-1]
        before, after = rms(spreads[:count]), rms(spreads[-count:])
        # Cells far from any probe may differ, which the extremes of the whole grid show.
        unseen = (last.most - last.least)[self.species] / self.seen.sizes[self.species] / 10
        in_time = rms(self.everywhere.std(axis=0))
        return max(after, unseen) / in_time, after / max(before, 1e-300) - 1
