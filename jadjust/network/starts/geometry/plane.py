"""Figures in the plane, grown by lengths, bearings and direction sets."""

import cmath
import math
from collections.abc import Iterator
from itertools import islice
from statistics import median_high
from typing import TypeVar

import numpy as np

from jadjust.network.starts.fitting.misfit import CLEAR, Misfit
from jadjust.network.starts.geometry.figure import Geometry, SetOrientation, SurveyFigure
from jadjust.network.starts.geometry.fix import Fix, Grade, option
from jadjust.network.starts.geometry.loci import Arc, Circle, Locus, Ray, intersect
from jadjust.network.starts.observed.ties import (
    NOISE,
    SLACK,
    WELL_MEASURED,
    DirectionSet,
    Measured,
    Tie,
    TieKind,
    angles,
    majorities,
)

T = TypeVar("T")

# More ties of one kind than this add time, but nothing that a start needs.
_ENOUGH = 10
_UNSCALED_BASE = 1000.0  # the length of a first side, until a measured one gives the scale
_ZERO_SIGMAS, _ZERO_SLACK = 10, 20 * SLACK  # orientations that differ by less agree


class PlaneGeometry(Geometry[complex]):
    """Positions are x + iy."""

    dimensions = 2

    def locate(self, figure: SurveyFigure[complex], point: int) -> Fix[complex] | None:
        circles, rays, arcs = self._loci(figure, point)
        loci: list[Locus] = [*_spaced(rays), *_spaced(circles), *_spaced(arcs)]
        fix = intersect(loci, _reach(circles, rays, arcs)) if len(loci) > 1 else None
        if fix is None or fix.grade == Grade.AMBIGUOUS:
            for anchor, radius, sigma in circles:
                if radius <= NOISE * sigma:  # plumb above or below a placed point
                    return Fix(Grade.UNCHECKED, [option(anchor, [])], sigma)
        return fix

    def affected(self, figure: SurveyFigure[complex], point: int) -> list[int]:
        found = self.ties.neighbours(point)
        for directions in self.ties.sets_to[point]:
            if directions.station not in figure.at:
                continue
            old = figure.orientations.get(directions)
            if old is None or old.targets < _ENOUGH:
                figure.orientations.pop(directions, None)
                new = _orientation(figure, directions)
                if old is None or len(old.zeros) != len(new.zeros):
                    found += directions.readings
        return found

    def holds_in(self, figure: SurveyFigure[complex], tie: Tie) -> bool:
        if tie.kind == TieKind.LENGTH:
            return figure.scaled
        return figure.handed if tie.kind == TieKind.ANGLE else figure.oriented

    def seeds(self, point: int) -> Iterator[dict[int, complex]]:
        neighbours = self.ties.neighbours(point)
        lengths = {t.other(point): t for t in self.ties.lines_at[point] if t.kind == TieKind.LENGTH}
        for other in sorted(dict.fromkeys(neighbours), key=lambda other: other not in lengths):
            if other not in lengths or _gives_scale(lengths[other]):
                yield {point: 0j, other: complex(_UNSCALED_BASE)}

    def calibrate(self, figure: SurveyFigure[complex]) -> bool:
        if figure.scaled and figure.oriented:
            return False
        at, before = figure.at, (figure.scaled, figure.handed, figure.oriented)
        inside = [t for t in self.ties.touching(at, at.__contains__) if at[t.a] != at[t.b]]
        lengths = [tie for tie in inside if tie.kind == TieKind.LENGTH and _gives_scale(tie)]
        turns = [tie for tie in inside if tie.kind == TieKind.ANGLE]
        bearings = [tie for tie in inside if tie.kind == TieKind.BEARING]
        if lengths and not figure.scaled:
            _multiply(figure, median_high(t.value / abs(at[t.b] - at[t.a]) for t in lengths))
            figure.scaled = True
        if not figure.handed and turns + bearings:
            _choose_sense(figure, Misfit(turns + bearings), bearings)
        if bearings and figure.handed and not figure.oriented:
            _turn_to_north(figure, bearings)
            figure.oriented = True
        figure.orientations.clear()
        return before != (figure.scaled, figure.handed, figure.oriented)

    def gap(self, one: complex, other: complex) -> float:
        return abs(one - other)

    def coordinates(self, positions: list[complex]) -> np.ndarray:
        places = np.array(positions, complex)
        return np.column_stack([places.real, places.imag, np.zeros(len(places))])

    def positions(self, xyz: np.ndarray) -> list[complex]:
        return (xyz[:, 0] + 1j * xyz[:, 1]).tolist()

    def _loci(
        self, figure: SurveyFigure[complex], point: int
    ) -> tuple[list[Circle], list[Ray], list[Arc]]:
        at = figure.at
        circles, rays, arcs = [], [], []
        for tie in self.ties.lines_at[point]:
            anchor = at.get(tie.other(point))
            if anchor is None:
                continue
            if tie.kind == TieKind.LENGTH and figure.scaled:
                circles.append(Circle(anchor, tie.value, tie.sigma))
            elif tie.kind == TieKind.BEARING and figure.oriented:
                heading = cmath.rect(1 if point == tie.b else -1, tie.value)
                rays.append(Ray(anchor, heading, tie.sigma))
        for directions in self.ties.sets_to[point] if figure.handed else ():
            if (station := at.get(directions.station)) is not None and len(rays) < _ENOUGH:
                rays += [
                    Ray(station, cmath.rect(1, zero + value), math.hypot(sigma, spread))
                    for zero, spread in _orientation(figure, directions).zeros
                    for value, sigma in directions.readings[point]
                ]
        for directions in self.ties.sets_at[point] if figure.handed else ():
            arcs += [
                Arc(at[tie.b], at[tie.c], cmath.rect(1, tie.value), tie.sigma)
                for tie in angles(directions, _spaced([t for t in directions.readings if t in at]))
                if at[tie.b] != at[tie.c]
            ]
        return circles, rays, arcs


