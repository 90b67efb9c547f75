"""The curves on which one tie puts a point, and where they cross. Positions are complex."""

import cmath
import math
from itertools import islice
from typing import NamedTuple

from jadjust.network.starts.figure import Fix, Option, judge, option
from jadjust.network.starts.ties import SLACK

_MAX_PAIRS = 28


class Circle(NamedTuple):
    """A distance from `anchor`."""

    anchor: complex
    radius: float
    sigma: float

    def curve(self) -> "_Curve":
        return _Curve(self.anchor, self.radius, None)

    def misfit(self, position: complex, reach: float) -> tuple[float, complex]:
        """The misclosure in tolerances, and its gradient."""
        leg = position - self.anchor
        length, tolerance = abs(leg), 3 * self.sigma + SLACK * reach
        return (length - self.radius) / tolerance, leg / ((length or 1.0) * tolerance)


class Ray(NamedTuple):
    """A bearing from `anchor`, as a unit number."""

    anchor: complex
    heading: complex
    sigma: float

    def curve(self) -> "_Curve":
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

    def curve(self) -> "_Curve":
        chord = self.fore - self.anchor
        if abs(self.turn.imag) < 1e-6:
            return _Curve(self.anchor, 0.0, chord / abs(chord))
        centre = self.anchor + chord / 2 * (1 + 1j * self.turn.real / self.turn.imag)
        return _Curve(centre, abs(centre - self.anchor), None)

    def misfit(self, position: complex, reach: float) -> tuple[float, complex]:
        back, fore = position - self.anchor, position - self.fore
        tolerance = _angle_tolerance(self.sigma, min(abs(back), abs(fore)), reach)
        gradient = 1j * (1 / fore - 1 / back).conjugate()
        return cmath.phase(fore / (back * self.turn)) / tolerance, gradient / tolerance


Locus = Circle | Ray | Arc


class _Curve(NamedTuple):
    """A circle, or with a `heading` a straight line."""

    centre: complex
    radius: float
    heading: complex | None


def intersect(loci: list[Locus], reach: float) -> Fix | None:
    """Where the loci meet. Pairs are crossed until one gives a point that lies on them all."""

    def weigh(position: complex) -> Option:
        return option(position, [locus.misfit(position, reach)[0] for locus in loci])

    curves = [locus.curve() for locus in loci]
    count = len(curves)
    pairs = ((first, first + step) for step in range(1, count) for first in range(count - step))
    candidates = []
    for first, second in islice(pairs, _MAX_PAIRS):
        fitting = False
        for position in _crossings(curves[first], curves[second]):
            try:
                candidates.append(weigh(position))
            except ZeroDivisionError:
                continue
            fitting |= candidates[-1].cost < 0.5 * count
        if fitting:
            break
    return judge(
        candidates, lambda start: _polish(loci, start, reach), lambda a, b: abs(a - b), 2, reach
    )


def _angle_tolerance(sigma: float, sight: float, reach: float) -> float:
    if sight < 1e-5 * reach:
        raise ZeroDivisionError("arcs and rays all pass through their anchors, where no angle is")
    return 3 * sigma + SLACK * (1 + reach / (sight + 1e-3 * reach))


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


def _polish(loci: list[Locus], start: Option, reach: float) -> Option:
    """Reweighted Gauss-Newton steps, which also tell how sharply the loci cross."""
    best, position = start._replace(cost=math.inf, blur=math.inf), start.position
    for _ in range(4):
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
        blur = math.sqrt(2 / least) if least > 1e-13 * trace else math.inf
        trial = option(position, [misfit for misfit, _ in terms], blur)
        if trial.cost >= best.cost:
            break
        best = trial
        if math.isinf(blur):
            break
        step = 2 * (trace * pull - skew * pull.conjugate()) / (least * (trace + abs(skew)))
        if abs(step) < 1e-3 * blur:
            break
        position -= step
        if abs(step) < 0.3 * blur:
            return best._replace(position=position)
    return best
