"""Sparse recurrences as data, run for many members at once by one small compiled loop.

An assignment is work[target] = (work[target] − Σ table[a]·work[b])·table[scale]. Cholesky
factors, triangular solves and selected inverses are all lists of these. The host packs them into
steps of equal shape, so compile time does not grow with the network, and each vector instruction
runs across members.
"""

from collections.abc import Sequence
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
# The fixed costs of a step and of one slot in it, in multiply-adds.
_STEP_COST, _SLOT_COST = 14.0, 2.0
# The shapes of a step that are tried: terms in a slot, and slots as a share of the mean need.
_DEPTHS, _WIDTH_SHARES, _WIDEST = (1, 2, 3, 4, 6, 8), (0.7, 1.0, 1.4), 48


class Assignment(NamedTuple):
    target: int
    scale: int
    terms: Sequence[tuple[int, int]]


def pack(assignments: Sequence[Assignment], in_place: bool = False) -> np.ndarray:
    """Pack assignments, given in an order that works, into a (steps, 2 + 2·depth, width) schedule.

    `in_place` says that the table is the work array itself.
    """
    counts = np.array([len(a.terms) for a in assignments])

    def slots(depth: int) -> int:
        return int(np.maximum(1, -(-counts // depth)).sum())

    depth = min(_DEPTHS, key=lambda d: slots(d) * (d + _SLOT_COST))
    shortest = len(_steps(assignments, depth, slots(depth), in_place))
    widths = {int(np.clip(np.ceil(f * slots(depth) / shortest), 2, _WIDEST)) for f in _WIDTH_SHARES}
    packings = {width: _steps(assignments, depth, width, in_place) for width in sorted(widths)}
    width = min(packings, key=lambda w: len(packings[w]) * (_STEP_COST + w * (depth + _SLOT_COST)))
    idle = [SPARE, ONE] + [ZERO] * (2 * depth)
    steps = [step + [idle] * (width - len(step)) for step in packings[width]]
    return np.ascontiguousarray(np.array(steps, np.int32).swapaxes(1, 2))


def _steps(
    assignments: Sequence[Assignment], depth: int, width: int, in_place: bool
) -> list[list[list[int]]]:
    """Give each run of `depth` terms the first step that has room and follows its operands."""
    steps: list[list[list[int]]] = []
    ready: dict[int, int] = {}
    table_ready = ready if in_place else {}
    skip: dict[int, int] = {}

    def first_with_room(step: int) -> int:
        full = []
        while step in skip:
            full.append(step)
            step = skip[step]
        skip.update(dict.fromkeys(full, step))
        return step

    for target, scale, terms in assignments:
        timed = sorted((max(table_ready.get(a, 0), ready.get(b, 0)), a, b) for a, b in terms)
        timed = [(0, ZERO, ZERO)] * (-len(timed) % depth if timed else depth) + timed
        earliest = ready.get(target, 0)
        for begin in range(0, len(timed), depth):
            run, last = timed[begin : begin + depth], begin + depth == len(timed)
            wait = table_ready.get(scale, 0) if last else 0
            step = first_with_room(max(earliest, run[-1][0], wait))
            if step == len(steps):
                steps.append([])
            steps[step].append([target, scale if last else ONE, *(i for t in run for i in t[1:])])
            if len(steps[step]) == width:
                skip[step] = step + 1
            earliest = step + 1
        ready[target] = earliest
    return steps


def execute(schedule: Values, work: Array, table: Array | None = None) -> Array:
    """Run a schedule on `work`, (rows, B). Without a `table` it is the work array itself."""

    def step(work: Array, rows: Values) -> tuple[Array, None]:
        source = work if table is None else table
        value = take(work, rows[0])
        for term in range(2, rows.shape[0], 2):
            value = value - take(source, rows[term]) * take(work, rows[term + 1])
        scaled = value * take(source, rows[1])
        if table is None:
            # XLA turns 1/sqrt(x) into an rsqrt that is five times slower in float64.
            scaled = jnp.where((rows[1] == PIVOT)[:, None], jnp.sqrt(value) / value, scaled)
        return set_at(work, rows[0], scaled), None

    return lax.scan(step, work, schedule)[0]


def with_head(rows: Array) -> Array:
    """Put the rows of fixed meaning before `rows`."""
    head = jnp.zeros((FIRST, rows.shape[1])).at[ONE].set(1.0)
    return jnp.concatenate([head, rows])
