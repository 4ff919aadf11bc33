"""Resolves the names in a case's formulas into its parameters, species, coordinates and time."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from kernels.formulas.language.calculus import DERIVATIVES
from kernels.formulas.language.distant import DistantFields
from kernels.formulas.language.parser import (
    DISTANT,
    MOST_DEPTH,
    MOST_NODES,
    FormulaError,
    Vocabulary,
    parse,
)
from kernels.formulas.tree import Coordinate, Field, MapValue, Name, Node, Number, Parameter, Time

IN_EQUATIONS = (*DERIVATIVES, *DISTANT)


class Scope:
    """A parameter is a number, a formula in x, y, t and other parameters, or else a map. A term is
    a formula that stands wherever its name does. `used` has the names of both that have been met.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        species: Sequence[str],
        ndim: int,
        terms: Mapping[str, float | str] = {},
    ) -> None:
        self._parameters, self._species, self._terms = parameters, list(species), terms
        self.axes = "xy"[:ndim]
        self.distant = DistantFields(species)
        self._resolved: dict[str, Node] = {}
        self._open: list[str] = []
        self.used: set[str] = set()

    def formula(
        self, given: float | str, species: bool = True, functions: Collection[str] = ()
    ) -> Node:
        """`functions` are those that it may use besides the common ones."""
        if not isinstance(given, str):
            return Number(float(given))
        tree = parse(given, self._vocabulary(species, functions)).rewritten(self._resolve)
        if tree.size > MOST_NODES or tree.depth > MOST_DEPTH:
            raise FormulaError(
                f"with its parameters written out, it has over {MOST_NODES} parts or {MOST_DEPTH} "
                "levels"
            )
        return tree

    def check_term(self, name: str) -> None:
        """One that no formula uses, and that might have stood anywhere."""
        anywhere = self._vocabulary(True, IN_EQUATIONS)._replace(review=id, in_weight=True)
        parse(str(self._terms[name]), anywhere, as_term=True)

    def _vocabulary(self, species: bool, functions: Collection[str]) -> Vocabulary:
        names = [*self._parameters, *(self._species if species else ()), *self.axes, "t"]
        return Vocabulary(names, functions, self._terms, self._review)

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

    def _review(self, node: Node) -> None:
        if isinstance(node, Name):
            self.used.add(node.text)
        elif node.op == "ddy" and "y" not in self.axes:
            raise FormulaError("ddy needs a 2D domain")
        else:
            self._resolve(node)

    def _resolve(self, node: Node) -> Node | None:
        if node.op in DISTANT:
            args = [arg.rewritten(self._resolve) for arg in node.args]
            return self.distant.mean(*args) if node.op == "mean" else self.distant.delay(*args)
        if not isinstance(node, Name):
            return None
        if node.text in self._parameters:
            self.used.add(node.text)
            return self.parameter(node.text)
        if node.text in self._species:
            return Field(self._species.index(node.text))
        return Time() if node.text == "t" else Coordinate(node.text)
