"""The nonlinear terms that decide what follows a bifurcation, by Lyapunov-Schmidt reduction.

Give the neutral perturbation a small amplitude A, and let all others settle. Then A obeys

    A' = λ A + b A² + c |A|² A + ...

Where two branches cross, the bifurcation is transcritical unless b is 0, which makes it a
pitchfork. Where an oscillation or a pattern sets in, b is 0 by symmetry. It is then supercritical
if Re c < 0, so that the amplitude stays small, and otherwise subcritical: it jumps to a large size.

The coefficients are read off the response of the full equations to perturbations of finite size. So
one calculation serves for any flux, mean and delay, and needs no higher derivatives.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.algebra import product
from kernels.formulas.derivative import derivative
from kernels.formulas.language.distant import Delayed
from kernels.formulas.tree import Field, Node, evaluate
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.means import transfer_function
from postprocess.theory.linear.peaks import Wave
from postprocess.theory.linear.roots import characteristic_matrix
from postprocess.theory.uniform.system import UniformSystem

_PHASES = 16  # samples of one period
_HARMONICS = np.arange(_PHASES // 2 + 1)
_TURNS = np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)
_AMPLITUDES = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4)  # relative to the state

_SIZES = 2.0 ** np.arange(-30, 12)  # of a steady perturbation, in natural units
_DISTINCT = 1e-7  # of `rate_scale`: a change in the rate that is more than rounding


def is_pitchfork(linear: Linearisation, principal: tuple[int, ...] = ()) -> bool:
    """Whether a crossing of two branches is one: the neutral perturbation's growth rate A' / A then
    changes as an even power of A.

    With open edges, `principal` are the species of the neutral mode, which loses some of them to
    the edges. A uniform loss stands in for that, which keeps any symmetry if movement and edges are
    linear.
    """
    loss = 0.0
    if principal:
        if not _moves_linearly(linear.system, principal):
            return False
        own = linear.restricted_to(np.array(principal)).reaction_matrices().sum(axis=0)
        loss = np.linalg.eigvals(own).real.max()
    with np.errstate(all="ignore"):
        ahead, behind = _growth_rates(linear, loss, np.append(_SIZES, -_SIZES)).reshape(2, -1)
        # Differences, since the rate at a size of 0 is 0 only as nearly as the threshold is known.
        ahead, behind = np.diff(ahead) / linear.rate_scale, np.diff(behind) / linear.rate_scale
        # The sizes double, so a power Aⁿ shows as a steady factor of 2ⁿ.
        factors = ahead[1:] / ahead[:-1]
        is_power = abs(factors[1:] / factors[:-1] - 1) < 0.05
    is_clear = is_power & (abs(ahead[:-2]) > _DISTINCT) & (factors[:-1] > 1.1)
    first = is_clear.argmax()
    is_even = abs(behind[first] - ahead[first]) < 0.2 * abs(ahead[first])
    return bool(is_clear[first] and factors[first] > 3 and is_even)


def _moves_linearly(system: UniformSystem, species: tuple[int, ...]) -> bool:
    terms = [edge.formula for edge in system.edges if edge.species in species]
    terms += [product(*flux.formulas) for own, flux in system.fluxes if own in species]
    return not any(derivative(term, u).has(Field) for term in terms for u in term.find(Field))


def _growth_rates(linear: Linearisation, loss: float, sizes: NDArray) -> NDArray:
    """A' / A for the neutral perturbation at each of these amplitudes."""
    system, count = linear.system, len(linear.state)
    free = np.eye(count) if system.free_directions is None or loss else system.free_directions
    slopes = free.T @ (linear.reaction_matrices().sum(axis=0) - loss * np.eye(count)) @ free
    left, _, right = np.linalg.svd(slopes)
    weights, shape = left[:, -1], right[-1]
    # The unknowns are the change, whose part along the neutral shape is given, and its growth.
    inverse = np.linalg.pinv(
        np.block([[slopes / linear.rate_scale, -weights[:, None]], [shape, 0]])
    )
    changes, growth = np.outer(shape, sizes), np.zeros(len(sizes))
    for _ in range(8):
        states = linear.state[:, None] + system.units[:, None] * (free @ changes)
        rates = free.T @ (system.rates(states) / system.units[:, None]) - loss * changes
        steps = inverse[:, :-1] @ (rates / linear.rate_scale - np.outer(weights, growth))
        changes, growth = changes - steps[:-1], growth - steps[-1]
    return linear.rate_scale * growth / sizes / max(abs(weights @ shape), 1e-6)


