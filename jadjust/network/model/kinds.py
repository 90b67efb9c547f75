"""What each kind of observation joins. The formulas are in `equations`, which needs JAX."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jadjust.errors import InputError

# The axes that a kind takes from each of its points. A component such as dx takes both x and y,
# which puts the covariance of x with y into the selected inverse.
SHAPES = {
    "direction": ("xy", "xy"),
    "distance": ("xy", "xy"),
    "angle": ("xy", "xy", "xy"),
    "azimuth": ("xy", "xy"),
    "s-distance": ("xyz", "xyz"),
    "z-angle": ("xyz", "xyz"),
    "dh": ("z", "z"),
    "dx": ("xy", "xy"),
    "dy": ("xy", "xy"),
    "dz": ("z", "z"),
    "x": ("xy",),
    "y": ("xy",),
    "z": ("z",),
}

# The roles of a built-in observation's `unknowns`. An empty name leaves that correction out.
CORRECTIONS = {
    "distance": ("scale", "offset"),
    "s-distance": ("scale", "offset"),
    "z-angle": ("refraction",),
}


@dataclass(frozen=True)
class Kind:
    """A kind of observation of one's own.

    `function(p, *constants)` is pure JAX and gives the predicted value. `p` holds the `axes`
    ("xy", "z" or "xyz") of each point in turn, then the observation's extra unknowns.
    Residuals of an `angular` kind are wrapped. `like` names the built-in kind that it is close
    to, so that it can serve for start coordinates.
    """

    name: str
    function: Callable[..., Any]
    axes: tuple[str, ...]
    angular: bool = False
    like: str | None = None

    def __post_init__(self) -> None:
        axes = (self.axes,) if isinstance(self.axes, str) else tuple(self.axes)
        object.__setattr__(self, "axes", axes)
        if self.name in SHAPES:
            raise InputError(f"{self.name!r} is a built-in kind; choose another name")
        if not set(axes) <= {"xy", "z", "xyz"}:
            raise InputError(f'kind {self.name}: give "xy", "z" or "xyz" for each point')
        if self.like is not None and len(SHAPES.get(self.like, "none")) != len(axes):
            raise InputError(f"kind {self.name}: like= must name a built-in kind of as many points")