def _choose_sense(figure: SurveyFigure[complex], misfit: Misfit, bearings: list[Tie]) -> None:
    """Keep the figure or its mirror image, if the angles clearly fit only one of them."""
    mirrored = SurveyFigure(figure.geometry, {p: z.conjugate() for p, z in figure.at.items()})
    _turn_to_north(figure, bearings)
    _turn_to_north(mirrored, bearings)
    own, other = (misfit.cost(f.coordinates(misfit.points)) for f in (figure, mirrored))
    figure.handed = abs(own - other) > CLEAR
    if figure.handed and other < own:
        figure.at.update(mirrored.at)


def _orientation(figure: SurveyFigure[complex], directions: DirectionSet) -> SetOrientation:
    if directions in figure.orientations:
        return figure.orientations[directions]
    at, station = figure.at, figure.at[directions.station]
    placed = (t for t in directions.readings if t in at and at[t] != station)
    legs = {target: at[target] - station for target in islice(placed, 2 * _ENOUGH)}
    longest = max(map(abs, legs.values()), default=0.0)
    zeros = [
        Measured(cmath.phase(leg) - value, sigma + SLACK / NOISE * longest / abs(leg))
        for target, leg in legs.items()
        for value, sigma in directions.readings[target]
    ]
    figure.orientations[directions] = SetOrientation(_consensus(zeros), len(legs))
    return figure.orientations[directions]


def _consensus(angles: list[Measured]) -> list[Measured]:
    """The weighted mean of the angles that most agree with, or each side of an even dispute."""
    return [
        Measured(cmath.phase(sum(cmath.rect(s**-2, value) for value, s in group)), group[0].sigma)
        for group in majorities(angles, angular=True, sigmas=_ZERO_SIGMAS, slack=_ZERO_SLACK)
    ]


def _gives_scale(length: Tie) -> bool:
    return length.value > WELL_MEASURED * length.sigma


def _multiply(figure: SurveyFigure[complex], factor: complex) -> None:
    figure.at.update({point: place * factor for point, place in figure.at.items()})


def _turn_to_north(figure: SurveyFigure[complex], bearings: list[Tie]) -> None:
    at = figure.at
    turns = [Measured(t.value - cmath.phase(at[t.b] - at[t.a]), t.sigma) for t in bearings]
    if turns:
        _multiply(figure, cmath.rect(1, _consensus(_spaced(turns))[0].value))


def _spaced(items: list[T]) -> list[T]:
    """At most `_ENOUGH` of the items, evenly spread."""
    return items if len(items) <= _ENOUGH else items[:: -(-len(items) // _ENOUGH)]


def _reach(circles: list[Circle], rays: list[Ray], arcs: list[Arc]) -> float:
    """The length of a typical sight to the point."""
    spans = [circle.radius for circle in circles if circle.radius]
    if not spans:
        anchors = [ray.anchor for ray in rays] + [end for arc in arcs for end in arc[:2]]
        spans = [abs(anchor - anchors[0]) for anchor in anchors if anchor != anchors[0]]
    return median_high(spans) if spans else 1.0
