"""Conjugate gradients for a piecewise quadratic loss, with a shared factor as preconditioner.

Every gradient comes from the member's own Jacobian, so the minimum is the exact one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadjust.engine.equations.least_squares import LeastSquares, ObservationEquations
from jadjust.engine.jaxtools.pytrees import choose

# A member that needs more steps is left to the reweighting loop.
_MOST_STEPS = 50
# Newton's step along a line overshoots where the loss bends. So it is kept within this multiple
# of the step that is sure to descend, or else within this many sigmas.
_MOST_STRETCH, _FREE_LENGTH = 1.5, 2.0


class Descent(NamedTuple):
    params: Array
    steps: Array
    running: Array
    arrived: Array
    direction: Array
    move: Array  # the last preconditioned gradient
    length: Array  # and its squared length, in sigmas
    curved: Array  # (n, B): 1 where the loss was quadratic, and 0 elsewhere


def descend(
    system: LeastSquares,
    linearize: Callable[[Array], ObservationEquations],
    inverse: Callable[[Array], Array],
    factors_of: Callable[[Array], Array],
    params: Array,
    wanted: Array,
    tolerance: Array,
) -> Descent:
    """Find where Aᵀ(f·v) = 0. The factors f of the whitened residuals v are 1, 0 or k/|v|."""

    def step(last: Descent) -> Descent:
        local = linearize(last.params)
        residuals = system.weights.scale(local.residuals)
        factors = factors_of(residuals)
        curved = jnp.floor(factors)
        gradient = system.gradient(local, factors * residuals)
        move = inverse(gradient)
        length = (gradient * move).sum(0)
        # Directions are conjugate only within one quadratic piece.
        same = (abs(curved - last.curved).max(0) == 0) & (last.steps > 0)
        share = jnp.maximum((gradient * (move - last.move)).sum(0) / last.length, 0.0)
        direction = jnp.where(same, share, 0.0)[None] * last.direction - move
        slope, squares = -(gradient * direction).sum(0), system.effect(local, direction) ** 2
        sure, free = abs(slope) / (factors * squares).sum(0), squares.sum(0) ** -0.5
        longest = jnp.maximum(_MOST_STRETCH * sure, _FREE_LENGTH * free)
        stride = jnp.clip(slope / (curved * squares).sum(0), -longest, longest)
        arrived = jnp.sqrt(abs(length)) <= tolerance
        # The last step is the plain one, since rounding may be all that is left of the slope.
        params = last.params + choose(arrived, -move, stride[None] * direction)
        return Descent(
            choose(last.running, params, last.params),
            last.steps + last.running,
            last.running & ~arrived & jnp.isfinite(stride) & (last.steps < _MOST_STEPS),
            last.arrived | (last.running & arrived),
            direction,
            move,
            length,
            curved,
        )

    none, still = jnp.zeros(len(wanted), jnp.int32), jnp.zeros_like(params)
    curved = jnp.zeros((len(system.observed), len(wanted)))
    first = Descent(params, none, wanted, none > 0, still, still, none + 1.0, curved)
    return lax.while_loop(lambda now: now.running.any(), step, first)
