"""The rows of a result. Metres and radians; None where a figure does not exist."""

from typing import NamedTuple

import numpy as np


class AdjustedPoint(NamedTuple):
    """`major` and `minor` are the standard ellipse; `major_angle` runs from +x towards +y."""

    id: str
    x: float | None
    y: float | None
    z: float | None
    sx: float | None
    sy: float | None
    sz: float | None
    major: float | None
    minor: float | None
    major_angle: float | None
    fixed: str
    datum: str


class AdjustedObservation(NamedTuple):
    """`observation` is the index in the network, and `residual` is adjusted minus observed.

    `mdb` is the minimal detectable bias. An undetected blunder of that size moves one of the
    observation's own points by `effect`, and no result by more than `distortion` of its sigmas.
    """

    observation: int
    kind: str
    points: tuple[str, ...]
    value: float
    sigma: float
    residual: float
    redundancy: float
    standardized: float | None
    tau: float | None
    weight_factor: float
    mdb: float | None
    effect: float | None
    distortion: float | None


class Suspect(NamedTuple):
    """`blunder` is what the value is too large by. `rivals` cannot be told from this one.

    `standardized` and `tau` are the tests once the suspects before it are set aside.
    """

    observation: int
    kind: str
    points: tuple[str, ...]
    standardized: float
    tau: float | None
    blunder: float
    blunder_sigma: float
    rivals: tuple[int, ...]


class RelativeEllipse(NamedTuple):
    """The standard ellipse of the difference between two points."""

    points: tuple[str, str]
    major: float
    minor: float
    major_angle: float


class VarianceComponent(NamedTuple):
    """The group's sigmas fit its residuals when multiplied by the root of `variance_factor`."""

    group: str
    observations: int
    redundancy: float
    variance_factor: float | None


class Orientation(NamedTuple):
    """The bearing of the circle's zero from +x, turning as the network's angles do."""

    station: str
    setup: int | str | None
    value: float
    sigma: float


class Estimate(NamedTuple):
    """A number or an array, with the standard deviation of each element."""

    value: float | np.ndarray
    sigma: float | np.ndarray
