"""The local frame: where the axes point and which way angles turn."""

import math
from dataclasses import dataclass

from jadjust.errors import InputError

AXES = ("ne", "sw", "es", "wn", "en", "nw", "se", "ws")
GON = math.pi / 200
DEGREE = math.pi / 180
FOOT, US_SURVEY_FOOT = 0.3048, 1200 / 3937
EARTH_RADIUS = 6_371_000.0

_CLOCKWISE_QUARTERS = {"n": 0, "e": 1, "s": 2, "w": 3}


@dataclass(frozen=True, slots=True)
class Frame:
    """A flat frame: where x and y point, and which way angles turn. z is up.

    A line (dx, dy) has the bearing `turn * atan2(dy, dx)` from +x, and the azimuth
    `x_azimuth + bearing` from north. Both turn the way that measured angles do.

    Args:
        axes: The compass direction of +x, then of +y: "ne", "en", "sw", "ws", "nw", "wn", "se"
            or "es".
        clockwise: Whether directions, angles and azimuths grow clockwise, seen from above.

    Raises:
        InputError: If `axes` is none of these.

    Example:
        >>> import jadjust as ja
        >>> ja.Frame("sw").east_north(10.0, 2.0)
        (-2.0, -10.0)
    """

    axes: str = "ne"
    clockwise: bool = True

    def __post_init__(self) -> None:
        if self.axes not in AXES:
            raise InputError(f"unknown axes {self.axes!r}; use one of {', '.join(AXES)}")

    @property
    def turn(self) -> float:
        """+1 if angles grow from +x towards +y, otherwise -1."""
        x, y = (_CLOCKWISE_QUARTERS[letter] for letter in self.axes)
        return 1.0 if ((y - x) % 4 == 1) == self.clockwise else -1.0

    @property
    def x_azimuth(self) -> float:
        """The azimuth of +x, in radians."""
        quarters = _CLOCKWISE_QUARTERS[self.axes[0]]
        return (quarters if self.clockwise else -quarters % 4) * math.pi / 2

    def east_north(self, x: float, y: float) -> tuple[float, float]:
        """The east and north components of (x, y), for drawing a map.

        Args:
            x: A coordinate or a shift along +x, or an array of them.
            y: The same along +y.
        """
        along = dict(zip(self.axes, (x, y), strict=True))
        east = along["e"] if "e" in along else -along["w"]
        north = along["n"] if "n" in along else -along["s"]
        return east, north
