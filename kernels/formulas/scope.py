"""Resolves the names in a case's formulas into its parameters, species, coordinates and time."""

from collections.abc import Mapping, Sequence
from typing import Any

from kernels.formulas.parser import MOST_DEPTH, FormulaError, parse
from kernels.formulas.tree import Coordinate, Field, MapValue, Name, Node, Number, Parameter, Time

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
            return Number(float(given))
        names = [*self._parameters, *(self._species if species else ()), *self._place, "t"]
        tree = parse(given, names, noise).rewritten(self._resolve)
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
                    is_number = isinstance(given, int | float)
                    self._resolved[name] = Parameter(name, given) if is_number else MapValue(name)
            finally:
                self._open.pop()
        return self._resolved[name]

    def _resolve(self, node: Node) -> Node | None:
        if not isinstance(node, Name):
            return None
        if node.text in self._parameters:
            self.used.add(node.text)
            return self.parameter(node.text)
        if node.text in self._species:
            return Field(self._species.index(node.text))
        return Time() if node.text == "t" else Coordinate(node.text)
