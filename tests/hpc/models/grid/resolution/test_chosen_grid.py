"""A case with no spacing is right to 2 %, or stops and says what was seen."""

import json
import re
from math import exp, pi, sqrt

import h5py
import numpy as np
import pytest

import hpc
from postprocess import open_run, open_sweep
from tests.launching import herdsim_here
from tests.resolved import KNOWN, case, gain
from tests.runs import assert_same_on_ranks_and_resumed, assert_same_run, info, run, state

_DEAR = ("McKean's front", "a front in a current alone", "a front on a plane")
FISHER, SMOOTH = (KNOWN[name].keys for name in ("Fisher's front", "a front from a smooth start"))
ALLEE = KNOWN["a front with an Allee effect"].keys


def attempts(path):
    with h5py.File(path) as file:
        return len(json.loads(file.attrs["choices"])["abandoned"])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in _DEAR)) for name in KNOWN]
)
def test_a_known_number_is_right(simulate, name):
    keys, measure, exact = KNOWN[name]
    result = simulate(keys)
    assert measure(result) == pytest.approx(exact, rel=0.02)
    assert "warnings" not in result.info


def test_a_pattern_far_finer_than_its_domain_is_found(simulate):
    keys = case(
        [100],
        50,
        u={
            "reaction": "10 * (0.1 - u + u^2 * v)",
            "diffusion": 0.01,
            "initial": "1 + 0.01 * uniform()",
        },
        v={"reaction": "10 * (0.9 - u^2 * v)", "diffusion": 0.1, "initial": 0.9},
    )
    chosen, fine = (simulate(keys | each) for each in ({}, {"domain.spacing": 0.01}))
    assert np.ptp(chosen.frame("u")) == pytest.approx(np.ptp(fine.frame("u")), rel=0.02)
    assert chosen.info["wavelength"] == pytest.approx(0.35, rel=0.02)  # as the fastest wave's


def test_a_patch_of_one_unit_is_too_small_to_live_in(simulate):
    deadly = {side: {"u": {"value": 0}} for side in ("left", "right")}
    keys = case([1], 50, deadly, u={"reaction": "9 * u * (1 - u)", "initial": 0.5})
    assert simulate(keys).info["regime"] == "extinct"


def test_a_herd_in_kilometres_dies_out_when_it_does_on_a_fine_grid(simulate):
    rates = {"r": 1.3, "K": 1, "a": 1, "e": 1, "m": 0.4, "D_prey": 0.05, "D_predator": 0.175}
    keys = {"parameters": rates, "domain.size": [100], "time.end": 200}
    chosen, fine = (simulate(keys | each) for each in ({}, {"domain.spacing": 0.05}))
    assert chosen.info["regime"] == fine.info["regime"] == "extinct"
    assert chosen.settling_time == pytest.approx(fine.settling_time, rel=0.02)


def test_a_border_between_invasion_and_retreat_is_where_theory_has_it():
    keys = case(
        [50],
        2000,
        u={"reaction": "10 * u * (1 - u) * (u - a)", "diffusion": 0.2, "initial": "x < 25"},
    )
    bisected = {"from": 0.05, "to": 0.95, "border_of": "extinct", "column": "regime"}
    hpc.run_sweep(keys | {"parameters": {"a": 0.3}, "sweep": {"parameters.a": bisected}}, "sweep")
    table = open_sweep("sweep").to_pandas()
    is_extinct = table["regime"] == "extinct"
    assert table["parameters.a"][~is_extinct].max() == pytest.approx(0.5, abs=0.015)
    assert table["parameters.a"][is_extinct].min() == pytest.approx(0.5, abs=0.015)
    assert (table["spacing"] < 0.3).all()


def _aggregation(mass):
    return case(
        [20, 20],
        20,
        u={
            "equation": "laplace(u) - div(u * grad(v))",
            "initial": f"{mass / (4 * pi)} * exp(-((x - 10)^2 + (y - 10)^2) / 4)",
        },
        v={"equation": "laplace(v) + u - 0.1 * v"},
    )


def test_a_blow_up_stops_and_a_lesser_crowd_does_not(simulate):
    """Keller and Segel's model blows up above a mass of 8 pi."""
    with pytest.raises(hpc.Diverged, match=r"near x = (9\.9|10\.0).*u gathers toward a point"):
        run(_aggregation(16 * pi), "blow-up.h5")
    assert info("blow-up.h5")["status"] == "diverged"
    assert simulate(_aggregation(6 * pi)).status == "complete"


def test_a_grid_beyond_the_limit_is_refused_with_the_spacing_to_type():
    keys = FISHER | {"domain.size": [1e4, 1e4]}
    with pytest.raises(hpc.InputError, match=r"of u calls for.*domain\.spacing = 0\.0\d"):
        run(keys, "run.h5")


