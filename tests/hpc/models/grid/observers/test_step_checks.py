"""An unstable step, or a floor that changes the answer, never finishes quietly."""

import re
from contextlib import suppress

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hpc
from hpc import Diverged, InputError
from postprocess import analyze, open_run
from tests.launching import as_flags, herdsim_here
from tests.runs import assert_same_run, info, run, run_all, state

OWN = {
    "model": "reaction-diffusion",
    "domain.size": 4,
    "domain.spacing": 1,
    "time.end": 10,
    "time.step": 0.01,
}


def one(reaction, initial=1, **keys):
    return OWN | {"species.u": {"reaction": reaction, "initial": initial} | keys}


def stopped(keys, problem, kind=Diverged):
    with pytest.raises(kind, match=problem) as raised:
        run(keys, "stopped.h5", overwrite=True)
    return str(raised.value)


def with_no_step(keys):
    return {key: value for key, value in keys.items() if key != "time.step"}


def as_advised(keys, message):
    assert "Remove time.step and time.method" in message
    return {key: value for key, value in with_no_step(keys).items() if key != "time.method"}


SATURATING = OWN | {
    "species.n": {"reaction": "-p * n / (0.001 + n) + 0.2 * p", "initial": 1},
    "species.p": {"reaction": "p * n / (0.001 + n) - 0.2 * p", "initial": 1},
}
AT_THE_LIMIT = one("1 - u", "2 * uniform()", diffusion=100) | {
    "domain": {"size": [32, 32], "spacing": 2, "boundary": "periodic"},
    "time.end": 20,
}
# Each with the mean of its first species at the end.
UNSTABLE = {
    "decay tips diffusion over its limit": (AT_THE_LIMIT, 1),
    "it flips between two positive states": (one("220 * u * (1 - u)", 0.5), 1),
    "the same, after growing for a while": (one("250 * u * (1 - u)", 1e-50), 1),
    "rk3 finds a false steady state": (one("300 * u * (1 - u)", 0.4) | {"time.method": "rk3"}, 1),
    "a rate stiffens later": (one("22 * t * u * (1 - u)", 0.5) | {"time.end": 11}, 1),
    "a stiff pulse passes": (one("-(1 + 230 * (5.015 < t < 5.055)) * (u - 1)", 2, signed=True), 1),
    "a stiff front passes": (one("-(1 + 230 * (abs(x - 9 * t + 30) < 1)) * (u - 1)", 2), 1),
    "a small patch is stiff": (one("where(x < 1, 220, 1) * u * (1 - u)", 0.9, diffusion=0), 1),
    "the run is a few steps long": (one("230 * u * (1 - u)", 0.3) | {"time.end": 0.07}, 1),
    "three species feed one another in a ring": (
        OWN
        | {
            f"species.s{i}": {"reaction": f"120 * (s{(i + 1) % 3} - s{i})", "initial": 1 + i / 100}
            for i in range(3)
        },
        1.01,
    ),
    "a damped oscillation is too fast": (
        OWN
        | {"species.u": {"reaction": "50 * v - 2 * (u - 1)", "initial": 2, "signed": True}}
        | {"species.v": {"reaction": "-50 * (u - 1) - 2 * v", "signed": True}},
        1,
    ),
    "the floor makes mass": (SATURATING, 0.00025),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNSTABLE)
def test_an_unstable_step_is_stopped_and_the_advice_works(simulate, name):
    keys, expected = UNSTABLE[name]
    message = stopped(keys, r"time\.step = 0\.01 ")
    assert info("stopped.h5")["status"] == "diverged"
    result = simulate(as_advised(keys, message))
    assert result.frame(result.fields[0]).mean() == pytest.approx(expected, rel=1e-3)
    assert "warnings" not in result.info


