"""Derivatives of a solution and of its statistics, kept apart from the loops that find them.

The condition AᵀPv = 0 is differentiated as a whole. That brings in the model's curvature and the
change of robust weights, which the Gauss-Newton matrix lacks; its factor only preconditions.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import PyTree, Values, is_traced
from jadjust.engine.batch import paths
from jadjust.engine.batch.paths import Job, Outcome
from jadjust.engine.derivatives.masking import masked
from jadjust.engine.derivatives.tangents import attach, held, partial_jvp, perturbed
from jadjust.engine.equations.condition_model import ConditionModel
from jadjust.engine.equations.formulation import system_of
from jadjust.engine.equations.helmert import GaussHelmert
from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.equations.model import Inputs, Model
from jadjust.engine.equations.system import F, L, System, factored, linearized
from jadjust.engine.jaxtools.pytrees import STATIC, members_first, members_last, pytree
from jadjust.engine.problem.covariance import FactorRule
from jadjust.engine.problem.linearizers import Autodiff, Linearizer, Secant
from jadjust.engine.problem.plan import Analysis
from jadjust.engine.robust import reweighting, sizes
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.status import Status
from jadjust.errors import InputError
from jadjust.linalg import krylov
from jadjust.linalg.algebra import Algebra

T = TypeVar("T")

# By how much of its length a column of differences may miss the exact one.
_SAME_JACOBIAN = 3e-3
# Robust factors that are further than this from their own fixed point have not reached it.
_SAME_FACTOR = 1e-3
# Nor can they be nearer to it than a few times the tolerance at which reweighting stopped.
_TOLERANCES = 10
# equations(system, params), which vanish at the solution, and a preconditioner for their Jacobian.
Stationarity = tuple[Callable[..., Array], krylov.Operator]

# Heavy constraints leave the preconditioned matrix nearly block diagonal.
_CONSTRAINT_WEIGHT = 100.0


def differentiable(
    run: Callable[[Job, Inputs], Outcome], job: Job, analysis: Analysis, inputs: Inputs
) -> Outcome:
    """`run(job, inputs)`, whose arrays have the members on the first axis."""
    if not is_traced(job, inputs):
        return run(job, inputs)
    outcome = held(run(held(job), held(inputs)))
    sound = outcome.status == int(Status.CONVERGED)
    return attach(_outcome, analysis, outcome, sound, job, inputs)


@pytree
class StatisticsJob:
    """What the statistics of all members share."""

    model: Model | ConditionModel
    linearizer: Linearizer
    matrix: Values | None  # what the covariance is to be multiplied with
    names: tuple[str, ...] = field(metadata=STATIC)
    # Whether the members bring their residuals in place of their observations.
    from_residuals: bool = field(default=True, metadata=STATIC)
    rule: FactorRule = field(default="bias", metadata=STATIC)  # for the members' weight factors


class Solutions(NamedTuple):
    """The members' own part: `inputs.start` holds the solutions."""

    inputs: Inputs
    factors: Values | None  # the robust weight factors


def differentiable_statistics(
    run: Callable[[StatisticsJob, Solutions], T],
    of_one: Callable[[Algebra, StatisticsJob, Solutions], T],
    analysis: Analysis,
    job: StatisticsJob,
    own: Solutions,
) -> T:
    """`run(job, own)`: the statistics of all members, the first of them NaN where singular.

    They are differentiated as `of_one`, which computes those of one member.
    """
    if not is_traced(job, own):
        return run(job, own)
    values = held(run(held(job), held(own)))
    first = jax.tree.leaves(values)[0]
    sound = jnp.isfinite(first).reshape(len(first), -1).all(1)
    return attach(_ExactStatistics(of_one), analysis, values, sound, job, own)


@dataclass(frozen=True)
class _ExactStatistics(Generic[T]):
    of_one: Callable[[Algebra, StatisticsJob, Solutions], T]

    def __call__(
        self, algebra: Algebra, job: StatisticsJob, own: Solutions, _: T
    ) -> tuple[T, Array]:
        _refuse_linearizer(job.model, job.linearizer)
        inputs = members_last(own.inputs)
        exact = replace(job, model=masked(job.model, inputs), linearizer=Autodiff())
        system, params = (
            system_of(job.model, inputs, algebra, job.linearizer),
            jnp.asarray(inputs.start),
        )
        system = system.with_residuals(params, system.observed)
        return self.of_one(algebra, exact, own), _is_exact(system, params)


class _Setting(NamedTuple):
    """All that one member's solution depends on, with the member on the last axis."""

    job: Job
    algebra: Algebra
    inputs: Inputs
    kept: Array | None = None  # 0 for what a screen has removed, and 1 for the rest
    weights: reweighting.Reweighting | None = None


