"""The attempts of a lattice of several tiles in continuous time.

In the master equation, the number of attempts in any region and span of time is a Poisson count.
With a fixed number, shares that change fast would scatter too little between seeds. So in each
round, a tile makes a *burst*: a Poisson number of attempts, at independent random sites. Its sites
then have independent Poisson counts of their own.

A round is divided into ticks, and a tile makes its bursts at one of them, its *phase*. Phases are
spread evenly over the tiles, and change with every step. So the lattice as a whole keeps time to a
tick, and no region is ahead of another. A single tile may be ahead by a burst, which would show
while it has made few attempts. So the first step has shorter rounds.
"""

from math import ceil
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import extending, types
from numpy.typing import NDArray

from kernels.compile.builder import repeated
from kernels.compile.decorators import borrowing, helper
from kernels.compile.random_streams import COUNTER_STRIDE, scramble
from kernels.lattice.schedule.arrivals import poisson_at_most
from kernels.lattice.schedule.attempts import BATCH, Segment, Tiling, tiles_along
from kernels.lattice.window import COLUMNS, ROWS, Window

TICKS = 256  # of a round, after the first step

_FINER = 16  # The first step has this many times the rounds.
_MEAN_BURST = 8  # attempts, at most. Drawing its size costs about as much as two attempts.
_LARGEST_BURST = 48  # A larger one has a chance under 1e-17.
_NUMBERS = _LARGEST_BURST + 1  # random numbers kept for a burst: its size, and each attempt
_BINS = 1024  # A uniform number's bin gives the size at once, in all but a few bins.
_AT_ONCE = 16  # entries that one store fills


class Bursts(NamedTuple):
    """A tiling whose tiles each make a burst in a round, and not one attempt."""

    tiling: Tiling
    sizes: NDArray[np.int64]  # a `_table_of_sizes` for the first step, and one for all later


def in_bursts(tiling: Tiling) -> Bursts:
    """The same tiles with fewer rounds, which make as many attempts on average."""
    rounds = ceil(tiling.rounds / _MEAN_BURST)
    mean = tiling.rounds / rounds
    sizes = np.array([_table_of_sizes(mean / _FINER), _table_of_sizes(mean)])
    return Bursts(tiling._replace(rounds=rounds), sizes)


def _table_of_sizes(mean: float) -> NDArray[np.int64]:
    """A guide table for drawing a Poisson size from a 53-bit uniform number.

    It first has the least size in each of the _BINS. Then for each size it has the number from
    which a burst is larger, by which that first guess is corrected.
    """
    at_most, known = np.ones(_LARGEST_BURST + 1), poisson_at_most(mean)[:_LARGEST_BURST]
    at_most[: len(known)] = known
    least = np.searchsorted(at_most, np.arange(_BINS) / _BINS, "right")
    return np.append(least, np.ceil(at_most * 2.0**53).astype(np.int64))


class Turns(NamedTuple):
    """A window's tiles in the order of their phases."""

    corners: NDArray[np.int32]  # [axis, tile], counted from the corner of tile 0
    strides: NDArray[np.uint64]  # of each tile's burst within a round
    # For each tick of a round, and for its end: how many tiles have an earlier phase.
    before: NDArray[np.int64]


