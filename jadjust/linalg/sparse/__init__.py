"""Multifrontal Cholesky and selected inverse, for large problems.

The first three files run once, on the host.

- `ordering`: the order in which the unknowns are eliminated.
- `tree`: the fronts, small dense matrices that are eliminated at once.
- `tables`: the index tables that place the fronts in one flat store.
- `kernels`: the arithmetic, in JAX.
- `algebra`: all this as an `Algebra`.
"""

from jadjust.linalg.sparse.algebra import Sparse

__all__ = ["Sparse"]
