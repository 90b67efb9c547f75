"""Observations as bare geometry between numbered points.

The y axis is mirrored where needed, so that every angle grows from +x towards +y.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

# How far start coordinates may be off, as a share of a sight, before a misfit means anything.
SLACK = 1e-4
NOISE = 3  # a misclosure of up to this many sigmas means nothing either
WELL_MEASURED = 30  # a value of this many sigmas is safe to divide by
TINY = 1e-9  # metres, added to a divisor that may be zero
_REPEAT_SIGMAS, _REPEAT_SLACK = 6, 10 * SLACK  # repeats that differ by less agree
_MAX_GROUPS, _MAX_SIDES = 8, 3  # bound the work on repeats that all disagree


class TieKind(IntEnum):
    """LENGTH is horizontal, and BEARING counts from +x."""

    LENGTH, BEARING, ANGLE, SLOPE, ZENITH, DX, DY, DZ = range(8)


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


class Measured(NamedTuple):
    value: float
    sigma: float


@dataclass(eq=False)
class DirectionSet:
    """Directions with one orientation. A target has several readings only if they disagree."""

    station: int
    readings: dict[int, list[Measured]]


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
                ring = angles(directions, list(filter(usable, directions.readings)))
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


def angles(directions: DirectionSet, targets: list[int]) -> list[Tie]:
    """Angles between successive targets, closed to a ring that outlives one bad reading."""
    following = targets[1:] + (targets[:1] if len(targets) > 3 else [])
    kind, station = TieKind.ANGLE, directions.station
    return [
        Tie(kind, station, b, fore.value - back.value, math.hypot(back.sigma, fore.sigma), 0.0, c)
        for b, c in zip(targets, following, strict=False)
        for back in directions.readings[b]
        for fore in directions.readings[c]
    ]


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


def merged_sets(station: int, sets: list[dict[int, list[Measured]]]) -> list[DirectionSet]:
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
                    merged.setdefault(target, []).extend(
                        Measured(value + turn, sigma) for value, sigma in repeats
                    )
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
