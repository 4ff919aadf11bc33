"""Keeps a run's trace going, stores it in checkpoints, and judges it at the end."""

from base64 import b64decode, b64encode
from bisect import bisect_right
from functools import partial
from math import floor, inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.reaction_diffusion.block import Block
from hpc.models.reaction_diffusion.outcomes import Outcomes
from hpc.models.reaction_diffusion.regime.cells import middle_of, scattered_cells
from hpc.models.reaction_diffusion.regime.evidence import TRANSIENT, Evidence, Still, Verdict
from hpc.models.reaction_diffusion.regime.rhythm import recent_swings
from hpc.models.reaction_diffusion.regime.sampling import Plan, review
from hpc.models.reaction_diffusion.regime.spectra import PROMINENT, dominant_in_space, wave_speed
from hpc.models.reaction_diffusion.regime.verdict import judge
from kernels.reaction_diffusion.trace import (
    FIRST_CELL,
    MOST,
    MOST_SAMPLES,
    NEGATED_LEAST,
    PEAK,
    PROBES,
    SAMPLE_SLOTS,
    SAMPLING,
    STILL_CELLS,
    STILL_SLOTS,
    STILLS_KEPT,
    sample_after,
    sample_time,
)

_SWINGS_KEPT = 6
_FEWEST_STEPS = 2  # between samples
_FEWEST_WAVES = 3  # that are no mere shape of a landscape
_ROUNDING = 1e-9
_MEASURES = ("wavelength", "period", "wave_speed")


def bytes_of_notes(species: int) -> int:
    values = MOST_SAMPLES * (1 + species * PROBES) + STILLS_KEPT * (
        1 + species * (FIRST_CELL + STILL_CELLS)
    )
    return 11 * values


