"""Names the outcome of a herd run from its fields alone, in the paper's terms.

    CSS     both species coexist, at rest and uniform
    BCC     the predators are gone, and the prey are at their carrying capacity
    CPP     both coexist in patterns that persist
    EXT     both are extinct
    EXTAP   the same, after patterns in which the prey had kept coming back

Only extremes and counts are used. They do not depend on how the grid is split, so neither does the
verdict, nor the step at which a settled run stops. Densities and times here are in scaled units.
"""

from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from hpc.models.grid.observers.steady_state import is_dying_away
from hpc.models.grid.system import OutcomeDetector, PatchState
from kernels.grid.loops.stage_kernel import FLOOR
from kernels.grid.measuring.swings import SwingScale

_UNIFORM = 1e-3  # how little a settled field varies, in space and in time
_NAMED_LEEWAY = 0.02  # A state that has been named may creep this far, on its way to rest.
_FAR = 0.5  # Fields that once varied this much did not start beside their final state.
_SHORT_WINDOW = 5  # observations that such fields must then stay settled
_LONG_WINDOW = 25  # observations, about the slowest period in the paper, for all other fields
_CONTRACTION = 0.01  # how far the variation of those must shrink
_SHARE_LEFT = 0.05  # of the predators' level that may be yet to change, for coexistence
_ROUNDING = 1e-13

_SWING = 0.02  # the smallest fall or rise of the prey that counts
_HUNTED = 1 / 3  # the share of cells in which prey must have fallen before a pattern counts
_STILL_INVADING = 0.01  # the share newly reached in the last quarter that shows a front
_FADING = 0.9  # a pattern's height in the last eighth over that in the eighth before
_SHORTEST_PATTERN = 200  # observations
_MOST_BINS = 64
_STORED_AS = {"quiet": "calm", "bins": "spells", "bin_length": "spell_length"}  # in checkpoints
_SURVIVORS = {"CSS": [True, True], "BCC": [True, False], "EXT": [False] * 2, "EXTAP": [False] * 2}


@dataclass
class _QuietStretch:
    """A stretch of observations in which both fields are uniform and stay where they were."""

    since: float
    anchor: list[float]  # the level of each field when it began
    window: list[list[float]] = field(default_factory=list)  # (least, most) of each field
    observations: int = 0  # in that window, where all but the first and the last are merged
    first_band: float | None = None  # the range of the fields in its first window
    last_band: float = 0.0  # and in the latest
    drift: float = 0.0  # of the predators, in the last window
    outcome: str | None = None

    def add(self, bounds: list[float]) -> None:
        """One more observation: the least and the most of the prey, and of the predators."""
        if len(self.window) == 3:
            pairs = zip((min, max, min, max), *self.window[1:], strict=True)
            self.window[1:] = [[pick(a, b) for pick, a, b in pairs]]
        self.window.append(bounds)
        self.observations += 1

    def classify_window(self, came_from_far: bool) -> None:
        """Name the state if this window shows it to be steady, and begin the next window.

        A start beside an unstable equilibrium also looks quiet at first. So unless the fields have
        come from far away, their variation must be seen to die away.
        """
        least_prey, most_prey, least_predators, most_predators = zip(*self.window, strict=True)
        self.window, self.observations = self.window[-1:], 1
        band = max(max(most_prey) - min(least_prey), max(most_predators) - min(least_predators))
        attracted = came_from_far
        if self.first_band is None:
            self.first_band = band
        elif not attracted:
            earlier, limit = self.last_band + _ROUNDING, _CONTRACTION * self.first_band + _ROUNDING
            attracted = is_dying_away(band, earlier, shrinking=1.0, limit=limit)
        self.last_band = band
        before, now = most_predators[0], most_predators[-1]
        earlier_drift, self.drift = self.drift, abs(now - before)
        if not attracted:
            return
        if now <= min(before, _UNIFORM) and abs(most_prey[-1] - 1) <= 10 * _UNIFORM:
            self.outcome = "BCC"
        elif most_prey[-1] > _UNIFORM and _levels_off(now, self.drift, earlier_drift):
            self.outcome = "CSS"


def _levels_off(level: float, drift: float, earlier_drift: float) -> bool:
    """Whether little change is left, if each window's shrinks as this one's did. Predators that are
    dying out slowly have most of their level still to lose."""
    if level and drift <= _ROUNDING * max(1.0, level):
        return True
    if drift >= earlier_drift:
        return False
    left = drift * earlier_drift / (earlier_drift - drift)  # the sum of a geometric series
    return left < min(_UNIFORM * max(1.0, level) / 2, _SHARE_LEFT * level)


@dataclass
class _History:
    """All that the detector remembers."""

    far: bool = False  # The fields have been far from uniform, since any forcing ended.
    quiet: _QuietStretch | None = None
    extinct_since: float | None = None
    most_prey: float = 0.0  # at the last observation
    hunted: float = 0.0  # the share of the cells in which the prey have fallen
    recurring: bool = False  # Somewhere they have fallen and risen again three times.
    predators_left: bool = False
    observations: int = 0
    # The whole run in equal bins of observations, which double in length as it grows. Each has the
    # invasion's progress at its start, and the widest spread of the prey within it.
    bins: list[list[float]] = field(default_factory=list)
    bin_length: int = 1  # in observations


