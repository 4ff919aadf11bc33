"""The steady shape of a swarm of many prey, held at the origin, around fixed predators.

The paper moves the outline by its Eq. (4.6) until it rests, which needs the number of parts in
advance. That velocity is the gradient of a convex energy, so here the energy is minimised on a grid
and the parts come out by themselves.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from kernels.swarm.ring import radius_holding

_CELLS = 128
_ITERATIONS = 500
_MEAN_LOG_IN_A_SQUARE = -0.8051  # of the distance between two random points in a unit square


def outline(predators: ArrayLike, a: float, b: float, q: float = 2) -> list[NDArray]:
    """The edges of the swarm around predators at these places [predator, (x, y)]. They are closed
    curves [point, (x, y)], good to about 1 % of the swarm's size."""
    places = tuple(np.asarray(predators, float) @ (1, 1j))
    return [curve.copy() for curve in _outline(places, a, b, q)]


@lru_cache(16)  # It takes seconds, and a figure wants the same one for every panel.
def _outline(places: tuple[complex, ...], a: float, b: float, q: float) -> list[NDArray]:
    from contourpy import contour_generator

    half_width = 1.3 * float(radius_holding(1, a, b * len(places), q))
    width = 2 * half_width / _CELLS
    x = width * (np.arange(_CELLS) - (_CELLS - 1) / 2)
    z = x + 1j * x[:, None]
    distances = np.maximum(abs(z[..., None] - places), width / 4)
    fear = np.log(distances) if q == 2 else distances ** (2 - q) / (2 - q)
    potential = a * abs(z) ** 2 / 2 - b * fear.sum(axis=-1)
    # Wherever there are prey, their density is the potential's Laplacian over 2 pi.
    full = (width**2 * (2 * a - b * (2 - q) * (distances**-q).sum(axis=-1)) / (2 * np.pi)).clip(
        1e-300, 1
    )

    # The prey's repulsion is a convolution with -log r, done by FFT on a grid twice as large.
    offsets = np.minimum(np.arange(2 * _CELLS), np.arange(2 * _CELLS, 0, -1))
    repulsion = -np.log(
        np.maximum(np.hypot(offsets, offsets[:, None]), np.exp(_MEAN_LOG_IN_A_SQUARE))
    )
    spectrum, stiffness = fft.rfft2(repulsion), 10 * a
    step = 1 / (_CELLS**2 * (0.4 + stiffness * half_width**2 / 3))

    # Accelerated projected gradients, with an augmented Lagrangian to hold the centre.
    mass = extrapolated = _nearest_allowed(-step * potential, full)
    multiplier = 0j
    for iteration in range(4 * _ITERATIONS):
        felt = fft.irfft2(fft.rfft2(extrapolated, repulsion.shape) * spectrum)[:_CELLS, :_CELLS]
        drift = (extrapolated * z).sum()
        pull = (z.conj() * (multiplier + stiffness * drift)).real
        earlier, mass = (
            mass,
            _nearest_allowed(extrapolated - step * (potential + felt + pull), full),
        )
        since = iteration % _ITERATIONS
        extrapolated = mass + since / (since + 3) * (mass - earlier)
        if since == _ITERATIONS - 1:
            multiplier, extrapolated = multiplier + stiffness * drift, mass
    lines = contour_generator(x, x, mass / full, line_type="Separate").lines(0.5)
    return [np.asarray(line) for line in lines]


def _nearest_allowed(mass: NDArray, full: NDArray) -> NDArray:
    """Projects on the allowed distributions: those with a total of 1, and between 0 and `full` in
    each cell. That is a shift by one constant and a clip; Newton's method with bisection finds the
    shift."""
    low, high, shift = float((mass - full).min()), float(mass.max()), 0.0
    for _ in range(60):
        clipped = np.clip(mass - shift, 0, full)
        if abs(excess := clipped.sum() - 1) < 1e-9:
            break
        low, high = (shift, high) if excess > 0 else (low, shift)
        newton = shift + excess / max(1, np.count_nonzero((clipped > 0) & (clipped < full)))
        shift = newton if low < newton < high else (low + high) / 2
    return clipped
