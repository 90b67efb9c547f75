"""Many cumulative reweightings at once, in the small space of the observations that they touch.

With a weight function that leaves 1 with zero slope, hundreds of reweightings change the same few
weights a little. Each is a low-rank change of the factor at hand, so only those observations'
residuals t and their cofactors M need updating. A run of such updates ends before any other
observation could have passed k0, and before the geometry has changed enough to matter.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust.engine.equations.border import NormalFactor
from jadjust.engine.equations.least_squares import LeastSquares, ObservationEquations
from jadjust.engine.iterate.iteration import Work
from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.weight_functions import QDF, Danish

# The work grows with the cube of this, and beyond it `working_set` is faster.
MOST_OBSERVATIONS = 500
# About 5% of good observations exceed k0 = 2. There is room for this share, and a few outliers.
_ONE_IN, _OUTLIERS = 12, 5
# The members of a chunk wait for the longest run.
_MOST_STEPS = 96
# The relative change of the design matrix that a run may ignore.
_MOST_BENDING = 3e-5
# A weight that has fallen to this share has changed too much for the bounds of a run to hold.
_LEAST_FACTOR = 0.1


class Updates(NamedTuple):
    steps: Array  # the reweightings done; 0 where a run could not start
    factors: Array  # (n, B): their product
    change: Array  # (u, B): what they do to the parameters
    unsettled: Array  # false where the run has reached the end of the scheme

    @classmethod
    def none(cls, residuals: Array, params: Array, count: Array) -> "Updates":
        return cls(0 * count, jnp.ones_like(residuals), jnp.zeros_like(params), count >= 0)


class _Run(NamedTuple):
    table: Array  # [M | t]
    factors: Array
    steps: Array
    unsettled: Array
    running: Array


def run(
    system: LeastSquares,
    robust: Robust,
    work: Work[ObservationEquations, NormalFactor],
    params: Array,
    residuals: Array,
    deviation: Array,
    wanted: Array,
    count: Array,
) -> Updates:
    """Update the `wanted` members, from their whitened residuals and the sigmas of these."""
    size = min(len(residuals), _OUTLIERS + len(residuals) // _ONE_IN)
    reciprocal = jnp.where(deviation > 0, 1 / deviation, 0.0)
    k0 = cast(QDF | Danish, robust.function).k0
    ready = wanted & ((abs(residuals) * reciprocal >= k0).sum(0) <= size)

    def update() -> Updates:
        a = abs(residuals) * reciprocal
        chosen = lax.top_k(a.T.astype(jnp.float32), size)[1].T
        rows = jnp.arange(len(a), dtype=chosen.dtype)[:, None]
        room = jnp.where((rows[None] == chosen[:, None]).any(0), jnp.inf, k0 - a)

        def pick(values: Array) -> Array:
            return jnp.take_along_axis(values, chosen, 0, mode="promise_in_bounds")

        def column(row: Array) -> tuple[Array, Array]:
            unit = (rows == row[None]).astype(float)
            move = system.move(work.factor, system.gradient(work.local, unit))
            return move, unit - system.effect(work.local, move)

        moves, columns = lax.map(column, chosen)
        table = jnp.concatenate([jax.vmap(pick)(columns), pick(residuals)[:, None]], axis=1)
        # How much of its room any other test loses as a chosen residual moves, or its variance.
        shifts = (abs(columns) * (reciprocal / room)[None]).max(1)
        shrinks = k0 * (columns**2 * (reciprocal**2 / room)[None]).max(1)
        probe = (moves * jnp.sign(pick(residuals))[:, None]).sum(0)
        bending = jnp.sqrt((second_difference(system, params, probe) ** 2).sum(0)) / size
        checked = pick(reciprocal) > 0

        def is_valid(now: _Run) -> Array:
            inflation = 1 / now.factors - 1
            pull = abs(inflation * now.table[:, -1])
            used = (shifts * pull + shrinks * inflation).sum(0)
            linear = bending * pull.max(0) < _MOST_BENDING
            return (used < 1) & linear & (now.factors.min(0) > _LEAST_FACTOR)

        running = ready & (room.min(0) > 0)
        last = lax.while_loop(
            lambda now: now.running.any(),
            lambda now: _reweighted(now, robust, checked, is_valid(now), count),
            _Run(table, jnp.ones_like(shifts), jnp.zeros_like(count), ready, running),
        )
        factors = jnp.where(rows[None] == chosen[:, None], last.factors[:, None], 1.0).min(0)
        change = (moves * ((1 / last.factors - 1) * last.table[:, -1])[:, None]).sum(0)
        return Updates(last.steps, factors, change, last.unsettled | (last.steps == 0))

    return lax.cond(ready.any(), update, lambda: Updates.none(residuals, params, count))


def second_difference(system: LeastSquares, params: Array, probe: Array) -> Array:
    """That of the residuals along `probe`, in sigmas."""
    ahead, behind, here = (system.residuals(params + sign * probe) for sign in (1, -1, 0))
    return system.weights.scale(ahead + behind - 2 * here)


def _reweighted(now: _Run, robust: Robust, checked: Array, valid: Array, before: Array) -> _Run:
    """One reweighting of the chosen observations. `before` counts those before the run."""
    variance, count = jnp.diagonal(now.table[:, :-1]).T, before + now.steps
    a = jnp.where(checked, abs(now.table[:, -1]) * (jnp.sqrt(variance) / variance), 0.0)
    unsettled = robust.is_unsettled(a, count)
    running = now.running & valid & unsettled
    running &= (now.steps < _MOST_STEPS) & (count < robust.max_reweightings)
    factors = choose(running, now.factors * robust.weight_factors(a, count), now.factors)
    table = _inflated(now.table, 1 / factors - 1 / now.factors)
    return _Run(table, factors, now.steps + running, unsettled, running)


def _inflated(table: Array, more: Array) -> Array:
    """[M | t] after `more` has been added to the variance of each chosen observation."""

    def row_of(table: Array, j: int | Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(table, j, keepdims=False)
        amount, variance = (lax.dynamic_index_in_dim(x, j, keepdims=False) for x in (more, row))
        return row, amount / (1 + amount * variance)

    # With the row carried apart, XLA updates the table in place instead of copying it.
    def one(j: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        table, row, share = state
        table = table - row[:-1, None] * (row * share[None])[None]
        return table, *row_of(table, j + 1)

    # The observations are in the order of their tests, so the last seldom change.
    slots = jnp.arange(1, len(more) + 1, dtype=jnp.uint32)
    last = jnp.where(abs(more).max(1) > 0, slots, 0).max()
    return lax.fori_loop(jnp.uint32(0), last, one, (table, *row_of(table, 0)))[0]
