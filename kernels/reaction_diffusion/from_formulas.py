"""Discretises formulas into a scheme for the stepper.

Whatever varies in space but not in time is computed once, into a "plane" that the kernel reads.
Diffusion is in flux form: each face between two cells has one conductance, which both use, so
nothing is lost between them. A wall's face carries no flux; an open edge is a source in its cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

from kernels.formulas.source import SLOW, Printer, constant_value, is_constant, parameter
from kernels.formulas.tree import Node, call, number
from kernels.reaction_diffusion.row_source import SIDES, Reactions, Transport
from kernels.reaction_diffusion.stepper import Scheme

HUGE = 1e150  # Products of two values stay finite.

Offset = tuple[int, int]


class Edge(NamedTuple):
    """The outward flux is rate (u - value). With no rate, u is held at the value."""

    side: str
    value: Node
    rate: Node | None


@dataclass(frozen=True)
class Species:
    reaction: Node
    diffusion: Node
    edges: tuple[Edge, ...] = ()
    signed: bool = False
    lowest: float = -HUGE
    highest: float = HUGE


def moved(node: Node, offset: Offset) -> Node:
    """The same formula, at a neighbouring cell. A "moved" leaf holds (leaf, offset)."""
    return node.with_leaves(
        lambda leaf: (
            leaf if leaf.op in ("number", "parameter", "t") else Node("moved", value=(leaf, offset))
        )
    )


def is_static(node: Node) -> bool:
    leaves = (leaf.value[0] if leaf.op == "moved" else leaf for leaf in node.leaves())
    return not any(leaf.op in ("species", "t") for leaf in leaves)


class Discretisation:
    """`mask` is 1 in the habitat and 0 outside. A leaf "edge" is 1 in the cells along its side."""

    def __init__(
        self,
        species: Sequence[Species],
        mask: Node | None,
        ndim: int,
        spacing: float,
        step: float,
        method: str,
    ) -> None:
        self._mask, self._sides = mask, dict(list(SIDES.items())[: 2 * ndim])
        self._spacing, self._step = parameter("spacing", spacing), parameter("step", step)
        self._planes: dict[Node, int] = {} if mask is None else {mask: 0}
        self._slow: dict[str, int] = {}
        self._ahead = False
        self._print = Printer(self._supply)

        # By species: the rate at which diffusion and open edges empty a cell, which limits dt.
        self.outflows: list[Node] = []
        increments, transports, numbers = [], [], []
        for index, each in enumerate(species):
            faces = {
                side: self._face(each.diffusion, offset) for side, offset in self._sides.items()
            }
            gain, loss = self._through_edges(each)
            self.outflows.append(reduce(add, faces.values()) + loss)
            rate = (
                each.reaction + gain - loss * Node("species", value=index)
                if each.edges
                else each.reaction
            )
            increments.append(self._increments(rate))
            uniform = is_constant(each.diffusion) and mask is None
            numbers.append(constant_value(each.diffusion) * step / spacing**2 if uniform else 0.0)
            transports.append(
                None
                if uniform and is_static(self.outflows[-1])
                else self._transport(faces, self.outflows[-1])
            )
        parameters = self._print.numbers
        reactions = Reactions(
            increments=tuple(increments),
            slow_terms=tuple(self._slow),
            parameter_count=len(parameters),
            capped=tuple(index for index, each in enumerate(species) if each.highest < HUGE),
            signed=tuple(index for index, each in enumerate(species) if each.signed),
            transports=tuple(transports),
            exponents=tuple(dict.fromkeys(self._print.exponents)),
            masked=mask is not None,
        )
        bounds = tuple(each.lowest for each in species), tuple(each.highest for each in species)
        self.scheme = Scheme(
            reactions, parameters, tuple(numbers), *bounds, method, ndim, step, len(self._planes)
        )
        self.planes = list(self._planes)

    def _face(self, diffusion: Node, offset: Offset) -> Node:
        """D / dx² toward a neighbour. The harmonic mean suits a landscape with sharp borders, but
        would keep a density-dependent diffusion out of empty cells."""
        theirs = moved(diffusion, offset)
        if is_constant(diffusion):
            mean = diffusion
        elif is_static(diffusion):
            mean = call(
                "where", diffusion + theirs, diffusion * theirs * 2 / (diffusion + theirs), 0
            )
        else:
            mean = (diffusion + theirs) / 2
        conductance = mean / (self._spacing * self._spacing)
        if self._mask is None:
            return conductance
        return call("where", self._mask * moved(self._mask, offset), conductance, 0)

    def _through_edges(self, species: Species) -> tuple[Node, Node]:
        """The source gain - loss u. Half a cell and the edge's rate resist in series."""
        gain = loss = number(0)
        for edge in species.edges:
            resistance = self._spacing / (species.diffusion * 2)
            if edge.rate is not None:
                resistance = resistance + number(1) / edge.rate
            along = Node("edge", value=edge.side)
            conductance = number(1) / (resistance * self._spacing)
            gain = gain + call("where", along, conductance * edge.value, 0)
            loss = loss + call("where", along, conductance, 0)
        return gain, loss

    def _transport(self, faces: dict[str, Node], outflow: Node) -> Transport:
        if is_static(outflow):
            # One plane serves both sides of a face.
            planes: dict[str, str] = {
                side: self._plane(faces[side] * self._step)
                for side in ("left", "bottom")
                if side in faces
            }
            planes |= {
                high: f"{planes[low]}_{high}"
                for low, high in (("left", "right"), ("bottom", "top"))
                if low in planes
            }
            return Transport(tuple(planes[side] for side in faces), None)
        sources = tuple(f"spread({self._print(face * self._step)})" for face in faces.values())
        return Transport(sources, f"spread({self._print(outflow * self._step)})")

    def _plane(self, node: Node) -> str:
        return f"m{self._planes.setdefault(node, len(self._planes))}"

    def _supply(self, node: Node) -> str | None:
        if is_static(node):
            return self._plane(node)
        if node.op == "t":
            return "now"
        if node.op == "species":
            return f"u{node.value}"
        if node.op == "moved":
            leaf, offset = node.value
            return f"u{leaf.value}_{next(side for side in SIDES if SIDES[side] == offset)}"
        if node.op in SLOW and self._ahead:
            self._ahead = False
            term = self._print.operation(node)
            self._ahead = True
            return f"s{self._slow.setdefault(term, len(self._slow))}"
        return None

    def _increments(self, rate: Node) -> tuple[tuple[str, str], ...]:
        """Each term of the sum as two factors, with dt in the one that does not change."""
        self._ahead, pairs = True, []
        for factors in _terms(rate, [self._step]):
            still = reduce(Node.__mul__, [factor for factor in factors if is_static(factor)])
            changing = [self._print(factor) for factor in factors if not is_static(factor)]
            # In one order, so that a product that two species share is computed once.
            pairs.append((self._print(still), " * ".join(sorted(changing)) or "1.0"))
        self._ahead = False
        return tuple(pairs)


def _terms(node: Node, factors: list[Node]) -> list[list[Node]]:
    """A sum of products, each with these factors first. Nothing is multiplied out."""
    if is_static(node):
        return [[*factors, node]]
    if node.op in ("add", "subtract"):
        signs = [number(-1)] * (node.op == "subtract")
        return _terms(node.args[0], factors) + _terms(node.args[1], factors + signs)
    return [factors + _factors(node)]


def _factors(node: Node) -> list[Node]:
    if node.op == "multiply":
        return _factors(node.args[0]) + _factors(node.args[1])
    if node.op == "negative":
        return [number(-1), *_factors(node.args[0])]
    if node.op == "divide" and is_static(node.args[1]):
        return [*_factors(node.args[0]), number(1) / node.args[1]]
    return [node]
