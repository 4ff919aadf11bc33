"""What can be said of any system's outcome: whether it has come to rest, uniform in space."""

from typing import Any

from hpc.models.grid.detector import Observation, OutcomeDetector
from kernels.grid.measuring.survey import SwingScale

_FLAT = 1e-9  # of the largest size that a species has had
_ROUNDING = 1e-13  # of its present size
_LEVEL = 1e-3  # of its present size: how little a species varies that holds its level
_WINDOW = 10  # observations
_SHRINKING = 0.99  # a window's variation over that of the window before
_CONTRACTION = 0.01  # and over the largest that there has been since the forcing ended

Bands = list[list[float]]  # by species, (-minimum, maximum)


class UniformityDetector(OutcomeDetector):
    """Flat is not enough: a rare species may be coming back, or a pattern growing out of noise. So
    each species' variation must also be dying away."""

    swing_scale = SwingScale(1.0, 1.0)
    even_intervals = 100  # Its units of time are unknown, and may be seconds in a run of years.

    def __init__(self, interval: float) -> None:
        self.interval = interval
        self._notes: dict[str, Any] = {"sizes": None, "band": None, "since": 0.0, "observations": 0}
        self._notes |= {"widest": None, "window": None, "earlier": None, "at_rest": False}

    def observe(self, seen: Observation) -> bool:
        notes, time, extremes, forced = self._notes, seen.time, seen.extremes, seen.forced
        sizes = notes["sizes"] = [
            max(size, *map(abs, pair))
            for size, pair in zip(notes["sizes"] or [0] * len(extremes), extremes, strict=True)
        ]
        notes["widest"] = None if forced else _joined(notes["widest"], extremes)
        band = _joined(notes["band"], extremes)
        flat = all(sum(pair) <= _FLAT * size for pair, size in zip(band, sizes, strict=True))
        notes.update(band=band if flat else None, since=notes["since"] if notes["band"] else time)
        if forced or not flat:
            notes.update(observations=0, window=None, earlier=None, at_rest=False)
            return False
        notes["window"] = _joined(notes["window"], extremes)
        if notes["observations"] and notes["observations"] % _WINDOW == 0:
            if notes["earlier"]:
                each = map(_is_dying_away, notes["window"], notes["earlier"], notes["widest"])
                notes["at_rest"] = notes["at_rest"] or all(each)
            notes.update(earlier=notes["window"], window=extremes)
        notes["observations"] += 1
        return bool(notes["at_rest"])

    def findings(self) -> dict[str, Any]:
        if self._notes["at_rest"]:
            return {"outcome": "uniform", "settling_time": self._notes["since"]}
        return {"outcome": "undecided", "settling_time": None}

    def survivors(self) -> list[bool] | None:
        if not self._notes["at_rest"]:
            return None
        recent = _joined(self._notes["earlier"], self._notes["window"])
        return [most > 0 and below + most <= _LEVEL * most for below, most in recent]

    def notes(self) -> dict[str, Any]:
        return self._notes

    def restore(self, notes: dict[str, Any]) -> bool:
        self._notes |= notes
        return bool(self._notes["at_rest"])


def _joined(bands: Bands | None, extremes: Bands) -> Bands:
    return [list(map(max, old, new)) for old, new in zip(bands or extremes, extremes, strict=True)]


def _is_dying_away(window: list[float], earlier: list[float], widest: list[float]) -> bool:
    allowed = min(_SHRINKING * sum(earlier), _CONTRACTION * sum(widest))
    return sum(window) <= max(allowed, _ROUNDING * max(map(abs, window)))
