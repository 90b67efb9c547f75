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
from jadjust.engine.robust import (
    high_breakdown,
    least_absolute,
    low_rank,
    neighbours,
    sizes,
    working_set,
)
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.pope import Tau
from jadjust.engine.robust.sizes import Deviations
from jadjust.engine.robust.weight_functions import Snooping, smallest_scale, worst_beyond
from jadjust.engine.status import RUNNING, Status
from jadjust.errors import InputError

# A step that the linearization predicted to within this many sigmas has solved the adjustment.
_PREDICTED_WITHIN = 1e-5
# Four times the rounding error of the residuals, squared, is no miss.
_ROUNDED_MISS = 16
# Where no weight fell below this share, many more small reweightings are likely to follow.
_GENTLE = 0.8
# The S-estimate is settled when no factor changes by more. Its scale, which alone is kept, is at
# its minimum there, and so is off by only about the square of this.
_SETTLED_START = 1e-5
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


class WeightHistory(NamedTuple):
    """A row for each finished adjustment, (rows, n, B), and NaN beyond the last."""

    factors: Array
    standardized: Array
    used: Array  # the rows whose weights have given way to others

    def with_row(
        self, members: Array, changes: Array, factors: Array, standardized: Array
    ) -> "WeightHistory":
        row, member = jnp.where(members, self.used, len(self.factors)), jnp.arange(len(members))
        return WeightHistory(
            self.factors.at[row, :, member].set(factors.T, mode="drop"),
            self.standardized.at[row, :, member].set(standardized.T, mode="drop"),
            self.used + changes,
        )


class Scale(NamedTuple):
    """Of the MM-estimator."""

    value: Array
    is_final: Array  # the S-estimate has settled, and the efficient step has begun


class Reweighting(NamedTuple):
    factors: Array  # (n, B)
    count: Array  # type: ignore[assignment]  # removals by the screen do not count
    deviations: Deviations | None  # of the first adjustment, which the ordinary scheme keeps
    smoothing: least_absolute.Smoothing | None = None
    proposal: LastProposal | None = None
    slow: bool | Array = False  # the last reweighting was gentle, so low-rank updates will pay
    scale: Scale | None = None
    record: WeightHistory | None = None


class _Adjusted(NamedTuple, Generic[L, F]):
    """What a scheme is told of the adjustment with the present weights."""

    system: System[L, F]  # without robust factors
    current: System[L, F]
    residuals: Array
    deviations: Callable[[], Deviations]
    work: Work[L, F]
    counts: Array  # the members that are running and have just solved it

    @property
    def noise(self) -> Array:
        """The norm of the residuals' rounding errors, in sigmas."""
        return jnp.sqrt(self.work.rounding)


def begin(robust: Robust, factors: Array, records: int) -> Reweighting:
    """From these first factors, with room to record so many adjustments."""
    ones, count = jnp.ones_like(factors), jnp.zeros(factors.shape[1], jnp.int32)
    keeps = robust.scheme == "ordinary" and robust.residuals == "standardized"
    below = _extrapolates_below(robust)
    jumps = (is_traced(below) or below > 0) and robust.scale == "known"
    blank = jnp.full((records, *factors.shape), jnp.nan)
    return Reweighting(
        factors=factors,
        count=count,
        deviations=Deviations.filled(robust, ones) if keeps else None,
        smoothing=least_absolute.Smoothing(ones, ones[0]) if robust.scheme == "l1" else None,
        proposal=LastProposal(ones, 0 * ones) if jumps and robust.scheme == "ordinary" else None,
        slow=count > 0,
        scale=Scale(ones[0], count > 0) if robust.scheme == "mm" else None,
        record=WeightHistory(blank, blank, count) if records else None,
    )


def _extrapolates_below(robust: Robust) -> float:
    return getattr(robust.function, "extrapolates_below", 0.0)


