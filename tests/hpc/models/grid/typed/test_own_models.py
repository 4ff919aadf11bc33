"""Systems written as formulas, and landscapes, against exact solutions."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import sympy
from scipy.fft import dct

import hpc
from hpc import Diverged, InputError
from postprocess import analyze, plot_theory
from postprocess.figures import plot_run
from tests.runs import assert_same_run, kernels_written_by_now, run, run_all, state

OWN = {"model": "reaction-diffusion"}
TYPED_HERD = OWN | {
    "parameters": {"θ": 1.3, "lambda": 0.5, "gamma": 0.5, "E": 3.5},
    "species.N": {"reaction": "θ * N * (1 - N) - N^gamma * S", "diffusion": 1, "initial": "x < 50"},
    "species.S": {
        "reaction": "S * (N**gamma - lambda)",
        "diffusion": "E",
        "initial": "49 < x < 51",
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.5, 0.7, 1])
@pytest.mark.parametrize("size", [[100], [100, 7]])
def test_the_herd_equations_typed_as_formulas_equal_herd(simulate, size, alpha):
    keys = {"domain.size": size, "domain.spacing": 1, "time.end": 10}
    herd = simulate(keys | {"parameters.alpha": alpha})
    typed = simulate(TYPED_HERD | keys | {"parameters.gamma": alpha})
    landscape = simulate(
        keys | {"parameters": {"alpha": alpha, "mu": "0.5 + 0 * x", "D": "3.5 + 0 * x"}}
    )
    assert typed.fields == ("N", "S")
    for other in (typed, landscape):
        np.testing.assert_allclose(state(other), state(herd), atol=1e-11)


def test_new_values_compile_nothing():
    def kernels(keys):
        return kernels_written_by_now(TYPED_HERD | {"domain.spacing": 1} | keys)

    values = {"parameters.θ": 0, "parameters.lambda": 1, "parameters.E": 1}
    adaptive = {"time.tolerance": 1e-3, "species.N.diffusion": 2}
    assert kernels({}) == kernels(values | adaptive)
    assert kernels({"time.step": 0.01}) == kernels(values | {"time.step": 0.02})
    # An exponent that is ½ or a whole number has a quicker kernel of its own.
    for keys in (adaptive, {"time.step": 0.02}):
        assert kernels(keys | {"parameters.gamma": 0.6}) == kernels(
            keys | {"parameters.gamma": 0.7}
        )


def test_a_fisher_front_moves_at_twice_the_root_of_r_d(simulate):
    keys = {"species.u": {"reaction": "0.5 * u * (1 - u)", "diffusion": 2, "initial": "x < 5"}}
    total = (
        1000
        * simulate(
            OWN | keys | {"domain.spacing": 0.5, "time.end": 400, "time.method": "rk3"}
        ).series["u"]
    )
    lag = 3 / (2 * np.sqrt(0.5 / 2)) * np.log(400 / 300)  # Bramson's, of any pulled front
    assert (total[400] - total[300] + lag) / 100 == pytest.approx(2 * np.sqrt(0.5 * 2), rel=0.003)


def test_an_allee_front_moves_at_its_exact_speed():
    hpc.run("allee-invasion", "run.h5")
    with h5py.File("run.h5") as file:
        total = 200 * file["series/u"][:]
    assert (total[300] - total[200]) / 100 == pytest.approx(0.5 * np.sqrt(0.5), rel=0.003)


@pytest.mark.slow
def test_a_turing_pattern_grows_as_predicted(simulate):
    keys = OWN | {
        "parameters": {"a": 0.1, "b": 0.9},
        "species.u": {
            "reaction": "a - u + u^2 * v",
            "diffusion": 1,
            "initial": "a + b + 1e-9 * normal()",
        },
        "species.v": {"reaction": "b - u^2 * v", "diffusion": 20, "initial": "b / (a + b)^2"},
    }
    opened = simulate(
        keys | {"domain": {"size": 2000, "spacing": 0.25}, "time": {"end": 50, "step": 0.001}}
    )
    (found,) = analyze(opened.case)["equilibria"].values()
    waves = found["dispersion"]
    np.testing.assert_allclose(found["jacobian"], [[0.8, 1], [-1.8, -1]], rtol=1e-10)
    assert (found["stability"], list(found["state"].values())) == (
        "stable",
        pytest.approx([1, 0.9]),
    )
    assert np.square(waves["turing_band"]) == pytest.approx(sorted(np.roots([20, -15, 1])))

    early, late = (dct(opened.frame("u", index) - 1) for index in (4, 5))
    grown = np.flatnonzero(abs(early) > 0.01 * abs(early).max())  # The rest are rounding errors.
    rates, wavenumbers = np.log(late[grown] / early[grown]) / 10, np.pi * grown / 2000
    assert rates.max() == pytest.approx(waves["highest_growth_rate"], rel=0.005)
    assert 2 * np.pi / wavenumbers[rates.argmax()] == pytest.approx(waves["wavelength"], rel=0.01)
    plot_theory(opened.case, analyze(opened.case), Path("theory.png"))


@pytest.mark.slow
@pytest.mark.parametrize("diffusivity", ["1 + x * y + sin(2 * x) / 2", "(1 + u^2 / 4) * (1 + t)"])
def test_second_order_to_a_manufactured_solution_with_every_kind_of_edge(simulate, diffusivity):
    x, y, t, u = sympy.symbols("x y t u")
    exact = (
        sympy.exp(-t) * (sympy.sin(2 * x + 1) - 0.5) * sympy.cos(2 * y)
    )  # flat at y = 0, and of both signs
    conductivity = sympy.sympify(diffusivity).subs(u, exact)
    flux = [-conductivity * exact.diff(axis) for axis in (x, y)]
    source = exact.diff(t) + flux[0].diff(x) + flux[1].diff(y)
    edges = {
        "left.u": {"value": str(exact.subs(x, 0))},
        "right.u": {"rate": 3, "value": str((exact - flux[0] / 3).subs(x, 1))},
        "top.u": {"value": str(exact.subs(y, 1))},
        "bottom.u": "no-flux",
    }
    keys = OWN | {
        "species.u": {
            "reaction": str(source),
            "diffusion": diffusivity,
            "initial": str(exact),
            "signed": True,
        }
    }
    errors = []
    for cells in (8, 16, 32):
        grid = {
            "domain": {"size": [1, 1], "spacing": 1 / cells},
            "time": {"end": 0.1, "step": 5e-5, "method": "rk3"},
        }
        opened = simulate(keys | grid | {"edges": edges})
        centres = opened.coordinates("x")
        errors.append(
            abs(
                opened.frame("u")
                - sympy.lambdify((x, y), exact.subs(t, 0.1))(centres, centres[:, None])
            ).max()
        )
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


def test_time_enters_each_stage_at_its_own_moment(simulate):
    keys = OWN | {
        "species.u.reaction": "4 * t^3",
        "domain.size": 3,
        "time": {"end": 2, "step": 0.1, "method": "rk3"},
    }
    assert simulate(keys).frame("u") == pytest.approx(
        16, rel=1e-13
    )  # Simpson's rule is exact here.


def save_maps(values):
    np.save("map.npy", values)
    with h5py.File("map.h5", "w") as file:
        file["deep/cover"] = values
    rows = "\n".join(
        " ".join(map(repr, row)) for row in np.nan_to_num(values, nan=-9999)[::-1].tolist()
    )
    Path("map.asc").write_text(
        f"NCOLS {values.shape[1]}\nnrows {len(values)}\nxllcorner 5\nyllcorner 7\ncellsize "
        f"30\nNODATA_value -9999\n{rows}\n"
    )


def patchy():
    random = np.random.default_rng(0)
    return np.where(random.random((31, 45)) < 0.75, random.uniform(0.1, 5, (31, 45)), np.nan)


MASKED = OWN | {
    "parameters.cover": {"file": "map.npy"},
    "domain": {"size": [45, 31], "spacing": 1, "mask": "cover > 0"},
    "species.u": {"diffusion": "cover", "initial": "cover * uniform()"},
    "species.v": {"diffusion": "u + v / cover", "initial": "u / 9"},
    "time.end": 20,
}


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["no-flux", "periodic"])
def test_mass_is_conserved_on_a_masked_landscape_from_any_kind_of_file(simulate, boundary):
    save_maps(values := patchy())
    first, *others = (
        simulate(
            MASKED | {"domain.boundary": boundary, "parameters.cover": {"file": f"map.{kind}"}}
        )
        for kind in ("npy", "h5", "asc")
    )
    for field in first.fields:
        assert ((first.frame(field) > 0) == np.isfinite(values)).all()
        assert first.series[field] == pytest.approx(first.frame(field, 0).mean(), rel=1e-13)
    assert (
        first.frame("u")[np.isfinite(values)].std()
        < 0.5 * first.frame("u", 0)[np.isfinite(values)].std()
    )
    assert all(state(other).tobytes() == state(first).tobytes() for other in others)
    plot_run(first, Path("map.png"))


def test_a_herd_settles_inside_its_mask(simulate):
    keys = {
        "domain": {"size": [40, 30], "mask": "hypot(x - 20, y - 15) < 14"},
        "parameters.mu": 0.8,
    }
    opened = simulate(keys | {"initial.preset": "patch", "time.stop_when_settled": True})
    assert (opened.outcome, opened.frame("prey")[0, 0], opened.frame("prey")[15, 20]) == (
        "CSS",
        0,
        pytest.approx(0.64, abs=2e-3),
    )


def test_a_resume_notices_a_changed_map():
    save_maps(patchy())
    run(MASKED | {"time.end": 1}, "run.h5")
    save_maps(patchy() / 2)
    with pytest.raises(InputError, match=r"parameters\.cover\.file .* has changed"):
        run(MASKED, "run.h5", resume=True)


@pytest.mark.slow
@pytest.mark.mpi
def test_own_models_are_identical_on_any_ranks_and_across_a_resume():
    save_maps(patchy())
    forced = {"species.u.reaction": "sin(t + x) * u * exp(-v)", "time.method": "rk3", "time.end": 2}
    cases = {
        "open": MASKED
        | forced
        | {"edges": {"left.u": {"value": "1 + cos(t)"}, "top.v": {"rate": "x / 9"}}},
        "torus": MASKED | forced | {"domain.boundary": "periodic"},
        "refuge": hpc.load_case("herd-refuge").resolved() | {"time.end": 2},
        "swarm": {
            "model": "swarm",
            "forces.F": "exp(-r) / r - r",
            "initial.prey": 33,
            "time.end": 2,
        },
    }
    run_all({f"{name}.h5": keys | {"time.end": 0.74} for name, keys in cases.items()}, ranks=6)
    run_all({f"{name}.h5": keys for name, keys in cases.items()}, ranks=2)
    for name, keys in cases.items():
        run(keys, "alone.h5", overwrite=True)
        assert_same_run(f"{name}.h5", "alone.h5")


@pytest.mark.slow
def test_eight_species_come_to_rest(simulate):
    chain = {
        f"species.s{i}": {"reaction": f"s{(i + 1) % 8} - s{i}", "initial": f"{i} * x"}
        for i in range(8)
    }
    opened = simulate(OWN | chain | {"domain.size": 4, "time.stop_when_settled": True})
    assert (opened.outcome, state(opened)) == ("uniform", pytest.approx(7))
    assert opened.settling_time < opened.time < 200


@pytest.mark.slow
@pytest.mark.parametrize(
    "species",
    [
        {"reaction": "u^2"},
        {"reaction": "-300 * u"},
        {"reaction": "log(u - 2)"},
        {"diffusion": "10 * t * u"},
    ],
)
def test_a_blow_up_is_reported(species):
    keys = {"domain.size": 9, "time": {"end": 9, "step": 0.01}}
    with pytest.raises(Diverged, match="at x = "):
        run(OWN | keys | {"species.u": species | {"initial": 1}}, "run.h5")


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        (
            {"species.u.reaction": "r * u"},
            r"species\.u\.reaction = .*the name r is unknown.*character 1",
        ),
        ({"species.u.reactoin": 1}, r"Did you mean species\.u\.reaction\?"),
        ({"species.u.reaction": "y"}, "y is unknown"),
        ({"species.time.initial": 1}, "in use"),
        ({"parameters.u": 1}, "in use"),
        ({"species.a/b.initial": 1}, "not a name"),
        ({"parameters": {"a": "b", "b": "a"}}, "circle"),
        ({"species.u.initial": "u"}, "circle"),
        ({"species.u.initial": "5 - x"}, r"is -0\.5 at x = 5\.5.*signed"),
        ({"species.u.diffusion": "5 - x"}, r"diffusivity of u is -0\.5 at x = 5\.5"),
        ({"species.u.diffusion": "x / 10"}, "diffusion limit of 0.005"),
        ({"species.u.diffusion": 51}, "diffusion limit"),
        ({"parameters.k": {"file": "map.npy"}}, r"shape \(31, 45\), where the domain is a line"),
        (
            {"parameters.k": {"file": "map.asc"}, "domain.size": [45, 31]},
            r"is nan at .*domain\.mask",
        ),
        ({"parameters.k": {"file": "none.asc"}}, "No such file"),
        ({"domain.mask": "x < 0"}, "no cell"),
        ({"edges.top.u.value": 0}, "lacks"),
        ({"edges.left.w.value": 0}, "names no species"),
        ({"edges.left.value": 0}, "each species"),
    ],
)
def test_a_bad_case_is_refused(keys, problem):
    save_maps(patchy())
    with pytest.raises(InputError, match=problem):
        run(OWN | {"species.u.initial": 1, "domain.spacing": 1, "time.step": 0.01} | keys, "run.h5")
    assert not Path("run.h5").exists()


def test_names_that_differ_only_in_case_are_two(simulate):
    assert (
        simulate(
            OWN | {"parameters": {"a": 1, "A": 5}, "species.u.initial": "A - a", "time.end": 0}
        ).frame("u")[0]
        == 4
    )


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_swarms_laws_as_formulas(simulate, order):
    keys = {
        "model": "swarm",
        "dynamics.order": order,
        "initial": {"prey": 41, "predators": 2},
        "time": {"end": 2, "tolerance": 1e-11},
    }
    built_in = simulate(keys | {"parameters": {"a": 0.5, "b": 0.3}})
    typed = simulate(keys | {"forces": {"F": "1 / r - a * r / 2", "G": "0.3 / r"}})
    for field in ("prey", "predator"):
        np.testing.assert_allclose(typed.frame(field), built_in.frame(field), atol=1e-8)
    with pytest.raises(InputError, match="multipole"):
        simulate(keys | {"forces.F": "r", "solver.forces": "multipole"})


def test_equilibria_of_the_bundled_systems():
    def states(name):
        return {
            tuple(np.round(list(found["state"].values()), 8)): found["stability"]
            for found in analyze(hpc.load_case(name))["equilibria"].values()
        }

    assert states("allee-invasion") == {(0,): "stable", (0.25,): "unstable", (1,): "stable"}
    assert states("rosenzweig-macarthur") == {
        (0, 0): "unstable",
        (0.2, 0.4): "unstable",
        (1, 0): "unstable",
    }


@pytest.mark.parametrize("capacity", [1e-8, 1e8])
def test_equilibria_are_found_at_any_scale(capacity):
    keys = OWN | {"parameters.K": capacity, "species.u.reaction": "0.1 * u * (1 - u / K)"}
    found = analyze(hpc.load_case({}, keys))["equilibria"].values()
    assert [each["state"]["u"] / capacity for each in found] == pytest.approx([0, 1])


def test_an_undefined_start_is_not_blamed_on_its_sign():
    with pytest.raises(InputError, match=r"is nan at x = 0\.\d+, but must be a finite number"):
        run(OWN | {"species.u.initial": "log(x - 1)"}, "run.h5")
