"""Adaptive steps over one rank's block.

`run_steps` is a state machine. It goes on until it needs something from outside, and returns that
request. Called again, it picks up where it was. So one rank with a small grid takes thousands of
steps in a call, and many ranks use the same loop. A step goes through these phases:

    PLAN ──► STAGES ──► JUDGE ──► OPEN ──► ACCEPTED ──► PLAN
     ▲ │                  │
     │ ▼                  └──► PLAN, if its error is too large
    KICK, if noise is due

A step that has passed stays *open*, with the state at its start, until a later time is asked for.
`interpolation` gives any moment within it. `loops/leaves.py` names the block's five copies.
"""

from collections.abc import Callable
from dataclasses import fields
from enum import IntEnum
from functools import lru_cache
from math import inf, prod
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.arrays import (
    Doubles,
    Doubles2D,
    Doubles3D,
    Doubles4D,
    Integers1D,
    fill,
    row_from,
    values_from,
)
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import (
    lane_largest,
    lane_sum,
    load,
)
from kernels.compile.structs import ABSENT, Struct, compile_as_annotated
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
from kernels.grid.measuring.meter import Measures, Meter, take_survey
from kernels.grid.measuring.samples import sample_if_due
from kernels.grid.measuring.swings import SwingScale
from kernels.grid.memory.buffers import MOST_EARLIER, SOURCES, Memory, Needs
from kernels.grid.memory.geometry import Box
from kernels.grid.memory.history import Pool
from kernels.grid.memory.wavefront import NOWHERE, run_pass
from kernels.grid.memory.workspace import Whole, Workspace
from kernels.grid.stepping import kicks
from kernels.grid.stepping.adaptive_state import Accounts, Control, Methods, Progress, Trial
from kernels.grid.stepping.error_control import accept_step, plan_step, reject_step, step_error
from kernels.grid.stepping.interpolation import interpolate
from kernels.grid.stepping.stabilised import STAGE, method_tables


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


class _Kernel(NamedTuple):
    """The addresses of a band kernel, and of its constants."""

    address: int
    numbers: int


class _Program(Struct):
    """All that is fixed for a run."""

    stage_kernel: _Kernel
    closing_kernel: _Kernel
    kick_kernel: _Kernel  # Only a noisy run has this, and the next two.
    plan_kick: Callable[[Control], None]
    update_kick_rate: Callable[[Control], None]
    has_noise: bool
    has_delays: bool
    is_alone: bool  # The block has no halo to fill, and there are no other ranks.
    most_levels: int  # in a pass, but for the last of a step
    is_unfloored: Integers1D  # by species: between steps, it may be shown below zero
    limits: Doubles2D  # as in `Workspace`
    memory: Memory


