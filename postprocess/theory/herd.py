"""The herd model's theory, after Venturino and Petrovskii (2013). All is in the case's units."""

from collections.abc import Collection, Mapping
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
from postprocess.theory.domain.domain import Domain
from postprocess.theory.domain.edges import edges_of
from postprocess.theory.herd_orbits import (
    cycle_range,
    extinction_boundary,
    extinction_time_bound,
    mu_hopf,
    mu_star,
    orbit,
    separatrix,
)
from postprocess.theory.linear.linearisation import Linearised
from postprocess.theory.linear.roots import pace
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


def jacobian(herd: Herd, prey: float, predator: float) -> NDArray:
    exposed = herd.a * prey**herd.alpha
    hunting = herd.alpha * exposed / prey * predator
    growth = herd.r * (1 - 2 * prey / herd.K)
    return np.array([[growth - hunting, -exposed], [herd.e * hunting, herd.e * exposed - herd.m]])


def dispersion(herd: Herd, wavenumbers: ArrayLike) -> NDArray:
    """The growth rate of waves on the state of coexistence."""
    if not (state := herd.coexistence()):
        raise Unanswerable("there is no state of coexistence to disturb.")
    damping = np.square(wavenumbers)[..., None, None] * np.diag([herd.D_prey, herd.D_predator])
    return np.linalg.eigvals(jacobian(herd, *state) - damping).real.max(axis=-1)


def front_speeds(herd: Herd) -> dict[str, float | None]:
    """In the continuum: of prey into empty land, and of predators into prey at capacity."""
    gain = herd.a * herd.e * herd.K**herd.alpha - herd.m
    return {
        "prey": 2 * (herd.r * herd.D_prey) ** 0.5,
        "predator": 2 * (gain * herd.D_predator) ** 0.5 if gain > 0 else None,
    }


def _equilibrium(state: tuple[float, float], matrix: NDArray) -> dict[str, Any]:
    eigenvalues = np.sort_complex(np.linalg.eigvals(matrix))
    low, high = np.round(eigenvalues.real / (pace(matrix) or 1), 12)
    kind = ("stable " if high < 0 else "unstable ") + ("focus" if eigenvalues[0].imag else "node")
    kind = "marginal" if not (low and high) else "saddle" if low < 0 < high else kind
    return {"prey": state[0], "predator": state[1], "stability": kind, "eigenvalues": eigenvalues}


def _waves(herd: Herd, matrix: NDArray) -> dict[str, Any]:
    reach = 3 * np.sqrt(
        abs(np.linalg.eigvals(matrix)).max() / (max(herd.D_prey, herd.D_predator) or 1)
    )
    growth = dispersion(herd, wavenumbers := np.linspace(0, reach, 121))
    spreading = herd.D_prey + herd.D_predator
    waves = {"highest_growth_rate": growth.max(), "at_wavenumber": wavenumbers[growth.argmax()]}
    # Waves grow while the trace or the determinant of the damped Jacobian has the wrong sign.
    squares = [matrix[0, 0] / spreading] if spreading else [np.inf * np.sign(matrix[0, 0])]
    terms = herd.D_prey * herd.D_predator, -matrix[0, 0] * herd.D_predator, np.linalg.det(matrix)
    squares += [root.real for root in np.roots(terms) if not root.imag]
    waves |= {"unstable_up_to_wavenumber": np.sqrt(max(squares)) if matrix[0, 0] > 0 else None}
    waves |= {"wavenumbers": wavenumbers, "growth_rates": growth}
    return waves


def _regime(mu: float, hopf: float, star: float | None) -> str:
    if mu >= hopf:
        return "prey only" if mu >= 1 else "coexistence"
    return "limit cycle" if star and mu > star else "extinction"


def herd_of(case: Mapping[str, Any]) -> Herd | None:
    """None if a parameter varies."""
    scope = Scope(case["parameters"], SPECIES, len(case["domain"]["size"]))
    trees = {name: scope.parameter(name) for name in _own_keys(case)}
    if not all(tree.is_constant for tree in trees.values()):
        return None
    return Herd.from_keys({name: tree.constant() for name, tree in trees.items()})


def _own_keys(case: Mapping[str, Any]) -> set[str]:
    """Without those that only formulas use."""
    return set(case["parameters"]) & {"theta", "mu", "D", *(each.name for each in fields(Herd))}


