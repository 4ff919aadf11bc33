"""Gives the names in a case's formulas their meaning.

The parser leaves every name as a `Name`. Here a species becomes a `Field`, x and y a `Coordinate`,
and t the `Time`. A parameter becomes a `Parameter` if it is a number, its own tree if it is a
formula, and a `MapValue` if it is a map. Means and delays become fields of their own (`distant`).
"""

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
    """The names of one case, through which all its formulas are read.

    A *parameter* is a number, a map, or a formula in x, y, t and other parameters. A *term* is a
    named formula that is written out wherever its name stands, and so may use species too. `used`
    collects the parameters and terms that have been met, so that the rest can be warned of.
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
        self._open: list[str] = []  # the parameters being resolved, to notice a circle
        self.used: set[str] = set()

    def formula(
        self, given: float | str, species: bool = True, functions: Collection[str] = ()
    ) -> Node:
        """The resolved tree of a number or a text. `species` says whether it may use the species,
        and `functions` lists those that it may call besides the common ones."""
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
        """Check the syntax and names of a term that no formula uses, allowing all that any
        could."""
        anywhere = self._vocabulary(True, IN_EQUATIONS)._replace(review=id, in_weight=True)
        parse(str(self._terms[name]), anywhere, as_term=True)

    def _vocabulary(self, species: bool, functions: Collection[str]) -> Vocabulary:
        names = [*self._parameters, *(self._species if species else ()), *self.axes, "t"]
        return Vocabulary(names, functions, self._terms, self._review)

    def parameter(self, name: str) -> Node:
        """The tree that stands for a parameter."""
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
        """The parser shows this each term and special function as it reads it, so that an error can
        point at its place in the text."""
        if isinstance(node, Name):
            self.used.add(node.text)
        elif node.op == "ddy" and "y" not in self.axes:
            raise FormulaError("ddy needs a 2D domain")
        else:
            self._resolve(node)

    def _resolve(self, node: Node) -> Node | None:
        """The rule for `Node.rewritten`: what replaces a name, a mean or a delay."""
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