class AdaptiveStepper(Workspace):
    NEEDS = Needs(copies=len(ROLES), rings=LAST_LEVELS, tallies=_INDICATORS)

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
        self.meter = Meter.of(self.memory, swing_scale)
        (methods, stages), species = method_tables(), len(scheme.species)
        self.control = Control(
            tolerance=kicks.tolerance_with_noise(tolerance) if scheme.noises else tolerance,
            event_tolerance=tolerance,
            # The history has one rate for each moment, and that at a jump is the one before. So
            # with delays, the step after a jump must be next to nothing.
            restart=1e-8 if scheme.delays else 1e-3,
            finest_kick=finest_kick,
            kicks_each_step=has_unforeseen_noise(scheme),
            may_chatter=may_chatter(scheme),
            cells=prod(whole.shape),
            species=species,
            is_non_lipschitz=np.array(scheme.non_lipschitz, int),
            is_noisy=np.array([each.noise is not None for each in scheme.species], int),
            methods=Methods(**{each.name: methods[each.name].copy() for each in fields(Methods)}),
            progress=Progress(),
            trial=Trial(),
            accounts=Accounts(**{each.name: np.zeros(species) for each in fields(Accounts)}),
            indicators=np.zeros((species, _INDICATORS)),
        )
        self._band_kernels = _band_kernels(scheme, self.control.tolerance, tolerance)
        self._arguments = self._program(scheme, halo), self.control, stages, self.meter

    def _program(self, scheme: Scheme, halo: int) -> _Program:
        stage, closing, kick = (
            _Kernel(each.address, each.numbers.ctypes.data) for each in self._band_kernels
        )
        is_signed = np.array([each.signed for each in scheme.species])
        return _Program(
            stage_kernel=stage,
            closing_kernel=closing,
            kick_kernel=kick,
            plan_kick=kicks.plan_kick if scheme.noises else ABSENT,
            update_kick_rate=kicks.update_kick_rate if scheme.noises else ABSENT,
            has_noise=bool(scheme.noises),
            has_delays=bool(scheme.delays),
            is_alone=not halo or self.geometry.walls == self.geometry.block,
            most_levels=1 if scheme.rounds_of_means else self.tiling.levels,
            is_unfloored=(is_signed | scheme.keeps_mass).astype(int),
            limits=self.limits,
            memory=self.memory,
        )

    def run(
        self, moments: NDArray, measures: Measures, reached: int, rest_at: int
    ) -> tuple[int, int]:
        """Step toward these moments, of which some have been reached already.

        It stops short when the evaluations of the whole run pass `rest_at`, or when the sampling
        needs a review. Returns how many moments are reached then, and its `Request`.
        """
        results = measures.sums, measures.extremes, measures.swings
        given = *self._arguments, moments, *results, reached, rest_at
        return compile_as_annotated(run_steps)(*given)

    def remember(self, pool: Pool) -> Doubles:
        """Put the state at the step's start into the history. Returns the planes that it wrote."""
        time, rate = self.control.progress.time, self.padded(SLOPE)
        written = self.history.remember(time, self.padded(START), rate, pool)
        self.follow_history()
        return written

    def follow_history(self) -> None:
        """After the history has changed: tell the kernels its length, and limit the next step."""
        self.control.trial.longest = self.history.longest_step(self.control.progress.time)
        delays = self.memory.derived["has_rates"] != 0
        self.memory.derived["table_length"][delays] = self.history.count

    def give_up(self) -> None:
        """Open a step that goes nowhere, so that the last good state can be shown."""
        for role in (END, AHEAD):
            self.padded(role)[...] = self.padded(START)
        self.padded(SLOPE)[...] = 0.0
        trial = self.control.trial
        trial.phase, trial.can_interpolate, trial.end = _OPEN, True, inf


@lru_cache(maxsize=1)  # A run makes one stepper to compile, and another to step.
def _band_kernels(scheme: Scheme, tolerance: float, of_events: float) -> list[BandKernel]:
    """For a stage, for a step's end and for a kick. With no noise, the first stands in for that."""
    stage, closing = adaptive_stage_kernel(scheme), closing_kernel(scheme, tolerance, of_events)
    return [stage, closing, kick_kernel(scheme) if scheme.noises else stage]


@borrowing_kernel
def run_steps(
    program: _Program,
    control: Control,
    stages: Annotated[NDArray, STAGE, 1],
    meter: Meter,
    moments: Annotated[NDArray, MOMENT, 1],
    sums: Doubles2D,
    extremes: Doubles4D,
    swings: Doubles3D,
    reached: int,
    rest_at: int,
) -> tuple[int, int]:
    """See `AdaptiveStepper.run`. Each turn of the loop does one phase, or measures one moment."""
    progress, trial, samples = control.progress, control.trial, meter.samples
    memory, roles = program.memory, values_from(program.memory.roles, 0)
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
            sample_if_due(samples, memory, roles[START], progress.time)
            if needs_python:
                return reached, _AFTER_STEP
        elif phase == _OPEN and trial.can_interpolate:
            interpolate(memory, trial.step, moment.time - progress.time, program.is_unfloored)
            shown, counts = roles[SHOWN], swings[reached]
            take_survey(meter, shown, moment.swings, sums[reached], extremes[reached], counts)
            reached += 1
        elif phase == _ACCEPTED:
            trial.phase = _PLAN
            if progress.evaluations > rest_at or samples.sample_count >= samples.review_at:
                break
        else:  # Every other phase takes a pass over the block.
            count, also_into = _lay_out_levels(program, control, stages, memory.levels)
            run_pass(memory, count, also_into)
            request = _finish_pass(program, control, count)
        if request != _NONE and not program.is_alone:
            return reached, request
    return reached, _NONE


