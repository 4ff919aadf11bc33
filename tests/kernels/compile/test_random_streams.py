import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from kernels.compile.random_streams import Stream, uniform_rows


@given(st.integers(0, 2**63 - 1), st.integers(0, 50), st.integers(0, 50))
def test_a_stretch_of_a_row_equals_that_part_of_the_whole(seed, first, count):
    whole = uniform_rows(seed, Stream.START_NOISE, 0, range(5, 8), range(100))[2]
    part = uniform_rows(seed, Stream.START_NOISE, 0, range(7, 8), range(first, first + count))[0]
    assert part.tolist() == whole[first : first + count].tolist()


def test_seeds_fields_and_rows_are_uniform_and_unrelated():
    places = [(1, 0, 0), (2, 0, 0), (1, 1, 0), (1, 0, 1)]
    rows = [
        uniform_rows(s, Stream.START_NOISE, f, range(r, r + 1), range(10_000))[0]
        for s, f, r in places
    ]
    assert stats.kstest(np.concatenate(rows), "uniform").pvalue > 0.001
    assert abs(np.corrcoef(rows) - np.eye(4)).max() < 4 / np.sqrt(10_000)
