"""Parses the text of a formula into a tree, by precedence climbing.

A formula has numbers, names, calls of functions, brackets and the operators in `INFIX`. It is never
given to Python's `eval`, since a case file may come from anyone. All else is refused with a
`FormulaError` that points at the place. Limits on length and depth keep a formula from exhausting
the stack or the compiler.

The common functions are those in `operations.FUNCTIONS`. Names stay as `Name` leaves, which `scope`
then resolves.
"""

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
# Functions that only some formulas may use, with the message for the others.
_RESTRICTED = {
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
# Other spellings of the operators, as in Python or in text pasted from a paper.
_SPELLINGS = {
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
COMPARING, SIGNED = 4, 7  # the precedence of comparisons, and that of a unary + or -
# By operator: its precedence, which is higher if it binds more tightly, and its operation.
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
    kind: str  # "number", "name", "sign" or "end"
    text: str
    at: int  # the index of its first character


class Vocabulary(NamedTuple):
    """What a formula may use besides pi and the common functions."""

    names: Collection[str]
    functions: Collection[str] = ()  # of NOISES, DISTANT and DERIVATIVES
    terms: Mapping[str, float | str] = {}  # formulas by name, which are parsed where they are used
    # It is shown each term, and each call of those functions but noises. It may raise FormulaError.
    review: Callable[[Node], object] = id
    in_weight: bool = False  # inside the weight of a mean, where `r` is the distance


def canonical(name: str) -> str:
    """The form in which names are compared, so that the micro sign and Greek mu, say, are one
    name."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    return bool(re.fullmatch(_NAME, text)) and text not in KEYWORDS


def parse(text: str, vocabulary: Vocabulary, as_term: bool = False) -> Node:
    """The formula's tree, with its terms written out. Each call of `uniform` or `normal` becomes a
    numbered `Noise` leaf. Only with `as_term` may the result be a vector, such as D * grad(u)."""
    return _Parser(text, vocabulary, {}).whole(as_term)


class _Parser:
    """Reads one formula from a stack of tokens, the next of which is last.

    A term is read by another parser, which shares `terms`. That caches each term's tree, by its
    name and whether it stands in a weight. The entry is None while the term is being read, which
    reveals a term that depends on itself.
    """

    def __init__(
        self, text: str, vocabulary: Vocabulary, terms: dict[tuple[str, bool], Node | None]
    ) -> None:
        if len(text) > MOST_CHARACTERS:
            raise FormulaError(f"it has {len(text)} characters, and the limit is {MOST_CHARACTERS}")
        self._text, self._vocabulary, self._terms, self._noises = text, vocabulary, terms, 0
        self._names = {canonical(name): name for name in (*vocabulary.names, *vocabulary.terms)}
        self._first_vector: _Token | None = None  # the first grad that no div encloses
        found = [
            _Token(m.lastgroup or "", _SPELLINGS.get(m[0], m[0]), m.start())
            for m in _TOKEN.finditer(text)
        ]
        self._tokens = [_Token("end", "", len(text)), *reversed(found)]

    def _error(self, token: _Token, problem: str) -> FormulaError:
        before, after = self._text[max(0, token.at - 20) : token.at], self._text[token.at :][:20]
        return FormulaError(f'{problem}, at character {token.at + 1}: "{before}>>>{after}"')

    def whole(self, as_term: bool, depth: int = 0) -> Node:
        """Read the text to its end."""
        tree = self.expression(0, depth)
        self.expect("")
        if self._first_vector and not as_term:
            raise self._error(self._first_vector, BARE_GRADIENT)
        return tree

    def _built(self, token: _Token, op: str, *args: Node) -> Node:
        """A new operation, unless it is too large or misuses a derivative."""
        node = call(op, *args)
        if node.size > MOST_NODES:
            raise self._error(token, f"with its terms written out, it has over {MOST_NODES} parts")
        if problem := misuse(node):
            raise self._error(token, problem)
        return node

    def expect(self, text: str) -> None:
        """Take the next token, which must be this one. The end of the text is the empty string."""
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
        """Read operands and operators, up to the first operator whose precedence is `weakest` or
        lower. `^` groups from the right, and the others from the left."""
        if depth > MOST_DEPTH:
            raise self._error(self._tokens[-1], f"it is nested more than {MOST_DEPTH} deep")
        left, compared = self._operand(depth), None
        while (precedence := INFIX.get(self._tokens[-1].text, (0, ""))[0]) > weakest:
            token = self._tokens.pop()
            op = INFIX[token.text][1]
            right = self.expression(SIGNED if op == "power" else precedence, depth + 1)
            is_typed_exponent = (
                op == "power" and right.is_constant and right.ops.isdisjoint(_RESTRICTED)
            )
            if is_typed_exponent and not abs(right.constant()) <= LARGEST_EXPONENT:
                raise self._error(token, f"an exponent may be at most {LARGEST_EXPONENT} in size")
            if precedence == COMPARING and compared:  # a < b < c means a < b and b < c
                left = call("and", left, self._built(token, op, compared, right))
            else:
                left = self._built(token, op, left, right)
            compared = right if precedence == COMPARING else None
            if left.depth > MOST_DEPTH:
                raise self._error(token, f"it is nested more than {MOST_DEPTH} deep")
        return left

    def _operand(self, depth: int) -> Node:
        """Read a number, a name, a call, a bracket, or a unary operator with its operand."""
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
        """The tree of a named formula in [terms]."""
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
        """Read the arguments of the function that `token` names, and check them."""
        name, vocabulary, outer_vector = token.text, self._vocabulary, self._first_vector
        if name not in _ARITIES:
            advice = _advice(name, [*FUNCTIONS, *vocabulary.functions])
            raise self._error(token, f"the function {name} is unknown{advice}")
        if name in _RESTRICTED and name not in vocabulary.functions:
            raise self._error(token, _RESTRICTED[name])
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
        if name in _RESTRICTED:
            try:
                vocabulary.review(node)
            except FormulaError as error:
                raise self._error(token, str(error)) from None
        return node


def _how_to_type(printed: str) -> str:
    """A hint for one who has copied a derivative as it is printed, such as ∇²u or u_xx."""
    is_derivative = re.fullmatch(r"[∇∂∆Δ].*|.+_(xx|yy)", printed)
    how = " (an `equation` has laplace(u), div(a * grad(u)), ddx(u) and ddy(u))"
    return how if is_derivative else ""


def _advice(typed: str, known: Collection[str]) -> str:
    """What to add to the message about an unknown name."""
    if how := _how_to_type(typed):
        return how
    close = [name for name in known if name.lower() == typed.lower()] or get_close_matches(
        typed, known, n=1
    )
    if close:
        return f" (did you mean {close[0]}?)"
    others = f" (there are {', '.join(known)})"
    return " (add it to [parameters])" if list(known) == ["t"] else others
