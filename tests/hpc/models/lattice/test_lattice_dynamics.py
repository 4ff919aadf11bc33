"""The lattice game's statistics, against a plain serial version, exact results and the paper."""

import numpy as np
import pytest

from tests.lattices import standard_errors_apart, started
from tests.plain.lattice_game import evolve, payoffs
from tests.runs import state

GAME = {"model": "lattice-game"}
SEEDS = 24
TRANSIENT = [1, 2, 4, 8, 16, 32, 60]
LIMIT = 4  # standard errors; the tests make a few hundred comparisons


def histories(keys, steps, seeds=SEEDS):
    """[seed, step, (x, y, interface density)], straight from the engine."""
    result = []
    for seed in range(seeds):
        engine = started(GAME | keys, seed=seed)
        rows = [engine.sample()]
        while engine.time < steps:
            rows += engine.advance(steps, range(len(rows), steps + 1))
        result.append(np.array(rows)[:, [1, 0, -1]])
    return np.array(result)


def plain_histories(size, steps, table, seeds=SEEDS, **dynamics):
    return np.array([evolve(seed, size[::-1], steps, table, **dynamics) for seed in range(seeds)])


def transient_gap(keys, size, table, **dynamics):
    ours = histories(keys | {"domain.size": size}, TRANSIENT[-1])
    theirs = plain_histories(size, TRANSIENT[-1], table, **dynamics)
    return standard_errors_apart(ours[:, TRANSIENT], theirs[:, TRANSIENT]).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "dynamics"),
    [
        ([131, 67], {}),
        ([53, 47], {}),
        ([3, 1500], {}),
        ([71, 67], {"rule": "either-site"}),
        ([71, 67], {"rule": "separate-sites"}),
        ([71, 67], {"rule": "fermi", "temperature": 0.2}),
        ([71, 67], {"rule": "fermi", "temperature": 0.2, "sites": "separate"}),
        ([71, 67], {"rule": "either-site", "sites": "separate"}),
        ([71, 67], {"mutation": 0.01}),
        ([71, 67], {"mobility": 0.5}),
    ],
)
def test_the_transient_agrees_with_the_plain_version(size, dynamics):
    assert transient_gap({"dynamics": dynamics}, size, payoffs(0.6, 0.5), **dynamics) < LIMIT


def test_all_eight_parameters_enter_as_in_the_paper():
    parameters = {
        "alpha": 0.5,
        "beta": 0.3,
        "p": 0.7,
        "n": 4,
        "e": 2.5,
        "gamma": 0.8,
        "G": 2,
        "F": 3,
    }
    keys = {"parameters": parameters, "dynamics": {"rule": "fermi", "temperature": 4}}
    assert (
        transient_gap(keys, [71, 67], payoffs(**parameters), rule="fermi", temperature=4.0) < LIMIT
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "error", ["an alpha of 0.65", "a clock 15 % fast", "no game on the own site"]
)
def test_the_comparison_fails_for_a_wrong_rule(monkeypatch, error):
    from kernels.lattice.rules.grouping_game import Game

    true_rates, keys = Game.rates, {}
    if "alpha" in error:
        keys = {"parameters.alpha": 0.65}
    elif "clock" in error:
        monkeypatch.setattr(Game, "rates", lambda game: 1.15 * true_rates(game))
    else:
        monkeypatch.setattr("kernels.lattice.rules.grouping_game.ENCOUNTERS", 4)
    assert transient_gap(keys, [131, 67], payoffs(0.6, 0.5)) > LIMIT


@pytest.mark.slow
def test_stationary_values_agree_with_the_plain_version():
    ours = histories({"domain.size": [90, 70]}, 1200, seeds=12)[:, 400:].mean(axis=1)
    theirs = plain_histories([90, 70], 1200, payoffs(0.6, 0.5), seeds=12)[:, 400:].mean(axis=1)
    assert standard_errors_apart(ours, theirs).max() < LIMIT


@pytest.mark.parametrize(
    ("alpha", "beta", "x", "y"),
    [(0.5, 0.4, 0.399, 0.361), (0.55, 0.4, 0.267, 0.275), (0.6, 0.5, 0.417, 0.611)],
)
def test_stationary_values_of_a_separate_program(simulate, alpha, beta, x, y):
    """Those are good to 0.003, and these come with their own errors."""
    keys = {"parameters": {"alpha": alpha, "beta": beta}, "domain.size": 300, "time.end": 5000}
    facts = simulate(GAME | keys | {"output.frame_every": 5000}).info
    assert (facts["outcome"], facts["settling_time"]) == ("coexistence", None)
    for field, expected in (("predator", x), ("prey", y)):
        assert facts[f"{field}_error"] < 0.003
        assert facts[f"{field}_mean"] == pytest.approx(
            expected, abs=0.003 + 2 * facts[f"{field}_error"]
        )


def test_the_plateau_at_the_neutral_point(simulate):
    keys = {"parameters": {"alpha": 0.2, "beta": "2/3"}, "domain.size": 500, "time.end": 400}
    run = simulate(GAME | keys | {"output.frame_every": 400})
    assert run.series["prey"][-1] == 1
    assert run.series["predator"][-1] == pytest.approx(
        0.258, abs=0.003 + 0.004
    )  # + a run's scatter


