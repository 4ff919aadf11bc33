"""The one sampler of a run: it follows some scattered cells, for the observers that need more than
means and extremes.

A few cells, the *probes*, are sampled often, and give time series. About a thousand are sampled in
*snapshots*, each a quarter later in the run than the one before. The kernels take both as they step
(`kernels/grid/measuring/samples.py`). This module chooses the cells and the rate, gathers the
samples from the ranks, and keeps them in checkpoints. All times here are in ticks.
"""

from base64 import b64decode, b64encode
from bisect import bisect_right
from collections.abc import Iterable
from functools import partial
from math import floor, inf, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.block import Block
from hpc.models.grid.controllers.controller import Observation, Tick
from hpc.models.grid.observers.observer import Observer, Run
from hpc.models.grid.observers.outcomes import Outcomes
from hpc.models.grid.observers.regime.periodicity import recent_amplitudes
from hpc.models.grid.observers.sampling_rate import SamplingPlan, review
from kernels.grid.discretise.scheme import HABITAT
from kernels.grid.measuring.samples import (
    FIRST_CELL,
    MAXIMUM,
    MOST_SAMPLES,
    NEGATED_MINIMUM,
    PROBES,
    SAMPLE_SLOTS,
    SNAPSHOT_CELLS,
    SNAPSHOT_SLOTS,
    SNAPSHOTS_KEPT,
    sample_after,
    sample_time,
)

_STEPS_PER_SAMPLE, _FEWEST_STEPS_PER_SAMPLE = 100, 2  # with a fixed step: at first, and ever
_AMPLITUDES_KEPT = 6
# By dimensions, the increments of a low-discrepancy sequence, from the golden and the plastic
# ratio. Its points never line up with a pattern, and any first few of them are well spread out.
_INCREMENTS = {1: (0.0, 0.6180339887498949), 2: (0.5698402909980532, 0.7548776662466927)}
# The numbers in `Samples`, under their names in a checkpoint.
_STORED = {name: name for name in ("spacing", "sample_due", "review_at")}
_STORED |= {"still_due": "snapshot_due", "samples": "sample_count", "stills": "snapshot_count"}


