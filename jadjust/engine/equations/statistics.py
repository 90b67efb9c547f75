"""Covariances of the parameters and of the residuals, from a factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadjust.engine.equations.border import NormalFactor
from jadjust.engine.equations.model import Model, joined
from jadjust.engine.equations.whitening import Weights, mix
from jadjust.linalg.algebra import Algebra, Stacks
from jadjust.linalg.rows import product, set_at, take, total, with_zero_row

# Less redundancy than this cannot be told from none.
NO_REDUNDANCY = 1e-8


class ResidualPrecision(NamedTuple):
    redundancy: Array  # the diagonal of QvP, (n, B)
    deviation: Array  # the sigma of each entry of `weighted`; 0 where nothing checks it

    @classmethod
    def of(cls, redundancy: Array, variance: Array, unchecked: Array) -> "ResidualPrecision":
        deviation = jnp.where(unchecked, 0.0, jnp.sqrt(jnp.where(unchecked, 1.0, variance)))
        return cls(jnp.where(unchecked, 0.0, redundancy), deviation)


def standardize(weighted: Array, deviation: Array, otherwise: float) -> Array:
    checked = deviation != 0
    return jnp.where(checked, weighted / jnp.where(checked, deviation, 1.0), otherwise)


def weighted(model: Model, weights: Weights, residuals: Array) -> Array:
    """WᵀW R v, which is Pv but for the factor R that cancels in Baarda's w."""
    result = scaled = weights.scale(residuals)
    for whitener, block in zip(weights.whiteners, model.plan.correlated, strict=True):
        white = product(whitener, take(scaled, block.rows)[:, :, None])
        result = set_at(result, block.rows, product(whitener.swapaxes(1, 2), white)[:, :, 0])
    return result


def residual_precision(
    model: Model,
    algebra: Algebra,
    weights: Weights,
    factor: NormalFactor,
    stacks: Stacks,
    unmixed: Stacks,
) -> ResidualPrecision:
    """`stacks` and `unmixed` are the design matrix, as `Weights.design` returns it."""
    groups = len(model.plan.functions)
    plain, mixed = stacks[:groups], stacks[groups:]
    pulled = [mix(w.swapaxes(1, 2), a) for w, a in zip(weights.whiteners, mixed, strict=True)]
    right = (*plain, *pulled)
    explained = _row_forms(model, algebra, factor, right, right)
    redundancy = variance = 1.0 - joined(explained[:groups])
    own = jnp.ones_like(variance)
    if mixed:
        leverage = _row_forms(model, algebra, factor, (*plain, *unmixed), right)
        for number, block in enumerate(model.plan.correlated):
            shape = (*block.rows.shape, variance.shape[-1])
            weight = jnp.broadcast_to((weights.whiteners[number] ** 2).sum(1), shape)
            own = set_at(own, block.rows, weight)
            variance = set_at(
                variance, block.rows, weight - explained[groups + number].reshape(shape)
            )
            redundancy = set_at(
                redundancy, block.rows, 1 - leverage[groups + number].reshape(shape)
            )
    unchecked = (variance < NO_REDUNDANCY * own) | (weights.root == 0)
    return ResidualPrecision.of(redundancy, variance, unchecked)


def covariance_blocks(model: Model, algebra: Algebra, factor: NormalFactor) -> tuple[Stacks, Array]:
    blocks, variances = algebra.inverse(factor.matrix)
    blocks = blocks[: len(model.plan.functions)]
    if factor.border is None:
        return blocks, variances
    left, right = factor.border.low_rank()
    padded_left, padded_right = with_zero_row(left), with_zero_row(right)
    blocks = tuple(
        block - product(take(padded_left, columns), take(padded_right, columns).swapaxes(1, 2))
        for block, columns in zip(blocks, model.plan.columns, strict=False)
    )
    # A parameter that the constraints hold has a variance of 0, give or take rounding.
    return blocks, jnp.maximum(variances - total(left * right, 1), 0.0)


def covariance_times(algebra: Algebra, factor: NormalFactor, right: Array) -> Array:
    result = algebra.solve(factor.matrix, right)
    if factor.border is None:
        return result
    solved, gain = factor.border.low_rank()
    return result - product(gain[None], product(solved.swapaxes(0, 1)[None], right[None]))[0]


def _row_forms(
    model: Model, algebra: Algebra, factor: NormalFactor, left: Stacks, right: Stacks
) -> Stacks:
    """aQbᵀ for each row a of `left` and b of `right`."""
    if hasattr(algebra, "row_forms"):
        forms = algebra.row_forms(factor.matrix, left, right)
    else:
        forms = Algebra.row_forms(algebra, factor.matrix, left, right)
    # No observation can see a datum, so only real constraints change these forms.
    if model.plan.constraints is None or factor.border is None:
        return forms
    solved, gain = map(with_zero_row, factor.border.low_rank())
    return tuple(
        form - total(product(a, take(solved, columns)) * product(b, take(gain, columns)), 2)
        for form, a, b, columns in zip(forms, left, right, model.plan.columns, strict=True)
    )
