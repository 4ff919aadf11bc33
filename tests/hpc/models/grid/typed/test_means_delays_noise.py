"""Means, delays and noise against exact results."""

import math

import numpy as np
import pytest
from scipy import stats

from hpc import Diverged, InputError
from tests.launching import herdsim
from tests.runs import equations

slow = pytest.mark.slow
ONE_STEP = {"time": {"step": 1, "end": 1}, "domain.spacing": 1}


def signed(equation, initial=0, **keys):
    return {"equation": equation, "initial": initial, "signed": True} | keys


def test_the_mean_over_the_habitat_is_summed_exactly(simulate):
    values = np.random.default_rng(0).normal(size=500) * 10.0 ** np.linspace(-60, 60, 500)
    values = np.random.default_rng(1).permutation([*values, *-values, 3.0, 1e-3, 0.0, 0.0])
    np.savez("start.npz", u=values, m=0 * values)
    keys = equations(u=signed("0"), m=signed("mean(u)")) | {"initial.file": "start.npz"}
    run = simulate(keys | ONE_STEP | {"domain.size": [1004]})
    assert run.frame("m") == pytest.approx(3.001 / 1004, rel=4e-16)


@slow
@pytest.mark.parametrize("radius", [0.2, 0.5, 1, 7.3, 40])
def test_a_mean_within_a_radius_counts_the_discs_area(simulate, radius):
    run = simulate(
        equations(u=("0", "x == 50.5 and y == 50.5"), m=("mean(u, R)", "0"))
        | {"parameters.R": radius, "domain": {"size": [101, 101], "boundary": "periodic"}}
        | {"domain.spacing": 1}
        | ONE_STEP
    )
    assert run.frame("m").sum() == pytest.approx(1, rel=1e-13)
    if radius >= 2:  # A smaller disc has the weights that give its variance.
        assert run.frame("m")[50, 50] == pytest.approx(1 / (np.pi * radius**2), rel=1e-12)


@slow
def test_a_mean_keeps_the_precision_of_a_tiny_density_beside_a_large_one(simulate):
    keys = equations(u=("0", "exp(-x)"), m=("mean(u, 30.5)", "0")) | {"domain.size": [200]}
    run = simulate(keys | ONE_STEP | {"domain.spacing": 1})
    exact = np.convolve(run.frame("u"), np.full(61, 1 / 61), "valid")
    np.testing.assert_allclose(run.frame("m")[30:-30], exact, rtol=1e-14)


def exact_decay(time, delay):
    """Of u' = -u(t - delay) from 1, by the method of steps."""
    powers = range(int(time / delay) + 2)
    return sum((-max(time - (k - 1) * delay, 0)) ** k / math.factorial(k) for k in powers)


@slow
@pytest.mark.parametrize(
    ("method", "delay", "order"), [("euler", 1, 1), ("euler", 0.7137, 1), ("rk3", 1, 3)]
)
def test_fixed_steps_keep_their_order_with_a_delay(simulate, method, delay, order):
    keys = equations(u=signed("-delay(u, tau)", 1)) | {"parameters.tau": delay, "domain.size": [2]}
    runs = [
        simulate(keys | {"time": {"end": 6, "step": s, "method": method}}) for s in (0.02, 0.01)
    ]
    coarse, fine = (abs(run.frame("u")[0] - exact_decay(6, delay)) for run in runs)
    assert np.log2(coarse / fine) > order - 0.1


@slow
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("delay", [0.05, 1.3])
def test_the_error_with_a_delay_follows_the_tolerance(simulate, delay, tolerance):
    run = simulate(
        equations(u=signed("-delay(u, tau)", 1))
        | {"parameters.tau": delay, "domain.size": [2], "output.series_every": 0.1}
        | {"time": {"end": 6, "tolerance": tolerance}}
    )
    exact = [exact_decay(time, delay) for time in run.series["time"]]
    np.testing.assert_allclose(run.series["u"], exact, atol=10 * tolerance, rtol=0)
    assert "warnings" not in run.info


@slow
def test_adaptive_steps_do_not_pass_over_the_echo_of_a_pulse(simulate):
    run = simulate(
        equations(u=("100 * (5 < t < 5.01) - 100 * u", "0"), v=("100 * delay(u, 40)", "0"))
        | {"domain.size": [2], "time": {"end": 90, "tolerance": 1e-5}}
    )
    assert run.frame("v") == pytest.approx(1, rel=1e-4)
    assert "warnings" not in run.info


