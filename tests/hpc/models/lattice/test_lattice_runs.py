import sys

import h5py
import numpy as np
import pytest
import xarray

from hpc import InputError, load_case
from hpc.driver.stationary import StationaryMeans, mean_and_error
from tests.launching import launch
from tests.runs import assert_same_on_ranks_and_resumed, assert_same_run, one_quick, run, state

GAME = {"model": "lattice-game"}
ABSORBING = GAME | {"parameters.alpha": 0.1, "parameters.beta": 0.1, "domain.size": [67, 71]}
BRIEF = GAME | {"time.end": 25}
CASES = {
    "odd": BRIEF | {"domain.size": [263, 211]},
    "one tile": BRIEF | {"domain.size": [37, 41]},
    "smallest": BRIEF | {"domain.size": [3, 3], "dynamics.mutation": 0.1},
    "thin": BRIEF | {"domain.size": [1501, 3], "dynamics.rule": "separate-sites"},
    "either": BRIEF | {"domain.size": [157, 163], "dynamics.rule": "either-site"},
    "lively": BRIEF | {"domain.size": [211, 199], "dynamics": {"rule": "fermi", "mobility": 1.5}},
    "disc": BRIEF | {"domain.size": [151, 149], "initial": {"preset": "disc", "outside": "11"}},
    "absorbed": ABSORBING | {"time.stop_when_settled": True, "output.frame_every": 100},
}


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "then"), one_quick((2, 3), (4, 1), (3, 1), (6, 2)))
def test_lattices_are_identical_on_any_ranks_and_across_a_resume(ranks, then):
    assert_same_on_ranks_and_resumed(CASES, ranks, then, resume_at=13)


NARROW_MARGIN = f"""
import hpc, hpc.models.lattice.grouping.case as case, hpc.models.lattice.split as split
case.first_margin = lambda spread: 5
sizes, real = [], split.SplitLattice._allocate
split.SplitLattice._allocate = lambda *given: sizes.append(given[-1]) or real(*given)
for name, keys in {[(name, CASES[name]) for name in ("odd", "lively", "either")]}:
    hpc.run(hpc.load_case({{}}, keys), name + ".h5")
print(max(sizes))
"""


@pytest.mark.slow
@pytest.mark.mpi
def test_a_margin_that_is_too_narrow_is_noticed_and_widened():
    assert int(launch([sys.executable, "-c", NARROW_MARGIN], ranks=4).stdout.split()[0]) > 10
    for name in ("odd", "lively", "either"):
        run(CASES[name], f"{name} alone.h5")
        assert_same_run(f"{name}.h5", f"{name} alone.h5")


@pytest.mark.parametrize("name", CASES)
def test_series_are_what_the_frames_show(simulate, name):
    opened = simulate(CASES[name])
    for index, time in enumerate(opened.times):
        prey, predator = state(opened, index)
        joint = 2 * predator + prey
        expected = {"time": time, "prey": prey.mean(), "predator": predator.mean()}
        expected |= {f"state_{code:02b}": (joint == code).mean() for code in range(4)}
        expected["interface"] = np.mean([joint != np.roll(joint, 1, axis) for axis in (0, 1)])
        assert {key: values[int(time)] for key, values in opened.series.items()} == pytest.approx(
            expected
        )


def test_absorption_is_timed_to_the_step_and_ends_the_run_if_asked(simulate):
    full = simulate(ABSORBING)
    stopped = simulate(ABSORBING | {"time.stop_when_settled": True, "output.series_every": 77})
    absorbed = (full.series["state_11"] == 1).argmax()
    assert (full.time, stopped.time) == (1000, absorbed)
    for opened in (full, stopped):
        assert (opened.outcome, opened.settling_time) == ("11", absorbed)
        assert (opened.info["prey_mean"], opened.info["prey_error"]) == (1, 0)
        assert state(opened).all()


def test_a_uniform_start_is_absorbed_unless_it_mutates(simulate):
    uniform = BRIEF | {"initial.predator": 0, "initial.prey": 0, "time.stop_when_settled": True}
    assert (simulate(uniform).outcome, simulate(uniform).time) == ("00", 0)
    assert simulate(uniform | {"dynamics.mutation": 0.01}).outcome == "coexistence"


