"""A live market's utility, as compose runs it: python -m utility_node FOLDER BROKER

The folder has the terms and the logins, which `commonwatt serve` or compose's lab has written.
"""

import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

from commonwatt.errors import InputError
from commonwatt.market_folder import MarketFolder
from commonwatt.terminal import exiting_on_error, narrate
from commonwatt.transport.address import BrokerAddress
from utility_node.service import serve_market


def main(arguments: list[str]) -> None:
    """Run the utility. Under compose, COMMONWATT_PORT is the broker's port on the host."""
    if len(arguments) != 2:
        raise InputError("write python -m utility_node FOLDER URL, or use `commonwatt utility`.")
    folder, broker = MarketFolder(Path(arguments[0])), BrokerAddress.parse(arguments[1])
    host, published = "127.0.0.1", None
    if port := os.environ.get("COMMONWATT_PORT"):
        published = BrokerAddress(host, int(port))
        host = socket.gethostbyname(socket.gethostname())  # on compose's network, unpublished
    serve_market(folder, broker, lambda *_: narrate, enrolment_host=host, published=published)


if __name__ == "__main__":
    with exiting_on_error(), suppress(KeyboardInterrupt):
        main(sys.argv[1:])
