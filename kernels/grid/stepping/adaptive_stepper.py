"""Adaptive steps over one rank's block, and the states in between.

`run_steps` is a state machine. It goes on until it needs something from outside, and returns that
request. Called again, it picks up where it was. So one rank with a small grid takes thousands of
steps in a call, and many ranks use the same loop. A step goes through these phases:

    PLAN ──► STAGES ──► JUDGE ──► OPEN ──► ACCEPTED ──► PLAN
     ▲ │                  │
     │ ▼                  └──► PLAN, if its error is too large
    KICK, if noise is due

A step that has passed stays *open*, with the state at its start, until a later time is asked for.
Any moment within it is interpolated. `loops/leaves.py` names the block's five copies.
"""

from enum import IntEnum
from functools import lru_cache
from math import inf, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, borrowing_kernel, unchecked
from kernels.compile.intrinsics import address_of, call_address, doubles_at, integers_at
from kernels.compile.lanes import (
    WIDTH,
    absolute,
    lane_largest,
    lane_sum,
    load,
    multiply_add,
    spread,
    store,
    where,
)
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.indicators.events import may_chatter
from kernels.grid.indicators.noisy_events import has_unforeseen_noise
from kernels.grid.loops.adaptive_kernels import (
    PEAKS,
    TOTALS,
    adaptive_stage_kernel,
    closing_kernel,
    kick_kernel,
)
from kernels.grid.loops.band_kernel import BandKernel
from kernels.grid.loops.leaves import AHEAD, END, ROLES, SHOWN, SLOPE, START
from kernels.grid.loops.stage_kernel import FLOOR
from kernels.grid.measuring.meter import Measures, Meter, take_survey
from kernels.grid.measuring.samples import SampleRings, sample_if_due
from kernels.grid.measuring.swings import SwingScale
from kernels.grid.memory.buffers import MOST_EARLIER, SOURCES, Memory, Needs, Tiling
from kernels.grid.memory.geometry import Box, Doubles, Geometry
from kernels.grid.memory.history import Pool
from kernels.grid.memory.wavefront import NOWHERE, run_pass
from kernels.grid.memory.workspace import Whole, Workspace
from kernels.grid.stepping import kicks
from kernels.grid.stepping.adaptive_state import CONTROL, indicators_of
from kernels.grid.stepping.error_control import accept_step, plan_step, reject_step, step_error
from kernels.grid.stepping.stabilised import method_tables


class Request(IntEnum):
    """Why `run_steps` has returned."""

    NONE = 0  # It has reached all moments, or done enough work for now.
    NEXT_STOP = 1  # `progress` needs the next time that no step may pass over.
    FILL_FIRST_HALO = 2  # that of START
    FILL_LATER_HALOS = 3  # those of END and SLOPE
    REDUCE = 4  # The indicators must be combined over the ranks.
    AFTER_STEP = 5  # A step must go into the history of delays, or a rare species be rescaled.
    GIVE_UP = 6  # No step is short enough.


# As plain integers, for which numba compiles less.
_NONE, _NEXT_STOP, _FIRST_HALO, _LATER_HALOS, _REDUCE, _AFTER_STEP, _GIVE_UP = map(int, Request)
_PLAN, _KICK, _STAGES, _JUDGE, _OPEN, _ACCEPTED = range(6)

LAST_LEVELS = MOST_EARLIER + 1  # A step's last stages read one another, so they share a pass.
_PEAKS, _INDICATORS, _FIRST_RING = len(PEAKS), len(PEAKS) + len(TOTALS), len(ROLES)

MOMENT = np.dtype([("time", float), ("swings", np.bool_)])
_KERNEL = np.dtype([("address", np.int64), ("numbers", np.int64)])  # as in `BandKernel`
# All that is fixed for a run.
_PROGRAM = np.dtype(
    [
        ("stage_kernel", _KERNEL),
        ("closing_kernel", _KERNEL),
        ("kick_kernel", _KERNEL),
        ("plan_kick", np.int64),  # the addresses of the routines in `kicks`, or 0 with no noise,
        ("update_kick_rate", np.int64),
        ("control", np.int64),  # and of the record that they are given
        ("limits", np.int64),  # the addresses of `Workspace.limits`,
        ("roles", np.int64),  # and of those arrays of `Memory`
        ("sizes", np.int64),
        ("tally", np.int64),
        ("most_levels", np.int64),  # in a pass, but for the last of a step
        ("is_alone", np.int64),  # The block has no halo to fill, and there are no other ranks.
        ("has_delays", np.int64),
    ]
)


