"""Runs and sweeps as a notebook sees them, and the habitat in what is made of them."""

import io
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import hpc
import postprocess
from postprocess import RunFileError, Unanswerable, measures, open_run, open_sweep
from postprocess.figures import grid
from tests.gis import SOUTH, WEST, labelled
from tests.launching import ROOT, herdsim_here

HABITAT = np.ones((8, 12), bool)
HABITAT[1:4, 7:10] = False
EMPTY = np.arange(12) < 3  # habitat in which nothing ever lives
CASE = {
    "model": "reaction-diffusion",
    "domain": {"like": labelled(HABITAT), "mask": labelled(HABITAT)},
    "parameters": {"k": 0.5},
    "species": {"u": {"reaction": "-k * u", "diffusion": 0, "initial": f"4 * (x > {WEST + 90})"}},
    "time": {"end": 2, "tolerance": 1e-9},
}
START = np.where(HABITAT, 4.0 * ~EMPTY, np.nan)


@pytest.fixture
def run():
    with open_run(hpc.run(CASE, "run.h5")) as opened:
        yield opened


def test_totals_and_habitat_means_stand_beside_the_series(run):
    decay, cells = np.exp(-0.5 * run.series["time"]), np.nansum(START)
    assert list(run.series) == ["time", "u"] and run.frame("u", 0)[2, 8] == 0
    assert run.series["u"] == pytest.approx(decay * cells / 96)
    assert run.habitat_means["u"] == pytest.approx(decay * cells / 87)
    assert run.totals["u"] == pytest.approx(decay * cells * 900)
    assert run.info["habitat_area"] == 87 * 900
    assert run.info["total"]["u"] == pytest.approx(run.totals["u"][-1], rel=1e-14)
    assert run.info["habitat_mean"]["u"] == pytest.approx(run.habitat_means["u"][-1], rel=1e-14)
    table, data = pd.read_csv(run.export("a.csv", table="totals")), run.to_xarray()
    for name, expected in (("total_u", run.totals), ("habitat_mean_u", run.habitat_means)):
        assert table[name].tolist() == pytest.approx(expected["u"]) == data[name].values


@pytest.mark.parametrize("stride", [1, 2])
def test_only_what_is_no_habitat_is_missing(run, stride):
    expected, data = START[::stride, ::stride], run.to_xarray()
    np.testing.assert_array_equal(data.u[0, ::stride, ::stride], expected)
    assert np.isnan(data.u.sel(x=WEST + 255, y=SOUTH + 75)).all() and (run.mask == HABITAT).all()
    table = pd.read_csv(run.export("a.csv", time=0, stride=stride))
    np.testing.assert_array_equal(table.pivot(index="y", columns="x", values="u"), expected)
    assert table.x[0] == WEST + 15
    run.export("a.xdmf", time=0, stride=stride)
    with h5py.File("a.xdmf.h5") as file:
        np.testing.assert_array_equal(file["0/0"][0], expected)


def test_a_map_is_drawn_in_its_place_with_the_limits_and_colours_asked_for(run):
    figure = run.plot("map", time=0, limits=(0, 9), cmap={"u": "Greens"})
    (image,) = figure.axes[0].images
    np.testing.assert_array_equal(image.get_array().filled(np.nan), START)
    assert list(image.get_extent()) == [WEST, WEST + 360, SOUTH, SOUTH + 240]
    assert (image.get_clim(), image.get_cmap().name) == ((0, 9), "Greens")
    assert figure.axes[0].get_xlabel() == "x (m)"
    assert imread(io.BytesIO(figure._repr_png_())).std() > 0
    for draw in (grid.draw_map, grid.draw_spacetime):
        axes = draw(Figure().subplots(), run, "u", limits=[1, 2], cmap="bone")
        (drawn,) = axes.images or axes.collections
        assert (drawn.get_clim(), drawn.get_cmap().name) == ((1, 2), "bone")
        assert axes.get_xlim() == (WEST, WEST + 360)
    herdsim_here("movie", "run.h5", "-o", "a.gif", "--cmap", "u=bone", "--dpi", 30)
    assert run.movie("a.mp4", fps=np.int64(2), dpi=np.float32(30)).stat().st_size
    with pytest.raises(Unanswerable, match="Did you mean viridis"):
        run.plot(cmap="virdis")
    with pytest.raises(Unanswerable, match="the low value"):
        run.plot(limits=(2, 1))


