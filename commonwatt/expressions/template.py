"""A formula with named parameters, for many customers at once."""

from collections.abc import Mapping
from functools import lru_cache, partial

from commonwatt.errors import InputError, quoted
from commonwatt.expressions.graph import Graph
from commonwatt.expressions.operations import Floats
from commonwatt.expressions.parser import Vocabulary, parse
from commonwatt.expressions.tape import Tape

Parameters = Mapping[str, float | Floats]


class Template:
    def __init__(self, text: str, variable: str, names: tuple[str, ...]) -> None:
        self._graph = graph = Graph()
        self._names = names
        leaves = {name: partial(graph.parameter, index) for index, name in enumerate(names)}
        self._value = parse(text, variable, graph, Vocabulary({}, {}, leaves))
        try:
            self._slope = graph.derivative(self._value)
        except (ArithmeticError, ValueError):
            raise InputError(f"{quoted(text)} has no slope. Correct its numbers.") from None

    def value(self, parameters: Parameters) -> Tape:
        return self._tape(self._value, parameters)

    def slope(self, parameters: Parameters) -> Tape:
        return self._tape(self._slope, parameters)

    def _tape(self, root: int, parameters: Parameters) -> Tape:
        return self._graph.tape(root, [parameters[name] for name in self._names]).folded()


@lru_cache(64)
def template(text: str, variable: str, names: tuple[str, ...]) -> Template:
    return Template(text, variable, names)
