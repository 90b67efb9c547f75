"""Huber's estimate and data snooping for a batch, without a factor for each member.

Both carry on from the least-squares solution. Neither result depends on the way there, so a
member ends where the reweighting loop would take it; where that is in doubt, it is deferred.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust.engine.equations.border import NormalFactor
from jadjust.engine.equations.condition_model import ConditionModel
from jadjust.engine.equations.least_squares import LeastSquares, ObservationEquations
from jadjust.engine.equations.model import Model, joined
from jadjust.engine.equations.system import NO_REDUNDANCY
from jadjust.engine.iterate.iteration import Frozen
from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.weight_functions import Huber, Snooping
from jadjust.linalg.algebra import Stacks
from jadjust.linalg.rows import row_forms

# Beyond this many sigmas, reweighting finds Huber's minimum sooner.
_LARGEST_RESIDUAL = 30.0
# Whoever allows fewer reweightings may want to see the cap reached.
_AMPLE_REWEIGHTINGS = 1000
# Each removal keeps a column of gains, and adds to the margins.
_MOST_REMOVALS = 6
# In sigmas. With a larger residual, an observation is checked by others after all.
_UNCHECKED_RESIDUAL = 1e-7
# In radians: the angle to the shared design may double during the removals, or grow by this much.
_ANGLE_MARGIN = 1e-6
# No step is believed to leave less than this share of itself undone.
_FASTEST_CONTRACTION = 1e-4
# A member that needs more steps is left to the reweighting loop.
_MOST_STEPS = 50
# Newton's step along a line overshoots where the loss bends. So it is kept within this multiple
# of the step that is sure to _conjugate_gradients, or else within this many sigmas.
_MOST_STRETCH, _FREE_LENGTH = 1.5, 2.0


class Reference(NamedTuple):
    """The point at which a factor for all members was taken."""

    frozen: Frozen[NormalFactor]
    params: Array
    local: ObservationEquations
    redundancy: Array | None = None
    covariances: Stacks = ()  # for each group, among the columns of each block


class PlainSolution(NamedTuple):
    params: Array  # the least-squares solutions
    solved: Array
    linearize: Callable[[Array], ObservationEquations]
    tolerance: Array  # in sigmas
    noise: Array  # in sigmas


class RobustSolution(NamedTuple):
    params: Array
    factors: Array
    reweightings: Array
    iterations: Array
    sound: Array


def applies(robust: Robust, model: Model | ConditionModel) -> bool:
    plain = robust.scale == "known" and robust.screen is None and not model.correlations
    huber = type(robust.function) is Huber and robust.residuals == "sigma"
    return plain and (huber or (needs_tests(robust) and robust.floor == 0))


def needs_tests(robust: Robust) -> bool:
    return type(robust.function) is Snooping


def run(
    system: LeastSquares, robust: Robust, common: Reference, start: PlainSolution
) -> RobustSolution:
    return (_snooping if needs_tests(robust) else _huber)(system, robust, common, start)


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


class _Removals(NamedTuple):
    params: Array
    residuals: Array  # whitened
    redundancy: Array
    kept: Array  # 1, or 0 for a removed observation
    gains: Array  # Z, (removals, u, B): without those observations the covariance is Q + ZᵀZ
    removed: Array
    blunders: Array  # the sum of their estimated sizes
    growth: Array  # the square of what the removals multiply an error by
    running: Array
    sound: Array
    round: Array


def _snooping(
    system: LeastSquares, robust: Robust, common: Reference, start: PlainSolution
) -> RobustSolution:
    params, solved, linearize, tolerance, noise = start
    assert common.redundancy is not None

    def inverse(gains: Array, gradient: Array) -> Array:
        shares = (gains * gradient[None]).sum(1)
        more = (gain * share[None] for gain, share in zip(gains, shares, strict=True))
        return sum(more, system.move(common.frozen.factor, gradient))

    local, limit = linearize(params), cast(Snooping, robust.function).k0 + robust.margin
    angle = 2 * _subspace_angle(local, common) + noise + _ANGLE_MARGIN
    rows = jnp.arange(len(local.residuals), dtype=float)[:, None]

    def remove(now: _Removals) -> _Removals:
        """Decide by the shared geometry, with a margin for how the member's own may differ."""
        checked = now.redundancy * now.kept >= NO_REDUNDANCY
        reciprocal = jnp.where(checked, jnp.sqrt(now.redundancy) / now.redundancy, 0.0)
        tests = abs(now.residuals) * reciprocal
        margin = (angle * jnp.sqrt(now.growth))[None] * (tests + now.blunders[None]) * reciprocal
        least, most = (tests - margin).max(0), tests + margin
        removes = now.running & (least > limit)
        sound = now.sound & (removes | ~now.running | (most.max(0) <= limit))
        rivals = jnp.where(most >= least[None], rows, jnp.inf)
        unit = (rows == jnp.where(removes, rivals.min(0), -1.0)[None]).astype(float)

        move = inverse(now.gains, system.gradient(common.local, unit))
        column = unit - system.effect(common.local, move)
        own = jnp.where(removes, (unit * column).sum(0), 1.0)
        blunder = (unit * now.residuals).sum(0) / own
        redundancy = now.redundancy - column**2 * (1 / own)[None]
        # Rivals are harmless only if they are one and the same test, and so lose their check too.
        sound &= ~removes | (jnp.where(rivals < jnp.inf, redundancy, 0.0).max(0) < NO_REDUNDANCY)
        gain = move * (own**-0.5)[None]
        return _Removals(
            params=now.params + move * blunder[None],
            residuals=now.residuals - column * blunder[None],
            redundancy=redundancy,
            kept=now.kept - unit,
            gains=lax.dynamic_update_index_in_dim(now.gains, gain, now.round, 0),
            removed=now.removed + removes,
            blunders=now.blunders + abs(blunder),
            growth=now.growth + removes / own,
            running=removes & sound,
            sound=sound,
            round=now.round + 1,
        )

    residuals, zero = system.weights.scale(local.residuals), jnp.zeros(len(solved))
    first = _Removals(
        params=params,
        residuals=residuals,
        redundancy=jnp.broadcast_to(common.redundancy, residuals.shape),
        kept=jnp.ones_like(residuals),
        gains=jnp.zeros((_MOST_REMOVALS, *params.shape)),
        removed=zero.astype(jnp.int32),
        blunders=zero,
        growth=zero + 1,
        running=solved,
        sound=solved,
        round=jnp.int32(0),
    )
    last = lax.while_loop(
        lambda now: now.running.any() & (now.round < _MOST_REMOVALS), remove, first
    )
    sound = last.sound & ~last.running & (last.removed <= robust.max_reweightings)
    # A step leaves about this share of itself undone.
    contraction = jnp.clip(angle * last.growth, _FASTEST_CONTRACTION, 1.0)
    found = _conjugate_gradients(
        system,
        linearize,
        lambda gradient: inverse(last.gains, gradient),
        lambda _: last.kept,
        last.params,
        sound & (last.removed > 0),
        tolerance / contraction + noise,
    )
    local = linearize(found.params)
    unchecked = jnp.where(last.redundancy < NO_REDUNDANCY, last.kept, 0.0)
    left = (unchecked * abs(system.weights.scale(local.residuals))).max(0)
    sound &= (found.arrived | (last.removed == 0)) & (left <= _UNCHECKED_RESIDUAL + noise)
    sound &= _subspace_angle(local, common) <= angle
    return RobustSolution(found.params, last.kept, last.removed, found.steps, sound)


def _subspace_angle(local: ObservationEquations, common: Reference) -> Array:
    """A bound on the angle between the column spaces of a member's design and the shared one."""
    changes = jax.tree.map(jnp.subtract, local.stacks, common.local.stacks)
    return jnp.sqrt(abs(joined(map(row_forms, changes, common.covariances, changes))).sum(0))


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