class RegimeWatch:
    """With fixed steps it counts time in those, and is given their length as `step` and the first
    `spacing` of its samples. All ranks call its methods together."""

    def __init__(
        self, block: Block, step: float = 0, spacing: int = 0, tolerance: float = 0
    ) -> None:
        self._block, self._step, self._tolerance = block, step, tolerance
        self._trace, cells = block.stepper.trace, scattered_cells(block)
        self._sampling, self._cells = self._trace.sampling[0], len(cells)
        self._trace.cells[: len(cells)] = cells
        plan = Plan(spacing)
        self._trace.sampling[0], self._capacity = (spacing, 0, 0, 0, plan.wait, 0), plan.capacity
        self._is_noisy = any(each.noise is not None for each in block.system.scheme.species)
        self._swings: list[tuple[float, NDArray]] = []
        self._coming: list[int] = []
        self._found = self._named(TRANSIENT, None)

    def coming_steps(self, now: int, last: int) -> list[int]:
        """Those of the next samples toward step `last`. After the last of them, `review_if_due`
        must be called."""
        if not self._coming or self._coming[-1] <= now:
            spacing, due, _, samples, review_at, _ = self._sampling.item()
            counts = floor(due / spacing + 1e-6) + np.arange(min(review_at - samples, MOST_SAMPLES))
            self._coming = np.ceil(sample_time(counts, spacing)).astype(int).tolist()
        first = bisect_right(self._coming, now)
        stop = min(bisect_right(self._coming, last) + 1, first + SAMPLE_SLOTS - MOST_SAMPLES)
        return self._coming[first:stop]

    def review_if_due(self) -> None:
        sampling, trace = self._sampling, self._trace
        if sampling["samples"] < sampling["review_at"]:
            return
        times, probes = self._samples()
        finest = _FEWEST_STEPS if self._step else 0.0
        plan = Plan(float(sampling["spacing"]), self._capacity)
        plan = self._block.comm.on_root(
            partial(review, times, probes, plan, finest, self._is_noisy)
        )
        if len(times) == self._capacity and not (
            self._swings and times[-1] < 1.1 * self._swings[-1][0]
        ):
            self._swings = [
                *self._swings[1 - _SWINGS_KEPT :],
                (float(times[-1]), recent_swings(probes)),
            ]
        slots = self._sample_slots()[plan.kept or slice(None)]
        trace.times[: len(slots)], trace.probes[: len(slots)] = (
            trace.times[slots],
            trace.probes[slots],
        )
        sampling["samples"], sampling["review_at"] = len(slots), len(slots) + plan.wait
        sampling["spacing"], self._capacity = plan.spacing, plan.capacity
        sampling["sample_due"] = sample_after(times[-1], plan.spacing)

    def _sample_slots(self) -> NDArray:
        return _last_slots(self._sampling["samples"], self._capacity, SAMPLE_SLOTS)

    def _still_slots(self) -> NDArray:
        return _last_slots(self._sampling["stills"], STILLS_KEPT, STILL_SLOTS)

    def _samples(self) -> tuple[NDArray, NDArray]:
        probes = self._trace.probes[slots := self._sample_slots(), :, : self._cells]
        self._block.pool([probes], [])
        return self._trace.times[slots], probes

    def _pooled(self, stills: NDArray) -> NDArray:
        self._block.pool([stills[..., FIRST_CELL:]], [stills[..., :FIRST_CELL]])
        return stills

    def _stills(self) -> tuple[NDArray, NDArray]:
        slots = self._still_slots()
        stills = self._trace.stills[slots, :, : FIRST_CELL + self._cells]
        return self._trace.times[SAMPLE_SLOTS + slots], self._pooled(stills)

    def conclude(self, time: float, padded: NDArray, outcomes: Outcomes) -> None:
        """`padded` is the final state."""
        block, system = self._block, self._block.system
        whole, largest = self._evidence(time, padded)

        def judged() -> tuple[Verdict, NDArray]:
            if (survivors := outcomes.survivors()) is not None:
                own = outcomes.survivors(patches=1)
                return Verdict("uniform" if any(own or ()) else "extinct"), np.array(survivors)
            is_forced = time * (self._step or 1) / 2 < system.forced_until < inf
            return TRANSIENT if is_forced else judge(largest), whole.survivors()

        verdict, survivors = block.comm.on_root(judged)
        self._found = self._named(verdict, survivors)
        measures = self._measures(verdict, padded[block.stepper.window][verdict.species])
        self._found |= {name: float(f"{value:.5g}") for name, value in measures.items() if value}

    def _measures(self, verdict: Verdict, field: NDArray) -> dict[str, float | None]:
        block, system, grid, unit = (
            self._block,
            self._block.system,
            self._block.grid,
            self._step or 1,
        )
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

    def _evidence(self, time: float, padded: NDArray) -> tuple[Evidence, Evidence]:
        """For the whole habitat, and for its largest patch."""
        block, cells = self._block, self._trace.cells[: self._cells]
        (times, probes), (still_times, stills) = self._samples(), self._stills()
        last = np.zeros((1, *stills.shape[1:]))
        last[0, :, FIRST_CELL:] = np.where(cells >= 0, padded.reshape(len(padded), -1)[:, cells], 0)
        inside = block.stepper.planes[0] != 0 if block.system.scheme.masked else True
        for own, field in zip(last[0], padded[block.stepper.window], strict=True):
            own[NEGATED_LEAST] = -field.min(initial=inf, where=inside)
            own[MOST] = field.max(initial=-inf, where=inside)
        last = self._pooled(last)
        peaks = np.max([*stills[-1:, :, PEAK], last[0, :, :FIRST_CELL].max(axis=1)], axis=0)
        each = zip(
            [*still_times[still_times < time], time],
            [*stills[still_times < time], last[0]],
            strict=True,
        )
        whole = [Still(t, v[:, FIRST_CELL:], -v[:, NEGATED_LEAST], v[:, MOST]) for t, v in each]
        probes = np.concatenate([probes[times < time], whole[-1].cells[None, :, :PROBES]])
        evidence = partial(
            Evidence,
            np.append(times[times < time], time),
            probes,
            peaks=np.maximum(peaks, abs(probes).max(axis=(0, 2))),
            signed=np.array([each.signed for each in block.system.scheme.species]),
            swings=self._swings,
            noise_floor=max(_ROUNDING, self._tolerance),
            is_noisy=self._is_noisy,
            is_forced=block.system.forced_until == inf and not self._is_noisy,
            is_plane=min(block.grid.shape) > 1,
        )
        if block.patches.count == 1:
            return (both := evidence(whole)), both
        seen = [Still(s.time, s.cells, s.cells.min(axis=1), s.cells.max(axis=1)) for s in whole]
        return evidence(whole), evidence(seen)

    def _named(self, verdict: Verdict, survivors: NDArray | None) -> dict[str, Any]:
        names = (
            None if survivors is None else np.array(self._block.system.names)[survivors].tolist()
        )
        return {"regime": verdict.regime, "survivors": names} | dict.fromkeys(_MEASURES)

    def findings(self) -> dict[str, Any]:
        """Transient until the run has been concluded."""
        return self._found

    def notes(self) -> dict[str, Any]:
        arrays = [
            b64encode(values.tobytes()).decode() for values in (*self._samples(), *self._stills())
        ]
        sampling = dict(zip(SAMPLING.names or (), self._sampling.item(), strict=True))
        swings = [(time, swing.tolist()) for time, swing in self._swings]
        return {
            "regime": {
                "sampling": sampling,
                "capacity": self._capacity,
                "swings": swings,
                "arrays": arrays,
            }
        }

    def restore(self, notes: dict[str, Any], time: float) -> None:
        """A run from before there were regimes is watched from here on."""
        trace, sampling = self._trace, self._sampling
        if "regime" not in notes:
            sampling["sample_due"] = sample_after(time, sampling["spacing"])
            return
        for name, value in notes["regime"]["sampling"].items():
            sampling[name] = value
        self._capacity = notes["regime"]["capacity"]
        self._swings = [(time, np.array(swing)) for time, swing in notes["regime"]["swings"]]
        times, probes, still_times, stills = (
            np.frombuffer(b64decode(each)) for each in notes["regime"]["arrays"]
        )
        slots, is_own = self._still_slots(), trace.cells[: self._cells] >= 0
        trace.times[self._sample_slots()], trace.times[SAMPLE_SLOTS + slots] = times, still_times
        for into, where, values, wanted in (
            (trace.probes, self._sample_slots(), probes, is_own[:PROBES]),
            (trace.stills, slots, stills, np.append([True] * FIRST_CELL, is_own)),
        ):
            into[where, :, : len(wanted)] = (
                values.reshape(len(where), into.shape[1], len(wanted)) * wanted
            )


def _last_slots(count: int, kept: int, slots: int) -> NDArray:
    return np.arange(max(count - kept, 0), count) % slots
