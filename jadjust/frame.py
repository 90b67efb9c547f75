"""The local frame: where the axes point and which way angles turn."""

import math
from dataclasses import dataclass

from jadjust.errors import InputError

AXES = ("ne", "sw", "es", "wn", "en", "nw", "se", "ws")
GON = math.pi / 200
DEGREE = math.pi / 180

_CLOCKWISE_QUARTERS = {"n": 0, "e": 1, "s": 2, "w": 3}


@dataclass(frozen=True, slots=True)
class Frame:
    """A flat frame. `axes` gives the compass direction of +x, then of +y; z is up.

    A line (dx, dy) has the bearing `turn * atan2(dy, dx)` from +x, and the azimuth
    `x_azimuth + bearing` from north. Both turn the way that measured angles do.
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
        """The east and north components of (x, y), for drawing a map. Arrays work too."""
        along = dict(zip(self.axes, (x, y), strict=True))
        east = along["e"] if "e" in along else -along["w"]
        north = along["n"] if "n" in along else -along["s"]
        return east, north
