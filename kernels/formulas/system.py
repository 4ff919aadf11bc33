"""A case's parameters and species, as trees in which every name has been resolved.

The leaves that remain are "number", "parameter", "species" (its index), "x", "y", "t", "map" (the
parameter's name), and in a start the noises.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from kernels.formulas.parser import MOST_DEPTH, FormulaError, parse
from kernels.formulas.source import parameter
from kernels.formulas.tree import Node, number

MOST_NODES = 4000  # of a formula, once the parameters' own formulas are put in


class Scope:
    """A parameter is a number, a formula in x, y, t and other parameters, or else a map."""

    def __init__(self, parameters: Mapping[str, Any], species: Sequence[str], ndim: int) -> None:
        self._parameters, self._species, self._place = parameters, list(species), ("x", "y")[:ndim]
        self._resolved: dict[str, Node] = {}
        self._open: list[str] = []
        self.used: set[str] = set()

    def formula(self, given: float | str, species: bool = True, noise: bool = False) -> Node:
        if not isinstance(given, str):
            return number(given)
        names = [*self._parameters, *(self._species if species else ()), *self._place, "t"]
        tree = parse(given, names, noise).with_leaves(self._resolve)
        if tree.size > MOST_NODES or tree.depth > MOST_DEPTH:
            raise FormulaError(
                f"with its parameters written out, it has over {MOST_NODES} parts or {MOST_DEPTH} "
                "levels"
            )
        return tree

    def parameter(self, name: str) -> Node:
        if name not in self._resolved:
            if name in self._open or len(self._open) > 8:
                raise FormulaError(
                    "parameters depend on one another in a circle, or over 8 deep: "
                    f"{' → '.join([*self._open, name])}"
                )
            given = self._parameters[name]
            self._open.append(name)
            try:
                if isinstance(given, str):
                    self._resolved[name] = self.formula(given, species=False)
                else:
                    self._resolved[name] = (
                        parameter(name, given)
                        if isinstance(given, int | float)
                        else Node("map", value=name)
                    )
            finally:
                self._open.pop()
        return self._resolved[name]

    def _resolve(self, leaf: Node) -> Node:
        if leaf.op != "name":
            return leaf
        if leaf.value in self._parameters:
            self.used.add(leaf.value)
            return self.parameter(leaf.value)
        return (
            Node("species", value=self._species.index(leaf.value))
            if leaf.value in self._species
            else Node(leaf.value)
        )
