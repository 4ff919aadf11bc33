"""Typed lattices against master equations, a plain serial program and the field's values."""

import numpy as np
import pytest
from scipy import stats
from scipy.sparse.linalg import expm_multiply, spsolve

from tests.lattices import (
    CIRCLE,
    contact,
    cyclic,
    epidemic,
    lattices_at,
    lotka_volterra,
    playing,
    reacting,
    standard_errors_apart,
    started,
)
from tests.plain.lattice import copying_chances, evolve, master_equation, neighbour_table
from tests.runs import one_quick

LIMIT = 4  # standard errors
SMALL = {
    "predators": lotka_volterra(2, 1.5, 0.4, [5]),
    "fast mixing": contact(2, [6], dynamics={"mobility": 1000}),
    "rare": reacting("A B C", {"A -> B": 1000, "B -> A": 500, "B + A -> C + B": 1}, [4]),
    "both change": reacting("A B C", {"A + B -> C + A": 2, "A + B -> B + C": 1, "C -> B": 1}, [5]),
    "diagonals": contact(3, [3, 3], 8),
    "square": reacting("0 A", {"A + A -> 0 + 0": 3, "0 + 0 -> A + 0": 1}, [3, 3]),
    "proportional": playing(CIRCLE, [5], self_play=True, mutation=0.2),
    "fermi": playing(CIRCLE, [5], rule="fermi", temperature=0.7, mobility=0.5),
    "best": playing([[1, 1, 0], [0, 2, 2], [3, 1, 0]], [5], rule="best", mutation=0.1),
}


def p_value(counts, chances):
    """Of the chi-squared test, with the rare cases taken together."""
    assert not counts[chances < 1e-14].any()
    common = chances * counts.sum() >= 5
    seen, expected = (np.append(x[common], x[~common].sum()) for x in (counts, chances))
    return stats.chisquare(seen[expected > 0], expected[expected > 0] * counts.sum()).pvalue


def fit_to_master_equation(keys, seeds=1000, times=(0.37, 1.5)):
    lattices, generator = master_equation(keys)
    first = np.arange(lattices.shape[1]) ** 2 // 3 % len(keys["states"])
    np.savez("start.npz", state=first.reshape(keys["domain"]["size"][::-1]))
    digits = len(keys["states"]) ** np.arange(len(first))[::-1]
    runs = (started(keys | {"initial.file": "start.npz"}, seed=seed) for seed in range(seeds))
    ends = np.array([list(lattices_at(engine, times)) for engine in runs]) @ digits
    start = np.eye(len(lattices))[first @ digits]
    return min(
        p_value(np.bincount(seen, minlength=len(start)), expm_multiply(generator.T * time, start))
        for seen, time in zip(ends.T, times, strict=True)
    )


@pytest.mark.parametrize("name", one_quick(*SMALL))
def test_a_few_sites_follow_their_master_equation(name):
    assert fit_to_master_equation(SMALL[name]) > 0.001


@pytest.mark.slow
def test_evenly_spaced_attempts_would_not(monkeypatch):
    from hpc.models.lattice import timetable

    monkeypatch.setattr(timetable, "PoissonAttempts", lambda *a: timetable.EvenRounds(*a[:2]))
    assert fit_to_master_equation(SMALL["predators"]) < 1e-6


@pytest.mark.slow
def test_times_of_extinction_have_the_exact_mean():
    keys = contact(1.5, [5], initial={"shares": {"A": 1}})
    generator = master_equation(keys)[1][1:, 1:].tocsc()
    times = []
    for seed in range(2000):
        list(lattices_at(engine := started(keys, seed=seed), [1000]))
        times.append(engine.findings()["extinction_times"]["A"])
    assert abs(np.mean(times) - spsolve(generator, -np.ones(31))[-1]) < LIMIT * stats.sem(times)


