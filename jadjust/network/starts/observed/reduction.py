"""Reduces sights in space to plane lengths, bearings and height differences."""

import math
from collections import defaultdict

import numpy as np

from jadjust.network.starts.observed.ties import (
    NOISE,
    TINY,
    WELL_MEASURED,
    Measured,
    Tie,
    TieKind,
    Ties,
    prevailing,
)

# The ties between two points by kind, all running from the lower number to the higher.
Line = dict[TieKind, list[Tie]]
Lines = dict[tuple[int, int], Line]

_MAX_REPEATS = 4  # each zenith angle is paired with this many slope distances, not with all
_NEARLY_PLUMB = 10  # a slope distance may fall short of the height step by this many sigmas
_HEIGHT_SIGMA = 0.01  # the error of a carried height is not known here: allow a centimetre
_CLEAR_LENGTH = 50  # so a length from a height and a zenith angle must exceed this many sigmas


def lines_of(ties: Ties) -> Lines:
    lines: Lines = defaultdict(dict)
    for tie in ties.lines:
        forward = tie if tie.a < tie.b else _reversed(tie)
        lines[forward.a, forward.b].setdefault(tie.kind, []).append(forward)
    return lines


def height_steps(lines: Lines, xyz: np.ndarray) -> list[Tie]:
    """Height differences between the marks, measured or from zenith angles."""
    steps, places = [], xyz[:, :2].tolist()
    for (a, b), line in lines.items():
        steps += [Tie(t.kind, a, b, t.value - t.rise, t.sigma) for t in line.get(TieKind.DZ, ())]
        for zenith in line.get(TieKind.ZENITH, ()):
            sine, cosine = math.sin(zenith.value), math.cos(zenith.value)
            sights = _along_sight(line, zenith)
            if not sights and sine > WELL_MEASURED * zenith.sigma:
                lengths = _measured(line, TieKind.LENGTH)
                if not lengths and not math.isnan(span := math.dist(places[a], places[b])):
                    lengths = [Measured(span, 0.0)]
                sights = [Measured(value / sine, sigma / sine) for value, sigma in lengths]
            for length, sigma in prevailing(sights, angular=False):
                spread = math.hypot(sigma * cosine, length * zenith.sigma)
                steps.append(Tie(TieKind.DZ, a, b, length * cosine - zenith.rise, spread))
    return steps


def plane_ties(lines: Lines, levels: list[float], datums: list[int]) -> list[Tie]:
    """One length and one bearing for each line that has them, unless its readings disagree.

    `levels` are heights, which can be compared between points with the same entry in `datums`.
    """
    ties = []
    for (a, b), line in lines.items():
        lengths, bearings = _measured(line, TieKind.LENGTH), _measured(line, TieKind.BEARING)
        for dx, dy in zip(line.get(TieKind.DX, ()), line.get(TieKind.DY, ()), strict=False):
            length, sigma = math.hypot(dx.value, dy.value), max(dx.sigma, dy.sigma)
            lengths.append(Measured(length, sigma))
            if length > NOISE * sigma:
                bearings.append(Measured(math.atan2(dy.value, dx.value), sigma / length))
        for zenith in line.get(TieKind.ZENITH, ()):
            sine = math.sin(zenith.value)
            lengths += [
                Measured(length * sine, math.hypot(sigma, length * zenith.sigma))
                for length, sigma in _along_sight(line, zenith)
            ]
        if not lengths and datums[a] == datums[b]:
            lengths = _from_heights(line, levels[b] - levels[a])
        ties += [Tie(TieKind.LENGTH, a, b, *one) for one in prevailing(lengths, angular=False)]
        ties += [Tie(TieKind.BEARING, a, b, *one) for one in prevailing(bearings, angular=True)]
    return ties


def _measured(line: Line, kind: TieKind) -> list[Measured]:
    return [Measured(tie.value, tie.sigma) for tie in line.get(kind, ())]


def _reversed(tie: Tie) -> Tie:
    value = tie.value
    if tie.kind == TieKind.BEARING:
        value += math.pi
    elif tie.kind == TieKind.ZENITH:
        value = math.pi - value
    elif tie.kind in (TieKind.DX, TieKind.DY, TieKind.DZ):
        value = -value
    return Tie(tie.kind, tie.b, tie.a, value, tie.sigma, -tie.rise)


def _along_sight(line: Line, zenith: Tie) -> list[Measured]:
    """Lengths of the zenith angle's sight, from slope distances that may use other heights."""
    found = []
    for slope in line.get(TieKind.SLOPE, [])[:_MAX_REPEATS]:
        lift = slope.rise - zenith.rise
        square = slope.value**2 - (lift * math.sin(zenith.value)) ** 2
        if square >= 0 and (length := math.sqrt(square) - lift * math.cos(zenith.value)) >= 0:
            found.append(Measured(length, slope.sigma))
    return found


def _from_heights(line: Line, step: float) -> list[Measured]:
    """Horizontal lengths from the height step, with slope distances or else zenith angles."""
    lengths = []
    for slope in line.get(TieKind.SLOPE, ()):
        square = slope.value**2 - (step + slope.rise) ** 2
        square_sigma = 2 * slope.value * slope.sigma
        if square > -_NEARLY_PLUMB * square_sigma:
            length = math.sqrt(max(square, 0.0))
            sigma = slope.sigma + square_sigma / (length + math.sqrt(square_sigma) + TINY)
            lengths.append(Measured(length, sigma))
    for zenith in () if lengths else line.get(TieKind.ZENITH, ()):
        climb, tangent = step + zenith.rise, math.tan(zenith.value)
        sigma = math.hypot(_HEIGHT_SIGMA * tangent, climb * (1 + tangent**2) * zenith.sigma)
        if climb * tangent > _CLEAR_LENGTH * sigma:
            lengths.append(Measured(climb * tangent, sigma))
    return lengths
