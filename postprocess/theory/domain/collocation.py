"""The eigenvalues of w ↦ reaction w + drift w' + diffusion w'' on a line, with a boundary condition
at each end, by Chebyshev collocation. It is for the cases that sines and cosines do not solve.

w is a polynomial, and the equations hold at Chebyshev points. The degree is raised until two in a
row agree. A drift piles a mode up against one end, by a factor that can be beyond any precision. So
w is written as exp(γx) z, with the γ that takes the mean drift out of the equations for z.
"""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from postprocess.errors import Unanswerable
from postprocess.theory.domain.edges import Condition
from postprocess.theory.linear.roots import chebyshev, spectral_radius_bound

_MOST_UNKNOWNS = 320
_AGREEMENT = 1e-9


class Eigenproblem(NamedTuple):
    """The matrices are [species, species]. A species that moves at all must diffuse."""

    length: float
    reaction: NDArray
    drift: NDArray
    diffusion: NDArray
    ends: tuple[Condition, Condition]

    def rightmost(
        self, count: int, rate: float, wavenumber: float = 0, floor: float = -np.inf
    ) -> tuple[NDArray, bool]:
        """The `count` rightmost eigenvalues, and whether the first one's mode has one sign in each
        species.

        `rate` is a typical rate, for the tolerance. Waves up to `wavenumber` are resolved from the
        outset. Eigenvalues may accumulate at `floor`, and those below it need not be accurate.
        """
        # Two degrees that both miss a mode would agree. The points crowd toward the ends.
        nodes = 14 + ceil(
            0.6 * wavenumber * self.length + 2.5 * sqrt(self._steepness * self.length)
        )
        before = None
        scale = rate + self.diffusion.diagonal().max() / self.length**2
        while ceil(nodes * (1.4 if before is None else 1)) * len(self.drift) <= _MOST_UNKNOWNS:
            if (matrix := self._matrix(nodes)) is not None:
                roots = np.sort_complex(np.linalg.eigvals(matrix[0]))[::-1][:count]
                rates = np.maximum(roots.real, floor)
                allowed = _AGREEMENT * (scale + abs(roots))
                if before is not None and (abs(rates - before) < allowed).all():
                    return roots, _has_one_sign(*matrix, roots[0], scale)
                before = rates
            nodes = ceil(1.4 * nodes)
        raise Unanswerable("its modes are too fine, or a drift too strong, to be worked out")

    @property
    def _movers(self) -> NDArray:
        return np.flatnonzero(self.diffusion.diagonal())

    @property
    def _drift_over_diffusion(self) -> NDArray:
        return self.drift.diagonal()[self._movers] / self.diffusion.diagonal()[self._movers]

    @property
    def _gamma(self) -> float:
        return float(-self._drift_over_diffusion.mean() / 2)

    @property
    def _steepness(self) -> float:
        """One over the width of the thinnest boundary layer that a mode may have."""
        movers, gamma = self._movers, self._gamma
        found = [*abs(self._drift_over_diffusion + 2 * gamma)]
        found += [
            sqrt(spectral_radius_bound(self.reaction) / self.diffusion.diagonal()[movers].min())
        ]
        for (value, slope), inward in zip(self.ends, (1, -1), strict=True):
            # At that end, z' = -decay z.
            decay = np.linalg.pinv(slope[movers]) @ (value + gamma * slope)[movers]
            found += [*(inward * np.linalg.eigvals(decay).real)]
        return float(max(found))

    def _matrix(self, nodes: int) -> tuple[NDArray, NDArray] | None:
        """The discretised operator, for the values of z that the boundary conditions leave free,
        and the species to which each of those belongs. None if the conditions are singular."""
        diffusion, movers, gamma = self.diffusion, self._movers, self._gamma
        first, unit = chebyshev(nodes)[1] / self.length, np.eye(nodes)
        matrix = (
            np.kron(self.reaction + gamma * self.drift + gamma**2 * diffusion, unit)
            + np.kron(self.drift + 2 * gamma * diffusion, first)
            + np.kron(diffusion, first @ first)
        )
        conditions = np.concatenate(
            [
                np.kron((value + gamma * slope)[movers], unit[node])
                + np.kron(slope[movers], first[node])
                for (value, slope), node in zip(self.ends, (0, -1), strict=True)
            ]
        )
        bound = np.concatenate([movers * nodes, (movers + 1) * nodes - 1])
        free = np.delete(np.arange(len(matrix)), bound)
        try:
            at_ends = -np.linalg.solve(conditions[:, bound], conditions[:, free])
        except np.linalg.LinAlgError:
            return None
        return matrix[np.ix_(free, free)] + matrix[np.ix_(free, bound)] @ at_ends, free // nodes


def _has_one_sign(matrix: NDArray, species: NDArray, root: complex, scale: float) -> bool:
    """Whether the eigenvector of `root`, found by inverse iteration, has one sign in each
    species."""
    shifted = matrix - (root + 1e-8 * (scale + abs(root))) * np.eye(len(matrix))
    mode = np.linalg.solve(shifted, np.random.default_rng(0).random(len(matrix)))
    parts = (mode[species == each] for each in np.unique(species))
    in_phase = (part * part[abs(part).argmax()].conj() for part in parts)
    return all(part.real.min() > -1e-3 * part.real.max() for part in in_phase)
