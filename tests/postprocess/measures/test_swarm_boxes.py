"""Measures of positions in a periodic box."""

import pickle

import numpy as np
import pytest

from postprocess import Unanswerable
from postprocess.measures import radial_density
from postprocess.measures.radial import ring_edges, separate_parts
from postprocess.reading.tagged_arrays import in_box


def test_a_flock_across_the_edges_is_measured_as_in_open_space(simulate):
    keys = {"model": "swarm", "forces.F": "1 / r - r", "time.end": 30}
    keys |= {"initial": {"prey": 200, "predators": 0, "width": 1}}
    free = simulate(keys).frame("prey")
    boxed = simulate(keys | {"domain.size": [10, 10]}).frame("prey")
    assert boxed.max() > 9 and 2 * radial_density(boxed, bins=1)[0] == pytest.approx(0.95, abs=0.01)
    np.testing.assert_allclose(radial_density(boxed, bins=4), radial_density(free, bins=4), 1e-3)
    assert ring_edges(boxed)[1] == pytest.approx(ring_edges(free)[1], rel=1e-3)
    assert separate_parts(boxed, 0.3) == 1


def test_prey_that_fill_a_box_have_one_density_out_to_its_corners():
    points = np.random.default_rng(1).random((200_000, 2)) * [4, 2]
    density = radial_density(points, (0.3, 1.9), [0, 0.5, 1.2, 2, 2.5, 3], box=(4, 2))[1]
    assert density[:-1] == pytest.approx(1 / 8, rel=0.04) and np.isnan(density[-1])
    with pytest.raises(Unanswerable, match="box must be"):
        radial_density(points, box=(4, 0))


def test_a_selection_keeps_the_box_and_arithmetic_drops_it():
    boxed = in_box(np.arange(8.0).reshape(4, 2), [9, 8])
    for kept in (
        boxed[::2],
        boxed[boxed[:, 0] > 1],
        boxed.copy(),
        pickle.loads(pickle.dumps(boxed)),
    ):
        assert kept.box == (9, 8)
    assert type(2 * boxed) is type(boxed.mean(axis=0)) is np.ndarray
    assert type(boxed.max()) is np.float64
