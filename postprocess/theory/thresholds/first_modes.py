"""The order in which a domain's own modes set in, beyond a threshold of the endless domain."""

from functools import partial
from typing import Any

import numpy as np

from postprocess.theory.domain.modes import listed
from postprocess.theory.domain.stability import Domain
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.thresholds.crossings import crossings
from postprocess.theory.thresholds.search import Spectrum, Threshold

_MODES_TRIED, _MODES_LISTED = 12, 5


def first_modes(onset: Threshold, spectra: list[Spectrum], domain: Domain) -> list[dict[str, Any]]:
    """`spectra` are those of the onset's branch."""
    branch, way = onset.branch, 1 if onset.grows_onward else -1
    modes = domain.modes_near(onset.spectrum.linear, onset.wave.vector, _MODES_TRIED)
    vectors = np.array([mode.vector for mode in modes])
    onward = np.arange(len(spectra))[::way]
    onward = onward[onward * way > onset.place * way]
    places, linears = [onset.place, *onward], [onset.spectrum.linear]
    linears += [spectra[index].linear for index in onward]

    def place_of(step: float) -> float:
        return float(np.interp(step, range(len(places)), places))

    def root(linear: Linearisation, index: int) -> complex:
        return linear.roots_near(wave := vectors[index:][:1], linear.leading_roots(wave)[0])[0]

    def rate(index: int, step: float) -> float:
        return (
            root(linear := branch.linearisation_at(place_of(step)), index).real / linear.rate_scale
        )

    sampled = np.array(
        [
            each.leading_roots(vectors).real / each.rate_scale
            for each in linears
            if each.is_smooth_in_space
        ]
    )
    sampled[0] = np.minimum(sampled[0], -1e-9)  # A mode may have just the wavenumber of the onset.
    firsts = (
        (next(crossings(rates, partial(rate, i)), None), i) for i, rates in enumerate(sampled.T)
    )
    entries = []
    for step, index in sorted((found[0], index) for found, index in firsts if found)[
        :_MODES_LISTED
    ]:
        frequency = abs(root(branch.linearisation_at(place := place_of(step)), index).imag)
        facts = {"mode": listed(modes[index].numbers), "value": branch.value_at(place)}
        facts |= {"wavenumber": abs(vectors[index])}
        entries.append(
            facts | ({"frequency": frequency} if frequency > 1e-9 * linears[0].rate_scale else {})
        )
    return entries