class AdaptiveStepper(Workspace):
    """`control` is its record CONTROL. `progress`, `trial`, `species` and `indicators` are views of
    parts of that, the last as [kind, species]."""

    NEEDS = Needs(copies=len(ROLES), rings=LAST_LEVELS, tallies=_INDICATORS)
    _run_steps: Any = None  # Its arguments always have the same types, so all steppers share it.

    def __init__(
        self,
        scheme: Scheme,
        shape: tuple[int, int],
        halo: int,
        walls: Box,
        swing_scale: SwingScale | None,
        whole: Whole,
        tolerance: float,
        finest_kick: float,
    ) -> None:
        super().__init__(scheme, shape, halo, walls, self.NEEDS, whole)
        self.meter = Meter(self, scheme.masked, swing_scale)
        self.tolerance = kicks.tolerance_with_noise(tolerance) if scheme.noises else tolerance
        controls, count = np.zeros(1, CONTROL), len(scheme.species)
        self.control = control = controls[0]
        self.progress, self.trial = control["progress"], control["trial"]
        self.species, self.indicators = control["species"][:count], control["indicators"][:count].T

        control["tolerance"], control["event_tolerance"] = self.tolerance, tolerance
        # The history has one rate for each moment, and that at a jump is the one before. So with
        # delays, the step after a jump must be next to nothing.
        control["restart"] = 1e-8 if scheme.delays else 1e-3
        control["finest_kick"], control["kicks_each_step"] = (
            finest_kick,
            has_unforeseen_noise(scheme),
        )
        control["may_chatter"], control["cells"] = may_chatter(scheme), prod(whole.shape)
        control["species_count"], control["methods"] = count, method_tables().methods
        self.species["is_non_lipschitz"] = scheme.non_lipschitz
        self.species["is_noisy"] = [each.noise is not None for each in scheme.species]
        self.species["is_unfloored"] = [each.signed for each in scheme.species]
        self.species["is_unfloored"] |= scheme.keeps_mass
        self.progress["order"], self.progress["stop_after"] = 4, -inf
        self.progress["kick_at"] = self.trial["longest"] = inf

        self._band_kernels = _band_kernels(scheme, self.tolerance, tolerance)
        program = self._program(scheme, halo)
        program["control"] = controls.ctypes.data
        self._arguments = (
            *(program, control, method_tables().stages, self.memory, self.geometry, self.tiling),
            *(self.meter.record[0], self.meter.rings),
        )

    def _program(self, scheme: Scheme, halo: int) -> Any:
        program = np.zeros(1, _PROGRAM)[0]
        for name, kernel in self._band_kernels.items():
            program[name] = kernel.address, kernel.numbers.ctypes.data
        if scheme.noises:
            program["plan_kick"] = kicks.address_of_routine(kicks.plan_kick)
            program["update_kick_rate"] = kicks.address_of_routine(kicks.update_kick_rate)
        program["limits"] = self.limits.ctypes.data
        for name in ("roles", "sizes", "tally"):
            program[name] = getattr(self.memory, name).ctypes.data
        program["most_levels"] = 1 if scheme.rounds_of_means else self.tiling.levels
        program["is_alone"] = not halo or self.geometry.walls == self.geometry.block
        program["has_delays"] = bool(scheme.delays)
        return program

    def run(
        self, moments: NDArray, measures: Measures, reached: int, rest_at: int
    ) -> tuple[int, int]:
        """Step toward these moments, of which some have been reached already.

        It stops short when the evaluations of the whole run pass `rest_at`, or when the sampling
        needs a review. Returns how many moments are reached then, and its `Request`.
        """
        results = measures.sums, measures.extremes, measures.swings
        given = *self._arguments, moments, *results, reached, rest_at
        AdaptiveStepper._run_steps = self._run_steps or unchecked(run_steps, *given)
        return self._run_steps(*given)

    def remember(self, pool: Pool) -> Doubles:
        """Put the state at the step's start into the history. Returns the planes that it wrote."""
        time, rate = self.progress["time"], self.padded(SLOPE)
        written = self.history.remember(time, self.padded(START), rate, pool)
        self.follow_history()
        return written

    def follow_history(self) -> None:
        """After the history has changed: tell the kernels its length, and limit the next step."""
        self.trial["longest"] = self.history.longest_step(self.progress["time"])
        delays = self.memory.derived["has_rates"] != 0
        self.memory.derived["table_length"][delays] = self.history.count

    def give_up(self) -> None:
        """Open a step that goes nowhere, so that the last good state can be shown."""
        for role in (END, AHEAD):
            self.padded(role)[...] = self.padded(START)
        self.padded(SLOPE)[...] = 0.0
        self.trial["phase"], self.trial["can_interpolate"], self.trial["end"] = _OPEN, 1, inf


