import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kernels.grid.discretise.herd import Herd
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.measuring.swings import SwingScale
from kernels.grid.memory.geometry import Box
from kernels.grid.stepping.fixed_stepper import FixedStepper, Pass
from kernels.grid.stepping.methods import METHODS
from tests.plain.herd import evolve

PARAMETERS = {"r": 1.3, "K": 2.0, "a": 0.9, "e": 0.7, "m": 0.4, "D_prey": 0.8, "D_predator": 2.5}


def stepper_with(start, steps, alpha=0.5, method="euler", species=None):
    herd, ndim = Herd(alpha, **PARAMETERS), start.ndim - 1
    prey, predator = herd.species()
    species = species or [replace(prey, ceiling=herd.prey_ceiling(ndim, 0.7, 0.02)), predator]
    scheme, (rows, columns) = (
        Scheme(species, None, ndim, 0.7, 0.02, method),
        (1, *start.shape[1:])[-2:],
    )
    halo = steps * len(METHODS[method]) * scheme.reach
    stepper = FixedStepper(
        scheme, (rows, columns), halo, Box(0, rows, 0, columns), SwingScale(1.0, 0.02)
    )
    stepper.fields[...] = start.reshape(2, rows, columns)
    return stepper


def random_start(shape, seed=0):
    random = np.random.default_rng(seed)
    return random.uniform(0.2, 2, (2, *shape)) * (random.random((2, *shape)) < 0.8)


def assert_equals_plain(shape, steps, alpha, method, seed=0):
    start = random_start(shape, seed)
    stepper = stepper_with(start, steps, alpha, method)
    assert stepper.take([Pass(steps)] * 2).failed is None
    expected = evolve(
        start, 2 * steps, step=0.02, spacing=0.7, method=method, alpha=alpha, **PARAMETERS
    )
    np.testing.assert_allclose(stepper.fields.reshape(start.shape), expected, rtol=0, atol=1e-12)


@given(
    shape=st.lists(st.integers(1, 37), min_size=1, max_size=2),
    steps=st.integers(1, 9),
    alpha=st.sampled_from([0.5, 1.0, 0.8]),
    method=st.sampled_from(list(METHODS)),
    seed=st.integers(0, 1000),
)
def test_kernel_equals_plain_numpy(shape, steps, alpha, method, seed):
    assert_equals_plain(shape, steps, alpha, method, seed)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(7001,), (9, 6301)])
def test_no_seam_between_strips(shape, method):
    assert_equals_plain(shape, 7, 0.5, method)


@pytest.mark.parametrize("method", METHODS)
def test_steps_per_pass_change_no_bit(method):
    start = random_start((21, 35))
    deep, shallow = (stepper_with(start, steps, method=method) for steps in (12, 1))
    deep.take([Pass(12)])
    shallow.take([Pass(1)] * 12)
    assert deep.fields.tobytes() == shallow.fields.tobytes()


def test_prey_that_are_eaten_up_are_exactly_zero():
    stepper = stepper_with(np.array([[1e-6] * 5, [1.0] * 5]), 1)
    assert stepper.take([Pass(1)]).failed is None
    assert not stepper.fields[0].any()


@pytest.mark.parametrize("species", [0, 1])
@pytest.mark.parametrize("poison", [np.nan, np.inf, -1e3])
@pytest.mark.parametrize("steps", [1, 5])
def test_the_floor_hides_nothing(species, poison, steps):
    start = np.ones((2, 20, 30))
    start[species, 11, 17] = poison
    stepper = stepper_with(start, steps)
    row, column = stepper.take([Pass(steps)]).failed
    assert abs(row - 11) + abs(column - 17) <= steps
    np.testing.assert_array_equal(stepper.fields, start)


def test_rubbish_in_the_padding_is_no_failure():
    start = random_start((6, 13))
    clean, dirty = stepper_with(start, 3), stepper_with(start, 3)
    dirty.padded()[...] = -1e9
    dirty.fields[...] = start
    for stepper in (clean, dirty):
        assert stepper.take([Pass(3)]).failed is None
    assert clean.fields.tobytes() == dirty.fields.tobytes()


@pytest.mark.parametrize("shape", [(1,), (3, 5), (2, 2051), (1_000_003,)])
def test_survey_gives_exact_extremes_and_an_accurate_sum(shape):
    start = 0.1 + 1e-9 * random_start(shape)
    measures = stepper_with(start, 1).take([Pass(0, survey=True)]).measures
    assert measures.extremes[0, 0].tolist() == [[-field.min(), field.max()] for field in start]
    assert measures.sums[0] == pytest.approx([math.fsum(field.flat) for field in start], rel=1e-14)


def test_swings_count_cells_reached_fallen_and_recurring():
    histories = {
        "empty": [0] * 9,
        "only rises": np.linspace(0, 1, 9),
        "trembles": [0.5, 0.51] * 4 + [0.5],
        "eaten": [1] * 4 + [0] * 5,
        "regrows twice": [1, 0, 1, 0, 1, 0, 0, 0, 0],
        "oscillates": [0.5, 0.4] * 4 + [0.5],
    }
    stepper = stepper_with(np.zeros((2, len(histories))), 1)
    for prey in np.array(list(histories.values())).T:
        stepper.fields[0] = prey
        counts = stepper.take([Pass(0, survey=True, swings=True)]).measures.swings
    assert counts[0, 0].tolist() == [5, 3, 1]
