"""Huber's estimate and data snooping for a batch, without a factor for each member.

Both carry on from the least-squares solution. Neither result depends on the way there, so a
member ends where the reweighting loop would take it; where that is in doubt, it is deferred.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jadjust.engine.equations.condition_model import ConditionModel
from jadjust.engine.equations.least_squares import LeastSquares, ObservationEquations
from jadjust.engine.equations.model import Model
from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.robust import snooping
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.reference import PlainSolution, Reference, RobustSolution
from jadjust.engine.robust.weight_functions import Huber, Snooping

# Beyond this many sigmas, reweighting finds Huber's minimum sooner.
_LARGEST_RESIDUAL = 30.0
# Whoever allows fewer reweightings may want to see the cap reached.
_AMPLE_REWEIGHTINGS = 1000
# A member that needs more steps is left to the reweighting loop.
_MOST_STEPS = 50
# Newton's step along a line overshoots where the loss bends. So it is kept within this multiple
# of the step that is sure to descend, or else within this many sigmas.
_MOST_STRETCH, _FREE_LENGTH = 1.5, 2.0


def applies(robust: Robust, model: Model | ConditionModel) -> bool:
    plain = robust.scale == "known" and robust.screen is None
    huber = type(robust.function) is Huber and robust.residuals == "sigma"
    return plain and (
        huber and not model.correlations or (needs_tests(robust) and robust.floor == 0)
    )


def needs_tests(robust: Robust) -> bool:
    return type(robust.function) is Snooping


def run(
    system: LeastSquares, robust: Robust, common: Reference, start: PlainSolution
) -> RobustSolution:
    return (snooping.run if needs_tests(robust) else _huber)(system, robust, common, start)


def _huber(
    system: LeastSquares, robust: Robust, common: Reference, start: PlainSolution
) -> RobustSolution:
    params, solved, linearize, tolerance, noise = start

    def sizes(params: Array) -> Array:
        return abs(system.weights.scale(system.residuals(params)))

    largest = sizes(params).max(0)
    spoiled = largest > cast(Huber, robust.function).k0
    suits = (largest < _LARGEST_RESIDUAL) & (robust.max_reweightings >= _AMPLE_REWEIGHTINGS)
    found = _conjugate_gradients(
        system,
        linearize,
        lambda gradient: system.move(common.frozen.factor, gradient),
        lambda residuals: robust.function(abs(residuals)),
        params,
        solved & spoiled & suits,
        jnp.minimum(tolerance, robust.tolerance) + noise,
    )
    factors = robust.function(sizes(found.params))
    sound = (found.arrived | (solved & ~spoiled)) & (factors.min(0) >= robust.floor)
    return RobustSolution(found.params, factors, found.steps, found.steps, sound)


class Descent(NamedTuple):
    params: Array
    steps: Array
    running: Array
    arrived: Array
    direction: Array
    move: Array  # the last preconditioned gradient
    length: Array  # and its squared length, in sigmas
    curved: Array  # (n, B): 1 where the loss was quadratic, and 0 elsewhere


def _conjugate_gradients(
    system: LeastSquares,
    linearize: Callable[[Array], ObservationEquations],
    inverse: Callable[[Array], Array],
    factors_of: Callable[[Array], Array],
    params: Array,
    wanted: Array,
    tolerance: Array,
) -> Descent:
    """Find where Aᵀ(f·v) = 0. The factors f of the whitened residuals v are 1, 0 or k/|v|.

    These are conjugate gradients for a piecewise quadratic loss, preconditioned by `inverse`. Every
    gradient comes from the member's own Jacobian, so the minimum is the exact one.
    """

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
