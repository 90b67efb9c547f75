"""An instrument's accuracy, and the sigma that it gives each observation.

Unlike `ja.Accuracy`, it tells the two ends of a sight apart, and knows that a sight slopes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from jadjust.frame import DEGREE

ARCSECOND = DEGREE / 3600
# How well a target is aimed at, in metres. It matters only when two readings are compared.
_AIMING = 2e-4
# The length, in metres, that counts for a setup of a level whose sight lengths are not recorded.
USUAL_SETUP = 50.0


class Extent(NamedTuple):
    """The horizontal length of a line, and how far its end lies above its start."""

    level: float
    rise: float = 0.0


@dataclass(frozen=True)
class Instrument:
    """Standard deviations in metres and radians. The defaults suit an ordinary site survey.

    Attributes:
        distance, ppm: They add up, as makers state them.
        height: That of an instrument's or a target's height above its mark.
        height_difference, height_ppm: Of a height difference that a total station computed.
        levelling, setup: Of a kilometre of levelling, and of each setup. Their variances add.
    """

    direction: float = 3 * ARCSECOND
    zenith: float = 3 * ARCSECOND
    angle: float = 3 * math.sqrt(2) * ARCSECOND
    azimuth: float = 3 * ARCSECOND
    distance: float = 0.002
    ppm: float = 2.0
    instrument_centring: float = 0.0005
    target_centring: float = 0.0005
    height: float = 0.001
    height_difference: float = 0.002
    height_ppm: float = 15.0
    levelling: float = 0.001
    setup: float = 0.0

    def sigma(self, kind: str, length: float, extent: Extent | None) -> float:
        """Of any kind of sight but an angle. Without its `extent`, centring is left out."""
        level, rise = extent or (math.inf, 0.0)
        slope, plan = math.hypot(level, rise), self._in_plan
        upright = math.sqrt(2) * self.height
        sine, cosine = (level / slope, rise / slope) if extent else (1.0, 0.0)
        if kind == "direction":
            return math.hypot(self.direction, plan / level)
        if kind == "z-angle":
            return math.hypot(self.zenith, cosine * plan / slope, sine * upright / slope)
        if kind == "dh":
            run = level if extent else 0.0
            return math.hypot(self.height_difference + 1e-6 * self.height_ppm * run, upright)
        if kind == "azimuth":
            return self.azimuth
        if kind == "distance":
            sine, cosine = 1.0, 0.0
        return math.hypot(self.distance + 1e-6 * self.ppm * length, sine * plan, cosine * upright)

    def angle_sigma(self, back: float, fore: float, across: float) -> float:
        """By the lengths of the two legs, and that from the backsight to the foresight."""
        targets = self.target_centring / back, self.target_centring / fore
        return math.hypot(self.angle, *targets, self.instrument_centring * across / (back * fore))

    def reading_sigma(self, kind: str, length: float | None) -> float:
        """Of one reading among those of its setup, which all share the centring and the heights."""
        if kind in ("distance", "s-distance"):
            return math.hypot(self.distance + 1e-6 * self.ppm * (length or 0.0), _AIMING)
        if kind == "dh":
            return math.hypot(self.distance + self.zenith * (length or 0.0), _AIMING)
        own = {"z-angle": self.zenith, "angle": self.angle}.get(kind, self.direction)
        return math.hypot(own, _AIMING / (length or math.inf))

    def levelling_sigma(self, length: float | None, setups: int | None) -> float:
        """What has neither a length nor a number of setups counts as a kilometre."""
        length = length or (USUAL_SETUP * setups if setups else 1000.0)
        setups = setups or max(round(length / USUAL_SETUP), 1)
        return math.sqrt(self.levelling**2 * length / 1000 + self.setup**2 * setups)

    @property
    def _in_plan(self) -> float:
        return math.hypot(self.instrument_centring, self.target_centring)

    def of_sights(self) -> str:
        """In words, for a note."""
        ends = f"{1e3 * self.instrument_centring:.3g}", f"{1e3 * self.target_centring:.3g}"
        return (
            f'directions {self.direction / ARCSECOND:.3g}", zenith angles '
            f'{self.zenith / ARCSECOND:.3g}", distances {1e3 * self.distance:.3g} mm + '
            f"{self.ppm:.3g} ppm, centring {' and '.join(dict.fromkeys(ends))} mm, heights "
            f"{1e3 * self.height:.3g} mm"
        )

    def of_levelling(self) -> str:
        """In words, for a note."""
        parts = {"for a kilometre": self.levelling, "for a setup": self.setup}
        sizes = (f"{1e3 * size:.3g} mm {what}" for what, size in parts.items() if size)
        return f"levelling {' and '.join(sizes)}"
