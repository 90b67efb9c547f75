"""The sparse factor behind the `Algebra` interface."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.linalg.algebra import Algebra, Pattern, Stacks
from jadjust.linalg.rows import over_members
from jadjust.linalg.sparse import kernels
from jadjust.linalg.sparse.kernels import Panels
from jadjust.linalg.sparse.tables import NOWHERE, FrontGroup, index_tables

# Up to this many rows a block, elementwise products beat a batch of tiny matrix products.
_FEW_ROWS = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparse(Algebra):
    """An `Algebra` whose time and memory follow the fill of the factor, not size²."""

    stored: int = field(metadata={"static": True})
    groups: tuple[FrontGroup, ...]
    diagonal: Array
    entries: tuple[Array, ...]

    @classmethod
    def analyse(cls, pattern: Pattern) -> "Sparse":
        """Order the unknowns and build the index tables, on the host."""
        if pattern.size < 1:
            raise ValueError("a sparse factor needs at least one unknown")
        columns = tuple(np.asarray(stack) for stack in pattern.columns)
        if any(((stack < 0) | (stack > pattern.size)).any() for stack in columns):
            raise ValueError(f"the columns of a pattern must lie between 0 and {pattern.size}")
        stored, *tables = index_tables(Pattern(pattern.size, columns))
        # The caller may be tracing, and may keep the result for later calls.
        with jax.ensure_compile_time_eval():
            return cls(stored, *jax.device_put(tables))

    @jax.jit
    def factor(self, stacks: Stacks, shift: Array) -> tuple[Panels, Array]:
        """Return a factor of AᵀA + diag(shift), and each member's smallest pivot ratio."""
        return over_members(self._factor, stacks, shift)

    @jax.jit
    def solve(self, factor: Panels, right: Array) -> Array:
        """Return N⁻¹·right for `right` of shape (size, r, B)."""
        return over_members(lambda *member: kernels.solve(self.groups, *member), factor, right)

    @jax.jit
    def inverse(self, factor: Panels) -> tuple[Stacks, Array]:
        """Return N⁻¹ at each block's columns, and its diagonal."""
        return over_members(self._inverse, factor)

    def _factor(self, stacks: Stacks, shift: Array) -> tuple[Panels, Array]:
        store = kernels.add(jnp.zeros(self.stored, shift.dtype), self.diagonal, shift)
        for stack, entries in zip(stacks, self.entries, strict=True):
            store = kernels.add(store, entries, _products(stack, entries))
        return kernels.factor(self.groups, store, self.diagonal)

    def _inverse(self, panels: Panels) -> tuple[Stacks, Array]:
        store = kernels.selected_inverse(self.groups, panels, self.stored)
        blocks = tuple(kernels.take(store, jnp.maximum(at, ~at)) for at in self.entries)
        return blocks, kernels.take(store, self.diagonal)


def _products(stack: Array, entries: Array) -> Array:
    """AᵀA of each block."""
    # The products of ignored columns are dropped, but a NaN there would still spoil derivatives.
    k = stack.shape[2]
    used = entries.reshape(len(entries), 1, k * k)[:, :, :: k + 1] != NOWHERE
    stack = jnp.where(used, stack, 0.0)
    if not 0 < stack.shape[1] <= _FEW_ROWS:
        return jnp.einsum("mdi,mdj->mij", stack, stack)
    first, *others = (row[:, :, None] * row[:, None, :] for row in jnp.unstack(stack, axis=1))
    return sum(others, first)
