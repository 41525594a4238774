"""Text to graph, by recursive descent. Every error names its column.

The parser takes formulas as people type them, such as 5q², and can rewrite them in the standard
form that the protocol allows, such as 5*q^2.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

from commonwatt.errors import InputError, quoted, suggest
from commonwatt.expressions.graph import VARIABLE, Graph
from commonwatt.limits import MAX_EXPRESSION_LENGTH

MAX_NESTING = 50
FUNCTIONS = ("log", "ln", "log1p", "log2", "log10", "exp", "sqrt", "tanh", "abs", "min", "max")
_ALL_FUNCTIONS = (*FUNCTIONS, "pow", "atan")  # the protocol has only the first
_SYNONYMS = {"power": "pow", "arctan": "atan", "minimum": "min", "maximum": "max", "fabs": "abs"}
_SYNONYMS["π"] = "pi"
_CONSTANTS = {"e": math.e, "pi": math.pi}
_TYPOGRAPHY = str.maketrans("−–×·⋅÷", "--***/")
_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>(?:(?:np|numpy|math)\.)?[A-Za-z_][A-Za-z0-9_]*|π)"
    r"|(?P<superscript>⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)"
    r"|(?P<sign>\*\*|\S)"
)


class Token(NamedTuple):
    """A number, a name or a sign, and where it stands."""

    kind: str
    text: str
    column: int

    @property
    def end(self) -> int:
        """The column just after it."""
        return self.column + len(self.text)


class Vocabulary(NamedTuple):
    """Further names for one formula. A function adds its own nodes for its argument's node."""

    constants: Mapping[str, float]
    functions: Mapping[str, Callable[[int], int]]
    parameters: Mapping[str, Callable[[], int]] = {}


def parse(
    text: str, variable: str, graph: Graph, extra: Vocabulary | None = None, at: int = VARIABLE
) -> int:
    """Add the formula to the graph, with the node `at` as its variable, and return its root."""
    return _Parser(text, variable, graph, extra or Vocabulary({}, {}), at).whole()


def standard_form(
    text: str, variable: str, names: tuple[str, ...] = (), functions: tuple[str, ...] = ()
) -> str:
    """The formula as every release of a customer can read it. One that is so already is unchanged.

    `names` and `functions` are further ones that it may use.
    """
    graph = Graph()

    def unknown(*_: int) -> int:
        return graph.parameter(0)

    extra = Vocabulary({}, dict.fromkeys(functions, unknown), dict.fromkeys(names, unknown))
    standard = _Parser(text, variable, graph, extra, VARIABLE).rewritten()
    if standard != text:
        parse(standard, variable, graph, extra)  # it has grown, perhaps past a limit
    return standard


def names_in(text: str) -> set[str]:
    """The names that a formula uses."""
    return {token[0] for token in _TOKEN.finditer(text) if token.lastgroup == "name"}


def with_numbers(text: str, values: Mapping[str, float]) -> str:
    """The formula with a number in the place of each of these names."""
    return _TOKEN.sub(lambda t: f"({values[t[0]]!r})" if t[0] in values else t[0], text)


