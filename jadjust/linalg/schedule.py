"""Sparse recurrences as data, run for many members at once by one small compiled loop.

An assignment is work[target] = (work[target] − Σ table[a]·work[b])·table[scale]. Cholesky
factors, triangular solves and selected inverses are all lists of these. The host packs them into
steps of equal shape, so compile time does not grow with the network, and each vector instruction
runs across members.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadjust.arrays import Values
from jadjust.linalg.rows import set_at, take

# Rows with a fixed meaning at the head of every table and work array.
ZERO, ONE, SPARE, FIRST = 0, 1, 2, 3
# As a scale: the result is a pivot, to be stored as its reciprocal root.
PIVOT = SPARE
# The numbers of terms in a slot that are tried, and a slot's fixed cost in multiply-adds.
_DEPTHS, _SLOT_COST = (1, 2, 3, 4, 6, 8), 2.0


class StepShape(NamedTuple):
    """What a device makes of a step."""

    cost: float  # the fixed cost of one, in multiply-adds across all members
    widest: int  # the most slots in one


# The rows of a step stay in a core's cache.
NARROW = StepShape(14.0, 48)
# Starting a kernel takes as long as hundreds of slots, so a level is mostly one step.
WIDE = StepShape(2000.0, 4096)


class Recurrence(NamedTuple):
    """Assignments, and their terms in any order. A term waits only for an earlier level."""

    target: np.ndarray
    scale: np.ndarray
    level: np.ndarray
    owner: np.ndarray  # for each term, the number of its assignment
    left: np.ndarray  # its row in the table
    right: np.ndarray  # and in the work array
    ready: np.ndarray  # the level that completes its operands


def pack(recurrence: Recurrence, shape: StepShape) -> np.ndarray:
    """A (steps, 2 + 2·depth, width) schedule. A slot takes `depth` terms of one assignment."""
    counts = np.bincount(recurrence.owner, minlength=len(recurrence.target))
    depth = min(_DEPTHS, key=lambda d: np.maximum(1, -(-counts // d)).sum() * (d + _SLOT_COST))
    slots, owner, level = _slots(recurrence, counts, depth)
    step, lane = _places(owner, level, shape, depth + _SLOT_COST)
    schedule = np.zeros((step.max() + 1, len(slots), lane.max() + 1), np.int32)
    schedule[:, 0], schedule[:, 1] = SPARE, ONE
    schedule[step, :, lane] = slots.T
    return schedule


def within_runs(lengths: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... within each of several runs of these lengths."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def _sorting(keys: np.ndarray) -> np.ndarray:
    """A stable `argsort` of small whole numbers, several times as fast."""
    bits = len(keys).bit_length()
    return np.sort((keys.astype(np.int64) << bits) | np.arange(len(keys))) & ((1 << bits) - 1)


def _slots(
    recurrence: Recurrence, counts: np.ndarray, depth: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each slot's column of a schedule, its assignment, and the first level that it can be in."""
    target, scale, level, owner, left, right, ready = recurrence
    order = _sorting(owner.astype(np.int64) * (level.max() + 1) + ready)
    lengths = np.maximum(1, -(-counts // depth))
    ends = np.cumsum(lengths)
    # An assignment's last slot is full, and its first is padded.
    places = np.arange(len(order)) + np.repeat(ends * depth - np.cumsum(counts), counts)

    def by_slot(values: np.ndarray) -> np.ndarray:
        table = np.full(ends[-1] * depth, ZERO, np.int32)
        table[places] = values[order]
        return table.reshape(-1, depth).T

    slots = np.full((2 + 2 * depth, ends[-1]), ONE, np.int32)
    slots[0], slots[1, ends - 1] = np.repeat(target, lengths), scale
    slots[2::2], slots[3::2] = by_slot(left), by_slot(right)
    first = by_slot(ready)[-1] + 1
    first[ends - 1] = level
    return slots, np.repeat(np.arange(len(target)), lengths), first


def _places(
    owner: np.ndarray, level: np.ndarray, shape: StepShape, slot_cost: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's step and its place there, by McNaughton's wrap-around rule in each level."""
    order = _sorting(level)
    owner, level = owner[order], level[order]
    begins = np.append(True, (owner[1:] != owner[:-1]) | (level[1:] != level[:-1]))
    firsts, counts = np.flatnonzero(begins), np.bincount(level)
    # The slots of one assignment must be in different steps.
    longest = np.zeros_like(counts)
    np.maximum.at(longest, level[firsts], np.diff(firsts, append=len(order)))

    def steps(width: int) -> np.ndarray:
        return np.maximum(longest, -(-counts // width))

    widths = np.unique(np.geomspace(2, shape.widest, 24).round().astype(int)).tolist()
    lengths = steps(min(widths, key=lambda w: steps(w).sum() * (shape.cost + w * slot_cost)))
    lane, step = np.divmod(within_runs(counts), lengths[level])
    # Where they wrap around, the one with the scale must still come last.
    in_turn = _sorting(np.cumsum(begins) * lengths.max() + step)
    found = np.empty((2, len(order)), int)
    found[:, order] = (step + (np.cumsum(lengths) - lengths)[level])[in_turn], lane[in_turn]
    return found[0], found[1]


def execute(schedule: Values, work: Array, table: Array | None = None) -> Array:
    """Run a schedule on `work`, (rows, B). Without a `table` it is the work array itself."""

    # The entries of one factor for many right sides are read ahead, which is four times as fast.
    ahead = None
    if table is not None and table.shape[1] < work.shape[1]:
        ahead = take(table, jnp.concatenate([schedule[:, 1:2], schedule[:, 2::2]], axis=1))

    def step(work: Array, given: tuple[Values, Array | None]) -> tuple[Array, None]:
        (rows, entries), source = given, work if table is None else table

        def entry(place: int) -> Array:
            return take(source, rows[place]) if entries is None else entries[place // 2]

        value = take(work, rows[0])
        for term in range(2, rows.shape[0], 2):
            value = value - entry(term) * take(work, rows[term + 1])
        scaled = value * entry(1)
        if table is None:
            # XLA turns 1/sqrt(x) into an rsqrt that is five times slower in float64.
            scaled = jnp.where((rows[1] == PIVOT)[:, None], jnp.sqrt(value) / value, scaled)
        return set_at(work, rows[0], scaled), None

    return lax.scan(step, work, (schedule, ahead))[0]


def with_head(rows: Array) -> Array:
    """Put the rows of fixed meaning before `rows`."""
    head = jnp.zeros((FIRST, rows.shape[1])).at[ONE].set(1.0)
    return jnp.concatenate([head, rows])
