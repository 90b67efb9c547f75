"""Short independent loops in a graph."""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

# No point has this name. It joins the fixed points, so that a way between two of them is a loop.
_GROUND = ""


def short_loops(
    lengths: Mapping[tuple[str, str], float], fixed: Collection[str]
) -> Iterator[list[str]]:
    """The points of each loop, with the first again at the end, or of a way between fixed points.

    The lines are added from the shortest on. One that closes a loop takes the shortest way back.
    """
    neighbours: dict[str, dict[str, float]] = defaultdict(dict)
    groups: dict[str, set[str]] = {}
    ties = {(_GROUND, name): 0.0 for ends in lengths for name in ends if name in fixed}
    for (start, end), length in [*ties.items(), *sorted(lengths.items(), key=lambda item: item[1])]:
        first, second = sorted((groups.setdefault(n, {n}) for n in (start, end)), key=len)
        if first is second:
            yield _opened(_shortest(neighbours, start, end))
        else:
            second |= first
            groups.update(dict.fromkeys(first, second))
        neighbours[start][end] = neighbours[end][start] = length


def _shortest(neighbours: Mapping[str, Mapping[str, float]], start: str, end: str) -> list[str]:
    """The way from `end` back to `start`."""
    best, before, waiting = {start: 0.0}, dict[str, str](), [(0.0, start)]
    while (nearest := heapq.heappop(waiting))[1] != end:
        for other, length in neighbours[nearest[1]].items():
            if nearest[0] + length < best.get(other, math.inf):
                best[other], before[other] = nearest[0] + length, nearest[1]
                heapq.heappush(waiting, (best[other], other))
    way = [end]
    while way[-1] != start:
        way.append(before[way[-1]])
    return way


def _opened(ring: list[str]) -> list[str]:
    if _GROUND not in ring:
        return [*ring, ring[0]]
    at = ring.index(_GROUND)
    return ring[at + 1 :] + ring[:at]
