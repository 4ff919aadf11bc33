from pathlib import Path

import numpy as np
import pytest
import xarray

from hpc import Diverged, InputError, load_case
from hpc.storage import migrations
from kernels.habitat import elements
from postprocess.figures import plot_run
from postprocess.figures.habitat import kinds
from tests.runs import assert_same_run, run, run_all

HABITAT = {"model": "habitat"}
COARSE = HABITAT | {"domain.spacing": 0.1}
PROBES = {"output.probes": [[1, 0], [0.6, 0], [0, 0], [0, 0.6]]}
# From a conformal map that removes the singularity, good to 1e-8.
CONFORMAL = {
    0: [1.84786122, 1.88374973, 1.93969934, 1.94863389],
    0.05: [1.87175582, 1.90213513, 1.94930804, 1.95688639],
    0.1: [1.89819617, 1.92242191, 1.95987775, 1.96593348],
    -0.1: [1.80607293, 1.85147350, 1.92275997, 1.93401791],
}
ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
SHAPES = {
    "ellipse": {"shape": "ellipse", "size": [4, 1.5], "protected": [[20, 70], [170, 300]]},
    "needle": {"shape": "ellipse", "size": [10, 1]},
    "rectangle": {"shape": "rectangle", "protected": ["left", [1.25, 1.5]]},
    "clockwise triangle": {"shape": "polygon", "vertices": [[100, 50], [101, 53], [104.3, 50]]},
    "ell": {"shape": "polygon", "vertices": ELL, "protected": [[3, 4], [0.25, 0.5]]},
    "bay": {
        "shape": "polygon",
        "vertices": [[0, 0], [3, 0], [3, 2], [2, 2], [2, 1], [1, 1], [1, 2], [0, 2]],
    },
}


@pytest.mark.parametrize("alpha", CONFORMAL)
def test_the_disc_against_a_conformal_map(simulate, alpha):
    keys = COARSE | PROBES | {"parameters.alpha": alpha}
    facts = simulate(keys).info
    assert facts["probes"] == pytest.approx(CONFORMAL[alpha], abs=1e-7)
    assert facts["residual"] <= 1e-8
    assert facts["total_prey"] == pytest.approx(
        np.pi * CONFORMAL[alpha][2], abs=1e-6
    )  # the mean value
    # The paper's first order leaves out alpha², which at alpha = 0.1 takes the error to 5.6e-3.
    solver = {"method": "collocation", "order": 1 if abs(alpha) < 0.1 else 2}
    collocated = simulate(keys | {"solver": solver}).info
    assert collocated["probes"] == pytest.approx(CONFORMAL[alpha], abs=5e-3)


def test_collocation_as_a_separate_program_has_it(simulate):
    opened = simulate(COARSE | PROBES | {"solver.method": "collocation"})
    assert opened.info["probes"][0] == pytest.approx(1.8697, abs=5e-5)
    assert opened.info["residual_at_points"] == pytest.approx(0.018, abs=5e-4)
    assert opened.events["residual"].max() <= opened.info["residual"] * (1 + 1e-12)


def test_each_order_of_the_expansion_gains_a_power_of_alpha(simulate):
    def centre(alpha, order):
        keys = {"solver": {"method": "collocation", "order": order}, "parameters.alpha": alpha}
        return simulate(COARSE | PROBES | keys).info["probes"][2]

    for order in (0, 1, 2):
        errors = [abs(centre(alpha, order) - centre(alpha, 30)) for alpha in (0.02, 0.01)]
        assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.1)


