from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

from postprocess.figures import plot_run
from postprocess.figures.swarm import draw_snapshot, draw_track, film, kinds

SWARM = {"model": "swarm", "time.end": 2}
VICSEK = SWARM | {"dynamics.rule": "vicsek", "domain.size": [8, 5]}


def test_a_snapshot_shows_the_prey_and_the_analytic_radii(simulate):
    run = simulate(SWARM)
    axes = draw_snapshot(Figure().subplots(), run)
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), run.frame("prey"))
    assert [circle.radius for circle in axes.patches] == pytest.approx(np.sqrt([0.2, 1.2]))


def arrows(axes):
    """The prey's, which come first."""
    found = next(each for each in axes.collections if isinstance(each, Quiver))
    return found.get_offsets(), np.column_stack([found.U, found.V])


def test_snapshots_and_films_show_each_preys_heading_within_its_box(simulate):
    run = simulate(VICSEK)
    figure, show = film(run, range(3))
    show(1)
    for axes in (draw_snapshot(Figure().subplots(), run, 1), figure.axes[0]):
        places, headings = arrows(axes)
        np.testing.assert_array_equal(places, run.frame("prey", 1))
        np.testing.assert_allclose(headings, run.frame("prey_velocity", 1) / 0.03)
        assert (axes.get_xlim(), axes.get_ylim()) == ((0, 8), (0, 5))
    assert "speed = 0.03" in figure.get_suptitle() and "a = " not in figure.get_suptitle()


def test_many_headings_are_shown_as_local_means(simulate):
    prey = np.random.default_rng(0).uniform(-1, 1, (30_000, 2))
    np.savez("start.npz", prey=prey, prey_velocity=prey @ [[0, 3], [-3, 0]], predator=[])
    run = simulate(SWARM | {"dynamics.order": 2, "initial.file": "start.npz", "time.end": 0})
    places, headings = arrows(draw_snapshot(Figure().subplots(), run))
    around = places @ [[0, 1], [-1, 0]] / np.hypot(*places.T)[:, None]
    assert len(places) == 24**2 and np.median(abs(headings - around)) < 0.01


def test_a_track_breaks_where_it_crosses_an_edge(simulate):
    run = simulate(VICSEK | {"dynamics.speed": 0.4, "time.end": 100, "forces.G": 0})
    path = draw_track(Figure().subplots(), run).lines[0].get_xydata()
    lengths = np.hypot(*np.diff(path, axis=0).T)
    crossings = np.isnan(path[:, 0]).sum()
    assert crossings and lengths[~np.isnan(lengths)] == pytest.approx([0.4] * (100 + crossings))


def test_many_prey_are_shown_as_a_density(simulate):
    run = simulate(SWARM | {"initial": {"preset": "ring", "prey": 50_000}, "time.end": 0})
    density = draw_snapshot(Figure().subplots(), run).collections[0].get_array()
    assert np.ma.median(density) == pytest.approx(1 / np.pi, rel=0.03)


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": {"prey": 1, "predators": 0}},
        {"initial.predators": 3, "parameters.kill_radius": 9},
        {"dynamics.order": 2, "initial": {"prey": 1, "predators": 0}},
        VICSEK | {"parameters.kill_radius": 9},
        VICSEK | {"forces.G": "r / far", "parameters": {"far": 2, "a": "far"}},
    ],
)
def test_every_kind_is_drawn_even_with_nobody_there(simulate, keys):
    run = simulate(SWARM | keys)
    for kind in kinds(run).keys() - {"radial" * (not run.info["prey_left"])}:
        plot_run(run, Path(f"{kind}.png"), kind, dpi=100)
        assert Path(f"{kind}.png").stat().st_size > 10_000
