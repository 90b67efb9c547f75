"""Operations on arrays whose last axis is the batch."""

import jax.numpy as jnp
from jax import Array, lax


def take(table: Array, index: Array) -> Array:
    """`table[index]` for indices that the host has checked."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(table: Array, index: Array, values: Array) -> Array:
    """Add `values` to the rows `index` of `table`."""
    return table.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def set_at(table: Array, index: Array, values: Array) -> Array:
    """Write `values` to the rows `index` of `table`."""
    return table.at[index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def with_zero_row(table: Array) -> Array:
    """Append the row that ignored columns point to."""
    return jnp.pad(table, [(0, 1)] + [(0, 0)] * (table.ndim - 1))


def total(values: Array, axis: int) -> Array:
    """Sum over one axis. XLA fuses a short written-out sum with its inputs, but no reduction."""
    length = values.shape[axis]
    if not 0 < length <= 9:
        return values.sum(axis)
    parts = [lax.index_in_dim(values, i, axis, keepdims=False) for i in range(length)]
    return sum(parts[1:], parts[0])


def product(left: Array, right: Array) -> Array:
    """Matrix products of (m, a, b, B) and (m, b, c, B), where either B may be 1."""
    if left.shape[2] <= 9:
        return total(left[:, :, :, None] * right[:, None], 2)
    if left.shape[-1] == 1:
        return jnp.einsum("mab,mbcz->macz", left[..., 0], right)
    return jnp.einsum("mabz,mbcz->macz", left, right)


def invert_in_order(matrix: Array) -> tuple[Array, Array]:
    """Invert quasi-definite (c, c, B) matrices without pivoting. Also returns the pivots."""
    position = jnp.arange(matrix.shape[0])

    def sweep(work: Array, j: Array) -> tuple[Array, Array]:
        pivot = work[j, j]
        here = (position == j)[:, None]
        row = jnp.where(here, 1.0, work[j]) / pivot[None]
        column = work[:, j]
        rest = jnp.where(here[None], 0.0, work) - column[:, None] * row[None]
        return jnp.where(here[:, None], row[None], rest), pivot

    return lax.scan(sweep, matrix, position)