@slow
def test_a_history_that_is_too_short_is_named_with_one_that_will_do(simulate):
    keys = equations(u=signed("cos(t)"), v=signed("delay(u, 100) - v")) | {"domain.size": [2]}
    keys |= {"time.end": 300, "time.tolerance": 1e-5}
    with pytest.raises(Diverged, match=r"Raise time\.history") as stopped:
        simulate(keys)
    assert "Raise time.history" in simulate(keys | {"time.history": 200}).info["warnings"][0]
    run = simulate(keys | {"time.history": int(str(stopped.value).split()[-1].rstrip("."))})
    assert "warnings" not in run.info
    assert run.frame("v") == pytest.approx((np.sin(200) - np.cos(200)) / 2, abs=1e-4)


@slow
def test_a_run_has_not_settled_while_its_past_is_yet_to_return(simulate):
    keys = equations(u=("1 - u + (abs(delay(u, 200) - 1.5) < 0.1)", "2"))
    run = simulate(keys | {"domain.size": [2], "time": {"end": 202, "stop_when_settled": True}})
    assert (run.outcome, run.times[-1]) == ("undecided", 202)


@slow
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("width", [1e-4, 0.01, 0.5])
def test_the_echo_of_a_pulse_is_not_lost_from_a_thinned_history(simulate, width, tolerance):
    keys = equations(u=("5 * (1 - u) + (10 < t < 10 + w) / w", "1"), v=("delay(u, 100) - 1", "1"))
    keys |= {"parameters.w": width, "domain.size": [4]}
    run = simulate(keys | {"time": {"end": 400, "tolerance": tolerance}})
    assert run.frame("v") == pytest.approx(1.2, abs=10 * tolerance)


@slow
def test_adaptive_steps_let_a_faint_oscillation_grow_through_a_delay(simulate):
    keys = equations(u=("laplace(u) + 1.6 * u * (1 - delay(u, 1))", "1.001"))
    run = simulate(keys | {"domain.size": [4], "time": {"end": 1000, "tolerance": 1e-3}})
    assert np.ptp(run.series["u"][-50:]) > 0.5


@slow
def test_euler_steps_that_lengthen_a_delay_into_oscillations_are_named(simulate):
    keys = equations(u=("30 * u * (1 - delay(u, 0.05))", "1.1")) | {
        "domain.size": [4],
        "time.end": 30,
    }
    assert "coarse for u" in str(simulate(keys | {"time.step": 0.01}).info.get("warnings"))
    assert "warnings" not in simulate(keys | {"time.step": 0.0005}).info
    assert simulate(keys).frame("u") == pytest.approx(1, abs=1e-5)


@slow
def test_a_delayed_loss_is_not_blamed_on_the_equation_or_the_steps_alone(simulate):
    """Juveniles grow up after a delay, so their start must fit the adults' past."""
    keys = equations(A=("-A", "1"), J=("2 * A - J / 2 - 2 * exp(-0.5) * delay(A, 1)", "0"))
    keys |= {"domain.size": [4], "time.end": 15}
    with pytest.raises(Diverged, match=r"equation itself may take it below zero.* time\.tolerance"):
        simulate(keys | {"time.end": 2})
    run = simulate(keys | {"species.J.initial": "4 * (1 - exp(-0.5))"})
    assert run.series["J"][3] == pytest.approx(4 * np.exp(-3) * (np.exp(0.5) - 1), rel=1e-3)


@slow
def test_an_edge_acts_on_a_species_that_moves_only_through_a_mean(simulate):
    keys = equations(u=("1e-9 * laplace(mean(u, 1))", "1")) | {"domain.size": [3]}
    keys |= {"domain.spacing": 1, "time": {"end": 1, "tolerance": 1e-8}}
    run = simulate(keys | {"edges.left.u": {"rate": 2, "value": 3}})
    assert run.frame("u") == pytest.approx([3 - 2 * np.exp(-2), 1, 1], rel=1e-6)
    with pytest.raises(InputError, match=r"edges\.left\.u cannot hold u"):
        simulate(keys | {"edges.left.u": {"value": 3}})


def test_the_history_counts_in_the_memory_check(simulate):
    keys = equations(u=("-delay(u, 1e7)", "1")) | {"domain.size": [300, 300], "time.step": 0.01}
    with pytest.raises(InputError, match=r"history of 1e\+09 fields.* longer time.step"):
        simulate(keys)


@slow
def test_a_step_must_not_be_longer_than_a_delay(simulate):
    keys = equations(u=("-delay(u, 0.004)", "1")) | {"domain.size": [2], "time.end": 1}
    with pytest.raises(InputError, match=r"longer than a delay of 0\.004"):
        simulate(keys | {"time.step": 0.01})
    assert simulate(keys).frame("u") == pytest.approx(np.exp(-1), rel=0.01)


