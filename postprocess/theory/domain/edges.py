"""A case's boundary conditions: whether a uniform state meets them, and their linearisation."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc import match_name
from kernels.formulas.algebra import factors_of, total_of
from kernels.formulas.language.calculus import Flux
from kernels.formulas.language.scope import Scope
from kernels.formulas.tree import ZERO, Coordinate, Field, MapValue, Node, Time
from postprocess.errors import Unanswerable
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.uniform.system import Edge, UniformSystem

SIDES = {"x": ("left", "right"), "y": ("bottom", "top")}
_AXES = {side: axis for axis, sides in SIDES.items() for side in sides}
_OUTWARD = {"left": -1, "right": 1, "bottom": -1, "top": 1}
_MET = 1e-7  # the relative change in a state that may be needed to meet a condition exactly


def edges_of(case: Mapping[str, Any], scope: Scope, names: Sequence[str]) -> list[Edge]:
    """The boundary conditions in the case's [edges]. A `rate` is the flux rate × (u - value)."""

    def edge(species: int, side: str, keys: Mapping[str, Any]) -> Edge:
        for kind in ("flux", "slope"):
            if kind in keys:
                return Edge(species, side, kind, scope.formula(keys[kind]))
        value = scope.formula(keys.get("value", 0))
        if "rate" in keys:
            leak = scope.formula(keys["rate"]) * (Field(species) - value)
            return Edge(species, side, "flux", leak)
        return Edge(species, side, "value", value)

    return [
        edge(names.index(match_name(name, names)), side, keys)
        for side, given in case.get("edges", {}).items()
        for name, keys in given.items()
    ]


class Condition(NamedTuple):
    """A linearised boundary condition. On one side, a perturbation w obeys `value @ w + slope @ w'
    = 0`, with a row for each species. w' is the derivative along the axis, and w is in natural
    units."""

    value: NDArray
    slope: NDArray

    def among(self, species: NDArray) -> "Condition":
        return Condition(*(matrix[np.ix_(species, species)] for matrix in self))


class Edges:
    """The boundary conditions of all species that move. Where [edges] says nothing, there is no
    flux.

    `walled` are the axes that are not periodic. `touched` are the sides that the habitat reaches,
    with "mask" if it has such a border.

    Edges are *open* if something may cross them, or a drift runs into them. If they are not, every
    uniform state meets them, and so does every uniform perturbation.
    """

    def __init__(self, system: UniformSystem, walled: str, touched: Collection[str]) -> None:
        self._system, self._walled = system, walled
        given = {(edge.species, edge.side): edge for edge in system.edges if edge.side in touched}

        def along(side: str, typed_as: str) -> list[Edge]:
            return [
                given.get((species, typed_as), Edge(species, side, "flux", ZERO))._replace(
                    side=side
                )
                for species in range(len(system.names))
                if any(self._fluxes(species, _AXES[side]))
            ]

        sides = [side for axis in walled for side in SIDES[axis] if side in touched]
        self._at_sides = [edge for side in sides for edge in along(side, side)]
        # A mask's border faces along each axis somewhere.
        facing = [SIDES[axis][0] for axis in system.axes if "mask" in touched]
        self._all = self._at_sides + [edge for side in facing for edge in along(side, "mask")]
        self._on_mask = along(facing[0], "mask") if facing else None
        self.leaky = sorted({edge.species for edge in self._all if _leaks(edge)})
        self.are_open = bool(self.leaky) or any(
            not flux.potential
            for edge in self._all
            for flux in self._fluxes(edge.species, _AXES[edge.side])
        )

    def _fluxes(self, species: int, axis: str) -> Iterator[Flux]:
        """Those of a species along an axis that are not switched off by a coefficient of 0."""
        for flux in self._system.equations[species].fluxes:
            if axis in flux.axes and not (_is_zero(flux.factor) or _is_zero(flux.coefficient)):
                yield flux

    def _residual(self, edge: Edge) -> Node:
        """The part of a condition that has no derivatives. A uniform state must make it 0."""
        if edge.kind != "flux":
            return Field(edge.species) - edge.formula if edge.kind == "value" else -edge.formula
        carried = total_of(
            flux.factor * flux.coefficient
            for flux in self._fluxes(edge.species, _AXES[edge.side])
            if not (flux.potential or _is_slope(flux, Field(edge.species)))
        )
        return carried * -_OUTWARD[edge.side] - edge.formula

    @cached_property
    def _residuals(self) -> list[Node]:
        residuals = list(map(self._residual, self._all))
        if any(tree.has(Coordinate, Time, MapValue) for tree in residuals):
            raise Unanswerable("an edge varies in place or time")
        return residuals

    def _by_species(self, linear: Linearisation) -> NDArray:
        """[edge, species]: the derivatives of the residuals."""
        return linear.by_species(linear.system.gradients(self._residuals, linear.state))

    def are_met_by(self, linear: Linearisation) -> bool:
        """Whether its state is an equilibrium of the case, and not only of the equations."""
        if not self.are_open:
            return True
        system, residuals = linear.system, linear.system.values(self._residuals, linear.state)
        sizes = abs(linear.state) / system.units + system.signed
        allowed = _MET * np.nan_to_num(abs(self._by_species(linear)), posinf=0) @ sizes
        return bool((abs(residuals) <= allowed).all())

    def conditions(self, linear: Linearisation) -> dict[str, Condition]:
        """The linearised conditions, by side, and for "mask"."""
        count, units = len(linear.state), linear.system.units
        found = {
            side: Condition(*np.zeros((2, count, count)))
            for axis in self._walled
            for side in SIDES[axis]
        }
        if not np.isfinite(slopes := self._by_species(linear)).all():
            raise Unanswerable("a formula has no slope there")
        factors = linear.system.flux_factors(linear.state)
        for (species, flux), factor in zip(linear.system.fluxes, factors, strict=True):
            if factor and flux.potential and _is_slope(flux, Field(species)):
                raise Unanswerable("a species multiplies the second derivative of another")
        names = [edge.side for edge in self._at_sides]
        if self._on_mask is not None:  # It stands for the border that faces any way.
            names += ["mask"] * len(self._on_mask)
            found["mask"] = Condition(*np.zeros((2, count, count)))
        diffusion = {
            axis: linear.transport_coefficients(axis)[0].sum(axis=0) for axis in linear.system.axes
        }
        for name, (species, side, kind, _), row in zip(names, self._all, slopes, strict=False):
            found[name].value[species] = row / units[species]
            if kind == "slope":
                found[name].slope[species, species] = _OUTWARD[side]
            elif kind == "flux":
                found[name].slope[species] = -_OUTWARD[side] * diffusion[_AXES[side]][species]
        return found


def _is_slope(flux: Flux, u: Field) -> bool:
    """Whether the term is no divergence of a flux of u, and so carries nothing across an edge.
    Examples are v * ddx(u) and u * ddx(v)."""
    without_u = all(u not in tree.leaves for tree in flux.formulas[1:])
    return flux.factor.has(Field) and (without_u or (flux.coefficient == u and not flux.potential))


def _leaks(edge: Edge) -> bool:
    return edge.kind == "value" or not _is_zero(edge.formula)


def _is_zero(tree: Node) -> bool:
    return any(factor.is_constant and not factor.constant() for factor in factors_of(tree))
