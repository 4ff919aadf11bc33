from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from postprocess.figures import plot_run
from postprocess.models.swarm.figures import draw_snapshot, kinds

SWARM = {"model": "swarm", "time.end": 2}


def test_a_snapshot_shows_the_prey_and_the_analytic_radii(simulate):
    run = simulate(SWARM)
    axes = draw_snapshot(Figure().subplots(), run)
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), run.frame("prey"))
    assert [circle.radius for circle in axes.patches] == pytest.approx(np.sqrt([0.2, 1.2]))


def test_many_prey_are_shown_as_a_density(simulate):
    run = simulate(SWARM | {"initial": {"preset": "ring", "prey": 50_000}, "time.end": 0})
    density = draw_snapshot(Figure().subplots(), run).collections[0].get_array()
    assert np.ma.median(density) == pytest.approx(1 / np.pi, rel=0.03)


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": {"prey": 1, "predators": 0}},
        {"initial.predators": 3, "parameters.kill_radius": 9},
    ],
)
def test_every_kind_is_drawn_even_with_nobody_there(simulate, keys):
    run = simulate(SWARM | keys)
    for kind in kinds(run).keys() - {"radial" * (not run.info["prey_left"])}:
        plot_run(run, Path(f"{kind}.png"), kind, dpi=100)
        assert Path(f"{kind}.png").stat().st_size > 10_000
