"""The swarm's theory in the limit of many prey, after Chen and Kolokolnikov (2014), with its
misprints mended. Equation numbers are the paper's.

Prey attract one another with strength a, and flee a predator with strength b. The predator chases
them with strength c. q and p say how fast those two forces fall with distance. In the steady state
the prey form a ring around the predator, which is stable for c between `c_escape` and `c_hopf`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpc import worded
from kernels.swarm.ring import radius_holding
from postprocess.errors import Unanswerable
from postprocess.theory.swarm_outline import outline

__all__ = [
    "analyze",
    "best_p",
    "c_escape",
    "c_hopf",
    "eigenvalues",
    "outline",
    "ring_density",
    "ring_radii",
]


def ring_radii(a: float, b: float, q: float = 2) -> NDArray:
    """The inner and the outer radius of the steady ring."""
    return radius_holding([0, 1], a, b, q)


def ring_density(radius: ArrayLike, a: float, b: float, q: float = 2) -> NDArray:
    """Eq. (4.3): the share of prey per unit area, between the ring's radii."""
    return a / np.pi - (
        b * (2 - q) / (2 * np.pi * np.power(radius, q)) if b else np.zeros_like(radius)
    )


def _edges(a: float, b: float, p: float) -> tuple[float, float]:
    """The ring's inner and outer radius, each to the power 2 - p, for q = 2."""
    return (b / a) ** (1 - p / 2), ((1 + b) / a) ** (1 - p / 2)


def c_escape(a: float, b: float, p: float) -> float:
    """The paper's c0, Eq. (3.5): below it the ring expels the predator."""
    return b / _edges(a, b, p)[1]


def c_hopf(a: float, b: float, p: float) -> float:
    """Eq. (3.6): above it the ring oscillates. It is infinite for p <= 2."""
    inner, outer = _edges(a, b, p)
    return 1 / (inner - outer) if p > 2 else np.inf


def eigenvalues(a: float, b: float, c: float, p: float) -> NDArray:
    """Those of Eq. (3.4), for shifts of the ring's two edges and of the predator. The eigenvalue 0
    shifts all three together."""
    inner, outer = _edges(a, b, p)
    roots = np.roots([1, 1 - c * (inner - outer), (c * outer - b) / (1 + b)])
    return a * np.concatenate([[0], np.sort_complex(roots)])


def best_p(a: float, b: float) -> float | None:
    """Eq. (4.1): the p with the lowest c_hopf. There is one only if b > a."""
    if b <= a:
        return None
    return float(2 + 2 * np.log(np.log((1 + b) / a) / np.log(b / a)) / np.log((1 + b) / b))


def beyond_the_paper(case: Mapping[str, Any]) -> str | None:
    """What a case has that the theory does not cover, as words for a message; or None."""
    if case["dynamics"].get("rule") == "vicsek":
        return 'dynamics.rule = "vicsek"'
    if "forces" in case:
        return "its own in [forces]"
    if case.get("domain", {}).get("size"):
        return "a box in domain.size"
    return "dynamics.noise" if case["dynamics"].get("noise") else None


def fixed_predators(case: Mapping[str, Any]) -> list[list[float]] | None:
    """The predators' places, if the swarm's centre is held and they were placed and never move."""
    if beyond_the_paper(case):
        return None
    places, fixed = case["initial"].get("predator_positions"), case["dynamics"]["fixed_predators"]
    still = (
        fixed is True
        or (places and fixed and len(set(fixed)) == len(places))
        or not case["parameters"]["c"]
    )
    is_held = case["dynamics"]["hold_center"] and case["parameters"]["a"]
    return places if places and still and is_held else None


def analyze(case: Mapping[str, Any]) -> dict[str, Any]:
    """The facts that `herdsim analyze` prints; docs/reference/theory.md describes them."""
    if other := beyond_the_paper(case):
        raise Unanswerable(f"the theory is for the paper's force laws, and this case has {other}.")
    a, b, c, p, q = (case["parameters"][name] for name in "abcpq")
    if not a:
        raise Unanswerable(
            "with parameters.a = 0 the swarm spreads for ever, and has no steady state."
        )
    if (pack := case["initial"].get("predators")) is None:
        raise Unanswerable(
            "the theory needs the number of predators, which initial.file does not show. Use "
            f"{worded('--set ', '')}initial.preset=ring{worded(' --set', ' and')} "
            "initial.predators=1."
        )
    radii = ring_radii(a, pack * b, q)
    facts: dict[str, Any] = {
        "inner_radius": radii[0],
        "outer_radius": radii[1],
        "density_at_the_edges": ring_density(radii, a, pack * b, q),
    }
    places = fixed_predators(case)
    if _stability_is_known(case):
        low, high = c_escape(a, b, p), c_hopf(a, b, p)
        regime = "chasing or capture" if c > high else "ring" if c > low else "escape or trailing"
        facts |= {"c0": low, "c_hopf": high, "eigenvalues": eigenvalues(a, b, c, p)}
        facts |= {"best_p": best_p(a, b), "regime": regime}
    else:
        facts["note"] = (
            "stability is known only for a free swarm, one moving predator, q = 2, b > 0 and the "
            "first order"
        )
    if places:
        curves = outline(places, a, b, q)
        facts |= {"outline_curves": len(curves), "outline": curves}
    return facts


def _stability_is_known(case: Mapping[str, Any]) -> bool:
    a, b, q = (case["parameters"][name] for name in "abq")
    dynamics, pack = case["dynamics"], case["initial"].get("predators")
    free = not (dynamics["fixed_predators"] or dynamics["hold_center"] or beyond_the_paper(case))
    return bool(a and b and free and (q, pack, dynamics["order"]) == (2, 1, 1))


def borders(case: Mapping[str, Any]) -> dict[str, float]:
    """For phase diagrams: numbers that change sign where theory puts a border, by its label."""
    if not _stability_is_known(case):
        return {}
    a, b, c, p = (case["parameters"][name] for name in "abcp")
    return {"c₀": c - c_escape(a, b, p), "Hopf": c / c_hopf(a, b, p) - 1}
