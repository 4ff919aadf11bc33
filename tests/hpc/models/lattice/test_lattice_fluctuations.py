"""A lattice of several tiles has the fluctuations of its master equation."""

import zlib

import numpy as np
import pytest
from scipy import linalg, stats

from hpc.models.lattice import timetable
from hpc.models.lattice.engine import LatticeEngine
from hpc.models.lattice.timetable import EvenRounds
from postprocess import open_run
from tests.lattices import lattices_at, lotka_volterra, playing, reacting, started
from tests.plain.lattice import master_equation
from tests.runs import one_quick, run

ALL_ALIVE = {"initial": {"shares": {"alive": 1}}}


def pure_death(size):
    return reacting("dead alive", {"alive -> dead": 1}, size) | ALL_ALIVE


def assert_binomial(counts, trials, chance):
    """The mean and the variance of independent counts, each at a level of 0.02 %."""
    scores = (np.ravel(counts) - trials * chance) / np.sqrt(trials * chance * (1 - chance))
    assert abs(scores.sum()) / np.sqrt(scores.size) < 3.7
    assert 1e-4 < stats.chi2.cdf(np.sum(scores**2), scores.size) < 1 - 1e-4


@pytest.mark.parametrize("size", one_quick([100, 100], [65, 64], [3001], [3, 2000]))
def test_the_survivors_of_pure_death_are_binomial_between_seeds(size):
    times = 0.013, 0.37, 1, 1.37
    runs = (lattices_at(started(pure_death(size), seed=seed), times) for seed in range(400))
    counts = np.array([[lattice.sum() for lattice in each] for each in runs])
    for alive, time in zip(counts.T, times, strict=True):
        assert_binomial(alive, np.prod(size), np.exp(-time))


def test_so_are_those_of_each_region_of_a_large_lattice_at_any_time():
    times = 0.003, 0.3, 1, 1.7
    lattices = lattices_at(started(pure_death([2048, 2048])), times)
    for lattice, time in zip(lattices, times, strict=True):
        regions = lattice.reshape(16, 128, 16, 128).sum(axis=(1, 3))
        assert_binomial(regions, 128**2, np.exp(-time))


@pytest.mark.slow
def test_so_are_the_mutants_of_a_game():
    keys = playing([[0, 0], [0, 0]], mutation=1) | {"initial.shares.A": 1}
    counts = [next(lattices_at(started(keys, seed=seed), [0.3])).sum() for seed in range(400)]
    assert_binomial(counts, 100**2, (1 - np.exp(-0.6)) / 2)


def test_a_long_ring_of_tiny_lattices_follows_their_master_equation():
    """Sites that never change part the ring into independent groups of three."""
    reactions = {"A + 0 -> A + A": 3, "A -> 0": 1}
    group, groups, time = np.array([0, 1, 0, 2]), 1000, 0.8
    lattices, generator = master_equation(reacting("0 A wall", reactions, [4]))
    digits = 3 ** np.arange(4)[::-1]
    chances = linalg.expm(generator.toarray() * time)[group @ digits]
    np.savez("start.npz", state=np.tile(group, groups))
    keys = reacting("0 A wall", reactions, [4 * groups]) | {"initial.file": "start.npz"}
    ends = (next(lattices_at(started(keys, seed=seed), [time])) for seed in range(300))
    counts = np.array([np.bincount(x.reshape(-1, 4) @ digits, None, len(lattices)) for x in ends])
    assert np.count_nonzero(counts.sum(axis=0)) == np.count_nonzero(chances > 1e-12) == 8
    for which in np.flatnonzero(chances > 1e-12):
        assert_binomial(counts[:, which], groups, chances[which])


@pytest.mark.parametrize("size", [[131, 67], [37, 41]])
@pytest.mark.parametrize("unit", [1e-6, 1 / 365, 7e5])
def test_rates_in_other_units_of_time_give_the_same_sites(size, unit):
    times = np.array([0.25, 0.7, 1, 6])
    plain = lattices_at(started(lotka_volterra(2, 2, 0.5, size)), times)
    keys = lotka_volterra(2 * unit, 2 * unit, 0.5 * unit, size)
    np.testing.assert_array_equal(list(lattices_at(started(keys), times / unit)), list(plain))


def test_a_run_that_began_without_bursts_goes_on_without(monkeypatch):
    """The checksum is of the same run, whole, under the release that had none."""
    keys, notes = lotka_volterra(2, 1.5, 0.4, [131, 67]), LatticeEngine.notes
    with monkeypatch.context() as earlier:
        earlier.setattr(timetable, "PoissonBursts", EvenRounds)
        earlier.setattr("hpc.storage.migrations.NOTES_VERSION", None)
        earlier.setattr(
            LatticeEngine, "notes", lambda e: {k: v for k, v in notes(e).items() if k != "bursts"}
        )
        run(keys | {"time.end": 3.3}, "run.h5")
    for end in (6.1, 9):
        run(keys | {"time.end": end}, "run.h5", resume=True)
    with open_run("run.h5") as opened:
        assert zlib.crc32(opened.frame("state").tobytes()) == 1315110573
