"""Awkward polygons for the habitat's solver, as arrays of complex vertices."""

import numpy as np


def regular(count, _random=None):
    return np.exp(2j * np.pi * np.arange(count) / count)


def coast(count, random):
    """Rough at every scale, with sides of very unequal lengths."""
    angles, waves = np.sort(random.uniform(0, 2 * np.pi, count)), np.arange(1, count)
    ripples = np.cos(np.outer(angles, waves) + random.uniform(0, 2 * np.pi, count - 1)) / waves
    return np.exp(ripples.sum(axis=1) / 4 + 1j * angles)


def spikes(count, random):
    """Sharp tips and deep, narrow bays."""
    return regular(count) * 10 ** random.uniform(-1.5, 0, count)


def maze(count, random):
    """Random points, joined in a random order and then untangled."""
    z = random.uniform(0, 1, (count, 2)) @ [1, 1j]
    while True:
        edges = np.roll(z, -1) - z
        sides = (edges.conj()[:, None] * (z - z[:, None])).imag
        straddles = sides * np.roll(sides, -1, axis=1) < -1e-14
        crossings = np.argwhere(np.triu(straddles & straddles.T, 2))
        if not len(crossings):
            return z
        first, second = crossings[random.integers(len(crossings))] + 1
        z[first:second] = z[first:second][::-1].copy()


def necks(count, random):
    """A row of basins, joined by straits that are down to a millionth as wide."""
    x = np.cumsum(10 ** random.uniform(-2, 0, count // 2))
    widths = np.where(np.arange(len(x)) % 4 < 2, 1, 10 ** random.uniform(-6, -1, len(x)))
    return np.concatenate([x, (x + 1j * widths)[::-1]]) / x[-1]


def slits(count, random):
    """A square, with cuts from its top that are down to a millionth as wide."""
    x = np.linspace(1, 0, count // 3 + 1)[1:-1]
    halves, depths = 10 ** random.uniform(-6, -1, len(x)) / count, random.uniform(0.1, 0.99, len(x))
    cuts = np.transpose([x + halves + 1j, x + 1j - 1j * depths, x - halves + 1j])
    return np.concatenate([[1j, 0, 1, 1 + 1j], cuts.ravel()])


KINDS = (coast, spikes, maze, necks, slits)
