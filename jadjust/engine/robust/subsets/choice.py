"""Subsets of one member's observations: random ones that just determine it, or all of one size."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.equations.system import linearized
from jadjust.engine.robust.subsets.steps import scaled_design

# A row adds a direction if this share of the most that any row could add is left of it. That is
# far above the error of a secant, and keeps a subset from being nearly singular.
_INDEPENDENT = 1e-4
_VALUES_AT_ONCE = 2**16  # of the design matrices that are eliminated side by side
# With more observations, only a trimming of one or two would leave few enough subsets to try all.
MOST_FOR_ALL = 64


def determining(system: LeastSquares, params: Array, count: int) -> Array:
    """So many subsets, (count, rows). Each takes rows in a random order, if they add a direction.

    Rows that are drawn blindly would hardly ever determine every point of a network.

    Reference: Koller and Stahel (2017), Nonsingular subsampling for regression S estimators with
    categorical predictors.
    """
    design, size = _design(system, params), max(len(params) - system.constraint_count, 0)

    def one(key: Array) -> Array:
        priority = jax.random.uniform(key, (len(design),), minval=1, maxval=2)
        if (vectors := system.model.vectors) is not None:
            priority = priority[vectors.owners]

        def add(rest: Array, _: None) -> tuple[Array, Array]:
            left = (rest**2).sum(1)
            row = jnp.argmax(jnp.where(left > _INDEPENDENT**2 * left.max(), priority, 0.0))
            return _without(rest, rest[row]), row.astype(jnp.int32)

        return lax.scan(add, design, length=size)[1]

    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), count)
    # A power of two divides `count`, so that one loop serves.
    together = math.gcd(count, 2 ** (max(_VALUES_AT_ONCE // design.size, 1).bit_length() - 1))
    return lax.map(jax.vmap(one), keys.reshape(-1, together)).reshape(count, size)


def _design(system: LeastSquares, params: Array) -> Array:
    """Rows of unit length, without the directions that the datum and the constraints determine."""
    local = linearized(system, params)
    design = scaled_design(system, local.jacobians)
    # The geometric mean of a column is hardly moved by a few leverage points.
    used = design != 0
    logarithms = jnp.log(jnp.where(used, abs(design), 1.0))
    units = jnp.exp(-logarithms.sum(0) / jnp.maximum(used.sum(0), 1))[None]
    rows = jnp.concatenate([local.normals[..., 0], design]) * units
    lengths = jnp.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows / jnp.where(lengths > 0, lengths, 1.0)
    rows = lax.fori_loop(0, len(local.normals), lambda k, rest: _without(rest, rest[k]), rows)
    return rows[len(local.normals) :]


def _without(rows: Array, direction: Array) -> Array:
    return (
        rows - (rows * direction[None]).sum(1)[:, None] * (direction / (direction**2).sum())[None]
    )


def ways(rows: int, present: Array, size: Array) -> Array:
    """How many subsets of this size there are, in a problem of at most `MOST_FOR_ALL` rows."""
    return _binomials(rows)[present, size]


def numbered(present: Array, size: Array, numbers: Array) -> Array:
    """The subsets with these numbers in the list of all, as an (n, len(numbers)) mask."""
    table = _binomials(len(present))

    def decide(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[object, Array]:
        (number, wanted), (is_there, later) = state, row
        with_it = jnp.where(is_there & (wanted > 0), table[later, wanted - 1], 0.0)
        taken = number < with_it
        return (jnp.where(taken, number, number - with_it), wanted - taken), taken

    later = present.sum() - jnp.cumsum(present)
    first = numbers.astype(float), jnp.broadcast_to(size, numbers.shape)
    return lax.scan(decide, first, (present, later))[1]  # type: ignore[arg-type]


def _binomials(rows: int) -> Array:
    sizes = range(rows + 1)
    return jnp.asarray(np.array([[math.comb(n, k) for k in sizes] for n in sizes], float))
