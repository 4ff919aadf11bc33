"""Figures, movies, exports and sweeps of typed lattices."""

from pathlib import Path

import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from postprocess import open_sweep
from postprocess.figures import plot_run
from postprocess.figures.lattice import draw_snapshot, draw_spacetime, kinds
from postprocess.figures.sweep import draw_curves
from tests.lattices import CIRCLE, contact, epidemic, playing, reacting
from tests.launching import herdsim_here
from tests.runs import one_quick


def test_a_mean_over_only_some_runs_is_marked():
    rows = [{"b": b, "t": t} for b, t in [(1, 2), (1, 4), (2, 9), (2, None), (3, None)]]
    rows.append({"b": 2, "t": 1e99, "status": "diverged"})
    *_, rings, ticks = draw_curves(Figure().subplots(), rows, "b", "t").lines
    assert list(ticks.get_xdata()) == [3]
    assert rings.get_xydata().tolist() == [[2, 9]] and "3 of 6 runs" in rings.get_label()


@pytest.mark.parametrize("draw", [draw_snapshot, draw_spacetime])
def test_the_legend_names_the_colours_that_are_drawn(simulate, draw):
    start = {"preset": "interface", "inside": "R", "outside": "S"}
    axes = draw(Figure().subplots(), simulate(epidemic(1, [100], initial=start)))
    drawn, legend = axes.images[0].to_rgba(axes.images[0].get_array()), axes.get_legend()
    colours = {patch.get_label(): patch.get_facecolor() for patch in legend.get_patches()}
    assert (tuple(drawn[0, 0]), tuple(drawn[0, -1])) == (colours["R"], colours["S"])
    assert len(set(colours.values())) == 3


@pytest.mark.parametrize(
    "keys",
    one_quick(
        epidemic(9, [300]),
        playing(CIRCLE, [30, 50], 8),
        reacting(" ".join(f"état_{n}" for n in range(16)), {"état_0 -> état_1": 1}),
        contact(2) | {"time.end": 0},
    ),
)
def test_every_kind_is_drawn(simulate, keys):
    run = simulate({"time.end": 20} | keys)
    for kind in kinds(run).keys() - {"fronts"}:
        plot_run(run, Path(f"{kind}.png"), kind, dpi=100)
        is_inked = imread(f"{kind}.png").min(axis=2) < 0.9
        assert is_inked.mean() > 0.01


@pytest.mark.slow
def test_the_commands_work_with_any_states():
    small = "--set", "domain.size=30", "--set", "time.end=60"
    herdsim_here("run", "lotka-volterra-lattice", "-o", "run.h5", *small)
    herdsim_here("movie", "run.h5", "-o", "run.gif", "--dpi", 40)
    herdsim_here("export", "run.h5", "-o", "run.csv")
    herdsim_here("export", "run.h5", "-o", "run.xdmf")
    assert Path("run.csv").read_text().startswith("time,empty,prey,predator\n")
    swept = "--set", "sweep.parameters.death=[0.2, 3]", "--set", "sweep.parameters.birth=[1, 2]"
    herdsim_here("sweep", "lotka-volterra-lattice", "-o", "sweep", *small, *swept)
    assert [row["outcome"] for row in open_sweep("sweep").rows[1::2]] == [
        "empty+prey+predator",
        "prey",
    ]
    assert all(row["survivors"] == row["outcome"] for row in open_sweep("sweep").rows)
    herdsim_here("plot", "sweep", "--kind", "phases", "-o", "phases.svg")
    assert "empty+prey+predator" in Path("phases.svg").read_text()
    herdsim_here("scaling", "lotka-volterra-lattice", "--ranks", 1, "--repeats", 1, *small)
