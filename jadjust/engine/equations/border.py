"""Equality constraints and the datum, as a border of the normal equations.

With M the factored matrix and U the border, the covariance is M⁻¹ − Z K⁻¹ Zᵀ, where Z = M⁻¹Uᵀ and
K = UZ. A datum's pins were added to M only to make it regular; their rows in U, with 1 taken off
their diagonal in K, take them out again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadjust.linalg.algebra import Factorization
from jadjust.linalg.rows import invert_in_order, product, total

# A pivot of K that has fallen to this share of its entry is rounding error.
_SINGULAR_BELOW = 1e-13


class Border(NamedTuple):
    rows: Array  # U, (c, u, B)
    solved: Array  # Z, (u, c, B)
    inverse: Array  # K⁻¹, (c, c, B)
    singular: Array

    @classmethod
    def of(
        cls, solve: Callable[[Array], Array], rows: Array, pins: int, pins_are_minimal: Array
    ) -> "Border":
        """`rows` ends in `pins` rows for the pins."""
        solved = solve(rows.swapaxes(0, 1))
        small = product(rows[None], solved[None])[0]
        size = jnp.diagonal(small).T
        pinned = jnp.arange(len(rows)) >= len(rows) - pins
        small -= jnp.diag(pinned.astype(float))[..., None]
        # Pins that only remove a defect leave this corner zero; computing it leaves noise.
        corner = (pinned[:, None] & pinned[None])[..., None] & pins_are_minimal[None, None]
        inverse, pivots = invert_in_order(jnp.where(corner, 0.0, small))
        return cls(rows, solved, inverse, ~jnp.all(abs(pivots) > _SINGULAR_BELOW * size, axis=0))

    def constrain(self, free: Array, violation: Array) -> tuple[Array, Array]:
        """Move a free step (u, B) so that it removes `violation`. Also returns the multipliers."""
        padded = jnp.pad(violation, ((0, len(self.rows) - len(violation)), (0, 0)))
        miss = (self.rows * free[None]).sum(1) + padded
        multipliers = total(self.inverse * miss[None], 1)
        return free - total(self.solved * multipliers[None], 1), multipliers

    def pull(self, multipliers: Array) -> Array:
        return total(self.rows * multipliers[:, None], 0)

    def low_rank(self) -> tuple[Array, Array]:
        """The two (u, c, B) factors of what the border takes off the covariance."""
        return self.solved, product(self.solved[None], self.inverse[None])[0]


class NormalFactor(NamedTuple):
    """A factor of the normal equations, with their border."""

    matrix: Factorization
    border: Border | None
    shift: Array  # what the factor holds beyond AᵀA, on the diagonal
    row_scale: Array  # (c, B): brings each constraint to the scale of a sigma
    ratio: Array
    singular: Array
