import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from kernels.lattice.rules.grouping_game import Game
from kernels.lattice.schedule.attempts import (
    COARSE_LEVELS,
    Batch,
    choose_tiling,
    decode,
    list_tiles,
)
from kernels.lattice.window import Window
from tests.plain.lattice import neighbour_table
from tests.plain.lattice_game import RULES


@numba.njit
def attempts_of_a_step(state, offsets, tiling, window):
    corners, strides, _ = list_tiles(tiling, window, offsets)
    batch = np.empty((3, strides.size), np.uint32)
    attempts = Batch(batch[0], batch[1], batch[2], strides, state)
    decode(state, corners[0], corners[1], offsets, tiling, window, attempts)
    return batch


@pytest.mark.parametrize(
    ("shape", "neighbours"), [((3, 3), 8), ((67, 131), 4), ((5, 900), 8), ((1, 2500), 2)]
)
def test_sites_directions_and_chances_are_uniform(shape, neighbours):
    tiling = choose_tiling(shape, 1, 1)
    window = Window((0, 0), shape, shape[1], (0, 0), (0, 0), shape, neighbours)
    states = np.random.default_rng(0).integers(0, 2**64, 1000, np.uint64)
    batch = np.hstack([attempts_of_a_step(state, (0, 1), tiling, window) for state in states])
    sites, others, coarse = batch[:, batch[2] < COARSE_LEVELS].astype(int)
    around = neighbour_table([side for side in shape[::-1] if side > 1], neighbours)
    counts = (around[sites] == others[:, None]).sum(axis=0)
    assert counts.sum() == len(sites)
    for tally in (np.bincount(sites, minlength=np.prod(shape)), counts, np.bincount(coarse // 64)):
        assert stats.chisquare(tally).pvalue > 0.001


@given(st.tuples(st.integers(3, 5000), st.integers(3, 5000)), st.floats(0, 1))
def test_tiles_cover_the_lattice_and_are_large(shape, highest_rate):
    tiling = choose_tiling(shape, 1, highest_rate)
    for side, tile, count in zip(shape, tiling.tile, tiling.counts, strict=True):
        assert (count - 1) * tile < side <= count * tile
    assert highest_rate - 1e-12 <= tiling.rate <= 1
    if tiling.counts == (1, 1):
        assert tiling.rounds == shape[0] * shape[1]
    else:
        assert tiling.tile[0] * tiling.tile[1] >= 1024 and tiling.rounds >= 256


@given(st.lists(st.floats(-9, 9), min_size=8, max_size=8), st.sampled_from(RULES), st.floats(0, 1))
def test_rates_are_probabilities_for_any_payoffs(entries, rule, extra):
    game = Game(
        np.reshape(entries, (2, 2, 2)), rule, 1e-3 if rule == "fermi" else None, extra, extra
    )
    rates = game.rates()
    assert rates.min() >= -1e-15
    assert rates.sum(axis=2).max() <= game.attempts_per_site + 1e-12