def criticality(linear: Linearisation, wave: Wave) -> str | None:
    """Whether a Hopf, Turing or wave bifurcation is "supercritical" or "subcritical". None unless
    two amplitudes agree on c, as they do not at a kink or where c is 0."""
    with np.errstate(all="ignore"):
        found = [cubic_coefficient(linear, wave, amplitude).real for amplitude in _AMPLITUDES]
    for coarse, fine in pairwise(found):
        if abs(coarse - fine) < 0.02 * abs(fine) and abs(fine) > 1e-6 * linear.rate_scale:
            return "supercritical" if fine < 0 else "subcritical"
    return None


def cubic_coefficient(linear: Linearisation, wave: Wave, amplitude: float) -> complex:
    """c, for the wave A q exp(iθ) + its conjugate, where q is at most 1 in units of the state.

    At second order the wave forces a shift of the mean and a second harmonic. With those added, the
    response in the first harmonic is projected on the left null vector.
    """
    orders, state, conserved = np.arange(3), linear.state, linear.system.conserved
    matrices, slopes = characteristic_matrix(
        linear.matrices(orders * wave.vector), linear.delays, orders * 1j * wave.root.imag
    )
    natural, sizes = linear.system.units, abs(state) / linear.system.units
    matrices, slopes = (each * natural[:, None] / natural for each in (matrices, slopes))
    units = natural * np.where(sizes > 1e-6, sizes, 1)
    left, _, right = np.linalg.svd(matrices[1] * units / units[:, None])
    shape, weights = right[-1].conj() / abs(right[-1]).max() * units, left[:, -1].conj() / units

    def response(size: float, mean: NDArray, double: NDArray) -> NDArray:
        waves = size * np.outer(shape, _TURNS) + size**2 * np.outer(double, _TURNS**2)
        profile = (state + size**2 * mean)[:, None] + 2 * waves.real
        return np.fft.rfft(_rates(linear, wave, profile), norm="forward").T

    forced = response(amplitude, 0 * state, 0 * state) / amplitude**2
    if not np.isfinite(forced).all():
        return complex(np.nan)
    with_totals = np.vstack([matrices[0].real / linear.rate_scale, conserved])
    mean = _solve(
        with_totals, np.append(forced[0].real / linear.rate_scale, [0] * len(conserved)), units
    )
    double = _solve(matrices[2], forced[2], units)
    small, large = (weights @ response(s, mean, double)[1] / s for s in (amplitude / 2, amplitude))
    return complex((large - small) / (0.75 * amplitude**2) / (weights @ slopes[1] @ shape))


def _solve(matrix: NDArray, wanted: NDArray, units: NDArray) -> NDArray:
    """Least squares, with the columns scaled by the units and the rows to 1."""
    rows = abs(matrix * units).max(axis=1).clip(1e-100)
    return np.linalg.lstsq(matrix * units / rows[:, None], wanted / rows)[0] * units


def _rates(linear: Linearisation, wave: Wave, profile: NDArray) -> NDArray:
    """The full right-hand sides, for a profile [species, phase θ] over one period of the wave.
    Derivatives, means and delays each multiply its Fourier coefficients."""
    system = linear.system
    fields: dict[Node, NDArray] = {Field(s): values for s, values in enumerate(profile)}

    def of(tree: Node) -> NDArray:
        return np.broadcast_to(evaluate(system.with_numbers(tree), fields.__getitem__), _PHASES)

    def filtered(values: NDArray, factors: NDArray) -> NDArray:
        return np.fft.irfft(np.fft.rfft(values) * factors)

    for leaf, field in linear.distant.items():
        if isinstance(field, Delayed):
            lag = wave.root.imag * field.delay.constant()
            fields[leaf] = filtered(profile[field.species], np.exp(-1j * _HARMONICS * lag))
        else:
            shares = transfer_function(field, _HARMONICS * abs(wave.vector), len(system.axes))
            fields[leaf] = filtered(of(field.operand), shares)
    rates = np.array([of(each.reaction) for each in system.equations])
    for species, flux in system.fluxes:
        for axis in flux.axes:
            slope = 1j * _HARMONICS * (wave.vector.real if axis == "x" else wave.vector.imag)
            gradient = filtered(of(flux.potential), slope) if flux.potential else 1
            rates[species] += of(flux.factor) * filtered(of(flux.coefficient) * gradient, slope)
    return rates
