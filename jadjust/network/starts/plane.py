"""Figures in the plane, grown by lengths, bearings and bundles of directions."""

import cmath
import math
from collections.abc import Collection, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from jadjust.network.starts.figure import Figure, Fix, Grade, Option
from jadjust.network.starts.loci import Arc, Circle, Locus, Ray, intersect
from jadjust.network.starts.misfit import MARGIN, Misfit, cost
from jadjust.network.starts.ties import (
    ANGLE,
    BEARING,
    LENGTH,
    SLACK,
    Bundle,
    Reading,
    Tie,
    Ties,
    angles,
    wrap,
)

# More ties of one kind than this add time, but nothing that a start needs.
_ENOUGH = 10
_UNSCALED_BASE = 1000.0


class _Orientation(NamedTuple):
    """The bearing of a bundle's zero, or several if its `targets` placed targets disagree."""

    zeros: list[Reading]
    targets: int


class Plane:
    dimensions = 2
    wasted = 0

    def __init__(self, ties: Ties) -> None:
        self.ties = self.evidence = ties

    def locate(self, figure: Figure, point: int) -> Fix | None:
        at = figure.at
        circles, rays, arcs = [], [], []
        for tie in self.ties.lines_at[point]:
            anchor = at.get(tie.a + tie.b - point)
            if anchor is None:
                continue
            if tie.kind == LENGTH and figure.scaled:
                circles.append(Circle(anchor, tie.value, tie.sigma))
            elif tie.kind == BEARING and figure.oriented:
                rays.append(Ray(anchor, cmath.rect(1 if point == tie.b else -1, tie.value), tie[4]))
        for bundle in self.ties.bundles_to[point] if figure.handed else ():
            if bundle.station in at and len(rays) < _ENOUGH:
                rays += [
                    Ray(at[bundle.station], cmath.rect(1, zero + value), math.hypot(sigma, spread))
                    for zero, spread in self._orientation(figure, bundle).zeros
                    for value, sigma in bundle.readings[point]
                ]
        for bundle in self.ties.bundles_at[point] if figure.handed else ():
            arcs += [
                Arc(at[tie.b], at[tie.c], cmath.rect(1, tie.value), tie.sigma)
                for tie in angles(bundle, _spaced([t for t in bundle.readings if t in at]))
                if at[tie.b] != at[tie.c]
            ]
        loci: list[Locus] = [*_spaced(rays), *_spaced(circles), *_spaced(arcs)]
        fix = intersect(loci, _reach(circles, rays, arcs)) if len(loci) > 1 else None
        if fix is None or fix.grade == Grade.AMBIGUOUS:
            for anchor, radius, sigma in circles:
                if radius <= 3 * sigma:  # plumb above or below a placed point
                    return Fix(Grade.UNCHECKED, [Option(0.0, anchor, [])], sigma)
        return fix

    def affected(self, figure: Figure, point: int) -> list[int]:
        found = self.ties.neighbours(point)
        for bundle in self.ties.bundles_to[point]:
            if bundle.station not in figure.at:
                continue
            old = figure.orientations.get(bundle)
            if old is None or old.targets < _ENOUGH:
                figure.orientations.pop(bundle, None)
                new = self._orientation(figure, bundle)
                if old is None or len(old.zeros) != len(new.zeros):
                    found += bundle.readings
        return found

    def holds_in(self, figure: Figure, tie: Tie) -> bool:
        if tie.kind == LENGTH:
            return figure.scaled
        return figure.handed if tie.kind == ANGLE else figure.oriented

    def seeds(self, point: int) -> Iterator[dict[int, complex]]:
        neighbours = self.ties.neighbours(point)
        lengths = {t.a + t.b - point: t for t in self.ties.lines_at[point] if t.kind == LENGTH}
        for other in sorted(dict.fromkeys(neighbours), key=lambda other: other not in lengths):
            if other not in lengths or lengths[other].value > 30 * lengths[other].sigma:
                yield {point: 0j, other: complex(_UNSCALED_BASE)}

    def calibrate(self, figure: Figure) -> bool:
        if figure.scaled and figure.oriented:
            return False
        at, before = figure.at, (figure.scaled, figure.handed, figure.oriented)
        inside = self.ties.touching(at, at.__contains__)
        inside = [tie for tie in inside if at[tie.a] != at[tie.b]]
        lengths, turns, bearings = (
            [tie for tie in inside if tie.kind == kind] for kind in (LENGTH, ANGLE, BEARING)
        )
        lengths = [tie for tie in lengths if tie.value > 30 * tie.sigma]
        if lengths and not figure.scaled:
            ratios = sorted(tie.value / abs(at[tie.b] - at[tie.a]) for tie in lengths)
            at.update({point: at[point] * ratios[len(ratios) // 2] for point in at})
            figure.scaled = True
        if not figure.handed and turns + bearings:
            mirrored = Figure({point: position.conjugate() for point, position in at.items()})
            misfit, costs = Misfit(turns + bearings), []
            for version in (figure, mirrored):
                _turn_to_north(version, bearings)
                xyz = self.coordinates(version, misfit.points)
                costs.append(cost(misfit.misclosures(xyz) / misfit.tolerances(xyz)))
            figure.handed = bool(abs(costs[0] - costs[1]) > 2 * MARGIN)
            if figure.handed and costs[1] < costs[0]:
                at.update(mirrored.at)
        if bearings and figure.handed and not figure.oriented:
            _turn_to_north(figure, bearings)
            figure.oriented = True
        figure.orientations.clear()
        return before != (figure.scaled, figure.handed, figure.oriented)

    def gap(self, one: complex, other: complex) -> float:
        return abs(one - other)

    def coordinates(self, figure: Figure, points: Collection[int]) -> np.ndarray:
        places = np.array([figure.at[point] for point in points], complex)
        return np.column_stack([places.real, places.imag, np.zeros(len(places))])

    def positions(self, xyz: np.ndarray) -> list[complex]:
        return (xyz[:, 0] + 1j * xyz[:, 1]).tolist()

    def _orientation(self, figure: Figure, bundle: Bundle) -> _Orientation:
        if (known := figure.orientations.get(bundle)) is not None:
            return known
        at, station = figure.at, figure.at[bundle.station]
        placed = (t for t in bundle.readings if t in at and at[t] != station)
        legs = {target: at[target] - station for target in islice(placed, 2 * _ENOUGH)}
        longest = max(map(abs, legs.values()), default=0.0)
        zeros = [
            Reading(cmath.phase(leg) - value, sigma + SLACK / 3 * longest / abs(leg))
            for target, leg in legs.items()
            for value, sigma in bundle.readings[target]
        ]
        known = figure.orientations[bundle] = _Orientation(_consensus(zeros), len(legs))
        return known


def _consensus(angles: list[Reading]) -> list[Reading]:
    """The weighted mean of the angles that most agree with, or each side of an even dispute."""
    camps: list[list[Reading]] = []
    for angle in sorted(angles, key=lambda angle: angle.sigma):
        for camp in camps:
            if abs(wrap(angle.value - camp[0].value)) < 10 * angle.sigma + 20 * SLACK:
                camp.append(angle)
                break
        else:
            camps.append([angle])
    most, means = max(map(len, camps), default=0), []
    for camp in [camp for camp in camps if len(camp) == most][:3]:
        total = sum(cmath.rect(sigma**-2, value) for value, sigma in camp)
        means.append(Reading(cmath.phase(total), camp[0].sigma))
    return means


def _turn_to_north(figure: Figure, bearings: list[Tie]) -> None:
    at = figure.at
    turns = [Reading(t.value - cmath.phase(at[t.b] - at[t.a]), t.sigma) for t in _spaced(bearings)]
    if turns:
        turn = cmath.rect(1, _consensus(turns)[0].value)
        at.update({point: at[point] * turn for point in at})


def _spaced(items: list) -> list:
    return items if len(items) <= _ENOUGH else items[:: -(-len(items) // _ENOUGH)]


def _reach(circles: list[Circle], rays: list[Ray], arcs: list[Arc]) -> float:
    spans = [circle.radius for circle in circles if circle.radius]
    if not spans:
        anchors = [ray.anchor for ray in rays] + [end for arc in arcs for end in arc[:2]]
        spans = [abs(anchor - anchors[0]) for anchor in anchors if anchor != anchors[0]]
    return sorted(spans)[len(spans) // 2] if spans else 1.0
