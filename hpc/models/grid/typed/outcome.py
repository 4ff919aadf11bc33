"""The outcome of a typed system: whether it has come to rest, uniform in space.

That is all that can be said without knowing the model. Only extremes are used, which do not depend
on how the grid is split. Each species is measured against its own size, so no unit matters.
"""

from dataclasses import asdict, dataclass
from typing import Any

from hpc.models.grid.observers.steady_state import is_dying_away
from hpc.models.grid.system import OutcomeDetector, PatchState

_FLAT = 1e-9  # of the largest size that a species has had
_ROUNDING = 1e-13  # of its present size
_LEVEL = 1e-3  # of its present size: how little a species varies that holds its level
_WINDOW = 10  # observations
_SHRINKING = 0.99  # a window's variation over that of the window before
_CONTRACTION = 0.01  # and over the largest that there has been since the forcing ended

# By species, (-minimum, maximum) over all cells and some times. A pair's sum is the range.
Extremes = list[list[float]]


@dataclass
class _History:
    sizes: list[float] | None = None  # the largest that each species has been
    widest: Extremes | None = None  # since the forcing ended
    band: Extremes | None = None  # since all species became flat, if they are
    since: float = 0.0  # when that was
    observations: int = 0  # since then, with no forcing
    window: Extremes | None = None  # in the present window of observations
    earlier: Extremes | None = None  # in the one before
    at_rest: bool = False


class UniformityDetector(OutcomeDetector):
    """Every species must be flat in space and time, and what variation is left must be dying away.
    Otherwise a rare species may be coming back, or a pattern growing out of noise."""

    even_intervals = 100  # Its unit of time is unknown, and may be seconds in a run of years.

    def __init__(self, interval: float) -> None:
        self.interval, self._history = interval, _History()

    def observe(self, seen: PatchState) -> bool:
        history, extremes = self._history, seen.extremes
        sizes = history.sizes or [0.0] * len(extremes)
        history.sizes = sizes = [
            max(size, *map(abs, pair)) for size, pair in zip(sizes, extremes, strict=True)
        ]
        history.widest = None if seen.is_forced else _joined(history.widest, extremes)
        if not history.band:
            history.since = seen.time
        band = _joined(history.band, extremes)
        is_flat = all(sum(pair) <= _FLAT * size for pair, size in zip(band, sizes, strict=True))
        history.band = band if is_flat else None
        if seen.is_forced or not is_flat:
            history.observations, history.at_rest = 0, False
            history.window = history.earlier = None
            return False
        history.window = _joined(history.window, extremes)
        if history.observations and history.observations % _WINDOW == 0:
            if history.earlier and history.widest and not history.at_rest:
                history.at_rest = all(
                    map(_is_steady, history.window, history.earlier, history.widest)
                )
            history.earlier, history.window = history.window, extremes
        history.observations += 1
        return history.at_rest

    def findings(self) -> dict[str, Any]:
        if self._history.at_rest:
            return {"outcome": "uniform", "settling_time": self._history.since}
        return {"outcome": "undecided", "settling_time": None}

    def survivors(self) -> list[bool] | None:
        history = self._history
        if not (history.at_rest and history.window):
            return None
        recent = _joined(history.earlier, history.window)
        return [
            most > 0 and most + negated_least <= _LEVEL * most for negated_least, most in recent
        ]

    def notes(self) -> dict[str, Any]:
        return asdict(self._history)

    def restore(self, notes: dict[str, Any]) -> bool:
        self._history = _History(**notes)
        return self._history.at_rest


def _joined(so_far: Extremes | None, extremes: Extremes) -> Extremes:
    return [list(map(max, old, new)) for old, new in zip(so_far or extremes, extremes, strict=True)]


def _is_steady(window: list[float], earlier: list[float], widest: list[float]) -> bool:
    """Each is one species' (-minimum, maximum)."""
    limit, noise = _CONTRACTION * sum(widest), _ROUNDING * max(map(abs, window))
    return is_dying_away(sum(window), sum(earlier), shrinking=_SHRINKING, limit=limit, noise=noise)
