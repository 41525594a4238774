"""Who can take part, given the market's terms and the crowds that members insist on."""

from collections.abc import Mapping
from dataclasses import replace

from commonwatt.errors import InputError
from commonwatt.limits import EARLIER_MAX_PERIODS
from commonwatt.protocol.messages import UNMASKED, Hello
from utility_node.membership.roster import Member
from utility_node.settings import Settings


def misfit(settings: Settings, member: Member | Hello) -> str | None:
    """Why this market has no place for a customer, if it has none."""
    if settings.masked and not member.masks:
        return (
            "this market's reports are masked, and this customer cannot mask its own. Upgrade it."
        )
    if settings.periods > EARLIER_MAX_PERIODS and not member.masks:
        return (
            f"this market has {settings.periods:,} periods, and this customer can read only "
            f"{EARLIER_MAX_PERIODS}. Upgrade it."
        )
    if member.signed and not settings.is_signed:
        try:
            replace(settings, signed=True).check_signed()
        except InputError as error:
            return f"it has solar or a battery, so the market must change its {error}"
    return UNMASKED if member.crowd and not settings.masked else None


def largest_crowd(members: Mapping[str, Member]) -> dict[str, Member]:
    """The most of these members who are enough for each other."""
    crowds = sorted(each.crowd for each in members.values())
    count = max((at for at, crowd in enumerate(crowds, start=1) if crowd <= at), default=-1)
    return {seat: each for seat, each in members.items() if each.crowd <= count}
