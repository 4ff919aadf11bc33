"""Parses a formula by precedence. Anything that is not listed here is refused, with its place."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from math import isfinite, pi
from typing import NamedTuple

from kernels.formulas.language.calculus import BARE_GRADIENT, DERIVATIVES, is_vector, misuse
from kernels.formulas.operations import COMPARISONS, FUNCTIONS
from kernels.formulas.tree import Name, Node, Noise, Number, Variable, call

MOST_CHARACTERS = 2000
MOST_DEPTH = 64
MOST_NODES = 4000  # of a formula, once those of its terms and parameters are put in
LARGEST_EXPONENT = 100
KEYWORDS = ("and", "or", "not")
NOISES = ("uniform", "normal")
DISTANT = ("mean", "delay")
DISTANCE = Variable("r")  # in the weight of a mean

# By function: how many arguments it may have.
_ARITIES: dict[str, tuple[int, ...]] = {name: (count,) for name, count in FUNCTIONS.items()}
_ARITIES |= dict.fromkeys(NOISES, (0,))
_ARITIES |= dict.fromkeys(DERIVATIVES, (1,)) | {"mean": (1, 2, 3), "delay": (2,)}
_ONLY_FOR = {
    **dict.fromkeys(
        NOISES,
        "this is only for a start. For noise in time, give a species `noise`: its amplitude alone",
    ),
    **{name: f"{name} is only for a species' `equation`" for name in DERIVATIVES},
    **{
        name: f"{name} is only for a species' `equation`, `reaction`, `diffusion` or `noise`"
        for name in DISTANT
    },
}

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


class Vocabulary(NamedTuple):
    """What a formula may use besides pi and the common functions."""

    names: Collection[str]
    functions: Collection[str] = ()  # of NOISES, DISTANT and DERIVATIVES
    terms: Mapping[str, float | str] = {}  # formulas by name, which are parsed where they are used
    review: Callable[[Node], object] = id  # It sees each such function and term, and may refuse.
    in_weight: bool = False


def canonical(name: str) -> str:
    """The micro sign and Greek mu, say, are one name."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    return bool(re.fullmatch(_NAME, text)) and text not in KEYWORDS


def parse(text: str, vocabulary: Vocabulary, as_term: bool = False) -> Node:
    """Each call of a noise is a numbered leaf. Only a term may be a vector."""
    return _Parser(text, vocabulary, {}).whole(as_term)


