"""One Gauss-Newton step of one member, for many sets of weights side by side."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.equations.system import linearized
from jadjust.linalg.dense import Dense
from jadjust.linalg.rows import invert_in_order

# A step has solved its adjustment if its linearization misses at most this share of its first cost.
_LINEAR_WITHIN = 1e-4
# With more unknowns, dense normal equations are slower than the sparse ones of the lanes.
_DENSE_UP_TO = 16


class Stepped(NamedTuple):
    params: Array
    residuals: Array
    mean_square: Array  # vᵀPv over the number of observations that have weight
    regular: Array
    solved: Array


# From the weight factors and the parameters of each lane.
Stepper = Callable[[Array, Array], Stepped]


def stepper(system: LeastSquares, start: Array) -> Stepper:
    """Where all lanes have one design, their normal equations are one matrix product."""
    is_plain = not system.model.correlations and not system.constraint_count
    if not (is_plain and len(start) <= _DENSE_UP_TO and _is_linear(system, start)):
        return partial(_relinearized, system)
    design = scaled_design(system, linearized(system, start).jacobians).T
    products = (design[:, None] * design[None]).reshape(-1, design.shape[1])
    return partial(_on_one_design, system, design, products)


def scaled_design(system: LeastSquares, jacobians: tuple[Array, ...]) -> Array:
    """One member's dense design matrix over its sigmas, (n, u)."""
    plan = system.model.plan
    design = Dense(plan.columns[: len(jacobians)], plan.layout.size).design(jacobians, 1)[0]
    return jnp.where(system.present, design * system.weights.root, 0.0)


def _is_linear(system: LeastSquares, start: Array) -> bool:
    """`vmap` refuses to leave out the axis of a result that depends on what is mapped."""
    jacobians = jax.vmap(lambda params: linearized(system, params).jacobians, out_axes=None)
    try:
        jax.eval_shape(jacobians, start[None])
    except ValueError:
        return False
    return True


def _relinearized(system: LeastSquares, factors: Array, params: Array) -> Stepped:
    weighted = system.reweighted(factors, "bias" if system.model.vectors is None else "bifactor")
    local = linearized(weighted, params)
    factor = weighted.factor(local, diagonal := weighted.diagonal(local))
    change = weighted.step(factor, local).change
    residuals = weighted.residuals(params + change)
    miss = weighted.cost(residuals - weighted.residuals_after(local, change))
    return Stepped(
        params=params + change,
        residuals=residuals,
        mean_square=weighted.cost(residuals) / weighted.present.sum(0),
        regular=~factor.singular & jnp.isfinite(miss),
        solved=miss <= _LINEAR_WITHIN * local.cost + weighted.rounding(params, diagonal),
    )


def _on_one_design(
    system: LeastSquares, design: Array, products: Array, factors: Array, params: Array
) -> Stepped:
    size, factors = len(params), factors * system.present
    normal = (products @ factors).reshape(size, size, -1)
    gradient = design @ (factors * system.weights.scale(system.residuals(params)))
    inverse, pivots = invert_in_order(normal)
    params = params - (inverse * gradient[None]).sum(1)
    residuals = system.residuals(params)
    cost = (factors * system.weights.scale(residuals) ** 2).sum(0)
    regular = (pivots > system.algebra.resolution * normal.diagonal().T).all(0) & jnp.isfinite(cost)
    return Stepped(
        params, residuals, cost / (factors > 0).sum(0, dtype=jnp.int32), regular, regular
    )
