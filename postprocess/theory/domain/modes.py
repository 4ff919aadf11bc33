"""The eigenmodes of the Laplacian on a line or a rectangle: the sines and cosines that fit it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from postprocess.theory.linear.linearisation import Linearisation

_MOST_ROWS = 2000  # of modes in y that are searched


class Mode(NamedTuple):
    numbers: tuple[float, ...]  # by axis: half waves between edges, or whole ones if periodic
    vector: complex


def listed(numbers: Sequence[float]) -> list[float]:
    """Mode numbers for a report: whole ones as integers."""
    return [int(number) if number.is_integer() else number for number in numbers]


@dataclass(frozen=True)
class Rectangle:
    """By axis: its length, whether it is periodic, and how many of its two ends have a Dirichlet
    condition. With just one, the mode numbers are 1/2, 3/2 and so on."""

    size: NDArray
    periodic: NDArray
    dirichlet: NDArray

    def modes_near(self, linear: Linearisation, vector: complex, count: int) -> list[Mode]:
        """The `count` modes whose wavenumbers are nearest to that of `vector`, or whose vectors are
        if the direction matters. Modes that grow alike count once, and the uniform one is left
        out."""
        ndim, lowest = len(self.size), self.dirichlet / 2
        units = np.append((1 + self.periodic) * np.pi / self.size, np.inf)[:2]
        is_isotropic, around = linear.is_isotropic, np.arange(-count, count + 1)
        # A wave differs from its mirror image only if direction matters and nothing reflects.
        is_signed = self.periodic.all() and not is_isotropic
        target = vector if is_signed else complex(abs(vector.real), abs(vector.imag))
        # The candidates: around a point of the lattice of modes, or along a circle through it.
        if ndim == 1:
            numbers = (np.floor(abs(vector) / units[0]) + around + lowest[0])[:, None]
        elif is_isotropic:
            rows = np.arange(min(abs(vector) / units[1] + count, _MOST_ROWS)) + lowest[1]
            across = np.sqrt(np.maximum(abs(vector) ** 2 - (rows * units[1]) ** 2, 0)) // units[0]
            columns = np.add.outer(across, around) + lowest[0]
            numbers = np.stack(np.broadcast_arrays(columns, rows[:, None]), -1).reshape(-1, 2)
        else:
            centre = np.array([target.real, target.imag]) // units + lowest
            numbers = centre + np.array(list(product(around, around)))
        numbers = numbers[(is_signed | (numbers >= lowest).all(axis=1)) & numbers.any(axis=1)]
        vectors = (numbers * units[:ndim]) @ np.array([1, 1j])[:ndim]
        gaps = abs(abs(vectors) - abs(vector)) if is_isotropic else abs(vectors - target)
        order = np.argsort(gaps, kind="stable")
        alike = np.round(np.log(abs(vectors[order])), 11) if is_isotropic else vectors[order]
        order = order[np.sort(np.unique(alike, return_index=True)[1])][:count]
        return [Mode(tuple(numbers[i].tolist()), complex(vectors[i])) for i in order]
