"""A customer as its owner describes it, and the working preferences made from that."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from commonwatt.expressions.expression import Expression, template
from commonwatt.limits import LARGEST_DEMAND
from customer_agent.plugins.plugin import Plugin, PluginName, PluginOptions
from customer_agent.preferences import Preferences
from customer_agent.valuations.function import function_valuation
from customer_agent.valuations.table import Points, table_valuation
from customer_agent.valuations.valuation import Valuation, check_limits, parse_valuation


@dataclass(frozen=True)
class Filled:
    """One member's valuation from a population's template, which has been checked as a whole."""

    text: str
    parameters: Mapping[str, float]


@dataclass(frozen=True)
class Profile:
    valuation: str | Filled | Points | PluginName
    least: float = 0.0
    most: float | None = None
    rule: PluginName | None = None
    reach: float | None = None  # its max or its peak, once an expression has been checked

    def plain_valuation(self) -> Valuation | None:
        """The checked valuation, or None if that takes running the user's code."""
        if isinstance(self.valuation, PluginName):
            return None
        if isinstance(self.valuation, Filled):
            own = self.valuation.parameters
            formula = template(self.valuation.text, "q", tuple(own))
            most = check_limits(self.least, self.most)
            return Valuation(formula.value(own), formula.slope(own), self.least, most)
        if isinstance(self.valuation, str) and self.reach is not None:
            checked = Expression(self.valuation, "q")
            return Valuation(checked.value, checked.slope, self.least, self.reach)
        if isinstance(self.valuation, str):
            return parse_valuation(self.valuation, self.least, self.most)
        return table_valuation(self.valuation, self.least, self.most)


@contextmanager
def opened(profile: Profile, options: PluginOptions | None = None) -> Iterator[Preferences]:
    """The user's Python, if any, runs for the length of the block."""
    with ExitStack() as stack:

        def start(name: PluginName) -> Plugin:
            return stack.enter_context(closing(Plugin(name, options)))

        valuation = profile.plain_valuation()
        if valuation is None:
            assert isinstance(profile.valuation, PluginName)
            valuation = function_valuation(start(profile.valuation), profile.least, profile.most)
        rule = start(profile.rule).rule if profile.rule else None
        has_max = profile.most is not None and profile.most < LARGEST_DEMAND
        yield Preferences(valuation, rule, profile.most if has_max else None)
