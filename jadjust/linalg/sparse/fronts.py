"""The fronts: which unknowns are eliminated together, and the tables that say where they lie.

A front is a small dense matrix over its pivots, which it eliminates, and its boundary, the later
unknowns that they are coupled to. Its boundary lies wholly within its parent's front.

All fronts lie in one flat store, each as a packed lower triangle of its true size, and a last
entry of the store stays 0. Only the arithmetic is padded, to the few shapes of the groups, so the
size of the compiled program does not grow with the problem.
"""

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from jadjust.arrays import Values
from jadjust.errors import NotSolvedError
from jadjust.linalg.sparse.ordering import Ordering

# Fronts are padded to a few common shapes, so their pivots are capped to make them alike: at
# _PIVOTS, or at a share of the largest front below, which decides the shape.
_PIVOTS, _PIVOT_SHARE = 24, 0.3
# An index past every array: writing there does nothing, and reading there gives the last entry.
NOWHERE = np.iinfo(np.int32).max
_GROUP_SECONDS = 0.3  # one more group's compilation, as time in each factorization of a run
_CUTS_PER_E_FOLD = 10  # groups may part wherever the fronts have grown by about a tenth


def _front_seconds(pivots: int, boundary: int) -> float:
    """A rough model of the time that factoring one front takes. Only its proportions matter."""
    return 3e-5 + (pivots + boundary) ** 2 * (4e-9 + 6e-11 * pivots)


@dataclass(eq=False, slots=True)
class Front:
    nodes: list[int]
    boundary_nodes: set[int]
    pivots: int  # this and the next two count unknowns
    boundary: int
    largest: int  # the size of the largest front in the subtree
    parent_node: int = -1  # a pivot of the parent; -1 for a root

    def absorb(self, other: "Front", boundary: int) -> bool:
        """Take over the pivots of `other` if one front, with this boundary, beats the two."""
        pivots = self.pivots + other.pivots
        largest = max(self.largest, other.largest)
        if pivots > max(_PIVOTS, _PIVOT_SHARE * largest):
            return False
        apart = _front_seconds(self.pivots, self.boundary)
        if _front_seconds(pivots, boundary) > apart + _front_seconds(other.pivots, other.boundary):
            return False
        self.nodes += other.nodes
        self.pivots, self.boundary, self.largest = pivots, boundary, max(largest, pivots + boundary)
        return True


def _build_fronts(ordering: Ordering) -> list[Front]:
    """Eliminate symbolically, merging as it goes. Children come before their parents."""
    weights = np.bincount(ordering.node).tolist()
    starts, later = ordering.later.indptr.tolist(), ordering.later.indices
    waiting: dict[int, list[Front]] = {}
    fronts: list[Front] = []
    for node, weight in enumerate(weights):
        children = waiting.pop(node, [])
        coupled = set(later[starts[node] : starts[node + 1]].tolist())
        coupled.update(*(child.boundary_nodes for child in children))
        coupled.discard(node)
        boundary = sum(map(weights.__getitem__, coupled))
        largest = max([weight + boundary, *(child.largest for child in children)])
        front = Front([node], coupled, weight, boundary, largest)
        children.sort(key=lambda child: -child.boundary)
        apart = [child for child in children if not front.absorb(child, boundary)]
        for child in _pack_siblings(apart, weights):
            child.parent_node = node
            front.largest = max(front.largest, child.largest)
            fronts.append(child)
        waiting.setdefault(min(coupled, default=-1), []).append(front)
    return fronts + _pack_siblings(waiting[-1], weights)


def _pack_siblings(siblings: list[Front], weights: list[int]) -> list[Front]:
    """Let small siblings, such as the targets of one station, share a front."""
    packed = siblings[:1]
    for front in siblings[1:]:
        last = packed[-1]
        added = front.boundary_nodes - last.boundary_nodes
        if last.absorb(front, last.boundary + sum(map(weights.__getitem__, added))):
            last.boundary_nodes |= added
        else:
            packed.append(front)
    return packed


class FrontGroup(NamedTuple):
    """Tables for fronts padded to P pivots and Q boundary unknowns, with a row for each front."""

    start: Values  # where the front begins in the store
    own: Values  # (P + Q) its rows there; -1 for padding
    parent_start: Values
    in_parent: Values  # (Q) the rows of its boundary in the parent; -1 for padding
    pivots: Values  # (P) unknowns; NOWHERE for padding
    slots: Values  # (P + Q) places in the work vector of a solve: pivots in its second half


def _split_into_groups(fronts: list[Front]) -> list[np.ndarray]:
    """Cut the fronts into runs, trading padding against compilation by dynamic programming."""
    largest, pivots, boundary = np.array([(f.largest, f.pivots, f.boundary) for f in fronts]).T
    size_class = np.round(_CUTS_PER_E_FOLD * np.log(largest))
    cuts = [*np.unique(size_class, return_index=True)[1], len(fronts)]
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for end in cuts[1:]:
        options = []
        for begin, (seconds, earlier) in zip(cuts, best, strict=False):
            each = _front_seconds(pivots[begin:end].max(), boundary[begin:end].max())
            options.append((seconds + _GROUP_SECONDS + (end - begin) * each, [*earlier, begin]))
        best.append(min(options))
    return np.split(np.arange(len(fronts)), best[-1][1][1:])


def _triangle(count: np.ndarray) -> np.ndarray:
    return count * (count + 1) // 2


class FrontStore:
    """Finds places in the store. Unknowns go by rank, their place in the order of elimination."""

    def __init__(self, ordering: Ordering) -> None:
        # The sort is stable and `largest` never falls towards the root, so children stay first.
        self.fronts = fronts = sorted(_build_fronts(ordering), key=lambda front: front.largest)
        node = ordering.node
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

    def groups(self) -> tuple[FrontGroup, ...]:
        return tuple(map(self._group, _split_into_groups(self.fronts)))

    def _group(self, fronts: np.ndarray) -> FrontGroup:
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
