"""Uniform equilibria of a user's system, and the waves that grow on them."""

from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from kernels.formulas.calculus import Flux, split
from kernels.formulas.parser import NOISES
from kernels.formulas.scope import IN_EQUATIONS, Scope
from kernels.formulas.tree import ONE, Field, MapValue
from postprocess.models.reaction_diffusion.equilibria import find_equilibria
from postprocess.models.reaction_diffusion.linearised import Linearised
from postprocess.models.reaction_diffusion.roots import UNRESOLVED, pace
from postprocess.models.reaction_diffusion.start_means import StartMeans
from postprocess.models.reaction_diffusion.uniform import Equation, UniformSystem

_MOST_EQUILIBRIA = 20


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
    if case["initial"] or "mask" in domain or any(tree.has(MapValue) for tree in starts):
        system = UniformSystem(scope, equations, varied)
        if len(system.conserved_weights()):
            system.left_out.append(
                "The reactions conserve a total, which is not worked out for a mask or a start "
                "from maps, so thresholds may be missing. Give each start's mean as a number."
            )
        return system
    means = StartMeans(starts, domain["size"], domain["spacing"], domain.get("origin"))
    return UniformSystem(scope, equations, varied, means)


def _waves(linear: Linearised) -> dict[str, Any]:
    growth, (drawn, reach) = linear.growth, linear.reach()
    fine = np.geomspace(1e-4 * drawn, reach, 300 if linear.has_delays else 2000)
    rates = growth(fine := np.concatenate([[0], fine]))
    known = np.isfinite(rates).cumprod(dtype=bool)
    fine, rates = fine[known], rates[known]
    best = int(rates.argmax())
    near = fine[max(best - 1, 0)], fine[min(best + 1, len(fine) - 1)]
    accuracy = {"xatol": 1e-10 * drawn}
    peak = minimize_scalar(lambda k: -growth(k), bounds=near, options=accuracy).x if best else 0.0
    band = None
    if rates[0] < 0 < rates.max():
        edges = [
            brentq(growth, *pair)
            for pair, signs in zip(pairwise(fine), pairwise(rates > 0), strict=True)
            if signs[0] != signs[1]
        ]
        band = edges[0], edges[-1] if rates[-1] <= 0 else np.inf
        drawn = 1.5 * band[1]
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


def _stability(linear: Linearised) -> dict[str, Any]:
    if not linear.is_smooth:
        return {"stability": "not differentiable"}
    eigenvalues = linear.uniform_roots[: max(2, len(linear.state))][::-1]
    if not np.isfinite(eigenvalues).all():
        return {"stability": f"unknown: {UNRESOLVED}"}
    lead = round(eigenvalues.real.max(initial=-np.inf) / (pace(linear.jacobian) or 1), 9)
    return {
        "stability": "stable" if lead < 0 else "unstable" if lead else "marginal",
        "jacobian": linear.jacobian,
        "eigenvalues": eigenvalues,
    } | ({"dispersion": _waves(linear)} if linear.has_waves else {})


def analyze(case: Mapping[str, Any]) -> dict[str, Any]:
    system = uniform_system(case)
    states = find_equilibria(system)
    described = {
        str(number): {"state": dict(zip(system.names, state, strict=True))}
        | _stability(Linearised(system, state))
        for number, state in enumerate(states[:_MOST_EQUILIBRIA], 1)
    }
    note = f"only {_MOST_EQUILIBRIA} are shown; they may form a continuum"
    notes = [note] * (len(states) > _MOST_EQUILIBRIA)
    notes += ["the reactions conserve a total, which is taken from the start"] * bool(
        len(system.conserved)
    )
    return {"equilibria": described} | ({"note": "; ".join(notes)} if notes else {})
