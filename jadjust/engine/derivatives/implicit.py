"""Derivatives of a solution and of its statistics, kept apart from the loops that find them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadjust.arrays import is_traced
from jadjust.engine.batch import paths
from jadjust.engine.batch.paths import Job, Outcome
from jadjust.engine.derivatives.masking import masked
from jadjust.engine.derivatives.stationary import linearized, stationary
from jadjust.engine.derivatives.tangents import attach, held
from jadjust.engine.equations.model import Inputs, Model
from jadjust.engine.jaxtools.pytrees import members_first, members_last
from jadjust.engine.problem.linearizers import Autodiff, Secant
from jadjust.engine.problem.plan import Analysis
from jadjust.engine.robust import reweighting
from jadjust.engine.status import Status
from jadjust.errors import InputError

# By how much of its length a column of differences may miss the exact one.
_SAME_JACOBIAN = 3e-3
# Robust factors that are further than this from their own fixed point have not reached it.
_SAME_FACTOR = 1e-3


def differentiable(
    run: Callable[[Job, Inputs], Outcome], job: Job, analysis: Analysis, inputs: Inputs
) -> Outcome:
    """`run(job, inputs)`, whose arrays have the members on the first axis."""
    if not is_traced(job, inputs):
        return run(job, inputs)
    outcome = held(run(held(job), held(inputs)))
    sound = outcome.status == int(Status.CONVERGED)
    return attach(_outcome, analysis, outcome, sound, job, inputs)


def differentiable_statistics(
    run: Callable[[Any, Any], Any],
    of_one: Callable[..., Any],
    analysis: Analysis,
    shared: tuple[Any, ...],
    own: tuple[Any, ...],
) -> Any:
    """`run(shared, own)`: the statistics of all members, the first of them NaN where singular.

    `shared` is (model, linearizer, matrix), and `own` (inputs, factors). They are differentiated
    as `of_one(algebra, shared, own, names)`, where `names` are the keys of the result.
    """
    if not is_traced(shared, own):
        return run(shared, own)
    values = held(run(held(shared), held(own)))
    first = jax.tree.leaves(values)[0]
    sound = jnp.isfinite(first).reshape(len(first), -1).all(1)
    return attach(_Statistics(of_one), analysis, values, sound, shared, own)


@dataclass(frozen=True)
class _Statistics:
    of_one: Callable[..., Any]

    def __call__(self, algebra: Any, shared: Any, own: Any, values: Any) -> tuple[Any, Array]:
        (model, linearizer, matrix), inputs = shared, members_last(own[0])
        _refuse_linearizer(model, linearizer)
        exact = masked(model, inputs), Autodiff(), matrix
        system = model.system(inputs, algebra, linearizer)
        system = system.with_residuals(inputs.start, system.observed)
        return self.of_one(algebra, exact, own, tuple(values)), _is_exact(system, inputs.start)


class _Setting(NamedTuple):
    """All that one member's solution depends on, with the member on the last axis."""

    job: Any
    algebra: Any
    inputs: Inputs
    kept: Array | None = None  # 0 for what a screen has removed, and 1 for the rest
    weights: reweighting.Reweighting | None = None


def _outcome(algebra: Any, job: Job, inputs: Inputs, found: Outcome) -> tuple[Outcome, Array]:
    _refuse_linearizer(job.model, job.linearizer)
    setting, found = _Setting(job, algebra, members_last(inputs)), members_last(found)
    valid = _is_exact(job.model.system(setting.inputs, algebra, job.linearizer), found.params)
    if job.robust is not None:
        setting = _with_reweighting(setting, found)
    params = stationary(_weighted, found.params, setting)
    system, current = _plain(setting), _weighted(params, setting)
    residuals, factors = system.residuals(params), None
    if job.robust is not None:
        factors = job.model.to_user(jnp.where(system.present, _factors(params, setting), 0.0))
        valid &= jnp.all(abs(factors - found.factors) <= _SAME_FACTOR + 10 * job.robust.tolerance)
        if not isinstance(job.model, Model):
            # A point that has lost all weight is no longer adjusted, and rests where it was.
            before, now = (job.model.by_block(s.present).any(1) for s in (system, current))
            valid &= jnp.all(before == now)
    outcome = found._replace(
        params=params,
        residuals=job.model.to_user(jnp.where(system.present, residuals, 0.0)),
        chi_square=current.cost(residuals),
        factors=factors,
        history=jax.tree.map(lambda _: None, found.history),
    )
    return members_first(outcome), valid


