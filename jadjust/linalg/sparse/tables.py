"""Index tables for the kernels.

All fronts lie in one flat store, each as a packed lower triangle of its true size, and a last
entry of the store stays 0. Only the arithmetic is padded, to the few shapes of the groups, so the
size of the compiled program does not grow with the problem.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from jadjust.arrays import Values
from jadjust.errors import NotSolvedError
from jadjust.linalg.algebra import Pattern
from jadjust.linalg.sparse.ordering import order_unknowns
from jadjust.linalg.sparse.tree import Front, build_fronts, front_seconds

# An index past every array: writing there does nothing, and reading there gives the last entry.
NOWHERE = np.iinfo(np.int32).max
# One more group costs as much compilation as this much time in each factorization of a run.
_GROUP_SECONDS = 0.3
_CUTS_PER_E_FOLD = 10  # groups may part wherever the fronts have grown by about a tenth


class FrontGroup(NamedTuple):
    """Tables for fronts padded to P pivots and Q boundary unknowns, with a row for each front."""

    start: Values  # where the front begins in the store
    own: Values  # (P + Q) its rows there; -1 for padding
    parent_start: Values
    in_parent: Values  # (Q) the rows of its boundary in the parent; -1 for padding
    pivots: Values  # (P) unknowns; NOWHERE for padding
    slots: Values  # (P + Q) places in the work vector of a solve: pivots in its second half


class IndexTables(NamedTuple):
    stored: int  # the length of the store
    groups: tuple[FrontGroup, ...]  # children before parents
    diagonal: np.ndarray  # where each unknown's diagonal entry is stored
    entries: tuple[np.ndarray, ...]  # (m, k, k) a stack; ~place above the diagonal


def index_tables(pattern: Pattern) -> IndexTables:
    """Analyse the structure of the normal matrix."""
    ordering = order_unknowns(pattern)
    # The sort is stable and `largest` never falls towards the root, so children stay first.
    fronts = sorted(build_fronts(ordering), key=lambda front: front.largest)
    store = _FrontStore(fronts, ordering.node)
    return IndexTables(
        stored=store.length,
        groups=tuple(store.group(members) for members in _split_into_groups(fronts)),
        diagonal=store.diagonal[store.rank[:-1]].astype(np.int32),
        entries=tuple(store.entries(columns) for columns in pattern.columns),
    )


def _split_into_groups(fronts: list[Front]) -> list[np.ndarray]:
    """Cut the fronts into runs, trading padding against compilation by dynamic programming."""
    largest, pivots, boundary = np.array([(f.largest, f.pivots, f.boundary) for f in fronts]).T
    size_class = np.round(_CUTS_PER_E_FOLD * np.log(largest))
    cuts = [*np.unique(size_class, return_index=True)[1], len(fronts)]
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for end in cuts[1:]:
        options = []
        for begin, (seconds, earlier) in zip(cuts, best, strict=False):
            each = front_seconds(pivots[begin:end].max(), boundary[begin:end].max())
            options.append((seconds + _GROUP_SECONDS + (end - begin) * each, [*earlier, begin]))
        best.append(min(options))
    return np.split(np.arange(len(fronts)), best[-1][1][1:])


def _triangle(count: np.ndarray) -> np.ndarray:
    return count * (count + 1) // 2


class _FrontStore:
    """Finds places in the store. Unknowns go by rank, their place in the order of elimination."""

    def __init__(self, fronts: list[Front], node: np.ndarray) -> None:
        self.size = size = len(node)
        self.unknown = np.argsort(node, kind="stable")
        self.rank = np.append(np.argsort(self.unknown), size)
        self.pivots = np.array([front.pivots for front in fronts])
        self.boundary = np.array([front.boundary for front in fronts])
        rows = self.pivots + self.boundary
        self.first_row = np.cumsum(rows) - rows
        self.start = np.cumsum(_triangle(rows)) - _triangle(rows)
        self.length = int(_triangle(rows).sum()) + 1
        if self.length >= NOWHERE:
            raise NotSolvedError(
                f"the {size:,} unknowns are coupled too densely: their factor needs "
                f"{8e-9 * self.length:.0f} GB, and the limit is 17 GB. Adjust the problem in parts."
            )

        members = [sorted([*front.nodes, *front.boundary_nodes]) for front in fronts]
        nodes = np.fromiter(chain.from_iterable(members), np.int64)
        weights = np.bincount(node)
        shift = np.cumsum(weights)[nodes] - np.cumsum(weights[nodes])
        self.ranks = np.repeat(shift, weights[nodes]) + np.arange(rows.sum())
        front = np.repeat(np.arange(len(fronts)), rows)
        self.keys = front * size + self.ranks
        self._find_pivots(front)
        # A root has no boundary, so it does not matter which front it finds here.
        self.parent = self.owner[np.cumsum(weights)[[f.parent_node for f in fronts]] - 1]

    def _find_pivots(self, front: np.ndarray) -> None:
        """The front that eliminates each rank, and the place of its diagonal entry there."""
        row = np.arange(len(front)) - self.first_row[front]
        pivot = row < self.pivots[front]
        self.owner = np.zeros(self.size + 1, np.int64)
        self.owner[self.ranks[pivot]] = front[pivot]
        self.diagonal = np.zeros(self.size + 1, np.int64)
        self.diagonal[self.ranks[pivot]] = (self.start[front] + _triangle(row) + row)[pivot]

    def _rows(self, front: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """The rows of `ranks`, (count, k), in their fronts, (count,)."""
        found = np.searchsorted(self.keys, front[:, None] * self.size + ranks)
        return found - self.first_row[front, None]

    def group(self, fronts: np.ndarray) -> FrontGroup:
        pivots, boundary = self.pivots[fronts, None], self.boundary[fronts, None]
        width = pivots.max()
        across, down = np.arange(width), np.arange(max(boundary.max(), 1))
        own = np.hstack(
            [np.where(across < pivots, across, -1), np.where(down < boundary, pivots + down, -1)]
        )
        ranks = self.ranks[self.first_row[fronts, None] + own]
        parent = self.parent[fronts]
        half = np.where(np.arange(own.shape[1]) < width, self.size, 0)
        group = FrontGroup(
            start=self.start[fronts],
            own=own,
            parent_start=self.start[parent],
            in_parent=np.where(own[:, width:] < 0, -1, self._rows(parent, ranks[:, width:])),
            pivots=np.where(own < 0, NOWHERE, self.unknown[ranks])[:, :width],
            slots=np.where(own < 0, NOWHERE, self.unknown[ranks] + half),
        )
        return FrontGroup._make(table.astype(np.int32) for table in group)

    def entries(self, columns: np.ndarray) -> np.ndarray:
        """Each block goes whole to the front of its first unknown, which has all its others."""
        ranks = self.rank[columns]
        front = self.owner[ranks.min(axis=1, initial=self.size)]
        rows = self._rows(front, ranks)
        row_start = (self.start[front, None] + _triangle(rows)).astype(np.int32)
        lower = row_start[:, :, None] + rows[:, None, :].astype(np.int32)
        down, across = ranks[:, :, None], ranks[:, None, :]
        places = np.where(down > across, lower, ~lower.transpose(0, 2, 1))
        # Diagonal entries go straight to their pivots, where the pivot ratio needs their sum.
        np.copyto(places, self.diagonal[down], where=down == across)
        places[(down == self.size) | (across == self.size)] = NOWHERE
        return places
