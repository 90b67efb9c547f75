"""A survey network as plain data, in metres and radians. Nothing here imports JAX."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jadjust.network.frame import Frame

ANGULAR_KINDS = frozenset({"direction", "angle", "z-angle", "azimuth"})


@dataclass(frozen=True, slots=True)
class Point:
    """A named point. `fixed`, `adjusted` and `datum` list axes in lower case, such as "xy".

    No axis is both fixed and adjusted. `datum` is the part of `adjusted` that carries the
    minimum-norm datum. The coordinates of an adjusted axis are start values, and may be None.
    """

    id: str
    x: float | None = None
    y: float | None = None
    z: float | None = None
    fixed: str = ""
    adjusted: str = ""
    datum: str = ""
    line: int | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Observation:
    """One measured number and its standard deviation.

    | `kind` | `points` |
    |---|---|
    | direction, distance, s-distance, z-angle, azimuth, dh, dx, dy, dz | from, to |
    | angle | from, backsight, foresight |
    | x, y, z | the point |

    Directions from one point with the same `setup` share an orientation. A zenith angle keeps
    the value that was read: above pi it is a second-face reading. `from_dh` and `to_dh` are the
    instrument and target heights. `unit` is the angle unit of the input: "gon", "deg" or "dms".
    `group` names the variance component (by default the kind). `unknowns` and `constants` are
    what a user's own kind takes beside coordinates.
    """

    kind: str
    points: tuple[str, ...]
    value: float
    sigma: float
    setup: int | str | None = None
    from_dh: float = 0.0
    to_dh: float = 0.0
    extern: str | None = None
    unit: str | None = None
    group: str | None = None
    unknowns: tuple[str, ...] = ()
    constants: tuple[float, ...] = ()
    line: int | None = field(default=None, compare=False)


@dataclass(frozen=True, eq=False)
class Correlated:
    """The covariance of consecutive observations from index `first`. Their sigmas match it."""

    first: int
    covariance: np.ndarray

    @property
    def rows(self) -> range:
        return range(self.first, self.first + len(self.covariance))


@dataclass(eq=False, repr=False)
class Network:
    """Points and observations, both in the order of the input.

    Observations may name points that are not declared; the adjustment lists them as excluded.
    `sigma_apriori` is the standard deviation of unit weight; it changes no result.
    `aposteriori` says whether reported sigmas are scaled by the estimated variance factor.
    `notes` holds what the reader wants the user to know, and `source` the file's name.
    """

    points: dict[str, Point] = field(default_factory=dict)
    observations: list[Observation] = field(default_factory=list)
    correlated: list[Correlated] = field(default_factory=list)
    frame: Frame = Frame()
    description: str = ""
    sigma_apriori: float = 10.0
    confidence: float = 0.95
    aposteriori: bool = True
    notes: list[str] = field(default_factory=list)
    source: str | None = None

    def __repr__(self) -> str:
        return f"<Network of {len(self.points)} points and {len(self.observations)} observations>"
