"""A live market's public terms. The lab writes them, and the utility follows the file."""

from dataclasses import asdict

from commonwatt.errors import RunError
from commonwatt.market_folder import MarketFolder, fetch, store
from utility_node.settings import Settings, public_settings


def write_terms(folder: MarketFolder, settings: Settings) -> None:
    store(folder.terms, asdict(settings), private=False)


def read_terms(folder: MarketFolder) -> Settings:
    if (terms := fetch(folder.terms)) is None:
        raise RunError(f"{folder.terms} is missing. Start the market again.")
    return public_settings(**terms)
