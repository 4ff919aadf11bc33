"""Counter-based random numbers: a value depends on the seed, its purpose and its place alone."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import inlined

COUNTER_STRIDE = np.uint64(0x9E3779B97F4A7C15)


class Stream(IntEnum):
    """One number per purpose. Stored runs depend on them, so none is ever changed or reused."""

    START_NOISE = 1
    TILE_OFFSETS = 2
    ATTEMPTS = 3
    ACCEPTANCE = 4
    STEP_NOISE = 5
    ARRIVALS = 6
    START_HEADINGS = 7


def stream_key(seed: int, stream: Stream, *parts: int) -> np.uint64:
    """Number n of the stream is then `scramble(key + n * COUNTER_STRIDE)`."""
    return np.random.SeedSequence([seed, int(stream), *parts]).generate_state(1, np.uint64)[0]


@inlined
def scramble(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014), for use in kernels."""
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


@inlined
def uniform_at(state: np.uint64) -> float:
    """The stream's number there, in [0, 1)."""
    return float(np.int64(scramble(state) >> np.uint64(11)) * 2.0**-53)


def uniform_rows(
    seed: int, stream: Stream, field: int, rows: range, columns: range
) -> NDArray[np.float64]:
    """Uniform numbers in [0, 1) for a window of a field."""
    first_block, skipped = divmod(columns.start, 4)  # Philox gives four numbers per counter value.
    generator = np.random.Philox(key=np.array([seed, stream], np.uint64))
    state, bits = generator.state, np.empty((len(rows), len(columns)), np.uint64)
    for row, line in zip(rows, bits, strict=True):
        state["state"]["counter"][:] = first_block, row, field, 0
        generator.state = state
        line[:] = generator.random_raw(skipped + len(columns))[skipped:]
    return (bits >> 11) * 2.0**-53
