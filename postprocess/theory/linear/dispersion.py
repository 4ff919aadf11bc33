"""The dispersion relation of an equilibrium as `analyze` reports it: the growth rate against the
wavenumber, its maximum, and the band of wavenumbers that grow."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar

from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.roots import UNRESOLVED

POINTS_DRAWN = 121
_ROUNDING = 1e-12  # a growth rate, relative to `rate_scale`, that counts as 0


def dispersion_facts(linear: Linearisation, is_stable: bool) -> dict[str, Any]:
    """Only an equilibrium that `is_stable` to uniform perturbations can have a Turing band."""
    sampled, rates, is_complete = _sampled(linear)
    peak, band = _fastest(linear, sampled, rates), None
    if is_stable:
        band = _band(linear, sampled, rates, _ROUNDING * linear.rate_scale)
    if not band:
        last_drawn = linear.scales.short
    else:
        last_drawn = 1.5 * band[1] if band[1] < np.inf else linear.scales.highest
    wavenumbers = np.linspace(0, min(last_drawn, sampled[-1]), POINTS_DRAWN)
    facts = {
        "turing_band": band,
        "highest_growth_rate": linear.growth_rate(peak),
        "at_wavenumber": peak,
        "wavelength": 2 * np.pi / peak if peak else None,
        "wavenumbers": wavenumbers,
        "growth_rates": linear.growth_rate(wavenumbers),
    }
    if not is_complete:
        facts["note"] = f"wavenumbers above {sampled[-1]:.3g} are left out: {UNRESOLVED}"
    return facts


def highest_growing_wavenumber(linear: Linearisation) -> float | None:
    """Infinity if even the shortest waves grow, and None if no wave does."""
    sampled, rates, _ = _sampled(linear)
    band = _band(linear, sampled, rates, 0.0)
    return band[1] if band else None


def _sampled(linear: Linearisation) -> tuple[NDArray, NDArray, bool]:
    """Wavenumbers from 0, their growth rates, and whether those could be worked out for all."""
    scales, count = linear.scales, 300 if linear.has_delays else 1500
    wavenumbers = np.concatenate([[0], np.geomspace(1e-4 * scales.long, scales.highest, count)])
    rates = linear.growth_rate(wavenumbers)
    known = np.isfinite(rates).cumprod(dtype=bool)
    return wavenumbers[known], rates[known], bool(known.all())


def _fastest(linear: Linearisation, sampled: NDArray, rates: NDArray) -> float:
    """The wavenumber that grows fastest; the lowest, if several are equal to rounding."""
    best = int((rates > rates.max() - _ROUNDING * linear.rate_scale).argmax())
    if best == 0:
        return 0.0
    low, high = sampled[best - 1], sampled[min(best + 1, len(sampled) - 1)]
    options = {"xatol": 1e-10 * high}
    return minimize_scalar(lambda k: -linear.growth_rate(k), bounds=(low, high), options=options).x


def _band(
    linear: Linearisation, sampled: NDArray, rates: NDArray, level: float
) -> tuple[float, float] | None:
    """The lowest and the highest wavenumber whose growth rate is above `level`."""
    grows = rates > level
    if not grows[1:].any():
        return None
    edges = [0.0] if grows[1] and _longest_waves_may_grow(linear) else []
    edges += [
        brentq(lambda k: linear.growth_rate(k) - level, low, high, xtol=1e-14 * high)
        for (low, high), (before, after) in zip(pairwise(sampled), pairwise(grows), strict=True)
        if before != after
    ]
    return edges[0], np.inf if grows[-1] else edges[-1]


def _longest_waves_may_grow(linear: Linearisation) -> bool:
    """They may if a uniform perturbation does not decay, as that of a conserved total does not.
    They also may under a mean over the whole habitat, which damps a uniform perturbation and no
    wave."""
    decays = linear.growth_rate(0) <= -_ROUNDING * linear.rate_scale
    return not decays or any(not mean.radius for mean in linear.means)
