"""Gets a login of one's own from a live market's enrolment desk."""

import json
from contextlib import closing
from dataclasses import replace
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException

from commonwatt.errors import RunError
from commonwatt.market_folder import MarketFolder, fetch
from commonwatt.transport.address import BrokerAddress


def enrol(folder: MarketFolder, published: bool = False) -> BrokerAddress | None:
    """None if that market is not running. `published` asks for the address outside compose."""
    if (join := fetch(folder.join)) is None:
        return None
    try:
        with closing(HTTPConnection(join["desk"], timeout=10)) as desk:
            desk.request("POST", "/", headers={"Authorization": f"Bearer {join['token']}"})
            response = desk.getresponse()
            answer = json.loads(response.read())
    except (OSError, HTTPException, ValueError):
        return None
    if response.status == HTTPStatus.SERVICE_UNAVAILABLE:
        raise RunError(answer["error"])
    if response.status != HTTPStatus.OK:  # the file is from an earlier start
        return None
    broker = BrokerAddress.parse(join["published" if published else "broker"])
    return replace(broker, username=answer["login"], password=answer["password"])
