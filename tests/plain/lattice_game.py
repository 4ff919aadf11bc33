"""The game as the paper words it: N attempts per step, each at any site of the whole lattice."""

import numba
import numpy as np

RULES = ("proportional", "either-site", "separate-sites", "fermi")


def payoffs(alpha, beta, p=0.5, n=3, e=2, gamma=1, G=1, F=1):
    """[species, own strategy, opponent's strategy], with predators first and 1 for grouped."""
    predators = [[beta * p * G, alpha * beta * p * G], [p * G / n, e * alpha * p * G / n]]
    alone = [(1 - beta * p) * F, (1 - p) * F]
    grouped = [(1 - alpha * beta * p) * gamma * F, (1 - e * alpha * p) * gamma * F]
    return np.array([predators, [alone, grouped]])


@numba.njit
def _pair(random, shape):
    site, side = divmod(int(random.random() * 4 * shape[0] * shape[1]), 4)
    row, column = divmod(site, shape[1])
    down, across = ((0, 1), (0, -1), (1, 0), (-1, 0))[side]
    return (row, column), ((row + down) % shape[0], (column + across) % shape[1])


@numba.njit
def _earned(lattice, table, species, site):
    (row, column), (_, rows, columns), total = site, lattice.shape, 0.0
    for down, across in ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)):
        opponent = lattice[1 - species, (row + down) % rows, (column + across) % columns]
        total += table[species, lattice[species, row, column], opponent]
    return total


@numba.njit
def _copier(random, lattice, table, species, i, j, rule, temperature):
    """Which site copies the other: 0 for neither, 1 for i, 2 for j."""
    if lattice[species, i[0], i[1]] == lattice[species, j[0], j[1]]:
        return 0
    gain = _earned(lattice, table, species, j) - _earned(lattice, table, species, i)
    if rule == 3:
        return int(random.random() < 1 / (1 + np.exp(-gain / temperature)))
    if random.random() >= abs(gain) / (5 * table[species].max()):
        return 0
    return 1 if gain > 0 else 2 if rule == 1 else 0


@numba.njit
def _evolve(random, lattice, table, steps, rule, temperature, mutation, mobility, separate):
    shape, events = lattice.shape[1:], 1 + 2 * mutation + mobility
    history = np.empty((steps + 1, 3))
    for step in range(steps + 1):
        joint = lattice[0] + 2 * lattice[1]
        unlike = (joint[1:] != joint[:-1]).sum() + (joint[0] != joint[-1]).sum()
        unlike += (joint[:, 1:] != joint[:, :-1]).sum() + (joint[:, 0] != joint[:, -1]).sum()
        history[step] = lattice[0].mean(), lattice[1].mean(), unlike / (2 * joint.size)
        for _ in range(round(events * joint.size) if step < steps else 0):
            kind = random.random() * events
            i, j = _pair(random, shape)
            if kind < 2 * mutation:
                lattice[int(kind < mutation), i[0], i[1]] ^= 1
            elif kind < 2 * mutation + mobility:
                for field in lattice:
                    field[i], field[j] = field[j], field[i]
            else:
                pairs = (i, j), _pair(random, shape) if separate else (i, j)
                copiers = (
                    _copier(random, lattice, table, 0, *pairs[0], rule, temperature),
                    _copier(random, lattice, table, 1, *pairs[1], rule, temperature),
                )
                for species in range(2):
                    if copiers[species]:
                        row, column = pairs[species][copiers[species] - 1]
                        lattice[species, row, column] ^= 1
    return history


def evolve(
    seed,
    shape,
    steps,
    table,
    rule="proportional",
    temperature=0.1,
    mutation=0.0,
    mobility=0.0,
    sites="same",
):
    """[step, (x, y, interface density)] from a random start."""
    random = np.random.default_rng(seed)
    lattice = random.integers(0, 2, (2, *shape))
    separate = rule == "separate-sites" or sites == "separate"
    return _evolve(
        random, lattice, table, steps, RULES.index(rule), temperature, mutation, mobility, separate
    )
