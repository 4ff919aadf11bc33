"""The claims of Chen and Kolokolnikov (2014), beside our results.

c is the predator's strength. Below c₀ the swarm escapes. Above it the prey form a ring around the
predator, which loses its stability at c_hopf.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import hypot

import numpy as np
from matplotlib.path import Path
from scipy.optimize import brentq, minimize_scalar

from jobs.reproduce.claims import Claim, exact, measured, trend, verdict
from jobs.reproduce.results import Results, grouped
from postprocess import Run
from postprocess.measures import Estimate, growth_rate, mean, radial_density, threshold
from postprocess.measures.estimates import zero_crossing
from postprocess.measures.radial import ring_edges, separate_parts
from postprocess.theory.swarm import c_hopf, outline

METHOD = (
    "The paper's radii and thresholds are for infinitely many prey. A radius may differ by half "
    "the spacing of our prey. A threshold is where the measured growth rate of a nudge to the ring "
    "changes sign, and its error includes the change from a swarm a quarter the size. Our copy of "
    "the paper lacks the values printed inside its figures, so for Figs. 2, 3 and 7 we chose c, b, "
    "q and d ourselves where the text gives none."
)
_TRANSIENT = 15.0  # the time before which no growth rate is fitted
_FINITE = "The theory is for a vanishing nudge and infinitely many prey; ours are finite."


def claims(results: Results) -> Iterator[Claim]:
    yield from _regimes(results)
    yield from _rings(results)
    yield from _sensitivity()
    yield from _captures(results)
    yield from _extensions(results)


def growth_rates(results: Results, name: str) -> dict[tuple[int, str], list[tuple[float, float]]]:
    """By the number of prey and the nudge: (c, the growth rate of the predator's offset)."""
    return grouped(
        (
            (row["prey"], str(row["predator_positions"])),
            (row["c"], growth_rate(run.series["time"], run.series["offset"], _TRANSIENT)),
        )
        for row, run in results.runs(name)
    )


def _threshold(results: Results, name: str) -> Estimate:
    """The c at which a perturbation of the ring begins to grow, for the largest swarm. Its error
    includes the change from the next smaller one."""
    crossings = grouped(
        (prey, zero_crossing(*np.transpose(rates)))
        for (prey, _), rates in growth_rates(results, name).items()
    )
    fewer, most = map(mean, list(crossings.values())[-2:])
    return Estimate(most.value, hypot(most.error, most.value - fewer.value))


def _regimes(results: Results) -> Iterator[Claim]:
    rows = results.rows("fig-2") + results.rows("fig-2-strong")
    regimes = ("escape", "ring", "chasing", "chasing", "capture")
    for number, (row, regime) in enumerate(zip(rows, regimes, strict=True), 1):
        yield Claim(f"Fig. 2, row {number}: regime at c = {row['c']}", regime, row["outcome"])
    escape, hopf = _threshold(results, "escape"), _threshold(results, "hopf")
    yield measured("Eq. (3.5): c₀, by simulation", 0.2190, 5e-5, escape, _FINITE)
    reason = "A misprint, with two digits swapped: Eq. (3.5) and Fig. 2 have 0.2190."
    yield measured("After Eq. (1.3): c₀ as printed there", 0.2910, 5e-5, escape, reason)
    yield measured("Eq. (3.6): c_hopf, by simulation", 0.7557, 5e-5, hopf, _FINITE)


def printed_radii(a: float, b: float, q: float, share_of_b: float = 0.5) -> tuple[float, float]:
    """Eq. (4.4), which has b/2 where the integral of Eq. (4.3) has b."""
    inner = (b / a) ** (1 / q)

    def excess(outer: float) -> float:
        return (
            a * (outer**2 - inner**2) - share_of_b * b * (outer ** (2 - q) - inner ** (2 - q)) - 1
        )

    return inner, brentq(excess, inner, 10 * (inner + a**-0.5))


def _rings(results: Results) -> Iterator[Claim]:
    """Fig. 3: the radii of the ring of prey, and how its density varies."""
    for letter, slope in (("a", None), ("b", "falls"), ("c", "rises")):
        run = results.run(f"fig-3{letter}")
        prey, (a, b, q) = run.frame("prey"), (run.case["parameters"][name] for name in "abq")
        where, tolerance = f"Fig. 3{letter}, q = {q:g}", _spacing(run) / 2
        (inner, outer), printed = ring_edges(prey), printed_radii(a, b, q)
        yield Claim(f"{where}: inner radius", printed[0], inner, tolerance)
        reason = "Eq. (4.4) is misprinted: integrating Eq. (4.3) gives b, not b/2."
        yield Claim(f"{where}: outer radius", printed[1], outer, tolerance, reason=reason)
        if slope:
            mended = printed_radii(a, b, q, share_of_b=1)[1]
            yield Claim(f"{where}: outer radius, with Eq. (4.4) mended", mended, outer, tolerance)
            halves = radial_density(prey, bins=np.linspace(inner, outer, 3))[1]
            yield trend(f"{where}: density, from the inner half outward", slope, exact(halves))


def _spacing(run: Run) -> float:
    """The typical distance between neighbouring prey."""
    return float(np.sqrt(np.pi / (run.case["parameters"]["a"] * run.shape("prey")[0])))


def _sensitivity() -> Iterator[Claim]:
    """Fig. 5: how c_hopf depends on the exponent p of the predator's attraction."""

    def best_p(b: float) -> float:
        return float(minimize_scalar(lambda p: c_hopf(1, b, p), bounds=(2.01, 30)).x)

    for b, expected in ((0.5, "no"), (2, "yes")):
        yield Claim(f"Fig. 5: c_hopf has a minimum, for b = {b}", expected, verdict(best_p(b) < 29))
    yield Claim(
        "Eq. (4.1): the p with the lowest c_hopf, for b = 2",
        2 + 2 * np.log(np.log(3) * np.log(2)) / np.log(3 / 2),
        best_p(2),
        0.001,
        reason="A misprint: the two inner logarithms must be divided, not multiplied.",
    )


def catch_thresholds(results: Results) -> dict[int, Estimate]:
    """By the number of prey: the c above which the predator catches one."""
    runs = grouped((r["prey"], (r["c"], r["outcome"] == "capture")) for r in results.rows("catch"))
    return {prey: threshold(*np.transpose(pairs)) for prey, pairs in runs.items()}


def _captures(results: Results) -> Iterator[Claim]:
    rates = []
    for _, run in results.runs("fig-6"):
        times, quarter = run.events["time"], run.shape("prey")[0] // 4
        marks = [
            times[n] if n < len(times) else np.inf for n in (0, quarter, 2 * quarter, 3 * quarter)
        ]
        rates.append([quarter / (end - start) for start, end in pairwise(marks)])
    claim = "Fig. 6: captures per unit time, as 200 prey fall to 150, 100 and 50"
    yield trend(claim, "rises", [mean(each) for each in np.transpose(rates)])
    found = catch_thresholds(results)
    reason = (
        "The paper gives neither its start nor how long it waited. We start from the ring and wait "
        "until t = 150; a random start can catch by luck at a lower c."
    )
    for prey, value in ((50, 0.9), (100, 1.1), (200, 1.4)):
        yield measured(f"Section 4: c_catch for N = {prey}", value, 0.05, found[prey], reason)
    yield trend("Section 4: c_catch, over N = 50, 100, 200", "rises", list(found.values()))


def _extensions(results: Results) -> Iterator[Claim]:
    """Figs. 7 and 8: two predators, and particles with inertia."""
    parts = {}
    for row, run in results.runs("fig-7"):
        places, prey = row["predator_positions"], run.frame("prey")
        parts[places[1][0]] = separate_parts(prey, 3 * _spacing(run))
        curves = outline(places, *(run.case["parameters"][name] for name in "abq"))
        inside = sum(Path(curve).contains_points(prey).astype(int) for curve in curves) % 2
        claim = f"Fig. 7: share of prey within the continuum's outline, at d = {places[1][0]:g}"
        detail = "The outline is good to a hundredth of the swarm's size, so to about 0.02 in area."
        yield Claim(claim, 1, np.mean(inside), 0.02, detail)
    counts = list(parts.values())
    yield Claim(
        "Section 4.2: the swarm splits in two as d is",
        "decreased",
        {1: "increased", -1: "decreased", 0: "neither"}[np.sign(counts[-1] - counts[0])],
        detail="; ".join(f"{count} part(s) at d = {d:g}" for d, count in parts.items()) + ".",
        reason="Probably a slip of wording: two predators close together act as one.",
    )
    yield _boundary_integral(results.run("fig-3a"))
    for name, which in (("fig-8", "mended"), ("fig-8-as-printed", "as printed")):
        run = results.run(name)
        start, prey = run.frame("predator", 0)[0], run.frame("prey", 0)
        toward = (run.frame("predator", 1)[0] - start) @ (prey.mean(axis=0) - start) > 0
        claim = f"Fig. 8: the predator sets off toward the prey, with Eq. (4.8) {which}"
        reason = "A slip of sign: the force must point along x_k − z."
        yield Claim(claim, "yes", verdict(toward), reason=reason)


def _boundary_integral(run: Run) -> Claim:
    """Eq. (4.6) gives the prey's repulsion as an integral around the swarm's edges. This compares
    it with the sum over our prey. Positions are complex numbers here."""
    prey = run.frame("prey") @ (1, 1j)
    place, normals = 2.0, np.exp(2j * np.pi * np.arange(360) / 360)
    inner, outer = printed_radii(*(run.case["parameters"][name] for name in "abq"))
    integral = sum(
        sign * 2 * np.pi * radius * np.mean(np.log(abs(place - radius * normals)) * normals.real)
        for sign, radius in ((1, outer), (-1, inner))
    )
    return Claim(
        "Eq. (4.6): the prey's repulsion at distance 2 from the centre of Fig. 3a",
        integral / (np.pi * (outer**2 - inner**2)),
        np.mean(1 / (place - (prey - prey.mean()))).real,
        _spacing(run) / 2,
        reason="A slip of sign: with the outward normal, the boundary integral takes a minus.",
    )
