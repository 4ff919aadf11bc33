"""Adds up the errors of a fixed step, whatever causes them.

Each time the run has grown by a tenth, a few steps in a row are recorded in some scattered cells.
The error of a step is then known: for a method of order p, it is about the difference of order
p + 1 between those states, over (p + 1)!. That is what shorter steps would have done otherwise.
No state shows a pulse that falls between two steps, so formulas in t are also summed over shorter
steps.

Errors always add up over a long run, but most only shift a cycle or a front a little in time. They
matter if the steps are coarse for what happens in them, or if a species' swings grow or fade
steadily, and by about as much as the errors come to.
"""

from math import exp, factorial, inf, log
from typing import Any

import numpy as np

from hpc.models.grid.block import Block
from hpc.models.grid.observers.checks.forcing import parts_in_time, values_at_steps
from hpc.models.grid.observers.regime.cells import values_at
from hpc.models.grid.system import LEAVE_IT_OPEN, Failure
from kernels.grid.stepping.methods import METHODS, stage_weights

_CELLS = 256
_MOST_SPLIT, _PARTS = 200_000, 8  # so many steps of a formula in t are split into so many
_LEAST_GAP, _GROWTH = 8, 0.1  # between two records: in steps, and as a share of the run so far
_COARSE = 0.02  # a step's error over its change
_NOTABLE = 0.1  # the errors' sum over the species' size, or the logarithm of a false growth
_RUINOUS = log(10)
# Steps that err by e in a cycle make its swing grow by about pi e. That is known from a dozen
# records, and less well for a spiky cycle. So within this factor of it, a trend may be theirs.
_ABOUT = 4.0
_FIRST_WINDOW, _WINDOWS_KEPT = 400, 3  # Each ends 1.41 times as late as the one before.


def bytes_of_record(species: int) -> int:
    """In a checkpoint's notes, where a number takes up to 26 characters."""
    return 26 * _CELLS * species * (2 + max(map(len, METHODS.values())))


