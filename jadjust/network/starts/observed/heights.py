"""Carries heights along height differences, confirmed ones first."""

import heapq
import math

from jadjust.network.starts.observed.ties import Measured, Tie

GIVEN = -1

_MAX_VOTES = 12  # every vote is compared with every other
_AGREE_METRES, _AGREE_SIGMAS = 0.05, 5  # heights this close confirm each other
_CONFIRMED, _UNCHECKED, _DISPUTED = range(3)


def carry_heights(known: list[float], steps: list[Tie]) -> tuple[list[float], list[int]]:
    """A height for every point, and its datum: GIVEN, or the point that was set to zero."""
    links: list[list[tuple[int, float, float]]] = [[] for _ in known]
    for step in steps:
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


def _spread(
    sources: list[int], links: list[list[tuple[int, float, float]]], levels: list[float]
) -> list[int]:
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