def _plain(setting: _Setting) -> Any:
    model = masked(setting.job.model, setting.inputs)
    return model.system(setting.inputs, setting.algebra, Autodiff())


def _screened(setting: _Setting) -> Any:
    return _plain(setting) if setting.kept is None else _plain(setting).reweighted(setting.kept)


def _weighted(params: Array, setting: _Setting) -> Any:
    if setting.weights is None:
        return _screened(setting)
    weights = setting.weights._replace(factors=_factors(params, setting))
    return reweighting.weighted_system(_plain(setting), setting.job.robust, weights)


def _factors(params: Array, setting: Any) -> Array:
    system, robust, weights = _screened(setting), setting.job.robust, setting.weights
    sizes = reweighting.sizes(system, robust, system.residuals(params), weights.deviation)
    factors = robust.weight_factors(sizes, weights.count)
    return factors if setting.kept is None else factors * setting.kept


def _with_reweighting(setting: _Setting, found: Outcome) -> _Setting:
    robust = setting.job.robust
    _refuse_reweighting(robust)
    factors = setting.job.model.to_internal(found.factors)
    setting = setting._replace(kept=None if robust.screen is None else jnp.sign(factors))
    deviation = _first_deviation(setting) if robust.residuals == "standardized" else None
    return setting._replace(weights=reweighting.Reweighting(factors, found.reweightings, deviation))


def _first_deviation(setting: _Setting) -> Array:
    """What the ordinary scheme standardizes with: it depends on the first adjustment's solution."""
    job, algebra, inputs, kept, _ = held(setting)
    screen = None if kept is None else replace(job.robust, function=jnp.ones_like)
    job = replace(job, robust=screen, history=False)
    first = paths.own_factors(job, algebra, members_first(inputs), jnp.ones(1, bool), 1, False)
    # The damping settings play no part here, and without them tuning skips this derivative.
    setting = setting._replace(job=replace(setting.job, robust=None))
    params = stationary(_weighted, first.params.T, setting)
    system = _screened(setting)
    local = linearized(system, params)
    return system.spread(system.factor(local, system.diagonal(local)), local).deviation


def _is_exact(system: Any, params: Array) -> Array:
    """Whether JAX sees the slopes that the linearizer saw. A model may hide some from it."""
    if isinstance(system.linearizer, Autodiff):
        return jnp.array(True)
    rough = linearized(replace(system, linearizer=Secant()), params)
    exact = linearized(replace(system, linearizer=Autodiff()), params)
    if isinstance(system.model, Model):
        miss, agree = (
            exact._replace(stacks=jax.tree.map(jnp.subtract, rough.stacks, exact.stacks)),
            True,
        )
    else:
        miss = exact._replace(design=rough.design - exact.design)
        agree = abs(rough.basis - exact.basis).max() <= _SAME_JACOBIAN
    size = len(params) if isinstance(system.model, Model) else system.model.form.layout.size
    close = system.diagonal(miss) <= _SAME_JACOBIAN**2 * system.diagonal(rough)
    return jnp.all(close[:size]) & agree


def _refuse_linearizer(model: Any, linearizer: Any) -> None:
    calls_host = (model.plan if isinstance(model, Model) else model.form).calls_host
    if calls_host and not isinstance(linearizer, Autodiff):
        raise InputError(
            "derivatives of a solution need second derivatives of the model, which JAX cannot "
            "take through a callback; write the model in jax.numpy, or difference whole solves"
        )
    if isinstance(linearizer, Secant) and linearizer.step == "residual":
        raise InputError(
            "Secant(step='residual') ends beside the minimum, so its result has no dependable "
            "derivative; use ja.Secant() or ja.Autodiff()"
        )


def _refuse_reweighting(robust: Any) -> None:
    if robust.scheme == "l1":
        raise InputError("the L1 estimate cannot be differentiated; ja.Huber(0.01) is close to it")
    if robust.scheme != "ordinary":
        raise InputError(
            f"the weights of the {robust.scheme} scheme depend on every step that led to them, "
            "so it cannot be differentiated; use ja.Robust(..., scheme='ordinary'), or hold the "
            "final weights: solve again with sigma / sqrt(fit.weight_factors)"
        )