def test_sides_that_no_square_divides_are_refused_with_some_that_one_does(simulate):
    keys = case([10, 3.14159], 1, u={"initial": "x"})
    with pytest.raises(hpc.InputError, match=r"Round it to \[10, 3\.15\]"):
        run(keys, "run.h5")
    assert simulate(keys | {"domain.size": [10, 3.15]}).status == "complete"


def test_a_typed_step_that_the_needed_grid_forbids_stops_the_run():
    with pytest.raises(hpc.InputError, match=r"diffusion limit.*The model calls for cells"):
        run(FISHER | {"time.step": 0.5}, "early.h5")
    with pytest.raises(hpc.Diverged, match=r"do not resolve.*diffusion limit"):
        run(SMOOTH | {"time.step": 1}, "late.h5")


def test_a_step_that_herdsim_chose_is_chosen_anew_with_the_grid():
    keys = case([100], 3, u={"reaction": "20 * (t > 1) * u * (1 - u)", "initial": "exp(-x^2 / 9)"})
    run(keys | {"time.method": "rk3"}, "run.h5")
    assert attempts("run.h5") and "step" not in info("run.h5")["case"]["time"]
    assert run(keys | {"time": {"method": "rk3", "end": 4}}, "run.h5", resume=True).time == 4


def test_a_total_that_is_conserved_stays_so_to_rounding(simulate):
    result = simulate(case([200], 10, u={"diffusion": 50, "initial": "x < 100"}))
    assert result.totals["u"] == pytest.approx(100, rel=1e-12)


def test_a_run_that_started_over_is_the_run_with_its_grid_typed():
    result = run(SMOOTH, "chosen.h5")
    run(SMOOTH | {"domain.spacing": result.spacing, "domain.order": result.order}, "typed.h5")
    assert attempts("chosen.h5")
    with open_run("chosen.h5") as chosen, open_run("typed.h5") as typed:
        assert chosen.case == typed.case and chosen.spacing == chosen.info["spacing"]
        assert np.array_equal(state(chosen), state(typed))
    assert hpc.load_case("chosen.h5").domain.spacing is None


def test_the_command_says_what_it_chose():
    run(SMOOTH | {"time.end": 1}, "first.h5")
    printed = herdsim_here("run", "first.h5", "-o", "run.h5", "--set", "time.end=100")
    assert "Starting over" in printed.stderr
    assert f"chose a spacing of {info('run.h5')['spacing']} at order 4" in printed.stdout


def test_a_typed_order_is_kept(simulate):
    result = simulate(ALLEE | {"domain.order": 2})
    assert result.info["order"] == 2 and gain(result) == pytest.approx(0.04, rel=0.02)


def test_an_extension_that_needs_a_finer_grid_ends_as_the_whole_run_does():
    output = {"output": {"frame_every": 2, "series_every": 1}, "time.end": 100}
    run(SMOOTH | output, "whole.h5")
    early = run(SMOOTH | output | {"time.end": 2}, "extended.h5")
    assert run(SMOOTH | output, "extended.h5", resume=True).spacing < early.spacing
    assert_same_run("extended.h5", "whole.h5")


def test_starting_over_drops_no_frames_that_it_would_not_write_again():
    run(SMOOTH | {"time.end": 2, "output.frame_every": 0.1}, "run.h5")
    with pytest.raises(hpc.Diverged, match="would lose the frames"):
        run(SMOOTH, "run.h5", resume=True)
    assert info("run.h5")["frames"] > 20


def test_a_run_that_is_paused_at_every_turn_comes_to_the_same_grid():
    keys = SMOOTH | {"time.end": 60, "output.frame_every": 7}
    run(keys, "straight.h5")
    with pytest.MonkeyPatch.context() as patch:
        turns = iter(range(10**6))
        patch.setattr(hpc.PauseRequest, "made", lambda *_: next(turns) % 3 == 2)
        pauses = 0
        while True:
            try:
                run(keys, "paused.h5", resume=True)
                break
            except hpc.Paused:
                pauses += 1
    assert pauses > 5 and attempts("paused.h5") == attempts("straight.h5") > 0
    assert_same_run("paused.h5", "straight.h5")


def test_a_sweep_without_files_has_the_grids_of_single_runs():
    keys = SMOOTH | {"time": {"end": 60}, "sweep": {"species.u.diffusion": [0.02, 0.2]}}
    hpc.run_sweep(keys, "sweep", summary_only=True)
    table = open_sweep("sweep").to_pandas()
    for _, row in table.iterrows():
        alone = SMOOTH | {"time.end": 60, "species.u.diffusion": row["species.u.diffusion"]}
        assert run(alone, "alone.h5", overwrite=True).spacing == row["spacing"]
        assert info("alone.h5")["total"]["u"] == pytest.approx(row["total_u"], rel=1e-12)


