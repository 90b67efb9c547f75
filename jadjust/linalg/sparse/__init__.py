"""Multifrontal Cholesky and selected inverse, for large problems.

`ordering` and `tree` choose the fronts and `layout` turns them into index tables, once, on the
host. `kernels` does the arithmetic in JAX, and `algebra` offers it as an `Algebra`.
"""

from jadjust.linalg.sparse.algebra import Sparse

__all__ = ["Sparse"]
