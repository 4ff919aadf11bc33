"""How far a step is beyond its method's limit, from the eigenvalues of a cell's linearised step.

An eigenvalue z, times dt, should multiply its mode by exp(z) in a step, and does by the method's
polynomial R(z). It is unstable if |R| is above both 1 and |exp(z)|.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from kernels.grid.stepping.methods import METHODS

# Euler's steps amplify any oscillation a little. That is an error, and beyond this an instability.
_SLACK = 0.02
_FAR = 20.0  # No method is stable beyond this |z|.


def amplification(method: str, z: NDArray) -> NDArray:
    """R(z), by taking the method's stages."""
    factor = np.ones_like(z)
    for stage in METHODS[method]:
        factor = stage.start_weight + (1 - stage.start_weight) * (1 + z) * factor
    return factor


def step_over_limit(method: str, z: NDArray) -> NDArray:
    """The step over the longest that is stable for each eigenvalue; 0 if any step is."""
    angles, reciprocals = _border(method)
    return abs(z) * np.interp(abs(np.angle(z)), angles, reciprocals)


def eigenvalues(matrices: NDArray) -> NDArray:
    """Of matrices [cell, row, column], as [cell, which]. Up to 2 × 2 they come from a formula,
    since LAPACK takes a microsecond for even the smallest."""
    if matrices.shape[1] > 2:
        return np.linalg.eigvals(matrices).astype(complex)
    if matrices.shape[1] == 1:
        return matrices[:, 0].astype(complex)
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    root = np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
    return ((a + d) / 2)[:, None] + root[:, None] * [-1, 1]


@cache
def _border(method: str) -> tuple[NDArray, NDArray]:
    """The border of the method's region of stability, found by bisection: some angles, and in each
    direction one over the distance from 0 at which the method first turns unstable."""
    angles = np.linspace(0, np.pi, 361)[:, None]

    def unstable(distance: NDArray) -> NDArray:
        z = distance * np.exp(1j * angles)
        allowed = np.maximum(1, np.exp(z.real)) * (1 + _SLACK * np.sin(angles) ** 2)
        return abs(amplification(method, z)) > allowed

    distances = np.geomspace(0.01, _FAR, 80)
    beyond = unstable(distances[None])
    first = beyond.argmax(axis=1)[:, None]
    near, far = distances[first - 1], distances[first]
    for _ in range(50):
        middle = (near + far) / 2
        near, far = np.where(unstable(middle), (near, middle), (middle, far))
    return angles[:, 0], np.where(beyond.any(axis=1), 1 / far[:, 0], 0)
