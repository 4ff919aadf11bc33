"""Fronts and clusters on typed lattices."""

import numpy as np
import pytest
from scipy import ndimage

from postprocess import Unanswerable, measures
from tests.lattices import contact, reacting


@pytest.mark.slow
def test_a_sparse_colony_spreads_as_fast_as_its_flat_fronts(simulate):
    """Behind them, 46 % of the sites are occupied. The flat ones start at the edge."""
    flat = simulate(contact(2.3, [900, 300], initial={"preset": "interface"}) | {"time.end": 300})
    right, left = (measures.front(flat, "A", side=side).speed for side in ("right", "left"))
    gained = (flat.series["A"][300] - flat.series["A"][150]) * 900 / flat.frame("A")[:, :450].mean()
    assert [right, left] == pytest.approx([gained / 150 / 2] * 2, rel=0.1)
    disc = {"initial": {"preset": "disc", "radius": 0.1}, "time.end": 300}
    colony = simulate(contact(2.3, [400, 400]) | disc)
    assert measures.front(colony, "A", side="radial").speed == pytest.approx(right, rel=0.1)
    with pytest.raises(Unanswerable, match="spreads in y too"):
        measures.front(colony, "A", side="left", level=0.1)


def test_a_start_that_fills_a_ring_keeps_its_fronts_on_the_ring(simulate):
    run = simulate(contact(0, [200], initial={"shares": {"A": 1}}) | {"output.frame_every": 0.1})
    positions = measures.front(run, "A", level=0.5, since=0).positions
    assert 0 < np.nanmin(positions) <= np.nanmax(positions) < 200


def test_an_invasion_of_a_ring_moves_at_half_the_birth_rate(simulate):
    keys = reacting("0 A", {"A + 0 -> A + A": 2}, [30_000], initial={"preset": "seed"})
    run = simulate(keys | {"time.end": 10_000, "output.frame_every": 500})
    assert measures.front(run, "A", side="right").speed == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_clusters_join_along_diagonals_and_round_a_ring(seed):
    sites = np.pad(np.random.default_rng(seed).random((30, 40)) < 0.35, 1)
    for array, structure in ((sites, np.ones((3, 3))), (sites[9], None)):
        sizes = sorted(np.bincount(ndimage.label(array, structure)[0].ravel())[1:])
        moved = np.roll(array, 13, range(array.ndim))
        assert sorted(measures.clusters(moved, diagonals=True).sizes) == sizes
    assert measures.clusters(np.eye(9, dtype=bool), diagonals=True).percolates
    assert not measures.clusters(np.eye(9, dtype=bool)).percolates
