"""The order in which the unknowns are eliminated, chosen to keep the factor sparse."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jadjust.linalg.algebra import Pattern

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_HUB = 10  # a node with this many times √nodes neighbours is a hub
_DOMINANT = 1e9  # beside this diagonal, an incomplete factor drops every other entry


class Ordering(NamedTuple):
    """Nodes, numbered in the order of elimination. A node is the unknowns of the same blocks."""

    node: np.ndarray  # of each unknown
    later: "csr_array"  # row i lists the nodes after i that share a block with it


def order_unknowns(pattern: Pattern) -> Ordering:
    """Join unknowns into nodes, such as the x and y of a point, and order by minimum degree."""
    from scipy import sparse

    block, unknown, blocks = _incidence(pattern)
    node = _alike(block, unknown, blocks, pattern.size)
    touches = sparse.csr_array(
        (np.ones(len(block), bool), (block, node[unknown])), shape=(blocks, node.max() + 1)
    )
    graph = (touches.T @ touches).tocsr()
    order = _minimum_degree(graph)
    later = sparse.triu(graph[order][:, order], k=1, format="csr")
    return Ordering(np.argsort(order)[node], later)


def _incidence(pattern: Pattern) -> tuple[np.ndarray, np.ndarray, int]:
    """Every pair of a block and one of its unknowns, and the number of blocks."""
    block, unknown, count = [np.zeros(0, int)], [np.zeros(0, int)], 0
    for columns in pattern.columns:
        used = columns < pattern.size
        block.append(count + np.nonzero(used)[0])
        unknown.append(columns[used])
        count += len(columns)
    return np.concatenate(block), np.concatenate(unknown), count


def _alike(block: np.ndarray, unknown: np.ndarray, blocks: int, size: int) -> np.ndarray:
    """Label the unknowns by a hash of their blocks. A collision would only store some zeros."""
    random = np.random.default_rng(0)
    hashes = random.integers(2**64, size=size, dtype=np.uint64)
    hashes[unknown] = 0  # unknowns in no block stay apart
    np.add.at(hashes, unknown, random.integers(2**64, size=blocks, dtype=np.uint64)[block])
    _, first, label = np.unique(hashes, return_index=True, return_inverse=True)
    # Minimum degree breaks its ties far better in the caller's order than in a random one.
    return np.argsort(np.argsort(first))[label]


def _minimum_degree(graph: "csr_array") -> np.ndarray:
    """SuperLU's multiple minimum degree order, with the hubs, which make it quadratic, last."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    hub = np.diff(graph.indptr) > _HUB * np.sqrt(graph.shape[0])
    rest = np.flatnonzero(~hub)
    if len(rest):
        # SciPy offers the ordering only with a factorization: ask for one that drops everything.
        dominant = graph[rest][:, rest].astype(float) + _DOMINANT * sparse.eye_array(len(rest))
        place = spilu(
            sparse.csc_matrix(dominant),
            drop_tol=0.5,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            panel_size=1,
            relax=1,
            options={"SymmetricMode": True},
        ).perm_c
        rest = rest[np.argsort(place)]
    return np.concatenate([rest, np.flatnonzero(hub)])
