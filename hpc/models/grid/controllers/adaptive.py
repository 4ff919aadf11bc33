"""The controller for adaptive steps.

Steps go as far as their error allows, and the state at a moment is interpolated within the step
that holds it. So neither output nor observers change the steps. A checkpoint has the state at the
start of that step, and a resumed run takes the step again.

The steps themselves are chosen and taken by `run_steps`, a compiled loop. It returns whenever it
needs something that only Python can do, such as an exchange of halos. This module does those
things, and calls it again.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple, fields
from functools import partial
from itertools import compress
from math import inf
from typing import Any

import numpy as np

from hpc.driver.schedule import Schedule
from hpc.models.grid.block import Block
from hpc.models.grid.controllers.controller import (
    CELL_STAGES_PER_CALL,
    MEANS,
    SWINGS,
    Controller,
    Moment,
)
from hpc.models.grid.controllers.stall import explain_stall
from hpc.models.grid.failure import Failure
from hpc.parallel.arrays import Piece
from kernels.compile.arrays import Doubles
from kernels.formulas.analysis.stops import Stop, Stops
from kernels.grid.loops.adaptive_kernels import PEAKS
from kernels.grid.loops.leaves import END, SHOWN, SLOPE, START
from kernels.grid.measuring.meter import Measures
from kernels.grid.stepping.adaptive_stepper import MOMENT, AdaptiveStepper, Request
from kernels.grid.stepping.error_control import Rates, fastest_rates

log = logging.getLogger("herdsim")

_LEAST_CELLS = 200  # A stage on a smaller grid costs as much as one on this many cells.
_MANY_STEPS = 1e8  # A run that must take more says so as it begins.
_KICKS_PER_OUTPUT = 200  # With this many kicks of noise between outputs, each is small enough.
_STORED_AS = {"frequency": "turning", "most_roundoff_gain": "most_noise"}  # in checkpoints


class AdaptiveSteps(Controller):
    NEEDS = AdaptiveStepper.NEEDS
    most_moments = 128
    block: Block[AdaptiveStepper]

    @property
    def make_stepper(self) -> Callable[..., AdaptiveStepper]:
        time, output = self.case.time, self.case.output
        assert time.tolerance
        gap = min(output.frame_every, output.series_every, time.end or inf)
        return partial(
            AdaptiveStepper, tolerance=time.tolerance, finest_kick=gap / _KICKS_PER_OUTPUT
        )

    def compile(self) -> None:
        stepper = self.layout.stepper_of_one_cell(self.make_stepper)
        stepper.run(np.zeros(0, MOMENT), stepper.meter.empty_measures(0), 0, 0)

    def allocate(self) -> None:
        super().allocate()
        system, self.control = self.system, self.block.stepper.control
        formulas = system.landscape.formulas_of(system.scheme.species)
        self._stops = Stops(formulas, system.forced_until)

    def start(self) -> None:
        super().start()
        self.block.stepper.fields[...] += 0.0  # This turns -0.0, which marks a lost trace, into 0.
        least_steps = self.case.time.end / min(self.system.landscape.delays, default=inf)
        if least_steps > _MANY_STEPS and self.comm.is_root:
            log.warning(
                "no step may be longer than a delay, so this run takes over %.3g.", least_steps
            )
        self._add_to_history()

    def rates_at_start(self) -> Rates:
        """For use at t = 0. The first step has no length, and only measures these."""
        self.observe(MEANS)
        return fastest_rates(self.control.indicators.T)

    def horizon(self) -> float:
        """Nobody knows how far a batch's work will go, so `_reach` stops when it is done."""
        return inf

    def _reach(self, moments: Sequence[Moment]) -> tuple[Measures, int]:
        block, progress, stepper = self.block, self.control.progress, self.block.stepper
        wanted = np.array([(time, measures & SWINGS) for time, measures in moments], MOMENT)
        measures = stepper.meter.empty_measures(len(moments))
        stages = int(CELL_STAGES_PER_CALL / max(self.layout.cells, _LEAST_CELLS))
        rest_at, reached = progress.evaluations + stages, 0
        while True:
            reached, request = stepper.run(wanted, measures, reached, rest_at)
            if request in (Request.NONE, Request.GIVE_UP):
                break
            self._serve(request)
        if reached:
            block.reduce([measures.sums, measures.swings], maxima=[measures.extremes])
        # If it stops short, it is at the start of a step, which comes before the next moment.
        self.now = moments[-1][0] if reached == len(moments) else progress.time
        if request == Request.GIVE_UP:
            self._give_up()
        return measures, reached

    def _serve(self, request: int) -> None:
        """Do what the compiled loop asks for, between two of its phases."""
        block, progress, indicators = self.block, self.control.progress, self.control.indicators.T
        match request:
            case Request.FILL_FIRST_HALO:
                block.fill_halos(START)
            case Request.FILL_LATER_HALOS:
                block.fill_halos(END, SLOPE)
            case Request.REDUCE:
                block.reduce([indicators[len(PEAKS) :]], maxima=[indicators[: len(PEAKS)]])
            case Request.NEXT_STOP:
                stop = self._next_stop(progress.time)
                progress.stop_before, progress.stop_after, progress.stop_is_sudden = stop
            case Request.AFTER_STEP:
                self._add_to_history()
                self._rescale_rare_species()

    def _next_stop(self, time: float) -> Stop:
        """The next time that no step may pass over, such as a jump of a formula in t. With noise,
        steps also land on every output, since noise cannot be interpolated."""
        stop, output, end = self._stops.next_after(time), self.case.output, self.case.time.end
        if not self.system.scheme.noises:
            return stop
        schedules = (Schedule(every, None) for every in (output.frame_every, output.series_every))
        due = min(each.time(each.count_through(time)) for each in schedules)
        due = min(due, end) if time < end else due
        return Stop(due, due, False) if due < stop.before else stop

    def _add_to_history(self) -> None:
        if self.system.scheme.delays:
            written = self.block.stepper.remember(lambda peaks: self.block.reduce(maxima=[peaks]))
            self.block.fill_halos_of_history(written)

    def _rescale_rare_species(self) -> None:
        """The unit in which the kernels measure a species follows its magnification. That of one
        which can vanish in a finite time stays at its largest value."""
        sizes = self.control.accounts.size
        factors = self.rare.rescale(sizes)
        sizes *= factors
        self.block.stepper.memory.sizes[...] *= np.where(
            self.system.scheme.non_lipschitz, 1.0, factors
        )

    def _give_up(self) -> None:
        self.block.stepper.give_up()
        step, tolerance = self.control.trial.step, self.control.tolerance
        self.failure = Failure(explain_stall(self.block, self.time, step, tolerance))

    def padded_state(self) -> Doubles:
        self.observe(MEANS)  # This makes sure that the state at `now` has been interpolated.
        return self.block.stepper.padded(SHOWN)

    def frame(self) -> dict[str, Piece]:
        pieces = super().frame()
        for piece in compress(pieces.values(), self.system.scheme.keeps_mass):
            self._clip_keeping_mass(piece)
        return pieces

    def _clip_keeping_mass(self, piece: Piece) -> None:
        """Interpolation dips below zero ahead of a steep front. Set those cells to zero, and scale
        the rest down so that the total stays. The sums are exact, so ranks change no bit."""
        if not self.comm.max(piece.values.min(initial=0) < 0):
            return
        (mass,) = self.block.exact_totals([piece])
        np.maximum(piece.values, 0, out=piece.values)
        (clipped_mass,) = self.block.exact_totals([piece])
        piece.values[...] *= max(mass, 0.0) / (clipped_mass or 1.0)

    def findings(self) -> dict[str, Any]:
        counts = ("steps", "rejections", "evaluations")
        found = {name: getattr(self.control.progress, name) for name in counts}
        return {"tolerance": self.case.time.tolerance} | found

    def notes(self) -> dict[str, Any]:
        stepper, history = self.block.stepper, self.block.stepper.history
        progress = asdict(self.control.progress)
        return self.rare.notes() | {
            "time": self.time,
            "history": [history.table[: history.count].tolist(), history.errors.tolist()],
            "controller": {_STORED_AS.get(name, name): each for name, each in progress.items()},
            "accounts": [each.tolist() for each in astuple(self.control.accounts)],
            "sizes": stepper.memory.sizes.tolist(),
            "stops_from": self._stops.searched_from,
            "warnings": self.start_warnings,
            "divergence": self.explain_failure(),
        }

    def restore(self, notes: dict[str, Any]) -> None:
        stepper = self.block.stepper
        self.now, self.start_warnings = notes["time"], notes["warnings"]
        names = {stored: name for name, stored in _STORED_AS.items()}
        for key, value in notes["controller"].items():
            setattr(self.control.progress, names.get(key, key), value)
        for account, values in zip(fields(self.control.accounts), notes["accounts"], strict=True):
            getattr(self.control.accounts, account.name)[:] = values
        stepper.memory.sizes[...] = notes["sizes"]
        self.rare.restore(notes)
        self._stops.search_from(notes["stops_from"])
        if self.system.scheme.delays:
            nodes, stepper.history.errors[...] = notes["history"]
            stepper.history.take_nodes(nodes)
            stepper.follow_history()
            self.block.fill_halos_of_history(stepper.history.planes)
        if notes["divergence"]:
            self.failure = Failure(notes["divergence"])
            stepper.give_up()