class Sampler(Observer):
    measures = 0

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._samples, clock = self.block.stepper.meter.samples, self.controller.clock
        self.cells = _scattered_cells(self.block)  # indices into a padded plane; -1 if not ours
        self._samples.cells[: len(self.cells)] = self.cells
        self.tick_length = float(clock.step) if clock else 1.0
        self.is_noisy = any(each.noise is not None for each in self.system.scheme.species)
        # From before the samples that are still kept: times, and each species' amplitude then.
        self.amplitudes: list[tuple[float, NDArray]] = []

        spacing = 0  # Adaptive steps begin with a sample after every step.
        if clock:  # A sample at an observation of the outcome costs no pass of its own.
            steps_apart = run.observer(Outcomes).steps_apart
            spacing = steps_apart if steps_apart <= 2 * _STEPS_PER_SAMPLE else _STEPS_PER_SAMPLE
        plan = SamplingPlan(spacing)
        self._capacity = plan.capacity
        self._samples.spacing, self._samples.review_at = spacing, plan.wait
        self._samples.sample_due = 0
        self._coming_steps: list[int] = []  # of the samples up to the next review

    @classmethod
    def notes_bytes(cls, species: int) -> int:
        samples = MOST_SAMPLES * (1 + species * PROBES)
        snapshots = SNAPSHOTS_KEPT * (1 + species * (FIRST_CELL + SNAPSHOT_CELLS))
        return 11 * (samples + snapshots)  # A double takes 10.7 characters.

    def schedule(self, now: Tick) -> Iterable[Tick]:
        """The kernels sample at the end of a pass, so a fixed step must end one at each sample.
        Adaptive steps are sampled where they happen to end, and pause by themselves for a review.
        """
        self._review_if_due()
        if not self.controller.clock:
            return ()
        if not self._coming_steps or self._coming_steps[-1] <= now:
            samples = self._samples
            until_review = min(samples.review_at - samples.sample_count, MOST_SAMPLES)
            counts = floor(samples.sample_due / samples.spacing + 1e-6) + np.arange(until_review)
            self._coming_steps = np.ceil(sample_time(counts, samples.spacing)).astype(int).tolist()
        first = bisect_right(self._coming_steps, now)
        spare_slots = SAMPLE_SLOTS - MOST_SAMPLES  # A rollback needs the others unchanged.
        return self._coming_steps[first : first + spare_slots]

    def finalize(self, seen: Observation) -> None:
        self._review_if_due()

    def _review_if_due(self) -> None:
        """Adapt the sampling rate to what the samples have shown, and drop those not needed."""
        samples = self._samples
        if samples.sample_count < samples.review_at:
            return
        times, probes = self.probes()
        plan = SamplingPlan(samples.spacing, self._capacity)
        finest = _FEWEST_STEPS_PER_SAMPLE if self.controller.clock else 0
        plan = self.comm.on_root(partial(review, times, probes, plan, finest, self.is_noisy))
        has_grown = not self.amplitudes or times[-1] > 1.1 * self.amplitudes[-1][0]
        if has_grown and len(times) == self._capacity:
            self.amplitudes.append((float(times[-1]), recent_amplitudes(probes)))
            del self.amplitudes[:-_AMPLITUDES_KEPT]
        kept = self._sample_slots()[plan.kept or slice(None)]
        for ring in (samples.times, samples.probes):
            ring[: len(kept)] = ring[kept]
        samples.sample_count, samples.review_at = len(kept), len(kept) + plan.wait
        samples.spacing, self._capacity = plan.spacing, plan.capacity
        samples.sample_due = sample_after(times[-1], plan.spacing)

    def _sample_slots(self) -> NDArray:
        return _last_slots(self._samples.sample_count, self._capacity, SAMPLE_SLOTS)

    def _snapshot_slots(self) -> NDArray:
        return _last_slots(self._samples.snapshot_count, SNAPSHOTS_KEPT, SNAPSHOT_SLOTS)

    def probes(self) -> tuple[NDArray, NDArray]:
        """The times of the samples that are kept, and their values as [time, species, probe]."""
        slots = self._sample_slots()
        probes = self._samples.probes[slots, :, : len(self.cells)]
        self.block.reduce([probes])
        return self._samples.times[slots], probes

    def snapshots(self) -> tuple[NDArray, NDArray]:
        """The same for the snapshots, as [time, species, column]. The cells begin at FIRST_CELL."""
        slots = self._snapshot_slots()
        snapshots = self._samples.snapshots[slots, :, : FIRST_CELL + len(self.cells)]
        self.block.reduce([snapshots[..., FIRST_CELL:]], maxima=[snapshots[..., :FIRST_CELL]])
        return self._samples.times[SAMPLE_SLOTS + slots], snapshots

    def read(self, padded: NDArray, count: int = SNAPSHOT_CELLS) -> NDArray:
        """The first few cells of this state, as [species, cell]. Columns beyond the last cell that
        the habitat has are 0."""
        values = np.array([_values_at(plane, self._samples.cells[:count]) for plane in padded])
        self.block.reduce([values])
        return values

    def snapshot_of(self, padded: NDArray) -> NDArray:
        """One more snapshot, of this state. Its column for the peak so far is 0."""
        stepper, masked = self.block.stepper, self.system.scheme.masked
        inside = stepper.planes[HABITAT.index] != 0 if masked else True
        extremes = np.zeros((len(padded), FIRST_CELL))
        for row, field in zip(extremes, padded[stepper.window], strict=True):
            row[NEGATED_MINIMUM] = -field.min(initial=inf, where=inside)
            row[MAXIMUM] = field.max(initial=-inf, where=inside)
        self.block.reduce(maxima=[extremes])
        return np.hstack([extremes, self.read(padded, len(self.cells))])

    def notes(self) -> dict[str, Any]:
        arrays = *self.probes(), *self.snapshots()
        stored = {
            "sampling": {key: getattr(self._samples, name) for key, name in _STORED.items()},
            "capacity": self._capacity,
            "swings": [(time, amplitudes.tolist()) for time, amplitudes in self.amplitudes],
            "arrays": [b64encode(values.tobytes()).decode() for values in arrays],
        }
        return {"regime": stored}

    def restore(self, notes: dict[str, Any]) -> None:
        """If its notes are None, the sampling starts now."""
        samples, stored = self._samples, notes["regime"]
        if stored is None:
            samples.sample_due = sample_after(self.controller.now, samples.spacing)
            return
        for key, name in _STORED.items():
            setattr(samples, name, stored["sampling"][key])
        self._capacity = stored["capacity"]
        self.amplitudes = [(time, np.array(amplitudes)) for time, amplitudes in stored["swings"]]
        times, probes, snapshot_times, snapshots = (
            np.frombuffer(b64decode(each)) for each in stored["arrays"]
        )
        sample_slots, snapshot_slots = self._sample_slots(), self._snapshot_slots()
        samples.times[sample_slots] = times
        samples.times[SAMPLE_SLOTS + snapshot_slots] = snapshot_times
        # Each rank takes back only its own cells, since they will be summed over the ranks again.
        is_own = self.cells >= 0
        for ring, slots, values, is_wanted in (
            (samples.probes, sample_slots, probes, is_own[:PROBES]),
            (samples.snapshots, snapshot_slots, snapshots, np.append([True] * FIRST_CELL, is_own)),
        ):
            shape = len(slots), ring.shape[1], len(is_wanted)
            ring[slots, :, : len(is_wanted)] = values.reshape(shape) * is_wanted


