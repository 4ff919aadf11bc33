"""Regimes of runs whose behaviour is known."""

from math import pi

import pytest

import hpc
from postprocess import open_sweep
from tests.launching import herdsim_here
from tests.regimes import KNOWN, allee, barkley, ginzburg_landau, line, rosenzweig_macarthur
from tests.runs import assert_same_on_ranks_and_resumed, equations, info, one_quick, run

MEASURES = ("wavelength", "period", "wave_speed")
QUICK = (
    "an Allee front under way",
    "below an Allee threshold",
    "predators starve",
    "Brusselator stripes",
    "a pattern still growing",
    "a plane wave",
    "herd in a small habitat",
    "herd in lasting patterns",
)


def verdict(opened):
    return opened.info["regime"], opened.info["survivors"]


def circling(frequency, amplitude="1"):
    """A uniform cycle of known period, on which every start ends."""
    gain = f"({amplitude}^2 - u^2 - v^2)"
    return equations(
        u={"equation": f"{gain} * u - {frequency} * v", "initial": 1, "signed": True},
        v={"equation": f"{gain} * v + {frequency} * u", "signed": True},
    )


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in KNOWN]
)
def test_a_known_regime(simulate, name):
    """Linear theory gives the measures only to some percent, a little beyond a threshold."""
    regime, survivors, measures, keys = KNOWN[name]
    opened = simulate(keys)
    assert verdict(opened) == (regime, survivors)
    closeness = 1e-3 if name == "a plane wave" else 0.06
    assert {key: opened.info[key] for key in measures} == pytest.approx(measures, rel=closeness)
    if regime in ("uniform", "extinct", "transient"):
        assert [opened.info[key] for key in MEASURES] == [None] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n, each in KNOWN.items() if "step" in each[-1].get("time", ())]
)
def test_it_is_the_same_with_adaptive_steps_in_place_of_typed_ones(simulate, name):
    regime, survivors, _, keys = KNOWN[name]
    time = {"end": keys["time"]["end"], "tolerance": 1e-5}
    assert verdict(simulate(keys | {"time": time})) == (regime, survivors)


@pytest.mark.parametrize("steps_per_cycle", [33.3, 50, 100, 101, 800, 5000])
def test_a_cycle_is_not_mistaken_for_another_however_it_falls_on_the_samples(
    simulate, steps_per_cycle
):
    keys = circling("w") | line(4, 1, 1500, step=0.01, method="rk3")
    opened = simulate(keys | {"parameters.w": 2 * pi / (0.01 * steps_per_cycle)})
    assert opened.info["regime"] == "oscillating"
    assert opened.info["period"] == pytest.approx(0.01 * steps_per_cycle, rel=2e-4)


def test_a_cycle_that_fades_too_slowly_to_show_in_a_few_periods_is_transient(simulate):
    keys = circling(10, "exp(-t / 3000)") | line(4, 1, 3000, step=0.01, method="rk3")
    assert simulate(keys).info["regime"] == "transient"


def test_a_standing_wave_has_no_speed(simulate):
    forced = {"equation": "laplace(u) - u + cos(pi * x / 5) * sin(t)", "signed": True}
    found = simulate(equations(u=forced) | line(40, 0.5, 200)).info
    assert (found["regime"], found["wave_speed"]) == ("waves", None)
    assert (found["wavelength"], found["period"]) == pytest.approx((10, 2 * pi), rel=1e-3)


def test_a_uniform_season_does_not_change_a_waves_speed(simulate):
    forcing = "cos(pi * (x - 2 * t) / 10) + 2 * sin(pi * t / 15)"
    forced = {"equation": f"laplace(u) - u + {forcing}", "signed": True}
    found = simulate(equations(u=forced) | line(60, 0.5, 600, "periodic")).info
    assert [found[key] for key in MEASURES] == pytest.approx([20, 30, 2], rel=1e-3)


def test_a_front_is_transient_however_long_the_domain(simulate):
    assert (
        simulate(allee(0.25, "x < 20") | line(20_000, 1, 300, step=0.1)).info["regime"]
        == "transient"
    )