@borrowing
def _plan(program: _Program, control: Control) -> int:
    """Choose between a kick and a step. Returns what that needs from outside."""
    progress, trial = control.progress, control.trial
    if progress.time >= progress.kick_at:
        trial.phase = _KICK
        return _FIRST_HALO
    if progress.time >= progress.stop_after:
        return _NEXT_STOP
    lacks_interval = progress.noise_until <= progress.time and not control.kicks_each_step
    if program.has_noise and progress.steps and lacks_interval:
        program.plan_kick(control)
    plan_step(control)
    trial.phase = _STAGES
    return _FIRST_HALO


@borrowing
def _accept(program: _Program, control: Control) -> bool:
    """Make the open step's end the next one's start. Returns whether to request AFTER_STEP."""
    roles = values_from(program.memory.roles, 0)
    accept_step(control, program.memory.sizes)
    if program.has_noise:
        program.update_kick_rate(control)
    roles[START], roles[END] = roles[END], roles[START]
    control.trial.phase = _ACCEPTED
    for s in range(control.species):
        size, limits = control.accounts.size[s], row_from(program.limits, s, 0)
        if size and not limits[0] <= size <= limits[1]:
            return True
    return program.has_delays


@borrowing
def _lay_out_levels(
    program: _Program, control: Control, stages: NDArray, levels: NDArray
) -> tuple[int, int]:
    """For the present phase. Returns how many levels the pass has, and the copy that also gets the
    level before the last, or NOWHERE.

    A kick goes from START to END. An open step takes one Euler step into AHEAD, from which the
    interpolation has the slope at its start. Otherwise the step's next stages are taken.
    """
    progress, trial, roles = control.progress, control.trial, values_from(program.memory.roles, 0)
    first = trial.stages_taken if trial.phase == _STAGES else 0
    levels[0].out, levels[1].out = roles[SLOPE], roles[END if first else START]
    level = levels[SOURCES]
    if trial.phase == _KICK:
        level.kernel, level.numbers = program.kick_kernel
        level.out, level.earlier = roles[END], 0
        level.time, level.step = min(progress.time, progress.stop_before), progress.kick_length
        level.count, level.noise_scale = progress.kicks, 1.0
        return 1, NOWHERE

    offset, total = control.methods.first[trial.method], control.methods.stages[trial.method]
    is_open = trial.phase == _OPEN
    count = 1 if is_open else _levels_in_pass(total - first, program.most_levels)
    latest = max(progress.stop_before, progress.time)  # No stage may look beyond a stop.
    for index in range(first, first + count):
        level, stage = levels[SOURCES + index - first], stages[offset + index]
        kernel = program.closing_kernel if index + 1 == total else program.stage_kernel
        level.kernel, level.numbers = kernel
        level.out, level.earlier = _FIRST_RING + stage.ring, stage.earlier
        level.time = min(progress.time + stage.moment * trial.step, latest)
        level.start_time, level.step, level.rate_scale = progress.time, trial.step, trial.rate_scale
        level.gain = trial.step * (1.0 if is_open else stage.gain)
        level.start_weight, level.noise_scale = stage.start_weight, 0.0
        for k in range(MOST_EARLIER):
            level.weights[k] = stage.weights[k]
    level.out = roles[AHEAD]
    if first + count < total:
        return count, NOWHERE if is_open else roles[SHOWN]
    fill(program.memory.tally, 0.0)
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
def _finish_pass(program: _Program, control: Control, count: int) -> int:
    """After a pass of that many levels, go on to the next phase. Returns what that needs."""
    trial, roles = control.trial, values_from(program.memory.roles, 0)
    if trial.phase == _OPEN:
        trial.can_interpolate = True
        return _NONE
    if trial.phase == _KICK:
        roles[START], roles[END] = roles[END], roles[START]
        control.progress.kicks += 1
        program.plan_kick(control)
        trial.phase = _PLAN
        return _NONE
    roles[END], roles[AHEAD] = roles[AHEAD], roles[END]
    roles[SLOPE], roles[SHOWN] = roles[SHOWN], roles[SLOPE]
    trial.stages_taken += count
    if trial.stages_taken < control.methods.stages[trial.method]:
        return _LATER_HALOS
    for s in range(control.species):
        found = row_from(control.indicators, s, 0)
        for kind in range(len(program.memory.tally)):
            lanes = load(address_of(program.memory.tally[kind, s]))
            found[kind] = lane_largest(lanes) if kind < _PEAKS else lane_sum(lanes)
    trial.phase = _JUDGE
    return _REDUCE