def _last_slots(count: int, kept: int, slots: int) -> NDArray:
    """In a ring of that many slots, those of the last `kept` among `count` entries."""
    return np.arange(max(count - kept, 0), count) % slots


def _scattered_cells(block: Block) -> NDArray[np.int64]:
    """Distinct cells of the largest patch, which are the same on any number of ranks. Each is an
    index into this rank's padded plane, or -1 if another rank holds it. Collective."""
    shape, scheme = block.grid.shape, block.system.scheme
    # Many points are lost outside a mask, and on a small grid many fall into the same cell.
    tries = 32 if scheme.masked else 3 if prod(shape) < 4 * SNAPSHOT_CELLS else 1
    points = np.mod(0.5 + np.outer(_INCREMENTS[scheme.ndim], np.arange(tries * SNAPSHOT_CELLS)), 1)
    rows, columns = (points * np.c_[list(shape)]).astype(int)
    surely_inside = np.ravel_multi_index(block.patches.first_cells[0], shape)
    flat = np.append(rows * shape[1] + columns, surely_inside)
    rows, columns = np.divmod(flat[np.sort(np.unique(flat, return_index=True)[1])], shape[1])
    is_own = (rows >= block.rows.start) & (rows < block.rows.stop)
    is_own &= (columns >= block.columns.start) & (columns < block.columns.stop)
    pitch = block.stepper.padded().strides[1] // 8
    indices = np.where(is_own, (rows - block.corner[0]) * pitch + columns - block.corner[1], -1)
    if scheme.masked:
        patch_numbers = _values_at(block.stepper.memory.landscape[HABITAT.index], indices)
        is_inside = (patch_numbers == 1).astype(int)
        block.comm.allreduce_sum(is_inside)
        indices = indices[is_inside > 0]
    return indices[:SNAPSHOT_CELLS]


def _values_at(plane: NDArray, cells: NDArray) -> NDArray:
    """0 for a cell of another rank. A rank may have no cells at all."""
    values = np.zeros(len(cells))
    values[cells >= 0] = plane.ravel()[cells[cells >= 0]]
    return values