def transient_gap(keys, theirs=None, times=(0.3, 1, 2, 4, 8, 16), seeds=100):
    """In standard errors, over the shares of all states and of all pairs along a bond."""
    beside = neighbour_table(keys["domain"]["size"], keys["domain"].get("neighbours", 4))[:, 0]
    count = len(keys["states"])

    def measured(lattices):
        return [
            [*np.bincount(x, minlength=count), *np.bincount(x * count + x[beside], None, count**2)]
            for x in lattices
        ]

    ours = [measured(lattices_at(started(keys, seed=seed), times)) for seed in range(seeds)]
    plain = [measured(evolve(theirs or keys, seed, times)) for seed in range(seeds)]
    ours, plain = np.array(ours), np.array(plain)
    varies = np.ptp([*ours, *plain], axis=0) > 0
    return standard_errors_apart(ours[:, varies], plain[:, varies]).max()


@pytest.mark.parametrize(
    "keys",
    one_quick(
        lotka_volterra(1, 1, 0.2, [131, 67]),
        lotka_volterra(2, 1.5, 0.4, [71, 131], 8),
        contact(3.3, [9001]),
        epidemic(3, [3, 3000]),
        playing(CIRCLE, [131, 67], 8, rule="fermi", temperature=0.5),
    ),
)
def test_a_tiled_lattices_transient_agrees_with_the_plain_version(keys):
    assert transient_gap(keys) < LIMIT


@pytest.mark.slow
def test_it_would_not_with_rates_that_are_5_percent_high():
    fast, true = (lotka_volterra(k, k, 0.2 * k, [131, 67]) for k in (1.05, 1))
    assert transient_gap(fast, true) > LIMIT


@pytest.mark.slow
def test_slow_reactions_stay_right_under_mixing_that_is_1000_times_faster(simulate):
    """Mixed so well, the share follows the logistic equation."""
    keys = contact(2, [300, 300], dynamics={"mobility": 2000}, initial={"shares": {"A": 0.2}})
    share = simulate(keys | {"time.end": 3}).series["A"]
    exact = 0.5 / (1 + (0.5 / share[0] - 1) * np.exp(-np.arange(4)))
    assert share == pytest.approx(exact, abs=LIMIT * np.sqrt(0.5 / 300**2))


@pytest.mark.parametrize(
    "keys",
    [
        playing([[1, 0], [1.9, 0]], [23, 19], 8, self_play=True, rule="best"),
        playing([[0.3, 0.1, 0], [0.2, 0.2, 0.1], [0.4, 0, 0.2]], [31, 29], rule="best"),
        playing(CIRCLE, [900], rule="fermi", temperature=0.5, mutation=0.2),
        playing(CIRCLE, [31, 29], 8),
    ],
)
def test_synchronous_steps_draw_from_the_plain_chances(keys):
    around = neighbour_table(keys["domain"]["size"], keys["domain"].get("neighbours", 4))
    shares = dict.fromkeys(keys["states"][1:], 0.2)
    engine = started(keys | {"dynamics.updating": "synchronous", "initial.shares": shares})
    lattices, mutation = list(lattices_at(engine, range(4))), keys["dynamics"].get("mutation", 0)
    chances = np.array(
        [copying_chances(keys, x, around, site) for x in lattices[:-1] for site in range(len(x))]
    )
    chances += mutation * ((1 - chances) / (chances.shape[1] - 1) - chances)
    taken = np.eye(chances.shape[1])[np.concatenate(lattices[1:])]
    assert (chances[taken == 1] > 1e-9).all() and (lattices[2] != lattices[3]).any()
    for weight in (1, chances):
        spread = np.sqrt((weight**2 * chances * (1 - chances)).sum(axis=0).clip(0))
        assert (abs((weight * (taken - chances)).sum(axis=0)) <= LIMIT * spread + 1e-9).all()


def dilemma(b, **more):
    return playing([[1, 0], [b, 0]], [256, 256], self_play=True, **more)


