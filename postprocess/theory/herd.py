"""The theory of the herd model, after Venturino and Petrovskii (2013).

    prey:      B_t = r B (1 - B / K) - a B^alpha V + D_prey ∇²B
    predator:  V_t = (a e B^alpha - m) V           + D_predator ∇²V

Its equilibria have closed forms, and their stability comes from the general linear analysis. What
is nonlinear, the orbits and their extinction, is in herd_orbits.py. All is in the case's units.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpc import worded
from kernels.formulas.language.calculus import Flux
from kernels.formulas.language.scope import Scope
from kernels.formulas.tree import ONE, Field, Variable
from kernels.grid.discretise.herd import SPECIES, Herd
from postprocess.errors import Unanswerable
from postprocess.theory.domain import verdicts
from postprocess.theory.domain.edges import edges_of
from postprocess.theory.domain.stability import Domain
from postprocess.theory.herd_orbits import (
    cycle_range,
    extinction_boundary,
    extinction_time_bound,
    mu_hopf,
    mu_star,
    orbit,
    separatrix,
)
from postprocess.theory.linear.dispersion import POINTS_DRAWN, highest_growing_wavenumber
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.uniform.system import Equation, UniformSystem

__all__ = [
    "Herd",
    "analyze",
    "cycle_range",
    "dispersion",
    "extinction_boundary",
    "extinction_time_bound",
    "mu_hopf",
    "mu_star",
    "orbit",
    "separatrix",
]


def analyze(case: Mapping[str, Any]) -> dict[str, Any]:
    """The facts that `herdsim analyze` prints; docs/reference/theory.md describes them."""
    if not (herd := herd_of(case)):
        raise Unanswerable(
            f"the theory is for a uniform landscape. Use {worded('--set', 'overrides')} to give "
            "each varying parameter one value."
        )
    if not (herd.a and herd.r):
        raise Unanswerable("the theory needs growth and predation: theta, or r and a, above 0.")
    alpha, theta, mu = herd.alpha, herd.r * herd.time_unit, herd.m * herd.time_unit
    system = uniform_system(case, ())
    domain = Domain(case, system) if case.get("edges") else None
    open_domain = domain if domain and domain.is_open else None
    states = {"extinction": (0.0, 0.0), "prey_only": (herd.K, 0.0)}
    if (coexistence := herd.coexistence()) and coexistence[0]:
        states["coexistence"] = coexistence
    linear = {name: Linearisation(system, np.array(state)) for name, state in states.items()}
    star, hopf = mu_star(theta, alpha), mu_hopf(alpha)
    regime = _regime(mu, hopf, star)
    facts = {
        "scaled": {"alpha": alpha, "theta": theta, "mu": mu, "time_unit": herd.time_unit},
        "rho": np.exp(min(np.log(mu) / alpha, 700)) if mu else 0.0,
        "rho_hopf": (1 - alpha) / (2 - alpha),
        "mu_hopf": hopf,
        "mu_star": star,
        "regime_without_space": regime,
        "cycle_prey_range": cycle_range(herd) if regime == "limit cycle" else None,
        "equilibria": {name: _equilibrium(each, open_domain) for name, each in linear.items()},
        "front_speeds": _front_speeds(herd),
        "dispersion": _waves(herd, linear["coexistence"]) if "coexistence" in linear else None,
        "stable_step": _stable_steps(herd, case["domain"]),
        "extinction": _extinction(herd, case["initial"]) if alpha < 1 else None,
    }
    return facts | ({"note": verdicts.OPEN_EDGES} if open_domain else {})


def dispersion(herd: Herd, wavenumbers: ArrayLike) -> NDArray:
    """The growth rate of small waves on the state of coexistence, at each wavenumber."""
    if not (state := herd.coexistence()):
        raise Unanswerable("there is no state of coexistence to disturb.")
    scope = Scope({}, SPECIES, 1)
    system = UniformSystem(scope, _equations(herd.species(), scope))
    return Linearisation(system, np.array(state)).growth_rate(np.asarray(wavenumbers, float))


def borders(case: Mapping[str, Any]) -> dict[str, float]:
    """For phase diagrams: numbers that change sign where theory puts a border, by its label."""
    if not (herd := herd_of(case)):
        return {}
    mu, star = herd.m * herd.time_unit, mu_star(herd.r * herd.time_unit, herd.alpha)
    found = {"μ = 1": mu - 1, "Hopf": mu - mu_hopf(herd.alpha)}
    return found | ({"μ*, without space": mu - star} if star else {})


def equilibrium_levels(case: Mapping[str, Any]) -> tuple[float, ...]:
    """For figures: each species' density in the state of coexistence, if there is one."""
    herd = herd_of(case)
    return (herd and herd.coexistence()) or ()


def herd_of(case: Mapping[str, Any]) -> Herd | None:
    """The case's parameters as numbers, or None if one varies in space or time."""
    scope = Scope(case["parameters"], SPECIES, len(case["domain"]["size"]))
    trees = {name: scope.parameter(name) for name in _own_keys(case)}
    if not all(tree.is_constant for tree in trees.values()):
        return None
    return Herd.from_keys({name: tree.constant() for name, tree in trees.items()})


