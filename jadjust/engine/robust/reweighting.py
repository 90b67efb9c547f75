"""The reweighting loop. It runs inside the iteration, so one factor serves a step and its tests."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Generic, NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import is_traced
from jadjust.engine.equations.border import NormalFactor
from jadjust.engine.equations.least_squares import LeastSquares, ObservationEquations
from jadjust.engine.equations.system import F, L, System, standardize
from jadjust.engine.iterate import iteration
from jadjust.engine.iterate.iteration import State, Work
from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.problem.stop import Stop
from jadjust.engine.robust import least_absolute, low_rank, neighbours, working_set
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.weight_functions import Snooping, worst_beyond
from jadjust.engine.status import RUNNING, Status
from jadjust.errors import InputError

# A step that the linearization predicted to within this many sigmas has solved the adjustment.
_PREDICTED_WITHIN = 1e-5
# Four times the rounding error of the residuals, squared, is no miss.
_ROUNDED_MISS = 16
# Where no weight fell below this share, many more small reweightings are likely to follow.
_GENTLE = 0.8
_MEDIAN_OF_NORMAL = 0.6744897501960817
# Where most residuals are 0, their median must not turn rounding errors into outliers.
_SMALLEST_SCALE = 1e-9
# A jump changes no factor by more than this share.
_LONGEST_JUMP = 0.3
# Plain reweighting always converges, so it finishes whatever the jumps have not.
_GIVE_UP_AFTER = 200
# Correlated observations can hand the blame to and fro. Where their weights have not settled after
# so many reweightings, each takes only this share of its change.
_SWINGING_AFTER, _SHORT_STEP = 100, 0.3


class LastProposal(NamedTuple):
    factors: Array  # what the last reweighting asked for
    change: Array  # and how that differed from the factors before it


def _extrapolated(
    old: Array, asked: Array, last: LastProposal, count: Array, below: float
) -> tuple[Array, LastProposal]:
    """The factors to try instead of `asked`, if none would change by more than `below`.

    This is Anderson's extrapolation of ordinary reweighting, which alone converges only linearly.
    """
    change = asked - old
    turn = change - last.change
    length, last_length = (change**2).sum(0), (last.change**2).sum(0)
    share = -(change * turn).sum(0) / (turn**2).sum(0)
    way = asked - last.factors
    limit = _LONGEST_JUMP / jnp.where(asked > 0, abs(way) / asked, 0.0).max(0)
    helps = (length < last_length) & (count < _GIVE_UP_AFTER) & (abs(change).max(0) <= below)
    share = jnp.where(helps, jnp.clip(share, -limit, limit), 0.0)
    return jnp.minimum(asked + share[None] * way, 1.0), LastProposal(asked, change)


class Reweighting(NamedTuple):
    factors: Array  # (n, B)
    count: Array  # type: ignore[assignment]  # removals by the screen do not count
    deviation: Array | None  # of the first adjustment, which the ordinary scheme keeps
    smoothing: least_absolute.Smoothing | None = None
    proposal: LastProposal | None = None
    slow: bool | Array = False  # the last reweighting was gentle, so low-rank updates will pay


class _Adjusted(NamedTuple, Generic[L, F]):
    """What a scheme is told of the adjustment with the present weights."""

    system: System[L, F]  # without robust factors
    current: System[L, F]
    residuals: Array
    deviation: Callable[[], Array]
    work: Work[L, F]
    counts: Array  # the members that are running and have just solved it


def begin(robust: Robust, observations: int, members: int) -> Reweighting:
    ones = jnp.ones((observations, members))
    keeps = robust.scheme == "ordinary" and robust.residuals == "standardized"
    smoothing = least_absolute.Smoothing(ones, ones[0]) if robust.scheme == "l1" else None
    below = _extrapolates_below(robust)
    jumps = (is_traced(below) or below > 0) and robust.scale == "known"
    proposal = LastProposal(ones, 0 * ones) if jumps and robust.scheme == "ordinary" else None
    return Reweighting(
        ones,
        jnp.zeros(members, jnp.int32),
        ones if keeps else None,
        smoothing,
        proposal,
        ones[0] < 0,
    )


def _extrapolates_below(robust: Robust) -> float:
    return getattr(robust.function, "extrapolates_below", 0.0)


def weighted_system(system: System[L, F], robust: Robust, weights: Reweighting) -> System[L, F]:
    return system.reweighted(weights.factors, robust.correlated, robust.may_vanish)


def sizes(system: System[L, F], robust: Robust, residuals: Array, deviation: Array | None) -> Array:
    """|v̄|, or |v/σ| without a `deviation`, over the scale; 0 for an observation that has none."""
    if deviation is None:
        counted = system.present
        a = abs(jnp.where(counted, residuals * system.weights.root, 0.0))
    else:
        counted, a = deviation != 0, abs(standardize(system.weighted(residuals), deviation, 0.0))
    return _over_scale(robust, a, counted)


def ordinary_factors(
    system: System[L, F], robust: Robust, residuals: Array, deviation: Array | None, count: Array
) -> Array:
    """What the ordinary scheme makes of these residuals. `system` has the first weights."""
    if not _has_neighbours(system, robust):
        return robust.weight_factors(sizes(system, robust, residuals, deviation), count)
    counted = system.present if deviation is None else deviation != 0
    misfit = _misfits(system, robust, residuals, counted)
    a = misfit.size if deviation is None else misfit.standardized(system.own_weights, deviation)
    factors = robust.weight_factors(_over_scale(robust, a, counted), count)
    return neighbours.variance_factors(factors, misfit.variance)


def _has_neighbours(system: System[L, F], robust: Robust) -> bool:
    return bool(system.model.correlations) and robust.correlated == "bias"


def _misfits(
    system: System[L, F], robust: Robust, residuals: Array, counted: Array
) -> neighbours.Disagreement:
    if robust.scale == "known":
        return neighbours.misfits(system, residuals)
    # A blunder spoils the misfits of its whole block, but only its own v/σ.
    unit = 1 / _inverse_scale(abs(residuals * system.weights.root), counted)
    return neighbours.misfits(system, residuals, unit)


def _over_scale(robust: Robust, a: Array, counted: Array) -> Array:
    return a if robust.scale == "known" else a * _inverse_scale(a, counted)


def _inverse_scale(a: Array, counted: Array) -> Array:
    median = jnp.nanmedian(jnp.where(counted, a, jnp.nan), axis=0, keepdims=True)
    return _MEDIAN_OF_NORMAL / jnp.where(median > _SMALLEST_SCALE, median, _SMALLEST_SCALE)


def advance(
    system: System[L, F], stop: Stop, robust: Robust, before: State, weights: Reweighting
) -> tuple[State, Reweighting, Work[L, F]]:
    """One iteration, and new weights for the members whose adjustment it completes."""
    if robust.scheme == "l1":
        system = _uncorrelated(system)
        # This rule leaves the correlations as they are, which is absent.
        current = system.reweighted(weights.factors, "bifactor", may_vanish=False)
    else:
        current = weighted_system(system, robust, weights)
    state, work = iteration.advance(current, stop, before)
    residuals = current.residuals_after(work.local, work.change)
    linear = _was_linear(current, state, work, residuals) & (state.status == RUNNING)
    if weights.deviation is not None:
        # The deviations that are kept must be those of the solution, not of a point on the way.
        linear &= weights.count > 0
    solved = (state.status == Status.CONVERGED) | linear
    counts = solved & (before.status == RUNNING)

    @cache
    def deviation() -> Array:
        def computed() -> Array:
            return current.residual_precision(work.factor, work.local).deviation

        if len(counts) == 1:
            return computed()
        # The members of a chunk start together, so in early passes none needs this.
        return lax.cond(counts.any(), computed, lambda: jnp.zeros_like(residuals))

    now = _Adjusted(system, current, residuals, deviation, work, counts)
    proposed, unsettled = _SCHEMES[robust.scheme](robust, now, weights)

    broken = solved & ~jnp.isfinite(proposed.factors.sum(0))
    capped = solved & unsettled & (weights.count >= robust.max_reweightings)
    changes = solved & unsettled & ~capped & ~broken
    status = jnp.where(capped, Status.MAX_REWEIGHTINGS, state.status)
    status = jnp.where(broken, Status.NOT_FINITE, status).astype(jnp.int32)
    proposed, params = _with_low_rank(robust, now, state.params, weights, proposed, changes)
    weights = choose(changes, proposed, weights._replace(deviation=proposed.deviation))
    state = iteration.restarted(state._replace(params=params, status=status), changes)
    if robust.scheme == "l1":
        reported = robust.weight_factors(sizes(system, robust, residuals, None), weights.count)
        weights = weights._replace(
            factors=choose(state.status == RUNNING, weights.factors, reported)
        )
    return state, weights, work


def _was_linear(system: System[L, F], state: State, work: Work[L, F], predicted: Array) -> Array:
    """Whether a plain step ended so near its prediction that it has solved the adjustment."""
    miss = system.cost(system.residuals(state.params) - predicted)
    unit = jnp.minimum(work.local.cost / jnp.maximum(system.dof, 1), 1.0)
    return work.trusted & (miss <= _PREDICTED_WITHIN**2 * unit + _ROUNDED_MISS * work.rounding)


def _with_low_rank(
    robust: Robust,
    now: _Adjusted[L, F],
    params: Array,
    old: Reweighting,
    new: Reweighting,
    changes: Array,
) -> tuple[Reweighting, Array]:
    """The weights and parameters after many reweightings at once, where that pays; else `new`."""
    system = now.current
    if not isinstance(system, LeastSquares) or (run := _low_rank_run(system, robust)) is None:
        return new, params
    gentle = (new.factors >= _GENTLE * old.factors).all(0)
    tests = system.weighted(now.residuals), now.deviation(), changes & now.counts & old.slow
    own = cast(Work[ObservationEquations, NormalFactor], now.work)
    ran = run(system, robust, own, params, *tests, old.count)
    after = old._replace(factors=old.factors * ran.factors, count=old.count + ran.steps)
    new = choose(ran.steps > 0, after, new)._replace(slow=gentle & ran.unsettled)
    return new, choose(ran.steps > 0, params + ran.change, params)


def _low_rank_run(system: LeastSquares, robust: Robust) -> Callable[..., low_rank.Updates] | None:
    model, count = system.model, len(system.observed)
    if not robust.is_gradual or robust.scale != "known" or model.plan.constraints is not None:
        return None
    if count <= low_rank.MOST_OBSERVATIONS:
        return None if model.correlations else low_rank.run
    # Otherwise a reweighting does more to correlated observations than to raise their variances.
    raises = not model.correlations or (robust.correlated == "bias" and robust.screen is not None)
    return working_set.run if raises and count <= working_set.MOST_OBSERVATIONS else None


def _cumulative(
    robust: Robust, now: _Adjusted[L, F], old: Reweighting
) -> tuple[Reweighting, Array]:
    deviation = now.deviation()
    a = _cumulative_sizes(robust, now, deviation)
    factors = robust.weight_factors(a, old.count)
    if _has_neighbours(now.system, robust):
        factors = neighbours.variance_factors(factors, 1 / now.current.own_weights)
    new = old._replace(factors=old.factors * factors, count=old.count + 1)
    return _screened(robust, now, deviation, old, new, robust.is_unsettled(a, old.count))


def _cumulative_sizes(robust: Robust, now: _Adjusted[L, F], deviation: Array) -> Array:
    """|w|, less what a blunder adds to that of its neighbours, whose weights would not recover."""
    one_by_one = robust.screen is not None or isinstance(robust.function, Snooping)
    if one_by_one or not _has_neighbours(now.system, robust):
        return sizes(now.current, robust, now.residuals, deviation)
    counted = deviation != 0
    misfit = _misfits(now.system, robust, now.residuals, counted).size
    tests, bounds = (
        standardize(values, deviation, 0.0)
        for values in (
            abs(now.current.weighted(now.residuals)),
            misfit * jnp.sqrt(now.current.own_weights),
        )
    )
    return _over_scale(robust, neighbours.spared(now.system, tests, bounds), counted)


def _ordinary(robust: Robust, now: _Adjusted[L, F], old: Reweighting) -> tuple[Reweighting, Array]:
    system, deviation = now.system, old.deviation
    if deviation is not None or robust.screen is not None:
        first, kept = old.count == 0, old.factors if deviation is None else deviation
        needed = jnp.any(first & now.counts)
        deviation = lax.cond(needed, lambda: choose(first, now.deviation(), kept), lambda: kept)
        old = old if old.deviation is None else old._replace(deviation=deviation)
    if robust.screen is not None:
        system = system.reweighted(jnp.sign(old.factors), robust.correlated)
    factors = ordinary_factors(system, robust, now.residuals, old.deviation, old.count)
    if robust.screen is not None:
        factors = jnp.where(old.factors == 0, 0.0, factors)
    unsettled = abs(factors - old.factors).max(0) > robust.tolerance + jnp.sqrt(now.work.rounding)
    new = old._replace(factors=factors, count=old.count + 1)
    if old.proposal is not None and not system.model.correlations:
        below = _extrapolates_below(robust)
        factors, proposal = _extrapolated(old.factors, factors, old.proposal, old.count, below)
        new = new._replace(factors=factors, proposal=proposal)
    if _has_neighbours(system, robust):
        shortened = old.factors + _SHORT_STEP * (factors - old.factors)
        new = new._replace(factors=choose(old.count > _SWINGING_AFTER, shortened, factors))
    return _screened(robust, now, deviation, old, new, unsettled)


def _screened(
    robust: Robust,
    now: _Adjusted[L, F],
    deviation: Array | None,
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


def _least_absolute(
    robust: Robust, now: _Adjusted[L, F], old: Reweighting
) -> tuple[Reweighting, Array]:
    assert old.smoothing is not None
    r = jnp.where(now.system.present, now.residuals * now.system.weights.root, 0.0)
    smoothing, factors, unsettled = least_absolute.advance(
        old.smoothing,
        r,
        now.system.row_count,
        old.factors,
        old.count,
        jnp.sqrt(now.work.rounding),
        robust.tolerance,
    )
    return old._replace(factors=factors, count=old.count + 1, smoothing=smoothing), unsettled


def _uncorrelated(system: System[L, F]) -> System[L, F]:
    """The sum of |v/σ| has no place for correlations."""
    if not system.model.correlations:
        return system
    if not isinstance(system, LeastSquares):
        raise InputError("l1 cannot adjust conditions on correlated observations; use huber")
    ones = tuple(jnp.eye(w.shape[1])[None, :, :, None] + 0 * w for w in system.weights.whiteners)
    return cast(System[L, F], replace(system, weights=system.weights._replace(whiteners=ones)))


_SCHEMES = {"cumulative": _cumulative, "ordinary": _ordinary, "l1": _least_absolute}
