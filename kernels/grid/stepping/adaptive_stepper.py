"""Adaptive steps over one rank's block, and the states in between.

`run_steps` goes on until it needs something from outside, and says what. Called again, it picks up
there. So one rank with a small grid takes thousands of steps in a call, and many ranks use the same
loop. A step is kept open, with the state at its start, until a later time is asked for.
"""

from functools import lru_cache
from math import inf, prod
from typing import NamedTuple

import numpy as np

from kernels.compile.decorators import borrowing, borrowing_kernel, inlined
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH, absolute, load, multiply_add, store, where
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
from kernels.grid.measuring.measures import Measures, Survey, take_sample, take_survey
from kernels.grid.measuring.survey import SwingScale
from kernels.grid.memory.buffers import MOST_EARLIER, SOURCES, Memory, Needs, Tiling
from kernels.grid.memory.geometry import Box, Doubles, Geometry
from kernels.grid.memory.history import Pool
from kernels.grid.memory.wavefront import NOWHERE, ONE_LEVEL, row_address, rows_of, run_pass
from kernels.grid.memory.workspace import Whole, Workspace
from kernels.grid.stepping.error_control import (
    ACCOUNTS,
    KEPT,
    NOW,
    TRIED,
    Controller,
    accept_step,
    plan_step,
    reject_step,
    step_error,
)
from kernels.grid.stepping.kicks import after_step, plan_kick, tolerance_with_noise
from kernels.grid.stepping.stabilised import ladder

# What `run_steps` needs: nothing more, or a rest; the next stop; the halo of START, or those of END
# and SLOPE; what all ranks found; that START and SLOPE go into the history, and that a rare species
# is rescaled. Or else no step is short enough.
DONE, STOP, FIRST_HALO, LATER_HALOS, POOLING, REMEMBERING, FAILED = range(7)
_PLAN, _PASS, _JUDGE, _OPEN, _KICK = range(5)  # phases

LAST_LEVELS = MOST_EARLIER + 1  # They read one another, so they are always in one pass.
_PEAKS = len(PEAKS)

MOMENT = np.dtype([("time", float), ("swings", np.bool_)])


class Program(NamedTuple):
    """All that is fixed for a run."""

    stage_kernel: BandKernel
    closing_kernel: BandKernel
    kick_kernel: BandKernel
    limits: Doubles  # as in `Workspace`
    stages: np.ndarray
    unfloored: np.ndarray  # by species, between steps
    geometry: Geometry
    tiling: Tiling
    survey: Survey
    is_alone: bool  # It has no halo to fill, and no other ranks.
    has_delays: bool
    has_noise: bool
    most_levels: int  # in a pass, but for the last of a step


class AdaptiveStepper(Workspace):
    NEEDS = Needs(len(ROLES), LAST_LEVELS, len(PEAKS) + len(TOTALS))

    def __init__(
        self,
        scheme: Scheme,
        shape: tuple[int, int],
        halo: int,
        walls: Box,
        swing_scale: SwingScale,
        whole: Whole,
        tolerance: float,
        finest_kick: float,
    ) -> None:
        super().__init__(scheme, shape, halo, walls, self.NEEDS, whole)
        methods, stages = ladder()
        of_steps = tolerance_with_noise(tolerance) if scheme.noises else tolerance
        self.control = Controller(
            of_steps,
            tolerance,
            # The history has one rate for each moment, and that at a jump is the one before.
            1e-8 if scheme.delays else 1e-3,
            methods,
            np.array(scheme.non_lipschitz),
            np.array([each.noise is not None for each in scheme.species]),
            has_unforeseen_noise(scheme),
            may_chatter(scheme),
            prod(whole.shape),
            finest_kick,
            np.zeros(1, KEPT),
            np.zeros(1, TRIED),
            np.zeros((len(ACCOUNTS), len(scheme.species))),
            np.zeros(self.memory.tally.shape[:2]),
        )
        self.control.kept["order"], self.control.kept["stop_after"] = 4, -inf
        self.control.kept["kick_at"] = self.control.tried["longest"] = inf
        stage, closing, kick = _band_kernels(scheme, of_steps, tolerance)
        self._program = Program(
            stage,
            closing,
            kick,
            self.limits,
            stages,
            np.array([each.signed for each in scheme.species]) | scheme.keeps_mass,
            self.geometry,
            self.tiling,
            Survey(self.geometry.block, scheme.masked, swing_scale, self.trace),
            not halo or self.geometry.walls == self.geometry.block,
            bool(scheme.delays),
            bool(scheme.noises),
            1 if scheme.rounds_of_means else self.tiling.levels,
        )

    def run(
        self, moments: np.ndarray, measures: Measures, reached: int, rest_at: int
    ) -> tuple[int, int]:
        """Toward these moments, of which some have been reached, until the evaluations of the whole
        run pass `rest_at` or the trace needs a review. Returns how many are reached then, and
        what is needed."""
        return run_steps(
            self._program, self.memory, self.control, moments, measures, reached, rest_at
        )

    def remember(self, pool: Pool) -> Doubles:
        """Put the state at the step's start into the history. Returns the planes that it wrote."""
        time, rate = self.control.kept[0]["time"], self.padded(SLOPE)
        written = self.history.remember(time, self.padded(START), rate, pool)
        self.follow_history()
        return written

    def follow_history(self) -> None:
        self.control.tried["longest"] = self.history.longest_step(self.control.kept[0]["time"])
        delays = self.memory.derived["has_rates"] != 0
        self.memory.derived["table_length"][delays] = self.history.count

    def give_up(self) -> None:
        """Open a step that goes nowhere, so that the last good state can be shown."""
        for role in (END, AHEAD):
            self.padded(role)[...] = self.padded(START)
        self.padded(SLOPE)[...] = 0.0
        tried = self.control.tried[0]
        tried["phase"], tried["has_ahead"], tried["end"] = _OPEN, 1, inf

    @property
    def shown(self) -> Doubles:
        """The state at the last moment that was reached, without its halo. A density that keeps
        its mass may be a little below zero."""
        return self.padded(SHOWN)[self.window]


