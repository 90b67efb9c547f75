"""The interface between the iteration and its linear algebra.

A design matrix A arrives as stacks of small dense blocks. A stack has shape (m, d, k, B):
m blocks of d rows and k columns, for B members of a batch. The batch is always the last axis,
and a single problem has B = 1.
"""

from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
from jax import Array, lax

from jadjust.linalg.rows import row_forms

Stacks = tuple[Array, ...]
# What these arrays hold is known only to the algebra that made them.
Factorization = tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the blocks lie in A.

    `columns` holds one (m, k) integer array for each stack. The value `size` marks a column that
    belongs to no unknown: its entries are ignored, and need not be finite. An unknown may
    occur twice in one block; its entries then add up.
    """

    size: int
    columns: tuple[np.ndarray, ...]


class Algebra(Protocol):
    """Solves with N = AᵀA + diag(shift). A pytree whose leaves are its index tables."""

    @property
    def resolution(self) -> float:
        """The smallest pivot ratio that can be told from zero. This one is Cholesky's."""
        return 1e-12

    def factor(self, stacks: Stacks, shift: Array) -> tuple[Factorization, Array]:
        """Return a factor of N, and each member's smallest ratio of a pivot to its diagonal entry.

        `shift` is (size, B). The ratio is 1 for a diagonal N, and near 0, negative or NaN for a
        singular one.
        """

    def solve(self, factor: Factorization, right: Array) -> Array:
        """Return N⁻¹·right for `right` of shape (size, r, B)."""

    def member(self, factor: Factorization, number: Array) -> Factorization:
        """Return the factor of one member, as a batch of one."""
        return tuple(lax.dynamic_slice_in_dim(part, number, 1, -1) for part in factor)

    def inverse(self, factor: Factorization) -> tuple[Stacks, Array]:
        """Return N⁻¹ at each block's columns, (m, k, k, B) a stack, and its diagonal, (size, B).

        Entries in ignored columns are 0.
        """

    def row_forms(self, factor: Factorization, left: Stacks, right: Stacks) -> Stacks:
        """Return aN⁻¹bᵀ for each row a of `left` and b of `right`, (m, d, B) a stack."""
        return tuple(map(row_forms, left, self.inverse(factor)[0], right))


# For a system that is only linearized, and so never asks for a factor.
NO_ALGEBRA = cast(Algebra, None)