@helper
def take_turns(
    tiling: Tiling, window: Window, offsets: tuple[int, int], step: int, shift: np.uint64
) -> Turns:
    """Sort the window's tiles by their phases in this step. Successive tiles' phases differ by the
    golden ratio of a round, which spreads them evenly, and begin at a random `shift`."""
    rows = tiles_along(tiling, window, ROWS, offsets[0])
    columns = tiles_along(tiling, window, COLUMNS, offsets[1])
    count = rows.size * columns.size
    corners, strides = np.empty((2, count), np.int32), np.empty(count, np.uint64)
    ticks = TICKS if step else TICKS // _FINER
    before = np.empty(ticks + 1, np.int64)
    for tick in range(ticks + 1):  # np.zeros takes longer to compile.
        before[tick] = 0
    for is_placing in (False, True):  # A counting sort keeps the tiles of one phase in order.
        for row in rows:
            for column in columns:
                number = row * tiling.counts[1] + column
                share = (shift + np.uint64(number) * COUNTER_STRIDE) >> np.uint64(32)
                phase = np.int64(share) * ticks >> 32
                if is_placing:
                    at = before[phase + 1]
                    corners[0, at], corners[1, at] = row * tiling.tile[0], column * tiling.tile[1]
                    strides[at] = np.uint64(number * _NUMBERS) * COUNTER_STRIDE
                before[phase + 1] += 1
        if not is_placing:
            placed = 0
            for tick in range(1, ticks + 1):
                before[tick], placed = placed, placed + before[tick]
    return Turns(corners, strides, before)


@borrowing
def bursts_of(segment: Segment, turns: Turns) -> tuple[int, int]:
    """The number of the first burst in a segment, and that after its last. They count the window's
    bursts from the start of the step."""
    tiles, ticks = turns.strides.size, turns.before.size - 1
    return (
        segment.first // ticks * tiles + turns.before[segment.first % ticks],
        segment.end // ticks * tiles + turns.before[segment.end % ticks],
    )


@extending.intrinsic
def _fill_some(_context, array, at, first, increment):  # type: ignore[no-untyped-def]
    """array[at + n] = first + n * increment, for n below _AT_ONCE. It is one vector store."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        vector = ir.VectorType(values[2].type, _AT_ONCE)
        first, increment = (repeated(builder, value, _AT_ONCE) for value in values[2:])
        rise = builder.mul(increment, ir.Constant(vector, list(range(_AT_ONCE))))
        address = builder.bitcast(builder.gep(data, [values[1]]), vector.as_pointer())
        builder.store(builder.add(first, rise), address, align=1)
        return context.get_dummy_value()

    return types.none(array, types.int64, array.dtype, array.dtype), emit


@borrowing
def list_attempts(
    schedule: Bursts,
    turns: Turns,
    key: np.uint64,
    step: int,
    bursts: tuple[int, int],
    corners: NDArray[np.int32],
    strides: NDArray[np.uint64],
) -> tuple[int, int]:
    """Fill `corners` and `strides` with a batch of attempts, from the range of `bursts`. Returns
    the next burst, and the number of attempts.

    A burst is written in whole vectors, whose surplus the next overwrites. A loop over its attempts
    would end at a random place, which the processor cannot predict.
    """
    (burst, stop), tiling = bursts, schedule.tiling
    tiles = tiling.counts[0] * tiling.counts[1]
    sizes, rows, columns = schedule.sizes[1 if step else 0], corners[0], corners[1]
    turn, at = divmod(burst, turns.strides.size)
    per_round = np.uint64(tiles * _NUMBERS) * COUNTER_STRIDE
    earlier, count = np.uint64(step * tiling.rounds * _FINER + turn) * per_round, 0
    while burst < stop and count <= BATCH - _LARGEST_BURST:
        tile = np.uint64(at)
        stride = earlier + turns.strides[tile]
        uniform = scramble(key + stride) >> np.uint64(11)
        size = sizes[uniform // np.uint64(2**53 // _BINS)]
        while np.int64(uniform) >= sizes[np.uint64(_BINS + size)]:
            size += 1
        filled = 0
        while True:
            first = stride + np.uint64(filled + 1) * COUNTER_STRIDE
            _fill_some(rows, count + filled, turns.corners[0, tile], 0)
            _fill_some(columns, count + filled, turns.corners[1, tile], 0)
            _fill_some(strides, count + filled, first, COUNTER_STRIDE)
            filled += _AT_ONCE
            if filled >= size:
                break
        burst, at, count = burst + 1, at + 1, count + size
        if at == turns.strides.size:
            at, earlier = 0, earlier + per_round
    return burst, count
