"""Figures in the plane, grown by lengths, bearings and direction sets.

Each tie puts a new point on a locus: a circle, a ray or an arc. The point lies where these cross.
"""

import cmath
import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from statistics import median_high
from typing import NamedTuple, TypeVar

import numpy as np

from jadjust.network.starts.figure import Fix, Geometry, Grade, Option, SetOrientation, SurveyFigure
from jadjust.network.starts.fitting import SINGULAR, Misfit
from jadjust.network.starts.ties import DirectionSet, Measured, Tie, TieKind, majorities
from jadjust.network.starts.tolerances import CLEAR, NOISE, ON_TARGET, SHORT_SIGHT, SLACK

T = TypeVar("T")

_ENOUGH = 10  # more ties of one kind add time, but nothing that a start needs
_UNSCALED_BASE = 1000.0  # the length of a first side, until a measured one gives the scale
_ZERO_SIGMAS, _ZERO_SLACK = 10, 20 * SLACK  # orientations that differ by less agree
_MAX_PAIRS = 28  # all the pairs of eight loci; more would hardly find another crossing
_STRAIGHT = 1e-6  # an angle with a smaller sine puts the point on a line, not on an arc
_POLISH_STEPS = 4  # a crossing is nearly right already
_NEGLIGIBLE, _LAST_STEP = 1e-3, 0.3  # of the error ellipse: a step to skip, and one to trust


class Circle(NamedTuple):
    """A distance from `anchor`."""

    anchor: complex
    radius: float
    sigma: float

    def misfit(self, position: complex, reach: float) -> tuple[float, complex]:
        """The misclosure in tolerances, and its gradient."""
        leg = position - self.anchor
        length, tolerance = abs(leg), NOISE * self.sigma + SLACK * reach
        return (length - self.radius) / tolerance, leg / ((length or 1.0) * tolerance)


class Ray(NamedTuple):
    """A bearing from `anchor`, as a unit number."""

    anchor: complex
    heading: complex
    sigma: float

    def misfit(self, position: complex, reach: float) -> tuple[float, complex]:
        leg = position - self.anchor
        tolerance = _angle_tolerance(self.sigma, abs(leg), reach)
        return cmath.phase(leg / self.heading) / tolerance, 1j / (leg.conjugate() * tolerance)


class Arc(NamedTuple):
    """An angle at the point, as a unit number, from `anchor` to `fore`."""

    anchor: complex
    fore: complex
    turn: complex
    sigma: float

    def curve(self) -> Circle | Ray:
        """The whole circle or line that the arc is part of."""
        chord = self.fore - self.anchor
        if abs(self.turn.imag) < _STRAIGHT:
            return Ray(self.anchor, chord / abs(chord), self.sigma)
        centre = self.anchor + chord / 2 * (1 + 1j * self.turn.real / self.turn.imag)
        return Circle(centre, abs(centre - self.anchor), self.sigma)

    def misfit(self, position: complex, reach: float) -> tuple[float, complex]:
        back, fore = position - self.anchor, position - self.fore
        tolerance = _angle_tolerance(self.sigma, min(abs(back), abs(fore)), reach)
        gradient = 1j * (1 / fore - 1 / back).conjugate()
        return cmath.phase(fore / (back * self.turn)) / tolerance, gradient / tolerance


Locus = Circle | Ray | Arc


