"""Observations as bare geometry between numbered points.

The y axis is mirrored where needed, so that every angle grows from +x towards +y.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

LENGTH, BEARING, ANGLE, SLOPE, ZENITH, DX, DY, DZ = range(8)
ANGULAR = (BEARING, ANGLE, ZENITH)

# How far start coordinates may be off, as a share of a sight, before a misfit means anything.
SLACK = 1e-4


class Tie(NamedTuple):
    """From point `a` to `b`; an angle at `a` turns from `b` to `c`.

    `rise` is the target height less the instrument height.
    """

    kind: int
    a: int
    b: int
    value: float
    sigma: float
    rise: float = 0.0
    c: int = -1

    @property
    def ends(self) -> tuple[int, ...]:
        return (self.a, self.b) if self.c < 0 else (self.a, self.b, self.c)


class Reading(NamedTuple):
    value: float
    sigma: float


@dataclass(eq=False)
class Bundle:
    """Directions with one orientation. A target has several readings only if they disagree."""

    station: int
    readings: dict[int, list[Reading]]


class Ties:
    """Ties and bundles, looked up by point."""

    def __init__(self, count: int, lines: list[Tie], bundles: list[Bundle]) -> None:
        self.lines, self.bundles = lines, bundles
        self.lines_at: list[list[Tie]] = [[] for _ in range(count)]
        self.bundles_at: list[list[Bundle]] = [[] for _ in range(count)]
        self.bundles_to: list[list[Bundle]] = [[] for _ in range(count)]
        for tie in lines:
            self.lines_at[tie.a].append(tie)
            self.lines_at[tie.b].append(tie)
        for bundle in bundles:
            self.bundles_at[bundle.station].append(bundle)
            for target in bundle.readings:
                self.bundles_to[target].append(bundle)

    def neighbours(self, point: int) -> list[int]:
        """The far end of every tie and direction, once for each."""
        found = [tie.a + tie.b - point for tie in self.lines_at[point]]
        found += [bundle.station for bundle in self.bundles_to[point]]
        for bundle in self.bundles_at[point]:
            found += bundle.readings
        return found

    def touching(self, points: Collection[int], usable: Callable[[int], bool]) -> list[Tie]:
        """The ties of `points` whose ends are all usable. Bundles come as rings of angles."""
        found = []
        bundles: dict[Bundle, None] = {}
        for point in points:
            for tie in self.lines_at[point]:
                other = tie.a + tie.b - point
                if usable(other) and (point == tie.a or other not in points):
                    found.append(tie)
            for bundle in self.bundles_at[point] + self.bundles_to[point]:
                bundles[bundle] = None
        for bundle in bundles:
            if usable(bundle.station):
                found += [
                    tie
                    for tie in angles(bundle, [t for t in bundle.readings if usable(t)])
                    if tie.a in points or tie.b in points or tie.c in points
                ]
        return found

    def parts(self, points: Iterable[int]) -> list[list[int]]:
        """The connected parts that hold `points`."""
        return connected(points, self.neighbours)


def connected(points: Iterable[int], neighbours: Callable[[int], Iterable[int]]) -> list[list[int]]:
    seen, parts = set(), []
    for first in points:
        if first in seen:
            continue
        seen.add(first)
        part = [first]
        for point in part:
            for other in neighbours(point):
                if other not in seen:
                    seen.add(other)
                    part.append(other)
        parts.append(part)
    return parts


def angles(bundle: Bundle, targets: list[int]) -> list[Tie]:
    """Angles between successive targets, closed to a ring that outlives one bad reading."""
    following = targets[1:] + (targets[:1] if len(targets) > 3 else [])
    return [
        Tie(ANGLE, bundle.station, b, fore[0] - back[0], math.hypot(back[1], fore[1]), 0.0, c)
        for b, c in zip(targets, following, strict=False)
        for back in bundle.readings[b]
        for fore in bundle.readings[c]
    ]


def wrap(angle: float) -> float:
    return math.remainder(angle, math.tau)


def prevailing(readings: list[Reading], angular: bool) -> list[Reading]:
    """One reading for repeats that agree, or one for each side of a dispute with no majority."""
    if len(readings) == 1:
        return readings
    camps: list[list[Reading]] = []
    for reading in sorted(readings, key=lambda reading: reading.sigma):
        for camp in camps[:8]:
            gap = reading.value - camp[0].value
            slack = 10 * SLACK * (1.0 if angular else abs(reading.value))
            if abs(wrap(gap) if angular else gap) <= 6 * reading.sigma + slack:
                camp.append(reading)
                break
        else:
            camps.append([reading])
    most = max(map(len, camps))
    return [camp[0] for camp in camps if len(camp) == most][:3]


def merged_bundles(station: int, sets: list[dict[int, list[Reading]]]) -> list[Bundle]:
    """Join the sets and angles of one station wherever they share targets and agree on them."""
    holders = defaultdict(list)
    for index, readings in enumerate(sets):
        for target in readings:
            holders[target].append(index)
    bundles, taken = [], set()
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
                        Reading(value + turn, sigma) for value, sigma in repeats
                    )
        if len(merged) > 1:
            bundles.append(Bundle(station, {t: prevailing(r, True) for t, r in merged.items()}))
    return bundles


def _offset(merged: dict[int, list[Reading]], other: dict[int, list[Reading]]) -> float | None:
    offsets = [
        Reading(merged[target][0].value - value, math.hypot(merged[target][0].sigma, sigma))
        for target, readings in other.items()
        if target in merged
        for value, sigma in readings
    ]
    agreed = prevailing(offsets, True)
    return agreed[0].value if len(agreed) == 1 else None
