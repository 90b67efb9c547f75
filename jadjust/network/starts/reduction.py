"""Reduces sights in space to plane lengths, bearings and height differences."""

import math
from collections import defaultdict

import numpy as np

from jadjust.network.starts.ties import (
    BEARING,
    DX,
    DY,
    DZ,
    LENGTH,
    SLOPE,
    ZENITH,
    Reading,
    Tie,
    Ties,
    prevailing,
)

# The ties between two points by kind, all running from the lower number to the higher.
Lines = dict[tuple[int, int], dict[int, list[Tie]]]

_REPEATS = 4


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
        steps += [Tie(DZ, a, b, tie.value - tie.rise, tie.sigma) for tie in line.get(DZ, ())]
        if ZENITH not in line:
            continue
        span = math.dist(places[a], places[b])
        level = [Reading(tie.value, tie.sigma) for tie in line.get(LENGTH, ())]
        for zenith in line[ZENITH]:
            sine, cosine = math.sin(zenith.value), math.cos(zenith.value)
            sights = _along_sight(line, zenith)
            if not sights and sine > 30 * zenith.sigma:
                lengths = level or ([] if math.isnan(span) else [Reading(span, 0.0)])
                sights = [Reading(value / sine, sigma / sine) for value, sigma in lengths]
            for length, sigma in prevailing(sights, False) if sights else ():
                spread = math.hypot(sigma * cosine, length * zenith.sigma)
                steps.append(Tie(DZ, a, b, length * cosine - zenith.rise, spread))
    return steps


def plane_ties(lines: Lines, levels: list[float], datums: list[int]) -> list[Tie]:
    """One length and one bearing for each line that has them, unless its readings disagree.

    `levels` are heights, which can be compared between points with the same entry in `datums`.
    """
    ties = []
    for (a, b), line in lines.items():
        lengths = [Reading(tie.value, tie.sigma) for tie in line.get(LENGTH, ())]
        bearings = [Reading(tie.value, tie.sigma) for tie in line.get(BEARING, ())]
        for dx, dy in zip(line.get(DX, ()), line.get(DY, ()), strict=False):
            length, sigma = math.hypot(dx.value, dy.value), max(dx.sigma, dy.sigma)
            lengths.append(Reading(length, sigma))
            if length > 3 * sigma:
                bearings.append(Reading(math.atan2(dy.value, dx.value), sigma / length))
        for zenith in line.get(ZENITH, ()):
            sine = math.sin(zenith.value)
            lengths += [
                Reading(length * sine, math.hypot(sigma, length * zenith.sigma))
                for length, sigma in _along_sight(line, zenith)
            ]
        if not lengths and datums[a] == datums[b]:
            lengths = _from_heights(line, levels[b] - levels[a])
        if lengths:
            ties += [Tie(LENGTH, a, b, *reading) for reading in prevailing(lengths, False)]
        if bearings:
            ties += [Tie(BEARING, a, b, *reading) for reading in prevailing(bearings, True)]
    return ties


def _reversed(tie: Tie) -> Tie:
    value = tie.value
    if tie.kind == BEARING:
        value += math.pi
    elif tie.kind == ZENITH:
        value = math.pi - value
    elif tie.kind in (DX, DY, DZ):
        value = -value
    return Tie(tie.kind, tie.b, tie.a, value, tie.sigma, -tie.rise)


def _along_sight(line: dict[int, list[Tie]], zenith: Tie) -> list[Reading]:
    """Lengths of the zenith angle's sight, from slope distances that may use other heights."""
    found = []
    for slope in line.get(SLOPE, [])[:_REPEATS]:
        lift = slope.rise - zenith.rise
        square = slope.value**2 - (lift * math.sin(zenith.value)) ** 2
        if square >= 0 and (length := math.sqrt(square) - lift * math.cos(zenith.value)) >= 0:
            found.append(Reading(length, slope.sigma))
    return found


def _from_heights(line: dict[int, list[Tie]], step: float) -> list[Reading]:
    lengths = []
    for slope in line.get(SLOPE, ()):
        square = slope.value**2 - (step + slope.rise) ** 2
        blur = 2 * slope.value * slope.sigma
        if square > -10 * blur:
            length = math.sqrt(max(square, 0.0))
            lengths.append(Reading(length, slope.sigma + blur / (length + math.sqrt(blur) + 1e-9)))
    for zenith in () if lengths else line.get(ZENITH, ()):
        # The height's own error is not known here: allow a centimetre, and take only clear cases.
        climb, tangent = step + zenith.rise, math.tan(zenith.value)
        sigma = math.hypot(0.01 * tangent, climb * (1 + tangent**2) * zenith.sigma)
        if climb * tangent > 50 * sigma:
            lengths.append(Reading(climb * tangent, sigma))
    return lengths
