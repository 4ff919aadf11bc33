"""Linear theory of typed equations, against published thresholds and exact growth rates."""

import numpy as np
import pytest
from scipy.special import j1, lambertw

import hpc
from postprocess import Unanswerable, analyze
from tests.hpc.models.grid.typed.test_onsets import PATTERNS
from tests.runs import equations


def equilibria(keys, **parameters):
    ring = {"domain.size": [10], "domain.boundary": "periodic"}
    case = hpc.load_case({}, ring | keys | {"parameters": parameters}, to_run=False)
    return list(analyze(case)["equilibria"].values())


def growth_rates(size=(10,), **species):
    """On the last equilibrium, with their wavenumbers."""
    keys = equations(**{name: (each, 1) for name, each in species.items()})
    waves = equilibria(keys | {"domain.size": list(size)})[-1]["dispersion"]
    return np.array(waves["wavenumbers"][1:]), np.array(waves["growth_rates"][1:])


@pytest.mark.parametrize("name", PATTERNS)
def test_a_band_of_waves_opens_at_the_published_threshold(name):
    (threshold, side, wavenumber, _), keys = PATTERNS[name]
    for change in (3e-5, -3e-5):
        found = equilibria(keys, p=threshold * (1 + side * change))
        waves = [each["dispersion"] for each in found if each["stability"] == "stable"]
        bands = [each["turing_band"] for each in waves if each["turing_band"]]
        assert bands == [pytest.approx([wavenumber] * 2, rel=0.02)] * (change > 0)


def test_a_delay_has_the_growth_rates_of_lamberts_function():
    k, rates = growth_rates(u="laplace(u) + 1.2 * u * (1 - delay(u, 2))")
    exact = (lambertw(-2.4 * np.exp(2 * k**2)) / 2).real - k**2
    near = k < 2
    assert near.sum() > 50
    assert rates[near] == pytest.approx(exact[near], abs=1e-8)


@pytest.mark.parametrize(("factor", "stability"), [(0.9999, "stable"), (1.0001, "unstable")])
def test_a_delayed_term_turns_unstable_at_hutchinsons_threshold(factor, stability):
    keys = equations(u=("laplace(u) + r * u * delay(room, 2)", 1)) | {"terms.room": "1 - u"}
    found = equilibria(keys, r=factor * np.pi / 4)[-1]
    assert found["stability"] == stability
    assert abs(found["eigenvalues"][-1][1]) == pytest.approx(np.pi / 4, rel=1e-4)


def test_a_delay_that_hardly_acts_brings_no_false_eigenvalues():
    (found,) = equilibria(equations(u=("1 - u + laplace(u + 0.1 * delay(u, 10))", 1)))
    assert found["eigenvalues"] == [[-1, 0]]
    k, rates = (np.array(found["dispersion"][key][1:]) for key in ("wavenumbers", "growth_rates"))
    exact = lambertw(-(k**2) * np.exp(10 * (1 + k**2))).real / 10 - 1 - k**2
    assert k[-1] > 0.9
    assert rates == pytest.approx(exact, abs=1e-5)


def test_a_delay_of_very_many_turns_is_unknown_unless_a_root_is_seen_to_grow():
    found = equilibria(equations(u=("laplace(u) + u * (1 - delay(u, 500))", 1)))[-1]
    assert found["stability"] == "unstable"
    damped = equations(u=("v - 0.1 * u + 0.01 * delay(u, 500)", 1), v=("-u - 0.1 * v", 0))
    damped |= {"species.u.signed": True, "species.v.signed": True}
    assert equilibria(damped)[-1]["stability"].startswith("unknown")


@pytest.mark.parametrize(
    ("mean", "size", "passed"),
    [
        ("mean(u)", [10], lambda k: 0 * k),
        ("mean(u, 2)", [10, 10], lambda k: j1(2 * k) / k),
        ("mean(mean(u, 1), 1)", [10], lambda k: (np.sin(k) / k) ** 2),
        ("mean(u, 6, exp(-r^2))", [20], lambda k: np.exp(-(k**2) / 4)),
        ("mean(u, 6, exp(-r^2))", [20, 20], lambda k: np.exp(-(k**2) / 4)),
    ],
)
def test_a_mean_passes_on_the_transform_of_its_weight(mean, size, passed):
    k, rates = growth_rates(size, u=f"0.1 * laplace(u) + u * (1 - {mean})")
    assert rates == pytest.approx(-0.1 * k**2 - passed(k), abs=2e-5)


def test_waves_grow_in_the_direction_of_least_diffusion():
    k, rates = growth_rates([9, 9], u="3 * ddx(ddx(u)) + ddy(ddy(u)) - 7 * ddx(u) + u * (1 - u)")
    assert rates == pytest.approx(-1 - k**2)


