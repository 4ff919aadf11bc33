"""A formula as a tree of operations and typed leaves, and its value by NumPy.

`u * (1 - u)` is the operation "multiply" with two arguments: a leaf, and the operation "subtract".
A leaf's class says where its value comes from. Trees never change, so rewriting one makes another,
and equal parts of any trees are one shared object.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from kernels.formulas.operations import OPERATIONS

Offset = tuple[int, int]  # from a cell to another, as (rows, columns)
HERE = (0, 0)
Kind = TypeVar("Kind", bound="Node")

_WORTH_KEEPING = 12  # The value of a part of this size is kept, in case it is used again.


class Node:
    """A leaf, or an operation on other nodes. Arithmetic on nodes builds larger trees."""

    op = ""  # in OPERATIONS; a leaf has none
    args: tuple["Node", ...] = ()
    size = depth = 1  # how many nodes it has, and how many from here to the furthest leaf
    is_constant = False  # Its leaves are all numbers or parameters.

    def __add__(self, other: "Node | float") -> "Node":
        return call("add", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return call("subtract", self, other)

    def __rsub__(self, other: float) -> "Node":
        return call("subtract", other, self)

    def __mul__(self, other: "Node | float") -> "Node":
        return call("multiply", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return call("divide", self, other)

    def __neg__(self) -> "Node":
        return call("negative", self)

    @cached_property
    def ops(self) -> frozenset[str]:
        return frozenset([self.op]).union(*(arg.ops for arg in self.args))

    @cached_property
    def leaves(self) -> frozenset["Node"]:
        return frozenset().union(*(arg.leaves for arg in self.args) if self.args else [{self}])

    def find(self, kind: type[Kind]) -> set[Kind]:
        return {leaf for leaf in self.leaves if isinstance(leaf, kind)}

    def has(self, *kinds: type["Node"]) -> bool:
        return any(isinstance(leaf, kinds) for leaf in self.leaves)

    @property
    def is_static(self) -> bool:
        """Whether it stays the same throughout a run. It may still vary in space."""
        return not self.has(Field, Time)

    def constant(self) -> float:
        """The value of a tree that is constant."""
        return float(evaluate(self, no_leaves))

    def moved(self, by: Offset) -> "Node":
        """The same formula, in another cell."""
        return self.rewritten(lambda node: node.shifted(by) if isinstance(node, Placed) else None)

    def facing(self, toward: Offset) -> "Node":
        """The same formula, for the way from a cell's centre to its face on this side. Only a mean
        over part of a cell tells the sides apart."""
        if not self.args:
            return self
        return self.rewritten(lambda node: None if node.args else node.facing(toward))

    def replaced(self, parts: Mapping[Any, "Node"]) -> "Node":
        return self.rewritten(parts.get)

    def rewritten(
        self, rule: Callable[["Node"], "Node | None"], done: dict["Node", "Node"] | None = None
    ) -> "Node":
        """The tree with each part replaced for which `rule` gives a node. It does not look inside
        a part that it replaces. `done` remembers results, and may be shared between calls."""
        done = {} if done is None else done
        if self not in done:
            if (new := rule(self)) is None and self.args:
                args = tuple([arg.rewritten(rule, done) for arg in self.args])
                new = self if args == self.args else call(self.op, *args)
            done[self] = new or self
        return done[self]


class _Operation(Node):
    """Equal ones are one object, so a part that is used many times over is visited once."""

    def __init__(self, op: str, args: tuple[Node, ...]) -> None:
        self.op, self.args = op, args
        self.size = 1 + sum([arg.size for arg in args])
        self.depth = 1 + max([arg.depth for arg in args])
        self.is_constant = False not in [arg.is_constant for arg in args]

    def __repr__(self) -> str:
        return self._text

    @cached_property
    def _text(self) -> str:
        """It is the same in every process, and so can be a key in the cache. A long one is replaced
        by its digest, since writing out each use of a shared part could take for ever."""
        text = f"{self.op}({', '.join(map(repr, self.args))})"
        return text if len(text) < 400 else f"{self.op}#{hashlib.sha256(text.encode()).hexdigest()}"


_operations: WeakValueDictionary[tuple[str, tuple[Node, ...]], Node] = WeakValueDictionary()


def call(op: str, *args: Node | float) -> Node:
    """The tree that applies one of the OPERATIONS to these arguments."""
    key = op, tuple([arg if isinstance(arg, Node) else Number(float(arg)) for arg in args])
    return _operations.get(key) or _operations.setdefault(key, _Operation(*key))


@dataclass(frozen=True)
class Number(Node):
    value: float
    is_constant = True


@dataclass(frozen=True)
class Parameter(Node):
    """A number that a kernel is given when it runs, so that another value compiles nothing."""

    name: str
    value: float
    is_constant = True


class ProperExponent(Parameter):
    """Known to lie between 0 and 1, and to have a base that is finite and not negative."""


@dataclass(frozen=True)
class Name(Node):
    """As a user typed it. It must be resolved before a tree is compiled."""

    text: str


@dataclass(frozen=True)
class Variable(Node):
    """A value that whoever evaluates or compiles the tree supplies by name."""

    name: str


@dataclass(frozen=True)
class Time(Node):
    pass


@dataclass(frozen=True)
class Noise(Node):
    """A random number in each cell, such as `uniform()` in a start."""

    distribution: str
    count: int  # Each call in a formula draws its own numbers.


@dataclass(frozen=True)
class Placed(Node):
    """A leaf that has a value in each cell. It stands for that in the cell `offset` away."""

    offset: Offset = field(default=HERE, kw_only=True)

    def shifted(self, by: Offset) -> "Placed":
        return replace(self, offset=(self.offset[0] + by[0], self.offset[1] + by[1]))


@dataclass(frozen=True)
class Field(Placed):
    """The value of a species. Means, delays and the like are numbered after the species."""

    species: int


@dataclass(frozen=True)
class Plane(Placed):
    """An array that is computed once, from a formula in place alone."""

    index: int


@dataclass(frozen=True)
class Coordinate(Placed):
    axis: str


@dataclass(frozen=True)
class MapValue(Placed):
    name: str


class Region(MapValue):
    """A map that is an outline. Like a formula in x and y, it varies within a cell."""


ZERO: Node = Number(0.0)
ONE: Node = Number(1.0)


def evaluate(tree: Node, value_of: Callable[[Any], Any]) -> Any:
    """`value_of` is asked for each leaf but numbers and parameters. What is undefined is NaN or
    infinite."""
    with np.errstate(all="ignore"):
        return _value(tree, value_of, {})


def no_leaves(leaf: Node) -> NoReturn:
    raise TypeError(f"{leaf} has no meaning here")


def _value(node: Node, value_of: Callable[[Node], Any], known: dict[Node, Any]) -> Any:
    if not node.args:
        value = node.value if isinstance(node, Number | Parameter) else value_of(node)
        return np.asarray(value, float)
    if node in known:
        return known[node]
    # An `integration.Integration` is its own function.
    function = node.op if callable(node.op) else OPERATIONS[node.op]
    result = function(*[_value(arg, value_of, known) for arg in node.args])
    if node.size >= _WORTH_KEEPING:
        known[node] = result
    return result
