"""The reweighting loop. It rides on the iteration, so one factor serves a step and its tests."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadjust.engine import iteration
from jadjust.engine.pytrees import choose
from jadjust.engine.robust import Robust
from jadjust.engine.statistics import standardize
from jadjust.engine.status import RUNNING, Status
from jadjust.engine.stop import Stop

# A step that the linearization foresaw to within this many sigmas has solved the adjustment.
_FORESEEN_WITHIN = 1e-5


class Reweighting(NamedTuple):
    factors: Array  # (n, B)
    count: Array
    deviation: Array | None  # of the first adjustment, which the ordinary scheme keeps


def begin(robust: Robust, observations: int, members: int) -> Reweighting:
    ones = jnp.ones((observations, members))
    return Reweighting(
        ones, jnp.zeros(members, jnp.int32), ones if robust.scheme == "ordinary" else None
    )


def weighted_system(system: Any, robust: Robust, weights: Reweighting) -> Any:
    return system.reweighted(weights.factors, may_vanish=robust.floor == 0)


def advance(
    system: Any, stop: Stop, robust: Robust, before: iteration.State, weights: Reweighting
) -> tuple[iteration.State, Reweighting, iteration.Work]:
    """One iteration, and new weights for the members whose adjustment it completes."""
    current = weighted_system(system, robust, weights)
    state, work = iteration.advance(current, stop, before)
    residuals = current.foreseen(work.local, work.change)
    surprise = current.cost(current.residuals(state.params) - residuals)
    unit = jnp.minimum(work.local.cost / jnp.maximum(current.dof, 1), 1.0)
    foreseen = surprise <= _FORESEEN_WITHIN**2 * unit + 16 * work.rounding
    solved = (state.status == Status.CONVERGED) | (
        work.trusted & foreseen & (state.status == RUNNING)
    )

    def deviation() -> Array:
        return current.spread(work.factor, work.local).deviation

    if weights.deviation is None:
        a = abs(standardize(current.weighted(residuals), deviation(), 0.0))
        factors = weights.factors * robust.damp(a, weights.count)
        beyond = robust.damp(jnp.maximum(a - robust.margin, 0.0), weights.count) < 1
        unsettled = beyond.any(0)
    else:
        first, kept = weights.count == 0, weights.deviation
        needed = jnp.any(first & solved & (before.status == RUNNING))
        kept = lax.cond(needed, lambda: choose(first, deviation(), kept), lambda: kept)
        weights = weights._replace(deviation=kept)
        a = abs(standardize(system.weighted(residuals), kept, 0.0))
        factors = robust.damp(a, weights.count)
        unsettled = (abs(factors - weights.factors) > robust.tolerance).any(0)

    broken = solved & ~jnp.isfinite(factors.sum(0))
    capped = solved & unsettled & (weights.count >= robust.max_reweightings)
    changes = solved & unsettled & ~capped & ~broken
    status = jnp.where(capped, Status.MAX_REWEIGHTINGS, state.status)
    status = jnp.where(broken, Status.NOT_FINITE, status).astype(jnp.int32)
    weights = weights._replace(
        factors=choose(changes, factors, weights.factors), count=weights.count + changes
    )
    return iteration.restarted(state._replace(status=status), changes), weights, work