def test_an_equation_has_the_theory_of_its_reaction_and_diffusion():
    plain = hpc.load_case("group-defence")
    typed = {
        f"species.{name}.equation": f"{keys.reaction} + laplace({name})"
        for name, keys in plain.species.items()
    }
    assert analyze(hpc.load_case("group-defence", typed)) == analyze(plain)


@pytest.mark.parametrize("unit", [1, 1e9, 1e-9])
def test_equilibria_and_their_stability_do_not_depend_on_a_species_unit(unit):
    keys = equations(u=("u * (5 - 3 * u / K - v)", 1), v=("v * (2 - u / K - 3 * v)", 1))
    found = equilibria(keys, K=unit)
    assert [each["stability"] for each in found] == ["unstable", "unstable", "stable", "unstable"]
    assert list(found[2]["state"].values()) == pytest.approx(
        [13 / 8 * unit, 1 / 8], rel=1e-8, abs=0
    )


@pytest.mark.parametrize("chi", [3, 1e5])
def test_a_conserved_species_has_a_band_from_the_longest_waves(chi):
    keys = equations(
        u=("laplace(u) - div(chi * u * grad(v))", "2 + 0.01 * normal()"),
        v=("laplace(v) + u - v", 2),
    )
    (found,) = equilibria(keys, chi=chi)
    assert found["dispersion"]["turing_band"] == [0, pytest.approx(np.sqrt(2 * chi - 1))]
    (found,) = equilibria(keys, chi=0.49)
    assert found["dispersion"]["turing_band"] is None


def test_a_mean_over_the_habitat_has_a_band_from_the_longest_waves():
    found = equilibria(equations(u=("laplace(u) + u * (1 + 0.25 * (u - 1) - mean(u))", 1)))[-1]
    assert found["dispersion"]["turing_band"] == [0, pytest.approx(0.5)]


def test_the_fastest_direction_is_found_between_those_searched():
    """Across the drift, which is along (3, 1), waves grow as if there were none."""
    plain = {"u": "2 - 4 * u + u^2 * v + laplace(u)", "v": "3 * u - u^2 * v + 20 * laplace(v)"}
    k, rates = growth_rates([9, 9], **plain | {"u": plain["u"] + " + 900 * ddx(u) + 300 * ddy(u)"})
    matrices = np.array([[2, 4], [-3, -4]]) - np.multiply.outer(k**2, np.diag([1, 20]))
    assert (rates > np.linalg.eigvals(matrices).real.max(axis=1) - 1e-4).all()


@pytest.mark.parametrize("unit", [1, 1e4, 1e-9])
def test_the_budworm_has_its_outbreak_at_any_scale(unit):
    keys = equations(u=("0.5 * u * (1 - u / (10 * S)) - S * u^2 / (S^2 + u^2)", 1))
    found = equilibria(keys, S=unit)
    exact = [0, *sorted(np.roots([0.05, -0.5, 1.05, -0.5]))]
    assert [each["state"]["u"] / unit for each in found] == pytest.approx(exact, rel=1e-9)
    assert [each["stability"] for each in found] == ["unstable", "stable"] * 2


@pytest.mark.parametrize("exact", [[1e-9, 1e-4, 1, 2, 1e9], [3, 3.001, 3.002, 3.003, 3.004]])
def test_equilibria_are_found_far_apart_and_close_together(exact):
    found = equilibria(equations(u=(" * ".join(f"({root} - u)" for root in exact), 1)))
    assert [each["state"]["u"] for each in found] == pytest.approx(exact, rel=1e-7, abs=0)


def test_a_drift_that_varies_has_no_uniform_theory():
    with pytest.raises(Unanswerable, match="no x, y, t or map"):
        equilibria(equations(u=("laplace(u) - ddx(x * u) + u * (1 - u)", 1)))


def test_one_growing_root_shows_instability_however_long_the_delay():
    """Nicholson's blowflies grow from nothing, since births outweigh deaths."""
    flies = {"reaction": "8 * delay(N * exp(-N / 600), 14.8) - 0.175 * N", "initial": 100}
    found = equilibria(equations(N=flies))
    assert [each["stability"] for each in found] == ["unstable"] * 2


@pytest.mark.parametrize("own", [0.5, 0.1, 1e-4])
def test_an_activator_that_does_not_diffuse_has_a_band_up_to_the_shortest_waves(own):
    keys = equations(u=("a * u - v - u^3", 0), v=("laplace(v) + u - v", 0))
    (found,) = equilibria(keys | {"species.u.signed": True, "species.v.signed": True}, a=own)
    assert found["dispersion"]["turing_band"] == [pytest.approx(np.sqrt(1 / own - 1)), None]
