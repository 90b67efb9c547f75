"""The curves on which one tie puts a point, and where they cross. Positions are complex."""

import cmath
import math
from functools import partial
from itertools import islice
from typing import NamedTuple

from jadjust.network.starts.fitting.misfit import ON_TARGET, SHORT_SIGHT
from jadjust.network.starts.geometry.fix import SINGULAR, Fix, Option, judge, option
from jadjust.network.starts.observed.ties import NOISE, SLACK

_MAX_PAIRS = 28  # all the pairs of eight loci; more would hardly find another crossing
_STRAIGHT = 1e-6  # an angle with a smaller sine puts the point on a line, not on an arc
_POLISH_STEPS = 4  # a crossing is nearly right already
_NEGLIGIBLE, _LAST_STEP = 1e-3, 0.3  # of the error ellipse: a step to skip, and one to trust


class _Curve(NamedTuple):
    """A circle, or with a `heading` a straight line."""

    centre: complex
    radius: float
    heading: complex | None


class Circle(NamedTuple):
    """A distance from `anchor`."""

    anchor: complex
    radius: float
    sigma: float

    def curve(self) -> _Curve:
        return _Curve(self.anchor, self.radius, None)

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

    def curve(self) -> _Curve:
        return _Curve(self.anchor, 0.0, self.heading)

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

    def curve(self) -> _Curve:
        chord = self.fore - self.anchor
        if abs(self.turn.imag) < _STRAIGHT:
            return _Curve(self.anchor, 0.0, chord / abs(chord))
        centre = self.anchor + chord / 2 * (1 + 1j * self.turn.real / self.turn.imag)
        return _Curve(centre, abs(centre - self.anchor), None)

    def misfit(self, position: complex, reach: float) -> tuple[float, complex]:
        back, fore = position - self.anchor, position - self.fore
        tolerance = _angle_tolerance(self.sigma, min(abs(back), abs(fore)), reach)
        gradient = 1j * (1 / fore - 1 / back).conjugate()
        return cmath.phase(fore / (back * self.turn)) / tolerance, gradient / tolerance


Locus = Circle | Ray | Arc


def intersect(loci: list[Locus], reach: float) -> Fix[complex] | None:
    """Where the loci meet. Pairs are crossed until one gives a point that lies on them all."""
    curves = [locus.curve() for locus in loci]
    pairs = (pair for k in range(1, len(loci)) for pair in zip(curves, curves[k:], strict=False))
    crossings = (_weighed(loci, reach, _crossings(*pair)) for pair in islice(pairs, _MAX_PAIRS))
    return judge(crossings, partial(_polish, loci, reach), lambda a, b: abs(a - b), 2, reach)


def _weighed(loci: list[Locus], reach: float, positions: list[complex]) -> list[Option[complex]]:
    found = []
    for position in positions:
        try:
            found.append(option(position, [locus.misfit(position, reach)[0] for locus in loci]))
        except ZeroDivisionError:
            continue
    return found


def _angle_tolerance(sigma: float, sight: float, reach: float) -> float:
    if sight < ON_TARGET * reach:
        raise ZeroDivisionError("arcs and rays all pass through their anchors, where no angle is")
    return NOISE * sigma + SLACK * (1 + reach / (sight + SHORT_SIGHT * reach))


def _crossings(one: _Curve, other: _Curve) -> list[complex]:
    """Curves that just miss each other give their closest approach."""
    if one.heading is None:
        one, other = other, one
    offset = other.centre - one.centre
    if one.heading is not None and other.heading is not None:
        sine = (one.heading / other.heading).imag
        return [one.centre + one.heading * (offset / other.heading).imag / sine] if sine else []
    if one.heading is not None:
        local = offset / one.heading
        foot, across = one.centre + one.heading * local.real, one.heading
        square = other.radius**2 - local.imag**2
    else:
        if not (base := abs(offset)):
            return []
        along = (base + (one.radius - other.radius) * (one.radius + other.radius) / base) / 2
        foot, across = one.centre + offset * along / base, 1j * offset / base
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
        trial = option(position, [misfit for misfit, _ in terms], semi_major)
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
