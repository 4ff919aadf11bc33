"""Reactions and games on a ring or a torus, from their definitions: exactly for a few sites, and
one event at a time for many. A lattice is a flat array, with a table of each site's neighbours."""

from itertools import product

import numba
import numpy as np
from scipy import sparse


def neighbour_table(size, neighbours=4):
    numbers = np.arange(np.prod(size)).reshape(size[::-1])
    moves = [move for move in product((-1, 0, 1), repeat=len(size)) if any(move)]
    moves = [move for move in moves if neighbours == 8 or np.abs(move).sum() == 1]
    return np.transpose([np.roll(numbers, move, range(len(size))).ravel() for move in moves])


def reaction_rows(keys):
    """(site before, neighbour before or -1, site after, neighbour after or -1, rate)."""
    rows = []
    for text, rate in keys["reactions"].items():
        sides = [[keys["states"].index(n.strip()) for n in s.split("+")] for s in text.split("->")]
        rows.append([*[*sides[0], -1][:2], *[*sides[1], -1][:2], rate])
    return np.array(rows, float)


def copying_chances(keys, lattice, around, site):
    """Of each strategy, for a site whose turn it is."""
    matrix, dynamics = np.array(keys["game"]["payoffs"], float), keys.get("dynamics", {})

    def earned(who):
        opponents = [*around[who], *[who] * keys["game"].get("self_play", False)]
        return round(sum(matrix[lattice[who], lattice[other]] for other in opponents), 9)

    chances, others = np.zeros(len(matrix)), list(around[site])
    if dynamics.get("rule") == "best":
        highest = max(map(earned, [site, *others]))
        best = [lattice[who] for who in [site, *others] if earned(who) == highest]
        np.add.at(chances, best, 0 if lattice[site] in best else 1 / len(best))
    else:
        games = len(others) + keys["game"].get("self_play", False)
        widest = games * (max(matrix.max(), 0) - min(matrix.min(), 0))
        for other in others:
            lead = earned(other) - earned(site)
            if dynamics.get("rule") == "fermi":
                chance = 1 / (1 + np.exp(-lead / dynamics["temperature"]))
            else:
                chance = max(lead, 0) / widest
            chances[lattice[other]] += chance / len(others)
    chances[lattice[site]] += 1 - chances.sum()
    return chances


def _events(keys, lattice, around):
    """(the sites' new states, rate)."""
    dynamics, count = keys.get("dynamics", {}), len(keys["states"])
    rows = reaction_rows(keys) if "reactions" in keys else ()
    for site, others in enumerate(around):
        for other in others:
            swap = {site: lattice[other], other: lattice[site]}
            yield swap, dynamics.get("mobility", 0) / len(others)
            for a, b, c, d, rate in rows:
                if lattice[site] == a and b in (-1, lattice[other]):
                    yield {site: c} | ({other: d} if b >= 0 else {}), rate / len(others)
        if "game" in keys:
            for state, chance in enumerate(copying_chances(keys, lattice, around, site)):
                yield {site: state}, chance + dynamics.get("mutation", 0) / (count - 1)


def master_equation(keys):
    """Every configuration, and the generator [from, to]."""
    around = neighbour_table(keys["domain"]["size"], keys["domain"].get("neighbours", 4))
    lattices = list(product(range(len(keys["states"])), repeat=len(around)))
    numbers, entries = {lattice: n for n, lattice in enumerate(lattices)}, []
    for number, lattice in enumerate(lattices):
        for changes, rate in _events(keys, lattice, around):
            after = tuple(int(changes.get(site, state)) for site, state in enumerate(lattice))
            entries += [(rate, number, numbers[after]), (-rate, number, number)]
    rates, origins, targets = zip(*entries, strict=True)
    return np.array(lattices), sparse.csr_array((rates, (origins, targets)))


@numba.njit
def _react(random, lattice, around, rows, duration):
    total = rows[:, 4].sum()
    for _ in range(random.poisson(total * duration * len(lattice))):
        site = int(random.random() * len(lattice))
        other = around[site, int(random.random() * around.shape[1])]
        row, left = 0, random.random() * total - rows[0, 4]
        while left >= 0 and row + 1 < len(rows):
            row += 1
            left -= rows[row, 4]
        if lattice[site] == rows[row, 0] and rows[row, 1] in (-1, lattice[other]):
            lattice[site] = rows[row, 2]
            if rows[row, 1] >= 0:
                lattice[other] = rows[row, 3]


@numba.njit
def _imitate_by_fermi(random, lattice, around, matrix, temperature, duration):
    for _ in range(random.poisson(duration * len(lattice))):
        site = int(random.random() * len(lattice))
        other, lead = around[site, int(random.random() * around.shape[1])], 0.0
        for side in range(around.shape[1]):
            lead += matrix[lattice[other], lattice[around[other, side]]]
            lead -= matrix[lattice[site], lattice[around[site, side]]]
        if random.random() < 1 / (1 + np.exp(-lead / temperature)):
            lattice[site] = lattice[other]


def evolve(keys, seed, times):
    """The lattice at each time, from equal shares."""
    around = neighbour_table(keys["domain"]["size"], keys["domain"].get("neighbours", 4))
    random = np.random.default_rng(seed)
    lattice = random.integers(0, len(keys["states"]), len(around))
    for duration in np.diff(times, prepend=0):
        if "reactions" in keys:
            _react(random, lattice, around, reaction_rows(keys), duration)
        else:
            matrix, temperature = np.array(keys["game"]["payoffs"]), keys["dynamics"]["temperature"]
            _imitate_by_fermi(random, lattice, around, matrix, temperature, duration)
        yield lattice.copy()
