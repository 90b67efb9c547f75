"""Standard deviations as instrument makers state them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from jadjust.errors import InputError
from jadjust.network.model.kinds import ANGULAR_KINDS, DISTANCE_KINDS


@dataclass(frozen=True)
class Accuracy:
    """An instrument's accuracy, from which `Network.observe` computes each observation's sigma.

    Args:
        constant: The part that is the same for every sight, in metres or radians.
        ppm: The part that grows with a distance, in millionths of it. It adds to `constant`.
        centring: The standard deviation of each end of a sight in any direction, in metres. It
            adds to the rest in quadrature.

    Raises:
        InputError: If a term is negative or not finite.

    Example:
        >>> import jadjust as ja
        >>> network = ja.Network()
        >>> row = network.observe("distance", "A", "B", value=500.0, sigma=ja.Accuracy(0.002, 2))
        >>> round(network.observations[row].sigma, 6)
        0.003
    """

    constant: float
    ppm: float = 0.0
    centring: float = 0.0

    def __post_init__(self) -> None:
        if not all(0 <= term < math.inf for term in (self.constant, self.ppm, self.centring)):
            raise InputError(f"no term of {self} may be negative")

    def sigma(self, kind: str, value: float, length: Callable[[int], float]) -> float:
        """The standard deviation of one observation.

        Args:
            kind: The name of a built-in kind.
            value: The observed distance or angle.
            length: `length(k)` is the distance from the observation's first point to its point k.
        """
        if kind in DISTANCE_KINDS:
            return math.hypot(self.constant + 1e-6 * self.ppm * value, math.sqrt(2) * self.centring)
        if kind in ("dh", "dx", "dy", "dz"):
            proportional = 1e-6 * self.ppm * length(1) if self.ppm else 0.0
            return math.hypot(self.constant + proportional, math.sqrt(2) * self.centring)
        if self.ppm:
            raise InputError(f"ppm has no meaning for {kind}; give a constant and centring")
        if kind in ("x", "y", "z") or not self.centring:
            return math.hypot(self.constant, self.centring)
        if kind not in ANGULAR_KINDS:
            raise InputError(f"the effect of centring on {kind} is not known; give a plain sigma")
        back = length(1)
        fore = length(2) if kind == "angle" else back
        if not back or not fore:
            raise InputError(f"a {kind} between coincident points has no sigma")
        if kind != "angle":
            return math.hypot(self.constant, math.sqrt(2) * self.centring / back)
        # The station's error turns both legs, and partly cancels.
        spread = 2 * (1 / back**2 + 1 / fore**2 - math.cos(value) / (back * fore))
        return math.hypot(self.constant, self.centring * math.sqrt(spread))