@pytest.mark.slow
def test_the_limit_is_that_of_the_worst_species_with_its_reactions():
    keys = AT_THE_LIMIT | {
        "species.a": {"initial": 1, "diffusion": 1},
        "species.u.reaction": "50 * (1 - u)",
    }
    stopped(keys, rf"t = 0, .* for u, .* at most {2 / (50 + 8 * 100 / 4):.3g}\.")
    two = {"species.a.diffusion": 60, "species.b.diffusion": 500, "species.b.reaction": "-b * 1e4"}
    keys = OWN | two | {"species.b.initial": 1, "time.end": 0.1}
    message = stopped(keys, r"limit of 0\.001 \(for b", InputError)
    assert run(as_advised(keys, message), "run.h5").warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"parameters.D": 0.35, "time.step": 1, "time.end": 300},
        {"parameters": {"theta": 40, "D": "3 + x / 100"}, "time.step": 0.2, "time.end": 30},
    ],
)
def test_the_advice_for_a_herd_works(keys):
    message = stopped(keys, "diffusion limit", InputError)
    assert run(as_advised(keys, message), "run.h5").status == "complete"


def test_a_large_grid_is_checked_where_it_is_stiffest():
    stiff = "where(x == 200.5 and y == 301.5, 201, 30) * (1 - u)"
    keys = one(stiff, 1.1) | {"domain.size": [500, 400], "time.end": 0.05}
    stopped(keys, r"x = 200\.5, y = 301\.5")


def test_a_stable_step_near_the_limit_runs_and_one_at_it_is_warned_of(simulate):
    assert "warnings" not in simulate(one("180 * (1 - u)", 1.1)).info
    keys = one(0, "x < 1") | {"time.step": 0.5, "domain.boundary": "periodic"}
    assert "hardly decay" in simulate(keys).info["warnings"][0]


def test_an_absent_species_limits_no_step(simulate):
    assert not simulate(one("-1e6 * u", 0)).frame("u").any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["euler", "rk3"])
@pytest.mark.parametrize("rate", [1, "1 + 0 * x"])
def test_orbits_that_only_the_method_makes_grow_are_warned_of(simulate, method, rate):
    keys = OWN | {"time.end": 100, "time.method": method, "parameters.r": rate}
    keys["species.u"] = {"reaction": "r * u - u * v", "initial": 1.1}
    keys["species.v"] = {"reaction": "u * v - v", "initial": 1}
    result = simulate(keys)
    u, v = state(result)[:, 0]
    amplitude = np.sqrt((u - np.log(u) + v - np.log(v) - 2) / (1.1 - np.log(1.1) - 1))
    warnings = result.info.get("warnings", ())
    factors = [float(re.search(r"factor of ([\d.]+)", text)[1]) for text in warnings]
    assert amplitude == pytest.approx(factors[0] if method == "euler" else 1, rel=0.1)
    assert len(factors) == (method == "euler")
    if factors:
        keys |= {"time.end": 500, "species.u.initial": 1.001}
        found = simulate(as_advised(keys, stopped(keys, "swings of u grow")))
        assert np.ptp(found.series["u"][-50:]) == pytest.approx(0.002, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["euler", "rk3"])
@pytest.mark.parametrize("size", [[4200], [37, 45]])
def test_the_floors_record_is_the_mass_that_was_made(simulate, method, size):
    keys = OWN | {"domain.size": size, "time": {"end": 5, "step": 0.01, "method": method}}
    keys["species.u"] = {"reaction": "-sqrt(u) * v", "initial": "1e6 * uniform()"}
    keys["species.v"] = {"reaction": "sqrt(u) * v / 1e3", "initial": "1e3 * uniform()"}
    result = simulate(keys)
    made = (result.series["u"] + 1e3 * result.series["v"])[[0, -1]] @ [-1, 1]
    assert made > 10
    assert result.info["floor_added"] == {"u": pytest.approx(made, rel=1e-3), "v": 0}


@pytest.mark.slow
def test_a_typed_herd_dies_out_as_the_herd_does(simulate):
    keys = {"domain.size": 200, "domain.spacing": 1, "time.end": 100, "time.step": 0.01}
    typed = {
        "species.B": {
            "reaction": "1.3 * B * (1 - B) - sqrt(B) * V",
            "diffusion": 1,
            "initial": "x < 100",
        },
        "species.V": {
            "reaction": "V * (sqrt(B) - 0.2)",
            "diffusion": 3.5,
            "initial": "98 < x < 102",
        },
    }
    herd, own = simulate(keys | {"parameters.mu": 0.2}), simulate(OWN | keys | typed)
    assert herd.outcome == "EXT" and not own.frame("B").any()
    assert "warnings" not in herd.info | own.info
    assert 0 < own.info["floor_added"]["B"] == pytest.approx(herd.info["floor_added"]["prey"], 1e-4)


