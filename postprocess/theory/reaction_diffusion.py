"""The theory of the model `reaction-diffusion`: the uniform equilibria of the user's equations,
their stability, and the waves that grow on them."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from kernels.formulas.language.calculus import Flux, split
from kernels.formulas.language.parser import NOISES
from kernels.formulas.language.scope import IN_EQUATIONS, Scope
from kernels.formulas.tree import ONE, Coordinate, Field, MapValue
from postprocess.theory.domain import verdicts
from postprocess.theory.domain.edges import edges_of
from postprocess.theory.domain.stability import Domain
from postprocess.theory.linear.dispersion import dispersion_facts
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.roots import UNRESOLVED
from postprocess.theory.uniform.equilibria import find_equilibria
from postprocess.theory.uniform.start_means import StartMeans
from postprocess.theory.uniform.system import Equation, UniformSystem

__all__ = ["analyze"]

_MOST_EQUILIBRIA = 20

_CELLS_FOR_MEANS = 1000  # along a side, over which a start is averaged if the case has no spacing


def analyze(case: Mapping[str, Any]) -> dict[str, Any]:
    """The facts that `herdsim analyze` prints; docs/reference/theory.md describes them."""
    system = uniform_system(case)
    states, domain = find_equilibria(system), Domain(case, system)
    described = {
        str(number): {"state": dict(zip(system.names, state, strict=True))}
        | _stability(Linearisation(system, state), domain)
        for number, state in enumerate(states[:_MOST_EQUILIBRIA], 1)
    }
    notes = []
    if len(states) > _MOST_EQUILIBRIA:
        notes.append(f"only {_MOST_EQUILIBRIA} are shown; they may form a continuum")
    if len(system.conserved):
        notes.append("the reactions conserve a total, which is taken from the start")
    if domain.is_open:
        notes.append(verdicts.OPEN_EDGES)
    notes += system.omissions
    return {"equilibria": described} | ({"note": "; ".join(notes)} if notes else {})


def uniform_system(case: Mapping[str, Any], varied: Collection[str] = ()) -> UniformSystem:
    """The case's equations, with the parameters named in `varied` left open."""
    species, domain = case["species"], case["domain"]
    scope = Scope(case["parameters"], list(species), len(domain["size"]), case.get("terms", {}))

    def equation(keys: Mapping[str, Any], u: Field) -> Equation:
        if "equation" in keys:
            whole = scope.formula(keys["equation"], functions=IN_EQUATIONS)
            return Equation(*split(whole, scope.axes), keys["signed"])
        reaction, diffusion = (
            scope.formula(keys[key], functions=IN_EQUATIONS) for key in ("reaction", "diffusion")
        )
        # Plain diffusion is the flux term 1 * div(diffusion * grad(u)).
        return Equation(reaction, [Flux(ONE, scope.axes, diffusion, u)], keys["signed"])

    equations = {name: equation(keys, Field(s)) for s, (name, keys) in enumerate(species.items())}
    # A start may have random numbers, which count with their means.
    starts = [
        MapValue(name) if isinstance(given, dict) else scope.formula(given, functions=NOISES)
        for name, given in ((name, keys["initial"]) for name, keys in species.items())
    ]
    edges, length = edges_of(case, scope, list(species)), domain["size"][0]
    # The start's means are not worked out for maps, nor for formulas in x and y within a mask.
    unknown = (MapValue, Coordinate) if "mask" in domain else (MapValue,)
    # The table [initial] names a file that holds all species.
    if case["initial"] or any(tree.has(*unknown) for tree in starts):
        system = UniformSystem(scope, equations, varied, None, edges, length)
        if len(system.conserved_weights()):
            system.omissions.append(
                "The reactions conserve a total, which is not worked out for a start from maps, or "
                "one that varies within a mask. So equilibria and thresholds may be missing. Give "
                "each start's mean as a number."
            )
        return system
    spacing = domain.get("spacing") or min(domain["size"]) / _CELLS_FOR_MEANS
    over_cells = domain.get("sampling") == "cells"
    means = StartMeans(starts, domain["size"], spacing, domain.get("origin"), over_cells)
    return UniformSystem(scope, equations, varied, means, edges, length)


def _stability(linear: Linearisation, domain: Domain) -> dict[str, Any]:
    facts = _in_endless_domain(linear)
    if domain.is_open:
        return facts | verdicts.in_open_domain(linear, domain)
    has_band = facts.get("dispersion", {}).get("turing_band")
    return facts | (verdicts.in_closed_domain(linear, domain) if has_band else {})


def _in_endless_domain(linear: Linearisation) -> dict[str, Any]:
    if not linear.is_smooth:
        return {"stability": "not differentiable"}
    # With a delay there are infinitely many roots, so only the leading ones are listed: at least a
    # complex pair. The one with the largest real part comes last.
    eigenvalues = linear.uniform_roots[: max(2, len(linear.state))][::-1]
    if not np.isfinite(eigenvalues).all():
        grows = linear.leading_roots(np.zeros(1))[0].real > 0  # One such root is enough.
        return {"stability": "unstable" if grows else f"unknown: {UNRESOLVED}"}
    stability = verdicts.stability_of(eigenvalues.real.max(initial=-np.inf), linear.rate_scale)
    facts = {"stability": stability, "jacobian": linear.jacobian, "eigenvalues": eigenvalues}
    waves = (
        {"dispersion": dispersion_facts(linear, stability != "unstable")}
        if linear.is_smooth_in_space
        else {}
    )
    return facts | waves
