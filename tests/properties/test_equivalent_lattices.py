"""Random lattice games give the same result however they are written down."""

import random

import numpy as np
import pytest
from scipy.stats import ttest_ind

from tests.lattices import started
from tests.properties.seeds import over_seeds
from tests.runs import state


def random_game(seed):
    """The keys, and the payoffs of prey and predators that they stand for."""
    pick, share = random.Random(seed).choice, random.Random(-seed - 1).uniform
    alpha, beta, p, gamma = share(0, 1), share(0, 1), share(0.1, 0.5), share(0.7, 1)
    parameters = {"alpha": alpha, "beta": beta, "p": p, "gamma": gamma, "n": 3, "e": 2}
    prey = [[(1 - 2 * alpha * p) * gamma, (1 - alpha * beta * p) * gamma], [1 - p, 1 - beta * p]]
    predator = [[2 * alpha * p / 3, p / 3], [alpha * beta * p, beta * p]]
    rule = pick(["proportional", "either-site", "separate-sites", "fermi"])
    keys = {
        "model": "lattice-game",
        "seed": seed,
        "dynamics": {"rule": rule, "mutation": pick([0, 0, 0.01]), "mobility": pick([0, 0, 0.5])},
        "dynamics.temperature": 0.125 if rule == "fermi" else None,
        "domain.size": pick([[7, 5], [3, 12], [90, 61]]),
        "initial.preset": pick(["random", "random", "disc", "interface"]),
        "time.end": 600,
    }
    return keys, parameters, np.array([prey, predator])


def with_payoffs(keys, payoffs):
    prey, predator = payoffs.tolist()
    return keys | {"parameters": {"prey_payoffs": prey, "predator_payoffs": predator}}


def from_file(keys, start):
    np.savez("start.npz", prey=start[0], predator=start[1])
    without = {key: value for key, value in keys.items() if key != "initial.preset"}
    return without | {"initial.file": "start.npz", "domain.size": list(start.shape[:0:-1])}


def lattices(run, index=-1):
    return np.array([run.frame(name, index) for name in ("prey", "predator")])


@over_seeds(8)
def test_equivalent_games_agree_to_the_bit(simulate, seed):
    keys, parameters, payoffs = random_game(seed)
    plain = simulate(keys | {"parameters": parameters})
    hotter = {"dynamics.temperature": 0.125 * 1e6} if keys["dynamics.temperature"] else {}
    for other in (
        with_payoffs(keys, payoffs),
        with_payoffs(keys | hotter, 1e6 * payoffs),
        from_file(keys, lattices(plain, 0)) | {"parameters": parameters},
        keys | {"parameters": parameters, "time.stop_when_settled": True, "output.frame_every": 7},
    ):
        run = simulate(other)
        np.testing.assert_array_equal(state(run), state(plain))
        for finding in ("outcome", "settling_time", "fate", "prey_mean", "predator_mean"):
            assert run.info[finding] == plain.info[finding], finding

    # The prey's two strategies swap names: their own rows, and the predators' columns.
    start = lattices(plain, 0) ^ np.array([1, 0], np.uint8)[:, None, None]
    renamed = np.array([payoffs[0, ::-1], payoffs[1, :, ::-1]])
    run = simulate(with_payoffs(from_file(keys, start), renamed))
    np.testing.assert_array_equal(lattices(run), [1 - plain.frame("prey"), plain.frame("predator")])
    assert run.settling_time == plain.settling_time


@pytest.mark.slow
@over_seeds(3)
def test_turned_games_agree_on_average(seed):
    """Mirrored, transposed and with the species swapped, a game meets other random numbers."""
    keys, _, payoffs = random_game(seed)
    columns, rows = keys["domain.size"]
    y, x = np.indices((rows, columns))
    start = np.array([(x + y) % 5 < 2, (x < columns / 3) ^ (y % 4 == 0)], np.uint8)

    def ensemble(start, payoffs, turn_back, seeds):
        case = with_payoffs(from_file(keys, start), payoffs)
        for each in seeds:
            engine = started(case, seed=each)
            while engine.time < 4:
                engine.advance(4, [])
            end = turn_back(np.array([engine.frame()[n].values for n in ("prey", "predator")]))
            yield [*end.mean(axis=(1, 2)), *(end[:, y, x] * (x < columns / 2)).mean(axis=(1, 2))]

    plain = list(ensemble(start, payoffs, np.asarray, range(100)))
    turned = ensemble(
        start[::-1, :, ::-1].swapaxes(1, 2),
        payoffs[::-1],
        lambda end: end.swapaxes(1, 2)[::-1, :, ::-1],
        range(100, 200),
    )
    assert abs(ttest_ind(plain, list(turned)).statistic).max() < 4
