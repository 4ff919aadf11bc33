"""Each prey's Brownian path, which can be read as finely as needed (Lévy's construction).

Time is cut into *spans*, and one pair of normal numbers gives a path's change over a span. Halving
a span again and again gives its *pieces*: the one at `level` n and `place` k is the k-th of 2^n.
Given the path at both ends of a piece of length h, its midpoint is off the straight line by another
normal number, of standard deviation noise × √h / 2. Every number depends on the piece and the
prey's id alone. So a step that is halved, an output time and the search for a capture all see one
and the same path.

A step covers one piece, and the state follows the straight line between the path's ends. The path's
departure from that line is a *Brownian bridge*.
"""

from typing import Any

import numpy as np

from kernels.compile.decorators import borrowing, inlined
from kernels.compile.random_streams import COUNTER_STRIDE, scramble, uniform_at
from kernels.swarm.rules import Rules
from kernels.swarm.stepping.progress import Progress

DEEPEST_LEVEL = 60  # of a piece that is a step


@borrowing
def choose_piece(progress: Progress, longest: float) -> None:
    """Set the piece for the next attempt at a step, of at most that length.

    Once a piece is used up, it goes on to the next, which is joined with its sibling if there is
    room, or is a new span. The rest of a piece that a capture has cut stays as it is.
    """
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
        while piece_length(progress) > longest and progress.level < DEEPEST_LEVEL:
            progress.level, progress.place = progress.level + 1, 2 * progress.place
    progress.piece_end = progress.span_start + (progress.place + 1) * piece_length(progress)


@inlined
def piece_length(progress: Progress) -> float:
    return progress.span_length / (1 << progress.level)


@inlined
def share_of_piece(progress: Progress, time: float) -> float:
    """How far through the present piece that time is, from 0 to 1."""
    return (time - progress.piece_start) / (progress.piece_end - progress.piece_start)


@inlined
def bridge_deviation(rules: Rules, progress: Progress) -> float:
    """noise × √h, for the present piece of length h. It is 0 in a run that has no bridges."""
    length = progress.piece_end - progress.piece_start
    return 0.0 if progress.is_absolute else rules.noise * np.sqrt(length)


@inlined
def subkey(key: Any, number: Any) -> np.uint64:
    """The key of a random stream that branches off another, by its number."""
    return np.uint64(scramble(np.uint64(key) + np.uint64(number) * COUNTER_STRIDE))


@inlined
def midpoint_key(rules: Rules, span: int, level: int, place: int) -> np.uint64:
    """The key of the random numbers for the midpoint of a piece."""
    return np.uint64(subkey(subkey(subkey(rules.bridge_key, span), level), place))


@inlined
def bridge_key(rules: Rules, progress: Progress, depth: int, index: int) -> np.uint64:
    """The `midpoint_key` of one of the 2^depth equal parts of the present piece."""
    place = np.int64((np.uint64(progress.place) << np.uint64(depth)) + np.uint64(index))
    return np.uint64(midpoint_key(rules, progress.span, progress.level + depth, place))


@inlined
def normal_pair(key: np.uint64, prey_id: int) -> tuple[float, float]:
    """One prey's two normal numbers. They are those that `noise.py` draws for many at once."""
    offset = np.uint64(prey_id) * COUNTER_STRIDE
    angle = (uniform_at(subkey(key, 0) + offset) - 0.5) * 2 * np.pi
    radius = np.sqrt(-2 * np.log(1 - uniform_at(subkey(key, 1) + offset)))
    return radius * np.cos(angle), radius * np.sin(angle)
