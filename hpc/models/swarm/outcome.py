"""Names the outcome of a hunt, after the regimes of Chen and Kolokolnikov (2014).

    escape     the swarm leaves the predators ever further behind
    ring       the predators come to rest inside a swarm that stays put
    trailing   they come to rest relative to a swarm that travels
    chasing    they keep moving to and fro within the swarm
    capture    a prey has been caught, whatever else happened

The motion is classified one window of time after another. A window is compared with the one before
it, to tell a lasting motion from one that fades.
"""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from kernels.compile.arrays import Doubles
from kernels.swarm.survey import Survey

WINDOW = 40  # observations: two periods of the oscillation at the paper's Hopf point

# Lengths are in units of the swarm's outer radius.
_STILL = 0.02  # how far predators move within the swarm in a window, at most, to be at rest in it
_JITTER = 2e-3  # Below this, such movement need not be shrinking.
_TRAVELLING = 0.25  # how far the swarm must go in a window to be trailed
_LIVELY, _WILD = 0.05, 0.5  # movement that is a chase if it is not fading, and in any case
_FADING = 0.9
_LEFT_BEHIND = 1.5


@dataclass
class _Window:
    """What the next window is compared with. A checkpoint stores these fields by name."""

    began: float
    roaming: float  # the size of the predators' path, as seen from the swarm's centre
    winding: bool  # whether that path is far longer than from its start to its end
    receding: float  # how much the predators' distance from the centre grew, if it only grew; or 0


@dataclass
class _History:
    """All that the detector remembers. A checkpoint stores these fields by name."""

    captured_at: float | None = None  # the time of the first capture
    outcome: str = "undecided"
    since: float | None = None  # when that outcome began, if it is one that can be final
    confirmed: bool = False  # whether the last two windows agreed
    earlier: _Window | None = None
    observations: list[list[float]] = field(default_factory=list)  # of the present window


class SwarmOutcomeDetector:
    def __init__(self) -> None:
        self._history = _History()

    @property
    def settled(self) -> bool:
        """Whether the outcome is final. A chase never is, since it may yet end in a capture."""
        history = self._history
        return history.captured_at is not None or (history.confirmed and history.since is not None)

    def note_capture(self, time: float) -> None:
        if self._history.captured_at is None:
            self._history.captured_at = time

    def observe(self, time: float, survey: Survey) -> None:
        history = self._history
        # The predators' spread shows a symmetric motion, which leaves their mean position at rest.
        pack = survey.pack_x, survey.pack_y, survey.pack_width, survey.pack_height
        history.observations.append(
            [time, survey.centre_x, survey.centre_y, survey.outer_radius, survey.offset, *pack]
        )
        if len(history.observations) > WINDOW:
            outcome = self._classify_window(np.array(history.observations))
            history.confirmed = outcome == history.outcome
            if not history.confirmed:
                final = outcome in ("ring", "trailing", "escape")
                history.outcome = outcome
                history.since = history.observations[0][0] if final else None
            history.observations = history.observations[-1:]

    def _classify_window(self, rows: Doubles) -> str:
        """From a row for each observation, as `observe` makes them."""
        times, centre, offsets, pack = rows[:, 0], rows[:, 1:3], rows[:, 4], rows[:, 5:]
        radius = float(rows[:, 3].mean() or offsets.mean())  # A lone prey has no radius.
        path = np.linalg.norm(np.diff(pack, axis=0), axis=1).sum()
        now = _Window(
            began=float(times[0]),
            roaming=float(np.linalg.norm(np.ptp(pack, axis=0))) / radius,
            winding=bool(path > 2 * np.linalg.norm(pack[-1] - pack[0])),
            receding=float(offsets[-1] - offsets[0]) if (np.diff(offsets) > 0).all() else 0.0,
        )
        earlier, self._history.earlier = self._history.earlier, now
        if earlier is None:
            return "undecided"
        # A gap that grows like a power of time never closes; one that levels off is a trail.
        keeps_growing = now.receding * times[-1] >= earlier.receding * now.began > 0
        if keeps_growing and offsets[-1] > _LEFT_BEHIND * radius:
            return "escape"
        if now.roaming < min(_STILL, max(earlier.roaming, _JITTER)):
            if np.linalg.norm(centre[-1] - centre[0]) > _TRAVELLING * radius:
                return "trailing"
            return "ring" if offsets[-1] < radius else "undecided"
        lasting = now.roaming > max(_LIVELY, min(_WILD, _FADING * earlier.roaming))
        return "chasing" if now.winding and lasting else "undecided"

    def findings(self) -> dict[str, Any]:
        history = self._history
        if history.captured_at is not None:
            return {"outcome": "capture", "settling_time": history.captured_at}
        return {"outcome": history.outcome, "settling_time": history.since}

    def notes(self) -> dict[str, Any]:
        return asdict(self._history)

    def restore(self, notes: dict[str, Any]) -> None:
        self._history = _History(**notes)
        self._history.earlier = notes["earlier"] and _Window(**notes["earlier"])
