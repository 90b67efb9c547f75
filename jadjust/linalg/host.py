"""A sparse factor on the host, for many solves that are decided one after another."""

from collections.abc import Callable
from typing import Any

import numpy as np


def normal_solver(
    normal: Any, conditions: np.ndarray | None = None, pins: np.ndarray | None = None
) -> Callable[[np.ndarray], np.ndarray]:
    """Solves N·x = b for columns b in the range of N, a SciPy sparse matrix.

    For a singular N, holding the unknowns `pins` must remove the defect. Then conditions·x = 0.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    diagonal = normal.diagonal()
    scale = sparse.diags_array(np.where(diagonal > 0, diagonal, 1.0) ** -0.5)
    held = np.zeros((len(diagonal), 0 if pins is None else len(pins)))
    held[[] if pins is None else pins, range(held.shape[1])] = 1.0
    # The last bit on the diagonal keeps SuperLU from raising on an exactly zero pivot.
    scaled = scale @ normal @ scale + sparse.diags_array(held.sum(axis=1) + np.finfo(float).eps)
    factor = splu(scaled.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    null = None if conditions is None else scale @ factor.solve(held)

    def solve(right: np.ndarray) -> np.ndarray:
        found = scale @ factor.solve(scale @ right)
        if conditions is None or null is None:
            return found
        return found - null @ np.linalg.solve(conditions @ null, conditions @ found)

    return solve
