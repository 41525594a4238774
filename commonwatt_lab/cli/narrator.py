"""Prints a node's notices."""

from commonwatt.protocol.node import Notice
from commonwatt_lab.cli.terminal import say, tell
from commonwatt_lab.narration import describe
from customer_agent.customer import Billed
from utility_node.notices import Concluded


def narrate(notice: Notice) -> None:
    """Results go to standard output, the rest to standard error."""
    if text := describe(notice):
        (say if isinstance(notice, Concluded | Billed) else tell)(text)