def test_the_search_beats_every_pair_it_covers(simulate):
    def solved(terms, points, search=False):
        return simulate(
            COARSE
            | {"solver": {"method": "collocation", "N": terms, "M": points, "search": search}}
        ).info

    best = solved(12, 25, search=True)
    assert best["residual"] == solved(best["N"], best["M"])["residual"]
    assert all(
        best["residual"] <= solved(*pair)["residual"] for pair in ((12, 25), (11, 12), (5, 20))
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_converges_and_keeps_the_maximum_principle(simulate, shape):
    opened = simulate(
        HABITAT | {"domain": SHAPES[shape] | {"spacing": 0.0137}, "solver.tolerance": 1e-6}
    )
    field = opened.frame("prey")
    assert 1 < np.nanmin(field) < np.nanmax(field) < 2 + 1e-6
    assert np.nansum(field) * 0.0137**2 == pytest.approx(opened.info["total_prey"], rel=0.01)


@pytest.mark.parametrize(
    ("keys", "level"),
    [
        ({"parameters.alpha": 0.25}, 2),
        ({"domain.protected": []}, 1),
        ({"domain.protected": [[0, 360]]}, 2),
    ],
)
def test_uniform_solutions(simulate, keys, level):
    facts = simulate(COARSE | PROBES | keys).info
    assert [*facts["probes"], facts["total_loss"]] == pytest.approx([level] * 4 + [0], abs=1e-7)


def test_a_source_is_warned_of_and_a_runaway_is_reported(simulate, caplog, monkeypatch):
    assert simulate(COARSE | {"parameters.alpha": 0.3}).info["total_loss"] < 0
    assert "source of prey" in caplog.text
    with pytest.raises(Diverged, match=r"no convergence.*alpha = 3"):
        simulate(COARSE | {"parameters.alpha": 3})
    monkeypatch.setattr(elements, "_MOST_PANELS", 20)
    with pytest.raises(Diverged, match=r"residual stopped at .* near \("):
        simulate(COARSE)


def test_strong_predation_stays_a_sink_past_the_neutral_alpha(simulate, caplog):
    found = [
        simulate(COARSE | {"parameters": {"q0": 5, "alpha": alpha}}).info["total_prey"]
        for alpha in (0.249, 0.251)
    ]
    assert 0 < found[1] - found[0] < 0.01 and not caplog.text


def test_a_run_and_a_sweep_that_name_the_former_method_go_on():
    stored = load_case(HABITAT).resolved()
    stored["solver"]["method"] = "lightning"
    assert load_case(stored) == load_case(load_case(HABITAT).resolved())
    assert migrations.case_to_continue(load_case(HABITAT), stored).resolved() == stored


def test_the_file_and_its_figures(simulate):
    opened = simulate(COARSE | PROBES)
    with xarray.open_dataset(opened.path, engine="h5netcdf") as fields:
        assert fields.prey.dims == ("y", "x")
        assert (fields.prey.isnull() == (np.hypot(fields.y, fields.x) > 1)).all()
        assert float(fields.profiles.sel(profile=2, position=90)) == pytest.approx(
            CONFORMAL[0.05][3], abs=1e-7
        )
    for kind in kinds(opened):
        plot_run(opened, Path(f"{kind}.png"), kind)
        assert Path(f"{kind}.png").stat().st_size > 10_000


@pytest.mark.mpi
def test_the_field_is_identical_on_any_ranks():
    keys = HABITAT | PROBES | {"domain.spacing": 0.017}
    run_all({"together.h5": keys}, ranks=4)
    run(keys, "alone.h5")
    assert_same_run("together.h5", "alone.h5")


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        (
            {"output.probes": [[0, 0], [0.8, 0.8]]},
            r"probes\[1\] = \[0.8, 0.8\] is outside the disc",
        ),
        (
            {"domain": {"shape": "polygon", "vertices": [[0, 0], [1, 1], [1, 0], [0, 1]]}},
            "edges 0 and 2 cross",
        ),
        ({"domain": {"shape": "polygon", "vertices": [[0, 0], [1, 0], [2, 0]]}}, "lies on edge"),
        (
            {"domain": {"shape": "polygon", "vertices": [[0, 0], [1, 0], [1, 0], [0, 1]]}},
            "1 and 2 coincide",
        ),
        ({"domain": {"shape": "polygon", "vertices": np.eye(1000, 2)}}, "over 1000 in all"),
        ({"domain.shape": "polygon"}, "needs domain.vertices"),
        ({"domain.size": [1, 2]}, 'no effect with domain.shape = "disc"'),
        (
            {"domain": {"shape": "rectangle", "protected": [[90, 270]]}},
            "vertex numbers from 0 to 4",
        ),
        ({"domain": {"shape": "rectangle", "protected": ["west"]}}, "The sides are"),
        ({"domain.shape": "ellipse", "solver.method": "collocation"}, "paper's habitat alone"),
        ({"solver": {"method": "collocation", "N": 200}}, "must be above solver.N"),
        ({"domain.spacing": 1e-9}, "of memory"),
    ],
)
def test_a_bad_case_is_refused(keys, problem):
    with pytest.raises(InputError, match=problem):
        run(HABITAT | keys, "run.h5")