def test_a_result_stands_for_its_run():
    result = hpc.run(hpc.load_case("allee-invasion", {"time.end": 40}), "run.h5")
    with open_run(result) as run:
        name = run.fields[0]
        assert measures.front(result, name).speed == measures.front(run, name).speed
        (line, *_) = grid.draw_profile(Figure().subplots(), result, name).lines
        assert line.get_ydata().tolist() == run.frame(name).tolist()
    assert f"{name} {len(line.get_ydata())}" in repr(run) and "complete at t = 40" in repr(run)


def test_each_figure_of_a_command_is_a_call():
    theory = postprocess.plot_theory("herd-patterns", output="theory.svg")
    facts = postprocess.converge(hpc.load_case("allee-invasion", {"time.end": 2}))
    assert theory.axes and postprocess.plot_convergence(facts).axes
    assert [path.name for path in Path().iterdir()] == ["theory.svg"]


def test_a_sweep_is_a_table_an_array_and_its_runs():
    rates, ends = [0.3, 0.1, 0.2], [1, 2]
    swept = {"parameters.k": rates, "time.end": ends}
    sweep = open_sweep(hpc.run_sweep(CASE | {"sweep": swept}, "out"))
    table, data = sweep.to_pandas(), sweep.to_xarray()
    assert list(table) == list(pd.read_csv("out/summary.csv"))
    exact = np.nanmean(START) * np.exp(-np.outer(rates, ends))
    assert (
        data.habitat_mean_u.dims == tuple(swept) and data["parameters.k"].values.tolist() == rates
    )
    np.testing.assert_allclose(data.habitat_mean_u, exact, rtol=1e-7)
    np.testing.assert_allclose(table.habitat_mean_u, exact.ravel(), rtol=1e-7)
    by_values = sweep.open_run(k=0.1 + 1e-17, **{"time.end": 2})
    for run in (by_values, *map(sweep.open_run, (3, sweep.rows[3], table.iloc[3]))):
        assert (run.case["parameters"]["k"], run.time) == (0.1, 2)
    with pytest.raises(Unanswerable, match="has 2 rows with"):
        sweep.open_run(k=0.1)
    assert "6 complete" in repr(sweep) and "parameters.k: 3 value(s)" in repr(sweep)
    assert sweep.plot("curves", measure="total_u").axes[0].get_ylabel() == "total u"


def test_points_that_fill_no_grid_lie_along_one_dimension_and_diverged_ones_are_missing():
    points = {"k": [0.5, -1], "domain.size": [[60, 60], [90, 90]]}
    case = hpc.load_case(CASE, {"species.u": {"reaction": "-k * u^2", "initial": 4}})
    sweep = open_sweep(hpc.run_sweep(case, "out", points=points, summary_only=True))
    data = sweep.to_xarray()
    assert data.status.values.tolist() == ["complete", "diverged"] and dict(data.sizes) == {
        "run": 2
    }
    np.testing.assert_allclose(data.final_u, [0.8, np.nan], rtol=1e-6)
    with pytest.raises(RunFileError, match="only a summary"):
        sweep.open_run(0)


@pytest.mark.slow
def test_the_example_notebook_runs_and_shows_its_figures_and_bars():
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs/how-to/map-to-sweep.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(Path.cwd()), timeout=200)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [kind for output in outputs for kind in output.get("data", ())]
    assert shown.count("image/png") == 3 and "text/html" in shown
    assert (
        shown.count("application/vnd.jupyter.widget-view+json") >= 2
    )  # and one for each start over
    assert not [output for output in outputs if output.get("name") == "stderr"]
    assert open_sweep("mortality").info["status"] == "complete"