@lru_cache(maxsize=1)  # A run makes one stepper to compile, and another to step.
def _band_kernels(
    scheme: Scheme, tolerance: float, of_events: float
) -> tuple[BandKernel, BandKernel, BandKernel]:
    stage = adaptive_stage_kernel(scheme)
    return (
        stage,
        closing_kernel(scheme, tolerance, of_events),
        kick_kernel(scheme) if scheme.noises else stage,
    )


@borrowing_kernel
def run_steps(
    program: Program,
    memory: Memory,
    control: Controller,
    moments: np.ndarray,
    measures: Measures,
    reached: int,
    rest_at: int,
) -> tuple[int, int]:
    kept, tried, roles = control.kept[0], control.tried[0], memory.roles
    sampling = program.survey.trace.sampling[0]
    for index in range(reached, len(moments)):
        while not (tried.phase == _OPEN and tried.has_ahead and moments[index].time <= tried.end):
            need = DONE
            if tried.phase == _PLAN:
                if kept.time >= kept.kick_at:
                    tried.phase, need = _KICK, FIRST_HALO
                elif kept.time >= kept.stop_after:
                    return index, STOP
                else:
                    is_open = kept.noise_until <= kept.time and not control.kicks_each_step
                    if program.has_noise and kept.steps and is_open:
                        plan_kick(control)
                    plan_step(control)
                    tried.phase, need = _PASS, FIRST_HALO
            elif tried.phase == _KICK:
                _kick(program, memory, control)
                tried.phase = _PLAN
            elif tried.phase == _JUDGE:
                tried.error = step_error(control)
                tried.phase = _OPEN if tried.error <= 1 else _PLAN
                if tried.phase == _PLAN and not reject_step(control):
                    return index, FAILED
            elif tried.phase == _OPEN and moments[index].time > tried.end:
                accept_step(control, memory.sizes)
                if program.has_noise:
                    after_step(control)
                roles[START], roles[END], tried.phase = roles[END], roles[START], _PLAN
                take_sample(program.survey, memory, START, kept.time)
                if program.has_delays or _needs_rescaling(program.limits, control.accounts[NOW]):
                    return index, REMEMBERING
                if kept.evaluations > rest_at or sampling.samples == sampling.review_at:
                    return index, DONE
            else:
                need = _take_pass(program, memory, control)
            if need != DONE and not program.is_alone:
                return index, need
        _interpolate(program, memory, tried.step, moments[index].time - kept.time)
        take_survey(program.survey, memory, SHOWN, moments[index].swings, measures, index)
    return len(moments), DONE


@inlined
def _needs_rescaling(limits: Doubles, sizes: Doubles) -> bool:
    is_needed = False
    for s, size in enumerate(sizes):
        is_needed |= size != 0 and not limits[s, 0] <= size <= limits[s, 1]
    return is_needed


