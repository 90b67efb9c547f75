"""The implicit function theorem at a stationary point of vᵀPv.

The condition AᵀPv = 0 is differentiated as a whole. That brings in the model's curvature and the
change of robust weights, which the Gauss-Newton matrix lacks; its factor only preconditions.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import PyTree
from jadjust.engine.derivatives.tangents import held, partial_jvp, perturbed
from jadjust.engine.equations.helmert import GaussHelmert
from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.equations.system import F, L, System, factored, linearized
from jadjust.linalg import krylov

S = TypeVar("S")
# weighted(params, setting) is one member's system, with the weights that hold at `params`.
Weighted = Callable[[Array, S], System[Any, Any]]
# equations(system, params), which vanish at the solution, and a preconditioner for their Jacobian.
Stationarity = tuple[Callable[..., Array], krylov.Operator]

# Heavy constraints leave the preconditioned matrix nearly block diagonal.
_CONSTRAINT_WEIGHT = 100.0


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary(weighted: Weighted[S], params: Array, setting: S) -> Array:
    """`params`, a stationary point (u, 1) that has been found, as a function of `setting`."""
    return params


def _stationary_jvp(
    weighted: Weighted[S], primals: tuple[Array, S], tangents: tuple[PyTree, PyTree]
) -> tuple[Array, Array]:
    found, setting = primals
    changes = perturbed(tangents[1])
    if all(change is None for change in changes):
        return found, jnp.zeros_like(found)
    # Through this call, and the linear solve below, the rule can be differentiated again.
    params = stationary(weighted, found, setting)
    system = weighted(held(found), held(setting))
    equations, precondition = _stationarity(system, held(found))

    @jax.jit  # so that the model is traced once for both uses
    def condition(flat: Array, setting: S) -> Array:
        return equations(weighted(flat[:, None], setting), flat[:, None])

    def solve(multiply: krylov.Operator, right: Array) -> Array:
        return krylov.solve(multiply, precondition, right)

    hessian = jax.linearize(lambda flat: condition(flat, setting), params[:, 0])[1]
    push = partial_jvp(lambda moved: (condition(params[:, 0], moved), None), setting, changes)[0]
    return params, lax.custom_linear_solve(hessian, -push, solve, solve)[:, None]


stationary.defjvp(_stationary_jvp, symbolic_zeros=True)


def _stationarity(system: System[L, F], params: Array) -> Stationarity:
    if isinstance(system, LeastSquares):
        return _least_squares(system, params)
    return _conditions(cast(GaussHelmert, system), params)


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
