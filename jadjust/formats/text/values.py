"""What every format does with a number: its limits, sexagesimal angles, and rounding."""

import math
import re
from collections.abc import Callable

import numpy as np

from jadjust.errors import InputError
from jadjust.frame import DEGREE

# A block of correlated observations is a dense matrix, and one of this size takes 200 MB.
MAX_CORRELATED = 5_000
# Beyond this, a float can hardly tell one whole number from the next.
MAX_MAGNITUDE = 1e15
PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_QUADRANT = re.compile(r"([NS])\s*([0-9].*?)\s*([EW])", re.IGNORECASE)


def plain_number(text: str) -> float:
    """For formats that programs write, which have a decimal point and no separators."""
    if not PLAIN_NUMBER.fullmatch(text := text.strip()):
        remedy = "; write it with a decimal point" * ("," in text)
        raise InputError(f"{quote(text)} is not a number{remedy}")
    if abs(value := float(text)) >= MAX_MAGNITUDE:
        raise InputError(f"{quote(text)} is beyond the limit of {MAX_MAGNITUDE:g}")
    return value


def from_quadrant(text: str, angle_of: Callable[[str], float]) -> float | None:
    """The azimuth of a bearing such as N48-58-06E, or None if the text is no such bearing."""
    if not (found := _QUADRANT.fullmatch(text)):
        return None
    if (angle := angle_of(found[2])) > math.pi / 2 + 1e-12:
        raise InputError(f"the bearing {quote(text)} is more than a quarter of a circle")
    angle = angle if found[1] in "Nn" else math.pi - angle
    return angle if found[3] in "Ee" else -angle % math.tau


def quote(text: str) -> str:
    """The user's text, short enough for a message."""
    text = text.strip()
    return f'"{text if len(text) <= 40 else text[:40] + "..."}"'


def from_sexagesimal(degrees: float, minutes: float, seconds: float, text: str) -> float:
    """Radians, without the sign. `text` is what a message calls the angle."""
    if minutes > 60 or seconds > 60:
        raise InputError(f"{text} has more than 60 minutes or seconds")
    return (degrees + minutes / 60 + seconds / 3600) * DEGREE


def to_sexagesimal(angle: float) -> tuple[str, int, str, str]:
    """Sign, degrees, minutes and seconds, to a billionth of a second."""
    seconds, fraction = divmod(round(abs(angle) / DEGREE * 3600e9), 10**9)
    text = f"{seconds % 60:02}.{fraction:09}".rstrip("0").rstrip(".")
    return "-" if angle < 0 else "", seconds // 3600, f"{seconds // 60 % 60:02}", text


def rounded(value: float) -> str:
    """Without the last digit or two, which a change of unit has made up."""
    return f"{value:.15g}"


def check_definite(matrix: np.ndarray, message: str) -> None:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(message) from None
