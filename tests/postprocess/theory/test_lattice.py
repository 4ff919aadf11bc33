"""The mean field, fixed points and pair approximation of typed lattices."""

import numpy as np
import pytest

import hpc
from postprocess import analyze
from postprocess.theory.lattice import uniform_system
from tests.lattices import contact, cyclic, epidemic, lotka_volterra, playing, reacting
from tests.runs import one_quick


def theory(keys):
    return analyze(hpc.load_case({}, keys))


@pytest.mark.parametrize(("domain", "z"), [(([9],), 2), (([9, 9],), 4), (([9, 9], 8), 8)])
@pytest.mark.parametrize("birth", [1.1, 3])
def test_the_contact_process_has_the_textbooks_approximations(domain, z, birth):
    facts = theory(contact(birth, *domain))
    assert facts["mean_field"]["shares"]["A"] == pytest.approx(1 - 1 / birth)
    paired = max(0, ((z - 1) * birth - z) / ((z - 1) * birth - 1)) if (z - 1) * birth > 1 else 0
    assert facts["pair_approximation"]["shares"]["A"] == pytest.approx(paired, abs=1e-7)


def test_fast_mixing_takes_the_pair_approximation_to_the_mean_field():
    facts = theory(contact(2, dynamics={"mobility": 1000}))
    assert facts["pair_approximation"]["shares"]["A"] == pytest.approx(0.5, abs=1e-3)


def test_predators_and_prey_have_their_fixed_points():
    points = theory(lotka_volterra(2, 1.5, 0.4))["fixed_points"]
    prey = 0.4 / 1.5
    predators = 2 * (1 - prey) / 3.5
    assert list(points) == ["0", "A", "0+A+B"]
    assert [point["stability"] for point in points.values()] == ["saddle", "saddle", "stable"]
    assert list(points["0+A+B"]["shares"].values())[1:] == pytest.approx([prey, predators])
    exact = np.linalg.eigvals([[-2 * prey, -3.5 * prey], [1.5 * predators, 0]])
    found = [complex(*pair) for pair in points["0+A+B"]["eigenvalues"]]
    assert np.sort_complex(found) == pytest.approx(np.sort_complex(exact))


def test_an_epidemic_has_the_final_size_of_kermack_and_mckendrick():
    left = theory(epidemic(3, initial={"shares": {"I": 0.01}}))["mean_field"]["shares"]["S"]
    assert left == pytest.approx(0.99 * np.exp(-3 * (1 - left)))


@pytest.mark.slow
def test_an_orbit_between_saddles_is_not_called_steady():
    assert theory(cyclic(1))["mean_field"]["shares"] is None


def test_a_symmetric_start_has_no_winner():
    facts = theory(playing([[1, 0], [0, 1]]))["mean_field"]
    assert (facts["ends"], facts["shares"]) == ("wherever chance tips it", None)


@pytest.mark.parametrize("rates", one_quick([1, 1, 1, 1], [1, 2, 2, 1], [1, 2, 3, 1]))
def test_a_cycle_of_four_has_a_line_of_fixed_points_if_its_rates_balance(rates):
    texts = [f"{a} + {b} -> {a} + {a}" for a, b in ("ab", "bc", "cd", "da")]
    points = theory(reacting("a b c d", dict(zip(texts, rates, strict=True))))["fixed_points"]
    inner = [point["shares"] for name, point in points.items() if name.startswith("a+b+c+d")]
    assert inner == [None] * (rates[0] * rates[2] == rates[1] * rates[3])


def test_stability_tells_a_slow_rate_from_rounding():
    voter = reacting("a b", {"a + b -> a + a": "0.1 + 0.2", "b + a -> b + b": 0.3})
    assert theory(voter)["fixed_points"]["a"]["stability"] == "marginal"
    leak = reacting("a b c", {"a -> b": 1, "b -> a": 1, "b -> c": 1e-9})
    assert theory(leak)["fixed_points"]["c"]["stability"] == "stable"


def test_hawks_and_doves_mix_as_the_replicator_says():
    assert theory(playing([[-1, 2], [0, 1]]))["mean_field"]["shares"]["A"] == pytest.approx(0.5)


def plain_mean_field(case, shares):
    """From the numbers that the engine plays with."""
    process = case.process()
    if not case.game:
        flows = np.einsum("abcd,a,b->abcd", process.rates, shares, shares)
        return sum(
            sign * np.einsum(f"abcd->{i}", flows)
            for i, sign in zip("abcd", (-1, -1, 1, 1), strict=True)
        )
    game, count = process.game, len(shares)
    matrix = game.payoffs[:count, :count]
    payoffs = case.domain.neighbours * matrix @ shares + game.self_play * matrix.diagonal()
    lead = payoffs[:, None] - payoffs
    net = np.tanh(lead / (2 * game.temperature)) if game.temperature else lead / game.widest
    return shares * (net @ shares) + game.mutation * (1 - count * shares) / (count - 1)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("cyclic-spirals", {}),
        ("contact-process", {}),
        ("nowak-may", {}),
        (
            "nowak-may",
            {"dynamics.rule": "fermi", "dynamics.temperature": 0.3, "dynamics.mutation": 0.1},
        ),
    ],
)
def test_a_lattices_formulas_are_its_mean_field(name, keys):
    case = hpc.load_case(name, keys)
    shares = np.random.default_rng(0).dirichlet([1] * len(case.states))
    rates = uniform_system(case.resolved(), ()).rates(shares)
    assert rates == pytest.approx(plain_mean_field(case, shares), abs=1e-14)


@pytest.mark.parametrize("rate", [1, 2, 0.003])
def test_at_its_threshold_the_contact_process_has_only_the_empty_fixed_point(rate):
    keys = reacting("0 A", {"A -> 0": rate, "A + 0 -> A + A": rate})
    points = theory(keys)["fixed_points"]
    assert {name: point["stability"] for name, point in points.items()} == {"0": "marginal"}


def test_a_saddle_is_found_where_copying_is_nearly_certain():
    points = theory(playing([[1, -0.77], [-1, 2]], rule="fermi", temperature=0.05))["fixed_points"]
    assert points["A+B"]["shares"]["A"] == pytest.approx(2.77 / 4.77)


@pytest.mark.parametrize("others", [[0, 3, 0], [2, 0, 2], [1, 4, 0]])
def test_two_strategies_that_earn_alike_have_a_line_of_fixed_points(others):
    """A and B share their payoffs, so any mixture of them that earns as much as C is at rest."""
    points = theory(playing([[1, 2, 1], [1, 2, 1], others]))["fixed_points"]
    assert points["A+B+C"] == {"shares": None, "stability": "a continuum of fixed points"}


@pytest.mark.parametrize("temperature", [0.05, 0.002])
def test_a_mixture_with_equal_payoffs_is_a_fixed_point_at_any_temperature(temperature):
    payoffs = [[0, 1, 1, 1], [2, 0, 1, 0], [0, 0, 1, 1], [1, 0, 2, 2]]
    game = {"model": "lattice", "states": list("abcd"), "game.payoffs": payoffs}
    found = theory(game | {"dynamics": {"rule": "fermi", "temperature": temperature}})
    shares = found["fixed_points"]["a+b+d"]["shares"]
    assert list(shares.values()) == pytest.approx([1 / 3, 1 / 2, 0, 1 / 6])