def weighted_system(system: System[L, F], robust: Robust, weights: Reweighting) -> System[L, F]:
    return system.reweighted(weights.factors, robust.correlated, robust.may_vanish)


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
    if weights.deviations is not None:
        # The deviations that are kept must be those of the solution, not of a point on the way.
        linear &= weights.count > 0
    solved = (state.status == Status.CONVERGED) | linear
    counts = solved & (before.status == RUNNING)

    @cache
    def deviations() -> Deviations:
        if len(counts) == 1:
            return Deviations.of(current, work)
        # The members of a chunk start together, so in early passes none needs this.
        blank = Deviations.filled(robust, jnp.zeros_like(residuals))
        return lax.cond(counts.any(), lambda: Deviations.of(current, work), lambda: blank)

    now = _Adjusted(system, current, residuals, deviations, work, counts)
    proposed, unsettled = _SCHEMES[robust.scheme](robust, now, weights)

    broken = solved & ~jnp.isfinite(proposed.factors.sum(0))
    capped = solved & unsettled & (weights.count >= robust.max_reweightings)
    changes = solved & unsettled & ~capped & ~broken
    status = jnp.where(capped, Status.MAX_REWEIGHTINGS, state.status)
    status = jnp.where(broken, Status.NOT_FINITE, status).astype(jnp.int32)
    proposed, params = _with_low_rank(robust, now, state.params, weights, proposed, changes)
    if (record := weights.record) is not None:
        tests = standardize(current.weighted(residuals), deviations().own, jnp.nan)
        record = record.with_row(counts, changes, weights.factors * system.present, tests)
    weights = choose(changes, proposed, weights._replace(deviations=proposed.deviations))
    weights = weights._replace(record=record)
    state = iteration.restarted(state._replace(params=params, status=status), changes)
    if robust.scheme == "l1":
        a = sizes.sizes(system, robust, residuals, None)
        reported = robust.weight_factors(a, weights.count)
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
    # A history lists every reweighting, so then none is skipped.
    if old.record is not None:
        return new, params
    if not isinstance(system, LeastSquares) or (run := _low_rank_run(system, robust)) is None:
        return new, params
    gentle = (new.factors >= _GENTLE * old.factors).all(0)
    tests = system.weighted(now.residuals), now.deviations().own, changes & now.counts & old.slow
    own = cast(Work[ObservationEquations, NormalFactor], now.work)
    ran = run(system, robust, own, params, *tests, old.count)
    after = old._replace(factors=old.factors * ran.factors, count=old.count + ran.steps)
    new = choose(ran.steps > 0, after, new)._replace(slow=gentle & ran.unsettled)
    return new, choose(ran.steps > 0, params + ran.change, params)


def _low_rank_run(system: LeastSquares, robust: Robust) -> Callable[..., low_rank.Updates] | None:
    model, count = system.model, len(system.observed)
    if not robust.is_gradual or robust.scale != "known" or model.plan.constraints is not None:
        return None
    if model.vectors is not None:
        return None
    if count <= low_rank.MOST_OBSERVATIONS:
        return None if model.correlations else low_rank.run
    # Otherwise a reweighting does more to correlated observations than to raise their variances.
    raises = not model.correlations or (robust.correlated == "bias" and robust.screen is not None)
    return working_set.run if raises and count <= working_set.MOST_OBSERVATIONS else None


def _cumulative(
    robust: Robust, now: _Adjusted[L, F], old: Reweighting
) -> tuple[Reweighting, Array]:
    a = _cumulative_sizes(robust, now)
    factors = sizes.together(now.current, now.deviations(), robust.weight_factors(a, old.count))
    if sizes.has_neighbours(now.system, robust):
        factors = neighbours.variance_factors(factors, 1 / now.current.own_weights)
    new = old._replace(factors=old.factors * factors, count=old.count + 1)
    return _screened(robust, now, now.deviations(), old, new, robust.is_unsettled(a, old.count))


def _cumulative_sizes(robust: Robust, now: _Adjusted[L, F]) -> Array:
    current, deviations = now.current, now.deviations()
    if isinstance(robust.function, Tau):
        tests = sizes.squares(current, now.residuals, deviations)
        one, two, three = robust.function._limits(
            current.cost(now.residuals), current.dof, now.noise
        )[:, None]
        limits = jnp.where(tests.dof > 2, three, jnp.where(tests.dof > 1, two, one))
        return jnp.sqrt(tests.values / limits)
    one_by_one = robust.screen is not None or isinstance(robust.function, Snooping)
    if one_by_one or not sizes.has_neighbours(now.system, robust):
        return sizes.sizes(current, robust, now.residuals, deviations)
    return sizes.without_neighbours_blunders(
        now.system, current, robust, now.residuals, deviations.own
    )


