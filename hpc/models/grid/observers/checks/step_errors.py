"""Estimates the truncation error of a fixed step, and adds it up over the run.

Each time the run has grown by a tenth, a few steps in a row are recorded in some scattered cells.
For a method of order p, the error of one step is then about the finite difference of order p + 1
between those states, over (p + 1)!.

Errors always add up over a long run, but most only shift a cycle or a front a little in time. They
matter in two cases. The steps may be coarse for what happens in them. Or a cycle's amplitude may
grow or fade steadily, and about as fast as the errors would make it, as Euler's steps do to the
closed orbits of Lotka and Volterra.
"""

from math import exp, factorial, inf, log
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.controllers.controller import SWINGS, Observation
from hpc.models.grid.failure import LEAVE_IT_OPEN, Failure
from hpc.models.grid.observers.checks.fixed_step import FixedStepCheck
from hpc.models.grid.observers.checks.forcing import ShortPulses
from hpc.models.grid.observers.observer import Run
from hpc.models.grid.observers.sampler import Sampler
from kernels.grid.stepping.methods import METHODS

_CELLS = 256
_LEAST_GAP, _GROWTH = 8, 0.1  # between two records: in steps, and as a share of the run so far
_COARSE = 0.02  # a step's error over its change
_NOTABLE = 0.1  # the errors' sum over the species' size, or the logarithm of a spurious growth
_RUINOUS = log(10)  # such a logarithm
# Steps that err by e in one cycle make its amplitude grow by about pi e. Here e is known from a
# dozen records, and less well for a spiky cycle. A trend within this factor of it may be theirs.
_UNCERTAINTY = 4.0
# Amplitudes are taken in windows of steps, each of which ends √2 times as late as the one before.
_FIRST_WINDOW, _WINDOWS_KEPT = 400, 3


