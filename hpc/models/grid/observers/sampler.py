"""Keeps a run's trace going, and stores it in checkpoints."""

from base64 import b64decode, b64encode
from bisect import bisect_right
from functools import partial
from math import floor, inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.block import Block
from hpc.models.grid.observers.regime.cells import scattered_cells, values_at
from hpc.models.grid.observers.regime.rhythm import recent_swings
from hpc.models.grid.observers.sampling_rate import Plan, review
from kernels.grid.measuring.samples import (
    FIRST_CELL,
    MOST,
    MOST_SAMPLES,
    NEGATED_LEAST,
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


def bytes_of_notes(species: int) -> int:
    samples = MOST_SAMPLES * (1 + species * PROBES)
    stills = STILLS_KEPT * (1 + species * (FIRST_CELL + STILL_CELLS))
    return 11 * (samples + stills)  # A double takes 10.7 characters.


class RegimeWatch:
    """With fixed steps it counts time in those, and is given their length as `step` and the first
    `spacing` of its samples. All ranks call its methods together."""

    def __init__(self, block: Block, step: float = 0, spacing: int = 0) -> None:
        self.block, self.unit, self._finest = block, step or 1, _FEWEST_STEPS if step else 0
        self._trace, cells = block.stepper.trace, scattered_cells(block)
        self._sampling, self._cells = self._trace.sampling[0], len(cells)
        self._trace.cells[: len(cells)] = cells
        plan = Plan(spacing)
        self._trace.sampling[0], self._capacity = (spacing, 0, 0, 0, plan.wait, 0), plan.capacity
        self.is_noisy = any(each.noise is not None for each in block.system.scheme.species)
        self.swings: list[tuple[float, NDArray]] = []
        self._coming: list[int] = []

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
        times, probes = self.samples()
        plan = Plan(float(sampling["spacing"]), self._capacity)
        plan = self.block.comm.on_root(
            partial(review, times, probes, plan, self._finest, self.is_noisy)
        )
        is_due = not self.swings or times[-1] > 1.1 * self.swings[-1][0]
        if is_due and len(times) == self._capacity:
            self.swings.append((float(times[-1]), recent_swings(probes)))
            del self.swings[:-_SWINGS_KEPT]
        slots = self._sample_slots()[plan.kept or slice(None)]
        for ring in (trace.times, trace.probes):
            ring[: len(slots)] = ring[slots]
        sampling["samples"], sampling["review_at"] = len(slots), len(slots) + plan.wait
        sampling["spacing"], self._capacity = plan.spacing, plan.capacity
        sampling["sample_due"] = sample_after(times[-1], plan.spacing)

    def _sample_slots(self) -> NDArray:
        return _last_slots(self._sampling["samples"], self._capacity, SAMPLE_SLOTS)

    def _still_slots(self) -> NDArray:
        return _last_slots(self._sampling["stills"], STILLS_KEPT, STILL_SLOTS)

    def samples(self) -> tuple[NDArray, NDArray]:
        probes = self._trace.probes[slots := self._sample_slots(), :, : self._cells]
        self.block.pool([probes], [])
        return self._trace.times[slots], probes

    def _pooled(self, stills: NDArray) -> NDArray:
        self.block.pool([stills[..., FIRST_CELL:]], [stills[..., :FIRST_CELL]])
        return stills

    def stills(self) -> tuple[NDArray, NDArray]:
        slots = self._still_slots()
        stills = self._trace.stills[slots, :, : FIRST_CELL + self._cells]
        return self._trace.times[SAMPLE_SLOTS + slots], self._pooled(stills)

    def still_of(self, padded: NDArray) -> NDArray:
        """[species, column], with no peaks."""
        block, cells = self.block, self._trace.cells[: self._cells]
        still = np.zeros((len(padded), FIRST_CELL + len(cells)))
        still[:, FIRST_CELL:] = [values_at(plane, cells) for plane in padded]
        inside = block.stepper.planes[0] != 0 if block.system.scheme.masked else True
        for own, field in zip(still, padded[block.stepper.window], strict=True):
            own[NEGATED_LEAST] = -field.min(initial=inf, where=inside)
            own[MOST] = field.max(initial=-inf, where=inside)
        return self._pooled(still)

    def notes(self) -> dict[str, Any]:
        arrays = [
            b64encode(values.tobytes()).decode() for values in (*self.samples(), *self.stills())
        ]
        sampling = dict(zip(SAMPLING.names or (), self._sampling.item(), strict=True))
        swings = [(time, swing.tolist()) for time, swing in self.swings]
        return {
            "regime": {
                "sampling": sampling,
                "capacity": self._capacity,
                "swings": swings,
                "arrays": arrays,
            }
        }

    def restore(self, notes: dict[str, Any], time: float) -> None:
        """If its notes are None, the watch starts at this time."""
        trace, sampling = self._trace, self._sampling
        if notes["regime"] is None:
            sampling["sample_due"] = sample_after(time, sampling["spacing"])
            return
        for name, value in notes["regime"]["sampling"].items():
            sampling[name] = value
        self._capacity = notes["regime"]["capacity"]
        self.swings = [(time, np.array(swing)) for time, swing in notes["regime"]["swings"]]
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
