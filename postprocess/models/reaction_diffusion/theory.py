"""Uniform equilibria of a user's system, and the waves that grow on them."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar, root

from kernels.formulas.operations import COMPARISONS
from kernels.formulas.scope import Scope
from kernels.formulas.tree import Coordinate, Field, MapValue, Node, Time, evaluate
from postprocess.errors import Unanswerable

_GUESSES_PER_SPECIES = 120
_MOST_EQUILIBRIA = 20


def _truth(condition: Any) -> Any:
    return sympy.Piecewise((1, condition), (0, True))


_SYMBOLIC: dict[str, Callable[..., Any]] = {
    "add": sympy.Add,
    "subtract": lambda a, b: a - b,
    "multiply": sympy.Mul,
    "divide": lambda a, b: a / b,
    "power": sympy.Pow,
    "negative": lambda a: -a,
    "abs": lambda a: sympy.Piecewise((a, a >= 0), (-a, True)),
    "min": lambda a, b: sympy.Piecewise((a, a < b), (b, True)),
    "max": lambda a, b: sympy.Piecewise((a, a > b), (b, True)),
    "log10": lambda a: sympy.log(a, 10),
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
    "mod": lambda a, b: a - b * sympy.floor(a / b),
    "ceil": sympy.ceiling,
    "where": lambda test, a, b: sympy.Piecewise((b, sympy.Eq(test, 0)), (a, True)),
    "and": lambda a, b: _truth(sympy.Ne(a * b, 0)),
    "or": lambda a, b: _truth(sympy.Ne(a**2 + b**2, 0)),
    "not": lambda a: _truth(sympy.Eq(a, 0)),
    **{
        op: lambda a, b, sign=sign: _truth(sympy.Rel(a, b, sign))
        for sign, op in COMPARISONS.items()
    },
}


class _System:
    """The reactions, with their Jacobian by SymPy, which sees only trees and made-up names."""

    def __init__(self, case: Mapping[str, Any]) -> None:
        self.names = list(case["species"])
        scope = Scope(case["parameters"], self.names, len(case["domain"]["size"]))
        self.signed = np.array([keys["signed"] for keys in case["species"].values()])
        self._reactions, self._diffusions = (
            [scope.formula(keys[term]) for keys in case["species"].values()]
            for term in ("reaction", "diffusion")
        )
        trees = *self._reactions, *self._diffusions
        if any(tree.has(Coordinate, Time, MapValue) for tree in trees):
            raise Unanswerable(
                "the theory is for systems that are the same at every place and time. Use --set "
                "to give each varying parameter one value."
            )
        leaves = {leaf for tree in self._reactions for leaf in tree.leaves if leaf.is_constant}
        sizes = np.array(sorted({1.0, *(abs(leaf.constant()) for leaf in leaves)} - {0}))
        self.scales = np.unique(sizes[:, None] / sizes)  # An equilibrium is often such a ratio.
        self._symbols = sympy.symbols(f"u:{len(self.names)}", real=True)
        matrix = sympy.Matrix([self._symbolic(tree) for tree in self._reactions]).jacobian(
            self._symbols
        )
        # Steps have no slope, apart from where they have none that is finite.
        matrix = matrix.replace(
            lambda part: isinstance(part, sympy.Derivative | sympy.Subs | sympy.DiracDelta),
            lambda _: sympy.S.Zero,
        )
        self._jacobian = sympy.lambdify([self._symbols], matrix.tolist(), "numpy")

    def _symbolic(self, node: Node) -> Any:
        if node.is_constant:
            value = node.constant()
            is_whole = value.is_integer() and abs(value) < 1e3
            return sympy.Integer(int(value)) if is_whole else sympy.Float(value, 17)
        if isinstance(node, Field):
            return self._symbols[node.species]
        return (_SYMBOLIC.get(node.op) or getattr(sympy, node.op))(*map(self._symbolic, node.args))

    @staticmethod
    def _values(trees: list[Node], state: NDArray) -> NDArray:
        return np.array([evaluate(tree, lambda field: state[field.species]) for tree in trees])

    def rates(self, state: NDArray) -> NDArray:
        return self._values(self._reactions, state)

    def diffusivities(self, state: NDArray) -> NDArray:
        return self._values(self._diffusions, state)

    def jacobian(self, state: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            return np.array(self._jacobian(state), float)


def _equilibria(system: _System) -> list[NDArray]:
    """By Newton-like searches from many seeded guesses, with some species absent in turn."""
    random, count = np.random.default_rng(0), len(system.names)
    found: list[NDArray] = []
    least = min(1.0, system.scales[0])
    for guess in range(2 * _GUESSES_PER_SPECIES * count):
        present = random.random(count) < 0.7 if guess else np.zeros(count, bool)
        state = present * 10 ** (
            random.uniform(-1.5, 0.5, count) + random.choice([0, 0, 0, -3, 2, 4])
        )
        if guess >= _GUESSES_PER_SPECIES * count:
            state = present * random.choice(system.scales, count) * random.uniform(0.6, 2, count)
        state *= np.where(system.signed, random.choice([-1, 1], count), 1)

        def misfit(values: NDArray, state: NDArray = state, present: NDArray = present) -> NDArray:
            state[present] = values
            return np.nan_to_num(system.rates(state)[present], nan=1e30, posinf=1e30, neginf=-1e30)

        if present.any():
            solution = root(misfit, state[present], options={"xtol": 1e-13, "maxfev": 40 * count})
            state[present] = np.where(
                abs(solution.x) < 1e-9 * abs(state).max(initial=1e-3 * least), 0, solution.x
            )
        # A root is far closer to zero than the rates a little way off.
        nearby = [abs(system.rates(state * (1 + 1e-4 * push))) for push in np.eye(count)]
        around = np.nan_to_num(nearby).max(axis=0)
        is_root = (abs(system.rates(state)) <= 1e-5 * around).all() and abs(state).max() < 1e12
        is_known = any(np.allclose(state, other, 1e-5, 1e-7 * least) for other in found)
        if is_root and (system.signed | (state >= 0)).all() and not is_known:
            found.append(state)
    return sorted(found, key=tuple)


def _waves(jacobian: NDArray, diffusivities: NDArray) -> dict[str, Any]:
    def growth(wavenumber: Any) -> Any:
        return np.linalg.eigvals(
            jacobian - np.square(wavenumber)[..., None, None] * np.diag(diffusivities)
        ).real.max(axis=-1)

    # Beyond this, diffusion outweighs any reaction.
    slowest = diffusivities[diffusivities > 0].min(initial=np.inf if diffusivities.any() else 1)
    reach = np.sqrt((abs(jacobian).sum(axis=1).max() or 1) / slowest)
    fine = reach * np.concatenate([[0], np.geomspace(1e-4, 1, 2000)])
    rates = growth(fine)
    best = int(rates.argmax())
    near = fine[max(best - 1, 0)], fine[min(best + 1, len(fine) - 1)]
    accuracy = {"xatol": 1e-10 * reach}
    peak = minimize_scalar(lambda k: -growth(k), bounds=near, options=accuracy).x if best else 0.0
    band = None
    if rates[0] < 0 < rates.max():
        edges = [
            brentq(growth, *pair)
            for pair, signs in zip(pairwise(fine), pairwise(rates > 0), strict=True)
            if signs[0] != signs[1]
        ]
        band = edges[0], edges[-1] if rates[-1] <= 0 else np.inf
        reach = min(reach, 1.5 * band[1])
    wavenumbers = np.linspace(0, reach, 121)
    return {
        "turing_band": band,
        "highest_growth_rate": growth(peak),
        "at_wavenumber": peak,
        "wavelength": 2 * np.pi / peak if peak else None,
        "wavenumbers": wavenumbers,
        "growth_rates": growth(wavenumbers),
    }


def analyze(case: Mapping[str, Any]) -> dict[str, Any]:
    system = _System(case)
    states, described = _equilibria(system), {}
    for number, state in enumerate(states[:_MOST_EQUILIBRIA], 1):
        jacobian = system.jacobian(state)
        facts: dict[str, Any] = {
            "state": dict(zip(system.names, state, strict=True)),
            "stability": "not differentiable",
        }
        if np.isfinite(jacobian).all():
            eigenvalues = np.sort_complex(np.linalg.eigvals(jacobian))
            lead = round(eigenvalues[-1].real / (abs(jacobian).max() or 1), 9)
            facts |= {
                "stability": "stable" if lead < 0 else "unstable" if lead else "marginal",
                "jacobian": jacobian,
                "eigenvalues": eigenvalues,
            }
            if np.isfinite(diffusivities := system.diffusivities(state)).all():
                facts["dispersion"] = _waves(jacobian, diffusivities)
        described[str(number)] = facts
    note = f"only {_MOST_EQUILIBRIA} are shown; they may form a continuum"
    crowded = {"note": note} if len(states) > _MOST_EQUILIBRIA else {}
    return {"equilibria": described} | crowded