@pytest.mark.parametrize(
    ("alpha", "beta", "outcome"),
    [
        (0.2, 0.4, "11"),
        (0.2, 0.9, "01"),
        (0.8, 0.1, "10"),
        (0.42, 0.4, "11"),
        (0.47, 0.4, "coexistence"),
    ],
)
def test_the_papers_phases(simulate, alpha, beta, outcome):
    keys = {
        "parameters": {"alpha": alpha, "beta": beta},
        "time.end": 8000,
        "time.stop_when_settled": True,
    }
    assert simulate(GAME | keys | {"output.frame_every": 8000}).outcome == outcome


@pytest.mark.parametrize(
    ("winner", "loser"), [("00", "10"), ("01", "00"), ("11", "01"), ("10", "11")]
)
def test_the_solid_arrows_of_figure_8b(simulate, winner, loser):
    keys = GAME | {"parameters": {"alpha": 0.7, "beta": 0.4}, "time.end": 40}
    for inside, outside in ((winner, loser), (loser, winner)):
        run = simulate(keys | {"initial": {"preset": "disc", "inside": inside, "outside": outside}})
        won, lost = run.series[f"state_{winner}"], run.series[f"state_{loser}"]
        assert (np.diff(won) >= 0).all() and won[-1] > won[0] + 0.01
        assert won + lost == pytest.approx(1)


NEUTRAL = {"parameters": {"predator_payoffs": [[1, 1], [1, 1]], "prey_payoffs": [[0, 0], [0, 0]]}}


@pytest.mark.parametrize("size", [[61, 64], [331, 193]])
def test_mutation_alone_relaxes_exactly(size):
    keys = NEUTRAL | {"dynamics.mutation": 0.05, "initial.predator": 0, "initial.prey": 1}
    fractions = histories(keys | {"domain.size": size}, 20)[:, 1:, :2]
    exact = (1 - np.exp(-0.1 * np.arange(1, 21))) / 2
    errors = fractions.std(axis=0, ddof=1) / np.sqrt(SEEDS)
    assert (abs(fractions.mean(axis=0) - np.transpose([exact, 1 - exact])) < LIMIT * errors).all()


def test_mobility_alone_mixes_and_conserves(simulate):
    run = simulate(
        GAME | NEUTRAL | {"dynamics.mobility": 2, "initial.preset": "interface", "time.end": 50}
    )
    assert (run.series["predator"] == 0.5).all()
    # Exclusion with these swaps diffuses with D = mobility / 2 across each of two interfaces.
    assert run.frame("predator")[:, :50].sum() / 100 == pytest.approx(
        2 * np.sqrt(50 / np.pi), rel=0.1
    )


def test_given_matrices_equal_the_parameters_that_make_them(simulate):
    a, b = payoffs(0.6, 0.5)[:, ::-1, ::-1].tolist()
    given = simulate(
        GAME | {"parameters": {"predator_payoffs": a, "prey_payoffs": b}, "time.end": 50}
    )
    np.testing.assert_array_equal(state(given), state(simulate(GAME | {"time.end": 50})))


def test_payoffs_may_be_formulas_in_any_parameters(simulate):
    def ended(cost, **named):
        both = dict.fromkeys(("predator_payoffs", "prey_payoffs"), ((1, 0), (1, cost)))
        return state(simulate(GAME | {"parameters": both | named, "time.end": 9}))

    np.testing.assert_array_equal(ended("2 * alpha - r", alpha=1.5, r=2.75), ended(0.25))
    assert (ended(0.25) != ended(0.5)).any()


@pytest.mark.slow
def test_no_row_or_column_is_special(simulate):
    """Ranks change no bit, so this holds for their borders too."""
    keys = {"domain.size": [200, 130], "dynamics.mobility": 0.2, "dynamics.mutation": 0.05}
    run = simulate(GAME | keys | {"time.end": 1500, "output.frame_every": 1})
    joint = np.array(
        [2 * run.frame("predator", i) + run.frame("prey", i) for i in range(101, 1501)]
    )
    measures = [joint[1:] != joint[:-1]] + [joint != np.roll(joint, 1, axis) for axis in (1, 2)]
    for measure in measures:
        for across in (1, 2):
            batches = np.array(
                [part.mean(axis=(0, across)) for part in np.array_split(measure, 35)]
            )
            error = batches.std(axis=0, ddof=1).mean() / np.sqrt(35)
            assert error < 0.005 * measure.mean()
            assert (
                abs(batches.mean(axis=0) - measure.mean()).max() < 4.5 * error
            )  # 990 lines in all


@pytest.mark.slow
def test_error_bars_match_the_scatter_between_seeds(simulate):
    keys = GAME | {"domain.size": 70, "time.end": 3000, "output.frame_every": 3000}
    facts = [simulate(keys | {"seed": seed}).info for seed in range(100)]
    for field in ("predator", "prey"):
        scatter = np.std([run[f"{field}_mean"] for run in facts], ddof=1)
        assert 0.7 < np.mean([run[f"{field}_error"] for run in facts]) / scatter < 1.4
