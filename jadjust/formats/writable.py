"""What the XML writer and the CSV writer of a network have in common."""

import math

from jadjust.errors import InputError
from jadjust.frame import DEGREE
from jadjust.network.network import Network


def check_fits(network: Network, format_name: str) -> None:
    """Refuse what would not read back."""
    for one in network.observations:
        if one.kind in network.kinds or any(one.unknowns):
            raise InputError(
                f"{one.label}: {format_name} cannot hold a kind or an unknown of one's own; "
                "keep the script that builds this network"
            )
        if len(one.points) == 1 and math.isnan(one.value):
            raise InputError(f"{one.label}: {format_name} needs its value, even in a plan")


def sexagesimal(angle: float) -> tuple[str, int, str, str]:
    """Sign, degrees, minutes and seconds, to a billionth of a second."""
    seconds, fraction = divmod(round(abs(angle) / DEGREE * 3600e9), 10**9)
    text = f"{seconds % 60:02}.{fraction:09}".rstrip("0").rstrip(".")
    return "-" if angle < 0 else "", seconds // 3600, f"{seconds // 60 % 60:02}", text