class StepErrors:
    """What it finds is the same on every rank. With noise, the differences would only show that."""

    def __init__(self, block: Block) -> None:
        self._block, scheme = block, block.system.scheme
        self._order, species = len(METHODS[scheme.method]), len(scheme.species)
        self._notes: dict[str, Any] = {
            "due": inf if scheme.noises else _LEAST_GAP,  # the first step of the next record
            "counted_to": 0,
            "record": [],
            "earlier": None,  # the last state of the record before
            # By species: its largest mean, and the sums of errors and of changes, over its size.
            **{key: [0.0] * species for key in ("largest", "errors", "changes")},
            "windows": [_window(0, _FIRST_WINDOW, species)],
        }

    def next_step(self) -> float:
        """At which `record` must be called."""
        return self._notes["due"] + len(self._notes["record"])

    def record(self, steps: int) -> None:
        """Collective."""
        notes, stepper = self._notes, self._block.stepper
        state = np.array(
            [values_at(plane, stepper.trace.cells[:_CELLS]) for plane in stepper.padded()]
        )
        self._block.pool([state], [])
        notes["record"].append(np.ldexp(state, -stepper.memory.doublings[:, None]))
        if len(notes["record"]) < self._order + 2:
            return
        states, count = np.array(notes["record"]), steps - notes["counted_to"]
        errors = abs(np.diff(states, self._order + 1, axis=0)[0]) / factorial(self._order + 1)
        # Scattered cells may be fewer than there is room for, and the rest are 0.
        cells = min(states.shape[2], sum(self._block.patches.cells[:1]))
        errors, changes, sizes = (
            values.sum(axis=1) / cells
            for values in (errors, abs(states[1] - states[0]), abs(state))
        )
        # What has shrunk is held against what it was, and what is growing against what it is.
        earlier = states[-1] if notes["earlier"] is None else np.array(notes["earlier"])
        is_growing = (np.diff(abs(states).sum(axis=2), axis=0) > 0).all(axis=0)
        largest = np.maximum(notes["largest"], sizes)
        # Steps that only go to and fro leave no error behind, so count those that got somewhere.
        progress = abs(states[-1] - earlier).sum(axis=1) / cells
        useful = np.minimum(count, progress / np.maximum(np.maximum(changes, errors), 1e-300))
        weights = useful / np.maximum(np.where(is_growing, sizes, largest), 1e-300)
        window = notes["windows"][-1]
        window["errors"] = (window["errors"] + errors * count).tolist()
        notes.update(
            largest=largest.tolist(),
            errors=(notes["errors"] + errors * weights).tolist(),
            changes=(notes["changes"] + changes * weights).tolist(),
            record=[],
            earlier=states[-1].tolist(),
            counted_to=steps,
            due=steps + max(_LEAST_GAP, int(_GROWTH * steps)),
        )

    def observe(self, steps: int, extremes: list[list[float]]) -> None:
        """Takes in each species' (-minimum, maximum)."""
        windows = self._notes["windows"]
        if steps > windows[-1]["last"]:
            del windows[:-_WINDOWS_KEPT]
            windows.append(_window(steps, int(steps * 2**0.5), len(extremes)))
        for kept, (below, most) in zip(windows[-1]["extremes"], extremes, strict=True):
            kept[:] = max(kept[0], below), max(kept[1], most)

    def _false_growth(self, s: int, steps: int) -> float:
        """The logarithm of the factor by which its swings would change in so many steps, if they
        change as the errors could make them; or else 0."""
        windows = self._notes["windows"][:-1]
        swings = np.array([sum(each["extremes"][s]) for each in windows])
        if len(windows) < _WINDOWS_KEPT or not swings.min() > 0:
            return 0.0
        lengths = np.array([each["last"] - each["first"] for each in windows])
        of_errors = np.pi * ([each["errors"][s] for each in windows] / swings).sum() / lengths.sum()
        growths = np.diff(np.log(swings))
        # A swing that grows is widest at its window's end, and one that fades at the start.
        rates = growths / (lengths[1:] if growths[0] > 0 else lengths[:-1])
        is_theirs = (of_errors / _ABOUT < abs(rates)) & (abs(rates) < of_errors * _ABOUT)
        if not (is_theirs.all() and rates.prod() > 0):
            return 0.0
        return steps * float(min(rates, key=abs))

    def _misses_pulses(self, steps: int) -> bool:
        """Whether the sum of a formula in t over the steps is notably wrong."""
        system, scheme = self._block.system, self._block.system.scheme
        whole = np.arange(int(min(steps, _MOST_SPLIT, system.forced_until / scheme.step * 2)))
        # Each step's parts are shifted by the golden ratio, so that no period escapes them all.
        finer = whole[:, None] + (np.arange(_PARTS) + whole[:, None] * 0.618034 % 1) / _PARTS
        stages = whole[:, None] + [stage.moment for stage in METHODS[scheme.method]]
        formulas = system.landscape.formulas_of(scheme.species) if len(whole) else []
        for part in filter(None, parts_in_time(formulas)):
            fine, taken = (values_at_steps(part, each, scheme.step) for each in (finer, stages))
            error = abs((taken @ stage_weights(scheme.method)).sum() - fine.mean(axis=1).sum())
            varied = abs(fine - np.median(fine)).mean(axis=1).sum()
            # A single jump may be a step late.
            if error > max(_NOTABLE * varied, 1.5 * np.ptp(taken), 1e-9 * abs(fine).sum()):
                return True
        return False

    def verdict(self, steps: int) -> tuple[Failure | None, list[str]]:
        """At the end of a run: why it is ruined, and its warnings."""
        step, doubts = f"time.step = {self._block.system.scheme.step:g}", []
        if self._misses_pulses(steps):
            doubts.append(f"a formula in t changes too quickly for {step}, as in a short pulse.")
        for s, name in enumerate(self._block.system.names):
            errors, changes = (self._notes[key][s] for key in ("errors", "changes"))
            if abs(growth := self._false_growth(s, steps)) > _NOTABLE:
                text = (
                    f"the swings of {name} {'grow' if growth > 0 else 'die away'} about as fast as "
                    f"the errors of {step} would make them, which is by a factor of "
                    f"{exp(min(abs(growth), 700)):.2g} in this run."
                )
                if growth > _RUINOUS:
                    return Failure(f"the run cannot be trusted: {text}"), []
                doubts.append(text)
            elif errors > max(_NOTABLE, _COARSE * changes):
                doubts.append(
                    f"{step} is coarse for {name}: its changes are wrong by about "
                    f"{100 * min(errors / (changes or errors), 1):.0f} %."
                )
        return None, [f"{text} {LEAVE_IT_OPEN}" for text in doubts[:1]]

    def notes(self) -> dict[str, Any]:
        record = [state.tolist() for state in self._notes["record"]]
        return self._notes | {"record": record}

    def restore(self, notes: dict[str, Any] | None, steps: int) -> None:
        """With no notes, the check starts at this step."""
        if notes:
            self._notes = notes | {"record": list(map(np.array, notes["record"]))}
        else:
            self._notes["due"] += steps
            self._notes["counted_to"] = steps


def _window(first: int, last: int, species: int) -> dict[str, Any]:
    """Of steps: each species' extremes, and the sum of its errors in a cell."""
    extremes = [[-inf, -inf] for _ in range(species)]
    return {"first": first, "last": last, "extremes": extremes, "errors": [0.0] * species}