def test_a_rare_species_that_is_coming_back_is_not_gone(simulate):
    keys = rosenzweig_macarthur(1.3, start=1e-40) | line(10, 1, 100)
    assert verdict(simulate(keys)) == ("transient", ["prey", "predator"])


def test_a_change_that_is_yet_to_come_leaves_the_regime_open(simulate):
    keys = equations(u=("1 + (t > 500) - u", 0)) | line(4, 1, 100)
    assert simulate(keys).info["regime"] == "transient"
    assert simulate(keys | line(4, 1, 2000)).info["regime"] == "uniform"


def test_the_regime_is_the_largest_patchs_and_survivors_are_of_all(simulate):
    keys = rosenzweig_macarthur(0.8, start="0.4 * (x < 5)") | line(30, 1, 600)
    keys["domain"]["mask"] = "x < 5 or x > 8"
    assert verdict(simulate(keys)) == ("uniform", ["prey", "predator"])


def test_a_wavelength_is_measured_on_a_grid_too_large_to_be_seen_whole(simulate):
    keys = equations(u=("2 + sin(2 * pi * (3 * x + 4 * y) / 1000) - u", 2))
    keys |= {"domain": {"size": [1000, 1000], "spacing": 2, "boundary": "periodic"}}
    found = simulate(
        keys | {"time": {"end": 100, "tolerance": 1e-4}, "output.frame_every": 100}
    ).info
    assert (found["regime"], found["wavelength"]) == ("pattern", pytest.approx(200, rel=0.01))


@pytest.mark.parametrize("name", ["enrichment in a small habitat", "a plane wave"])
def test_output_and_resumes_change_no_verdict(name):
    keys = KNOWN[name][-1]
    run(keys, "whole.h5")
    for share in (0.013, 0.62, 0.99, 1):
        changed = {"time.end": share * keys["time"]["end"], "output.series_every": 0.37}
        run(keys | changed, "parts.h5", resume=True)
    whole, parts = (
        {key: info(path)[key] for key in ("regime", *MEASURES)} for path in ("whole.h5", "parts.h5")
    )
    assert whole == parts and whole["period"]


@pytest.mark.mpi
def test_ranks_change_no_verdict():
    turbulent = ginzburg_landau(2, -2, "0.1 * normal()", "0.1 * normal()")
    cases = {
        "fixed": rosenzweig_macarthur(0.6, "x < 10") | line(300, 1, 1500, step=0.05),
        "adaptive": turbulent
        | line(24, 1, 150, tolerance=1e-3)
        | {"domain.size": [24, 20], "domain.mask": "x + y > 6"},
    }
    assert_same_on_ranks_and_resumed(cases, ranks=3, then=2, resume_at=120)
    assert all(info(f"{name}.h5")["regime"] != "transient" for name in cases)


def test_a_summary_has_regimes_and_a_phase_diagram_shows_them_under_the_thresholds(tmp_path):
    swept = [
        "sweep.parameters.m=[0.9, 1.3, 1.8]",
        "sweep.parameters.h=[0.3, 0.35]",
        "domain.size=[4]",
    ]
    flags = [part for each in [*swept, "time.end=500"] for part in ("--set", each)]
    herdsim_here("sweep", "rosenzweig-macarthur", "-o", "s", "--summary-only", *flags)
    found = [(row["regime"], row["survivors"]) for row in open_sweep("s").rows[::2]]
    assert found == [
        ("oscillating", "prey+predator"),
        ("uniform", "prey+predator"),
        ("uniform", "prey"),
    ]
    herdsim_here("plot", "s", "--kind", "phases", "-o", "phases.svg")
    drawn = (tmp_path / "phases.svg").read_text()
    assert all(
        word in drawn for word in ("oscillating", "uniform, only prey", "Hopf", "transcritical")
    )
    assert "undecided" not in drawn


