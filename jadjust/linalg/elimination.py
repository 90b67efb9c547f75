"""The fill of a Cholesky factor, unknown by unknown."""

from typing import NamedTuple

import numpy as np

from jadjust.linalg.algebra import Pattern
from jadjust.linalg.sparse.ordering import order_unknowns


class Elimination(NamedTuple):
    order: list[int]
    # For each unknown, the later unknowns in its column of the factor, in elimination order.
    below: list[list[int]]


def eliminate(pattern: Pattern, most_work: int) -> Elimination | None:
    """Order the unknowns, or give up once the factor costs more than `most_work` products."""
    if any(columns.shape[1] ** 3 > 3 * most_work for columns in pattern.columns):
        return None
    order = np.argsort(order_unknowns(pattern).node, kind="stable")
    rank = np.append(np.argsort(order), pattern.size)
    # Unknowns go by their rank here. Each block, like each column, passes to its first unknown.
    coupled: list[set[int]] = [set() for _ in range(pattern.size + 1)]
    for columns in pattern.columns:
        for block in np.unique(rank[columns], axis=0).tolist():
            coupled[min(block)].update(block)
    below: list[list[int]] = [[] for _ in order]
    work = 0
    for place, unknown in enumerate(order):
        later = sorted(coupled[place] - {place, pattern.size})
        work += len(later) ** 2
        if work > most_work:
            return None
        if later:
            coupled[later[0]].update(later)
        below[unknown] = order[later].tolist()
    return Elimination(order.tolist(), below)
