"""Reduces sights to plane lengths, bearings and height differences, and carries the heights."""

import heapq
import math
from collections import defaultdict

import numpy as np

from jadjust.network.starts.ties import Measured, Tie, TieKind, prevailing
from jadjust.network.starts.tolerances import NOISE, TINY, WELL_MEASURED

# The ties between two points by kind, all running from the lower number to the higher.
Line = dict[TieKind, list[Tie]]
Lines = dict[tuple[int, int], Line]
_Links = list[list[tuple[int, float, float]]]  # from each point: to which, the height step, sigma

_MAX_REPEATS = 4  # each zenith angle is paired with this many slope distances, not with all
_NEARLY_PLUMB = 10  # a slope distance may fall short of the height step by this many sigmas
_HEIGHT_SIGMA = 0.01  # the error of a carried height is not known here: allow a centimetre
_CLEAR_LENGTH = 50  # so a length from a height and a zenith angle must exceed this many sigmas

GIVEN = -1  # the datum of heights that hang on given ones
_MAX_VOTES = 12  # every vote is compared with every other
_AGREE_METRES, _AGREE_SIGMAS = 0.05, 5  # heights this close confirm each other
_CONFIRMED, _UNCHECKED, _DISPUTED = range(3)


def lines_of(ties: list[Tie]) -> Lines:
    lines: Lines = defaultdict(dict)
    for tie in ties:
        forward = tie if tie.a < tie.b else tie.reversed()
        lines[forward.a, forward.b].setdefault(tie.kind, []).append(forward)
    return lines


def _height_steps(lines: Lines, xyz: np.ndarray) -> list[Tie]:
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
            for length, sigma in _along_sight(line, zenith):
                spread = math.hypot(sigma, length * zenith.sigma)
                lengths.append(Measured(length * math.sin(zenith.value), spread))
        if not lengths and datums[a] == datums[b]:
            lengths = _from_heights(line, levels[b] - levels[a])
        ties += [Tie(TieKind.LENGTH, a, b, *one) for one in prevailing(lengths, angular=False)]
        ties += [Tie(TieKind.BEARING, a, b, *one) for one in prevailing(bearings, angular=True)]
    return ties


def _measured(line: Line, kind: TieKind) -> list[Measured]:
    return [Measured(tie.value, tie.sigma) for tie in line.get(kind, ())]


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


def carry_heights(lines: Lines, xyz: np.ndarray) -> tuple[list[float], list[int]]:
    """A height for every point, and its datum: GIVEN, or the point that was set to zero.

    Heights are carried along height differences, confirmed ones first.
    """
    known = xyz[:, 2].tolist()
    links: _Links = [[] for _ in known]
    for step in _height_steps(lines, xyz):
        links[step.a].append((step.b, step.value, step.sigma))
        links[step.b].append((step.a, -step.value, step.sigma))
    levels, datums = list(known), [GIVEN] * len(known)
    _spread([point for point, z in enumerate(known) if not math.isnan(z)], links, levels)
    for origin in range(len(known)):
        if math.isnan(levels[origin]):
            levels[origin] = 0.0
            for point in _spread([origin], links, levels):
                datums[point] = origin
    # A height that was taken unconfirmed from a blunder is outvoted now.
    for point, z in enumerate(known):
        if math.isnan(z) and len(links[point]) > 2:
            votes = [Measured(levels[other] - step, sigma) for other, step, sigma in links[point]]
            support, level = _vote(votes[:_MAX_VOTES])
            if support > 1:
                levels[point] = level
    return levels, datums


def _spread(sources: list[int], links: _Links, levels: list[float]) -> list[int]:
    """Fill in `levels` outward from `sources`, and return all the points that were reached."""
    votes: dict[int, list[Measured]] = {}
    queue: list[tuple[int, int, int]] = []
    reached, done = list(sources), 0
    while True:
        for point in reached[done:]:
            for other, step, sigma in links[point]:
                if math.isnan(levels[other]) and len(votes.setdefault(other, [])) < _MAX_VOTES:
                    votes[other].append(Measured(levels[point] + step, sigma))
                    heapq.heappush(queue, (_rank(votes[other]), len(reached), other))
        done = len(reached)
        if not queue:
            return reached
        # Unchecked heights are taken all at once, so that the first cannot sway the others.
        wave = [heapq.heappop(queue)]
        while queue and queue[0][0] == wave[0][0] == _UNCHECKED:
            wave.append(heapq.heappop(queue))
        for rank, _, point in wave:
            if math.isnan(levels[point]) and rank == _rank(votes[point]):
                levels[point] = _vote(votes[point])[1]
                reached.append(point)


def _rank(votes: list[Measured]) -> int:
    return _UNCHECKED if len(votes) == 1 else _CONFIRMED if _vote(votes)[0] > 1 else _DISPUTED


def _vote(votes: list[Measured]) -> tuple[int, float]:
    """The size of the largest group that agrees, and its most precise height."""
    support, _, level = max(
        (sum(abs(z - y) < _AGREE_METRES + _AGREE_SIGMAS * (sigma + s) for y, s in votes), -sigma, z)
        for z, sigma in votes
    )
    return support, level
