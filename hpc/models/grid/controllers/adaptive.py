"""Takes adaptive steps, and interpolates between them for output and for the outcome."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from math import ceil, inf
from typing import Any

import numpy as np

from hpc.driver.schedule import Schedule
from hpc.models.grid.block import Block
from hpc.models.grid.controllers.controller import CELL_STAGES_PER_CALL, Simulation
from hpc.models.grid.controllers.stall import explain_stall
from hpc.models.grid.observers.checks.floor import FloorLedger
from hpc.models.grid.observers.regime.findings import regime_findings
from hpc.models.grid.observers.sampler import RegimeWatch
from hpc.parallel.arrays import Piece
from kernels.compile.exact_sums import DIGITS, add_values, take_sum
from kernels.formulas.analysis.stops import Stop, Stops
from kernels.grid.loops.adaptive_kernels import PEAKS
from kernels.grid.loops.leaves import END, SHOWN, SLOPE, START
from kernels.grid.measuring.measures import Measures
from kernels.grid.stepping import adaptive_stepper as need
from kernels.grid.stepping import error_control as controller
from kernels.grid.stepping.adaptive_stepper import MOMENT, AdaptiveStepper
from kernels.grid.stepping.error_control import Rates

log = logging.getLogger("herdsim")

_MOST_MOMENTS = 128  # in a call
_LEAST_CELLS = 200  # A stage costs at least as much as this many.
_MANY_STEPS = 1e8  # A run of more says so as it begins.
_KICKS_PER_OUTPUT = 200  # that are enough to keep them small
_TRANSPORT_PER_OBSERVATION = 10.0  # At first, the outcome is observed as often as reactions act.
_WORST_PAST = 1000  # tolerances: a history that is further off ends the run


class AdaptiveSteps(Simulation):
    """The state of a checkpoint is that at the start of the step which holds `time`."""

    clock = None
    block: Block[AdaptiveStepper]
    _NEEDS = AdaptiveStepper.NEEDS

    def compile(self) -> None:
        self._tiny(self._make_stepper).run(np.zeros(0, MOMENT), Measures.zeros(0, 1, 1), 0, 0)

    @property
    def _make_stepper(self) -> Callable[..., AdaptiveStepper]:
        time, output = self._case.time, self._case.output
        assert time.tolerance
        gap = min(output.frame_every, output.series_every, time.end or inf)
        return partial(
            AdaptiveStepper,
            tolerance=time.tolerance,
            finest_kick=gap / _KICKS_PER_OUTPUT,
        )

    def allocate(self) -> None:
        system = self._system
        self._allocate(Block, self._make_stepper)
        self._control = self.block.stepper.control
        self._kept = self._control.kept[0]
        self._watch = RegimeWatch(self.block)
        self._stops = Stops(
            system.landscape.formulas_of(system.scheme.species), system.forced_until
        )
        detector = system.make_detector()
        self._interval, self._even_intervals = detector.interval, detector.even_intervals
        self._observations = 0  # The next is due after this many intervals.
        self._means: list[float] | None = None  # of the state at `time`, if that is shown
        self._doubts: list[str] = []

    def start(self) -> None:
        self._doubts = self._fill_start()
        self.block.stepper.fields[...] += 0.0  # No start is -0.0, which marks a lost trace.
        least = self._case.time.end / min(self._system.landscape.delays, default=inf)
        if least > _MANY_STEPS and self._comm.is_root:
            log.warning("no step may be longer than a delay, so this run takes over %.3g.", least)
        self._remember()
        if not self._system.is_preset:  # Only the start's rates tell what its unit of time is.
            rates = self.rates_at_start()
            rate = max(rates.reactions, max(rates) / _TRANSPORT_PER_OBSERVATION) or 1.0
            self._interval = max(self._interval, float(f"{1 / rate:.0e}"))
        self.advance(0.0, [])

    def rates_at_start(self) -> Rates:
        """The first step has no length, and only takes measures."""
        self._reach([(0.0, False)])
        return controller.rates_found(self._control.found)

    def _next_stop(self, time: float) -> Stop:
        """With noise, steps also land on every output, since none can be interpolated."""
        stop, output, end = self._stops.next_after(time), self._case.output, self._case.time.end
        if not self._system.scheme.noises:
            return stop
        schedules = (Schedule(every, None) for every in (output.frame_every, output.series_every))
        due = min(each.time(each.count_through(time)) for each in schedules)
        due = min(due, end) if time < end else due
        return Stop(due, due, False) if due < stop.before else stop

    def _after_step(self) -> None:
        self._remember()
        sizes = self._control.accounts[controller.NOW]
        factors = self._rare.rescale(sizes)
        sizes *= factors
        self.block.stepper.memory.sizes[...] *= np.where(self._control.abrupt, 1.0, factors)

    def _remember(self) -> None:
        if self._system.scheme.delays:
            written = self.block.stepper.remember(lambda peaks: self.block.pool([], [peaks]))
            self.block.fill_halos_of_history(written)

    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        observed = self._coming_observations(until)
        sampled = [time for time in sample_times[:_MOST_MOMENTS] if time <= until]
        if observed and self._case.time.stop_when_settled:
            until = min(observed)
        times = [time for time in sorted({*observed, *sampled, until}) if time <= until]
        del times[_MOST_MOMENTS:]
        measures, reached = self._reach([(time, time in observed) for time in times])
        extremes, swings = measures.extremes.tolist(), measures.swings.tolist()
        for index, time in enumerate(times[:reached]):
            if time in observed:
                self._outcomes.observe(time, extremes[index], swings[index])
                self._observations = observed[time]
        means = dict(zip(times, self._means_of(measures.sums[:reached]), strict=False))
        if reached == len(times):
            self.time, self._means = times[-1], means[times[-1]]
        else:  # It rests or has failed at a step's start, which comes before the next moment.
            self.time, self._means = float(self._kept["time"]), None
        self._stopwatch.charge("compute")
        return [means[time] for time in sampled if time in means]

    def _coming_observations(self, until: float) -> dict[float, int]:
        """Each one's time, and the count that follows it."""
        coming, count = {}, self._observations
        for _ in range(1 if self._case.time.stop_when_settled else _MOST_MOMENTS):
            if (time := count * self._interval) > until:
                break
            coming[time] = count = count + 1 + count // self._even_intervals
        return coming

    def _reach(self, moments: list[tuple[float, bool]]) -> tuple[Measures, int]:
        """The measures at as many of these as a moment's work reaches."""
        block, kept = self.block, self._kept
        stepper, found = block.stepper, self._control.found
        measures = Measures.zeros(len(moments), len(self._system.names), stepper.patches)
        stages = CELL_STAGES_PER_CALL / max(self.cells, _LEAST_CELLS)
        wanted, rest_at, reached = np.array(moments, MOMENT), kept["evaluations"] + int(stages), 0
        while True:
            reached, needed = stepper.run(wanted, measures, reached, rest_at)
            if needed in (need.DONE, need.REMEMBERING):
                self._watch.review_if_due()
            if needed == need.STOP:
                stop = self._next_stop(float(kept["time"]))
                kept["stop_before"], kept["stop_after"], kept["stop_is_sudden"] = stop
            elif needed in (need.FIRST_HALO, need.LATER_HALOS):
                block.fill_halos(*([START] if needed == need.FIRST_HALO else [END, SLOPE]))
            elif needed == need.POOLING:
                block.pool([found[len(PEAKS) :]], [found[: len(PEAKS)]])
            elif needed == need.REMEMBERING:
                self._after_step()
                if kept["evaluations"] > rest_at:
                    break
            else:
                break
        if reached:
            block.pool([measures.sums, measures.swings], [measures.extremes])
        if needed == need.FAILED:
            stepper.give_up()
            block.fill_halos(START)
            step = float(self._control.tried[0]["step"])
            self.divergence = explain_stall(
                block, float(kept["time"]), step, self._control.tolerance
            )
        return measures, reached

    def sample(self) -> Sequence[float]:
        """It also makes sure that the state at `time` is the one shown."""
        if self._means is None:
            measures, reached = self._reach([(self.time, False)])
            if not reached:  # The step has failed, so its start is shown.
                measures, _ = self._reach([(self.time, False)])
            self._means = self._means_of(measures.sums[0])
        return self._means

    def frame(self) -> dict[str, Piece]:
        self.sample()
        pieces = self._pieces(self._rare.as_they_are(self.block.stepper.shown))
        for piece in compress(pieces.values(), self._system.scheme.keeps_mass):
            self._floor_keeping_mass(piece)
        return pieces

    def _floor_keeping_mass(self, piece: Piece) -> None:
        """Interpolation dips below zero ahead of a steep front."""
        if not self._comm.max(piece.values.min(initial=0) < 0):
            return
        digits = np.zeros((2, DIGITS), np.int64)
        for slab in piece.slabs():
            add_values(digits[0], slab.values)
            add_values(digits[1], np.maximum(slab.values, 0, out=slab.values))
        self.block.pool([digits], [])
        mass, floored = map(take_sum, digits)
        piece.values[...] *= max(mass, 0.0) / (floored or 1.0)

    def conclude(self) -> None:
        self.sample()
        self.block.fill_halos(START)
        if not self.divergence and (
            failure := self._floor().failure(self.block, self.time, last=True)
        ):
            self.divergence = failure.text
        self.divergence = (
            self.divergence
            or self._rare.lost_return(self._floor().regrowths())
            or next(iter(self._doubts_about_history(_WORST_PAST * self._control.tolerance)), None)
        )
        if not self.divergence:
            state = self._rare.as_observed(self.block.stepper.padded(SHOWN))
            tolerance = self._control.tolerance
            regime = regime_findings(self._watch, self.time, state, self._outcomes, tolerance)
            self._conclusions = regime | self._amounts()
            self._stopwatch.charge("compute")

    def _floor(self) -> FloorLedger:
        rows = controller.ADDED, controller.MOST_MASS, controller.TURNOVER, controller.MOST_REGROWTH
        ledger = FloorLedger(self._system)
        ledger.take_totals(*self._control.accounts[list(rows)].tolist())
        return ledger

    def warnings(self) -> list[str]:
        found = [*self.input_warnings, *self._doubts]
        if not self.divergence:
            found += self._floor().warnings() + self._outcomes.warnings()
            found += self._doubts_about_history()
        return found

    def _doubts_about_history(self, allowed: float = 0.0) -> list[str]:
        history, time, limit = self.block.stepper.history, self._case.time, self._control.tolerance
        return [
            f"the delays span more steps than the {time.moments_kept} states that are kept, which "
            f"puts {self._system.names[s]} in the past off by up to {error:.1g} of its size. Raise "
            f"time.history, say to {ceil(time.moments_kept * 1.5 * (error / limit) ** 0.25)}."
            for s, error in zip(history.species, history.errors, strict=True)
            if error > max(allowed, limit)
        ]

    def findings(self) -> dict[str, Any]:
        counts = {name: int(self._kept[name]) for name in ("steps", "rejections", "evaluations")}
        found = (
            self._outcomes.findings() | self._conclusions | {"floor_added": self._floor().added()}
        )
        return found | {"tolerance": self._case.time.tolerance} | counts

    def notes(self) -> dict[str, Any]:
        history = self.block.stepper.history
        return (
            {
                "time": self.time,
                "history": [history.table[: history.count].tolist(), history.errors.tolist()],
                "controller": dict(
                    zip(controller.KEPT.names or (), self._kept.item(), strict=True)
                ),
                "accounts": self._control.accounts.tolist(),
                "sizes": self.block.stepper.memory.sizes.tolist(),
                "stops_from": self._stops.searched_from,
                "interval": self._interval,
                "intervals_observed": self._observations,
                "warnings": self._doubts,
                "divergence": self.divergence,
            }
            | self._rare.notes()
            | self._outcomes.notes()
            | self._watch.notes()
        )

    def restore(self, notes: dict[str, Any]) -> None:
        self.time, self._observations = notes["time"], notes["intervals_observed"]
        for name, value in notes["controller"].items():
            self._kept[name] = value
        self._interval = max(self._interval, notes["interval"])
        self._control.accounts[...] = notes["accounts"]
        self._rare.restore(notes)
        self.block.stepper.memory.sizes[...] = notes["sizes"]
        self._stops.search_from(notes["stops_from"])
        self._doubts, self.divergence = notes["warnings"], notes["divergence"]
        if self._system.scheme.delays:
            history = self.block.stepper.history
            nodes, history.errors[...] = notes["history"]
            history.take_nodes(nodes)
            self.block.stepper.follow_history()
            self.block.fill_halos_of_history(history.planes)
        if self.divergence:
            self.block.stepper.give_up()
        self._outcomes.restore(notes)
        self._watch.restore(notes, self.time)
