"""Uniform equilibria of a user's system, and the waves that grow on them."""

from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from kernels.formulas.language.calculus import Flux, split
from kernels.formulas.language.parser import NOISES
from kernels.formulas.language.scope import IN_EQUATIONS, Scope
from kernels.formulas.tree import ONE, Coordinate, Field, MapValue
from postprocess.theory.domain import verdicts
from postprocess.theory.domain.domain import Domain
from postprocess.theory.domain.edges import edges_of
from postprocess.theory.linear.linearisation import Linearised
from postprocess.theory.linear.roots import UNRESOLVED
from postprocess.theory.uniform.equilibria import find_equilibria
from postprocess.theory.uniform.start_means import StartMeans
from postprocess.theory.uniform.system import Equation, UniformSystem

__all__ = ["analyze"]

_MOST_EQUILIBRIA = 20
_ROUNDING = 1e-12  # of the reactions' pace


def uniform_system(case: Mapping[str, Any], varied: Collection[str] = ()) -> UniformSystem:
    species, domain = case["species"], case["domain"]
    scope = Scope(case["parameters"], list(species), len(domain["size"]), case.get("terms", {}))

    def equation(keys: Mapping[str, Any], u: Field) -> Equation:
        if "equation" in keys:
            whole = scope.formula(keys["equation"], functions=IN_EQUATIONS)
            return Equation(*split(whole, scope.axes), keys["signed"])
        reaction, diffusion = (
            scope.formula(keys[key], functions=IN_EQUATIONS) for key in ("reaction", "diffusion")
        )
        return Equation(reaction, [Flux(ONE, scope.axes, diffusion, u)], keys["signed"])

    equations = {name: equation(keys, Field(s)) for s, (name, keys) in enumerate(species.items())}
    starts = [
        MapValue(name) if isinstance(given, dict) else scope.formula(given, functions=NOISES)
        for name, given in ((name, keys["initial"]) for name, keys in species.items())
    ]
    edges, length = edges_of(case, scope, list(species)), domain["size"][0]
    unknown = (MapValue, Coordinate) if "mask" in domain else (MapValue,)
    if case["initial"] or any(tree.has(*unknown) for tree in starts):
        system = UniformSystem(scope, equations, varied, None, edges, length)
        if len(system.conserved_weights()):
            system.left_out.append(
                "The reactions conserve a total, which is not worked out for a start from maps, or "
                "one that varies within a mask. So equilibria and thresholds may be missing. Give "
                "each start's mean as a number."
            )
        return system
    means = StartMeans(starts, domain["size"], domain["spacing"], domain.get("origin"))
    return UniformSystem(scope, equations, varied, means, edges, length)


def _waves(linear: Linearised, is_stable: bool) -> dict[str, Any]:
    growth, reach = linear.growth, linear.reach
    fine = np.geomspace(1e-4 * reach.long, reach.last, 300 if linear.has_delays else 1500)
    rates = growth(fine := np.concatenate([[0], fine]))
    known = np.isfinite(rates).cumprod(dtype=bool)
    fine, rates, rounding = fine[known], rates[known], _ROUNDING * linear.pace
    best = int((rates > rates.max() - rounding).argmax())
    near = fine[max(best - 1, 0)], fine[min(best + 1, len(fine) - 1)]
    accuracy = {"xatol": 1e-10 * near[1]}
    peak = minimize_scalar(lambda k: -growth(k), bounds=near, options=accuracy).x if best else 0.0
    band, drawn = None, reach.short
    # A conserved total neither grows nor decays, so the very longest waves may be those that grow.
    if is_stable and (grows := rates[1:] > rounding).any():
        edges = [0.0] if grows[0] and _is_singular(linear) else []
        edges += [
            brentq(lambda k: growth(k) - rounding, *pair, xtol=1e-14 * pair[1])
            for pair, signs in zip(pairwise(fine), pairwise(rates > rounding), strict=True)
            if signs[0] != signs[1]
        ]
        band = edges[0], np.inf if grows[-1] else edges[-1]
        drawn = 1.5 * band[1] if band[1] < np.inf else reach.last
    wavenumbers = np.linspace(0, min(drawn, fine[-1]), 121)
    note = f"wavenumbers above {fine[-1]:.3g} are left out: {UNRESOLVED}"
    return {
        "turing_band": band,
        "highest_growth_rate": growth(peak),
        "at_wavenumber": peak,
        "wavelength": 2 * np.pi / peak if peak else None,
        "wavenumbers": wavenumbers,
        "growth_rates": growth(wavenumbers),
    } | ({} if known.all() else {"note": note})


def _is_singular(linear: Linearised) -> bool:
    """Whether the longest waves may grow though a uniform change does not."""
    is_neutral = linear.growth(0) > -_ROUNDING * linear.pace
    return is_neutral or any(not mean.radius for mean in linear.means)


def _in_endless_domain(linear: Linearised) -> dict[str, Any]:
    if not linear.is_smooth:
        return {"stability": "not differentiable"}
    eigenvalues = linear.uniform_roots[: max(2, len(linear.state))][::-1]
    if not np.isfinite(eigenvalues).all():
        grows = linear.leading(np.zeros(1))[0].real > 0  # One such root is enough.
        return {"stability": "unstable" if grows else f"unknown: {UNRESOLVED}"}
    stability = verdicts.stability_of(eigenvalues.real.max(initial=-np.inf), linear.pace)
    facts = {"stability": stability, "jacobian": linear.jacobian, "eigenvalues": eigenvalues}
    waves = {"dispersion": _waves(linear, stability != "unstable")} if linear.has_waves else {}
    return facts | waves


def _stability(linear: Linearised, domain: Domain) -> dict[str, Any]:
    facts = _in_endless_domain(linear)
    if domain.is_open:
        return facts | verdicts.in_open_domain(linear, domain)
    has_band = facts.get("dispersion", {}).get("turing_band")
    return facts | (verdicts.in_closed_domain(linear, domain) if has_band else {})


def analyze(case: Mapping[str, Any]) -> dict[str, Any]:
    system = uniform_system(case)
    states, domain = find_equilibria(system), Domain(case, system)
    described = {
        str(number): {"state": dict(zip(system.names, state, strict=True))}
        | _stability(Linearised(system, state), domain)
        for number, state in enumerate(states[:_MOST_EQUILIBRIA], 1)
    }
    note = f"only {_MOST_EQUILIBRIA} are shown; they may form a continuum"
    notes = [note] * (len(states) > _MOST_EQUILIBRIA)
    notes += ["the reactions conserve a total, which is taken from the start"] * bool(
        len(system.conserved)
    )
    notes += [verdicts.OPEN_EDGES] * domain.is_open + system.left_out
    return {"equilibria": described} | ({"note": "; ".join(notes)} if notes else {})
