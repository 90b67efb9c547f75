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
