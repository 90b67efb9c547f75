"""The reweighting loop. It rides on the iteration, so one factor serves a step and its tests."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadjust.engine.equations.statistics import standardize
from jadjust.engine.iterate import iteration
from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.problem.stop import Stop
from jadjust.engine.robust import least_absolute, low_rank
from jadjust.engine.robust.extrapolation import Trail, extrapolated
from jadjust.engine.robust.settings import Robust
from jadjust.engine.robust.weight_functions import worst_beyond
from jadjust.engine.status import RUNNING, Status
from jadjust.errors import InputError

# A step that the linearization foresaw to within this many sigmas has solved the adjustment.
_FORESEEN_WITHIN = 1e-5
_GENTLE = 0.8
_MEDIAN_OF_NORMAL = 0.6744897501960817
# Where most residuals are 0, their median must not turn rounding errors into outliers.
_SMALLEST_SCALE = 1e-9


class Reweighting(NamedTuple):
    factors: Array  # (n, B)
    count: Array  # type: ignore[assignment]  # removals by the screen do not count
    deviation: Array | None  # of the first adjustment, which the ordinary scheme keeps
    descent: least_absolute.Descent | None = None
    trail: Trail | None = None
    creeping: Any = False  # the last reweighting was gentle, so a sprint is worth its cost


class _Adjusted(NamedTuple):
    """What a scheme is told of the adjustment with the present weights."""

    system: Any  # without robust factors
    current: Any
    residuals: Array
    deviation: Callable[[], Array]
    noise: Array  # the rounding error of the residuals, in sigmas
    counts: Array  # the members that are running and have just solved it


def begin(robust: Robust, observations: int, members: int) -> Reweighting:
    ones = jnp.ones((observations, members))
    keeps = robust.scheme == "ordinary" and robust.residuals == "standardized"
    descent = least_absolute.Descent(ones, ones[0]) if robust.scheme == "l1" else None
    jumps = getattr(robust.function, "extrapolates_below", 0) and robust.scale == "known"
    trail = Trail(ones, 0 * ones) if jumps and robust.scheme == "ordinary" else None
    return Reweighting(
        ones, jnp.zeros(members, jnp.int32), ones if keeps else None, descent, trail, ones[0] < 0
    )


def weighted_system(system: Any, robust: Robust, weights: Reweighting) -> Any:
    return system.reweighted(weights.factors, may_vanish=robust.may_vanish)


def sizes(system: Any, robust: Robust, residuals: Array, deviation: Array | None) -> Array:
    """|v̄|, or |v/σ| without a `deviation`, over the scale; 0 for an observation that has none."""
    if deviation is None:
        counted = system.present
        a = abs(jnp.where(counted, residuals * system.weights.root, 0.0))
    else:
        counted, a = deviation != 0, abs(standardize(system.weighted(residuals), deviation, 0.0))
    if robust.scale == "known":
        return a
    median = jnp.nanmedian(jnp.where(counted, a, jnp.nan), axis=0, keepdims=True)
    return a * (_MEDIAN_OF_NORMAL / jnp.where(median > _SMALLEST_SCALE, median, _SMALLEST_SCALE))


def advance(
    system: Any, stop: Stop, robust: Robust, before: iteration.State, weights: Reweighting
) -> tuple[iteration.State, Reweighting, iteration.Work]:
    """One iteration, and new weights for the members whose adjustment it completes."""
    if robust.scheme == "l1":
        system = _uncorrelated(system)
    current = weighted_system(system, robust, weights)
    state, work = iteration.advance(current, stop, before)
    residuals = current.foreseen(work.local, work.change)
    surprise = current.cost(current.residuals(state.params) - residuals)
    unit = jnp.minimum(work.local.cost / jnp.maximum(current.dof, 1), 1.0)
    foreseen = surprise <= _FORESEEN_WITHIN**2 * unit + 16 * work.rounding
    if weights.deviation is not None:
        # The deviations that are kept must be those of the solution, not of a point on the way.
        foreseen &= weights.count > 0
    solved = (state.status == Status.CONVERGED) | (
        work.trusted & foreseen & (state.status == RUNNING)
    )
    counts = solved & (before.status == RUNNING)

    @cache
    def deviation() -> Array:
        if len(counts) == 1:
            return current.spread(work.factor, work.local).deviation
        # The members of a chunk start together, so in early passes none needs this.
        return lax.cond(
            counts.any(),
            lambda: current.spread(work.factor, work.local).deviation,
            lambda: jnp.zeros_like(residuals),
        )

    adjusted = _Adjusted(
        system,
        current,
        residuals,
        deviation,
        jnp.sqrt(work.rounding),
        counts,
    )
    proposed, unsettled = _SCHEMES[robust.scheme](robust, adjusted, weights)

    broken = solved & ~jnp.isfinite(proposed.factors.sum(0))
    capped = solved & unsettled & (weights.count >= robust.max_reweightings)
    changes = solved & unsettled & ~capped & ~broken
    status = jnp.where(capped, Status.MAX_REWEIGHTINGS, state.status)
    status = jnp.where(broken, Status.NOT_FINITE, status).astype(jnp.int32)
    if robust.scheme == "cumulative" and low_rank.applies(system, robust, len(residuals)):
        gentle = (proposed.factors >= _GENTLE * weights.factors).all(0)
        wanted = changes & counts & weights.creeping
        tests = (current.weighted(residuals), deviation(), wanted)
        ran = low_rank.run(current, robust, work, state.params, tests, weights.count)
        after = weights._replace(
            factors=weights.factors * ran.factors, count=weights.count + ran.steps
        )
        proposed = choose(ran.steps > 0, after, proposed)._replace(creeping=gentle & ran.unsettled)
        state = state._replace(
            params=choose(ran.steps > 0, state.params + ran.change, state.params)
        )
    weights = choose(changes, proposed, weights._replace(deviation=proposed.deviation))
    state = iteration.restarted(state._replace(status=status), changes)
    if robust.scheme == "l1":
        reported = robust.weight_factors(sizes(system, robust, residuals, None), weights.count)
        weights = weights._replace(
            factors=choose(state.status == RUNNING, weights.factors, reported)
        )
    return state, weights, work


def _cumulative(robust: Robust, now: _Adjusted, old: Reweighting) -> tuple[Reweighting, Array]:
    deviation = now.deviation()
    a = sizes(now.current, robust, now.residuals, deviation)
    new = old._replace(
        factors=old.factors * robust.weight_factors(a, old.count), count=old.count + 1
    )
    unsettled = (robust.weight_factors(jnp.maximum(a - robust.margin, 0.0), old.count) < 1).any(0)
    return _screened(robust, now, deviation, old, new, unsettled)


def _ordinary(robust: Robust, now: _Adjusted, old: Reweighting) -> tuple[Reweighting, Array]:
    system, deviation = now.system, old.deviation
    if deviation is not None or robust.screen is not None:
        first, kept = old.count == 0, old.factors if deviation is None else deviation
        needed = jnp.any(first & now.counts)
        deviation = lax.cond(needed, lambda: choose(first, now.deviation(), kept), lambda: kept)
        old = old if old.deviation is None else old._replace(deviation=deviation)
    if robust.screen is not None:
        system = system.reweighted(jnp.sign(old.factors))
    factors = robust.weight_factors(sizes(system, robust, now.residuals, old.deviation), old.count)
    if robust.screen is not None:
        factors = jnp.where(old.factors == 0, 0.0, factors)
    unsettled = abs(factors - old.factors).max(0) > robust.tolerance + now.noise
    new = old._replace(factors=factors, count=old.count + 1)
    if old.trail is not None and not system.model.correlations:
        below = robust.function.extrapolates_below
        factors, trail = extrapolated(old.factors, factors, old.trail, old.count, below)
        new = new._replace(factors=factors, trail=trail)
    return _screened(robust, now, deviation, old, new, unsettled)


def _screened(
    robust: Robust,
    now: _Adjusted,
    deviation: Any,
    old: Reweighting,
    new: Reweighting,
    unsettled: Array,
) -> tuple[Reweighting, Array]:
    """Until the scheme has begun, the removal of the worst observation takes its place."""
    if robust.screen is None:
        return new, unsettled
    worst = worst_beyond(sizes(now.current, robust, now.residuals, deviation), robust.screen)
    removes = (old.count == 0) & worst.any(0)
    without = old._replace(factors=jnp.where(worst, 0.0, old.factors))
    return choose(removes, without, new), unsettled | removes


def _least_absolute(robust: Robust, now: _Adjusted, old: Any) -> tuple[Reweighting, Array]:
    r = jnp.where(now.system.present, now.residuals * now.system.weights.root, 0.0)
    descent, factors, unsettled = least_absolute.advance(
        old.descent, r, old.factors, old.count, now.noise, robust.tolerance
    )
    return old._replace(factors=factors, count=old.count + 1, descent=descent), unsettled


def _uncorrelated(system: Any) -> Any:
    """The sum of |v/σ| has no place for correlations."""
    if not system.model.correlations:
        return system
    if not hasattr(system.weights, "whiteners"):
        raise InputError("l1 cannot adjust conditions on correlated observations; use huber")
    ones = tuple(jnp.eye(w.shape[1])[None, :, :, None] + 0 * w for w in system.weights.whiteners)
    return replace(system, weights=system.weights._replace(whiteners=ones))


_SCHEMES = {"cumulative": _cumulative, "ordinary": _ordinary, "l1": _least_absolute}
