"""The assembly tree: which nodes are eliminated together, and which others each step touches.

A front is a small dense matrix over its pivots, which it eliminates, and its boundary, the later
unknowns that they are coupled to. Its boundary lies wholly within its parent's front.
"""

from dataclasses import dataclass

import numpy as np

from jadjust.linalg.sparse.ordering import Ordering

# Fronts are padded to a few common shapes, so their pivots are capped to make them alike: at
# _PIVOTS, or at a share of the largest front below, which decides the shape.
_PIVOTS = 24
_PIVOT_SHARE = 0.3


def front_seconds(pivots: int, boundary: int) -> float:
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
        apart = front_seconds(self.pivots, self.boundary)
        if front_seconds(pivots, boundary) > apart + front_seconds(other.pivots, other.boundary):
            return False
        self.nodes += other.nodes
        self.pivots, self.boundary, self.largest = pivots, boundary, max(largest, pivots + boundary)
        return True


def build_fronts(ordering: Ordering) -> list[Front]:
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
