"""A survey network as plain data, in metres and radians. Nothing here imports JAX."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from jadjust.errors import InputError
from jadjust.frame import Frame
from jadjust.network.model.accuracy import Accuracy
from jadjust.network.model.kinds import ANGULAR_KINDS, CORRECTIONS, DISTANCE_KINDS, SHAPES, Kind

_ASYMMETRY = 1e-12  # what rounding may leave in a covariance, relative to its largest entry
_HARMLESS_ROUNDING = 1e-4  # metres: a tenth of a good sigma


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


def make_point(
    name: str,
    x: float | None,
    y: float | None,
    z: float | None,
    fix: str,
    adj: str,
    line: int | None = None,
) -> Point:
    """A point from gama's notation: `fix` wins over `adj`, whose capitals mark the datum."""
    try:
        return Point(name, x, y, z, *_roles(fix, adj), line)
    except InputError as error:
        raise InputError(f"point {name}: {error}") from None


def adj_notation(point: Point) -> str:
    """The `adj` that `make_point` takes."""
    return "".join(axis.upper() if axis in point.datum else axis for axis in point.adjusted)


@lru_cache(maxsize=256)
def _roles(fix: str, adj: str) -> tuple[str, str, str]:
    for label, text in (("fix", fix), ("adj", adj)):
        if not set(text) <= set("xyzXYZ "):
            raise InputError(f'{label} lists axes, such as "xy" or "z", not "{text}"')
    fixed = "".join(axis for axis in "xyz" if axis in fix.lower())
    adjusted = "".join(axis for axis in "xyz" if axis in adj.lower() and axis not in fixed)
    return fixed, adjusted, "".join(axis for axis in adjusted if axis.upper() in adj)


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
    `group` names the variance component. `unknowns` and `constants` are what a user's own kind
    takes beside coordinates; for a built-in kind, `unknowns` follows `kinds.CORRECTIONS`.
    `omitted` names those of "from_dh" and "to_dh" that are 0 only because the input has none.
    `file` is set where the network's `source` need not be the file that holds `line`.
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
    omitted: tuple[str, ...] = field(default=(), compare=False, repr=False)
    file: str | None = field(default=None, compare=False, repr=False)

    @property
    def label(self) -> str:
        """What messages call this observation."""
        first, *others = self.points or ("",)
        if self.kind == "angle" and len(others) == 2:
            return f"angle at {first} from {others[0]} to {others[1]}"
        if not others:
            return f"{self.kind} of {first}" if first else self.kind
        return f"{self.kind} from {first} to {', '.join(others)}"


def line_of(file: str | None, line: int | None, source: str | None) -> str:
    """Such as "line 7", with the file's name unless messages begin with it as the `source`."""
    return f"line {line}" + f" of {file}" * (file not in (None, source))


def adjust_what_is_observed(network: "NetworkData", observations: Iterable[Observation]) -> None:
    """Let every coordinate that these observations involve be adjusted, unless it is fixed."""
    used: dict[str, set[str]] = {}
    for one in observations:
        for name, axes in zip(one.points, SHAPES[one.kind], strict=True):
            used.setdefault(name, set()).update(axes)
    for name, wanted in used.items():
        point = network.points.get(name) or Point(name)
        adjusted = "".join(sorted(wanted.union(point.adjusted).difference(point.fixed)))
        network.points[name] = replace(point, adjusted=adjusted)


@lru_cache(maxsize=4)  # so that a million observations share four tuples
def omitted_heights(instrument: bool, target: bool) -> tuple[str, ...]:
    """`Observation.omitted`, by whether each height is left out."""
    return ("from_dh",) * instrument + ("to_dh",) * target


@dataclass(frozen=True, eq=False)
class Correlated:
    """The covariance of consecutive observations from index `first`. Their sigmas match it."""

    first: int
    covariance: np.ndarray

    @property
    def rows(self) -> range:
        """The indices of these observations."""
        return range(self.first, self.first + len(self.covariance))

    def with_sigmas(self, sigmas: ArrayLike) -> np.ndarray:
        """The covariance of the same correlations, should the sigmas have been changed."""
        scales = np.asarray(sigmas) / self.covariance.diagonal() ** 0.5
        return self.covariance * np.outer(scales, scales)