def test_starts(simulate):
    at_start = GAME | {"time.end": 0, "domain.size": [300, 200]}
    prey, predator = state(simulate(at_start | {"initial.predator": 0.2, "initial.prey": 0.7}))
    assert [predator.mean(), prey.mean(), (prey & predator).mean()] == pytest.approx(
        [0.2, 0.7, 0.14], abs=0.006
    )
    disc = simulate(at_start | {"initial": {"preset": "disc", "inside": 10, "outside": "01"}})
    assert disc.frame("predator").sum() == pytest.approx(np.pi * 40**2, rel=0.01)
    assert (disc.frame("prey") != disc.frame("predator")).all()
    flat = simulate(at_start | {"initial.preset": "interface"}).frame("predator")
    assert (flat == (np.arange(300) >= 150)).all()
    np.savez("start.npz", prey=prey.astype(bool), predator=predator.astype(float))
    np.testing.assert_array_equal(
        state(simulate(at_start | {"initial.file": "start.npz"})), [prey, predator]
    )
    np.savez("start.npz", prey=prey / 2, predator=predator)
    with pytest.raises(InputError, match=r"is 0\.5 at index"):
        simulate(at_start | {"initial.file": "start.npz"})


def test_the_file_has_bytes_with_named_dimensions():
    run(BRIEF | {"domain.size": [9, 5]}, "run.h5")
    with h5py.File("run.h5") as file:
        assert file["prey"].dtype == np.uint8
    with xarray.open_dataset("run.h5", engine="h5netcdf") as fields:
        assert dict(fields.predator.sizes) == {"time": 4, "y": 5, "x": 9}


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("parameters.p=1.2", "parameters.p = 1.2 must be at most 1"),
        ("parameters.beta=-0.1", "at least 0"),
        ("parameters.e=4", "e * alpha * p = 4 * 0.6 * 0.5 = 1.2"),
        ("initial.prey=2", "at most 1"),
        ("dynamics.mutation=1.5", "at most 1"),
        ("domain.size=[2,50]", "domain.size[0] = 2 must be at least 3"),
        ("domain.size=[5,5,5]", "must be [Lx, Ly]"),
        ("domain.size=10.5", "whole number"),
        ("time.end=2.5", "whole number"),
        ("dynamics.temperature=1", "no effect with dynamics.rule"),
        ("parameters.prey_payoffs=[[1,2],[3,4]]", "Give both"),
        ("parameters.prey_payoffs=[1,2,3,4]", "two rows of two"),
        ("parameters.prey_payoffs=[[1,2],[3,4]] parameters.alpha=1", "different forms"),
        ("initial.preset=disc initial.inside=12", "'00', '01', '10' or '11'"),
    ],
)
def test_senseless_parameters_are_refused(overrides, expected):
    with pytest.raises(InputError) as raised:
        load_case(GAME, overrides.split())
    assert expected in str(raised.value)


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_the_error_of_an_autoregressive_mean(memory):
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).normal(size=(200, 256))
    errors = [mean_and_error(series)[1] for series in lfilter([1], [1, -memory], noise)]
    assert np.mean(errors) == pytest.approx(1 / (1 - memory) / np.sqrt(256), rel=0.1)


@pytest.mark.parametrize("length", [20, 30, 60])
def test_a_short_series_does_not_claim_more_than_it_has(length):
    noise = np.random.default_rng(0).normal(size=(1000, length))
    means, errors, samples = np.transpose([mean_and_error(series) for series in noise])
    assert samples.max() <= length and np.mean(abs(means) > 3 * errors) < 0.02


def test_stationary_means_cover_the_second_half_however_they_are_fed():
    counts = np.arange(4096)[:, None]
    at_once, bit_by_bit = StationaryMeans(1), StationaryMeans(1)
    at_once.add(counts)
    for part in np.array_split(counts, 37):
        bit_by_bit.add(part)
    assert at_once.notes() == bit_by_bit.notes()
    assert at_once.estimate(scale=1)[0][0] == counts[2048:].mean()


@pytest.mark.parametrize(
    ("keys", "fate"),
    [
        ({"initial.prey": 1, "parameters.beta": 0.6}, "11"),
        ({"initial.prey": 1, "parameters.beta": 0.7}, "01"),
        ({"initial.predator": 1, "parameters.alpha": 0.6}, "10"),
        ({"initial.prey": 1, "parameters.beta": "2/3"}, "undecided"),
        ({}, "coexistence"),
    ],
)
def test_a_lattices_fate_is_known_once_one_species_is_uniform(simulate, keys, fate):
    case = {"model": "lattice-game", "domain.size": 64} | keys
    assert simulate(case | {"time.end": 2}).info["fate"] == fate
    assert simulate(case | {"time.end": 3000}).outcome == fate.replace("undecided", "coexistence")
