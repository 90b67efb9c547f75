"""The misclosures of levelling loops, and a line whose end may be misnamed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from jadjust.network.field.checks.limits import CRITICAL, CheckRecord, judged, with_verdict
from jadjust.network.field.checks.loops import short_loops
from jadjust.network.field.checks.reciprocal import both_ways, legs_of, mean_leg
from jadjust.network.model.data import Observation

# Each trial finds all loops again, so the search is limited to this many lines times trials.
_MOST_WORK = 30_000


class Misnamed(NamedTuple):
    """A height difference that misses by `misclosure`, and would fit with these other ends."""

    observation: Observation
    misclosure: float
    starts: list[str]
    ends: list[str]


class LevelNet:
    """Levelled height differences with the `lengths` of their lines, and the `fixed` heights."""

    def __init__(
        self,
        observations: Sequence[Observation],
        lengths: Mapping[frozenset[str], float],
        fixed: Mapping[str, float],
    ) -> None:
        self.observations, self.lengths, self.fixed = observations, lengths, fixed
        self.legs = legs_of(observations)[1]
        pairs = {(min(ends), max(ends)): None for ends in self.legs if ends[0] != ends[1]}
        self._variances = {ends: self._step(*ends)[1] for ends in pairs}

    def _step(self, start: str, end: str) -> tuple[float, float]:
        """The mean of the runs between two points, and its variance."""
        legs = both_ways(self.legs, start, end, -1)
        mean = mean_leg(legs)
        return mean.value, mean.sigma**2 / len(legs)

    def loops(self) -> Iterator[CheckRecord]:
        for way in short_loops(self._variances, self.fixed):
            yield self._record(way)

    def _record(self, way: list[str]) -> CheckRecord:
        steps = [self._step(*ends) for ends in pairwise(way)]
        known = self.fixed[way[-1]] - self.fixed[way[0]] if way[0] != way[-1] else 0.0
        lengths = [self.lengths.get(frozenset(ends)) for ends in pairwise(way)]
        record: CheckRecord = {"points": way}
        record["length"] = sum(filter(None, lengths)) if all(lengths) else None
        sigma = math.sqrt(sum(variance for _, variance in steps))
        return with_verdict(record | judged("misclosure", sum(v for v, _ in steps) - known, sigma))

    def _doubted(self) -> set[frozenset[str]]:
        """The lines of the loops that fail, and those whose runs disagree."""
        ways = short_loops(self._variances, self.fixed)
        found = {frozenset(e) for w in ways if not self._record(w)["passed"] for e in pairwise(w)}
        for ends in self._variances:
            legs = sorted(both_ways(self.legs, *ends, -1), key=lambda leg: leg.value)
            limit = CRITICAL * math.hypot(legs[0].sigma, legs[-1].sigma)
            if legs[-1].value - legs[0].value > limit:
                found.add(frozenset(ends))
        return found

    def misnamed(self) -> Iterator[Misnamed]:
        """The lines without which all else fits, and which would fit with another name."""
        doubted = self._doubted()
        rows = [k for k, one in enumerate(self.observations) if frozenset(one.points) in doubted]
        for row in rows if len(rows) * len(self.observations) <= _MOST_WORK else ():
            one = self.observations[row]
            others = [*self.observations[:row], *self.observations[row + 1 :]]
            rest = LevelNet(others, self.lengths, self.fixed)
            if rest._doubted():
                continue
            start, end = one.points
            ends, misclosure = rest._at(start, one.value, one.sigma, end)
            starts, _ = rest._at(end, -one.value, one.sigma, start)
            if misclosure is not None and (starts or ends):
                yield Misnamed(one, misclosure, starts, ends)

    def _at(
        self, origin: str, rise: float, sigma: float, named: str
    ) -> tuple[list[str], float | None]:
        """The other points that lie so far above `origin`, and by how much `named` misses that."""
        neighbours: dict[str, list[str]] = {}
        for a, b in self._variances:
            neighbours.setdefault(a, []).append(b)
            neighbours.setdefault(b, []).append(a)
        heights, reached = {origin: (0.0, sigma**2)}, [origin]
        for point in reached:
            height, variance = heights[point]
            steps = {other: self._step(point, other) for other in neighbours.get(point, ())}
            if point in self.fixed:
                steps |= {other: (z - self.fixed[point], 0.0) for other, z in self.fixed.items()}
            for other in [other for other in steps if other not in heights]:
                heights[other] = height + steps[other][0], variance + steps[other][1]
                reached.append(other)
        fitting = [n for n, (h, v) in heights.items() if abs(h - rise) <= CRITICAL * math.sqrt(v)]
        misclosure = rise - heights[named][0] if named in heights else None
        return [name for name in fitting if name not in (origin, named)], misclosure
