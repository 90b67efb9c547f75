"""A sparse Cholesky factor for each member, computed across the batch by fixed schedules."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import Values
from jadjust.linalg.algebra import Algebra, Factorization, Pattern, Stacks
from jadjust.linalg.rows import SHORT, add_at, added, row_forms, take, total
from jadjust.linalg.schedule import FIRST, ONE, PIVOT, ZERO, Assignment, execute, pack, with_head
from jadjust.linalg.sparse.ordering import order_unknowns

# Beyond these counts of products, a library call for each member is faster.
_MOST_WORK = 600_000
_MOST_BLOCK_WORK = 100_000

Entries = dict[tuple[int, int], int]


class _Elimination(NamedTuple):
    order: list[int]
    # For each unknown, the later unknowns in its column of the factor, in elimination order.
    below: list[list[int]]


def _eliminate(pattern: Pattern, most_work: int) -> _Elimination | None:
    """Order the unknowns, or give up once the factor costs more than `most_work` products."""
    if any(columns.shape[1] ** 3 > 3 * most_work for columns in pattern.columns):
        return None
    order = np.argsort(order_unknowns(pattern).node, kind="stable")
    rank = np.append(np.argsort(order), pattern.size)
    # Unknowns go by their rank here. Each block, like each column, passes to its first unknown.
    coupled: list[set[int]] = [set() for _ in range(pattern.size + 1)]
    for columns in pattern.columns:
        for block in np.unique(rank[columns], axis=0).tolist():
            coupled[min(block)].update(block)
    below: list[list[int]] = [[] for _ in order]
    work = 0
    for place, unknown in enumerate(order):
        later = sorted(coupled[place] - {place, pattern.size})
        work += len(later) ** 2
        if work > most_work:
            return None
        if later:
            coupled[later[0]].update(later)
        below[unknown] = order[later].tolist()
    return _Elimination(order.tolist(), below)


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
    def analyse(cls, pattern: Pattern, heights: tuple[int, ...]) -> "Lanes | None":
        """Build the schedules for stacks of the given heights d, unless that would not pay."""
        shapes = zip(pattern.columns, heights, strict=True)
        if any(d * c.shape[1] ** 2 > 2 * _MOST_BLOCK_WORK for c, d in shapes):
            return None
        elimination = _eliminate(pattern, _MOST_WORK)
        if elimination is None:
            return None
        entries: Entries = {(j, j): FIRST + j for j in range(pattern.size)}
        rows = FIRST + pattern.size
        for j in elimination.order:
            for i in elimination.below[j]:
                entries[i, j] = entries[j, i] = rows
                rows += 1
        pairs = [_pair_rows(columns, entries) for columns in pattern.columns]
        return cls(
            tuple(_assembly(c, p) for c, p in zip(pattern.columns, pairs, strict=True)),
            tuple(pairs),
            (np.arange(rows) == ONE).astype(float),
            pack(_factor_steps(elimination, entries), in_place=True),
            pack(_solve_steps(elimination, entries)),
            pack(_inverse_steps(elimination, entries)),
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


def _pair_rows(columns: np.ndarray, entries: Entries) -> np.ndarray:
    rows = [entries.get((i, j), ZERO) for block in columns.tolist() for i in block for j in block]
    return np.array(rows, np.int32).reshape(*columns.shape, columns.shape[1])


def _assembly(columns: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    width = columns.shape[1]
    block, a, b = np.nonzero((pairs != ZERO) & (columns[:, :, None] >= columns[:, None, :]))
    return np.array([block * width + a, block * width + b, pairs[block, a, b]], np.int32)


def _earlier(elimination: _Elimination) -> list[list[int]]:
    """For each unknown, the earlier unknowns in its row of the factor."""
    earlier: list[list[int]] = [[] for _ in elimination.order]
    for j in elimination.order:
        for i in elimination.below[j]:
            earlier[i].append(j)
    return earlier


def _factor_steps(elimination: _Elimination, entries: Entries) -> list[Assignment]:
    earlier = _earlier(elimination)
    steps = []
    for j in elimination.order:
        for i in [j, *elimination.below[j]]:
            terms = [(entries[i, k], entries[j, k]) for k in earlier[j] if (i, k) in entries]
            steps.append(Assignment(entries[i, j], PIVOT if i == j else FIRST + j, terms))
    return steps


def _solve_steps(elimination: _Elimination, entries: Entries) -> list[Assignment]:
    passes = (
        (elimination.order, _earlier(elimination)),
        (elimination.order[::-1], elimination.below),
    )
    return [
        Assignment(FIRST + j, FIRST + j, [(entries[j, k], FIRST + k) for k in known[j]])
        for order, known in passes
        for j in order
    ]


def _inverse_steps(elimination: _Elimination, entries: Entries) -> list[Assignment]:
    """Takahashi's recurrence, which needs no entry of the inverse outside the factor's pattern."""
    steps = []
    for j in reversed(elimination.order):
        below = elimination.below[j]
        for i in [*below, j]:
            terms = [(entries[k, j], entries[i, k]) for k in below]
            steps.append(Assignment(entries[i, j], FIRST + j, terms))
    return steps
