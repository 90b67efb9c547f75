"""A preconditioned Krylov solver for one matrix that is known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Operator = Callable[[Array], Array]

_TOLERANCE = 1e-11  # of the residual, relative to the right side
_MOST_ITERATIONS = 1000  # a solve that needs more is given up
_KEPT_DIRECTIONS = 16  # more would save steps, but make each dearer


class _KrylovState(NamedTuple):
    vectors: Array  # (3, size): minus the solution, the residual, the preconditioned residual
    kept: Array  # (k, 3, size): directions, their images, and the preconditioned images
    iterations: Array


def solve(multiply: Operator, precondition: Operator, right: Array) -> Array:
    """The x with multiply(x) = right, or NaN if it is not found.

    This is the generalized conjugate residual method, with the last few directions kept. The
    matrix need not be symmetric. `precondition` must be symmetric and positive definite: it also
    gives the norm, so the units of the unknowns do not matter.
    """
    first = jnp.stack([jnp.zeros_like(right), right, precondition(right)])
    target = _TOLERANCE**2 * abs(first[1] @ first[2])
    slots = min(len(right), _KEPT_DIRECTIONS)

    def misfit(state: _KrylovState) -> Array:
        return abs(state.vectors[1] @ state.vectors[2])

    def step(state: _KrylovState) -> _KrylovState:
        slot, direction = state.iterations % slots, state.vectors[2]
        image = multiply(direction)
        overlaps = jnp.where(jnp.arange(slots) == slot, 0.0, state.kept[:, 2] @ image)
        new = jnp.stack([direction, image, precondition(image)])
        new -= jnp.tensordot(overlaps, state.kept, 1)
        new /= jnp.sqrt(abs(new[1] @ new[2]))
        vectors = state.vectors - (new[2] @ state.vectors[1]) * new
        return _KrylovState(vectors, state.kept.at[slot].set(new), state.iterations + 1)

    last = lax.while_loop(
        lambda state: (misfit(state) > target) & (state.iterations < _MOST_ITERATIONS),
        step,
        _KrylovState(first, jnp.zeros((slots, *first.shape)), jnp.zeros((), jnp.int32)),
    )
    return jnp.where(misfit(last) <= target, -last.vectors[0], jnp.nan)