@lru_cache(maxsize=1)  # A run makes one stepper to compile, and another to step.
def _band_kernels(scheme: Scheme, tolerance: float, of_events: float) -> dict[str, BandKernel]:
    kernels = {
        "stage_kernel": adaptive_stage_kernel(scheme),
        "closing_kernel": closing_kernel(scheme, tolerance, of_events),
    }
    return kernels | ({"kick_kernel": kick_kernel(scheme)} if scheme.noises else {})


@borrowing_kernel
def run_steps(
    program: Any,
    control: Any,
    stages: NDArray,
    memory: Memory,
    geometry: Geometry,
    tiling: Tiling,
    meter: Any,
    rings: SampleRings,
    moments: NDArray,
    sums: Doubles,
    extremes: Doubles,
    swings: Doubles,
    reached: int,
    rest_at: int,
) -> tuple[int, int]:
    """See `AdaptiveStepper.run`. Each turn of the loop does one phase, or measures one moment."""
    progress, trial, layout = control.progress, control.trial, meter.layout
    roles, sampling = integers_at(program.roles), rings.sampling[0]
    while reached < len(moments):
        moment, phase, request = moments[reached], trial.phase, _NONE
        if phase == _PLAN:
            request = _plan(program, control)
            if request == _NEXT_STOP:
                return reached, request
        elif phase == _JUDGE:
            trial.error = step_error(control)
            trial.phase = _OPEN if trial.error <= 1 else _PLAN
            if trial.phase == _PLAN and not reject_step(control):
                return reached, _GIVE_UP
        elif phase == _OPEN and moment.time > trial.end:
            needs_python = _accept(program, control)
            state = layout.copies + roles[START] * layout.copy_bytes
            sample_if_due(rings, layout, state, progress.time)
            if needs_python:
                return reached, _AFTER_STEP
        elif phase == _OPEN and trial.can_interpolate:
            state = _interpolate(program, control, layout, moment.time - progress.time)
            sum_at, extremes_at = address_of(sums[reached]), address_of(extremes[reached])
            take_survey(
                meter, state, moment.swings, sum_at, extremes_at, address_of(swings[reached])
            )
            reached += 1
        elif phase == _ACCEPTED:
            trial.phase = _PLAN
            if progress.evaluations > rest_at or sampling.samples >= sampling.review_at:
                break
        else:  # Every other phase takes a pass over the block.
            count, also_into = _lay_out_levels(program, control, stages, memory.levels)
            run_pass(memory, geometry, tiling, count, also_into)
            request = _finish_pass(program, control, count)
        if request != _NONE and not program.is_alone:
            return reached, request
    return reached, _NONE


@borrowing
def _plan(program: Any, control: Any) -> int:
    """Choose between a kick and a step. Returns what that needs from outside."""
    progress, trial = control.progress, control.trial
    if progress.time >= progress.kick_at:
        trial.phase = _KICK
        return _FIRST_HALO
    if progress.time >= progress.stop_after:
        return _NEXT_STOP
    lacks_interval = progress.noise_until <= progress.time and not control.kicks_each_step
    if program.plan_kick and progress.steps and lacks_interval:
        call_address(program.plan_kick, (program.control,))
    plan_step(control)
    trial.phase = _STAGES
    return _FIRST_HALO


@borrowing
def _accept(program: Any, control: Any) -> bool:
    """Make the open step's end the next one's start. Returns whether to request AFTER_STEP."""
    roles, limits = integers_at(program.roles), doubles_at(program.limits)
    accept_step(control, doubles_at(program.sizes))
    if program.update_kick_rate:
        call_address(program.update_kick_rate, (program.control,))
    roles[START], roles[END] = roles[END], roles[START]
    control.trial.phase = _ACCEPTED
    for s in range(control.species_count):
        size = control.species[s].size
        if size and not limits[2 * s] <= size <= limits[2 * s + 1]:
            return True
    return program.has_delays != 0


