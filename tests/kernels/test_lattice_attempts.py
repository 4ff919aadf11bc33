import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from kernels.lattice.attempts import COARSE_LEVELS, Window, choose_tiling, decode, list_tiles
from kernels.lattice.grouping_game import Game
from tests.plain.lattice_game import RULES


@numba.njit
def attempts_of_a_step(state, offsets, tiling, window):
    corners, strides, _ = list_tiles(tiling, window, offsets)
    batch = np.empty((3, strides.size), np.uint32)
    decode(state, strides, corners[0], corners[1], offsets, tiling, window, batch)
    return batch


@pytest.mark.parametrize("shape", [(3, 3), (67, 131), (5, 900)])
def test_sites_directions_and_chances_are_uniform(shape):
    tiling = choose_tiling(shape, 1, 1)
    window = Window((0, 0), shape, shape[1], (0, 0), (0, 0), shape)
    states = np.random.default_rng(0).integers(0, 2**64, 1000, np.uint64)
    batch = np.hstack([attempts_of_a_step(state, (2, 1), tiling, window) for state in states])
    sites, others, coarse = batch[:, batch[2] < COARSE_LEVELS].astype(int)
    steps = (np.array(np.divmod(others, shape[1])) - np.divmod(sites, shape[1])).T % shape
    directions, counts = np.unique(steps, axis=0, return_counts=True)
    assert directions.tolist() == [[0, 1], [0, shape[1] - 1], [1, 0], [shape[0] - 1, 0]]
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