class PlaneGeometry(Geometry[complex]):
    """Positions are x + iy."""

    dimensions = 2

    def locate(self, figure: SurveyFigure[complex], point: int) -> Fix[complex] | None:
        circles, rays, arcs = self._loci(figure, point)
        loci: list[Locus] = [*_spaced(rays), *_spaced(circles), *_spaced(arcs)]
        fix = self._intersect(loci, _reach(circles, rays, arcs)) if len(loci) > 1 else None
        if fix is None or fix.grade == Grade.AMBIGUOUS:
            for anchor, radius, sigma in circles:
                if radius <= NOISE * sigma:  # plumb above or below a placed point
                    return Fix(Grade.UNCHECKED, [Option.of(anchor, [])], sigma)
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
            if other not in lengths or lengths[other].gives_scale():
                yield {point: 0j, other: complex(_UNSCALED_BASE)}

    def calibrate(self, figure: SurveyFigure[complex]) -> bool:
        if figure.scaled and figure.oriented:
            return False
        at, before = figure.at, (figure.scaled, figure.handed, figure.oriented)
        inside = [t for t in self.ties.touching(at, at.__contains__) if at[t.a] != at[t.b]]
        lengths = [tie for tie in inside if tie.gives_scale()]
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

    def _intersect(self, loci: list[Locus], reach: float) -> Fix[complex] | None:
        """Pairs of loci are crossed until one gives a point that lies on them all."""
        curves = [locus.curve() if isinstance(locus, Arc) else locus for locus in loci]
        pairs = (two for k in range(1, len(loci)) for two in zip(curves, curves[k:], strict=False))
        crossings = (_weighed(loci, reach, _crossings(*two)) for two in islice(pairs, _MAX_PAIRS))
        return self.judge(crossings, partial(_polish, loci, reach), reach)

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
                for tie in directions.angles(_spaced([t for t in directions.readings if t in at]))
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


def _weighed(loci: list[Locus], reach: float, positions: list[complex]) -> list[Option[complex]]:
    found = []
    for position in positions:
        try:
            found.append(Option.of(position, [locus.misfit(position, reach)[0] for locus in loci]))
        except ZeroDivisionError:
            continue
    return found


def _angle_tolerance(sigma: float, sight: float, reach: float) -> float:
    if sight < ON_TARGET * reach:
        raise ZeroDivisionError("arcs and rays all pass through their anchors, where no angle is")
    return NOISE * sigma + SLACK * (1 + reach / (sight + SHORT_SIGHT * reach))


def _crossings(one: Circle | Ray, other: Circle | Ray) -> list[complex]:
    """A ray counts as its whole line. Curves that just miss give their closest approach."""
    if isinstance(one, Circle):
        one, other = other, one
    offset = other.anchor - one.anchor
    if isinstance(other, Ray):
        assert isinstance(one, Ray)
        sine = (one.heading / other.heading).imag
        return [one.anchor + one.heading * (offset / other.heading).imag / sine] if sine else []
    if isinstance(one, Ray):
        local = offset / one.heading
        foot, across = one.anchor + one.heading * local.real, one.heading
        square = other.radius**2 - local.imag**2
    else:
        if not (base := abs(offset)):
            return []
        along = (base + (one.radius - other.radius) * (one.radius + other.radius) / base) / 2
        foot, across = one.anchor + offset * along / base, 1j * offset / base
        square = one.radius**2 - along**2
    if square <= 0:
        return [foot]
    return [foot + across * math.sqrt(square), foot - across * math.sqrt(square)]


def _polish(loci: list[Locus], reach: float, start: Option[complex]) -> Option[complex]:
    """Reweighted Gauss-Newton steps, which also tell how sharply the loci cross.

    This runs several times for every point, so it uses plain numbers, not arrays.
    """
    best, position = start._replace(cost=math.inf, semi_major=math.inf), start.position
    for _ in range(_POLISH_STEPS):
        try:
            terms = [locus.misfit(position, reach) for locus in loci]
        except ZeroDivisionError:
            break
        # The normal matrix, as its trace and the complex number (nxx - nyy) + 2i nxy.
        trace, skew, pull = 0.0, 0j, 0j
        for misfit, gradient in terms:
            weighted = gradient / (1 + misfit * misfit)
            trace += (weighted * gradient.conjugate()).real
            skew += weighted * gradient
            pull += weighted * misfit
        least = trace - abs(skew)
        semi_major = math.sqrt(2 / least) if least > SINGULAR * trace else math.inf
        trial = Option.of(position, [misfit for misfit, _ in terms], semi_major)
        if trial.cost >= best.cost:
            break
        best = trial
        if math.isinf(semi_major):
            break
        step = 2 * (trace * pull - skew * pull.conjugate()) / (least * (trace + abs(skew)))
        if abs(step) < _NEGLIGIBLE * semi_major:
            break
        position -= step
        if abs(step) < _LAST_STEP * semi_major:
            return best._replace(position=position)
    return best