@borrowing
def _lay_out_levels(
    program: Any, control: Any, stages: NDArray, levels: NDArray
) -> tuple[int, int]:
    """For the present phase. Returns how many levels the pass has, and the copy that also gets the
    level before the last, or NOWHERE.

    A kick goes from START to END. An open step takes one Euler step into AHEAD, from which the
    interpolation has the slope at its start. Otherwise the step's next stages are taken.
    """
    progress, trial, roles = control.progress, control.trial, integers_at(program.roles)
    first = trial.stages_taken if trial.phase == _STAGES else 0
    levels[0].out, levels[1].out = roles[SLOPE], roles[END if first else START]
    level = levels[SOURCES]
    if trial.phase == _KICK:
        level.kernel, level.numbers = program.kick_kernel.address, program.kick_kernel.numbers
        level.out, level.earlier = roles[END], 0
        level.time, level.step = min(progress.time, progress.stop_before), progress.kick_length
        level.count, level.noise_scale = progress.kicks, 1.0
        return 1, NOWHERE

    method, is_open = control.methods[trial.method], trial.phase == _OPEN
    count = 1 if is_open else _levels_in_pass(method.stages - first, program.most_levels)
    latest = max(progress.stop_before, progress.time)  # No stage may look beyond a stop.
    for index in range(first, first + count):
        level, stage = levels[SOURCES + index - first], stages[method.first + index]
        kernel = program.closing_kernel if index + 1 == method.stages else program.stage_kernel
        level.kernel, level.numbers = kernel.address, kernel.numbers
        level.out, level.earlier = _FIRST_RING + stage.ring, stage.earlier
        level.time = min(progress.time + stage.moment * trial.step, latest)
        level.start_time, level.step, level.caution = progress.time, trial.step, trial.rate_scale
        level.gain = trial.step * (1.0 if is_open else stage.gain)
        level.start_weight, level.noise_scale = stage.start_weight, 0.0
        for k in range(MOST_EARLIER):
            level.weights[k] = stage.weights[k]
    level.out = roles[AHEAD]
    if first + count < method.stages:
        return count, NOWHERE if is_open else roles[SHOWN]
    for k in range(_INDICATORS * control.species_count):
        store(program.tally + 8 * WIDTH * k, spread(0.0))
    return count, NOWHERE


@borrowing
def _levels_in_pass(left: int, most: int) -> int:
    """How many of the stages that are left go into the next pass. Passes of equal depth repeat the
    fewest cells, and the last must have at least LAST_LEVELS."""
    passes = -(-left // most)
    if passes == 1 or left == LAST_LEVELS:
        return left
    return min(-(-left // passes), left - LAST_LEVELS)


@borrowing
def _finish_pass(program: Any, control: Any, count: int) -> int:
    """After a pass of that many levels, go on to the next phase. Returns what that needs."""
    trial, roles = control.trial, integers_at(program.roles)
    if trial.phase == _OPEN:
        trial.can_interpolate = 1
        return _NONE
    if trial.phase == _KICK:
        roles[START], roles[END] = roles[END], roles[START]
        control.progress.kicks += 1
        call_address(program.plan_kick, (program.control,))
        trial.phase = _PLAN
        return _NONE
    roles[END], roles[AHEAD] = roles[AHEAD], roles[END]
    roles[SLOPE], roles[SHOWN] = roles[SHOWN], roles[SLOPE]
    trial.stages_taken += count
    if trial.stages_taken < control.methods[trial.method].stages:
        return _LATER_HALOS
    for s in range(control.species_count):
        found = indicators_of(control, s)
        for kind in range(_INDICATORS):
            lanes = load(program.tally + 8 * WIDTH * (kind * control.species_count + s))
            found[kind] = lane_largest(lanes) if kind < _PEAKS else lane_sum(lanes)
    trial.phase = _JUDGE
    return _REDUCE


@borrowing
def _interpolate(program: Any, control: Any, layout: Any, elapsed: float) -> int:
    """Write the state that long after the open step's start into SHOWN, and return its address.

    This is Hermite's cubic through the values and slopes at both ends. It is taken from the nearer
    end, so that both are exact.
    """
    step, roles = control.trial.step, integers_at(program.roles)
    share = min(max(elapsed / step, 0.0), 1.0) if step else 1.0
    rest, is_late = 1 - share, share > 0.5
    of_change = -rest * rest * (1 + 2 * share) if is_late else share * share * (3 - 2 * share)
    of_first_slope, of_last_slope = share * rest * rest, -share * share * rest * step
    starts = layout.copies + roles[START] * layout.copy_bytes
    ends = layout.copies + roles[END] * layout.copy_bytes
    slopes = layout.copies + roles[SLOPE] * layout.copy_bytes
    aheads = layout.copies + roles[AHEAD] * layout.copy_bytes
    shown = layout.copies + roles[SHOWN] * layout.copy_bytes
    for s in range(layout.species):
        is_unfloored = control.species[s].is_unfloored
        for y in range(layout.first_row, layout.stop_row):
            row = s * layout.plane_bytes + y * layout.row_bytes
            for i in range(row + 8 * layout.first_column, row + 8 * layout.stop_column, 8 * WIDTH):
                start, end = load(starts + i), load(ends + i)
                value = multiply_add(of_change, end - start, end if is_late else start)
                value = multiply_add(of_first_slope, load(aheads + i) - start, value)
                value = multiply_add(of_last_slope, load(slopes + i), value)
                if is_unfloored:
                    is_zero = absolute(value) < FLOOR
                else:  # A cell that is empty at both ends is empty in between.
                    is_zero = (value < FLOOR) | (start + end == 0.0)
                store(shown + i, where(is_zero, 0.0, value))
    return shown
