"""A sparse factor on the host, for solves that are decided one after another."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import sparray

Solve = Callable[[np.ndarray], np.ndarray]


def factorize(normal: "sparray") -> Solve:
    """Factor a positive definite matrix by SuperLU, in minimum-degree order, without pivoting."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve


def normal_solver(
    normal: "sparray", conditions: np.ndarray | None = None, pins: np.ndarray | None = None
) -> Solve:
    """Solves N·x = b for columns b in the range of N.

    For a singular N, holding the unknowns `pins` must remove the defect. Then conditions·x = 0.
    """
    from scipy import sparse

    diagonal = normal.diagonal()
    scale = sparse.diags_array(np.where(diagonal > 0, diagonal, 1.0) ** -0.5)
    held = np.zeros((len(diagonal), 0 if pins is None else len(pins)))
    held[[] if pins is None else pins, range(held.shape[1])] = 1.0
    # The last bit on the diagonal keeps SuperLU from raising on an exactly zero pivot.
    shift = sparse.diags_array(held.sum(axis=1) + np.finfo(float).eps)
    solve_scaled = factorize(scale @ normal @ scale + shift)
    null = None if conditions is None else scale @ solve_scaled(held)

    def solve(right: np.ndarray) -> np.ndarray:
        found = scale @ solve_scaled(scale @ right)
        if conditions is None or null is None:
            return found
        return found - null @ np.linalg.solve(conditions @ null, conditions @ found)

    return solve