def _outcome(algebra: Algebra, job: Job, inputs: Inputs, found: Outcome) -> tuple[Outcome, Array]:
    _refuse_linearizer(job.model, job.linearizer)
    setting, found = _Setting(job, algebra, members_last(inputs)), members_last(found)
    valid = _is_exact(system_of(job.model, setting.inputs, algebra, job.linearizer), found.params)
    if job.robust is not None:
        setting = _with_reweighting(setting, job.robust, found)
    params = _stationary(found.params, setting)
    system, current = _plain(setting), _weighted(params, setting)
    residuals, factors = system.residuals(params), None
    if job.robust is not None and found.factors is not None:
        factors = job.model.to_user(jnp.where(system.present, _factors(params, setting), 0.0))
        valid &= jnp.all(
            abs(factors - found.factors) <= _SAME_FACTOR + _TOLERANCES * job.robust.tolerance
        )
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


def _plain(setting: _Setting) -> System[Any, Any]:
    model = masked(setting.job.model, setting.inputs)
    return system_of(model, setting.inputs, setting.algebra, Autodiff())


def _screened(setting: _Setting) -> System[Any, Any]:
    return _plain(setting) if setting.kept is None else _plain(setting).reweighted(setting.kept)


def _weighted(params: Array, setting: _Setting) -> System[Any, Any]:
    if setting.weights is None or setting.job.robust is None:
        return _screened(setting)
    weights = setting.weights._replace(factors=_factors(params, setting))
    return reweighting.weighted_system(_plain(setting), setting.job.robust, weights)


def _factors(params: Array, setting: _Setting) -> Array:
    system, robust, weights = _screened(setting), setting.job.robust, setting.weights
    assert robust is not None and weights is not None
    residuals = system.residuals(params)
    factors = sizes.ordinary_factors(system, robust, residuals, weights.deviations, weights.count)
    return factors if setting.kept is None else factors * setting.kept


def _with_reweighting(setting: _Setting, robust: Robust, found: Outcome) -> _Setting:
    assert found.factors is not None and found.reweightings is not None
    _refuse_reweighting(robust)
    factors = setting.job.model.to_internal(found.factors)
    setting = setting._replace(kept=None if robust.screen is None else jnp.sign(factors))
    first = None
    if robust.residuals == "standardized":
        first = sizes.Deviations(_first_deviation(setting), None)
    return setting._replace(weights=reweighting.Reweighting(factors, found.reweightings, first))


def _first_deviation(setting: _Setting) -> Array:
    """What the ordinary scheme standardizes with: it depends on the first adjustment's solution."""
    job, algebra, inputs, kept, _ = held(setting)
    screen = (
        None if kept is None or job.robust is None else replace(job.robust, function=jnp.ones_like)
    )
    job = replace(job, robust=screen, history=False, records=0)
    first = paths.own_factors(job, algebra, members_first(inputs), jnp.ones(1, bool), 1, False)
    # The robust settings play no part here, and without them tuning skips this derivative.
    setting = setting._replace(job=replace(setting.job, robust=None))
    params = _stationary(first.params.T, setting)
    system = _screened(setting)
    return system.residual_precision(*factored(system, params)).deviation


def _is_exact(system: System[L, F], params: Array) -> Array:
    """Whether JAX sees the slopes that the linearizer saw. A model may hide some from it."""
    if isinstance(system.linearizer, Autodiff):
        return jnp.array(True)
    both = Secant(), Autodiff()
    if isinstance(system, LeastSquares):
        rough, exact = (linearized(replace(system, linearizer=each), params) for each in both)
        miss = exact._replace(stacks=jax.tree.map(jnp.subtract, rough.stacks, exact.stacks))
        return jnp.all(system.diagonal(miss) <= _SAME_JACOBIAN**2 * system.diagonal(rough))
    assert isinstance(system, GaussHelmert)
    seen, true = (linearized(replace(system, linearizer=each), params) for each in both)
    error = system.diagonal(true._replace(design=seen.design - true.design))
    close = (error <= _SAME_JACOBIAN**2 * system.diagonal(seen))[: system.model.form.layout.size]
    return jnp.all(close) & (abs(seen.basis - true.basis).max() <= _SAME_JACOBIAN)


def _refuse_linearizer(model: Model | ConditionModel, linearizer: Linearizer) -> None:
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


