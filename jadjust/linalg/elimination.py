"""The entries of a sparse Cholesky factor, and the recurrences on them that `lanes` runs."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from jadjust.linalg.algebra import Pattern
from jadjust.linalg.schedule import FIRST, PIVOT, ZERO, Recurrence, within_runs
from jadjust.linalg.sparse.ordering import order_unknowns


@dataclass(frozen=True, eq=False)
class Elimination:
    """Unknowns go by their rank, which is their place in the order of elimination.

    A table has the fixed rows of `schedule`, a row for each pivot in the order of the unknowns,
    and then a row for each entry below the diagonal, column by column.
    """

    order: np.ndarray  # the unknown of each rank
    height: np.ndarray  # of each rank in the elimination tree; equal ones are independent
    lengths: np.ndarray  # how many entries each column has below the diagonal
    down: np.ndarray  # the row of each such entry

    @classmethod
    def of(cls, pattern: Pattern, most_work: int) -> "Elimination | None":
        """Order the unknowns, or give up once the factor costs more than `most_work` products."""
        size = pattern.size
        if any(columns.shape[1] ** 3 > 3 * most_work for columns in pattern.columns):
            return None
        order = np.argsort(order_unknowns(pattern).node, kind="stable")
        rank = np.append(np.argsort(order), size)
        # Each block, like each column, passes to its first unknown.
        coupled: list[set[int]] = [set() for _ in range(size + 1)]
        for columns in pattern.columns:
            for block in np.unique(rank[columns], axis=0).tolist():
                coupled[min(block)].update(block)
        below, height, work = [], [0] * size, 0
        for place in range(size):
            below.append(later := sorted(coupled[place] - {place, size}))
            work += len(later) ** 2
            if work > most_work:
                return None
            if later:
                coupled[later[0]].update(later)
                height[later[0]] = max(height[later[0]], height[place] + 1)
        lengths = np.array([len(later) for later in below])
        return cls(order, np.array(height), lengths, np.fromiter(chain(*below), int))

    @property
    def work(self) -> int:
        return int((self.lengths**2).sum())

    @property
    def density(self) -> float:
        """The share of the triangle that is filled."""
        return 2 * len(self.down) / len(self.order) ** 2

    @property
    def rows(self) -> int:
        return FIRST + len(self.order) + len(self.down)

    def pair_rows(self, columns: np.ndarray) -> np.ndarray:
        """The row for each pair of a block's columns, (m, k, k), and ZERO with an ignored one."""
        size = len(self.order)
        ranks = np.append(np.argsort(self.order), size)[columns]
        one, other = ranks[:, :, None], ranks[:, None]
        down, across = np.maximum(one, other), np.minimum(one, other)
        rows = np.full(down.shape, ZERO, np.int32)
        rows[down < size] = FIRST + self._entry(down[down < size], across[down < size])
        return rows

    def factor(self) -> Recurrence:
        """Cholesky's, in place. Entry number e is assignment e, and has the row FIRST + e."""
        size, (lower, upper, target) = len(self.order), self._pairs
        level = self._by_entry(2 * self.height, 2 * self.height + 1)
        scale = np.append(np.full(size, PIVOT), FIRST + self.order[self._across])
        rows = np.arange(FIRST, self.rows)
        return Recurrence(rows, scale, level, target, FIRST + lower, FIRST + upper, level[lower])

    def solve(self) -> Recurrence:
        """Forward and then backward substitution."""
        size, rows = len(self.order), FIRST + self.order
        level = np.append(self.height, 2 * self.height.max() + 1 - self.height)
        owner = np.append(self.down, size + self._across)
        known = np.append(self._across, size + self.down)
        entries, rows = np.tile(np.arange(FIRST + size, self.rows), 2), np.tile(rows, 2)
        return Recurrence(rows, rows, level, owner, entries, rows[known], level[known])

    def inverse(self) -> Recurrence:
        """Takahashi's, which needs no entry of the inverse outside the factor's pattern."""
        size, (lower, upper, between) = len(self.order), self._pairs
        depth = self.height.max() - self.height
        level = self._by_entry(2 * depth + 1, 2 * depth)
        scale = FIRST + self._by_entry(self.order, self.order)
        apart, entries = lower != upper, np.arange(size, size + len(self.down), dtype=np.int32)
        owner = np.concatenate([lower, upper[apart], self.order[self._across].astype(np.int32)])
        left = np.concatenate([upper, lower[apart], entries])
        right = np.concatenate([between, between[apart], entries])
        rows = np.arange(FIRST, self.rows)
        return Recurrence(rows, scale, level, owner, FIRST + left, FIRST + right, level[right])

    @cached_property
    def _across(self) -> np.ndarray:
        """The column of each entry below the diagonal."""
        return np.repeat(np.arange(len(self.order)), self.lengths)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For all i ≥ j below the diagonal of a column k: the entries (i, k), (j, k) and (i, j)."""
        counts = np.repeat(self.lengths, self.lengths) - within_runs(self.lengths)
        upper = np.repeat(np.arange(len(self.down)), counts)
        lower = upper + within_runs(counts)
        between, size = self._entry(self.down[lower], self.down[upper]), len(self.order)
        first, second, third = np.array([size + lower, size + upper, between], np.int32)
        return first, second, third

    def _entry(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        size = len(self.order)
        below = np.searchsorted(self._across * size + self.down, across * size + down)
        return np.where(down == across, self.order[across], size + below)

    def _by_entry(self, of_pivot: np.ndarray, below: np.ndarray) -> np.ndarray:
        """A value for each entry, from two for each rank."""
        return np.append(of_pivot[np.argsort(self.order)], below[self._across]).astype(np.int32)