@dataclass(eq=False, repr=False)
class NetworkData:
    """The fields of `ja.Network`, which describes them, and the methods that fill them."""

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
    kinds: dict[str, Kind] = field(default_factory=dict)
    unknowns: dict[str, float] = field(default_factory=dict)
    field_checks: dict[str, list[dict[str, object]]] = field(default_factory=dict)
    _lengths: dict[frozenset[str], float] = field(default_factory=dict, init=False)

    def __repr__(self) -> str:
        return f"<Network of {len(self.points)} points and {len(self.observations)} observations>"

    def add_point(
        self,
        name: str,
        x: float | None = None,
        y: float | None = None,
        z: float | None = None,
        *,
        fix: str = "",
        adj: str = "",
    ) -> None:
        """Declare a point.

        Args:
            name: A name that no other point has.
            x: The value of a fixed axis, or the start of an adjusted one, which may be left out.
            y: Likewise.
            z: Likewise.
            fix: The axes that are held, such as "xy" or "z".
            adj: The axes that are adjusted. Capitals, as in "XY", mark the datum.
        """
        name = str(name)
        if name in self.points:
            raise InputError(f"point {name} is already declared")
        if not fix and not adj:
            raise InputError(f'point {name}: say what to do with it, such as fix="xy" or adj="xy"')
        x, y, z = (None if v is None else _finite(v, f"point {name}") for v in (x, y, z))
        point = make_point(name, x, y, z, str(fix), str(adj))
        if missing := [axis for axis in point.fixed if getattr(point, axis) is None]:
            raise InputError(f"point {name}: {missing[0]} is fixed, but has no value")
        self.points[name] = point

    def add_unknown(self, name: str, start: float = 0.0) -> None:
        """Declare an extra unknown, such as a scale or a parameter of one's own kind.

        Args:
            name: What observations and the result call it.
            start: Its start value.
        """
        if not name or name in self.unknowns:
            raise InputError(f"the unknown {name!r} needs a name of its own")
        self.unknowns[name] = _finite(start, f"unknown {name}")

    def observe(
        self,
        kind: str | Kind,
        *points: str,
        value: float | None = None,
        sigma: float | Accuracy,
        setup: int | str | None = None,
        from_dh: float | None = None,
        to_dh: float | None = None,
        extern: str | None = None,
        group: str | None = None,
        unknowns: Sequence[str] = (),
        constants: Sequence[float] = (),
        **corrections: str,
    ) -> int:
        """Add an observation, in metres or radians, and return its index.

        Args:
            kind: A `Kind` of one's own, or "direction", "distance", "angle", "azimuth",
                "s-distance", "z-angle", "dh", "dx", "dy", "dz", "x", "y" or "z".
            *points: From and to; for an angle the station, the backsight and the foresight; for
                a coordinate its point.
            value: What was measured. Without it the observation is only planned, for `design`.
            sigma: The standard deviation, or the instrument's `Accuracy`.
            setup: Directions from one point with the same `setup` share an orientation.
            from_dh: The instrument height. Without it, that of the setup's earlier sights holds,
                with a note, or else 0.
            to_dh: The target height; likewise.
            extern: An identifier of the user's, which is carried along.
            group: The name of its variance component.
            unknowns: For a `Kind` of one's own, the names of the extra unknowns that it takes.
            constants: For a `Kind` of one's own, the further arguments of its function.
            **corrections: Names of extra unknowns: `scale=` and `offset=` for a distance, and
                `refraction=` for a zenith angle.

        Raises:
            InputError: If the points, the options or the numbers do not fit the kind.
        """
        kind = self._registered(kind)
        own, names = self.kinds.get(kind), tuple(map(str, points))
        where = f"{kind} {' '.join(names)}"
        if len(names) != (wanted := len(own.axes if own else SHAPES[kind])):
            raise InputError(f"{where}: this kind joins {wanted} points, not {len(names)}")
        roles = CORRECTIONS.get(kind, ())
        stray = set(corrections) - set(roles)
        if own is None:
            stray |= {"unknowns"} if len(unknowns) else {"constants"} if len(constants) else set()
        if stray:
            raise InputError(f"{where}: this kind takes no {stray.pop()}=")
        if corrections:
            unknowns = [corrections.get(role, "") for role in roles]
        value = math.nan if value is None else _finite(value, where)
        like = (own.like if own else kind) or kind
        if like in DISTANCE_KINDS and not math.isnan(value):
            if value < 0:
                raise InputError(f"{where}: the distance {value} is negative")
            self._lengths[frozenset(names)] = value
        if (own.angular if own else kind in ANGULAR_KINDS) and abs(value) > 2 * math.tau:
            raise InputError(f"{where}: angles are in radians, and {value:g} is over two turns")
        if isinstance(sigma, Accuracy):
            size = self._planned(like, names) if math.isnan(value) else value
            sigma = sigma.sigma(like, size, lambda leg: self._length(names[0], names[leg]))
        if _finite(sigma, where) <= 0:
            raise InputError(f"{where}: sigma must be positive, not {sigma}")
        omitted = omitted_heights(from_dh is None, to_dh is None)
        from_dh, to_dh = (0.0 if h is None else _finite(h, where) for h in (from_dh, to_dh))
        unknowns = (unknowns,) if isinstance(unknowns, str) else tuple(unknowns)
        constants = tuple(_finite(constant, where) for constant in constants)
        measured = (kind, names, value, float(sigma), setup, from_dh, to_dh, extern)
        self.observations.append(
            Observation(
                *measured, group=group, unknowns=unknowns, constants=constants, omitted=omitted
            )
        )
        return len(self.observations) - 1

    def correlate(self, first: int, covariance: ArrayLike) -> None:
        """Give consecutive observations a covariance, in place of their sigmas.

        Args:
            first: The index of the first of them. It must lie after all earlier covariances.
            covariance: A symmetric, positive definite matrix with a row for each of them.
        """
        matrix = np.array(covariance, dtype=float)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise InputError(f"a covariance must be a square matrix, not of shape {matrix.shape}")
        block = Correlated(first, matrix)
        where = f"the covariance of observations {first} to {block.rows[-1]}"
        if first < 0 or block.rows.stop > len(self.observations):
            raise InputError(f"{where}: there are only {len(self.observations)} observations")
        if self.correlated and self.correlated[-1].rows.stop > first:
            raise InputError(f"{where} must come after the last one, and not overlap it")
        symmetric = np.abs(matrix - matrix.T).max() <= _ASYMMETRY * np.abs(matrix).max()
        if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(f"{where} must be symmetric and positive definite")
        self.correlated.append(block)
        for row, variance in zip(block.rows, matrix.diagonal(), strict=True):
            self.observations[row] = replace(self.observations[row], sigma=math.sqrt(variance))

    def with_datum(self, points: Iterable[str] | None = None) -> Self:
        """A copy in which nothing is fixed, for a free adjustment.

        Args:
            points: The names of the points that carry the minimum-norm datum; by default all.
        """
        points = [points] if isinstance(points, str) else points
        chosen = set(self.points if points is None else map(str, points))
        if missing := sorted(chosen - self.points.keys()):
            raise InputError(f"the datum point {missing[0]} is not in the network")
        released = {}
        for name, point in self.points.items():
            axes = "".join(axis for axis in "xyz" if axis in point.fixed + point.adjusted)
            datum = axes if name in chosen else ""
            released[name] = replace(point, fixed="", adjusted=axes, datum=datum)
        copy = replace(self, points=released, kinds=dict(self.kinds), unknowns=dict(self.unknowns))
        copy.observations, copy.notes = list(self.observations), list(self.notes)
        copy.correlated = list(self.correlated)
        return copy

    def _registered(self, kind: str | Kind) -> str:
        """The name of a kind that is known here. A user's own becomes known by its first use."""
        if isinstance(kind, Kind):
            if self.kinds.setdefault(kind.name, kind) != kind:
                raise InputError(f"two different kinds are both named {kind.name!r}")
            return kind.name
        if kind not in self.kinds and kind not in SHAPES:
            raise InputError(f"unknown kind {kind!r}; use one of {', '.join(SHAPES)}, or a Kind")
        return kind

    def _planned(self, kind: str, names: tuple[str, ...]) -> float:
        """What an `Accuracy` needs of a value that is not yet measured."""
        if kind == "angle":
            back, fore, across = (
                self._length(names[a], names[b]) for a, b in ((0, 1), (0, 2), (1, 2))
            )
            cosine = (back**2 + fore**2 - across**2) / (2 * back * fore or 1.0)
            return math.acos(min(max(cosine, -1.0), 1.0))
        if kind not in DISTANCE_KINDS:
            return 0.0
        low, high = (self.points.get(name, Point(name)).z or 0.0 for name in names)
        return math.hypot(self._length(*names), (high - low) * (kind == "s-distance"))

    def _length(self, station: str, target: str) -> float:
        if (measured := self._lengths.get(frozenset((station, target)))) is not None:
            return measured
        ends = [self.points.get(name, Point(name)) for name in (station, target)]
        plan = [(end.x, end.y) for end in ends if end.x is not None and end.y is not None]
        if len(plan) < 2:
            raise InputError(
                f"the sigma from {station} to {target} depends on the length of the sight; give "
                "both points approximate coordinates, or observe the distance first"
            )
        return math.dist(*plan)


def axis_mask(axes: Iterable[str]) -> np.ndarray:
    """For each text such as "xy", a row that says whether it names x, y and z."""
    return np.array([axis in own for own in axes for axis in "xyz"], bool).reshape(-1, 3)


def _doubt_rounding(value: np.ndarray, where: str) -> None:
    if (error := float(np.spacing(abs(value)).max()) / 2) > _HARMLESS_ROUNDING:
        warnings.warn(
            f"{where}: {value} is a {value.dtype}, which rounds it by up to {error:.2g}; "
            "use float64 from the source of the numbers on",
            stacklevel=4,
        )


def _finite(value: SupportsFloat, where: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{where}: {value!r} is not a finite number")
    if getattr(value, "dtype", None) in (np.float16, np.float32):
        _doubt_rounding(np.asarray(value), where)
    return number