class _Parser:
    """`terms` has the tree of each that has been met, by name and whether in a weight; or None
    while it is being parsed."""

    def __init__(
        self, text: str, vocabulary: Vocabulary, terms: dict[tuple[str, bool], Node | None]
    ) -> None:
        if len(text) > MOST_CHARACTERS:
            raise FormulaError(f"it has {len(text)} characters, and the limit is {MOST_CHARACTERS}")
        self._text, self._vocabulary, self._terms, self._noises = text, vocabulary, terms, 0
        self._names = {canonical(name): name for name in (*vocabulary.names, *vocabulary.terms)}
        self._first_vector: _Token | None = None  # that is not inside a div
        found = [
            _Token(m.lastgroup or "", _AS_MEANT.get(m[0], m[0]), m.start())
            for m in _TOKEN.finditer(text)
        ]
        self._tokens = [_Token("end", "", len(text)), *reversed(found)]

    def _error(self, token: _Token, problem: str) -> FormulaError:
        before, after = self._text[max(0, token.at - 20) : token.at], self._text[token.at :][:20]
        return FormulaError(f'{problem}, at character {token.at + 1}: "{before}>>>{after}"')

    def whole(self, as_term: bool, depth: int = 0) -> Node:
        tree = self.expression(0, depth)
        self.expect("")
        if self._first_vector and not as_term:
            raise self._error(self._first_vector, BARE_GRADIENT)
        return tree

    def _built(self, token: _Token, op: str, *args: Node) -> Node:
        node = call(op, *args)
        if node.size > MOST_NODES:
            raise self._error(token, f"with its terms written out, it has over {MOST_NODES} parts")
        if problem := misuse(node):
            raise self._error(token, problem)
        return node

    def expect(self, text: str) -> None:
        token = self._tokens.pop()
        if token.text != text:
            if token.kind in ("name", "number") or token.text == "(":
                is_delay = token.text == "(" and self._tokens[-1].text == "t"
                hint = " (an earlier value is written delay(u, tau))" * is_delay
                raise self._error(token, f"an operator such as * is missing{hint}")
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
            is_typed_exponent = (
                op == "power" and right.is_constant and right.ops.isdisjoint(_ONLY_FOR)
            )
            if is_typed_exponent and not abs(right.constant()) <= LARGEST_EXPONENT:
                raise self._error(token, f"an exponent may be at most {LARGEST_EXPONENT} in size")
            if strength == COMPARING and compared:  # a < b < c
                left = call("and", left, self._built(token, op, compared, right))
            else:
                left = self._built(token, op, left, right)
            compared = right if strength == COMPARING else None
            if left.depth > MOST_DEPTH:
                raise self._error(token, f"it is nested more than {MOST_DEPTH} deep")
        return left

    def _operand(self, depth: int) -> Node:
        token = self._tokens.pop()
        if token.text in ("+", "-", "not"):
            inner = self.expression(COMPARING - 1 if token.text == "not" else SIGNED, depth + 1)
            op = {"-": "negative", "not": "not"}.get(token.text)
            return self._built(token, op, inner) if op else inner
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
            raise self._error(token, f"{token.text} cannot stand here{_how_to_type(token.text)}")
        name = canonical(token.text)
        may_be_called = name not in self._names or name in _ARITIES
        if self._tokens[-1].text == "(" and may_be_called:
            return self._call(token, depth)
        if name == DISTANCE.name and self._vocabulary.in_weight:
            return DISTANCE
        if self._names.get(name) in self._vocabulary.terms:
            return self._term(token, self._names[name], depth)
        if name in self._names:
            return Name(self._names[name])
        if name in ("pi", "π"):
            return Number(pi)
        if name in _ARITIES:
            raise self._error(token, f"the name {name} is unknown (a function needs brackets)")
        raise self._error(token, f"the name {token.text} is unknown{_advice(name, self._names)}")

    def _term(self, token: _Token, name: str, depth: int) -> Node:
        vocabulary = self._vocabulary
        key, given = (name, vocabulary.in_weight), vocabulary.terms[name]
        if key not in self._terms:
            self._terms[key] = None
            vocabulary.review(Name(name))
            functions = [each for each in vocabulary.functions if each not in NOISES]
            try:
                parser = _Parser(str(given), vocabulary._replace(functions=functions), self._terms)
                self._terms[key] = parser.whole(as_term=True, depth=depth + 1)
            except FormulaError as error:
                raise FormulaError(f"in terms.{name}, {error}") from None
        if not (tree := self._terms[key]):
            raise self._error(token, f"the term {name} depends on itself")
        if is_vector(tree):
            self._first_vector = self._first_vector or token
        return tree

    def _call(self, token: _Token, depth: int) -> Node:
        name, vocabulary, outer_vector = token.text, self._vocabulary, self._first_vector
        if name not in _ARITIES:
            advice = _advice(name, [*FUNCTIONS, *vocabulary.functions])
            raise self._error(token, f"the function {name} is unknown{advice}")
        if name in _ONLY_FOR and name not in vocabulary.functions:
            raise self._error(token, _ONLY_FOR[name])
        self._tokens.pop()
        args = [] if self._tokens[-1].text == ")" else [self.expression(0, depth + 1)]
        while self._tokens[-1].text == ",":
            self._tokens.pop()
            if name == "mean" and len(args) == 2:
                self._vocabulary = vocabulary._replace(in_weight=True)
            args.append(self.expression(0, depth + 1))
        self._vocabulary = vocabulary
        self.expect(")")
        if len(args) not in _ARITIES[name]:
            wanted = " or ".join(map(str, _ARITIES[name]))
            raise self._error(token, f"{name} takes {wanted} argument(s), not {len(args)}")
        if name in NOISES:
            self._noises += 1
            return Noise(name, self._noises)
        node = self._built(token, name, *args)
        self._first_vector = (self._first_vector or token) if is_vector(node) else outer_vector
        if name in _ONLY_FOR:
            try:
                vocabulary.review(node)
            except FormulaError as error:
                raise self._error(token, str(error)) from None
        return node


def _how_to_type(printed: str) -> str:
    is_derivative = re.fullmatch(r"[∇∂∆Δ].*|.+_(xx|yy)", printed)
    how = " (an `equation` has laplace(u), div(a * grad(u)), ddx(u) and ddy(u))"
    return how if is_derivative else ""


def _advice(typed: str, known: Collection[str]) -> str:
    if how := _how_to_type(typed):
        return how
    close = [name for name in known if name.lower() == typed.lower()] or get_close_matches(
        typed, known, n=1
    )
    if close:
        return f" (did you mean {close[0]}?)"
    others = f" (there are {', '.join(known)})"
    return " (add it to [parameters])" if list(known) == ["t"] else others
