from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import hpc
from postprocess import RunFileError, analyze
from postprocess.figures import plot_run
from postprocess.figures.grid import (
    draw_map,
    draw_profile,
    draw_spacetime,
    draw_total,
    kinds,
    theory_figure,
)
from postprocess.figures.limits import restyled
from tests.launching import herdsim_here
from tests.runs import equations

PLANE = {"domain.size": [30, 20], "domain.spacing": 0.5, "initial.noise": 1, "time.end": 25}
PLANE |= {"output.frame_every": 2}


def test_figures_show_the_runs_own_numbers(simulate):
    run = simulate(PLANE)
    image = draw_map(Figure().subplots(), run, "prey", 1).images[0]
    np.testing.assert_array_equal(image.get_array(), run.frame("prey", 1))
    assert (image.origin, list(image.get_extent())) == ("lower", [0, 30, 0, 20])
    profile = draw_profile(Figure().subplots(), run, "predator").lines[0]
    np.testing.assert_array_equal(profile.get_ydata(), run.frame("predator")[20])
    total = draw_total(Figure().subplots(), run, "prey").lines[0].get_ydata()[-1]
    assert total == pytest.approx(run.frame("prey").sum() * 0.5**2)
    mesh = draw_spacetime(Figure().subplots(), run, "prey").collections[0]
    np.testing.assert_array_equal(mesh.get_array()[2], run.frame("prey", 2)[20])


@pytest.mark.parametrize("keys", [PLANE, {"time.end": 0}, {"domain.size": [1], "time.end": 30}])
def test_every_kind_is_drawn(simulate, keys):
    run = simulate(keys)
    drawn = [kind for kind in kinds(run) if keys is PLANE or kind not in ("fronts", "structure")]
    for kind, suffix in zip(drawn, cycle(("png", "pdf", "svg"))):
        plot_run(run, Path(f"{kind}.{suffix}"), kind)
        assert suffix.encode() in Path(f"{kind}.{suffix}").read_bytes()[:200].lower()


@pytest.mark.parametrize(
    ("name", "kind", "time", "problem"),
    [
        ("a.png", "map", None, "Use one of: panels, spacetime"),
        ("a.h5", None, None, r"End it in \.png"),
        ("a.png", None, 99, "up to t = 1,"),
    ],
)
def test_what_cannot_be_drawn_is_refused(simulate, name, kind, time, problem):
    with pytest.raises(RunFileError, match=problem):
        plot_run(simulate({"time.end": 1}), Path(name), kind, time)


@pytest.mark.parametrize("mask", [{}, {"domain.mask": "x > 3"}])
def test_scales_follow_a_faint_pattern_but_not_rounding(simulate, mask):
    keys = equations(u=("0", "100 + 2.5 * cos(x)"), v=("0", "7 + 1e-12 * x"))
    run = simulate(keys | {"domain": {"size": [20, 4], "spacing": 0.125}, "time.end": 1} | mask)
    assert draw_map(Figure().subplots(), run, "u").images[0].get_clim() == pytest.approx(
        (97.5, 102.5), abs=0.01
    )
    assert draw_map(Figure().subplots(), run, "v").images[0].get_clim() == pytest.approx((0, 7))
    assert draw_profile(Figure().subplots(), run, "u").get_ylim()[0] > 97
    outside = np.ma.getmaskarray(draw_map(Figure().subplots(), run, "u").images[0].get_array())
    assert outside[0].tolist() == ((run.coordinates("x") < 3) & bool(mask)).tolist()


def test_limits_fix_colours_and_profiles(simulate):
    run = simulate(PLANE)
    maps = restyled(kinds(run)["map"](run, -1), {"": (0, 2), "Prey": (0.25, 0.5)})
    assert [axes.images[0].get_clim() for axes in maps.axes] == [(0.25, 0.5), (0, 2)]
    panels = restyled(kinds(run)["panels"](run, -1), {"prey": (-1, 3)})
    assert [axes.get_ylim() == (-1, 3) for axes in panels.axes] == [True, False, False, False]
    herdsim_here("movie", run.path, "-o", "a.gif", "--limits", "0:1", "--dpi", 30)
    for flags, problem in [
        (["--limits", "pray=0:1"], "Did you mean prey?"),
        (["--limits", "1:0"], "the low value and then"),
        (["--limits", "0:1", "--kind", "structure"], "no scale"),
    ]:
        assert problem in herdsim_here("plot", run.path, *flags, expect=2).stderr


@pytest.mark.filterwarnings("error")
def test_the_legend_of_many_equilibria_fits_its_page():
    names = [f"a_species_with_a_long_name_{k}" for k in range(4)]
    species = {name: (f"{name} * ({k} - {name})", "1") for k, name in enumerate(names, 1)}
    case = equations(**species)
    figure = theory_figure(hpc.load_case(case).model_dump(), analyze(case))
    figure.draw_without_rendering()
    legend = figure.axes[0].get_legend()
    assert len(legend.texts) == 2**4 + 1
    assert all(figure.bbox.contains(*corner) for corner in legend.get_window_extent().corners())
    assert figure.axes[0].bbox.height > 3 * figure.dpi
