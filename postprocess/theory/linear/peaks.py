"""The local maxima of a dispersion relation over the wave vector.

As a parameter varies, a pattern first forms where such a peak rises through 0: a Turing bifurcation
if its root is real, and a wave bifurcation if that is complex.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from postprocess.theory.linear.linearisation import Linearisation

_ROUNDING = 1e-9  # a change in a growth rate, relative to `rate_scale`, that counts as none
_STENCIL = 3e-4  # the step of finite differences, in the logarithm of a wave vector
_LONGEST_STEP = 0.2  # of Newton's method, likewise


class Wave(NamedTuple):
    """A perturbation exp(λt + ik·x), with the `root` λ and the wave `vector` kx + i ky.

    The vector is 0 or infinite in the limit of long or of short waves, and NaN for an eigenmode of
    a bounded domain that is no sine or cosine.
    """

    root: complex
    vector: complex = 0
    mode: tuple[float, ...] = ()  # its mode numbers, in a rectangle
    # The species that it involves, if it is the principal eigenmode of a domain with open edges.
    # That mode has one sign throughout, and plays the part of a uniform perturbation.
    principal: tuple[int, ...] = ()

    @property
    def oscillates(self) -> bool:
        return abs(self.root.imag) > 0


NO_WAVE = Wave(complex(np.nan))


def rounded_wave(linear: Linearisation, root: complex, vector: complex = 0) -> Wave:
    """A wave whose frequency is set to 0 if that is only rounding."""
    return Wave(complex(root.real, root.imag * (abs(root.imag) > 1e-7 * linear.rate_scale)), vector)


def highest_peaks(linear: Linearisation) -> dict[str, Wave]:
    """The highest stationary peak as "turing" and the highest oscillating one as "wave", if there
    are such. There is an entry "unresolved" if delays hid the roots at some wavenumbers."""
    if not (linear.is_smooth_in_space and (linear.system.fluxes or linear.means)):
        return {}
    # Sample all wavenumbers and directions, and then refine the highest samples.
    lowest, highest = 1e-4 * linear.scales.long, 1.5 * linear.scales.highest
    count = round((8 if linear.has_delays else 24) * np.log10(highest / lowest))
    waves = np.outer(np.geomspace(lowest, highest, count), linear.directions(22.5))
    roots = linear.leading_roots(waves)
    rates = np.nan_to_num(roots.real, nan=-np.inf)
    has_risen = rates > np.minimum.accumulate(rates) + _ROUNDING * linear.rate_scale
    is_peak = has_risen & (rates >= np.roll(rates, 1, axis=0))
    is_peak[:-1] &= rates[:-1] > rates[1:]
    last = -1, rates[-1].argmax()
    found = [_short_wave_limit(linear, Wave(roots[last], waves[last]))] if is_peak[-1].any() else []
    is_peak[-1] = False
    oscillates = abs(roots.imag) > 1e-7 * linear.rate_scale
    # A stationary peak may also be the top of a ridge of waves that drift.
    for wanted in (is_peak & oscillates, is_peak & ~oscillates):
        if wanted.any():
            best = np.unravel_index(np.where(wanted, rates, -np.inf).argmax(), rates.shape)
            top = nearest_peak(linear, near := Wave(roots[best], waves[best]))
            found.append(
                top if np.isfinite(top.root) else rounded_wave(linear, near.root, near.vector)
            )
    found += _long_wave_limit(linear, waves[0, rates[0].argmax()])
    in_order = sorted((w for w in found if np.isfinite(w.root)), key=lambda wave: wave.root.real)
    unresolved = (
        {"unresolved": NO_WAVE} if len(in_order) < len(found) or np.isnan(roots).any() else {}
    )
    return {"wave" if wave.oscillates else "turing": wave for wave in in_order} | unresolved


def _long_wave_limit(linear: Linearisation, along: complex) -> list[Wave]:
    """The limit k → 0, in a list, if that differs from a uniform perturbation.

    It does under a mean over the whole habitat, which no wave affects. It also does with a
    conserved total, whose long waves grow at k² times a number. That number then stands for their
    root.
    """
    unit = linear.scales.long * along / abs(along)
    if any(not mean.radius for mean in linear.means):
        guess = linear.leading_roots(wave := np.array([1e-7 * unit]))[0]
        return [rounded_wave(linear, linear.roots_near(wave, guess)[0])]
    if len(linear.system.conserved) and linear.uniform_roots.real.max(initial=-1) < 0:
        shares = np.array([1e-3, 2e-3])
        near, far = linear.leading_roots(shares * unit).real / shares**2
        return [Wave(complex(4 * near - far) / 3)]
    return []


def _short_wave_limit(linear: Linearisation, short: Wave) -> Wave:
    """The limit k → ∞, by Richardson extrapolation. Ever shorter waves may grow ever faster, as
    where a species does not diffuse."""
    unit = max(linear.scales.short, linear.scales.highest / 30) * np.exp(
        1j * np.angle(short.vector)
    )
    waves = np.array([1e3, 2e3]) * unit
    near, far = (
        linear.roots_near(waves, short.root) if linear.has_delays else linear.leading_roots(waves)
    )
    limit = (4 * far - near) / 3
    return rounded_wave(linear, limit if np.isfinite(limit) else short.root, np.inf)


def nearest_peak(linear: Linearisation, start: Wave) -> Wave:
    """Climbs from a wave to the top of its peak, by Newton's method in the logarithm of the
    wavenumber and in the direction. NO_WAVE if that fails."""
    if not start.vector:
        return next(iter(_long_wave_limit(linear, 1)), NO_WAVE)
    if not np.isfinite(start.vector):
        return _short_wave_limit(linear, start)
    turns = [-1, 0, 1] if not linear.is_isotropic else [0]
    stencil = np.exp(_STENCIL * np.add.outer([-1, 0, 1], 1j * np.array(turns)))
    best, step = start, 0j
    for attempt in range(40):
        vector = best.vector * np.exp(step)
        roots = linear.roots_near(vector * stencil.ravel(), best.root).reshape(stencil.shape)
        root = roots[1, len(turns) // 2]
        if np.isfinite(roots).all() and (
            not attempt or root.real >= best.root.real - 1e-14 * linear.rate_scale
        ):
            best, step = Wave(root, vector), _newton_step(roots.real)
        elif not attempt:
            break
        else:
            step /= 3
        if abs(step) < 1e-7:
            return rounded_wave(linear, best.root, best.vector * np.exp(step))
    return NO_WAVE


def _newton_step(rates: NDArray) -> complex:
    """Toward the maximum, from growth rates on a stencil [wavenumber, direction]."""
    centre = 1, rates.shape[1] // 2
    lines = [rates[:, centre[1]], rates[1]][: 1 + centre[1]]
    slope = np.array([line[2] - line[0] for line in lines]) / 2
    curvature = np.diag([line[0] - 2 * line[1] + line[2] for line in lines])
    if centre[1]:
        curvature[[0, 1], [1, 0]] = (rates[0, 0] + rates[2, 2] - rates[0, 2] - rates[2, 0]) / 4
    sizes, axes = np.linalg.eigh(curvature)
    # A direction that makes no difference has only rounding for its slope and its curvature.
    least = 1e-5 * abs(sizes).max() + 1e-300
    step = axes @ (_STENCIL * slope @ axes / np.maximum(abs(sizes), least)).clip(
        -_LONGEST_STEP, _LONGEST_STEP
    )
    return complex(*step)
