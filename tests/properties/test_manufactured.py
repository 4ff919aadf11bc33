"""Random smooth solutions, whose sources and edge values SymPy derives, converge as promised.

Every feature of the grid belongs in `Problem` or `Equations`.
"""

import random

import numpy as np
import pytest
import sympy
from scipy.special import j1
from sympy import Rational, cos, exp, pi, sin

from tests.properties.seeds import over_seeds
from tests.runs import state

X, Y, T, COVER = sympy.symbols("x y t cover")
SIDES = {X: ("left", "right"), Y: ("bottom", "top")}
END, MOST_DIFFUSIVITY = 0.05, 4


def _typed(formula):
    return str(formula).replace("Abs", "abs")


class Problem:
    """On the unit line or square, which a mask may cut out of a larger grid.

    Above order 2 it has either plain open edges, or walls at which nothing has a slope.
    """

    def __init__(self, seed, order=2):
        self.random, self.order = random.Random(seed), order
        self.extras = random.Random(f"extras {seed}")  # for the kinds of edge, and slopes
        pick = self.random.choice
        self.axes = pick([[X], [X, Y]])
        self.periodic = self.random.random() < 0.2
        self.mask = None if self.periodic else pick([None, None, "formula", "map"])
        self.method = pick(["euler", "rk3"])
        self.species = sympy.symbols("u v w")[: pick([1, 2, 2, 3])]
        self.signed = {u: self.random.random() < 0.3 for u in self.species}
        self.is_plain = order > 2 and not (self.periodic or self.mask) and pick([0, 1, 1])
        self.is_walled = order > 2 and not (self.periodic or self.is_plain)
        is_closed = self.periodic or self.is_walled
        self.open = {
            (u, side): not is_closed and not (self.mask and side == "right") and pick([0, 1, 1])
            for u in self.species
            for axis in self.axes
            for side in SIDES[axis]
        }
        self.exact = {u: self._solution(u) for u in self.species}
        self.cover = 1 + self._wave(self.axes[-1]) * self._wave(X) / 3
        self.diffusion = {u: self._diffusivity(u) for u in self.species}
        self.reaction = {u: self._reaction(u) for u in self.species}
        self.edges = {
            f"{side}.{u}": self._edge(u, axis, end)
            for u in self.species
            for axis in self.axes
            for end, side in enumerate(SIDES[axis])
            if self.open[u, side] and self.diffusion[u] != 0
        }

    def _number(self, low, high):
        return Rational(self.random.randint(int(10 * low), int(10 * high)), 10)

    def _wave(self, axis):
        if self.is_walled:
            return cos(self.random.choice([1, 2]) * pi * axis)
        return sin((2 * pi if self.periodic else self._number(1, 2)) * axis + self._number(0, 3))

    def _solution(self, u):
        """Flat at each side that is closed."""
        shape = 1
        for axis in self.axes:
            low, high = (self.open[u, side] for side in SIDES[axis])
            if self.periodic or (low and high):
                shape *= self._wave(axis)
            else:
                shape *= cos((self._number(1, 2) if low or high else pi) * (axis - int(low)))
        return (0 if self.signed[u] else 1) + shape * cos(self._number(2, 8) * T + 1) * 2 / 3

    def _diffusivity(self, u):
        if len(self.species) > 1 and self.random.random() < 0.1:
            return sympy.S.Zero
        other = self.random.choice(self.species)
        factors = [1 + self._wave(X) / 3, COVER, 1 + 5 * T, (2 + u**2) / 3, 1 + sin(other) / 3]
        count = 0 if self.is_plain else self.random.randint(0, 2)
        return sympy.prod(self.random.sample(factors, count), self._number(0.3, 1))

    def _reaction(self, u):
        other = self.random.choice(self.species)
        forms = [
            u * (1 - other),
            -u * other / (2 + u**2),
            COVER * exp(-u),
            sympy.sqrt(2 + other) * T,
        ]
        return self.random.choice(forms)

    def _solved(self, formula):
        return sympy.sympify(formula).subs(self.exact).subs(COVER, self.cover)

    def _edge(self, u, axis, end):
        """Its formulas are right on the edge alone, and may use the other species."""
        other = self.random.choice(self.species)
        value = self.exact[u] + 3 * (axis - end)
        if self.is_plain:
            other = self.exact[other]
        elif self.species.index(other) > self.species.index(u):
            value += self.random.choice([0, 1]) * (other - self.exact[other]) / 2
        if self.random.random() < 0.5:
            return {"value": value}
        rate = self.random.choice([sympy.S(3), 2 + axis + 9 * T, 2 + other**2])
        outward = (2 * end - 1) * self._flux(u, axis)
        # It is 0 on the edge, for the solution.
        astray = (
            value - self.exact[u] + (u - self.exact[u]) * self.extras.randint(0, not self.is_plain)
        )
        match self.extras.choice(["rate", "flux", "slope"]):
            case "flux":
                return {"flux": outward + astray}
            case "slope":
                return {"slope": (2 * end - 1) * self.exact[u].diff(axis) - astray}
        return {"rate": rate, "value": value - outward / self._solved(rate)}

    def _flux(self, u, axis):
        return -self._solved(self.diffusion[u]) * self.exact[u].diff(axis)

    def _source(self, u):
        loss = sum(self._flux(u, axis).diff(axis) for axis in self.axes)
        return self.exact[u].diff(T) + loss - self._solved(self.reaction[u])

    def _rates(self, u, source):
        return {"reaction": f"{self.reaction[u]} + {source}", "diffusion": str(self.diffusion[u])}

    def values(self, formula, cells, time=0.0):
        """At the centres of the whole grid."""
        x = (np.arange(cells * 5 // 4 if self.mask else cells) + 0.5) / cells
        y = x[:cells, None] if Y in self.axes else 0.0
        return sympy.lambdify((X, Y, T), formula)(x, y, time) + 0 * (x + y)

    def keys(self, cells, **steps):
        parts, sources = sympy.cse(
            [self._source(u) for u in self.species], sympy.numbered_symbols("part")
        )
        np.save("cover.npy", self.values(self.cover, cells))
        np.save("mask.npy", self.values(X, cells) < 1)
        keys = {
            "model": "reaction-diffusion",
            "parameters": {"cover": {"file": "cover.npy"}} | {str(n): _typed(f) for n, f in parts},
            "domain.size": [1.25 if self.mask else 1, 1][: len(self.axes)],
            "domain.spacing": 1 / cells,
            "domain.order": self.order,
            "domain.boundary": "periodic" if self.periodic else "no-flux",
            "domain.mask": {"formula": "x < 1", "map": {"file": "mask.npy"}}.get(self.mask),
            "time": {"end": END} | steps,
        }
        for u, source in zip(self.species, sources, strict=True):
            keys[f"species.{u}"] = self._rates(u, source) | {
                "initial": str(self.exact[u]),
                "signed": self.signed[u],
            }
        for name, edge in self.edges.items():
            keys[f"edges.{name}"] = {key: str(formula) for key, formula in edge.items()}
        return keys


class Equations(Problem):
    """Typed as equations, with taxis, drift, slopes, cross-diffusion, means and delays."""

    def __init__(self, seed):
        self._moves, self._slopes, self._distant, self._solved_edges = {}, {}, {}, 0
        super().__init__(seed)

    def _diffusivity(self, u):
        """It also draws the other terms: each move is a coefficient and a potential, or an axis."""
        pick, other = self.random.choice, self.random.choice(self.species)
        moves = [
            (-u / (2 + u**2), other),
            (u * (1 - u / 3) / 2, COVER),
            (COVER / 10, other + u * other / 3),
            (pick([-1, 1]) * u * (1 + other / 3), pick(self.axes)),
            (u**2 / 2 + other / 3, pick(self.axes)),
        ]
        self._moves[u] = [(a * self._window(u), f) for a, f in self.random.sample(moves, 2)]
        choices = [1 + X, -COVER, 2 * u - other], [u, u, other], self.axes
        self._slopes[u] = tuple(map(self.extras.choice, choices))
        self._distant[u] = self._mean_or_delay(other)
        return self._number(0.7, 1) * pick([1, COVER])

    def _edge(self, u, axis, end):
        """Each whose density is solved for takes long to compile."""
        edge = super()._edge(u, axis, end)
        if "slope" in edge:
            return {"slope": self._solved(edge["slope"])}
        self._solved_edges += edge.keys() != {"value"}
        return edge if self._solved_edges <= 1 else {"value": self.exact[u]}

    def _window(self, u):
        """It takes a flux to 0 at each wall."""
        walls = [
            (axis - end) * (1 - 2 * end)
            for axis in self.axes
            for end, side in enumerate(SIDES[axis])
            if not (self.periodic or self.open[u, side])
        ]
        return sympy.prod(sympy.tanh(2 * distance) for distance in walls)

    def _mean_or_delay(self, other):
        """As typed, and its exact value."""
        exact = self.exact[other]
        level = 0 if self.signed[other] else 1
        forms = [(f"delay({other}^2, 0.02)", exact.subs(T, (T - 0.02 + abs(T - 0.02)) / 2) ** 2)]
        if self.periodic:
            z = 2 * np.pi * 0.23 * np.sqrt(len(self.axes))
            share = 2 * j1(z) / z if Y in self.axes else np.sin(z) / z
            forms.append((f"mean({other}, 0.23)", level + (exact - level) * share))
        else:
            whole = sympy.integrate(exact, *((axis, 0, 1) for axis in self.axes))
            forms.append((f"mean({other})", whole))
        return self.random.choice(forms)

    def _flux(self, u, axis):
        flux = super()._flux(u, axis)
        for coefficient, potential in self._moves[u]:
            driving = (
                int(potential == axis) if potential in SIDES else self._solved(potential).diff(axis)
            )
            flux -= self._solved(coefficient) * driving
        return flux

    def _source(self, u):
        factor, operand, axis = self._slopes[u]
        sloped = self._solved(factor) * self.exact[operand].diff(axis)
        return super()._source(u) - self._distant[u][1] - sloped

    def _rates(self, u, source):
        moves = [
            f"dd{potential}({a})" if potential in SIDES else f"div(({a}) * grad({potential}))"
            for a, potential in [(self.diffusion[u], u), *self._moves[u]]
        ]
        factor, operand, axis = self._slopes[u]
        terms = [
            *moves,
            f"({factor}) * dd{axis}({operand})",
            self._distant[u][0],
            self.reaction[u],
            source,
        ]
        return {"equation": " + ".join(map(_typed, terms))}


def stable_step(cells):
    return END / np.ceil(END * 8 * MOST_DIFFUSIVITY * cells**2)


def order_in_space(simulate, problem, cells, steps):
    """By species, from these cells and twice as many. `steps` gives each grid's keys of time."""
    errors = []
    for count in (cells, 2 * cells):
        run = simulate(problem.keys(count, **steps(count)))
        assert "warnings" not in run.info
        exact = np.array([problem.values(each, count, END) for each in problem.exact.values()])
        errors.append(abs(state(run) - exact)[..., :count].reshape(len(exact), -1).max(axis=1))
    return np.log2(errors[0] / errors[1])


@pytest.mark.slow
@over_seeds(8)
def test_second_order_in_space_and_the_methods_order_in_time(simulate, seed):
    problem = Problem(seed)

    def steps(cells, parts=1):
        return {"step": stable_step(cells) / parts, "method": problem.method}

    assert order_in_space(simulate, problem, 32, steps) == pytest.approx(2, abs=0.2)
    coarse, half, quarter = (state(simulate(problem.keys(4, **steps(4, n)))) for n in (1, 2, 4))
    order = np.log2(abs(coarse - half).max() / abs(half - quarter).max())
    assert order == pytest.approx({"euler": 1, "rk3": 3}[problem.method], abs=0.2)


@pytest.mark.slow
@over_seeds(9)
def test_each_order_in_space_with_adaptive_steps(simulate, seed):
    problem = Problem(seed, order=(2, 4, 6)[seed % 3])
    found = order_in_space(simulate, problem, 20, lambda _cells: {"tolerance": 1e-12})
    # A species that does not diffuse may have no error of the grid at all.
    spreads = [problem.diffusion[u] != 0 for u in problem.species]
    assert found[spreads] == pytest.approx(problem.order, abs=0.5)


@pytest.mark.slow
@over_seeds(5)
def test_equations_are_second_order_in_space(simulate, seed):
    problem = Equations(seed)

    def steps(cells):
        return {"tolerance": 1e-9} if seed % 2 else {"step": stable_step(cells), "method": "rk3"}

    assert order_in_space(simulate, problem, 32, steps) == pytest.approx(2, abs=0.2)
