"""Many cumulative reweightings at once, in the small space of the observations that they touch.

A damping function that leaves 1 with zero slope creeps: hundreds of reweightings change the same
few weights a little. Each is a low-rank change of the factor at hand, so only those observations'
residuals t and their cofactors M need updating. A sprint ends before any other observation could
have passed k0, and before the geometry has changed enough to matter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.robust.settings import Robust

_MOST_OBSERVATIONS = 700
_MOST_STEPS = 96
# The relative change of the design matrix that a sprint may ignore.
_MOST_BENDING = 3e-5


class Sprint(NamedTuple):
    steps: Array  # the reweightings done; 0 where a sprint could not start
    factors: Array  # (n, B): their product
    change: Array  # (u, B): what they do to the parameters
    unsettled: Array  # false where the sprint has reached the end of the scheme


def applies(system: Any, robust: Robust, observations: int) -> bool:
    return (
        getattr(robust.function, "creeps", False)
        and robust.scale == "known"
        and robust.floor > 0
        and observations <= _MOST_OBSERVATIONS
        and getattr(system, "has_plain_rows", False)
    )


def run(
    system: Any, robust: Robust, work: Any, params: Array, tests: tuple[Array, ...], count: Array
) -> Sprint:
    """`tests` holds the whitened residuals, their sigmas, and the members that are to sprint."""
    residuals, deviation, wanted = tests
    size = min(len(residuals), 5 + len(residuals) // 12)
    reciprocal = jnp.where(deviation > 0, 1 / deviation, 0.0)
    ready = wanted & ((abs(residuals) * reciprocal >= robust.function.k0).sum(0) <= size)
    return lax.cond(
        ready.any(),
        lambda: _run(system, robust, work, params, (residuals, reciprocal, ready), count, size),
        lambda: Sprint(0 * count, jnp.ones_like(residuals), jnp.zeros_like(params), count >= 0),
    )


def _run(
    system: Any, robust: Robust, work: Any, params: Array, tests: Any, count: Array, size: int
) -> Sprint:
    residuals, reciprocal, wanted = tests
    a, k0 = abs(residuals) * reciprocal, robust.function.k0
    chosen = lax.top_k(a.T.astype(jnp.float32), size)[1].T
    rows = jnp.arange(len(a), dtype=chosen.dtype)[:, None]
    member = (rows[None] == chosen[:, None]).any(0)
    room = jnp.where(member, jnp.inf, k0 - a)

    def pick(values: Array) -> Array:
        return jnp.take_along_axis(values, chosen, 0, mode="promise_in_bounds")

    def column(row: Array) -> tuple[Array, Array]:
        unit = (rows == row[None]).astype(float)
        move = system.move(work.factor, system.gradient(work.local, unit))
        return move, unit - system.effect(work.local, move)

    moves, columns = lax.map(column, chosen)
    cofactors = jax.vmap(pick)(columns)
    shifts = (abs(columns) * (reciprocal / room)[None]).max(1)
    shrinks = (columns**2 * (reciprocal**2 / room)[None]).max(1)
    checked = pick(reciprocal) > 0
    # A probe of one sigma in each chosen observation shows how curved the model is.
    probe = (moves * jnp.sign(pick(residuals))[:, None]).sum(0)
    ahead, behind, here = (system.residuals(params + sign * probe) for sign in (1, -1, 0))
    bending = jnp.sqrt(system.cost(ahead + behind - 2 * here)) / size

    def step(state: Any) -> Any:
        table, factors, steps, _, running = state
        t, variance = table[:, -1], jnp.diagonal(table[:, :-1]).T
        a = jnp.where(checked, abs(t) * (jnp.sqrt(variance) / variance), 0.0)
        inflation = 1 / factors - 1
        pull = abs(inflation * t)
        # A bound on the share of its room that any other observation has used up.
        used = (shifts * pull + k0 * shrinks * inflation).sum(0)
        running &= (used < 1) & (bending * pull.max(0) < _MOST_BENDING) & (factors.min(0) > 0.1)
        unsettled = (
            robust.weight_factors(jnp.maximum(a - robust.margin, 0.0), count + steps) < 1
        ).any(0)
        running &= unsettled & (steps < _MOST_STEPS) & (count + steps < robust.max_reweightings)
        new = choose(running, factors * robust.weight_factors(a, count + steps), factors)
        return _inflated(table, 1 / new - 1 / factors), new, steps + running, unsettled, running

    table = jnp.concatenate([cofactors, pick(residuals)[:, None]], axis=1)
    first = (
        table,
        jnp.ones_like(shifts),
        jnp.zeros_like(count),
        wanted,
        wanted & (room.min(0) > 0),
    )
    table, factors, steps, unsettled, _ = lax.while_loop(lambda state: state[-1].any(), step, first)
    spread = jnp.where(rows[None] == chosen[:, None], factors[:, None], 1.0).min(0)
    change = (moves * ((1 / factors - 1) * table[:, -1])[:, None]).sum(0)
    return Sprint(steps, spread, change, unsettled | (steps == 0))


def _inflated(table: Array, more: Array) -> Array:
    """[M | t] after `more` has been added to the variance of each chosen observation."""

    def row_of(table: Array, j: Any) -> tuple[Array, Array]:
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
