"""Operations on arrays whose last axis is the batch."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadjust.arrays import PyTree, Scalar, Values

T = TypeVar("T")

# An axis up to this long is written out, which lets XLA fuse across it.
SHORT = 9
# True while a program is traced that will not be vectorized. Writing out would only lengthen it.
compact = ContextVar("compact", default=False)
# Each gather is written out, and so adds to the time of compiling.
_MOST_GATHERS = 20
# What a scattered row costs, in gathered ones.
_SCATTER_COST = 4


def take(table: Array, index: Values) -> Array:
    """`table[index]` for indices that the host has checked."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(table: Array, index: Values, values: Array) -> Array:
    """Add `values` to the rows `index` of `table`."""
    return table.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def set_at(table: Array, index: Values, values: Array) -> Array:
    """Write `values` to the rows `index` of `table`."""
    return table.at[index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def with_zero_row(table: Array) -> Array:
    """Append the row that ignored columns point to."""
    return jnp.pad(table, [(0, 1)] + [(0, 0)] * (table.ndim - 1))


def over_members(function: Callable[..., T], *trees: PyTree) -> T:
    """Map over the last axis of every leaf. A last axis of length 1 is shared by all members."""
    axes = jax.tree.map(lambda leaf: None if leaf.shape[-1] == 1 else -1, trees)
    inputs = jax.tree.map(lambda leaf: leaf[..., 0] if leaf.shape[-1] == 1 else leaf, trees)
    if not jax.tree.leaves(axes):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], function(*inputs))
    return jax.vmap(function, in_axes=axes, out_axes=-1)(*inputs)


def side_by_side(parts: list[Array], axis: int) -> Array:
    return lax.concatenate([jnp.expand_dims(part, axis) for part in parts], axis)


def by_column(
    function: Callable[[Array, Values], Array], stack: Array, columns: Values
) -> list[Array]:
    """`function(entries, columns)` on pieces of a stack: single columns, if they are few."""
    width = stack.shape[2]
    if width > SHORT or compact.get():
        return [function(stack, columns)]
    return [function(stack[:, :, j : j + 1], columns[:, j : j + 1]) for j in range(width)]


def added(parts: Sequence[Array]) -> Array:
    """The sum of the arrays, without the addition of 0 that `sum` begins with."""
    return sum(parts[1:], parts[0])


def total(values: Array, axis: int) -> Array:
    """Sum over one axis. XLA fuses a short written-out sum with its inputs, but no reduction."""
    length = values.shape[axis]
    if not 0 < length <= SHORT:
        return values.sum(axis)
    return added([lax.index_in_dim(values, i, axis, keepdims=False) for i in range(length)])


def product(left: Array, right: Array) -> Array:
    """Matrix products of (m, a, b, B) and (m, b, c, B), where either B may be 1."""
    if 0 < left.shape[2] <= SHORT:
        return added([left[:, :, j, None] * right[:, None, j] for j in range(left.shape[2])])
    if left.shape[-1] == 1:
        return jnp.einsum("mab,mbcz->macz", left[..., 0], right)
    return jnp.einsum("mabz,mbcz->macz", left, right)


def single(values: Scalar) -> Array:
    return jnp.asarray(values, jnp.float32)


def single_product(left: Array, right: Array) -> Array:
    """A matrix product with all the digits of single precision, which a GPU would not give."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def row_forms(left: Array, matrices: Array, right: Array) -> Array:
    """aQbᵀ for each row a of `left` and b of `right`, (m, d, k, B), with its block's (k, k) Q."""
    return total(product(left, matrices) * right, 2)


def inverse_root(matrices: Array) -> Array:
    """L⁻¹ for tiny matrices LLᵀ, (m, b, b, B), entry by entry."""
    size, zero = matrices.shape[1], jnp.zeros_like(matrices[:, 0, 0])
    rows: list[list[Array]] = []
    for i in range(size):
        lower = [added([matrices[:, i, k] * row[k] for k in range(len(row))]) for row in rows]
        pivot = matrices[:, i, i] - sum((entry**2 for entry in lower), zero)
        scale = jnp.sqrt(pivot) / pivot
        before = (added([lower[k] * rows[k][j] for k in range(j, i)]) for j in range(i))
        rows.append([*(-scale * entry for entry in before), scale])
    return side_by_side([side_by_side(row + [zero] * (size - len(row)), 1) for row in rows], 1)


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


class Sums(NamedTuple):
    """Sums of rows by destination, mostly by gathers, which XLA runs faster than a scatter."""

    gathered: Values  # (w, size): the first w terms of each sum
    used: Values  # (w, size, 1): false where a sum has fewer
    rest: Values  # (2, r): the remaining terms, and their sums
    destinations: Values

    @classmethod
    def analyse(cls, destinations: np.ndarray, size: int) -> "Sums":
        """Terms whose destination is `size` belong to no sum."""
        terms = np.argsort(destinations, kind="stable")[: np.sum(destinations < size)]
        sums = destinations[terms]
        rank = np.arange(len(terms)) - np.searchsorted(sums, sums)
        width = min(
            range(1, _MOST_GATHERS + 1), key=lambda w: w * size + _SCATTER_COST * np.sum(rank >= w)
        )
        first = rank < width
        gathered, used = np.zeros((width, size), np.int32), np.zeros((width, size, 1), bool)
        gathered[rank[first], sums[first]], used[rank[first], sums[first]] = terms[first], True
        rest = np.array([terms[~first], sums[~first]], np.int32)
        return cls(gathered, used, rest, destinations.astype(np.int32))

    @classmethod
    def scattered(cls, destinations: np.ndarray) -> "Sums":
        """For one member at a time. The shapes do not depend on the destinations."""
        none = np.zeros(0, np.int32)
        return cls(none, none, none, destinations.astype(np.int32))

    def of(self, terms: Array, size: int) -> Array:
        if terms.shape[-1] == 1 or compact.get():
            # Without vector code a scatter is as fast, and compiles sooner.
            return add_at(jnp.zeros((size + 1, terms.shape[-1])), self.destinations, terms)[:-1]
        parts = [
            jnp.where(used, take(terms, rows), 0.0)
            for rows, used in zip(self.gathered, self.used, strict=True)
        ]
        sums = added(parts)
        return add_at(sums, self.rest[1], take(terms, self.rest[0])) if self.rest.size else sums