def two_species(r):
    matrices = dict.fromkeys(("predator_payoffs", "prey_payoffs"), (("1 - r", "-r"), (1, 0)))
    dynamics = {"rule": "fermi", "sites": "separate"}
    keys = {"model": "lattice-game", "domain.size": 256, "time.stop_when_settled": True}
    return keys | {"parameters": matrices | {"r": r}, "dynamics": dynamics}


SQUARE = [256, 256]
NOWAK_MAY = dilemma(1.9, neighbours=8, rule="best", updating="synchronous")
# The case, its end, and the values of separate programs or of the papers, with their digits.
PUBLISHED = [
    (lotka_volterra(1, 1, 0.2, SQUARE), 1000, {"0": "0.405", "A": "0.303", "B": "0.292"}),
    (lotka_volterra(2, 1.5, 0.4, SQUARE), 1000, {"0": "0.296", "A": "0.398", "B": "0.306"}),
    (contact(1.6, SQUARE), 4000, {"A": "0.000"}),
    (contact(1.7, SQUARE), 4000, {"A": "0.125"}),
    (contact(2, SQUARE), 1000, {"A": "0.353"}),
    (contact(3, SQUARE), 1000, {"A": "0.618"}),
    (cyclic(0, SQUARE), 2000, {"0": "0.056"}),
    (cyclic(2, SQUARE), 2000, {"0": "0.101"}),
    (NOWAK_MAY | {"initial.shares.B": 0.1}, 1000, {"A": "0.316"}),
    *(
        (dilemma(b, rule="fermi"), 2000, {"A": share})
        for b, share in {
            1.3: "0.93",
            1.4: "0.52",
            1.55: "0.262",
            1.7: "0.177",
            1.87: "0.000",
        }.items()
    ),
]
TWO_SPECIES = [
    (two_species(r), 20_000, {"prey": share, "predator": share})
    for r, share in {
        0.005: "0.5127",
        0.01: "0.4027",
        0.015: "0.2935",
        0.02: "0.1627",
        0.023: "0.0000",
    }.items()
]


@pytest.mark.parametrize(("keys", "end", "shares"), one_quick(*PUBLISHED, *TWO_SPECIES))
def test_the_fields_stationary_values(simulate, keys, end, shares):
    """Within the value's rounding, and three standard errors of a difference between two such
    runs."""
    facts = simulate(keys | {"time.end": end, "output.frame_every": end}).info
    for name, share in shares.items():
        rounding, error = 0.5 * 10.0 ** (2 - len(share)), facts[f"{name}_error"]
        assert error < 0.005
        assert abs(facts[f"{name}_mean"] - float(share)) < rounding + 3 * np.sqrt(2) * error


@pytest.mark.slow
@pytest.mark.parametrize(("birth", "lives"), [(1.64877 * 0.99, False), (1.64877 * 1.01, True)])
def test_the_contact_process_on_the_square_lattice_turns_at_its_critical_rate(
    simulate, birth, lives
):
    run = simulate(contact(birth, SQUARE) | {"time.end": 5000, "output.frame_every": 5000})
    assert ("A" in run.info["survivors"]) == lives


@pytest.mark.slow
def test_diversity_is_lost_above_the_critical_mobility():
    """Reichenbach, Mobilia and Frey's test: an extinction within L² attempts per site, at a
    mobility of swaps / (2 L²). At half the critical one, 38 % of 200 seeds have one."""

    def losses(mobility, seeds, side=100):
        swaps = 2 * side**2 * mobility
        for seed in range(seeds):
            engine = started(cyclic(swaps, [side, side]), seed=seed)
            yield len(set(*lattices_at(engine, [side**2 / (2 + swaps)])) - {0}) < 3

    assert np.mean([*losses(4.5e-4 / 2, 60)]) < 0.5 < np.mean([*losses(4.5e-4 * 2, 20)])
