"""`herdsim converge`, against exact solutions."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import hpc
import postprocess
from postprocess import open_run
from tests.launching import as_flags, herdsim, herdsim_here
from tests.runs import one_quick

# Each is a case, and its exact solution in x, y and t.
FRONT = (
    """
    model = "reaction-diffusion"
    species.u.reaction = "u * (1 - u)"
    species.u.diffusion = 1
    species.u.initial = "(1 + exp((x - 50) / sqrt(6)))^-2"
    domain = { size = [140], spacing = 1 }
    time.end = 10
    """,
    lambda x, _, t: (1 + np.exp((x - 50) / np.sqrt(6) - 5 * t / 6)) ** -2,
)
WAVE = (
    """
    model = "reaction-diffusion"
    species.u.reaction = "3 * u"
    species.u.diffusion = 0.1
    species.u.initial = "sin(pi * x) * cos(pi * y)"
    species.u.signed = true
    domain = { size = [2, 2], spacing = 0.125, boundary = "periodic" }
    time.end = 1
    """,
    lambda x, y, t: np.sin(np.pi * x) * np.cos(np.pi * y) * np.exp((3 - 0.2 * np.pi**2) * t),
)


def converge(case, keys=(), *flags, **options):
    Path("case.toml").write_text(case[0])
    command = herdsim if options else herdsim_here
    arguments = "converge", "case.toml", "--json", *as_flags(dict(keys)), *flags
    return json.loads(command(*arguments, **options).stdout)


def last_frame(keys):
    hpc.run(hpc.load_case("case.toml", keys), "run.h5", overwrite=True)
    with open_run("run.h5") as run:
        spacing, frame = run.case["domain"]["spacing"], run.frame("u")
        centres = (np.indices(frame.shape) + 0.5) * spacing
        return frame, (centres[-1], centres[0], run.times[-1])


def distance(field, truth):
    return np.linalg.norm(field - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("case", "keys"),
    one_quick(
        (FRONT, {}),
        (FRONT, {"domain.order": 6, "domain.spacing": 2, "time.tolerance": 1e-3}),
        (FRONT, {"domain.order": 4, "time.step": 0.2, "time.method": "rk3"}),
        (WAVE, {}),
        (WAVE, {"domain.order": 4, "time.tolerance": 1e-4}),
        (WAVE, {"domain.order": 6, "time.tolerance": 1e-6, "domain.spacing": 0.25}),
    ),
)
def test_the_estimates_are_within_a_factor_of_two(case, keys):
    facts = converge(case, keys)
    given, _ = last_frame(keys)
    in_space = {key: value for key, value in keys.items() if key.startswith("domain")}
    exact_in_time, place = last_frame(in_space | {"time.tolerance": 1e-11})
    exact = case[1](*place)
    assert 0.5 < facts["space_error"] / distance(exact_in_time, exact) < 2
    assert 0.5 < facts["time_error"] / distance(given, exact_in_time) < 2
    assert facts["space_order"] == pytest.approx(keys.get("domain.order", 2), abs=0.6)
    assert sorted(os.listdir()) == ["case-convergence.png", "case.toml", "run.h5"]


@pytest.mark.slow
def test_a_late_means_error_is_that_of_the_exact_one():
    found = converge(FRONT, {"time.tolerance": 1e-8})["series"]["u"]
    x, t = np.arange(0.05, 140, 0.1), np.arange(5.005, 10, 0.01)[:, None]
    true_error = abs(found["late_mean"] / FRONT[1](x, 0, t).mean() - 1)
    assert 0.5 < found["space_error"] / true_error < 2


@pytest.mark.slow
@pytest.mark.parametrize("case", [FRONT, WAVE])
@pytest.mark.parametrize("target", [1e-2, 1e-5])
def test_the_suggested_keys_reach_the_target_without_much_to_spare(case, target):
    frame, place = last_frame(converge(case, {}, "--target", target)["suggested"])
    assert target / 30 < distance(frame, case[1](*place)) < target


@pytest.mark.slow
def test_an_outcome_that_a_coarse_grid_gets_wrong_does_not_hold():
    """Prey between two deadly edges survive on a line longer than pi, and sooner on two cells."""
    case = """
    model = "herd"
    parameters = { theta = 1, mu = 2.5, D = 1 }
    domain = { size = [3], spacing = 1.5 }
    initial.preset = "patch"
    initial.predator = 0
    edges = { left.prey.value = 0, right.prey.value = 0 }
    time.end = 6000
    """
    facts = converge([case])
    assert facts["outcome"] != "EXT" and not facts["outcome_holds"]
    assert "does not hold" in herdsim_here("converge", "case.toml").stdout


def on_a_line(size, end, reaction=0, initial=1, diffusion=1, more=""):
    species = f'reaction = "{reaction}", initial = "{initial}", diffusion = "{diffusion}"'
    domain = f"domain.size = [{size}]\ndomain.spacing = 1\ntime.end = {end}\ntime.tolerance = 1e-6"
    return [f'model = "reaction-diffusion"\nspecies.u = {{ {species} }}\n{domain}\n{more}']


@pytest.mark.slow
def test_a_field_that_has_decayed_is_measured_against_what_is_left():
    held = "edges = { left.u.value = 0, right.u.value = 0 }"
    facts = converge(on_a_line(10, 300, initial="sin(pi * x / 10)", more=held))
    true_error = np.expm1(300 * ((np.pi / 10) ** 2 - 2 + 2 * np.cos(np.pi / 10)))
    assert 0.5 < facts["space_error"] / true_error < 2


@pytest.mark.slow
@pytest.mark.parametrize("end", [20, 400, 1000])
def test_a_late_mean_under_periodic_forcing_is_within_its_error(end):
    found = converge(on_a_line(2, end, "2 * pi * (1 + cos(2 * pi * t) - u)", 1.5))["series"]["u"]
    assert abs(found["late_mean"] - 1) < 2 * found["time_error"] < 0.1


@pytest.mark.slow
def test_two_habitats_converge_at_order_two_despite_their_kink():
    """The slowest mode that is flat at both walls, and whose flux is the same on both sides."""
    k = brentq(lambda k: np.tan(10 * k) + np.tan(20 * k) / 2, np.pi / 39, np.pi / 21)
    mode = f"where(x < 10, cos({k} * x) / cos(10 * {k}), cos(2 * {k} * (20 - x)) / cos(20 * {k}))"
    case = on_a_line(20, 30, initial=f"4 + {mode}", diffusion="where(x < 10, 1, 0.25)")
    facts = converge(case, {}, "--target", 1e-5)
    assert facts["space_order"] == pytest.approx(2, abs=0.2) and not facts["caveats"]

    def true_error(keys):
        frame, (x, _, t) = last_frame(keys)
        left, right = np.cos(k * x) / np.cos(10 * k), np.cos(2 * k * (20 - x)) / np.cos(20 * k)
        return distance(frame, 4 + np.where(x < 10, left, right) * np.exp(-k * k * t))

    assert 0.5 < facts["space_error"] / true_error({}) < 2
    assert true_error(facts["suggested"]) < 1e-5


@pytest.mark.slow
def test_the_steps_of_finer_grids_are_not_taken_for_an_error_of_the_spacing():
    case = on_a_line(40, 80, "u * (1 - u) * (u - 0.3)", "0.3 + 1e-7 * cos(pi * x / 40)")
    assert converge(case, {"domain.order": 4})["space_order"] > 3


@pytest.mark.parametrize(
    ("keys", "is_inside"),
    [
        ({"species.u.initial": "x < 20"}, False),
        ({"species.u.initial": "x < 20.1"}, True),
        ({"species.u.diffusion": "1 + mod(x, 4)"}, False),
        ({"species.u.diffusion": "1 + mod(x, 4.2)"}, True),
        ({"species.u.reaction": "u * floor(y / 2.5) * (u > x)"}, True),
        ({"species.u.reaction": "(u > x) * tanh(x - 20.1)"}, False),
        ({"domain.mask": "x < 20 or y > 2"}, False),
        ({"domain.mask": "x < 20.1"}, True),
        ({"domain.mask": "hypot(x, y) > 3"}, True),
    ],
)
def test_a_jump_inside_a_cell_is_noticed(keys, is_inside):
    plain = {"model": "reaction-diffusion", "species.u.initial": 1, "domain.size": [40, 5]}
    plain |= {"domain.spacing": 1} | keys
    assert not hpc.load_case({}, plain).roughness().has_moved_jumps
    at_centres = hpc.load_case({}, plain | {"domain.sampling": "centres"})
    assert at_centres.roughness().has_moved_jumps == is_inside


@pytest.mark.slow
def test_such_a_jump_is_a_caveat_and_no_suggestion_counts_as_tested():
    taxis = {"species.u.equation": "laplace(u) - div(u * grad(x < 20.1))"}
    facts = converge(on_a_line(40, 9), taxis, "--target", 1e-2)
    assert "jumps inside" in facts["caveats"][-1] and facts["suggested_error"] is None


@pytest.mark.mpi
@pytest.mark.slow
def test_ranks_find_the_same_errors():
    alone, shared = converge(WAVE), converge(WAVE, ranks=2)
    assert [alone[key] for key in ("fields", "outcome")] == [shared["fields"], shared["outcome"]]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["swarm-ring"], "no spacing and time step to refine"),
        (["herd-patterns", "--set", "time.end=0"], "time.end"),
        (["herd-patterns", "-o", "figure.doc"], "figure.doc"),
        (["herd-patterns", "-o", "absent/figure.png"], "absent"),
        (["herd-patterns", "--target", "0"], "--target"),
    ],
)
def test_what_cannot_be_studied_is_refused_before_any_run(arguments, cause):
    assert cause in herdsim_here("converge", *arguments, expect=2).stderr
    assert not os.listdir()


def test_grids_on_which_a_front_sticks_alike_are_not_taken_for_converged():
    pinned = on_a_line(50, 2000, "u * (1 - u) * (u - 0.3)", "x < 10")
    Path("case.toml").write_text(pinned[0])
    keys = {"species.u.diffusion": 0.002, "domain.spacing": 1}
    with pytest.raises(hpc.InputError, match=r"share one mistake.*domain\.spacing = 0\.0"):
        postprocess.converge(hpc.load_case("case.toml", keys))


def test_a_case_with_no_spacing_is_studied_on_the_grid_that_it_gets():
    Path("case.toml").write_text(FRONT[0].replace(", spacing = 1", ""))
    facts = postprocess.converge("case.toml")
    frame, centres = last_frame({})
    assert facts["case"]["domain"]["spacing"] == 140 / len(frame)
    error = facts["space_error"] + facts["time_error"]
    assert 0.5 < error / distance(frame, FRONT[1](*centres)) < 2