@pytest.mark.slow
def test_a_root_is_no_licence_to_make_mass(simulate):
    keys = OWN | {"time.end": 50}
    keys["species.n"] = {"reaction": "p * (0.002 - sqrt(n))", "initial": 0.01}
    keys["species.p"] = {"reaction": "p * (sqrt(n) - 0.002)", "initial": 2}
    message = stopped(keys, "floor at zero has added .* of n")
    assert state(simulate(as_advised(keys, message))).sum(axis=0) == pytest.approx(2.01, rel=0.01)


def test_a_rare_species_is_not_wiped_out_by_the_floor(simulate):
    keys = one("u * where(t < 30, -1, where(t < 30.05, -150, 1 - u))") | {"time.end": 90}
    message = stopped(keys, "wiped out u")
    assert simulate(as_advised(keys, message)).frame("u") == pytest.approx(1, rel=1e-6)


def test_a_small_fall_below_zero_is_warned_of(simulate):
    keys = one("-150 * u * (x < 1)", "where(x < 1, 1e-4, 1)", diffusion=0)
    result = simulate(keys)
    assert result.info["floor_added"] == {"u": pytest.approx(0.5e-4 / 4, rel=1e-3)}
    assert "below zero" in result.info["warnings"][0]


@pytest.mark.parametrize("harvest", [0.4, 400])
def test_an_equation_that_goes_negative_is_told_apart_from_the_step(simulate, harvest):
    message = stopped(one(f"u * (1 - u) - {harvest}"), r"equation itself.*signed.*\(u > 0\)")
    assert "time.step" not in message
    assert not simulate(one("u * (1 - u) - 0.4 * (u > 0)")).frame("u").any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["euler", "rk3"])
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (one("u * u / (u + u)", "x < 2"), r"x = 2\.5 .*reaction of u divides 0 by 0"),
        (one("sqrt(1 - t)"), r"root of a negative number.* sqrt\(1 - t\)"),
        (one("(u - 2)^0.3"), r"root of a negative number, -1, in \(u - 2\) \^ 0\.3"),
        (one("u * log(1 / u)", "x < 2"), r"divides 1 by 0"),
        (one("-u * log(u)", "x < 2"), r"logarithm of 0"),
        (one(0, "x", diffusion="2 - u"), r"diffusivity of u is negative.*"),
        (one(0, diffusion="where(x < 1, 3 - t, 9)"), r"t = (2\.99|3|3\.01), .*of u is negative"),
        (one(0) | {"edges.left.u.rate": "1 - t"}, r"edges\.left\.u\.rate is negative"),
        (one(0) | {"edges.right.u.value": "sqrt(2 - t)"}, r"edges\.right\.u\.value takes the root"),
        (one("u^2"), r"u grows without bound"),
        (one(0, diffusion="10 * t"), r"diffusion limit for u has become.*Remove time.step"),
        (one("150 * sqrt(1 - u)^2", 0), r"root of a negative.*step may have led.*Remove time.step"),
    ],
)
def test_a_divergence_names_its_cause(keys, cause, method):
    message = stopped(keys | {"time.method": method}, cause)
    if "Remove" in cause:
        assert run(as_advised(keys, message), "run.h5").status == "complete"
    elif method == "euler":
        stopped(with_no_step(keys), cause)


@pytest.mark.slow
def test_the_guard_that_is_shown_for_zero_over_zero_works(simulate):
    term = "u * v / (u + v)"
    keys = OWN | {"species.u": {"reaction": f"u * (1 - u) - {term}", "initial": "x < 2"}}
    keys["species.v"] = {"initial": "0.2 * (x < 1)"}
    guarded = re.search(r"as in (where.*)\.$", stopped(keys, "0/0"))[1]
    keys["species.u"]["reaction"] = f"u * (1 - u) - {guarded}"
    rest = solve_ivp(lambda _, u: u * (1 - u) - u * 0.05 / (u + 0.05), (0, 99), [1], rtol=1e-9)
    assert simulate(keys | {"time.end": 99}).frame("u") == pytest.approx(rest.y[0, -1], rel=1e-6)


