"""Thresholds, branches and curves as the dictionaries that `analyze` returns.
docs/reference/theory.md describes their entries."""

from collections import ChainMap
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from postprocess.errors import Unanswerable
from postprocess.theory.domain.modes import listed
from postprocess.theory.domain.stability import Domain
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.peaks import Wave
from postprocess.theory.thresholds.branches import Branch
from postprocess.theory.thresholds.curves import Curve
from postprocess.theory.thresholds.normal_forms import criticality
from postprocess.theory.thresholds.search import Threshold, ThresholdSearch, zero_crossings
from postprocess.theory.thresholds.spectrum import Spectrum

_BESIDE = 5  # steps of a branch, to each side of a threshold, at which waves are shown too
_MODES_TRIED, _MODES_LISTED = 12, 5

Facts = dict[str, Any]


def threshold_entry(
    threshold: Threshold, search: ThresholdSearch, domain: Domain, notes: list[str]
) -> Facts:
    """One threshold. A sentence is added to `notes` if something cannot be worked out."""
    linear, wave, branch = threshold.spectrum.linear, threshold.wave, threshold.branch
    rises = branch.path.tangents[round(threshold.place), -1] > 0
    facts: Facts = {"kind": threshold.kind, "value": threshold.value, "equilibrium": _named(linear)}
    facts |= _describe(threshold, wave)
    facts["changes_stability"] = threshold.spectrum.is_at_most_neutral
    if threshold.kind != "fold":
        facts["grows"] = "above" if rises == threshold.grows_onward else "below"
    if threshold.watched == "mode":
        return facts | ({"mode": listed(wave.mode)} if wave.mode else {})
    if threshold.kind == "hopf" or 0 < abs(wave.vector) < np.inf:
        facts["direction"] = criticality(linear, wave)
    if isinstance(threshold.watched, str) and np.isfinite(wave.vector):
        spectra = next(each for own, each in search.spectra if own is branch)
        try:
            facts["modes"] = _first_modes(threshold, spectra, domain)
            facts["first_mode"] = next((each["mode"] for each in facts["modes"]), None)
        except Unanswerable as reason:
            notes.append(f"The domain's own modes are not given, since {reason}.")
    if linear.system.axes and linear.is_smooth_in_space:
        facts["dispersion"] = _dispersion(threshold)
    return facts


def _describe(threshold: Threshold, wave: Wave) -> Facts:
    """The wavenumber, angle and frequency of the perturbation that sets in, where it has those."""
    facts: Facts = {}
    if isinstance(threshold.watched, str) and not np.isnan(wave.vector):
        facts["wavenumber"] = abs(wave.vector)
        if not threshold.spectrum.linear.is_isotropic:
            facts["angle"] = round(float(np.angle(wave.vector, deg=True)), 4) % 180
    return facts | ({"frequency": abs(wave.root.imag)} if wave.oscillates else {})


def _named(linear: Linearisation) -> dict[str, float]:
    return dict(zip(linear.system.names, linear.state, strict=True))


def _dispersion(threshold: Threshold) -> Facts:
    """The dispersion relation at the threshold, and a little way to each side of it."""
    branch, vector = threshold.branch, abs(threshold.wave.vector)
    wavenumbers = np.linspace(
        0, 2 * vector if 0 < vector < np.inf else threshold.spectrum.linear.scales.short / 2, 61
    )
    places = (threshold.place + np.array([-_BESIDE, _BESIDE])).clip(0, len(branch.path.points) - 1)
    linears = {branch.value_at(place): branch.linearisation_at(place) for place in places}
    linears[threshold.value] = threshold.spectrum.linear
    values = sorted(value for value, linear in linears.items() if linear.is_smooth_in_space)
    rates = [linears[value].growth_rate(wavenumbers) for value in values]
    return {"wavenumbers": wavenumbers, "values": values, "growth_rates": rates}


def branch_entry(branch: Branch, spectra: list[Spectrum], thresholds: list[Threshold]) -> Facts:
    """A branch's points, with its thresholds put among them. Each threshold is given the stability
    of the point after it."""
    by_place: dict[float, Spectrum] = dict(enumerate(spectra))
    by_place |= {each.place: each.spectrum for each in thresholds if each.branch is branch}
    linears = [by_place[place].linear for place in sorted(by_place)]
    states = np.transpose([linear.state for linear in linears])
    return {
        "values": [next(iter(linear.system.settings.values())) for linear in linears],
        "states": dict(zip(branch.line.system.names, states, strict=True)),
        "stability": [spectra[ceil(place)].stability for place in sorted(by_place)],
    }


def curve_entry(curve: Curve) -> Facts:
    spectra, points = curve.spectra(), curve.path.points
    described = [_describe(curve.threshold, curve.waves[point.tobytes()]) for point in points]
    return {
        "kind": curve.threshold.kind,
        "values": np.transpose(curve.face.values(points.T)),
        "equilibria": [_named(each.linear) for each in spectra],
        "changes_stability": [each.is_at_most_neutral for each in spectra],
    } | {name: [each.get(name) for each in described] for name in ChainMap(*described)}


def _first_modes(
    threshold: Threshold, spectra: list[Spectrum], domain: Domain
) -> list[dict[str, Any]]:
    """The modes of the case's own domain that are first to grow beyond a threshold of the infinite
    domain, in order, with the value at which each does. `spectra` are those of the threshold's
    branch."""
    branch, way = threshold.branch, 1 if threshold.grows_onward else -1
    modes = domain.modes_near(threshold.spectrum.linear, threshold.wave.vector, _MODES_TRIED)
    vectors = np.array([mode.vector for mode in modes])
    onward = np.arange(len(spectra))[::way]
    onward = onward[onward * way > threshold.place * way]
    places, linears = [threshold.place, *onward], [threshold.spectrum.linear]
    linears += [spectra[index].linear for index in onward]

    def place_of(step: float) -> float:
        """On the branch, so many points beyond the threshold."""
        return float(np.interp(step, range(len(places)), places))

    def root(linear: Linearisation, index: int) -> complex:
        return linear.roots_near(wave := vectors[index:][:1], linear.leading_roots(wave)[0])[0]

    def rate(index: int, step: float) -> float:
        linear = branch.linearisation_at(place_of(step))
        return root(linear, index).real / linear.rate_scale

    smooth = (each for each in linears if each.is_smooth_in_space)
    sampled = np.array([each.leading_roots(vectors).real / each.rate_scale for each in smooth])
    # A mode with just the threshold's wavenumber starts at 0, and must count as crossing it.
    sampled[0] = np.minimum(sampled[0], -1e-9)
    firsts = [
        next(zero_crossings(rates, partial(rate, i)), None) for i, rates in enumerate(sampled.T)
    ]
    in_order = sorted((first[0], index) for index, first in enumerate(firsts) if first)
    entries = []
    for step, index in in_order[:_MODES_LISTED]:
        frequency = abs(root(branch.linearisation_at(place := place_of(step)), index).imag)
        facts = {"mode": listed(modes[index].numbers), "value": branch.value_at(place)}
        facts |= {"wavenumber": abs(vectors[index])}
        if frequency > 1e-9 * linears[0].rate_scale:
            facts["frequency"] = frequency
        entries.append(facts)
    return entries