def _own_keys(case: Mapping[str, Any]) -> set[str]:
    """The model's own parameters, without those that a user added for use in formulas."""
    return set(case["parameters"]) & {"theta", "mu", "D", *(each.name for each in fields(Herd))}


def uniform_system(case: Mapping[str, Any], varied: Collection[str]) -> UniformSystem:
    """The case's equations, with the parameters named in `varied` left open."""
    scope = Scope(case["parameters"], SPECIES, len(case["domain"]["size"]))
    # As a constant, a varied exponent would be folded into the formulas.
    variables = {scope.parameter(name): Variable(name) for name in varied}
    names = _own_keys(case)
    trees = {name: scope.parameter(name).replaced(variables) for name in names}
    species = Herd.from_keys(dict.fromkeys(trees, 1.0)).species(**trees)
    edges, length = edges_of(case, scope, SPECIES), case["domain"]["size"][0]
    return UniformSystem(scope, _equations(species, scope), varied, None, edges, length)


def _equations(species: Sequence[Any], scope: Scope) -> dict[str, Equation]:
    """From the formulas that a simulation solves."""
    return {
        name: Equation(each.reaction, [Flux(ONE, scope.axes, each.diffusion, Field(s))])
        for s, (name, each) in enumerate(zip(SPECIES, species, strict=True))
    }


def _equilibrium(linear: Linearisation, open_domain: Domain | None) -> dict[str, Any]:
    facts: dict[str, Any] = dict(zip(SPECIES, linear.state, strict=True))
    if linear.is_smooth:
        facts |= {"stability": _kind(linear), "eigenvalues": linear.uniform_roots[::-1]}
    else:  # B^alpha has no derivative at B = 0.
        facts["stability"] = "mixed: a saddle, but attracting beyond the separatrix"
    return facts | (verdicts.in_open_domain(linear, open_domain) if open_domain else {})


def _kind(linear: Linearisation) -> str:
    """Its name in the classification of fixed points in a plane."""
    high, low = np.round(linear.uniform_roots.real / linear.rate_scale, 12)
    if not (low and high):
        return "marginal"
    if low < 0 < high:
        return "saddle"
    shape = "focus" if linear.uniform_roots[0].imag else "node"
    return f"stable {shape}" if high < 0 else f"unstable {shape}"


def _waves(herd: Herd, linear: Linearisation) -> dict[str, Any]:
    """Predators do not limit themselves, so there is no Turing band: waves grow only where the
    uniform state is unstable already."""
    diffusivity = max(herd.D_prey, herd.D_predator) or 1
    last_drawn = 3 * np.sqrt(abs(linear.uniform_roots).max() / diffusivity)
    wavenumbers = np.linspace(0, last_drawn, POINTS_DRAWN)
    rates = linear.growth_rate(wavenumbers)
    return {
        "highest_growth_rate": rates.max(),
        "at_wavenumber": wavenumbers[rates.argmax()],
        "unstable_up_to_wavenumber": highest_growing_wavenumber(linear),
        "wavenumbers": wavenumbers,
        "growth_rates": rates,
    }


def _front_speeds(herd: Herd) -> dict[str, float | None]:
    """Fisher's speed 2 √(growth × D): of prey into empty land, and of predators into prey at K."""
    gain = herd.a * herd.e * herd.K**herd.alpha - herd.m
    return {
        "prey": 2 * (herd.r * herd.D_prey) ** 0.5,
        "predator": 2 * (gain * herd.D_predator) ** 0.5 if gain > 0 else None,
    }


def _regime(mu: float, hopf: float, star: float | None) -> str:
    """The attractor of the model without diffusion."""
    if mu >= hopf:
        return "prey only" if mu >= 1 else "coexistence"
    return "limit cycle" if star and mu > star else "extinction"


def _stable_steps(herd: Herd, domain: Mapping[str, Any]) -> dict[str, float | None]:
    """The longest stable steps of Euler's method on the case's grid, if it gives a spacing."""
    if "spacing" not in domain:
        return {"diffusion": None, "with_reactions": None}
    stencil = 2 * len(domain["size"]) / domain["spacing"] ** 2
    diffusion = stencil * max(herd.D_prey, herd.D_predator)
    with_reactions = herd.step_limit(len(domain["size"]), domain["spacing"])
    return {"diffusion": 1 / diffusion if diffusion else None, "with_reactions": with_reactions}


def _extinction(herd: Herd, initial: Mapping[str, Any]) -> dict[str, Any]:
    """Theorem 1 and the true extinction time, for the densities at which the start has both
    species. If it gives none, those are K and e K."""
    levels = [initial.get(name) for name in SPECIES]
    prey, predator = np.multiply(
        [level if isinstance(level, int | float) else 1.0 for level in levels], herd.density_units
    )
    return {
        "boundary_coefficient": extinction_boundary(herd, 1.0),
        "boundary_exponent": 1 - herd.alpha,
        "start": (prey, predator),
        "time_bound": extinction_time_bound(herd, prey, predator),
        "time": orbit(herd, prey, predator, [0, 200 * herd.time_unit])[1],
        "separatrix": separatrix(herd).T,
    }
