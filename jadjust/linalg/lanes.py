"""A sparse Cholesky factor for each member, computed across the batch by fixed schedules."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import Values
from jadjust.linalg.algebra import Algebra, Factorization, Pattern, Stacks
from jadjust.linalg.elimination import Elimination
from jadjust.linalg.rows import SHORT, add_at, added, row_forms, take, total
from jadjust.linalg.schedule import FIRST, NARROW, ONE, ZERO, StepShape, execute, pack, with_head

# Beyond these counts of products, the schedules take seconds to build and fill the memory.
_MOST_WORK = 16_000_000
_MOST_BLOCK_WORK = 100_000
# A factor of more products than this is left to LAPACK, if it has this share of all entries.
_SMALL_WORK, _DENSE_SHARE = 600_000, 0.25


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lanes(Algebra):
    """Each member has one lane of the vector instructions.

    A factor holds one (rows, B) table: the fixed rows of `schedule`, each 1/L[j, j], the rest of L.
    """

    # For each stack, (3, products): two entries of the flattened stack, and the row they add to.
    assembly: tuple[Values, ...]
    # For each stack, (m, k, k): the row that holds each pair of its columns.
    pairs: tuple[Values, ...]
    # 1 in the row ONE and 0 elsewhere, as long as a factor.
    blank: Values
    factor_schedule: Values
    solve_schedule: Values
    inverse_schedule: Values
    size: int = field(metadata={"static": True})

    @classmethod
    def analyse(
        cls, pattern: Pattern, heights: tuple[int, ...], shape: StepShape = NARROW
    ) -> "Lanes | None":
        """Build the schedules for stacks of the given heights d, unless that would not pay."""
        shapes = zip(pattern.columns, heights, strict=True)
        if any(d * c.shape[1] ** 2 > 2 * _MOST_BLOCK_WORK for c, d in shapes):
            return None
        fill = Elimination.of(pattern, _MOST_WORK)
        if fill is None or (fill.work > _SMALL_WORK and fill.density > _DENSE_SHARE):
            return None
        pairs = [fill.pair_rows(columns) for columns in pattern.columns]
        return cls(
            tuple(_assembly(c, p) for c, p in zip(pattern.columns, pairs, strict=True)),
            tuple(pairs),
            (np.arange(fill.rows) == ONE).astype(float),
            pack(fill.factor(), shape),
            pack(fill.solve(), shape),
            pack(fill.inverse(), shape),
            pattern.size,
        )

    def factor(self, stacks: Stacks, shift: Array) -> tuple[Factorization, Array]:
        size, members = shift.shape
        work = jnp.broadcast_to(self.blank[:, None], (len(self.blank), members))
        work = work.at[FIRST : FIRST + size].set(shift)
        for (left, right, target), stack in zip(self.assembly, stacks, strict=True):
            flat = stack.swapaxes(1, 2).reshape(-1, stack.shape[1], members)
            if stack.shape[1] == 1:
                products = take(flat[:, 0], left) * take(flat[:, 0], right)
            else:
                products = total(take(flat, left) * take(flat, right), 1)
            work = add_at(work, target, products)
        diagonal = work[FIRST : FIRST + size]
        work = execute(self.factor_schedule, work)
        return (work,), 1.0 / jnp.max(work[FIRST : FIRST + size] ** 2 * diagonal, axis=0)

    def solve(self, factor: Factorization, right: Array) -> Array:
        def one(column: Array) -> Array:
            return execute(self.solve_schedule, with_head(column), factor[0])[FIRST:]

        if right.shape[1] == 1:
            return one(right[:, 0])[:, None]
        if right.shape[2] == 1:
            # With one factor, the right sides take the lanes.
            return one(right[..., 0])[..., None]
        return jax.lax.map(one, right.swapaxes(0, 1)).swapaxes(0, 1)

    def inverse(self, factor: Factorization) -> tuple[Stacks, Array]:
        work = self._inverse_table(factor)
        return tuple(take(work, pairs) for pairs in self.pairs), work[FIRST : FIRST + self.size]

    def row_forms(self, factor: Factorization, left: Stacks, right: Stacks) -> Stacks:
        """Read straight from the table, and once for both triangles, which halves the gathers."""
        work = self._inverse_table(factor)

        def form(a: Array, b: Array, pairs: Values) -> Array:
            width = pairs.shape[1]
            if width > SHORT:
                return row_forms(a, take(work, pairs), b)
            terms = []
            for i in range(width):
                for j in range(i + 1):
                    both = a[:, :, i] * b[:, :, j]
                    if i != j:
                        both = 2 * both if a is b else both + a[:, :, j] * b[:, :, i]
                    terms.append(both * take(work, pairs[:, i, j])[:, None])
            return added(terms)

        return tuple(map(form, left, right, self.pairs))

    def _inverse_table(self, factor: Factorization) -> Array:
        (table,), end = factor, FIRST + self.size
        work = jnp.pad(table[FIRST:end], ((FIRST, len(table) - end), (0, 0)))
        return execute(self.inverse_schedule, work, table)


def _assembly(columns: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    width = columns.shape[1]
    block, a, b = np.nonzero((pairs != ZERO) & (columns[:, :, None] >= columns[:, None, :]))
    return np.array([block * width + a, block * width + b, pairs[block, a, b]], np.int32)
