"""The linearised equations for a small wave exp(λt + ik·x) on a uniform equilibrium.

Each derivative in space becomes a factor ik, each mean a factor that depends on |k| (means.py), and
each delay τ a factor exp(-λτ). That leaves one matrix M for each delay, the first delay being 0,
and the growth rates λ are the roots of

    det(λ - Σ M(k) exp(-λτ)) = 0.

Without delays they are the eigenvalues of M(k) = J - k² D + ik V, where J is the reactions'
Jacobian, D has the diffusivities and V the velocities.

A wave vector is held as one complex number, kx + i ky. All matrices but `jacobian` are in the
species' natural units, in which their entries can be compared.
"""

from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.language.distant import Delayed, Mean
from postprocess.theory.linear.means import transfer_function
from postprocess.theory.linear.roots import roots, roots_near, spectral_radius_bound
from postprocess.theory.uniform.system import UniformSystem

_DIRECTION_HALVINGS = 12  # of the step between directions, in the search for the fastest


class WavenumberScales(NamedTuple):
    long: float  # at which the fastest diffusion is as fast as the reactions
    short: float  # at which the slowest diffusion is
    highest: float  # up to which to search: taxis, drift and means can put a band further out


class Linearisation:
    """A system's equations, linearised about one of its equilibria, `state`."""

    def __init__(self, system: UniformSystem, state: NDArray) -> None:
        self.system, self.state = system, state
        self.species = np.arange(len(state))  # those in which waves are considered
        self._reactions = system.jacobian(state)
        self._operands = system.operand_jacobian(state)
        self._fluxes = system.flux_jacobian(state)
        self.distant = system.distant_fields()
        self.means = [field for field in self.distant.values() if isinstance(field, Mean)]
        past = [field for field in self.distant.values() if isinstance(field, Delayed)]
        self.delays = np.unique([0.0, *(field.delay.constant() for field in past)])
        self.has_delays = len(self.delays) > 1

    def restricted_to(self, species: NDArray) -> Self:
        """For waves in these species alone. Its `uniform_roots` are still those of all."""
        other = copy(self)
        other.species = species
        return other

    @cached_property
    def _uniform_responses(self) -> NDArray:
        return self._responses(np.zeros(1))

    @cached_property
    def _uniform_matrices(self) -> NDArray:
        """[delay, species, species]: M(0), for a perturbation that is the same everywhere."""
        with np.errstate(invalid="ignore"):
            return self._chained(self._reactions, self._uniform_responses)[0]

    @cached_property
    def _free_matrices(self) -> NDArray:
        """The same, for the perturbations that keep the conserved totals."""
        free = self.system.free_directions
        return self._uniform_matrices if free is None else free.T @ self._uniform_matrices @ free

    @property
    def jacobian(self) -> NDArray:
        """Of the reactions, in the user's units, as if every delay were 0."""
        return self._uniform_matrices.sum(axis=0) * self.system.units[:, None] / self.system.units

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the reactions are differentiable here, as sqrt(u) is not at 0."""
        return bool(np.isfinite(self._uniform_matrices).all())

    @cached_property
    def is_smooth_in_space(self) -> bool:
        """Whether the fluxes are too, so that waves have growth rates."""
        return self.is_smooth and bool(np.isfinite(self._fluxes).all())

    @cached_property
    def rate_scale(self) -> float:
        """A typical rate of the reactions, beside which a growth rate may count as 0.

        It bounds the Jacobian's spectral radius. At a threshold the whole Jacobian may vanish, so
        where parameters are varied, the Jacobian at another point counts too.
        """
        responses, system = abs(self._uniform_responses), self.system
        jacobians = [self._reactions]
        if system.settings:
            other = system.at(system.first_settings).jacobian(1.07 * self.state)
            if np.isfinite(other).all():
                jacobians.append(0.2 * other)
        sizes = (self._chained(abs(each), responses).sum(axis=(0, 1)) for each in jacobians)
        return max(map(spectral_radius_bound, sizes)) or system.natural_rate

    @cached_property
    def uniform_roots(self) -> NDArray:
        """The roots λ for k = 0, the rightmost first. With delays, only some of infinitely many."""
        return np.sort_complex(roots(self._free_matrices, self.delays))[::-1]

    def uniform_root_near(self, guess: complex) -> complex:
        return complex(roots_near(self._free_matrices[None], self.delays, guess)[0])

    def determinant(self) -> float:
        """It is 0 exactly where one of the uniform roots is."""
        return float(np.linalg.det(self._free_matrices.sum(axis=0)))

    def matrices(self, waves: NDArray) -> NDArray:
        """[wave, delay, species, species]: M(k) for each wave vector. Real if nothing drifts."""
        found = self._chained(self._reactions + self._transport(waves), self._responses(abs(waves)))
        found = self._restricted(found)
        return found if found.imag.any() else found.real

    def reaction_matrices(self) -> NDArray:
        """[delay, species, species]: M(0), which has the reactions and no transport."""
        return self._restricted(self._uniform_matrices)

    def leading_roots(self, waves: NDArray) -> NDArray:
        """For each wave vector, the root with the largest real part."""
        matrices = self.matrices(waves.ravel())
        if self.has_delays:
            each = (roots(matrix, self.delays, growing_suffices=True) for matrix in matrices)
            found = np.array([some[some.real.argmax()] for some in each])
        else:
            found = np.linalg.eigvals(matrices[:, 0])
            found = found[np.arange(len(found)), found.real.argmax(axis=1)]
        return found.astype(complex).reshape(waves.shape)

    def roots_near(self, waves: NDArray, guess: complex) -> NDArray:
        """For each wave vector, the root nearest to a guess."""
        return roots_near(self.matrices(waves), self.delays, guess)

    @cached_property
    def is_isotropic(self) -> bool:
        """Whether waves grow alike in all directions."""
        axes = self.system.axes
        return len(axes) < 2 or all(flux.axes == axes for _, flux in self.system.fluxes)

    def directions(self, degrees: float) -> NDArray:
        """Unit wave vectors this far apart, or just one if all directions are alike."""
        return np.exp(1j * np.radians(np.arange(0, 180, 180 if self.is_isotropic else degrees)))

    def growth_rate(self, wavenumber: Any) -> Any:
        """The dispersion relation: the largest Re λ at each wavenumber, over all directions."""
        degrees = 15 if self.has_delays else 5
        waves = np.multiply.outer(wavenumber, self.directions(degrees))
        rates = self.leading_roots(waves).real
        for halving in () if self.is_isotropic else range(1, _DIRECTION_HALVINGS + 1):
            best = np.take_along_axis(waves, rates.argmax(axis=-1)[..., None], -1)
            beside = best * np.exp(1j * np.radians(degrees) / 2**halving * np.array([-1, 1]))
            waves = np.concatenate([best, beside], axis=-1)
            rates_beside = self.leading_roots(beside).real
            rates = np.concatenate([rates.max(-1, keepdims=True), rates_beside], -1)
        return rates.max(axis=-1)[()]

    def transport_coefficients(self, axis: str) -> tuple[NDArray, NDArray]:
        """D and V along an axis: the factors of the second and of the first derivative, each as
        [delay, species, species]."""
        transport = self._transport(np.array([1j if axis == "y" else 1]))
        found = self._restricted(self._chained(transport, self._uniform_responses))[0]
        return -found.real, found.imag

    def by_species(self, gradients: NDArray) -> NDArray:
        """Turns derivatives with respect to the fields into those with respect to the species, in
        natural units, for a uniform perturbation."""
        return gradients @ self._uniform_responses[0].sum(axis=1) * self.system.units

    def is_affected_by(self, means: list[Mean]) -> bool:
        """Whether any of these means has an effect on small waves."""
        responses = abs(self._uniform_responses)
        uses_them = np.zeros(responses.shape[1], bool)  # by field
        for (leaf, field), gradient in zip(self.distant.items(), self._operands, strict=True):
            uses_them[leaf.species] = field in means or gradient[uses_them].any()
        sizes = abs(self._reactions) + abs(self._transport(np.array([1 + 1j])))
        return bool(self._restricted(self._chained(sizes * uses_them, responses)).any())

    @cached_property
    def scales(self) -> WavenumberScales:
        """The wavenumbers at which something can happen, which a search must cover."""
        units = self.system.units
        diagonal = 1j ** ((len(self.system.axes) - 1) / 2)  # a unit vector that feels every axis
        transport = self._transport(np.array([diagonal]))[0]
        diffusion = -transport.real[:, : len(units)] * (units / units[:, None])
        speeds = self._chained(abs(transport.imag), abs(self._uniform_responses))
        diffusivities = np.linalg.eigvals(diffusion).real
        if (diffusivities > 0).any():
            lengths = np.sqrt(diffusivities[diffusivities > 0] / self.rate_scale)
            long, short = 1 / lengths.max(), 1 / lengths.min()
        else:
            radii = [mean.radius.constant() for mean in self.means if mean.radius]
            others = [20 / radius for radius in radii if radius]
            others += [20 * self.rate_scale / speed for speed in speeds.ravel() if speed]
            long = short = max(others, default=1 / self.system.natural_length)
        is_diagonal = np.count_nonzero(transport) == np.count_nonzero(diffusion.diagonal())
        if is_diagonal and not speeds.any():  # Each species just diffuses, or stays put.
            # Those that stay put are all that is left of very short waves. If they grow alone,
            # such waves grow too, from a wavenumber that is higher the slower that growth is.
            still = diffusion.diagonal() == 0
            alone = self._uniform_matrices.sum(axis=0)[np.ix_(still, still)]
            growth = np.linalg.eigvals(alone).real.max(initial=0) / self.rate_scale
            highest = 3 * short / np.sqrt(growth) if growth > 1e-9 else short
            return WavenumberScales(long, short, highest)
        # Beyond this wavenumber, diffusion outweighs also reactions that taxis amplifies.
        amplified = abs(np.linalg.pinv(diffusion)) @ abs(self._uniform_matrices).sum(axis=0)
        highest = max(30 * short, 3 * np.sqrt(spectral_radius_bound(amplified)))
        return WavenumberScales(long, short, highest)

    def _transport(self, waves: NDArray) -> NDArray:
        """[wave, species, field]: -k² D + ik V."""
        along = {"x": waves.real, "y": waves.imag}
        total = np.zeros((len(waves), *self._reactions.shape), complex)
        for (s, flux), coefficients in zip(self.system.fluxes, self._fluxes, strict=True):
            factors = (-(along[a] ** 2) if flux.potential else 1j * along[a] for a in flux.axes)
            total[:, s] += np.outer(sum(factors), coefficients)
        return total

    def _responses(self, k: NDArray) -> NDArray:
        """[wavenumber, field, delay, species]: the amplitude of the wave in each field, per unit of
        the amplitude that a species had so long ago."""
        count = len(self.state)
        found = np.zeros((len(k), count + len(self.distant), len(self.delays), count))
        found[:, :count, 0] = np.eye(count)
        for (leaf, field), gradient in zip(self.distant.items(), self._operands, strict=True):
            if isinstance(field, Delayed):
                delay = np.searchsorted(self.delays, field.delay.constant())
                found[:, leaf.species, delay, field.species] = 1
            else:
                transfer = transfer_function(field, k, len(self.system.axes))
                found[:, leaf.species] = np.einsum("k,f,kfdq->kdq", transfer, gradient, found)
        return found

    def _chained(self, jacobian: NDArray, responses: NDArray) -> NDArray:
        """[wave, delay, species, species]: the chain rule from fields to species."""
        units = self.system.units
        return np.einsum("...sf,...fdq->...dsq", jacobian, responses) * (units / units[:, None])

    def _restricted(self, matrices: NDArray) -> NDArray:
        return matrices[..., self.species[:, None], self.species]
