"""The misclosures of traverses: loops of stations, and ways between fixed points.

A place is a complex number whose argument is the azimuth: north is real, and east imaginary.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import accumulate, pairwise
from statistics import fmean

from jadjust.network.field.checks.limits import CheckRecord, judged, with_verdict
from jadjust.network.field.checks.loops import short_loops
from jadjust.network.field.checks.reciprocal import Legs, both_ways, mean_leg
from jadjust.network.model.data import NetworkData, Observation

# An angle or an azimuth, and its variance.
_Angle = tuple[float, float]


class _Circles:
    """The angles between the targets of each station."""

    def __init__(self, observations: Sequence[Observation]) -> None:
        sets: dict[Hashable, dict[str, _Angle]] = {}
        self.sets: dict[str, list[dict[str, _Angle]]] = defaultdict(list)
        for row, one in enumerate(observations):
            if one.kind not in ("direction", "angle"):
                continue
            key = (one.points[0], one.setup) if one.kind == "direction" else row
            if key not in sets:
                sets[key] = {one.points[1]: (0.0, 0.0)} if one.kind == "angle" else {}
                self.sets[one.points[0]].append(sets[key])
            sets[key].setdefault(one.points[-1], (one.value, one.sigma**2))

    def targets(self, station: str) -> list[str]:
        return list(dict.fromkeys(name for own in self.sets.get(station, ()) for name in own))

    def angle(self, station: str, back: str, fore: str) -> _Angle | None:
        """Clockwise from back to fore: within one set, or else by way of a third target."""
        if direct := self._within_sets(station, back, fore):
            return direct
        for third in self.targets(station):
            first = self._within_sets(station, back, third)
            if first and (second := self._within_sets(station, third, fore)):
                return first[0] + second[0], first[1] + second[1]
        return None

    def _within_sets(self, station: str, back: str, fore: str) -> _Angle | None:
        both = [own for own in self.sets.get(station, ()) if back in own and fore in own]
        if not both:
            return None
        mean = cmath.phase(sum(cmath.rect(1, own[fore][0] - own[back][0]) for own in both))
        return mean, fmean(own[fore][1] + own[back][1] for own in both)


class Traverses:
    """`levels` and `rises` are the legs of these observations."""

    def __init__(
        self, network: NetworkData, observations: Sequence[Observation], levels: Legs, rises: Legs
    ) -> None:
        self._circles, self._levels, self._rises = _Circles(observations), levels, rises
        self._places, self._heights = {}, {}
        for name, point in network.points.items():
            if "xy" in point.fixed and point.x is not None and point.y is not None:
                east, north = network.frame.east_north(point.x, point.y)
                self._places[name] = complex(north, east)
            if "z" in point.fixed and point.z is not None:
                self._heights[name] = point.z

    def records(self) -> Iterator[CheckRecord]:
        corners = self._circles.sets.keys() | self._places.keys()
        lengths = {
            (min(ends), max(ends)): legs[0].value
            for ends, legs in self._levels.items()
            if corners.issuperset(ends) and ends[0] != ends[1] and legs[0].value > 0
        }
        for way in short_loops(lengths, self._places):
            turns = [
                self._circles.angle(way[k], way[k - 1], way[k + 1]) for k in range(1, len(way) - 1)
            ]
            if None not in turns:
                yield self._record(way, list(filter(None, turns)))

    def _record(self, way: list[str], turns: list[_Angle]) -> CheckRecord:
        legs = [mean_leg(both_ways(self._levels, *ends, 1)) for ends in pairwise(way)]
        closed = way[0] == way[-1]
        start, end = self._orientations(way)
        corners = [start or (0.0, 0.0), *((angle + math.pi, v) for angle, v in turns)]
        azimuths = list(accumulate(angle for angle, _ in corners))
        angular, variances = None, [variance for _, variance in corners]
        if start and end:
            angular = math.remainder(azimuths[-1] + math.pi - end[0], math.tau)
            # Each angle takes an equal share. The first leg of a loop keeps its azimuth.
            shares = range(1 - closed, len(azimuths) + 1 - closed)
            count = len(azimuths) + 1 - closed
            azimuths = [a - angular * k / count for a, k in zip(azimuths, shares, strict=True)]
        steps = [cmath.rect(leg.value, a) for leg, a in zip(legs, azimuths, strict=True)]
        reach = sum(steps)
        known = 0j if closed else self._places[way[-1]] - self._places[way[0]]
        # Without an orientation at the start, only the length between the ends can be compared.
        linear = abs(reach - known) if start else abs(abs(reach) - abs(known))
        arms = [abs(reach - place) for place in accumulate(steps[:-1], initial=0j)]
        turning = sum(v * arm**2 for v, arm in zip(variances, arms, strict=True))
        record: CheckRecord = {"points": way, "length": sum(leg.value for leg in legs)}
        record |= judged("angular", angular, math.sqrt(sum(variances) + (end[1] if end else 0.0)))
        record |= judged("linear", linear, math.sqrt(turning + sum(leg.sigma**2 for leg in legs)))
        return with_verdict(record | self._in_height(way))

    def _orientations(self, way: list[str]) -> tuple[_Angle | None, _Angle | None]:
        """The azimuth of the first leg, and that of the last leg seen from its end."""
        if way[0] != way[-1]:
            return self._azimuth(way[0], way[1]), self._azimuth(way[-1], way[-2])
        return (0.0, 0.0), self._circles.angle(way[0], way[1], way[-2])

    def _azimuth(self, station: str, target: str) -> _Angle | None:
        """By the angle from the furthest fixed point that the station sighted."""
        here = self._places[station]
        known = [n for n in self._circles.targets(station) if n in self._places and n != target]
        for name in sorted(known, key=lambda name: -abs(self._places[name] - here)):
            if angle := self._circles.angle(station, name, target):
                return cmath.phase(self._places[name] - here) + angle[0], angle[1]
        return None

    def _in_height(self, way: list[str]) -> CheckRecord:
        runs = [both_ways(self._rises, *ends, -1) for ends in pairwise(way)]
        closed = way[0] == way[-1]
        if not all(runs) or not (closed or self._heights.keys() >= {way[0], way[-1]}):
            return judged("height", None, 0.0)
        legs = list(map(mean_leg, runs))
        known = 0.0 if closed else self._heights[way[-1]] - self._heights[way[0]]
        sigma = math.sqrt(sum(leg.sigma**2 for leg in legs))
        return judged("height", sum(leg.value for leg in legs) - known, sigma)