@slow
@pytest.mark.parametrize("spacing", [0.5, 0.25])
@pytest.mark.parametrize("cells", [[2**16], [256, 256]])
def test_noise_gives_the_exact_variance_of_a_linear_equation(simulate, cells, spacing):
    """Each wave is an autoregression of its own."""
    step, decay, noise = 0.01, 2.0, 0.3
    run = simulate(
        equations(u=signed(f"laplace(u) - {decay} * u", noise=noise))
        | {"domain": {"size": [n * spacing for n in cells], "spacing": spacing}}
        | {
            "domain.boundary": "periodic",
            "time": {"step": step, "end": 45},
            "output.frame_every": 1,
        }
    )
    waves = np.meshgrid(*(np.sin(np.pi * np.arange(n) / n) ** 2 for n in cells))
    kept = 1 - step * (decay + 4 * sum(waves) / spacing**2)
    exact = (noise**2 * step / spacing ** len(cells) / (1 - kept**2)).mean()
    variances = [np.mean(run.frame("u", index) ** 2) for index in range(5, 46)]
    assert np.mean(variances) == pytest.approx(exact, abs=4 * stats.sem(variances))
    assert stats.sem(variances) < 0.003 * exact


def test_noise_is_normal_and_independent_between_cells_steps_species_and_seeds(simulate):
    keys = equations(u=signed("0", noise=1), v=signed("0", noise=1)) | {"domain.size": [300, 200]}
    keys |= {"time": {"step": 1, "end": 2}, "output.frame_every": 1}
    run, other = simulate(keys), simulate(keys | {"seed": 5})
    first = run.frame("u", 1)
    draws = [first, np.roll(first, 1, 0), np.roll(first, 1, 1), run.frame("u", 2) - first]
    draws = np.reshape([*draws, run.frame("v", 1), other.frame("u", 1)], (6, -1))
    assert stats.kstest(draws[2:].ravel(), "norm").pvalue > 0.001
    for values in (draws, draws**2):
        assert abs(np.corrcoef(values) - np.eye(6)).max() < 4 / np.sqrt(first.size)


@slow
@pytest.mark.parametrize("method", ["euler", "rk3"])
def test_noise_is_in_itos_sense(simulate, method):
    """The mean of geometric Brownian motion does not feel it, and the logarithm does."""
    keys = equations(u={"equation": "0.2 * u", "initial": 1, "noise": "0.5 * u"})
    keys |= {"domain.size": [200_000], "time": {"step": 0.005, "end": 1, "method": method}}
    end = simulate(keys).frame("u")
    assert end.mean() == pytest.approx(np.exp(0.2), abs=4 * stats.sem(end))
    assert np.log(end).mean() == pytest.approx(0.2 - 0.125, abs=4 * stats.sem(np.log(end)))
    assert np.log(end).var() == pytest.approx(0.25, rel=4 * np.sqrt(2 / end.size))


@slow
def test_demographic_noise_empties_cells_as_often_as_it_should_and_adds_nothing(simulate):
    """Feller's diffusion is gone by t with a chance of exp(-2 u / t)."""
    keys = equations(u={"equation": "0", "initial": 1, "noise": "sqrt(u)"})
    run = simulate(keys | {"domain.size": [100_000], "time": {"step": 0.001, "end": 2}})
    end = run.frame("u")
    assert end.mean() == pytest.approx(1, abs=4 * stats.sem(end))
    assert (end == 0).mean() == pytest.approx(np.exp(-1), abs=4 * stats.sem(end == 0))
    assert run.info["floor_added"] == {"u": 0}
    assert "warnings" not in run.info


@slow
def test_noise_that_a_density_cannot_bear_is_named(simulate):
    keys = {"domain.size": [100], "time.end": 5}
    with pytest.raises(Diverged, match="signed = true"):
        simulate(equations(u={"equation": "-u", "noise": 0.1}) | keys)


@slow
def test_a_sweep_over_seeds_gives_the_ensemble():
    with open("walk.toml", "w") as file:
        file.write(
            'model = "reaction-diffusion"\ndomain.size = [8]\ntime.end = 1\n'
            'species.u = { equation = "0", noise = 2, signed = true }\n'
            "sweep.seed = { from = 1, to = 200, step = 1 }\n"
        )
    herdsim("sweep", "walk.toml", "--summary-only")
    means = np.loadtxt("walk/summary.csv", delimiter=",", dtype=str)
    means = means[1:, list(means[0]).index("final_u")].astype(float)
    assert stats.kstest(means, stats.norm(0, 2 / np.sqrt(8)).cdf).pvalue > 0.001
