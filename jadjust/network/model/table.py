"""A network as arrays.

Every quantity that an equation can touch has a *slot*: 3·point + axis for the coordinates, then
the orientations, then the extra unknowns, then one that is always zero.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from inspect import signature
from itertools import pairwise

import numpy as np
from jax.typing import ArrayLike

from jadjust.errors import InputError
from jadjust.frame import Frame
from jadjust.network.model import equations
from jadjust.network.model.data import NetworkData, Observation, Point, axis_mask
from jadjust.network.model.kinds import ANGULAR_KINDS, CORRECTIONS, SHAPES

_LEAST_SIGMA = 1e-20  # products of larger weights would overflow

Equation = Callable[..., ArrayLike]

# Each kind's equation. The names of its arguments say which constants it takes.
_EQUATIONS: dict[str, Equation] = {
    "direction": equations.direction,
    "distance": equations.distance,
    "angle": equations.angle,
    "azimuth": equations.azimuth,
    "s-distance": equations.slope_distance,
    "z-angle": equations.zenith_angle,
    "dh": equations.height_difference,
    "dx": equations.plane_difference,
    "dy": equations.plane_difference,
    "dz": equations.height_difference,
    "x": equations.plane_coordinate,
    "y": equations.plane_coordinate,
    "z": equations.height,
}
_CORRECTED: dict[str, Equation] = {
    "distance": equations.corrected_distance,
    "s-distance": equations.corrected_slope_distance,
    "z-angle": equations.refracted_zenith_angle,
}
# By the kind and its number of unknowns, of which the last two are the station's tilt.
_TILTED: dict[tuple[str, int], Equation] = {
    ("direction", 2): equations.tilted_direction,
    ("z-angle", 3): equations.tilted_zenith_angle,
}
_BUILT_IN = (*_EQUATIONS.values(), *_CORRECTED.values(), *_TILTED.values())
_CONSTANTS = {function: [*signature(function).parameters][1:] for function in _BUILT_IN}


@dataclass(frozen=True)
class Stack:
    """The observations that share one equation, with a row of `slots` and constants for each."""

    function: Equation
    axes: tuple[str, ...]
    observations: np.ndarray
    slots: np.ndarray
    constants: tuple[np.ndarray, ...]

    @property
    def has_rise(self) -> bool:
        """Whether the first constant is the target height less the instrument height."""
        return "rise" in _CONSTANTS.get(self.function, ())

    def select(self, keep: np.ndarray) -> "Stack":
        constants = tuple(constant[keep] for constant in self.constants)
        return Stack(self.function, self.axes, self.observations[keep], self.slots[keep], constants)

    def ends(self) -> list[slice]:
        """The columns of the first point, then those of the second, and so on."""
        bounds = np.cumsum([0, *map(len, self.axes)]).tolist()
        return [slice(low, high) for low, high in pairwise(bounds)]

    def bearings(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of directions: what each reads without an orientation, and its orientation's slot.

        The slots run along the last axis of `values`.
        """
        width = len(self.axes[0])
        xa, ya, xb, yb = (values[..., self.slots[:, k]] for k in (0, 1, width, width + 1))
        return self.constants[-1] * np.arctan2(yb - ya, xb - xa), self.slots[:, 2 * width]

    def plan_ends(self) -> list[tuple[int, np.ndarray]]:
        """For each point that brings x and y: the column of x, and the points' numbers."""
        starts = [end.start for end in self.ends() if end.stop - end.start > 1]
        return [(column, self.slots[:, column] // 3) for column in starts]


class NetworkTable:
    """A network's slots, and its observations stacked by equation.

    Attributes:
        names, numbers: The declared points, then those that only observations name; and back.
        setups, extras: The number of each orientation, and the slot of each extra unknown.
        coordinates, size: How many slots hold coordinates, and how many there are in all.
        given, fixed, adjusted, marked: Each slot's value or NaN, and its roles; marked is datum.
        values, sigmas, angular: An entry for each observation.
        touching, touched: An observation and a slot, for each slot that each observation touches.
    """

    def __init__(self, network: NetworkData) -> None:
        self.network = network
        observations = network.observations
        self.numbers = {name: number for number, name in enumerate(network.points)}
        self.setups: dict[tuple[str, int | str | None], int] = {}
        extras = dict.fromkeys(network.unknowns)
        alike = defaultdict(list)
        for index, observation in enumerate(observations):
            for name in observation.points:
                self.numbers.setdefault(name, len(self.numbers))
            kind, unknowns = observation.kind, observation.unknowns
            if kind == "direction":
                self.setups.setdefault((observation.points[0], observation.setup), len(self.setups))
            if unknowns:
                extras.update(dict.fromkeys(filter(None, unknowns)))
            shape = len(observation.points), len(unknowns), len(observation.constants)
            alike[kind, shape].append(index)
        self.names = list(self.numbers)
        self.coordinates = 3 * len(self.names)
        first_extra = self.coordinates + len(self.setups)
        self.extras = {name: first_extra + k for k, name in enumerate(extras)}
        self.size = first_extra + len(extras) + 1

        self.values = np.array([observation.value for observation in observations], dtype=float)
        self.sigmas = np.array([observation.sigma for observation in observations], dtype=float)
        self.angular = np.zeros(len(observations), dtype=bool)
        self._check()
        self._read_points()
        stacks = [self._stack(kind, np.array(rows)) for (kind, _), rows in sorted(alike.items())]
        self.stacks = _merged(stacks)
        none = np.zeros(0, dtype=int)
        touching = (np.repeat(stack.observations, stack.slots.shape[1]) for stack in self.stacks)
        self.touching = np.concatenate([none, *touching])
        self.touched = np.concatenate([none, *(stack.slots.ravel() for stack in self.stacks)])

    def slots_in_use(self, usable: np.ndarray) -> np.ndarray:
        """How many of the usable observations touch each slot."""
        return np.bincount(self.touched[usable[self.touching]], minlength=self.size)

    def observations_of(self, slots: np.ndarray) -> np.ndarray:
        """Which observations touch any slot of the mask."""
        found = np.zeros(len(self.values), dtype=bool)
        found[self.touching[slots[self.touched]]] = True
        return found

    def mask(self, slots: np.ndarray) -> np.ndarray:
        """The mask of all slots in which these are set."""
        return np.bincount(slots, minlength=self.size) > 0

    def names_of(self, slots: np.ndarray) -> list[str]:
        """The points of some coordinate slots, which are given as numbers or as a mask."""
        slots = np.flatnonzero(slots) if slots.dtype == bool else slots
        return [self.names[number] for number in np.unique(slots // 3).tolist()]

    def points_at(self, values: np.ndarray) -> dict[str, Point]:
        """The declared points, with these values of the slots as their coordinates."""
        points = self.network.points
        known = [None if math.isnan(value) else value for value in values.tolist()]
        places = zip(points.items(), known[0::3], known[1::3], known[2::3], strict=False)
        return {name: replace(point, x=x, y=y, z=z) for (name, point), x, y, z in places}

    def stacks_of(self, usable: np.ndarray) -> list[Stack]:
        """The stacks of the usable observations.

        The correlated parts of one vector or position get an equation of all three axes. Their
        block of the selected inverse then holds all that their reliability depends on.
        """
        observations, rest, joined = self.network.observations, usable.copy(), []
        for kinds in ("dx", "dy", "dz"), ("x", "y", "z"):
            rows = [
                block.rows
                for block in self.network.correlated
                if tuple(observations[row].kind for row in block.rows) == kinds
                and len({observations[row].points for row in block.rows}) == 1
                and usable[block.first : block.rows.stop].all()
            ]
            if rows:
                joined.append(self._in_space(np.array(rows).ravel()))
                rest[joined[-1].observations] = False
        stacks = [stack.select(rest[stack.observations]) for stack in self.stacks]
        return [stack for stack in stacks if len(stack.observations)] + joined

    def _in_space(self, rows: np.ndarray) -> Stack:
        members = [self.network.observations[row] for row in rows.tolist()]
        ends = np.array([[self.numbers[name] for name in member.points] for member in members])
        slots = point_slots(ends).reshape(len(rows), -1)
        along = tuple((np.arange(len(rows)) % 3 == axis).astype(float) for axis in (0, 1))
        if ends.shape[1] == 1:
            return Stack(equations.space_coordinate, ("xyz",), rows, slots, along)
        rise = self._constant("rise", members, rows)
        return Stack(equations.space_difference, ("xyz", "xyz"), rows, slots, (*along, rise))

    def _check(self) -> None:
        frame, confidence = self.network.frame, self.network.confidence
        if not isinstance(frame, Frame):
            raise InputError(f'the frame must be a Frame, such as ja.Frame("en"), not {frame!r}')
        if not 0 < confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}")
        good = np.isfinite(self.values) & np.isfinite(self.sigmas) & (self.sigmas >= _LEAST_SIGMA)
        if not good.all():
            bad = self.network.observations[int(np.argmin(good))]
            place = filter(
                None, [bad.file or self.network.source, bad.line and f"line {bad.line}", bad.label]
            )
            raise InputError(
                f"{', '.join(map(str, place))}: it needs a finite value and a sigma of at least "
                f"{_LEAST_SIGMA}, not {bad.value:.10g} and {bad.sigma:.3g}"
            )

    def _read_points(self) -> None:
        points = self.network.points.values()
        declared = 3 * len(points)
        self.given = np.full(self.size, np.nan)
        self.given[:declared] = np.array([(p.x, p.y, p.z) for p in points], dtype=float).ravel()
        self.given[self.coordinates :] = 0.0
        for name, start in self.network.unknowns.items():
            self.given[self.extras[name]] = start
        self.fixed, self.adjusted, self.marked = np.zeros((3, self.size), dtype=bool)
        self.fixed[:declared] = axis_mask(p.fixed for p in points).ravel()
        self.adjusted[:declared] = axis_mask(p.adjusted for p in points).ravel()
        self.marked[:declared] = axis_mask(p.datum for p in points).ravel()
        self.fixed[-1] = self.adjusted[self.coordinates :] = True
        self.adjusted &= ~self.fixed
        self.marked &= self.adjusted

    def _stack(self, kind: str, rows: np.ndarray) -> Stack:
        members = [self.network.observations[row] for row in rows.tolist()]
        first, own = members[0], self.network.kinds.get(kind)
        if own is not None:
            function, axes = own.function, own.axes
            constants = tuple(np.array([m.constants for m in members], dtype=float).T)
        elif (kind, len(first.unknowns)) in _TILTED:
            function, axes = _TILTED[kind, len(first.unknowns)], ("xyz", "xyz")
            constants = tuple(self._constant(name, members, rows) for name in _CONSTANTS[function])
        elif kind in SHAPES and len(first.unknowns) in (0, len(CORRECTIONS.get(kind, ()))):
            function, axes = (_CORRECTED if first.unknowns else _EQUATIONS)[kind], SHAPES[kind]
            constants = tuple(self._constant(name, members, rows) for name in _CONSTANTS[function])
        else:
            raise InputError(f"{first.label}: this kind is not known; add it with observe()")
        if len(first.points) != len(axes):
            raise InputError(f"{first.label}: this kind joins {len(axes)} points")
        if own is not None or kind == "z":
            for member in members:
                if member.from_dh or member.to_dh:
                    remedy = "pass them as constants=" if own else "reduce the value to the mark"
                    raise InputError(f"{member.label}: it takes no from_dh or to_dh; {remedy}")
        self.angular[rows] = own.angular if own else kind in ANGULAR_KINDS
        return Stack(function, axes, rows, self._slots(members, axes), constants)

    def _slots(self, members: list[Observation], axes: tuple[str, ...]) -> np.ndarray:
        """For each member, the slots of its coordinates, its orientation and its unknowns."""
        first, columns = members[0], []
        for end, letters in enumerate(axes):
            numbers = np.array([self.numbers[member.points[end]] for member in members])
            columns += [3 * numbers + "xyz".index(letter) for letter in letters]
        if first.kind == "direction":
            columns.append([self.coordinates + self.setups[m.points[0], m.setup] for m in members])
        for k in range(len(first.unknowns)):
            columns.append([self.extras.get(m.unknowns[k], self.size - 1) for m in members])
        if not columns:
            raise InputError(f"{first.label}: it depends on no point and no unknown")
        return np.column_stack(columns)

    def _constant(self, name: str, members: list[Observation], rows: np.ndarray) -> np.ndarray:
        if name == "rise":
            return np.array([member.to_dh - member.from_dh for member in members], dtype=float)
        if name == "face":
            return np.where(self.values[rows] % math.tau > math.pi, -1.0, 1.0)
        if name == "along_x":
            return np.full(len(rows), float(members[0].kind.endswith("x")))
        return np.full(len(rows), getattr(self.network.frame, name))


def point_slots(points: np.ndarray) -> np.ndarray:
    """The slots of x, y and z for the points of these numbers, on a new last axis."""
    return 3 * points[..., None] + np.arange(3)[(None,) * points.ndim]


def _merged(stacks: list[Stack]) -> list[Stack]:
    """One stack for each equation, since each stack is compiled apart."""
    alike = defaultdict(list)
    for stack in stacks:
        alike[stack.function, stack.axes, stack.slots.shape[1], len(stack.constants)].append(stack)
    merged = []
    for (function, axes, _, _), parts in alike.items():
        arrays = zip(*((p.observations, p.slots, *p.constants) for p in parts), strict=True)
        observations, slots, *constants = map(np.concatenate, arrays)
        merged.append(Stack(function, axes, observations, slots, tuple(constants)))
    return merged
