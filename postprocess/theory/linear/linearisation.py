"""How a small wave exp(λt + ik·x) grows on a uniform equilibrium.

Its wave vector is a complex number here, kx + i ky. Matrices are in the species' natural units,
all but `jacobian`.
"""

from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.language.distant import Delayed, Mean
from postprocess.theory.linear.means import passed
from postprocess.theory.linear.roots import pace, roots, roots_near
from postprocess.theory.uniform.system import UniformSystem

_ZOOMS = 12  # halvings of the step between directions


class Reach(NamedTuple):
    """Wavenumbers."""

    long: float  # at which the quickest diffusion matches the reactions
    short: float  # and the slowest
    last: float  # how far to search: taxis, drift and means can put a band further out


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
        self.species = np.arange(len(state))

    def part(self, species: NDArray) -> Self:
        """Whose waves are in these species alone. Its uniform roots are still those of all."""
        other = copy(self)
        other.species = species
        return other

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
        return self._at_rest.sum(axis=0) * self.system.units[:, None] / self.system.units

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
        found = max(pace(self._through(abs(s), in_fields).sum(axis=(0, 1))) for s in slopes)
        return found or system.natural_rate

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
        found = self._own(found)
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
        degrees = 15 if self.has_delays else 5
        waves = np.multiply.outer(wavenumber, self.directions(degrees))
        rates = self.leading(waves).real
        for zoom in range(1, _ZOOMS + 1) if waves.shape[-1] > 1 else ():
            best = np.take_along_axis(waves, rates.argmax(axis=-1)[..., None], -1)
            beside = best * np.exp(1j * np.radians(degrees) / 2**zoom * np.array([-1, 1]))
            waves = np.concatenate([best, beside], axis=-1)
            rates = np.concatenate([rates.max(-1, keepdims=True), self.leading(beside).real], -1)
        return rates.max(axis=-1)[()]

    def movement(self, axis: str) -> tuple[NDArray, NDArray]:
        """The factors of the second and of the first derivative along it, each as [delay, species,
        species]."""
        transport = self._transport(np.array([1j if axis == "y" else 1]))
        found = self._own(self._through(transport, self._responses(np.zeros(1))))[0]
        return -found.real, found.imag

    def in_species(self, slopes: NDArray) -> NDArray:
        """Slopes in the fields, as those in the species' natural units, for a uniform change."""
        return slopes @ self._responses(np.zeros(1))[0].sum(axis=1) * self.system.units

    def feels(self, means: list[Mean]) -> bool:
        """Whether one of these has any effect on small waves."""
        paths = abs(self._responses(np.zeros(1)))
        through = np.zeros(paths.shape[1], bool)
        for (leaf, field), slopes in zip(self.distant.items(), self._operands, strict=True):
            through[leaf.species] = field in means or slopes[through].any()
        slopes = abs(self._reactions) + abs(self._transport(np.array([1 + 1j])))
        return bool(self._own(self._through(slopes * through, paths)).any())

    @cached_property
    def reach(self) -> Reach:
        units = self.system.units
        at_one = self._transport(np.array([1j ** ((len(self.system.axes) - 1) / 2)]))[0]
        spreading = -at_one.real[:, : self._count] * (units / units[:, None])
        speeds = self._through(abs(at_one.imag), abs(self._responses(np.zeros(1))))
        diffusivities = np.linalg.eigvals(spreading).real
        if (diffusivities > 0).any():
            lengths = np.sqrt(diffusivities[diffusivities > 0] / self.pace)
            long, short = 1 / lengths.max(), 1 / lengths.min()
        else:
            radii = [mean.radius.constant() for mean in self.means if mean.radius]
            others = [20 / radius for radius in radii if radius]
            others += [20 * self.pace / speed for speed in speeds.ravel() if speed]
            long = short = max(others, default=1 / self.system.natural_length)
        if np.count_nonzero(at_one) == np.count_nonzero(spreading.diagonal()) and not speeds.any():
            return Reach(long, short, short)
        # Beyond this wavenumber, diffusion outweighs also reactions that taxis amplifies.
        amplified = abs(np.linalg.pinv(spreading)) @ abs(self._at_rest).sum(axis=0)
        return Reach(long, short, max(30 * short, 3 * np.sqrt(pace(amplified))))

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

    def _through(self, slopes: NDArray, responses: NDArray) -> NDArray:
        """[wave, delay, species, species]"""
        units = self.system.units
        return np.einsum("...sf,...fdq->...dsq", slopes, responses) * (units / units[:, None])

    def _own(self, matrices: NDArray) -> NDArray:
        return matrices[..., self.species[:, None], self.species]
