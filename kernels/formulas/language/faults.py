"""Explains why a formula gave NaN or infinity, in the terms in which the user typed it.

A kernel only reports the cell in which a run failed. Here the formula is evaluated again with that
cell's values, and followed down to the first operation whose arguments are finite and whose result
is not. The message quotes that part and, for the common causes, says how to guard it.
"""

from collections.abc import Callable, Sequence
from math import inf, isfinite

from kernels.formulas.language.parser import COMPARING, INFIX, SIGNED
from kernels.formulas.tree import (
    Coordinate,
    Field,
    MapValue,
    Name,
    Node,
    Number,
    Parameter,
    Time,
    Variable,
    evaluate,
)

_OPERATORS = {op: (precedence, sign) for sign, (precedence, op) in INFIX.items()}
_LONGEST = 200  # characters of a formula that are quoted


def explain_fault(node: Node, leaf: Callable[[Node], float], species: Sequence[str]) -> str | None:
    """The end of a sentence about the formula, such as "divides 1 by 0 ...", or None if its value
    is finite. `leaf` gives the value of each leaf, and `species` the name of each field."""

    def value(part: Node) -> float:
        return float(evaluate(part, leaf))

    def text(part: Node) -> str:
        whole = as_text(part, species)
        return whole if len(whole) <= _LONGEST else f"{whole[:_LONGEST]}..."

    if isfinite(value(node)):
        return None
    while True:
        used = node.args
        if node.op == "where":
            used = (node.args[1] if value(node.args[0]) else node.args[2],)
        if not (wrong := [arg for arg in used if not isfinite(value(arg))]):
            break
        node = wrong[0]
    if not node.args:
        return f"uses {text(node)}, which is {value(node):g}."
    a, b = node.args[0], node.args[-1]
    if node.op in ("divide", "mod") and value(b) == 0:
        return (
            f"divides {value(a):g} by 0 ({value(a):g}/0) in {text(node)}. Guard it, as in "
            f"where({text(b)} != 0, {text(node)}, 0)."
        )
    if node.op in ("sqrt", "power") and value(a) < 0:
        return (
            f"takes the root of a negative number, {value(a):.4g}, in {text(node)}. If that should "
            f"count as 0, write max({text(a)}, 0) under the root."
        )
    if node.op in ("log", "log10"):
        return (
            f"takes the logarithm of {value(a):.4g} in {text(node)}. Guard the term that has it, "
            f"as in where({text(a)} > 0, ..., 0)."
        )
    arguments = " and ".join(f"{value(arg):.4g}" for arg in node.args)
    return f"has no finite value in {text(node)}, of {arguments}."


def as_text(node: Node, species: Sequence[str], weakest: float = 0) -> str:
    """A tree as a user could type it. It is put in brackets if its outermost operator has a lower
    precedence than `weakest`."""
    match node:
        case Number(value):
            text, precedence = f"{value:.15g}", inf if value >= 0 else SIGNED
        case Parameter(name) | MapValue(name) | Coordinate(name) | Name(name) | Variable(name):
            return name
        case Field(index):
            return species[index]
        case Time():
            return "t"
        case Node(op="multiply_add"):
            return as_text(node.args[0] * node.args[1] + node.args[2], species, weakest)
        case Node(op="negative"):
            text, precedence = f"-{as_text(node.args[0], species, SIGNED)}", SIGNED
        case Node(op="not"):
            text, precedence = f"not {as_text(node.args[0], species, COMPARING)}", COMPARING - 1
        case Node(op=op) if op in _OPERATORS:
            precedence, sign = _OPERATORS[op]
            left = as_text(
                node.args[0], species, precedence + (precedence == COMPARING or sign == "^")
            )
            text = f"{left} {sign} {as_text(node.args[1], species, precedence + 1)}"
        case _:
            return f"{node.op}({', '.join(as_text(arg, species) for arg in node.args)})"
    return f"({text})" if precedence < weakest else text
