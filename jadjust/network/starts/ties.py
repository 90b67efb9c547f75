"""A network as bare geometry. A tie is one measurement between numbered points.

The y axis is mirrored where needed, so that every angle grows from +x towards +y.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jadjust.network.model.data import NetworkData, Observation, Point
from jadjust.network.model.kinds import SHAPES
from jadjust.network.starts.tolerances import SLACK, WELL_MEASURED

_REPEAT_SIGMAS, _REPEAT_SLACK = 6, 10 * SLACK  # repeats that differ by less agree
_MAX_GROUPS, _MAX_SIDES = 8, 3  # bound the work on repeats that all disagree


class TieKind(IntEnum):
    """LENGTH is horizontal, and BEARING counts from +x."""

    LENGTH, BEARING, ANGLE, SLOPE, ZENITH, DX, DY, DZ = range(8)


_LINES = {
    "distance": TieKind.LENGTH,
    "azimuth": TieKind.BEARING,
    "s-distance": TieKind.SLOPE,
    "z-angle": TieKind.ZENITH,
    "dx": TieKind.DX,
    "dy": TieKind.DY,
    "dh": TieKind.DZ,
    "dz": TieKind.DZ,
}


class Tie(NamedTuple):
    """One measurement from point `a` to `b`; an angle at `a` turns from `b` to `c`.

    `rise` is the target height less the instrument height.
    """

    kind: TieKind
    a: int
    b: int
    value: float
    sigma: float
    rise: float = 0.0
    c: int = -1

    @property
    def ends(self) -> tuple[int, ...]:
        return (self.a, self.b) if self.c < 0 else (self.a, self.b, self.c)

    def other(self, end: int) -> int:
        return self.a + self.b - end

    def gives_scale(self) -> bool:
        return self.kind == TieKind.LENGTH and self.value > WELL_MEASURED * self.sigma

    def reversed(self) -> "Tie":
        value = self.value
        if self.kind == TieKind.BEARING:
            value += math.pi
        elif self.kind == TieKind.ZENITH:
            value = math.pi - value
        elif self.kind in (TieKind.DX, TieKind.DY, TieKind.DZ):
            value = -value
        return Tie(self.kind, self.b, self.a, value, self.sigma, -self.rise)


class Measured(NamedTuple):
    value: float
    sigma: float


@dataclass(eq=False)
class DirectionSet:
    """Directions with one orientation. A target has several readings only if they disagree."""

    station: int
    readings: dict[int, list[Measured]]

    def angles(self, targets: list[int]) -> list[Tie]:
        """Angles between successive targets, closed to a ring that outlives one bad reading."""
        following = targets[1:] + (targets[:1] if len(targets) > 3 else [])
        kind, a = TieKind.ANGLE, self.station
        return [
            Tie(kind, a, b, fore.value - back.value, math.hypot(back.sigma, fore.sigma), c=c)
            for b, c in zip(targets, following, strict=False)
            for back in self.readings[b]
            for fore in self.readings[c]
        ]


class Ties:
    """Ties between two points, and direction sets, looked up by point."""

    def __init__(self, count: int, lines: list[Tie], sets: list[DirectionSet]) -> None:
        self.count, self.lines, self.sets = count, lines, sets
        self.lines_at: list[list[Tie]] = [[] for _ in range(count)]
        self.sets_at: list[list[DirectionSet]] = [[] for _ in range(count)]
        self.sets_to: list[list[DirectionSet]] = [[] for _ in range(count)]
        for tie in lines:
            self.lines_at[tie.a].append(tie)
            self.lines_at[tie.b].append(tie)
        for directions in sets:
            self.sets_at[directions.station].append(directions)
            for target in directions.readings:
                self.sets_to[target].append(directions)

    def neighbours(self, point: int) -> list[int]:
        """The far end of every tie and direction, once for each."""
        found = [tie.other(point) for tie in self.lines_at[point]]
        found += [directions.station for directions in self.sets_to[point]]
        for directions in self.sets_at[point]:
            found += directions.readings
        return found

    def touching(self, points: Collection[int], usable: Callable[[int], bool]) -> list[Tie]:
        """The ties of `points` whose ends are all usable. Sets come as rings of angles."""
        found = [
            tie
            for point in points
            for tie in self.lines_at[point]
            if usable(other := tie.other(point)) and (point == tie.a or other not in points)
        ]
        sets = (one for point in points for one in self.sets_at[point] + self.sets_to[point])
        for directions in dict.fromkeys(sets):
            if usable(directions.station):
                ring = directions.angles(list(filter(usable, directions.readings)))
                found += [t for t in ring if t.a in points or t.b in points or t.c in points]
        return found


def reached(first: int, neighbours: Callable[[int], Iterable[int]]) -> Iterator[int]:
    """`first` and all that is connected to it, nearest first."""
    seen, queue = {first}, [first]
    for point in queue:
        yield point
        for other in neighbours(point):
            if other not in seen:
                seen.add(other)
                queue.append(other)


def connected(points: Iterable[int], neighbours: Callable[[int], Iterable[int]]) -> list[list[int]]:
    """The connected parts that hold `points`."""
    seen, parts = set[int](), []
    for first in points:
        if first not in seen:
            parts.append(list(reached(first, neighbours)))
            seen.update(parts[-1])
    return parts


def wrap(angle: float) -> float:
    return math.remainder(angle, math.tau)


def majorities(
    readings: list[Measured], angular: bool, sigmas: float, slack: float, most: int | None = None
) -> list[list[Measured]]:
    """The largest group that agrees with its most precise member, or each of several as large.

    A reading agrees within `sigmas` of its own plus `slack`, in radians or as a share of a length.
    It is tried against only the first `most` groups.
    """
    groups: list[list[Measured]] = []
    for reading in sorted(readings, key=lambda reading: reading.sigma):
        allowed = sigmas * reading.sigma + slack * (1.0 if angular else abs(reading.value))
        for group in groups[:most]:
            gap = reading.value - group[0].value
            if abs(wrap(gap) if angular else gap) <= allowed:
                group.append(reading)
                break
        else:
            groups.append([reading])
    largest = max(map(len, groups), default=0)
    return [group for group in groups if len(group) == largest][:_MAX_SIDES]


def prevailing(readings: list[Measured], angular: bool) -> list[Measured]:
    """One reading for repeats that agree, or one for each side of a dispute with no majority."""
    if len(readings) < 2:
        return readings
    groups = majorities(readings, angular, _REPEAT_SIGMAS, _REPEAT_SLACK, _MAX_GROUPS)
    return [group[0] for group in groups]


def _merge_sets(station: int, sets: list[dict[int, list[Measured]]]) -> list[DirectionSet]:
    """Join the sets and angles of one station wherever they share targets and agree on them."""
    holders = defaultdict(list)
    for index, readings in enumerate(sets):
        for target in readings:
            holders[target].append(index)
    joined, taken = [], set()
    for first in sorted(range(len(sets)), key=lambda index: -len(sets[index])):
        if first in taken:
            continue
        taken.add(first)
        merged = {target: list(readings) for target, readings in sets[first].items()}
        targets = list(merged)
        for shared in targets:
            for index in holders[shared]:
                if index in taken or (turn := _offset(merged, sets[index])) is None:
                    continue
                taken.add(index)
                for target, repeats in sets[index].items():
                    if target not in merged:
                        targets.append(target)
                    turned = (Measured(value + turn, sigma) for value, sigma in repeats)
                    merged.setdefault(target, []).extend(turned)
        if len(merged) > 1:
            readings = {target: prevailing(r, angular=True) for target, r in merged.items()}
            joined.append(DirectionSet(station, readings))
    return joined


def _offset(merged: dict[int, list[Measured]], other: dict[int, list[Measured]]) -> float | None:
    """The turn from the zero of `other` to that of `merged`, unless their targets dispute it."""
    offsets = [
        Measured(merged[target][0].value - value, math.hypot(merged[target][0].sigma, sigma))
        for target, readings in other.items()
        if target in merged
        for value, sigma in readings
    ]
    agreed = prevailing(offsets, angular=True)
    return agreed[0].value if len(agreed) == 1 else None


class Survey:
    """`xyz` is NaN where a coordinate is not known, and `wanted` marks what the adjustment uses.

    Observations that the adjustment cannot use are counted in `skipped`, unless `lenient`.
    """

    def __init__(self, network: NetworkData, lenient: bool = False) -> None:
        self.network, self.skipped = network, 0
        points = dict(network.points)
        self._axes = {name: set(point.fixed + point.adjusted) for name, point in points.items()}
        for observation in network.observations if lenient else ():
            shape = SHAPES.get(self._kind(observation) or "", ())
            for name, axes in zip(observation.points, shape, strict=False):
                points.setdefault(name, Point(name))
                self._axes.setdefault(name, set()).update(axes)
        self.index = {name: number for number, name in enumerate(points)}
        self.wanted = np.array([[a in axes for a in "xyz"] for axes in self._axes.values()], bool)
        self.fixed = np.array([[a in p.fixed for a in "xyz"] for p in points.values()], bool)
        self.xyz = np.array([(point.x, point.y, point.z) for point in points.values()], float)
        self.xyz[~self.wanted] = np.nan
        self._lines: list[Tie] = []
        self._sets: dict[int, dict[object, dict[int, list[Measured]]]] = defaultdict(dict)
        self._observed: dict[tuple[int, int], list[float]] = defaultdict(list)
        for observation in network.observations:
            self._add(observation)
        for place, values in self._observed.items():
            if math.isnan(self.xyz[place]):
                self.xyz[place] = statistics.median_low(values)
        self.xyz[:, 1] *= network.frame.turn
        sets = [one for a, own in self._sets.items() for one in _merge_sets(a, list(own.values()))]
        self.ties = Ties(len(self.xyz), self._lines, sets)

    @property
    def missing(self) -> np.ndarray:
        return self.wanted & np.isnan(self.xyz)

    def fill(self, points: list[int], values: np.ndarray) -> None:
        """Record coordinates, from x on, where none are known yet."""
        old = self.xyz[points, : values.shape[1]]
        self.xyz[points, : values.shape[1]] = np.where(np.isnan(old), values, old)

    def _kind(self, observation: Observation) -> str | None:
        own = self.network.kinds.get(observation.kind)
        return own.like if own else observation.kind

    def _add(self, observation: Observation) -> None:
        kind, names = self._kind(observation), observation.points
        if kind is None or len(set(names)) < len(names):
            return
        for name, axes in zip(names, SHAPES[kind], strict=True):
            if name not in self._axes or not self._axes[name].issuperset(axes):
                self.skipped += 1
                return
        a, *others = [self.index[name] for name in names]
        value, sigma = observation.value, observation.sigma
        if kind == "direction":
            readings = self._sets[a].setdefault(("setup", observation.setup), {})
            readings.setdefault(others[0], []).append(Measured(value, sigma))
        elif kind == "angle":
            legs = {others[0]: [Measured(0.0, sigma)], others[1]: [Measured(value, sigma)]}
            self._sets[a][len(self._sets[a])] = legs
        elif kind in _LINES:
            if kind == "azimuth":
                value -= self.network.frame.x_azimuth
            elif kind == "dy":
                value *= self.network.frame.turn
            elif kind == "z-angle":
                value = abs(wrap(value))
            rise = observation.to_dh - observation.from_dh
            self._lines.append(Tie(_LINES[kind], a, others[0], value, sigma, rise))
        elif kind in ("x", "y", "z"):
            self._observed[a, "xyz".index(kind)].append(value)