class _Parser:
    def __init__(self, text: str, variable: str, graph: Graph, extra: Vocabulary, at: int) -> None:
        if len(text) > MAX_EXPRESSION_LENGTH:
            raise InputError(
                f"the expression has {len(text):,} characters; the limit is "
                f"{MAX_EXPRESSION_LENGTH:,}. Shorten it."
            )
        if not text.strip():
            raise InputError(f"the expression is empty. Write a formula in {variable}.")
        self._constants = {**_CONSTANTS, **extra.constants}
        self._functions, self._parameters, self._at = extra.functions, extra.parameters, at
        self._text, self._variable, self._graph = text, variable, graph
        found = _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        tokens = [Token(str(match.lastgroup), match[0], match.start() + 1) for match in found]
        self._unread = [Token("end", "", len(text) + 1), *reversed(tokens)]
        self._last = tokens[0]  # that was read
        self._depth = 0
        self._edits: list[tuple[int, int, str]] = []  # columns, from left to right
        self._unsendable: Token | None = None

    def whole(self) -> int:
        root = self._sum()
        if self._unread[-1].kind != "end":
            self._reject_leftover()
        return root

    def rewritten(self) -> str:
        self.whole()
        if name := self._unsendable:
            remedy = "It is for valuations: customers are sent this formula, and not all know it."
            self._fail(name, f"{name.text} cannot stand here", f"{remedy} Use another function.")
        text = self._text
        for start, end, standard in reversed(self._edits):
            text = text[: start - 1] + standard + text[end - 1 :]
        return text.replace("⋅", "*")

    def _sum(self) -> int:
        node = self._product()
        while sign := self._take("+", "-"):
            node = self._apply(sign, sign.text, node, self._product())
        return node

    def _product(self) -> int:
        node = self._factor()
        while sign := self._take("*", "/") or self._implied_times():
            node = self._apply(sign, sign.text, node, self._factor())
            if sign.text == "/":
                self._refuse_a_factor("the divisor", "{0}/2, or 1/(2*{0})")
        return node

    def _factor_follows(self) -> bool:
        """Never a number: 1 000 and q 2 are more likely slips than products."""
        return self._unread[-1].kind == "name" or self._unread[-1].text in ("(", "√")

    def _implied_times(self) -> Token | None:
        if not self._factor_follows():
            return None
        last, token = self._last, self._unread[-1]
        if last.kind == "superscript" and token.text == "√":
            remedy = f"Write a root as in {self._variable}^(1/3), and a product with a *."
            self._fail(last, "this may be a power or the degree of a root", remedy)
        if last.kind == "number" and (token.text.lower(), token.column) == ("e", last.end):
            after = self._unread[-2]
            if after.text not in ("^", "**") and after.kind != "superscript":
                remedy = "Write a number as in 2e-3, a product as in 2*e, or a power as in 2*e^3."
                self._fail(token, f"this {token.text} is ambiguous", remedy)
        self._edits.append((last.end, token.column, "*"))
        return Token("sign", "*", token.column)

    def _refuse_a_factor(self, part: str, either: str) -> None:
        if self._factor_follows():
            token = self._unread[-1]
            cause = f"it is ambiguous whether {quoted(token.text)} belongs to {part}"
            example = either.format(self._variable or "a")
            self._fail(token, cause, f"Use brackets or a *, as in {example}.")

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
            node = self._root() if self._unread[-1].text == "√" else self._atom()
            if self._unread[-1].kind == "superscript":
                digits = self._next()
                self._rewrite(digits, f"^{(exponent := digits.text.translate(_LOWERED))}")
                node = self._apply(digits, "^", node, self._number(digits, exponent))
            elif sign := self._take("^", "**"):
                node = self._apply(sign, "^", node, self._factor())
                self._refuse_a_factor("the exponent", "e^(2*{0}), or e^2*{0}")
        self._depth -= 1
        return node

    def _root(self) -> int:
        sign = self._next()
        bare = self._unread[-1].text != "("
        self._rewrite(sign, "sqrt" + "(" * bare)
        node = self._atom()
        if bare:
            self._edits.append((self._last.end, self._last.end, ")"))
            self._refuse_a_factor("the root", "√(2*{0}), or √2*{0}")
        return self._apply(sign, "sqrt", node)

    def _atom(self) -> int:
        token = self._next()
        if token.kind == "number":
            return self._number(token, token.text)
        if token.kind == "name":
            return self._named(token)
        if token.text != "(":
            cause = f"unexpected {token.text!r}" if token.text else "the expression ends early"
            self._fail(token, cause, f"Put a number, {self._variable} or a function there.")
        node = self._sum()
        self._close(token)
        return node

    def _number(self, token: Token, digits: str) -> int:
        if math.isinf(float(digits)):
            self._fail(token, "this number is too large", "Keep numbers below 1e308.")
        return self._graph.constant(float(digits))

    def _named(self, token: Token) -> int:
        name = token.text
        if name == self._variable:
            return self._at
        if name in self._parameters:
            return self._parameters[name]()
        usual = name.rpartition(".")[2].lower()
        if (usual := _SYNONYMS.get(usual, usual)) in (*_ALL_FUNCTIONS, "pi") or name.endswith(".e"):
            name = usual
            self._rewrite(token, "(" if name == "pow" else name)
        if name in self._constants:
            return self._graph.constant(float(self._constants[name]))
        bracket = self._take("(")
        if name not in (known := [*_ALL_FUNCTIONS, *self._functions]):
            if bracket:
                self._fail(token, f"unknown function {quoted(name)}", suggest(usual, known))
            remedy = f"The only variable here is {self._variable}."
            if self._parameters:
                remedy = suggest(name, [*filter(None, [self._variable]), *self._parameters])
            self._fail(token, f"unknown name {quoted(name)}", remedy)
        if not bracket:
            self._fail(token, f"{name} needs brackets", f"Write {name}({self._variable}).")
        arguments = [self._sum()]
        while comma := self._take(",", ";"):
            if re.match(r"[0-9],0[0-9]{2}\b", self._text[comma.column - 2 :]):
                self._fail(comma, "this comma is ambiguous", "Write a number as in 1000 or 1.05.")
            if name == "pow":
                self._edits.append((comma.column, self._unread[-1].column, ")^("))
            arguments.append(self._sum())
        self._close(bracket)
        return self._call(token._replace(text=name), *arguments)

    def _call(self, name: Token, node: int, *others: int) -> int:
        if name.text in ("min", "max"):
            if not others:
                remedy = f"Write {name.text}(a, b)."
                self._fail(name, f"{name.text} takes two or more arguments", remedy)
            for other in others:
                node = self._apply(name, name.text, node, other)
            return node
        if name.text == "pow":
            if len(others) != 1:
                self._fail(name, "pow takes two arguments", "Write pow(a, b), or a^b.")
            self._rewrite(self._last, "))")
            return self._apply(name, "^", node, *others)
        if others:
            bases = ", and another base as in log10, log2 or log(a)/log(3)" * (name.text == "log")
            remedy = f"Write decimals with a point{bases}."
            self._fail(name, f"{name.text} takes one argument", remedy)
        if name.text == "abs":
            return self._apply(name, "max", node, self._apply(name, "neg", node))
        if name.text in ("log2", "log10"):
            log_of_base = self._graph.constant(math.log(int(name.text[3:])))
            return self._apply(name, "/", self._apply(name, "log", node), log_of_base)
        if name.text == "atan":
            self._unsendable = name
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

    def _rewrite(self, token: Token, standard: str) -> None:
        self._edits.append((token.column, token.end, standard))

    def _next(self) -> Token:
        self._last = self._unread.pop()
        return self._last

    def _take(self, *signs: str) -> Token | None:
        return self._next() if self._unread[-1].text in signs else None

    def _close(self, bracket: Token) -> None:
        if self._unread[-1].kind == "end":
            self._fail(bracket, "this bracket is never closed", "Add a ')'.")
        if not self._take(")"):
            self._reject_leftover()

    def _reject_leftover(self) -> NoReturn:
        token = self._unread[-1]
        if token.kind == "number":
            remedy = f"Write a number without spaces, and a product as in {self._variable}*2."
        elif "superscript" in (token.kind, self._last.kind) and token.text not in "),":
            remedy = f"Write the power with ^, as in {self._variable}^0.5."
        else:
            remedy = {
                ")": "Remove it, or add its '('.",
                ",": "Write decimals with a point.",
            }.get(token.text, "The operators are + - * / and ^.")
        self._fail(token, f"unexpected {quoted(token.text)}", remedy)

    def _fail(self, token: Token, cause: str, remedy: str) -> NoReturn:
        raise InputError(f"{cause}, at character {token.column} of {quoted(self._text)}. {remedy}")
