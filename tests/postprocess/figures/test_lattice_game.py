from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from postprocess.figures import plot_run
from postprocess.figures.lattice_game import draw_snapshot, kinds
from postprocess.theory.lattice_game import game_of, replicator_orbit

GAME = {"model": "lattice-game", "time.end": 20}


def test_the_legend_names_the_colours_that_are_drawn(simulate):
    run = simulate(GAME | {"initial": {"preset": "disc", "inside": "01", "outside": "10"}})
    axes = draw_snapshot(Figure().subplots(), run, 0)
    drawn, legend = axes.images[0].to_rgba(axes.images[0].get_array()), axes.get_legend()
    colours = {patch.get_label()[:2]: patch.get_facecolor() for patch in legend.get_patches()}
    assert (tuple(drawn[50, 50]), tuple(drawn[0, 0])) == (colours["01"], colours["10"])


@pytest.mark.parametrize(
    "keys", [{}, {"time.end": 0}, {"initial.prey": 0, "dynamics.mutation": 0.1}]
)
def test_every_kind_is_drawn(simulate, keys):
    run = simulate(GAME | keys)
    for kind in kinds(run).keys() - {"fronts"}:
        plot_run(run, Path(f"{kind}.png"), kind, dpi=100)
        assert Path(f"{kind}.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [{}, {"rule": "either-site"}, {"mutation": 0.01}])
def test_a_well_mixed_lattice_follows_the_replicator(simulate, dynamics):
    keys = {"dynamics": dynamics | {"mobility": 50}, "domain.size": 300, "parameters.alpha": 0.2}
    run = simulate(GAME | keys)
    lattice = np.array([run.series["predator"], run.series["prey"]])
    orbit = replicator_orbit(game_of(run.case), lattice[:, 0], run.series["time"])
    assert abs(orbit[:, -1] - orbit[:, 0]).max() > 0.25
    assert abs(orbit - lattice).max() < 0.03