def _ordinary(robust: Robust, now: _Adjusted[L, F], old: Reweighting) -> tuple[Reweighting, Array]:
    system, deviations = now.system, old.deviations
    if deviations is not None or robust.screen is not None:
        first, kept = old.count == 0, deviations or Deviations.filled(robust, old.factors)
        needed = jnp.any(first & now.counts)
        deviations = lax.cond(needed, lambda: choose(first, now.deviations(), kept), lambda: kept)
        old = old if old.deviations is None else old._replace(deviations=deviations)
    if robust.screen is not None:
        system = system.reweighted(jnp.sign(old.factors), robust.correlated)
    factors = sizes.ordinary_factors(system, robust, now.residuals, old.deviations, old.count)
    if robust.screen is not None:
        factors = jnp.where(old.factors == 0, 0.0, factors)
    unsettled = abs(factors - old.factors).max(0) > robust.tolerance + now.noise
    new = old._replace(factors=factors, count=old.count + 1)
    if old.proposal is not None and not system.model.correlations:
        below = _extrapolates_below(robust)
        factors, proposal = _extrapolated(old.factors, factors, old.proposal, old.count, below)
        new = new._replace(factors=factors, proposal=proposal)
    if sizes.has_neighbours(system, robust):
        new = new._replace(factors=_without_swings(old, factors))
    return _screened(robust, now, deviations, old, new, unsettled)


def _without_swings(old: Reweighting, factors: Array) -> Array:
    shortened = old.factors + _SHORT_STEP * (factors - old.factors)
    return choose(old.count > _SWINGING_AFTER, shortened, factors)


def _screened(
    robust: Robust,
    now: _Adjusted[L, F],
    deviations: Deviations | None,
    old: Reweighting,
    new: Reweighting,
    unsettled: Array,
) -> tuple[Reweighting, Array]:
    """Until the scheme has begun, the removal of the worst observation takes its place."""
    if robust.screen is None:
        return new, unsettled
    worst = worst_beyond(sizes.sizes(now.current, robust, now.residuals, deviations), robust.screen)
    removes = (old.count == 0) & worst.any(0)
    kept = sizes.together(now.current, deviations, jnp.where(worst, 0.0, 1.0))
    without = old._replace(factors=kept * old.factors)
    return choose(removes, without, new), unsettled | removes


def _trimmed(robust: Robust, now: _Adjusted[L, F], old: Reweighting) -> tuple[Reweighting, Array]:
    """The search has chosen the observations. Those that fit after all may be taken back."""
    a = sizes.sizes(now.system, robust, now.residuals, None)
    factors = jnp.maximum(old.factors, robust.weight_factors(a, old.count))
    unsettled = ((factors != old.factors) & now.system.present).any(0)
    return old._replace(factors=factors, count=old.count + 1), unsettled


def _two_steps(robust: Robust, now: _Adjusted[L, F], old: Reweighting) -> tuple[Reweighting, Array]:
    """The S-estimate is finished, and then the efficient step is reweighted at its scale."""
    assert old.scale is not None
    system, (last, was_final) = now.system, old.scale
    squares = high_breakdown.in_half_losses(*sizes.squares(system, now.residuals, None))
    found = lax.cond(
        (now.counts & ~was_final).any(),
        lambda: high_breakdown.m_scale(squares, system.dof, smallest_scale(now.noise), last),
        lambda: last,
    )
    scale = jnp.where(was_final, last, found)
    of_start = high_breakdown.s_factors(squares, scale)

    def changes(factors: Array) -> Array:
        return jnp.where(system.present, abs(factors - old.factors), 0.0).max(0)

    is_final = was_final | (changes(of_start) <= _SETTLED_START + now.noise / scale)
    unit = scale if robust.scale == "start" else jnp.ones_like(scale)
    efficient = sizes.ordinary_factors(system, robust, now.residuals / unit[None], None, old.count)
    unsettled = ~was_final | (changes(efficient) > robust.tolerance + now.noise / unit)
    if sizes.has_neighbours(system, robust):
        efficient = _without_swings(old, efficient)
    factors = choose(is_final, efficient, of_start)
    return old._replace(
        factors=factors, count=old.count + 1, scale=Scale(scale, is_final)
    ), unsettled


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
        now.noise,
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


_SCHEMES = {
    "cumulative": _cumulative,
    "ordinary": _ordinary,
    "l1": _least_absolute,
    "lts": _trimmed,
    "mm": _two_steps,
}