def _on_a_map(rates):
    species = {"reaction": "r * u * (1 - u)", "diffusion": 1, "initial": "x < 20"}
    return case([10 * n for n in rates.shape[::-1]], 120, u=species) | {"parameters": {"r": rates}}


def test_a_map_is_solved_on_finer_cells_and_its_frames_stay_on_its_own(simulate):
    result = simulate(_on_a_map(np.ones(40)))
    assert result.info["spacing"] < 1.2 and result.spacing == 10
    assert result.coordinates("x") == pytest.approx(np.arange(5, 400, 10))
    assert gain(result) == pytest.approx(2 - 3 * np.log(2) / 120, rel=0.02)
    assert result.frame("u").sum() * 10 == pytest.approx(result.totals["u"][-1], rel=1e-12)


def test_the_keys_that_a_warning_names_keep_a_map_on_its_cells(simulate):
    keys = _on_a_map(np.ones(40)) | {"domain.spacing": 10}
    advice = simulate(keys).info["warnings"][0]
    result = simulate(keys | dict(re.findall(r"(?:give|and) (domain.\w+) = ([\d.]*\d)", advice)))
    assert gain(result) == pytest.approx(2 - 3 * np.log(2) / 120, rel=0.02)


def test_frames_on_wider_cells_are_the_means_of_the_grids(simulate):
    keys = case([6, 4], 1, u={"initial": "x * y^2"}) | {"domain.spacing": 0.25}
    fine, wide = simulate(keys), simulate(keys | {"domain.frame_spacing": 2})
    assert wide.frame("u") == pytest.approx(fine.frame("u").reshape(2, 8, 3, 8).mean(axis=(1, 3)))


@pytest.mark.mpi
def test_ranks_and_resumes_change_no_bit():
    rates = np.random.default_rng(1).uniform(0.02, 0.2, (5, 7))
    output = {"output": {"frame_every": 10, "series_every": 5}, "time.end": 60}
    plane = case([30, 20], 60, u=SMOOTH["species"]["u"] | {"initial": "exp(-hypot(x, y) / 9)"})
    np.save("rates.npy", rates)
    mapped = _on_a_map(rates) | {"parameters": {"r": {"file": "rates.npy"}}}
    cases = {"line": SMOOTH | output, "plane": plane | output, "map": mapped | output}
    assert_same_on_ranks_and_resumed(cases, ranks=3, then=2, resume_at=40)
    assert attempts("plane.h5") and info("map.h5")["spacing"] < 5


def test_a_model_with_no_length_keeps_cells_of_one(simulate):
    result = simulate(case([7], 1, u={"reaction": "-u", "initial": 1}))
    assert result.frame("u") == pytest.approx(np.full(7, exp(-1)), rel=1e-4)


def test_noise_on_a_line_has_the_variance_of_the_continuum(simulate):
    """For u' = D u'' - r u + noise, that is 1 / (4 sqrt(r D))."""
    u = {"reaction": "-u", "diffusion": 0.01, "noise": 1, "signed": True}
    result = simulate(case([400], 8, u=u) | {"output.frame_every": 1})
    variance = np.var([result.frame("u", index) for index in range(4, 9)])
    assert variance == pytest.approx(1 / (4 * sqrt(0.01)), rel=0.05)  # Sampling alone gives 2 %.


def test_noise_on_a_plane_asks_for_the_size_of_a_patch_that_one_unit_cannot_be():
    u = {"reaction": "u * (1 - u)", "diffusion": 0.01, "noise": "0.01 * u", "initial": "x < 3"}
    for size in ([10, 10], [0.5, 0.5]):
        with pytest.raises(hpc.HerdsimError, match="depends on the size of a cell"):
            run(case(size, 5, u=u), "run.h5", overwrite=True)


@pytest.mark.parametrize(
    "name", ["Fisher's front", "a front with an Allee effect", "a Turing pattern"]
)
def test_a_typed_spacing_is_kept_and_the_warning_names_one_that_is_right(simulate, name):
    keys, measure, exact = KNOWN[name]
    coarse = simulate(keys | {"domain.spacing": 1})
    needed = coarse.info["spacing_needed"]
    assert (
        coarse.spacing == 1
        and f"give domain.spacing = {needed:.12g}," in coarse.info["warnings"][0]
    )
    fine = simulate(keys | {"domain.spacing": needed})
    assert measure(fine) == pytest.approx(exact, rel=0.02) and "warnings" not in fine.info
