"""Parses a formula by precedence. Anything that is not listed here is refused, with its place."""

import re
import unicodedata
from collections.abc import Collection
from difflib import get_close_matches
from math import isfinite, pi
from typing import NamedTuple

from kernels.formulas.operations import COMPARISONS, FUNCTIONS
from kernels.formulas.tree import Name, Node, Noise, Number, call

MOST_CHARACTERS = 2000
MOST_DEPTH = 64
LARGEST_EXPONENT = 100
KEYWORDS = ("and", "or", "not")
NOISES = ("uniform", "normal")

_NAME = r"[^\W\d²³]+(?:[^\W²³]*)"
_TOKEN = re.compile(
    rf"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)|(?P<name>{_NAME})|(?P<sign>\*\*|[<>=!]=|\S)"
)
_AS_MEANT = {
    "**": "^",
    "−": "-",
    "–": "-",
    "·": "*",
    "×": "*",
    "≤": "<=",
    "≥": ">=",
    "&": "and",
    "|": "or",
}
COMPARING, SIGNED = 4, 7
# By sign: how tightly it binds, and its operation.
INFIX = {
    "or": (1, "or"),
    "and": (2, "and"),
    "+": (5, "add"),
    "-": (5, "subtract"),
    "*": (6, "multiply"),
    "/": (6, "divide"),
    "^": (8, "power"),
}
INFIX |= {sign: (COMPARING, op) for sign, op in COMPARISONS.items()}


class FormulaError(ValueError):
    """Its text says what is wrong, and where."""


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


def canonical(name: str) -> str:
    """The micro sign and Greek mu, say, are one name."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    return bool(re.fullmatch(_NAME, text)) and text not in KEYWORDS


def parse(text: str, names: Collection[str], noise: bool = False) -> Node:
    """`names` are those that it may use besides pi. Each call of a noise is a numbered leaf."""
    if len(text) > MOST_CHARACTERS:
        raise FormulaError(f"it has {len(text)} characters, and the limit is {MOST_CHARACTERS}")
    parser = _Parser(text, {canonical(name): name for name in names}, noise)
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str, names: dict[str, str], noise: bool) -> None:
        self._text, self._names, self._noise, self._noises = text, names, noise, 0
        found = [
            _Token(m.lastgroup or "", _AS_MEANT.get(m[0], m[0]), m.start())
            for m in _TOKEN.finditer(text)
        ]
        self._tokens = [_Token("end", "", len(text)), *reversed(found)]

    def _error(self, token: _Token, problem: str) -> FormulaError:
        before, after = self._text[max(0, token.at - 20) : token.at], self._text[token.at :][:20]
        return FormulaError(f'{problem}, at character {token.at + 1}: "{before}>>>{after}"')

    def expect(self, text: str) -> None:
        token = self._tokens.pop()
        if token.text != text:
            if token.kind in ("name", "number") or token.text == "(":
                raise self._error(token, "an operator such as * is missing")
            problem = (
                f"{text} is missing" if token.kind == "end" else f"{token.text} cannot stand here"
            )
            raise self._error(token, problem)

    def expression(self, weakest: int, depth: int) -> Node:
        if depth > MOST_DEPTH:
            raise self._error(self._tokens[-1], f"it is nested more than {MOST_DEPTH} deep")
        left, compared = self._operand(depth), None
        while (strength := INFIX.get(self._tokens[-1].text, (0, ""))[0]) > weakest:
            token = self._tokens.pop()
            op = INFIX[token.text][1]
            right = self.expression(SIGNED if op == "power" else strength, depth + 1)
            is_typed_exponent = op == "power" and right.is_constant
            if is_typed_exponent and not abs(right.constant()) <= LARGEST_EXPONENT:
                raise self._error(token, f"an exponent may be at most {LARGEST_EXPONENT} in size")
            if strength == COMPARING and compared:  # a < b < c
                left = call("and", left, call(op, compared, right))
            else:
                left = call(op, left, right)
            compared = right if strength == COMPARING else None
            if left.depth > MOST_DEPTH:
                raise self._error(token, f"it is nested more than {MOST_DEPTH} deep")
        return left

    def _operand(self, depth: int) -> Node:
        token = self._tokens.pop()
        if token.text in ("+", "-", "not"):
            inner = self.expression(COMPARING - 1 if token.text == "not" else SIGNED, depth + 1)
            op = {"-": "negative", "not": "not"}.get(token.text)
            return call(op, inner) if op else inner
        if token.text == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        if token.kind == "number":
            if not isfinite(float(token.text)):
                raise self._error(token, "the number is too large")
            return Number(float(token.text))
        if token.kind != "name" or token.text in KEYWORDS:
            if token.kind == "end":
                raise self._error(token, "a number or a name is missing")
            raise self._error(token, f"{token.text} cannot stand here")
        name = canonical(token.text)
        may_be_called = name not in self._names or name in (*FUNCTIONS, *NOISES)
        if self._tokens[-1].text == "(" and may_be_called:
            return self._call(token, depth)
        if name in self._names:
            return Name(self._names[name])
        if name in ("pi", "π"):
            return Number(pi)
        raise self._error(token, f"the name {token.text} is unknown{_advice(name, self._names)}")

    def _call(self, token: _Token, depth: int) -> Node:
        if token.text in NOISES and not self._noise:
            raise self._error(token, "noise is only for a start")
        if token.text not in (*FUNCTIONS, *NOISES):
            advice = _advice(token.text, [*FUNCTIONS, *NOISES])
            raise self._error(token, f"the function {token.text} is unknown{advice}")
        self._tokens.pop()
        args = [] if self._tokens[-1].text == ")" else [self.expression(0, depth + 1)]
        while self._tokens[-1].text == ",":
            self._tokens.pop()
            args.append(self.expression(0, depth + 1))
        self.expect(")")
        if len(args) != (wanted := FUNCTIONS.get(token.text, 0)):
            raise self._error(token, f"{token.text} takes {wanted} argument(s), not {len(args)}")
        if token.text in NOISES:
            self._noises += 1
            return Noise(token.text, self._noises)
        return call(token.text, *args)


def _advice(typed: str, known: Collection[str]) -> str:
    close = [name for name in known if name.lower() == typed.lower()] or get_close_matches(
        typed, known, n=1
    )
    return f" (did you mean {close[0]}?)" if close else f" (there are {', '.join(known)})"
