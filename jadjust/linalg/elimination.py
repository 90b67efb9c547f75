"""A minimum-degree elimination order for small networks, and the fill that it causes."""

import heapq
from typing import NamedTuple

import numpy as np

from jadjust.linalg.algebra import Pattern


class Elimination(NamedTuple):
    order: list[int]
    # For each unknown, the later unknowns in its column of the factor, in elimination order.
    below: list[list[int]]


def eliminate(pattern: Pattern, most_work: int) -> Elimination | None:
    """Order the unknowns, or give up once the factor costs more than `most_work` products."""
    neighbours: list[set[int]] = [set() for _ in range(pattern.size)]
    for columns in pattern.columns:
        if columns.shape[1] ** 3 > 3 * most_work:
            return None
        for block in np.unique(columns, axis=0).tolist():
            unknowns = set(block) - {pattern.size}
            for unknown in unknowns:
                neighbours[unknown] |= unknowns
    for unknown, around in enumerate(neighbours):
        around.discard(unknown)

    queue = [(len(around), unknown) for unknown, around in enumerate(neighbours)]
    heapq.heapify(queue)
    rank: dict[int, int] = {}
    work = 0
    while queue:
        degree, unknown = heapq.heappop(queue)
        around = neighbours[unknown]
        if unknown in rank or degree != len(around):
            continue
        rank[unknown] = len(rank)
        work += degree * degree
        if work > most_work:
            return None
        for other in around:
            neighbours[other] |= around
            neighbours[other] -= {other, unknown}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return Elimination(list(rank), [sorted(a, key=rank.__getitem__) for a in neighbours])