def test_the_theory_needs_no_step():
    keys = {"parameters.D": 1e4, "time.step": 1e4}
    assert "hopf" in herdsim_here("analyze", "herd-patterns", *as_flags(keys)).stdout
    assert analyze(hpc.load_case("herd-patterns", keys, to_run=False))["model"] == "herd"


LATE = {
    "stiffens": UNSTABLE["a rate stiffens later"][0] | {"domain.size": [23, 17]},
    "floor": SATURATING | {"domain.size": [40, 9], "species.n.initial": "1 + uniform()"},
    "crowded": one("u", "uniform()", diffusion="u")
    | {"domain.size": [31, 20], "time.method": "rk3"},
    "dies out": {
        "domain.size": [150, 6],
        "domain.spacing": 1,
        "parameters.mu": 0.2,
        "time.end": 30,
        "time.step": 0.01,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LATE)
def test_neither_output_nor_a_resume_changes_the_checks(name):
    often = {"output": {"frame_every": 0.37, "series_every": 0.03}}
    for path, changes in (
        ("plain", {}),
        ("often", often),
        ("resumed", {"time.end": 0.33}),
        ("resumed", {}),
    ):
        with suppress(Diverged):
            run(LATE[name] | changes, f"{path}.h5", resume=True)
    assert_same_run("resumed.h5", "plain.h5")
    with open_run("plain.h5") as plain, open_run("often.h5") as other:
        assert plain.status == ("complete" if name == "dies out" else "diverged")
        assert state(plain).tobytes() == state(other).tobytes()
        for key in ("time", "message", "floor_added"):
            assert plain.info[key] == other.info[key]


@pytest.mark.slow
@pytest.mark.mpi
def test_ranks_change_no_check():
    run_all({f"{name}.h5": keys for name, keys in LATE.items()}, ranks=4)
    for name, keys in LATE.items():
        with suppress(Diverged):
            run(keys, "alone.h5", overwrite=True)
        assert_same_run(f"{name}.h5", "alone.h5")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        (one("u * (0.1 + 10 * sin(2 * pi * t)) - u^2", 0.01) | {"time.end": 200}, "of u|for u"),
        (one("34 * u * (1 - u)", 1e-6) | {"time.end": 1}, "coarse for u"),
        (one("-5 * u") | {"time.end": 120}, None),
        (one("u^2") | {"time.end": 1.02}, "blown up"),
        (one("u^2") | {"time.end": 0.5}, None),
        (one("-50 * u * (mod(t, 1) > 0.502) * (mod(t, 1) < 0.507)"), "too quickly"),
        (one("-u * (mod(t, 1) > 0.502) * (mod(t, 1) < 0.702) + (t > 0) + sin(9 * t)"), None),
        (one("0.2 - 0.5 * (u > 0)") | {"species.v.reaction": "u - v", "time.end": 99}, None),
        (
            one("10 * (u - u * v)", 1.5)
            | {"species.v": {"reaction": "10 * (u * v - v)", "initial": 1}}
            | {"time.method": "rk3", "time.end": 900},
            "die away",
        ),
    ],
)
def test_what_the_steps_cannot_follow_is_warned_of(keys, warning):
    warnings = run(keys, "run.h5").warnings
    assert re.search(warning, " ".join(warnings)) if warning else not warnings


@pytest.mark.slow
def test_the_equations_are_not_blamed_for_needing_a_very_short_step(simulate):
    keys = OWN | {"species.s": {"reaction": "-b * s / (1e-4 + s)", "initial": 10}}
    keys["species.b"] = {"reaction": "0.5 * b * s / (1e-4 + s)", "initial": 0.1}
    assert simulate(as_advised(keys, stopped(keys, "floor"))).frame("b") == pytest.approx(5.1)
