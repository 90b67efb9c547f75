"""Huber's estimate by conjugate gradients, preconditioned by a factor of least squares.

Every gradient that decides comes from the member's own Jacobian, so the minimum is the exact one.
In a small network the way there is found first in single precision, with the shared hat matrix.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import Scalar
from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.reference import PlainSolution, Reference, RobustSolution
from jadjust.engine.robust.weight_functions import Huber
from jadjust.linalg.rows import compact, single, single_product

# Beyond this many sigmas, reweighting finds Huber's minimum sooner.
_LARGEST_RESIDUAL = 30.0
# Whoever allows fewer reweightings may want to see the cap reached.
_AMPLE_REWEIGHTINGS = 1000
# A member that needs more steps is left to the reweighting loop.
_MOST_STEPS = 50
# Newton's step along a line overshoots where the loss bends. So it is kept within this multiple
# of the step that is sure to descend, or else within this many sigmas.
_MOST_STRETCH, _FREE_LENGTH = 1.5, 2.0
# With more observations, a product with the hat matrix costs as much as a step on the model.
_HAT_UP_TO = 400
# A descent in single precision and in another geometry can gain this much, so two are enough.
_ROUGH_GAIN, _ROUGH_DESCENTS = 3e-5, 2


class _Slope(NamedTuple):
    """The loss at a point."""

    gradient: Array
    move: Array  # the preconditioned gradient
    factors: Array  # (n, B): 1 where the loss is quadratic, and k/|v| elsewhere
    effect: Callable[[Array], Array]  # of a move on the residuals


class _Descent(NamedTuple):
    point: Array
    steps: Array
    running: Array
    arrived: Array
    direction: Array
    move: Array  # the last preconditioned gradient
    length: Array  # and its squared length, in sigmas
    curved: Array  # how many observations were in the quadratic part of the loss


def run(
    system: LeastSquares, robust: Robust, common: Reference, start: PlainSolution
) -> RobustSolution:
    k0, factor = cast(Huber, robust.function).k0, common.frozen.factor

    def sizes(params: Array) -> Array:
        return abs(system.weights.scale(system.residuals(params)))

    def slope(params: Array) -> _Slope:
        local = start.linearize(params)
        residuals = system.weights.scale(local.residuals)
        gradient = system.gradient(local, jnp.clip(residuals, -k0, k0))
        move, factors = system.move(factor, gradient), robust.function(abs(residuals))
        return _Slope(gradient, move, factors, lambda along: system.effect(local, along))

    largest = sizes(start.params).max(0)
    suits = (largest < _LARGEST_RESIDUAL) & (robust.max_reweightings >= _AMPLE_REWEIGHTINGS)
    spoiled, tolerance = largest > k0, jnp.minimum(start.tolerance, robust.tolerance) + start.noise
    wanted, params, steps = (
        start.solved & spoiled & suits,
        start.params,
        jnp.zeros_like(spoiled, int),
    )
    if len(factor.ratio) == 1 and len(system.observed) <= _HAT_UP_TO and not compact.get():
        params, steps = _roughly(system, k0, common, start, wanted, tolerance)
    found = _conjugate_gradients(slope, params, wanted, tolerance)
    factors, steps = robust.function(sizes(found.point)), (steps + found.steps).astype(jnp.int32)
    sound = (found.arrived | (start.solved & ~spoiled)) & (factors.min(0) >= robust.floor)
    return RobustSolution(found.point, factors, steps, steps, sound)


def _roughly(
    system: LeastSquares,
    k0: Scalar,
    common: Reference,
    start: PlainSolution,
    wanted: Array,
    tolerance: Array,
) -> tuple[Array, Array]:
    """Descents in the change of the residuals, each from the member's own gradient."""
    factor, count = common.frozen.factor, len(system.observed)
    gains = system.move(factor, system.gradient(common.local, jnp.eye(count)))
    hat, gains = single(system.effect(common.local, gains)), single(gains)

    def descent(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        local = start.linearize(state[0])
        residuals = system.weights.scale(local.residuals)
        move = system.move(factor, system.gradient(local, jnp.clip(residuals, -k0, k0)))
        first = single(system.effect(common.local, move))
        # Measured from the residuals, a small change keeps all its digits.
        low, high, limit = single(-k0 - residuals), single(k0 - residuals), single(k0)

        def slope(change: Array) -> _Slope:
            pull = jnp.clip(change, low, high)
            gradient = first + single_product(hat, pull - jnp.clip(0, low, high))
            return _Slope(gradient, gradient, limit / (limit + abs(change - pull)), lambda x: x)

        enough = jnp.maximum(_ROUGH_GAIN * jnp.sqrt((first**2).sum(0)), single(tolerance) / 2)
        found = _conjugate_gradients(slope, jnp.zeros_like(first), wanted, enough)
        change = choose(found.arrived, single_product(gains, found.point), 0 * single(move))
        return state[0] + change, state[1] + found.steps

    return lax.fori_loop(0, _ROUGH_DESCENTS, descent, (start.params, jnp.zeros_like(wanted, int)))


def _conjugate_gradients(
    slope_at: Callable[[Array], _Slope], point: Array, wanted: Array, tolerance: Array
) -> _Descent:
    """For a piecewise quadratic loss, in the precision of `point`."""

    def step(last: _Descent) -> _Descent:
        gradient, move, factors, effect = slope_at(last.point)
        quadratic, length = jnp.floor(factors), (gradient * move).sum(0)
        # Directions are conjugate only within one quadratic piece.
        curved = quadratic.sum(0)
        share = jnp.maximum((gradient * (move - last.move)).sum(0) / last.length, 0.0)
        direction = jnp.where(curved == last.curved, share, 0.0)[None] * last.direction - move
        # Without the barrier, each of the three sums would compute the effect again.
        squares = lax.optimization_barrier(effect(direction)) ** 2
        slope = -(gradient * direction).sum(0)
        sure, free = abs(slope) / (factors * squares).sum(0), squares.sum(0) ** -0.5
        longest = jnp.maximum(_MOST_STRETCH * sure, _FREE_LENGTH * free)
        stride = jnp.clip(slope / (quadratic * squares).sum(0), -longest, longest)
        arrived = jnp.sqrt(abs(length)) <= tolerance
        # The last step is the plain one, since rounding may be all that is left of the slope.
        point = last.point + choose(arrived, -move, stride[None] * direction)
        return _Descent(
            choose(last.running, point, last.point),
            last.steps + last.running,
            last.running & ~arrived & jnp.isfinite(stride) & (last.steps < _MOST_STEPS),
            last.arrived | (last.running & arrived),
            direction,
            move,
            length,
            curved,
        )

    none, still = jnp.zeros(len(wanted), jnp.int32), jnp.zeros_like(point)
    first = _Descent(point, none, wanted, none > 0, still, still, still[0] + 1, still[0] - 1)
    return lax.while_loop(lambda now: now.running.any(), step, first)
