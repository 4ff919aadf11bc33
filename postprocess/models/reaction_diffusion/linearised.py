"""How a small wave exp(λt + ik·x) grows on a uniform equilibrium.

Its wave vector is a complex number here, kx + i ky.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.distant import Delayed, Mean
from postprocess.models.reaction_diffusion.roots import pace, roots, roots_near
from postprocess.models.reaction_diffusion.uniform import UniformSystem
from postprocess.models.reaction_diffusion.weights import passed


class Linearised:
    def __init__(self, system: UniformSystem, state: NDArray) -> None:
        self.system, self.state, self._count = system, state, len(state)
        self._reactions, self._operands, differenced = system.slopes(state)
        with np.errstate(invalid="ignore"):
            self._fluxes = system.flux_factors(state)[:, None] * differenced
        self.distant = system.distant_fields()
        self.means = [field for field in self.distant.values() if isinstance(field, Mean)]
        past = [field for field in self.distant.values() if isinstance(field, Delayed)]
        self.delays = np.unique([0.0, *(field.delay.constant() for field in past)])
        self.has_delays = len(self.delays) > 1

    @cached_property
    def _at_rest(self) -> NDArray:
        """[delay, species, species], for a uniform change."""
        with np.errstate(invalid="ignore"):
            return self._through(self._reactions, self._responses(np.zeros(1)))[0]

    @cached_property
    def _free(self) -> NDArray:
        """The same, for a change that keeps the conserved totals."""
        free = self.system.free_directions
        return self._at_rest if free is None else free.T @ self._at_rest @ free

    @property
    def jacobian(self) -> NDArray:
        return self._at_rest.sum(axis=0)

    @cached_property
    def is_smooth(self) -> bool:
        return bool(np.isfinite(self._at_rest).all())

    @cached_property
    def has_waves(self) -> bool:
        return self.is_smooth and bool(np.isfinite(self._fluxes).all())

    @cached_property
    def pace(self) -> float:
        """A bound on the rates of the reactions. At a threshold they may all cancel, so those at
        other settings count too."""
        in_fields, system = abs(self._responses(np.zeros(1))), self.system
        slopes = [self._reactions]
        if system.settings:
            other = system.at(system.first_settings).slopes(1.07 * self.state)[0]
            slopes += [0.2 * other] * bool(np.isfinite(other).all())
        return max(pace(self._through(abs(s), in_fields).sum(axis=(0, 1))) for s in slopes) or 1

    @cached_property
    def uniform_roots(self) -> NDArray:
        """The furthest right first. Delays bring endlessly many, of which these are some."""
        return np.sort_complex(roots(self._free, self.delays))[::-1]

    def uniform_root_near(self, guess: complex) -> complex:
        return complex(roots_near(self._free[None], self.delays, guess)[0])

    def determinant(self) -> float:
        """It is 0 where a uniform root is."""
        return float(np.linalg.det(self._free.sum(axis=0)))

    def matrices(self, waves: NDArray) -> NDArray:
        """[wave, delay, species, species]; real if nothing drifts."""
        found = self._through(self._reactions + self._transport(waves), self._responses(abs(waves)))
        return found if found.imag.any() else found.real

    def leading(self, waves: NDArray) -> NDArray:
        """Each wave's root that is furthest right."""
        matrices = self.matrices(waves.ravel())
        if self.has_delays:
            each = (roots(matrix, self.delays, beyond_reach=True) for matrix in matrices)
            found = np.array([some[some.real.argmax()] for some in each])
        else:
            found = np.linalg.eigvals(matrices[:, 0])
            found = found[np.arange(len(found)), found.real.argmax(axis=1)]
        return found.astype(complex).reshape(waves.shape)

    def roots_near(self, waves: NDArray, guess: complex) -> NDArray:
        return roots_near(self.matrices(waves), self.delays, guess)

    def directions(self, degrees: float) -> NDArray:
        """Unit wave vectors this far apart, or just one if all are alike."""
        axes = self.system.axes
        is_isotropic = len(axes) < 2 or all(f.axes == axes for _, f in self.system.fluxes)
        return np.exp(1j * np.radians(np.arange(0, 180, 180 if is_isotropic else degrees)))

    def growth(self, wavenumber: Any) -> Any:
        """In the direction in which it is fastest."""
        waves = np.multiply.outer(wavenumber, self.directions(15 if self.has_delays else 5))
        return self.leading(waves).real.max(axis=-1)[()]

    def drifts_along(self, axis: str) -> bool:
        return bool(self._transport(np.array([1j if axis == "y" else 1])).imag.any())

    def reach(self) -> tuple[float, float]:
        """The wavenumber at which diffusion outweighs any reaction, and how far to search: taxis,
        drift and means can put a band further out."""
        at_one = self._transport(np.array([1j ** ((len(self.system.axes) - 1) / 2)]))[0]
        spreading = -at_one.real[:, : self._count]
        diffusivities = np.linalg.eigvals(spreading).real
        if (diffusivities > 0).any():
            drawn = float(np.sqrt(self.pace / diffusivities[diffusivities > 0].min()))
        else:
            radii = [mean.radius.constant() for mean in self.means if mean.radius]
            others = [20 / radius for radius in radii if radius]
            others += [20 * self.pace / speed for speed in abs(at_one.imag.ravel()) if speed]
            drawn = max(others, default=float(np.sqrt(self.pace)))
        is_plain = np.count_nonzero(abs(at_one)) == np.count_nonzero(spreading.diagonal())
        return drawn, drawn if is_plain and not at_one.imag.any() else 30 * drawn

    def _transport(self, waves: NDArray) -> NDArray:
        """[wave, species, field]"""
        along = {"x": waves.real, "y": waves.imag}
        total = np.zeros((len(waves), *self._reactions.shape), complex)
        for (s, flux), slopes in zip(self.system.fluxes, self._fluxes, strict=True):
            factors = (-(along[a] ** 2) if flux.potential else 1j * along[a] for a in flux.axes)
            total[:, s] += np.outer(sum(factors), slopes)
        return total

    def _responses(self, k: NDArray) -> NDArray:
        """[wavenumber, field, delay, species]: the wave in each field, per wave in a species."""
        count = self._count
        found = np.zeros((len(k), count + len(self.distant), len(self.delays), count))
        found[:, :count, 0] = np.eye(count)
        for (leaf, field), slopes in zip(self.distant.items(), self._operands, strict=True):
            if isinstance(field, Delayed):
                delay = np.searchsorted(self.delays, field.delay.constant())
                found[:, leaf.species, delay, field.species] = 1
            else:
                shares = passed(field, k, len(self.system.axes))
                found[:, leaf.species] = np.einsum("k,f,kfdq->kdq", shares, slopes, found)
        return found

    @staticmethod
    def _through(slopes: NDArray, responses: NDArray) -> NDArray:
        """[wave, delay, species, species]"""
        return np.einsum("...sf,...fdq->...dsq", slopes, responses)