def test_a_run_says_its_regime_and_so_does_its_figure(tmp_path):
    assert hpc.run(hpc.load_case({}, KNOWN["Brusselator stripes"][-1]), "a.h5").regime == "pattern"
    herdsim_here("plot", "a.h5", "-o", "a.svg")
    assert "(pattern)" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("growth", "end", "regime", "period"),
    [
        ("where(mod(t, 30) < 2, -1, 1)", 1500, "oscillating", 30),
        ("where(mod(t, 100) < 2, -1, 1)", 5000, "oscillating", 100),
        ("where(mod(t, 1000) < 5, -1, 1)", 1900, "transient", None),
        ("1 + 0.5 * sin(2 * pi * t) + 0.2 * sin(pi * t / 5)", 600, "oscillating", 10),
        ("0.02 + 0.2 * sin(2 * pi * t / 365)", 365, "transient", None),
        ("-0.02 + 0.2 * sin(2 * pi * t / 365)", 3650, "extinct", None),
    ],
)
def test_shocks_and_seasons(simulate, growth, end, regime, period):
    found = simulate(equations(u=(f"u * ({growth} - u)", 1)) | line(4, 1, end, step=0.01)).info
    assert (found["regime"], found["period"]) == (
        regime,
        period and pytest.approx(period, rel=1e-3),
    )


@pytest.mark.parametrize(
    ("period", "length", "end"), [(100, 2, 5000), (365, 5, 7300), (365, 1, 36500), (3650, 1, 1e5)]
)
def test_brief_shocks_have_their_period_with_adaptive_steps(simulate, period, length, end):
    keys = equations(u=("u * (where(mod(t, P) < w, -1, 1) - u)", 1))
    keys |= line(4, 1, end, tolerance=1e-5) | {"parameters": {"P": period, "w": length}}
    found = simulate(keys).info
    assert (found["regime"], found["period"]) == ("oscillating", pytest.approx(period, rel=1e-3))


@pytest.mark.parametrize("time", one_quick({"tolerance": 1e-5}, {"step": 0.02}))
@pytest.mark.parametrize(("gain", "regime"), [(-0.5, "pattern"), (0.1, "transient")])
def test_one_blinking_cell_in_a_landscape_is_no_pattern_at_rest(simulate, time, gain, regime):
    """It circles with a radius of 0.3, well within the range of the others."""
    own = "(where(x < 1, gain - u^2 - v^2, -1))"
    keys = equations(
        u={"equation": f"{own} * u - v + 2 * sin(x / 50) * (x > 1)", "initial": 1, "signed": True},
        v={"equation": f"{own} * v + u", "signed": True},
    )
    keys |= line(20_000, 1, 200, **time) | {"parameters.gain": gain}
    assert simulate(keys).info["regime"] == regime


@pytest.mark.parametrize("end", [150, 250, 410])
def test_two_pulses_repeat_after_a_lap(simulate, end):
    pulses = barkley("10 < x < 13 or 50 < x < 53", "0.5 * (5 < x < 10 or 45 < x < 50)")
    found = simulate(pulses | line(100, 0.2, end, "periodic", step=0.005)).info
    assert found["regime"] == "waves"
    assert found["period"] * found["wave_speed"] == pytest.approx(100, rel=0.01)


def test_a_narrow_pulse_has_the_speed_of_its_laps(simulate):
    pulse = barkley("10 < x < 13", "0.5 * (5 < x < 10)")
    found = simulate(pulse | line(400, 0.2, 1000, "periodic", step=0.005)).info
    assert found["period"] * found["wave_speed"] == pytest.approx(400, rel=0.01)


def test_an_infection_is_not_gone_while_its_hosts_recover(simulate):
    keys = equations(s=("0.001 * (1 - s) - 3 * s * i", 1), i=("3 * s * i - i", 0.01))
    assert verdict(simulate(keys | line(4, 1, 100))) == ("transient", ["s", "i"])


@pytest.mark.slow
def test_a_period_is_that_of_every_species(simulate):
    """With vaccination every second year, SciPy's outbreaks come once in seven pulses."""
    vaccination = "log(0.5) / 0.001 * S * (mod(t, 2) > 1.999)"
    species = {
        "S": {"reaction": f"0.02 - (1800 * I + 0.02) * S + {vaccination}", "initial": 0.05},
        "I": {"reaction": "1800 * I * S - 100.02 * I", "initial": 1e-4},
    }
    keys = {"model": "reaction-diffusion", "species": species, "domain.size": [4], "time.end": 400}
    assert simulate(keys).info["period"] == pytest.approx(14, rel=1e-3)