class StepErrors(FixedStepCheck):
    """It records nothing in a noisy run, where the differences would show only the noise."""

    measures = 0
    listens_to = SWINGS

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        scheme, self._sampler = self.system.scheme, run.observer(Sampler)
        self._order, species = len(METHODS[scheme.method]), len(scheme.species)
        self._record: list[NDArray] = []  # the steps in a row so far, each as [species, cell]
        self._doubts: list[str] = []
        self._state: dict[str, Any] = {  # as a checkpoint has it
            "due": inf if scheme.noises else _LEAST_GAP,  # the first step of the next record
            "counted_to": 0,  # the last step of the record before
            "earlier": None,  # the state at that step
            # By species: its largest mean, and the sums of errors and of changes over its size.
            **{key: [0.0] * species for key in ("largest", "errors", "changes")},
            "windows": [_window(0, _FIRST_WINDOW, species)],
        }

    @classmethod
    def notes_bytes(cls, species: int) -> int:
        states = 2 + max(map(len, METHODS.values()))
        return 26 * _CELLS * species * states  # A number takes up to 26 characters.

    def schedule(self, now: int) -> list[int]:
        return [self._state["due"] + len(self._record)]

    def handle(self, seen: Observation) -> None:
        if seen.measured & SWINGS:
            self._widen_window(seen.tick, seen.extremes[0])
        if seen.tick == self._state["due"] + len(self._record):
            stepper = self.block.stepper
            held = self._sampler.read(stepper.padded(), _CELLS)
            self._record.append(np.ldexp(held, -stepper.memory.doublings[:, None]))
            if len(self._record) == self._order + 2:
                self._add_record(seen.tick, held)

    def _widen_window(self, steps: int, extremes: list[list[float]]) -> None:
        """Take in each species' (-minimum, maximum) in the largest patch."""
        windows = self._state["windows"]
        if steps > windows[-1]["last"]:
            del windows[:-_WINDOWS_KEPT]
            windows.append(_window(steps, int(steps * 2**0.5), len(extremes)))
        for so_far, (negated_least, most) in zip(windows[-1]["extremes"], extremes, strict=True):
            so_far[:] = max(so_far[0], negated_least), max(so_far[1], most)

    def _add_record(self, steps: int, held: NDArray) -> None:
        """Let this record stand for all the steps since the one before. `held` is its last state,
        in which a rare species is magnified, so that its errors count for nothing."""
        state, states = self._state, np.array(self._record)
        # The habitat may have fewer cells than there are columns, and the rest are 0.
        cells = min(_CELLS, self.block.patches.cells[0])

        def mean_size(values: NDArray) -> NDArray:
            return abs(values).sum(axis=1) / cells

        errors = mean_size(np.diff(states, self._order + 1, axis=0)[0] / factorial(self._order + 1))
        changes, sizes = mean_size(states[1] - states[0]), mean_size(held)
        # Steps that only go to and fro leave no error behind, so count those that got somewhere.
        earlier = states[-1] if state["earlier"] is None else np.array(state["earlier"])
        count, progress = steps - state["counted_to"], mean_size(states[-1] - earlier)
        useful = np.minimum(count, progress / np.maximum(np.maximum(changes, errors), 1e-300))
        # A species that has shrunk is weighed by what it was, and one that grows by what it is.
        is_growing = (np.diff(abs(states).sum(axis=2), axis=0) > 0).all(axis=0)
        largest = np.maximum(state["largest"], sizes)
        weights = useful / np.maximum(np.where(is_growing, sizes, largest), 1e-300)

        window, self._record = state["windows"][-1], []
        window["errors"] = (window["errors"] + errors * count).tolist()
        state.update(
            largest=largest.tolist(),
            errors=(state["errors"] + errors * weights).tolist(),
            changes=(state["changes"] + changes * weights).tolist(),
            earlier=states[-1].tolist(),
            counted_to=steps,
            due=steps + max(_LEAST_GAP, int(_GROWTH * steps)),
        )

    def finalize(self, seen: Observation) -> None:
        step = f"time.step = {self.controller.step:g}"
        for s, name in enumerate(self.system.names):
            errors, changes = self._state["errors"][s], self._state["changes"][s]
            if abs(growth := seen.tick * self._spurious_growth_rate(s)) > _NOTABLE:
                text = (
                    f"the swings of {name} {'grow' if growth > 0 else 'die away'} about as fast as "
                    f"the errors of {step} would make them, which is by a factor of "
                    f"{exp(min(abs(growth), 700)):.2g} in this run."
                )
                self._doubts.append(text)
                if growth > _RUINOUS:
                    seen.fail(Failure(f"the run cannot be trusted: {text}"))
            elif errors > max(_NOTABLE, _COARSE * changes):
                self._doubts.append(
                    f"{step} is coarse for {name}: its changes are wrong by about "
                    f"{100 * min(errors / (changes or errors), 1):.0f} %."
                )

    def _spurious_growth_rate(self, s: int) -> float:
        """The rate per step at which a species' amplitude changes, if it does so steadily and about
        as fast as the errors could make it. Otherwise 0."""
        windows = self._state["windows"][:-1]
        amplitudes = np.array([sum(each["extremes"][s]) for each in windows])
        if len(windows) < _WINDOWS_KEPT or not amplitudes.min() > 0:
            return 0.0
        lengths = np.array([each["last"] - each["first"] for each in windows])
        errors = [each["errors"][s] for each in windows]
        expected = np.pi * (errors / amplitudes).sum() / lengths.sum()
        growths = np.diff(np.log(amplitudes))
        # A cycle that grows is widest at its window's end, and one that fades at the start.
        rates = growths / (lengths[1:] if growths[0] > 0 else lengths[:-1])
        matches = (expected / _UNCERTAINTY < abs(rates)) & (abs(rates) < expected * _UNCERTAINTY)
        return float(min(rates, key=abs)) if matches.all() and rates.prod() > 0 else 0.0

    def warnings(self) -> list[str]:
        """All would give the same advice, so one is enough."""
        if self.run.observer(ShortPulses).is_missed:
            return []
        return [f"{text} {LEAVE_IT_OPEN}" for text in self._doubts[:1]]

    def notes(self) -> dict[str, Any]:
        record = [each.tolist() for each in self._record]
        return {"checks": {"errors": self._state | {"record": record}}}

    def restore(self, notes: dict[str, Any]) -> None:
        """If its notes are None, the check starts now."""
        if stored := notes["checks"]["errors"]:
            self._state = dict(stored)
            self._record = list(map(np.array, self._state.pop("record")))
        else:
            self._state["due"] += self.controller.now
            self._state["counted_to"] = self.controller.now


def _window(first: int, last: int, species: int) -> dict[str, Any]:
    """For those steps: each species' (-minimum, maximum), and the sum of its errors in a cell."""
    extremes = [[-inf, -inf] for _ in range(species)]
    return {"first": first, "last": last, "extremes": extremes, "errors": [0.0] * species}