class HerdOutcomeDetector(OutcomeDetector):
    """`names_patterns` says that the habitat is uniform, so that an uneven field is a pattern.
    `restocked` says that prey may come in through an edge, so that their extinction is not final.
    """

    def __init__(
        self,
        time_unit: float,
        density_units: tuple[float, float],
        names_patterns: bool,
        restocked: bool,
    ) -> None:
        self.interval, self.swing_scale = time_unit, SwingScale(density_units[0], _SWING)
        self._prey_unit, self._predator_unit = density_units
        self._history, self._names_patterns = _History(), names_patterns
        self._restocked = restocked

    def observe(self, seen: PatchState) -> bool:
        history, prey_unit = self._history, self._prey_unit
        (least_prey, most_prey), (least_predators, most_predators) = seen.extremes
        least_prey, least_predators = -least_prey, -least_predators
        history.hunted, history.recurring = seen.fallen, seen.recurring > 0
        # A trace that still falls with no predators left, as between deadly edges, will not turn.
        is_lost = most_prey < min(FLOOR, history.most_prey) and not seen.is_forced
        is_lost &= most_predators < _ROUNDING * self._predator_unit
        history.most_prey = most_prey
        if (most_prey == 0 or is_lost or history.extinct_since is not None) and not self._restocked:
            if history.extinct_since is None:
                history.extinct_since = seen.time
            return True
        history.predators_left = most_predators > _UNIFORM * self._predator_unit
        prey_spread = (most_prey - least_prey) / prey_unit
        # Predators can far exceed their unit, and are then measured against their own level.
        predator_scale = max(self._predator_unit, most_predators)
        spread = max(prey_spread, (most_predators - least_predators) / predator_scale)
        history.far = not seen.is_forced and (history.far or spread >= _FAR)
        self._add_to_bins(seen.reached + seen.fallen, prey_spread)
        if spread > _UNIFORM:
            history.quiet = None
            return False
        bounds = [least_prey / prey_unit, most_prey / prey_unit]
        bounds += least_predators / self._predator_unit, most_predators / self._predator_unit
        return self._observe_uniform(seen, bounds)

    def _observe_uniform(self, seen: PatchState, bounds: list[float]) -> bool:
        history, quiet = self._history, self._history.quiet
        middle = [(bounds[0] + bounds[1]) / 2, (bounds[2] + bounds[3]) / 2]
        leeway = _NAMED_LEEWAY if quiet and quiet.outcome else _UNIFORM
        if not quiet or not all(map(partial(_close, leeway), middle, quiet.anchor)):
            quiet = history.quiet = _QuietStretch(seen.time, middle)
        if seen.is_forced:  # Its windows begin when nothing more can disturb it.
            history.quiet = _QuietStretch(quiet.since, quiet.anchor)
            return False
        if not quiet.outcome:
            quiet.add(bounds)
            if quiet.observations > (_SHORT_WINDOW if history.far else _LONG_WINDOW):
                quiet.classify_window(history.far)
        return quiet.outcome is not None

    def _add_to_bins(self, invaded: float, spread: float) -> None:
        """Rounded, so that the histories of many patches fit in a checkpoint."""
        history = self._history
        if history.observations == _MOST_BINS * history.bin_length:
            pairs = zip(history.bins[::2], history.bins[1::2], strict=True)
            history.bins = [[first[0], max(first[1], second[1])] for first, second in pairs]
            history.bin_length *= 2
        if history.observations % history.bin_length == 0:
            history.bins.append([round(invaded, 5), round(spread, 5)])
        elif spread > history.bins[-1][1]:
            history.bins[-1][1] = round(spread, 5)
        history.observations += 1

    def _patterns_persist(self) -> bool:
        """Whether the fronts have passed, and left the prey uneven with no sign of evening out."""
        history = self._history
        too_early = history.observations < _SHORTEST_PATTERN or history.hunted < _HUNTED
        if too_early or not history.predators_left:
            return False
        eighth = len(history.bins) // 8
        earlier = history.bins[-2 * eighth - 1 : -eighth - 1]
        later = history.bins[-eighth - 1 :]
        before, now = (max(spread for _, spread in part) for part in (earlier, later))
        fronts_passed = later[-1][0] - earlier[0][0] < _STILL_INVADING
        return fronts_passed and now >= max(_FADING * before, _SWING)

    def findings(self) -> dict[str, Any]:
        history = self._history
        outcome, since = "undecided", None
        if history.extinct_since is not None:
            outcome = "EXTAP" if history.recurring else "EXT"
            since = history.extinct_since
        elif history.quiet:
            if history.quiet.outcome:
                outcome, since = history.quiet.outcome, history.quiet.since
        elif self._names_patterns and self.is_one_patch and self._patterns_persist():
            outcome = "CPP"
        return {"outcome": outcome, "settling_time": since}

    def survivors(self) -> list[bool] | None:
        return _SURVIVORS.get(self.findings()["outcome"])

    def notes(self) -> dict[str, Any]:
        return {_STORED_AS.get(key, key): value for key, value in asdict(self._history).items()}

    def restore(self, notes: dict[str, Any]) -> bool:
        names = {stored: name for name, stored in _STORED_AS.items()}
        self._history = _History(**{names.get(key, key): value for key, value in notes.items()})
        if quiet := notes[_STORED_AS["quiet"]]:
            self._history.quiet = _QuietStretch(**quiet)
        if self._restocked:
            self._history.extinct_since = None
        return self.findings()["settling_time"] is not None


def _close(leeway: float, level: float, anchor: float) -> bool:
    return abs(level - anchor) <= leeway * max(1.0, anchor)
