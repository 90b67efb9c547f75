"""Multifrontal Cholesky and selected inverse, for large problems.

The first two files run once, on the host.

- `ordering`: the order in which the unknowns are eliminated.
- `fronts`: small dense matrices that are eliminated at once, and their places in one flat store.
- `algebra`: the arithmetic, in JAX.
"""

from jadjust.linalg.sparse.algebra import Sparse

__all__ = ["Sparse"]
