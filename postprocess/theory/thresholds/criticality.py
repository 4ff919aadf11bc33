"""Whether a wave that sets in stays small, or jumps to a large size.

To third order its amplitude A obeys A' = λ A + c |A|² A, and the sign of Re c decides. The wave is
put into the whole equations, as a function of its phase alone, and c is read off their response
(the method of Lyapunov and Schmidt). One calculation so serves for any flux, mean and delay.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.language.distant import Delayed
from kernels.formulas.tree import Field, Node, evaluate
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.means import transfer_function
from postprocess.theory.linear.peaks import Wave
from postprocess.theory.linear.roots import characteristic_matrix

_PHASES = 16
_HARMONICS = np.arange(_PHASES // 2 + 1)
_TURNS = np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)
_AMPLITUDES = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4)  # relative to the state


def direction(linear: Linearisation, wave: Wave) -> str | None:
    """None unless two amplitudes agree on c, as they do not at a kink or where c is 0."""
    with np.errstate(all="ignore"):
        found = [cubic_coefficient(linear, wave, amplitude).real for amplitude in _AMPLITUDES]
    for coarse, fine in pairwise(found):
        if abs(coarse - fine) < 0.02 * abs(fine) and abs(fine) > 1e-6 * linear.rate_scale:
            return "supercritical" if fine < 0 else "subcritical"
    return None


def cubic_coefficient(linear: Linearisation, wave: Wave, amplitude: float) -> complex:
    """For a wave A q exp(iθ) + its conjugate, where q is at most 1 in units of the state."""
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
    rows = abs(matrix * units).max(axis=1).clip(1e-100)
    return np.linalg.lstsq(matrix * units / rows[:, None], wanted / rows)[0] * units


def _rates(linear: Linearisation, wave: Wave, profile: NDArray) -> NDArray:
    """The whole right-hand sides, for [species, phase]."""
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
