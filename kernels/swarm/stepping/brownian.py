"""Each prey's Brownian path, which can be read as finely as needed (Lévy's construction).

Time is cut into spans, and one pair of normal numbers gives a path's change over a span. Halving a
span again and again gives its pieces: the one at `level` n and `place` k is the k-th of 2^n. Given
the path at both ends of a piece of length h, its middle is off the straight line by another normal
number, of deviation noise × √h / 2. Every number depends on the piece and the prey's id alone. So
a step that is halved, an output time and the search for a capture all see one and the same path.

A step covers one piece. The state follows the straight line. The rest of the path is its bridge.
"""

from typing import Any, NamedTuple

import numpy as np

from kernels.compile.decorators import inlined, uncounted
from kernels.compile.random_streams import COUNTER_STRIDE, scramble, uniform_at
from kernels.swarm.rules import Rules

DEEPEST = 60  # level of a piece that is a step


class Bridge(NamedTuple):
    """That of the present step."""

    deviation: float  # noise × √h; 0 if there is no bridge
    passed: float  # the share of the piece that lies before the anchor, after a capture
    key: int
    span: int
    level: int
    place: int


NO_BRIDGE = Bridge(0.0, 0.0, 0, 0, 0, 0)


@uncounted
def bridge_of(rules: Rules, progress: Any) -> Bridge:
    length = progress.piece_end - progress.piece_start
    deviation = 0.0 if progress.is_absolute else rules.noise * np.sqrt(length)
    passed = (progress.time - progress.piece_start) / length if deviation else 0.0
    return Bridge(
        deviation, passed, rules.bridge_key, progress.span, progress.level, progress.place
    )


@inlined
def key_after(key: Any, count: Any) -> np.uint64:
    return np.uint64(scramble(np.uint64(key) + np.uint64(count) * COUNTER_STRIDE))


@inlined
def middle_key(key: int, span: int, level: int, place: Any) -> np.uint64:
    """Of the numbers for the middle of a piece."""
    return np.uint64(key_after(key_after(key_after(key, span), level), place))


@inlined
def key_within(bridge: Bridge, depth: int, index: int) -> np.uint64:
    """The same for one of the 2^depth parts of the present piece."""
    place = (np.uint64(bridge.place) << np.uint64(depth)) + np.uint64(index)
    return np.uint64(middle_key(bridge.key, bridge.span, bridge.level + depth, place))


@inlined
def normal_pair(key: np.uint64, prey_id: int) -> tuple[float, float]:
    """By Box and Muller, as `noise.py` draws them for many prey at once."""
    offset = np.uint64(prey_id) * COUNTER_STRIDE
    angle = (uniform_at(key_after(key, 0) + offset) - 0.5) * 2 * np.pi
    radius = np.sqrt(-2 * np.log(1 - uniform_at(key_after(key, 1) + offset)))
    return radius * np.cos(angle), radius * np.sin(angle)


@uncounted
def choose_piece(progress: Any, longest: float) -> None:
    """Go on to the next piece if the last is used up, and halve it until it is short enough. One
    that a capture has cut stays as it is."""
    if progress.time >= progress.piece_end:
        progress.place += 1
        progress.piece_start = progress.time
        if progress.place >= 1 << progress.level:
            progress.span += 1
            progress.span_start, progress.span_length = progress.time, longest
            progress.level = progress.place = 0
        while progress.level and not progress.place % 2 and 2 * piece_length(progress) <= longest:
            progress.level, progress.place = progress.level - 1, progress.place // 2
    if progress.time == progress.piece_start:
        while piece_length(progress) > longest and progress.level < DEEPEST:
            progress.level, progress.place = progress.level + 1, 2 * progress.place
    progress.piece_end = progress.span_start + (progress.place + 1) * piece_length(progress)


@uncounted
def piece_length(progress: Any) -> float:
    return float(progress.span_length / (1 << progress.level))