@borrowing
def _kick(program: Program, memory: Memory, control: Controller) -> None:
    kept, roles, level = control.kept[0], memory.roles, memory.levels[SOURCES]
    memory.levels[SOURCES - 1].out, level.out, level.earlier = roles[START], roles[END], 0
    level.kernel, level.numbers = (
        program.kick_kernel.address,
        address_of(program.kick_kernel.numbers),
    )
    level.time, level.step = min(kept.time, kept.stop_before), kept.kick_length
    level.count, level.noise_scale = kept.kicks, 1.0
    run_pass(memory, program.geometry, program.tiling, ONE_LEVEL, NOWHERE)
    roles[START], roles[END], level.noise_scale = roles[END], roles[START], 0.0
    kept.kicks += 1
    plan_kick(control)


@borrowing
def _take_pass(program: Program, memory: Memory, control: Controller) -> int:
    """The next of the step's, or if it is open an Euler step into AHEAD, for its first slope."""
    kept, tried, roles, levels = control.kept[0], control.tried[0], memory.roles, memory.levels
    method, is_open = control.methods[tried.method], tried.phase == _OPEN
    first = 0 if is_open else tried.stages_taken
    stop = 1 if is_open else first + _next_pass(method.stages - first, program.most_levels)
    is_last = stop == method.stages
    levels[0].out, levels[1].out = roles[SLOPE], roles[END if first else START]
    latest = max(kept.stop_before, kept.time)
    for index in range(first, stop):
        level, stage = levels[SOURCES + index - first], program.stages[method.first + index]
        band = program.closing_kernel if index + 1 == method.stages else program.stage_kernel
        level.kernel, level.numbers = band.address, address_of(band.numbers)
        level.out, level.start_weight = len(roles) + stage.ring, stage.start_weight
        level.time = min(kept.time + stage.moment * tried.step, latest)
        level.gain, level.earlier = tried.step * (1.0 if is_open else stage.gain), stage.earlier
        level.start_time, level.step, level.caution = kept.time, tried.step, tried.caution
        for k in range(MOST_EARLIER):
            level.weights[k] = stage.weights[k]
    levels[SOURCES + stop - first - 1].out = roles[AHEAD]
    if is_last:
        memory.tally[:] = 0.0
    also = NOWHERE if is_last or is_open else roles[SHOWN]
    run_pass(memory, program.geometry, program.tiling, stop - first, also)
    if is_open:
        tried.has_ahead = 1
        return DONE
    roles[END], roles[AHEAD] = roles[AHEAD], roles[END]
    roles[SLOPE], roles[SHOWN] = roles[SHOWN], roles[SLOPE]
    tried.stages_taken = stop
    if not is_last:
        return LATER_HALOS
    for kind in range(len(control.found)):
        for s in range(program.geometry.species):
            found = 0.0
            for value in memory.tally[kind, s]:
                found = max(found, value) if kind < _PEAKS else found + value
            control.found[kind, s] = found
    tried.phase = _JUDGE
    return POOLING


@inlined
def _next_pass(left: int, most: int) -> int:
    """Its levels, of those that are left. Even passes repeat the fewest cells."""
    passes = -(-left // most)
    return (
        left if passes == 1 or left == LAST_LEVELS else min(-(-left // passes), left - LAST_LEVELS)
    )


@borrowing
def _interpolate(program: Program, memory: Memory, step: float, elapsed: float) -> None:
    """Into SHOWN: Hermite's cubic, from the nearer end so that both ends are exact."""
    share = min(max(elapsed / step, 0.0), 1.0) if step else 1.0
    block, rest, is_late = program.geometry.block, 1 - share, share > 0.5
    of_change = -rest * rest * (1 + 2 * share) if is_late else share * share * (3 - 2 * share)
    of_first, of_last = share * rest * rest, -share * share * rest * step
    roles = memory.roles
    for s in range(program.geometry.species):
        for y in range(block.first_row, block.stop_row):
            starts = row_address(rows_of(memory, roles[START]), s, y)
            ends = row_address(rows_of(memory, roles[END]), s, y)
            slopes = row_address(rows_of(memory, roles[SLOPE]), s, y)
            aheads = row_address(rows_of(memory, roles[AHEAD]), s, y)
            shown = row_address(rows_of(memory, roles[SHOWN]), s, y)
            for i in range(8 * block.first_column, 8 * block.stop_column, 8 * WIDTH):
                start, end = load(starts + i), load(ends + i)
                value = multiply_add(of_change, end - start, end if is_late else start)
                value = multiply_add(of_first, load(aheads + i) - start, value)
                value = multiply_add(of_last, load(slopes + i), value)
                if program.unfloored[s]:
                    store(shown + i, where(absolute(value) < FLOOR, 0.0, value))
                else:
                    store(shown + i, where((value < FLOOR) | (start + end == 0.0), 0.0, value))
