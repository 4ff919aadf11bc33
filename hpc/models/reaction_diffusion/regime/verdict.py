"""Names the regime of a run's second half. What fits none beyond doubt is transient.

Each rule compares the third quarter of the run with the last. Densities are taken relative to
their own size, so no unit matters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.reaction_diffusion.regime.rhythm import (
    RESOLVED,
    Repetition,
    best_repetition,
    cycles,
    interpolated,
    roughness,
)
from hpc.models.reaction_diffusion.regime.spectra import dominant_in_time

PROMINENT = 0.25  # the share of the variance that makes a peak of an irregular run count

_RARE = 1e-3  # of a species' peak
_FLAT = 1e-3  # the variation of a uniform state
_SHRINKING = 0.7
_STEADY = 0.02  # the change in a pattern's mean and contrast, or in a cycle's amplitude
_CREEP = 0.3  # of its contrast: how far a pattern may change as it creeps
_IN_STEP = 0.05  # of a cycle's amplitude: how far places may differ
_REPEATS, _DIFFERS = 0.15, 0.3  # mismatches
_FEWEST_SAMPLES, _FEWEST_CYCLES = 24, 6


class Still(NamedTuple):
    time: float
    cells: NDArray  # [species, cell]
    least: NDArray  # by species
    most: NDArray


class Verdict(NamedTuple):
    regime: str
    species: int = 0  # the one that shows it best
    period: float | None = None
    frequency: float | None = None  # of travelling waves: that of their strongest harmonic


TRANSIENT = Verdict("transient")


@dataclass
class Evidence:
    """The last sample and the last still are of the final state."""

    times: NDArray
    probes: NDArray  # [time, species, probe]
    stills: list[Still]
    peaks: NDArray  # by species, of the whole run
    signed: NDArray
    swings: list[tuple[float, NDArray]]  # from before the samples: times, and ranges by species
    noise_floor: float  # the relative variation that the method itself may cause
    is_noisy: bool
    is_plane: bool

    @cached_property
    def _quarters(self) -> list[tuple[NDArray, list[Still]]]:
        """The samples and stills of the third and the last. Where steps are long, each reaches back
        to the one before; where the samples span less, they are halved."""
        times, now = self.times, self.times[-1]
        first = max(int(np.searchsorted(times, now / 2, "right")) - 1, 0)
        middle = min(
            int(np.searchsorted(times, (times[first] + now) / 2, "right")) - 1, len(times) - 2
        )
        early = [each for each in self.stills if each.time <= 0.8 * now]
        earlier = [each for each in early if each.time >= now / 2] or early[-1:]
        return [
            (self.probes[max(min(first, middle - 1), 0) : middle + 1], earlier),
            (self.probes[middle:], self.stills[len(early) :]),
        ]

    @cached_property
    def _bounds(self) -> NDArray:
        """[quarter, (least, most), species]"""
        return np.array(
            [
                (
                    np.min([probes.min(axis=(0, 2)), *(each.least for each in stills)], axis=0),
                    np.max([probes.max(axis=(0, 2)), *(each.most for each in stills)], axis=0),
                )
                for probes, stills in self._quarters
            ]
        )

    @cached_property
    def _sizes(self) -> NDArray:
        return np.where(self.signed, self.peaks, self._bounds[1, 1]).clip(1e-300)

    def survivors(self) -> NDArray[np.bool_]:
        """A density is gone if it is 0, or rare and still falling quickly while none comes back."""
        is_present = self.signed | (self.stills[-1].most > 0)
        if not self._is_enough:
            return is_present
        (before, lately), now = self._bounds[:, 1], self.stills[-1].most
        is_falling = (
            (lately < _RARE * self.peaks) & (lately < before / 2) & (now < _SHRINKING * lately)
        )
        return is_present & (
            self.signed | ~is_falling | (~self.signed & (lately > 2 * before)).any()
        )

    @property
    def _is_enough(self) -> bool:
        return len(self.times) > 2 and self.stills[0].time <= 0.8 * self.times[-1]

    def verdict(self) -> Verdict:
        if not (alive := self.survivors()).any():
            return Verdict("extinct")
        if not self._is_enough:
            return TRANSIENT
        before, lately = self._bounds[:, 1, alive & ~self.signed]
        if ((lately > 2 * before) | (before > 2 * lately)).any():
            return TRANSIENT
        if self._is_uniform(alive):
            return Verdict("uniform")
        return self._in_motion(alive) or self._at_rest(alive) or TRANSIENT

    def _is_uniform(self, alive: NDArray) -> bool:
        """Flat is not enough: a pattern may be growing out of noise."""
        floor = self.noise_floor * self._sizes
        before, lately = self._bounds[:, 1] - self._bounds[:, 0]
        earlier, later = (
            np.max(
                [np.ptp(probes, axis=2).max(axis=0), *(s.most - s.least for s in stills)], axis=0
            )
            for probes, stills in self._quarters
        )
        is_flat = lately <= np.maximum(np.minimum(_FLAT * self._sizes, _SHRINKING * before), floor)
        return bool((is_flat & (later <= np.maximum(earlier, floor)))[alive].all())

    def _at_rest(self, alive: NDArray) -> Verdict | None:
        """A pattern in 2D never quite stops, as its defects move."""
        earlier = [each for each in self.stills if each.time <= 0.9 * self.times[-1]][-2:]
        stills, sizes = [earlier[0], earlier[-1], self.stills[-1]], self._sizes[alive, None]
        first, middle, last = (each.cells[alive] / sizes for each in stills)
        contrasts = last.std(axis=1)
        contrast = _rms(contrasts)
        wobble = _rms(np.ptp(self._quarters[1][0][:, alive], axis=0) / sizes) / 3
        gaps, change = np.diff([each.time for each in stills]), last - middle
        before, lately = abs(middle - first).mean() * gaps[1], abs(change).mean() * gaps[0]
        # A front changes cells in one direction, and a drift goes on at one speed.
        is_one_sided = abs(change.mean(axis=1)).mean() > 0.5 * abs(change).mean()
        is_uneven = self.is_plane and not is_one_sided and abs(lately - before) > 0.03 * before
        creeps = lately < 0.8 * before or is_uneven or self.is_noisy
        allowed = _CREEP * contrast if creeps else _FLAT * contrast + self.noise_floor
        drifts = last.mean(axis=1) - first.mean(axis=1), contrasts - first.std(axis=1)
        is_steady = max(map(_rms, drifts)) <= _STEADY * contrast
        if is_steady and max(_rms(change), wobble) <= allowed and contrast > self.noise_floor:
            return Verdict("pattern", int(np.flatnonzero(alive)[contrasts.argmax()]))
        return None

    def _in_motion(self, alive: NDArray) -> Verdict | None:
        """None unless the probes go up and down again and again."""
        is_late = self.times >= self.times[-1] / 2
        is_late[-1] = False  # It may be only a moment after the one before.
        times, probes = (
            self.times[is_late],
            np.asfortranarray(self.probes[is_late] / self._sizes[:, None]),
        )
        if len(times) < _FEWEST_SAMPLES or (self.is_noisy and self._at_rest(alive)):
            return None
        spreads = probes.std(axis=0).mean(axis=1) * alive
        if spreads.max() <= 3 * self.noise_floor:
            return None
        rough, species = min(
            (roughness(times, probes[:, s]), int(s))
            for s in np.flatnonzero(spreads >= 0.1 * spreads.max())
        )
        even, interval = np.linspace(times[0], times[-1], 2 * len(times), retstep=True)
        everywhere = np.asfortranarray(interpolated(times, probes[:, species], even))
        series = everywhere[:, everywhere.std(axis=0) >= 0.1 * everywhere.std(axis=0).max()]
        if (turns := np.median(cycles(series))) < 3:
            return None
        if not self._has_lasted(species, series):
            return self._at_rest(alive) or TRANSIENT
        repetition = None if self.is_noisy else best_repetition(series)
        mismatches = repetition.mismatches if repetition else np.ones(1)
        if repetition and np.percentile(mismatches, 75) < _REPEATS:
            return (
                self._regular(species, repetition, everywhere, interval)
                or self._at_rest(alive)
                or TRANSIENT
            )
        is_known = turns >= _FEWEST_CYCLES and (rough < RESOLVED or self.is_noisy)
        halves = [_rms(half.std(axis=0)) for half in np.array_split(series, 2)]
        if not (is_known and np.median(mismatches) > _DIFFERS and min(halves) > 0.8 * max(halves)):
            return TRANSIENT
        peak = dominant_in_time(series, interval)
        period = 1 / peak.frequency if peak and peak.share >= PROMINENT else None
        unevenness = self._unevenness(species, everywhere, *np.array_split(everywhere, 2))
        if unevenness[0] < _IN_STEP and (unevenness[1] < 1 or unevenness[0] < 1e-6):
            return Verdict("oscillating", species)
        return Verdict("irregular", species, period) if unevenness[0] >= _IN_STEP else TRANSIENT

    def _has_lasted(self, species: int, series: NDArray) -> bool:
        """No probe has only lately begun or ceased to move, and the motion is as large as it was
        before the samples begin."""
        halves = np.array([half.std(axis=0) for half in np.array_split(series, 2)])
        earlier = [swing[species] for time, swing in self.swings if time <= 0.8 * self.times[-1]]
        if earlier and self.times[0] > 0.6 * self.times[-1]:
            ratio = recent_swings(self.probes)[species] / max(earlier[-1], 1e-300)
            if not 0.85 < ratio < 1 / 0.85:
                return False
        return bool((halves.min(axis=0) > 0.1 * halves.max(axis=0)).all())

    def _regular(
        self, species: int, found: Repetition, everywhere: NDArray, interval: float
    ) -> Verdict | None:
        before, after = (_rms(part.std(axis=0)) for part in (found.before, found.after))
        shift = _rms(found.after.mean(axis=0) - found.before.mean(axis=0))
        if abs(after - before) > _STEADY / 2 * after or shift > 5 * _STEADY * after:
            return None
        count, period = len(found.before), found.period * interval
        unevenness, growth = self._unevenness(
            species, everywhere, everywhere[:count], everywhere[-count:]
        )
        if unevenness < _IN_STEP:
            is_lasting = growth < 0.1 or unevenness * after < 3 * self.noise_floor
            return Verdict("oscillating", species, period) if is_lasting else None
        # Places that are a little out of step may still be falling in.
        if abs(growth) > (0.1 if unevenness > 0.5 else 0.01):
            return None
        peak = dominant_in_time(found.after, 1)
        harmonic = max(round(peak.frequency * found.period), 1) if peak else 1
        whole = found.after[: round(count // found.period * found.period)]
        phases = np.exp(-2j * np.pi * harmonic / found.period * np.arange(len(whole)))
        amplitudes = phases @ (whole - whole.mean(axis=0))
        # In a standing wave, all places are in phase or in opposition.
        travels = abs((amplitudes**2).sum()) < 0.9 * (abs(amplitudes) ** 2).sum()
        return Verdict("waves", species, period, harmonic / period if travels else None)

    def _unevenness(
        self, species: int, series: NDArray, early: NDArray, late: NDArray
    ) -> tuple[float, float]:
        """The spread in space over that in time, and its relative growth."""
        before, after = (_rms(part.std(axis=1)) for part in (early, late))
        last = self.stills[-1]
        unseen = (last.most - last.least)[species] / self._sizes[species] / 10
        return max(after, unseen) / _rms(series.std(axis=0)), after / max(before, 1e-300) - 1


def recent_swings(probes: NDArray) -> NDArray:
    """By species: the mean range of the probes in the last samples."""
    return np.ptp(probes[-256:], axis=0).mean(axis=1)


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