def _refuse_reweighting(robust: Robust) -> None:
    if robust.scheme == "l1":
        raise InputError("the L1 estimate cannot be differentiated; ja.Huber(0.01) is close to it")
    if robust.vectors == "whole":
        raise InputError(
            "the weights of whole vectors cannot be differentiated; hold the final weights: solve "
            "again with each vector's covariance divided by its fit.weight_factors"
        )
    if robust.scheme != "ordinary":
        raise InputError(
            f"the weights of the {robust.scheme} scheme depend on every step that led to them, "
            "so it cannot be differentiated; use ja.Robust(..., scheme='ordinary'), or hold the "
            "final weights: solve again with each variance divided by its fit.weight_factors"
        )


@jax.custom_jvp
def _stationary(params: Array, setting: _Setting) -> Array:
    """`params`, a stationary point (u, 1) that has been found, as a function of `setting`."""
    return params


def _stationary_jvp(
    primals: tuple[Array, _Setting], tangents: tuple[PyTree, PyTree]
) -> tuple[Array, Array]:
    found, setting = primals
    changes = perturbed(tangents[1])
    if all(change is None for change in changes):
        return found, jnp.zeros_like(found)
    # Through this call, and the linear solve below, the rule can be differentiated again.
    params = _stationary(found, setting)
    system = _weighted(held(found), held(setting))
    if isinstance(system, LeastSquares):
        equations, precondition = _least_squares(system, held(found))
    else:
        equations, precondition = _conditions(cast(GaussHelmert, system), held(found))

    @jax.jit  # so that the model is traced once for both uses
    def condition(flat: Array, setting: _Setting) -> Array:
        return equations(_weighted(flat[:, None], setting), flat[:, None])

    def solve(multiply: krylov.Operator, right: Array) -> Array:
        return krylov.solve(multiply, precondition, right)

    hessian = jax.linearize(lambda flat: condition(flat, setting), params[:, 0])[1]
    push = partial_jvp(lambda moved: (condition(params[:, 0], moved), None), setting, changes)[0]
    return params, lax.custom_linear_solve(hessian, -push, solve, solve)[:, None]


_stationary.defjvp(_stationary_jvp, symbolic_zeros=True)


def _least_squares(system: LeastSquares, params: Array) -> Stationarity:
    """AᵀPv = 0, preconditioned by the covariance, which is made regular across constraints."""
    local = linearized(system, params)
    diagonal, normals = system.diagonal(local), local.normals[..., 0]
    factor = system.factor(local, diagonal)
    largest = jnp.where(diagonal.max() > 0, diagonal.max(), 1.0)
    metric = 1 / jnp.where(diagonal > 0, diagonal, largest)[:, 0]

    def equations(system: LeastSquares, params: Array) -> Array:
        local = linearized(system, params)
        gradient, normals = local.gradient[:, 0], local.normals[..., 0]
        if not len(normals):
            return gradient
        # Eliminating the multipliers leaves as many equations as parameters.
        miss = _CONSTRAINT_WEIGHT * local.violation[:, 0] - normals @ (metric * gradient)
        return gradient + _across(normals, metric, miss)

    def precondition(vector: Array) -> Array:
        result = system.covariance_times(factor, vector[:, None, None])[:, 0, 0]
        if not len(normals):
            return result
        across = _across(normals, metric, normals @ (metric * vector))
        return result + metric * across / _CONSTRAINT_WEIGHT

    return equations, precondition


def _conditions(system: GaussHelmert, unknowns: Array) -> Stationarity:
    """The Gauss-Helmert step is 0, with parameters and observations each weighed as they are known.

    The step has eliminated every multiplier, block by block, so this stays linear in the points.
    """
    size, variances = system.model.form.layout.size, system.weights.sigma[:, 0] ** 2
    reduced = factored(system, unknowns)[0].inner
    lower = jnp.eye(0) if reduced is None else reduced.matrix[0][0]
    blocks = system.model.by_block(system.present)
    in_use = jnp.broadcast_to(blocks.any(1, keepdims=True), blocks.shape).ravel()

    def equations(system: GaussHelmert, unknowns: Array) -> Array:
        step = system.step(*factored(system, unknowns)).change[:, 0]
        moves = jnp.where(in_use, -step[size:], (unknowns - held(unknowns))[size:, 0])
        return jnp.concatenate([lower @ (-step[:size] @ lower), moves / variances])

    def precondition(vector: Array) -> Array:
        own = jax.scipy.linalg.cho_solve((lower, True), vector[:size])
        return jnp.concatenate([own, variances * vector[size:]])

    return equations, precondition


def _across(normals: Array, metric: Array, values: Array) -> Array:
    """Cᵀ(C D Cᵀ)⁻¹·values, for the constraints' Jacobian C and the diagonal metric D."""
    lower = lax.linalg.cholesky((normals * metric[None]) @ normals.T)
    return jax.scipy.linalg.cho_solve((lower, True), values) @ normals