def uniform_system(case: Mapping[str, Any], varied: Collection[str]) -> UniformSystem:
    scope = Scope(case["parameters"], SPECIES, len(case["domain"]["size"]))
    # As a constant, a varied exponent would be folded into the formulas.
    variables = {scope.parameter(name): Variable(name) for name in varied}
    names = _own_keys(case)
    trees = {name: scope.parameter(name).replaced(variables) for name in names}
    species = Herd.from_keys(dict.fromkeys(trees, 1.0)).species(**trees)
    equations = {
        name: Equation(each.reaction, [Flux(ONE, scope.axes, each.diffusion, Field(s))])
        for s, (name, each) in enumerate(zip(SPECIES, species, strict=True))
    }
    edges, length = edges_of(case, scope, SPECIES), case["domain"]["size"][0]
    return UniformSystem(scope, equations, varied, None, edges, length)


def analyze(case: Mapping[str, Any]) -> dict[str, Any]:
    if not (herd := herd_of(case)):
        raise Unanswerable(
            f"the theory is for a uniform landscape. Use {worded('--set', 'overrides')} to give "
            "each varying parameter one value."
        )
    if not (herd.a and herd.r):
        raise Unanswerable("the theory needs growth and predation: theta, or r and a, above 0.")
    alpha, theta, mu = herd.alpha, herd.r * herd.time_unit, herd.m * herd.time_unit
    mixed = {
        "prey": 0.0,
        "predator": 0.0,
        "stability": "mixed: a saddle, but attracting beyond the separatrix",
    }
    equilibria = {
        "extinction": mixed if alpha < 1 else _equilibrium((0.0, 0.0), np.diag([herd.r, -herd.m])),
        "prey_only": _equilibrium((herd.K, 0.0), jacobian(herd, herd.K, 0)),
    }
    waves = None
    if (state := herd.coexistence()) and state[0]:
        equilibria["coexistence"] = _equilibrium(state, matrix := jacobian(herd, *state))
        waves = _waves(herd, matrix)
    star, hopf = mu_star(theta, alpha), mu_hopf(alpha)
    regime = _regime(mu, hopf, star)
    return {
        "scaled": {"alpha": alpha, "theta": theta, "mu": mu, "time_unit": herd.time_unit},
        "rho": np.exp(min(np.log(mu) / alpha, 700)) if mu else 0.0,
        "rho_hopf": (1 - alpha) / (2 - alpha),
        "mu_hopf": hopf,
        "mu_star": star,
        "regime_without_space": regime,
        "cycle_prey_range": cycle_range(herd) if regime == "limit cycle" else None,
        "equilibria": equilibria,
        "front_speeds": front_speeds(herd),
        "dispersion": waves,
        "stable_step": _stable_steps(herd, case["domain"]),
        "extinction": _extinction(herd, case["initial"]) if alpha < 1 else None,
    } | _within_edges(case, equilibria)


def _within_edges(case: Mapping[str, Any], equilibria: Mapping[str, Any]) -> dict[str, Any]:
    """What open edges change."""
    if not case.get("edges"):
        return {}
    system = uniform_system(case, ())
    if not (domain := Domain(case, system)).is_open:
        return {}
    changed = {}
    for name, facts in equilibria.items():
        linear = Linearised(system, np.array([facts[species] for species in SPECIES], float))
        changed[name] = facts | verdicts.in_open_domain(linear, domain)
    return {"equilibria": changed, "note": verdicts.OPEN_EDGES}


def _stable_steps(herd: Herd, domain: Mapping[str, Any]) -> dict[str, float | None]:
    stencil = 2 * len(domain["size"]) / domain["spacing"] ** 2
    diffusion = stencil * max(herd.D_prey, herd.D_predator)
    with_reactions = herd.step_limit(len(domain["size"]), domain["spacing"])
    return {"diffusion": 1 / diffusion if diffusion else None, "with_reactions": with_reactions}


def _extinction(herd: Herd, initial: Mapping[str, Any]) -> dict[str, Any]:
    """From the densities where a preset has both species, or else from K and e K."""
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


def borders(case: Mapping[str, Any]) -> dict[str, float]:
    """For phase diagrams: numbers that change sign where theory puts a border, by its label."""
    if not (herd := herd_of(case)):
        return {}
    mu, star = herd.m * herd.time_unit, mu_star(herd.r * herd.time_unit, herd.alpha)
    found = {"μ = 1": mu - 1, "Hopf": mu - mu_hopf(herd.alpha)}
    return found | ({"μ*, without space": mu - star} if star else {})


def levels(case: Mapping[str, Any]) -> tuple[float, ...]:
    """For figures: each species' density in the state of coexistence, if there is one."""
    herd = herd_of(case)
    return (herd and herd.coexistence()) or ()
