"""A sparse Cholesky factor for each member, computed across the batch by tapes."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.linalg.algebra import Pattern, Stacks
from jadjust.linalg.elimination import Elimination, eliminate
from jadjust.linalg.rows import SHORT, add_at, product, take, total
from jadjust.linalg.tape import FIRST, ONE, PIVOT, ZERO, Assignment, play, record, with_head

# Beyond these counts of products, a library call for each member is faster.
_MOST_WORK = 600_000
_MOST_BLOCK_WORK = 100_000

Entries = dict[tuple[int, int], int]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lanes:
    """A factor is a (rows, B) table: the tape's head, 1/L[j, j] for each j, then the rest of L."""

    # For each stack, (3, products): two entries of the flattened stack, and the row they add to.
    assembly: tuple[Array, ...]
    # For each stack, (m, k, k): the row that holds each pair of its columns.
    pairs: tuple[Array, ...]
    # 1 in the row ONE and 0 elsewhere, as long as a factor.
    blank: Array
    factor_tape: Array
    solve_tape: Array
    inverse_tape: Array
    size: int = field(metadata={"static": True})

    @classmethod
    def analyse(cls, pattern: Pattern, heights: tuple[int, ...]) -> "Lanes | None":
        """Record the tapes for stacks of the given heights d, unless that would not pay."""
        shapes = zip(pattern.columns, heights, strict=True)
        if any(d * c.shape[1] ** 2 > 2 * _MOST_BLOCK_WORK for c, d in shapes):
            return None
        elimination = eliminate(pattern, _MOST_WORK)
        if elimination is None:
            return None
        entries: Entries = {(j, j): FIRST + j for j in range(pattern.size)}
        rows = FIRST + pattern.size
        for j in elimination.order:
            for i in elimination.below[j]:
                entries[i, j] = entries[j, i] = rows
                rows += 1
        pairs = [_pair_rows(columns, entries) for columns in pattern.columns]
        tables = (
            tuple(_assembly(c, p) for c, p in zip(pattern.columns, pairs, strict=True)),
            tuple(pairs),
            (np.arange(rows) == ONE).astype(float),
            record(_factor_steps(elimination, entries), in_place=True),
            record(_solve_steps(elimination, entries)),
            record(_inverse_steps(elimination, entries)),
            pattern.size,
        )
        return cls(*tables)  # type: ignore[arg-type]

    def factor(self, stacks: Stacks, shift: Array) -> tuple[Array, Array]:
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
        work = play(self.factor_tape, work)
        return work, 1.0 / jnp.max(work[FIRST : FIRST + size] ** 2 * diagonal, axis=0)

    def solve(self, factor: Array, right: Array) -> Array:
        def one(column: Array) -> Array:
            return play(self.solve_tape, with_head(column), factor)[FIRST:]

        if right.shape[1] == 1:
            return one(right[:, 0])[:, None]
        return jax.lax.map(one, right.swapaxes(0, 1)).swapaxes(0, 1)

    def inverse(self, factor: Array) -> tuple[Stacks, Array]:
        work = self._inverse_table(factor)
        return tuple(take(work, pairs) for pairs in self.pairs), work[FIRST : FIRST + self.size]

    def row_forms(self, factor: Array, left: Stacks, right: Stacks) -> Stacks:
        """aN⁻¹bᵀ for each row a of `left` and b of `right`, read straight from the table."""
        work = self._inverse_table(factor)

        def form(a: Array, b: Array, pairs: Array) -> Array:
            width = pairs.shape[1]
            if width > SHORT:
                return total(product(a, take(work, pairs)) * b, 2)
            result: Any = 0.0
            for i in range(width):
                for j in range(i + 1):
                    both = a[:, :, i] * b[:, :, j]
                    if i != j:
                        both = 2 * both if a is b else both + a[:, :, j] * b[:, :, i]
                    result += both * take(work, pairs[:, i, j])[:, None]
            return result

        return tuple(map(form, left, right, self.pairs))

    def _inverse_table(self, factor: Array) -> Array:
        end = FIRST + self.size
        work = jnp.pad(factor[FIRST:end], ((FIRST, len(factor) - end), (0, 0)))
        return play(self.inverse_tape, work, factor)


def _pair_rows(columns: np.ndarray, entries: Entries) -> np.ndarray:
    rows = [entries.get((i, j), ZERO) for block in columns.tolist() for i in block for j in block]
    return np.array(rows, np.int32).reshape(*columns.shape, columns.shape[1])


def _assembly(columns: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    width = columns.shape[1]
    block, a, b = np.nonzero((pairs != ZERO) & (columns[:, :, None] >= columns[:, None, :]))
    return np.array([block * width + a, block * width + b, pairs[block, a, b]], np.int32)


def _earlier(elimination: Elimination) -> list[list[int]]:
    """For each unknown, the earlier unknowns in its row of the factor."""
    earlier: list[list[int]] = [[] for _ in elimination.order]
    for j in elimination.order:
        for i in elimination.below[j]:
            earlier[i].append(j)
    return earlier


def _factor_steps(elimination: Elimination, entries: Entries) -> list[Assignment]:
    earlier = _earlier(elimination)
    steps = []
    for j in elimination.order:
        for i in [j, *elimination.below[j]]:
            terms = [(entries[i, k], entries[j, k]) for k in earlier[j] if (i, k) in entries]
            steps.append(Assignment(entries[i, j], PIVOT if i == j else FIRST + j, terms))
    return steps


def _solve_steps(elimination: Elimination, entries: Entries) -> list[Assignment]:
    passes = (
        (elimination.order, _earlier(elimination)),
        (elimination.order[::-1], elimination.below),
    )
    return [
        Assignment(FIRST + j, FIRST + j, [(entries[j, k], FIRST + k) for k in known[j]])
        for order, known in passes
        for j in order
    ]


def _inverse_steps(elimination: Elimination, entries: Entries) -> list[Assignment]:
    """Takahashi's recurrence, which needs no entry of the inverse outside the factor's pattern."""
    steps = []
    for j in reversed(elimination.order):
        below = elimination.below[j]
        for i in [*below, j]:
            terms = [(entries[k, j], entries[i, k]) for k in below]
            steps.append(Assignment(entries[i, j], FIRST + j, terms))
    return steps
