"""Attempts at reactions between a site and a neighbour, such as prey + empty -> prey + prey.

An attempt on a pair of states picks one of its reactions with the probability rate / attempt rate,
or else does nothing. A large share of attempts is accepted, at random, so the processor would often
mispredict a branch on that. Instead each attempt looks up the pair's next states, changed or not,
and stores them.

The table is indexed by the two states and by the *bin* of the attempt's uniform number, which is
its leading 8 bits. Only in the few bins where the outcome changes is the whole number compared with
the cumulative probabilities.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, inlined
from kernels.lattice.schedule.attempts import COARSE_LEVELS, Batch, uniform_of
from kernels.lattice.window import UNKNOWN, Place, Sites, Window, index_of

_LEVEL_BITS = 7  # the low bits of the coarse uniform number, which do not choose its bin
_BINS = COARSE_LEVELS >> _LEVEL_BITS  # One more stands for a void attempt.
_UNDECIDED = 0xFEFE  # The result changes within the bin.


class ReactionTable(NamedTuple):
    """The outcomes of attempts. A *result* is the site's next state plus 256 times the
    neighbour's."""

    by_bin: NDArray[np.uint16]  # results by [site, neighbour, bin], flat; UNKNOWN is a last state
    offsets: NDArray[np.uint32]  # into that, by 256 times the site's byte + the neighbour's
    cumulative: NDArray[np.float64]  # [site, neighbour, reaction]: cumulative probabilities
    results: NDArray[np.uint16]  # [site, neighbour, reaction], and last that of no reaction


def tabulate(rates: NDArray[np.float64], attempt_rate: float) -> ReactionTable:
    """The table for these rates. `rates[a, b, c, d]` is the rate at which a site in state a, whose
    chosen neighbour is in b, turns the pair into c and d."""
    count = len(rates)
    entries = max(1, np.count_nonzero(rates, axis=(2, 3)).max())
    cumulative = np.empty((count, count, entries))
    results = np.empty((count, count, entries + 1), np.uint16)
    by_bin = np.full((count + 1, count + 1, _BINS + 1), UNKNOWN * 0x101, np.uint16)
    edges = np.arange(_BINS + 1) / _BINS
    for a, b in np.ndindex(count, count):
        c, d = np.nonzero(rates[a, b])
        chances = np.zeros(entries)
        chances[: len(c)] = rates[a, b, c, d] / attempt_rate
        cumulative[a, b], results[a, b] = chances.cumsum(), a + 256 * b
        results[a, b, : len(c)] = c + 256 * d
        lowest = np.searchsorted(cumulative[a, b], edges[:-1], "right")
        highest = np.searchsorted(cumulative[a, b], edges[1:], "left")
        by_bin[a, b, :-1] = np.where(lowest == highest, results[a, b, lowest], _UNDECIDED)
        by_bin[a, b, -1] = a + 256 * b
    # Beside an unknown site, one stays known if its next state is the same whatever the other's.
    site, neighbour = by_bin[:-1, :-1] & 0xFF, by_bin[:-1, :-1] >> 8
    by_bin[:-1, -1] = _agreed(site.swapaxes(0, 1), count) + 256 * UNKNOWN
    by_bin[-1, :-1] = UNKNOWN + 256 * _agreed(neighbour, count)
    rows = np.minimum(np.arange(256, dtype=np.uint32), count) * (_BINS + 1)
    offsets = np.add.outer(rows * (count + 1), rows)
    return ReactionTable(by_bin.ravel(), offsets.ravel(), cumulative, results)


def _agreed(states: NDArray, count: int) -> NDArray:
    """The state on which all entries along the first axis agree, or else UNKNOWN."""
    return np.where((states == states[0]).all(axis=0) & (states[0] < count), states[0], UNKNOWN)


@borrowing
def make_attempts(table: ReactionTable, sites: Sites, _window: Window, batch: Batch) -> None:
    """Make a batch of attempts in order. The inner loop runs until it meets an undecided bin, and
    holds so little that all of it stays in registers."""
    by_bin, offsets, cumulative, results = table
    firsts, seconds, coarse, strides, fine_key = batch
    n, count = np.uint64(0), np.uint64(strides.size)
    while n < count:
        while n < count:
            site, other = firsts[n], seconds[n]
            pair = offsets[np.uint64(sites[site]) << np.uint64(8) | np.uint64(sites[other])]
            result = np.uint64(by_bin[np.uint32(pair + (coarse[n] >> np.uint32(_LEVEL_BITS)))])
            if result == _UNDECIDED:
                break
            sites[site], sites[other] = np.uint8(result), np.uint8(result >> np.uint64(8))
            n += np.uint64(1)
        if n < count:
            a, b = sites[site], sites[other]
            uniform, entry = uniform_of(coarse[n], fine_key + strides[n]), 0
            while entry < cumulative.shape[2] and uniform >= cumulative[a, b, entry]:
                entry += 1
            sites[other], sites[site] = divmod(results[a, b, entry], 256)
            n += np.uint64(1)


@inlined
def is_active(
    table: ReactionTable, sites: Sites, window: Window, place: Place, other: Place
) -> bool:
    """Whether any reaction can happen between this site and this neighbour."""
    a, b = sites[index_of(place, window)], sites[index_of(other, window)]
    return bool(table.cumulative[a, b, -1] > 0)
