"""How a customer moves when it hears the total. Each dynamic that answers totals is a Stepper."""

from commonwatt.economics.best_response import Gain, best_demand, gradient_step
from commonwatt.economics.cost import Cost
from commonwatt.economics.rules import EXACT, Dynamics, Registry
from commonwatt.errors import InputError
from commonwatt.protocol.messages import Terms
from customer_agent.valuations.valuation import Valuation


class Stepper:
    """One customer's moves in one period of one negotiation. This one gives best responses.

    `limit` is the customer's max, or None. It may keep whatever it likes between steps.
    """

    damped = True  # whether `gain` expects the others to move along, so that nobody overshoots

    def __init__(self, valuation: Valuation, limit: float | None, terms: Terms, cost: Cost) -> None:
        self.least, self.most = valuation.least, valuation.most
        self.opening = self.least  # its demand in the first round

    def step(self, gain: Gain, q: float) -> float:
        """The next demand after q. `gain` is the marginal value less the marginal payment."""
        if (pull := gain(q)) == 0 or (pull < 0 and q == self.least):
            return q
        return best_demand(gain, q, self.least, self.most, pull)


STEPPERS: Registry[type[Stepper]] = Registry("customer_agent.dynamics")


STEPPERS.register(Dynamics.BEST_RESPONSE, *EXACT)(Stepper)


def stepper_for(dynamics: Dynamics) -> type[Stepper]:
    """Refuses a dynamic that has only a name, which would otherwise pass for best response."""
    if (stepper := STEPPERS.get(dynamics)) is None:
        raise InputError(
            f"no Stepper is registered for {dynamics}. Add one to customer_agent/dynamics."
        )
    return stepper


@STEPPERS.register(Dynamics.UNDAMPED)
class Undamped(Stepper):
    """The best response if nobody else moved."""

    damped = False


@STEPPERS.register(Dynamics.GRADIENT)
class Gradient(Stepper):
    """A step of the marginal gain over its curvature."""

    def step(self, gain: Gain, q: float) -> float:
        return gradient_step(gain, q, self.least, self.most)
