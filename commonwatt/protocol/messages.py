"""Every message, as a versioned model. Unknown fields are ignored, so that fields can be added."""

from enum import StrEnum
from typing import Annotated, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

from commonwatt.economics.rules import Dynamics, Game, Incentive
from commonwatt.limits import LARGEST_DEMAND, MAX_EXPRESSION_LENGTH, MAX_ID_LENGTH, MAX_POPULATION

Token = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
Demand = Annotated[float, Field(ge=0, le=LARGEST_DEMAND)]
Count = Annotated[int, Field(ge=1, le=2**53)]
Id = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)]
Page = Annotated[int, Field(ge=0, le=MAX_POPULATION)]
MOST_PAGES_ASKED = 32
PROTOCOL_VERSION = 1
MOST_BUSY = 1000  # tags in one signal, which keeps it within the size of a message


def tag_of(connection: str) -> str:
    """How a broadcast names one customer without telling the others who that is."""
    return connection[:8]


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)
    name: ClassVar[str]  # the last level of its topic
    optional: ClassVar[dict[str, object]] = {}  # fields left out while they have this value

    v: Literal[1] = 1

    def payload(self) -> str:
        unused = {name for name, value in self.optional.items() if getattr(self, name) == value}
        return self.model_dump_json(exclude=unused or None)


class Hello(Message):
    """A customer asks to be a member. It repeats this until it is welcomed or refused.

    A member sends a new `revision` to say that its valuation has changed. A feeder says for how
    many `customers` it answers.
    """

    name = "hello"
    optional: ClassVar = {"customers": 0}
    id: Id
    connection: Token
    revision: Annotated[int, Field(ge=0)] = 0
    customers: Annotated[int, Field(ge=0, le=MAX_POPULATION)] = 0


class Goodbye(Message):
    """A customer leaves. Also its MQTT will, where `connection` tells a stale one apart.

    With `will`, the utility gives the customer a moment to reconnect.
    """

    name = "goodbye"
    optional: ClassVar = {"will": False}
    connection: Token
    will: bool = False


class RoundMessage(Message):
    negotiation: Token
    round: Count

    @property
    def occasion(self) -> tuple[str, int]:
        return self.negotiation, self.round


class Report(RoundMessage):
    """A customer's demand, in answer to one signal.

    `compute_ms` is the time from reading the signal to answering it, if the terms ask for timing.
    """

    name = "report"
    optional: ClassVar = {"compute_ms": None}
    q: Demand
    compute_ms: Annotated[float | None, Field(ge=0)] = None


class Items(Message):
    """One of the `pages`, counted from 0, that list a feeder's customers and their demands."""

    name = "items"
    negotiation: Token
    page: Page
    pages: Count
    ids: Annotated[list[Id], Field(min_length=1)]
    q: list[Demand]


class Receipt(Message):
    """A customer has its bill."""

    name = "receipt"
    negotiation: Token


class RollCall(Message):
    """The utility asks for a new hello. With `dropped`, the customer is no longer a member."""

    name = "roll-call"
    optional: ClassVar = {"dropped": False}
    dropped: bool = False


class Claim(Message):
    """A utility tells any other that this market is its own. Customers ignore it."""

    name = "claim"
    utility: Token
    established: bool


class Welcome(Message):
    """The customer is a member."""

    name = "welcome"


class Refusal(Message):
    """The customer cannot be a member, and should stop."""

    name = "refusal"
    reason: str


class Terms(Message):
    """The public terms of one negotiation. Any change, also of the members, starts a new one."""

    name = "terms"
    optional: ClassVar = {"timing": False}
    negotiation: Token
    cost: Annotated[str, Field(max_length=MAX_EXPRESSION_LENGTH)]
    game: Game
    incentive: Incentive
    dynamics: Dynamics
    customers: Count
    h: Annotated[str | None, Field(max_length=MAX_EXPRESSION_LENGTH)] = None
    logit_noise: Annotated[float, Field(gt=0)] = 0.02
    timing: bool = False


class SignalKind(StrEnum):
    """What the number in a signal is."""

    TOTAL = "total"
    TRIAL = "trial"
    MARGINAL_COST = "marginal-cost"
    MIX = "mix"


class Signal(RoundMessage):
    """The one number that the utility broadcasts in a round.

    A customer whose `connection` begins with one of the `busy` tags should let this round pass.
    """

    name = "signal"
    optional: ClassVar = {"busy": ()}
    kind: SignalKind
    value: Annotated[float, Field(ge=0)]
    busy: tuple[Token, ...] = ()


class Itemise(Message):
    """The rounds are over, and the utility asks a feeder for these pages of its `items`."""

    name = "itemise"
    negotiation: Token
    pages: Annotated[list[Page], Field(max_length=MOST_PAGES_ASKED)]


class Bill(Message):
    """One customer's part of a settlement. `payment` is q × price − incentive."""

    name = "bill"
    negotiation: Token
    q: Demand
    g: float
    price: float
    incentive: float
    payment: float


class Impasse(Message):
    """A negotiation ended with no settlement and no bills. The market stays open."""

    name = "impasse"
    negotiation: Token
    reason: str


class Closing(Message):
    """The market is over. `failure` says why, unless it ended with a settlement."""

    name = "closing"
    failure: str | None = None


FROM_CUSTOMERS: tuple[type[Message], ...] = (Hello, Goodbye, Report, Items, Receipt)
FROM_UTILITY: tuple[type[Message], ...] = (
    RollCall,
    Welcome,
    Refusal,
    Terms,
    Signal,
    Itemise,
    Bill,
    Impasse,
    Closing,
    Claim,
)
