"""The lattice's two entry points: `play` advances a window, and `find_active` looks for a site that
can still change.

Attempts are made in batches. A vectorised loop first decodes the sites of a batch from random
numbers (`schedule`), and a serial loop then applies the rules to them in order (`rules`). The
classes of the schedule and of the rules pick these loops when the kernel is compiled, so a run
compiles only its own kind.
"""

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import by_class, helper, inlined, kernel, uncounted
from kernels.compile.random_streams import COUNTER_STRIDE, scramble
from kernels.lattice.rules import coded_sites, imitation, reactions
from kernels.lattice.rules.coded_sites import CodeTable
from kernels.lattice.rules.imitation import Imitation, Synchronous
from kernels.lattice.rules.reactions import ReactionTable
from kernels.lattice.schedule.attempts import (
    BATCH,
    Batch,
    Segment,
    StreamKeys,
    Tiling,
    decode,
    list_tiles,
)
from kernels.lattice.schedule.bursts import Bursts, Turns, bursts_of, list_attempts, take_turns
from kernels.lattice.window import Census, Sites, Tallies, Window, beside, tally

Rules = CodeTable | ReactionTable | Imitation | Synchronous
Schedule = Tiling | Bursts

_IN_RANDOM_ORDER = {CodeTable: coded_sites, ReactionTable: reactions, Imitation: imitation}
_make_attempts = by_class({kind: its.make_attempts for kind, its in _IN_RANDOM_ORDER.items()})
_is_active = by_class(
    {kind: its.is_active for kind, its in _IN_RANDOM_ORDER.items()}
    | {Synchronous: imitation.is_active_together}
)


@inlined
def _place_tiles(
    tiling: Tiling, window: Window, keys: StreamKeys, step: int
) -> tuple[tuple[np.int64, np.int64], np.uint64]:
    """Where a step's tile 0 begins, counted from the window's origin, and the random bits that
    chose that."""
    bits = scramble(keys.tile_offsets + np.uint64(step) * COUNTER_STRIDE)
    down = (np.int64(bits >> np.uint64(32)) - window.origin[0]) % tiling.lattice[0]
    across = (np.int64(np.uint32(bits)) - window.origin[1]) % tiling.lattice[1]
    return (down, across), bits


@helper
def _update_in_bursts(
    schedule: Bursts, rules: Rules, sites: Sites, window: Window, keys: StreamKeys, segment: Segment
) -> None:
    """Make a segment's attempts where tiles make bursts."""
    offsets, bits = _place_tiles(schedule.tiling, window, keys, segment.step)
    turns = take_turns(schedule.tiling, window, offsets, segment.step, scramble(bits))
    listed = np.empty((2, BATCH), np.int32), np.empty(BATCH, np.uint64)
    room = np.empty((3, BATCH), np.uint32)
    _take_bursts(rules, sites, window, schedule, keys, segment, offsets, turns, listed, room)


@uncounted
def _take_bursts(
    rules: Rules,
    sites: Sites,
    window: Window,
    schedule: Bursts,
    keys: StreamKeys,
    segment: Segment,
    offsets: tuple[int, int],
    turns: Turns,
    listed: tuple[NDArray[np.int32], NDArray[np.uint64]],
    room: NDArray[np.uint32],
) -> None:
    """Its loop over batches, which allocates nothing. `listed` and `room` are scratch space."""
    (burst, stop), (corners, strides) = bursts_of(segment, turns), listed
    while burst < stop:
        burst, count = list_attempts(
            schedule, turns, keys.attempts, segment.step, (burst, stop), corners, strides
        )
        # Decoding a few spare entries is quicker than leaving the vector loop for the last ones.
        whole = Batch(room[0], room[1], room[2], strides[: -(-count // 32) * 32], keys.acceptance)
        decode(keys.attempts, corners[0], corners[1], offsets, schedule.tiling, window, whole)
        batch = Batch(room[0], room[1], room[2], strides[:count], keys.acceptance)
        _make_attempts(rules, sites, window, batch)


@helper
def _update_in_rounds(
    tiling: Tiling, rules: Rules, sites: Sites, window: Window, keys: StreamKeys, segment: Segment
) -> None:
    """Make a segment's attempts where each tile makes one in a round."""
    offsets, _ = _place_tiles(tiling, window, keys, segment.step)
    tiles, room = list_tiles(tiling, window, offsets), np.empty((3, BATCH), np.uint32)
    _take_rounds(rules, sites, window, tiling, keys, segment, offsets, tiles, room)


@uncounted
def _take_rounds(
    rules: Rules,
    sites: Sites,
    window: Window,
    tiling: Tiling,
    keys: StreamKeys,
    segment: Segment,
    offsets: tuple[int, int],
    listed_tiles: tuple[NDArray[np.int32], NDArray[np.uint64], int],
    room: NDArray[np.uint32],
) -> None:
    """Its loop over batches, which allocates nothing. `room` is scratch space."""
    step, tiles = np.uint64(segment.step), np.uint64(tiling.counts[0] * tiling.counts[1])
    corners, strides, listed = listed_tiles
    for turn in range(segment.first, segment.end, listed):
        ahead = (step * np.uint64(tiling.rounds) + np.uint64(turn)) * tiles * COUNTER_STRIDE
        count = min(listed, segment.end - turn) * (strides.size // listed)
        for first in range(0, count, BATCH):
            stop = min(first + BATCH, count)
            batch = Batch(room[0], room[1], room[2], strides[first:stop], keys.acceptance + ahead)
            rows, columns = corners[0, first:stop], corners[1, first:stop]
            decode(keys.attempts + ahead, rows, columns, offsets, tiling, window, batch)
            _make_attempts(rules, sites, window, batch)


_update_by_schedule = by_class({Tiling: _update_in_rounds, Bursts: _update_in_bursts})


@inlined
def _update_in_turn(
    rules: Rules,
    sites: Sites,
    window: Window,
    schedule: Schedule,
    keys: StreamKeys,
    segment: Segment,
) -> None:
    """Random sequential updating: each attempt sees the results of those before it."""
    _update_by_schedule(schedule, rules, sites, window, keys, segment)


_update = by_class(
    dict.fromkeys(_IN_RANDOM_ORDER, _update_in_turn) | {Synchronous: imitation.update_together}
)


@kernel
def play(
    rules: Rules,
    sites: Sites,
    window: Window,
    schedule: Schedule,
    keys: StreamKeys,
    segments: NDArray[np.int64],
    census: Census,
    tallies: Tallies,
    stop_at: int,
) -> int:
    """Play each segments[n] = (step, first, end) in turn, and add the owned sites after it to
    tallies[n].

    Returns how many were played. That is fewer than all if a state reaches `stop_at` sites.
    """
    for n in range(len(segments)):
        segment = Segment(segments[n, 0], segments[n, 1], segments[n, 2])
        _update(rules, sites, window, schedule, keys, segment)
        tally(sites, window, census, tallies[n])
        for state in range(census.states):
            if tallies[n, state] == stop_at:
                return n + 1
    return len(segments)


@kernel
def find_active(rules: Rules, sites: Sites, window: Window, begin: int) -> int:
    """The number of an owned site at which something can still happen, or -1. The search goes
    round from the number `begin`, since activity is usually near where it last was."""
    (top, left), (height, width) = window.owned_first, window.owned_shape
    row, column = divmod(begin, max(width, 1))
    for _ in range(height * width):
        place = top + row, left + column
        for side in range(window.neighbours):
            if _is_active(rules, sites, window, place, beside(place, side, window)):
                return row * width + column
        row, column = (row, column + 1) if column + 1 < width else ((row + 1) % height, 0)
    return -1
