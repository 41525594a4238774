"""Text to graph, by recursive descent. Every error names its column."""

import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

from commonwatt.errors import InputError, quoted, suggest
from commonwatt.expressions.graph import VARIABLE, Graph
from commonwatt.limits import MAX_EXPRESSION_LENGTH

MAX_NESTING = 50
FUNCTIONS = ("log", "ln", "log1p", "log2", "log10", "exp", "sqrt", "tanh", "abs", "min", "max")
_CONSTANTS = {"e": math.e, "pi": math.pi}
_TYPOGRAPHY = str.maketrans("−–×·÷", "--**/")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z0-9_]*)"
    r"|(?P<sign>\*\*|\S)"
)


class Token(NamedTuple):
    """A number, a name or a sign, and where it stands."""

    kind: str
    text: str
    column: int


class Vocabulary(NamedTuple):
    """Further names for one formula. A function adds its own nodes for its argument's node."""

    constants: Mapping[str, float]
    functions: Mapping[str, Callable[[int], int]]
    parameters: Mapping[str, Callable[[], int]] = {}


def parse(
    text: str, variable: str, graph: Graph, extra: Vocabulary | None = None, at: int = VARIABLE
) -> int:
    """Add the formula to the graph, with the node `at` as its variable, and return its root."""
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters; the limit is "
            f"{MAX_EXPRESSION_LENGTH:,}. Shorten it."
        )
    if not text.strip():
        raise InputError(f"the expression is empty. Write a formula in {variable}.")
    return _Parser(text, variable, graph, extra or Vocabulary({}, {}), at).whole()


def with_numbers(text: str, values: Mapping[str, float]) -> str:
    """The formula with a number in the place of each of these names."""
    return _TOKEN.sub(lambda t: f"({values[t[0]]!r})" if t[0] in values else t[0], text)


class _Parser:
    def __init__(self, text: str, variable: str, graph: Graph, extra: Vocabulary, at: int) -> None:
        self._constants = {**_CONSTANTS, **extra.constants}
        self._functions, self._parameters, self._at = extra.functions, extra.parameters, at
        self._text, self._variable, self._graph = text, variable, graph
        found = _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        tokens = [Token(str(match.lastgroup), match[0], match.start() + 1) for match in found]
        self._unread = [Token("end", "", len(text) + 1), *reversed(tokens)]
        self._depth = 0

    def whole(self) -> int:
        root = self._sum()
        if self._unread[-1].kind != "end":
            self._reject_leftover()
        return root

    def _sum(self) -> int:
        node = self._product()
        while sign := self._take("+", "-"):
            node = self._apply(sign, sign.text, node, self._product())
        return node

    def _product(self) -> int:
        node = self._factor()
        while sign := self._take("*", "/"):
            node = self._apply(sign, sign.text, node, self._factor())
        return node

    def _factor(self) -> int:
        # Brackets, calls, signs and powers all recurse through here.
        if self._depth > MAX_NESTING:
            self._fail(self._unread[-1], f"nested more than {MAX_NESTING} deep", "Flatten it.")
        self._depth += 1
        if sign := self._take("+", "-"):
            node = self._factor()
            if sign.text == "-":
                node = self._apply(sign, "neg", node)
        else:
            node = self._atom()
            if sign := self._take("^", "**"):
                node = self._apply(sign, "^", node, self._factor())
        self._depth -= 1
        return node

    def _atom(self) -> int:
        token = self._unread.pop()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                self._fail(token, "this number is too large", "Keep numbers below 1e308.")
            return self._graph.constant(float(token.text))
        if token.kind == "name":
            return self._named(token)
        if token.text != "(":
            cause = f"unexpected {token.text!r}" if token.text else "the expression ends early"
            self._fail(token, cause, f"Put a number, {self._variable} or a function there.")
        node = self._sum()
        self._close(token)
        return node

    def _named(self, name: Token) -> int:
        if name.text == self._variable:
            return self._at
        if name.text in self._parameters:
            return self._parameters[name.text]()
        if name.text in self._constants:
            return self._graph.constant(float(self._constants[name.text]))
        bracket = self._take("(")
        if name.text not in (known := [*FUNCTIONS, *self._functions]):
            if bracket:
                cause = f"unknown function {quoted(name.text)}"
                self._fail(name, cause, suggest(name.text, known))
            remedy = f"The only variable here is {self._variable}."
            if self._parameters:
                remedy = suggest(name.text, [*filter(None, [self._variable]), *self._parameters])
            self._fail(name, f"unknown name {quoted(name.text)}", remedy)
        if not bracket:
            remedy = f"Write {name.text}({self._variable})."
            self._fail(name, f"{name.text} needs brackets", remedy)
        arguments = [self._sum()]
        while self._take(",", ";"):
            arguments.append(self._sum())
        self._close(bracket)
        return self._call(name, *arguments)

    def _call(self, name: Token, node: int, *others: int) -> int:
        if name.text in ("min", "max"):
            if not others:
                remedy = f"Write {name.text}(a, b)."
                self._fail(name, f"{name.text} takes two or more arguments", remedy)
            for other in others:
                node = self._apply(name, name.text, node, other)
            return node
        if others:
            self._fail(name, f"{name.text} takes one argument", "Write decimals with a point.")
        if name.text == "abs":
            return self._apply(name, "max", node, self._apply(name, "neg", node))
        if name.text in ("log2", "log10"):
            log_of_base = self._graph.constant(math.log(int(name.text[3:])))
            return self._apply(name, "/", self._apply(name, "log", node), log_of_base)
        return self._apply(name, "log" if name.text == "ln" else name.text, node)

    def _apply(self, token: Token, operation: str, *operands: int) -> int:
        try:
            if operation in self._functions:
                return self._functions[operation](*operands)
            return self._graph.apply(operation, *operands)
        except OverflowError:
            self._fail(token, f"{token.text!r} gives too large a number", "Stay below 1e308.")
        except (ArithmeticError, ValueError):
            self._fail(token, f"{token.text!r} is undefined for its numbers", "Correct them.")

    def _take(self, *signs: str) -> Token | None:
        return self._unread.pop() if self._unread[-1].text in signs else None

    def _close(self, bracket: Token) -> None:
        if self._unread[-1].kind == "end":
            self._fail(bracket, "this bracket is never closed", "Add a ')'.")
        if not self._take(")"):
            self._reject_leftover()

    def _reject_leftover(self) -> NoReturn:
        token = self._unread[-1]
        if token.kind != "sign" or token.text == "(":
            remedy = f"Write products with *, as in 2*{self._variable}."
        else:
            remedy = {
                ")": "Remove it, or add its '('.",
                ",": "Write decimals with a point.",
            }.get(token.text, "The operators are + - * / and ^.")
        self._fail(token, f"unexpected {quoted(token.text)}", remedy)

    def _fail(self, token: Token, cause: str, remedy: str) -> NoReturn:
        raise InputError(f"{cause}, at character {token.column} of {quoted(self._text)}. {remedy}")
