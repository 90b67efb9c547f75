"""Whitening: turns residuals and Jacobians into ones with unit weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import Values
from jadjust.engine.equations.model import Model
from jadjust.engine.problem.covariance import FactorRule, lowered_correlations
from jadjust.linalg import lapack
from jadjust.linalg.algebra import Stacks
from jadjust.linalg.rows import add_at, by_column, compact, inverse_root, product, take

# Blocks up to this size, such as GNSS vectors, are factored across the members and not by LAPACK.
_WRITTEN_OUT = 4


class Weights(NamedTuple):
    """P = R WᵀW R. A robust factor enters R, and by its `FactorRule` the correlations in W."""

    root: Array  # R, (n, B): √factor/σ, and 0 for a missing observation
    whiteners: Stacks  # W, (m, b, b, B) for each size of correlated block

    @classmethod
    def of(cls, model: Model, sigma: Array, present: Array) -> "Weights":
        # A sigma that compiled code cannot refuse becomes a NaN, and so a status.
        usable = jnp.where(present, jnp.where((sigma > 0) & (sigma < jnp.inf), sigma, jnp.nan), 1.0)
        return cls(jnp.where(present, 1.0 / usable, 0.0), _whiteners(model, present))

    def reweighted(
        self, model: Model, factors: Array, rule: FactorRule, may_vanish: bool
    ) -> "Weights":
        kept, whiteners = factors > 0, self.whiteners
        if whiteners and (rule == "bias" or may_vanish):
            whiteners = _whiteners(model, jnp.where(self.root == 0, 0.0, factors), rule)
        root = jnp.where(kept, self.root * jnp.sqrt(jnp.where(kept, factors, 1.0)), 0.0)
        return Weights(root, whiteners)

    def scale(self, residuals: Array) -> Array:
        return jnp.where(self.root == 0, 0.0, residuals * self.root)

    def whiten(self, model: Model, residuals: Array) -> Stacks:
        """One (m, d, B) array for each stack of the design matrix."""
        scaled = self.scale(residuals)
        plan = model.plan
        plain = scaled if plan.uncorrelated is None else jnp.where(plan.uncorrelated, scaled, 0.0)
        mixed = [
            product(whitener, take(scaled, block.rows)[:, :, None]).reshape(
                len(columns), -1, scaled.shape[-1]
            )
            for whitener, block, columns in zip(
                self.whiteners, plan.correlated, plan.columns[len(plan.functions) :], strict=True
            )
        ]
        return (*model.by_group(plain), *mixed)

    def design(self, model: Model, jacobians: Stacks) -> tuple[Stacks, Stacks]:
        """The whitened stacks, and the correlated ones as they are before W mixes their rows."""
        plan = model.plan

        def scale(jacobian: Array, root: Array, columns: Values) -> Array:
            def piece(entries: Array, columns: Values) -> Array:
                scale = jnp.where((columns == plan.layout.size)[:, None, :, None], 0.0, root)
                return jnp.where(scale == 0, 0.0, entries * scale)

            return lax.concatenate(by_column(piece, jacobian, columns), 2)

        roots = (root[:, :, None] for root in model.by_group(self.root))
        scaled = list(map(scale, jacobians, roots, plan.columns))
        if plan.uncorrelated is None:
            return tuple(scaled), ()

        members = scaled[0].shape[-1]
        entries = jnp.concatenate([stack.reshape(-1, members) for stack in scaled])
        stacks = [
            jnp.where(plain[:, :, None], stack, 0.0)
            for stack, plain in zip(
                scaled, model.by_group(jnp.asarray(plan.uncorrelated)), strict=True
            )
        ]
        unmixed = []
        for whitener, block, columns in zip(
            self.whiteners, plan.correlated, plan.columns[len(scaled) :], strict=True
        ):
            width = columns.shape[1]
            rows = jnp.zeros((block.rows.size * width, members))
            rows = add_at(rows, block.target, take(entries, block.source))
            unmixed.append(rows.reshape(len(columns), -1, width, members))
            stacks.append(mix(whitener, unmixed[-1]))
        return tuple(stacks), tuple(unmixed)


def mix(matrices: Array, stack: Array) -> Array:
    """Multiply each run of b rows of a stack by its (b, b) matrix."""
    blocks = stack.reshape(*matrices.shape[:2], *stack.shape[2:])
    return product(matrices, blocks).reshape(stack.shape)


def whitener_of(correlation: Values, factors: Array, rule: FactorRule = "bias") -> Array:
    """W for these (m, b, B) weight factors, or for a mask of the observations that are present."""
    if factors.shape[1] <= _WRITTEN_OUT and factors.shape[-1] > 1 and not compact.get():
        lowered = lowered_correlations(correlation[None], jnp.moveaxis(factors, -1, 0), rule)
        return inverse_root(jnp.moveaxis(lowered, 0, -1))
    return jnp.moveaxis(inverse_lower(correlation_root(correlation, factors, rule)), 0, -1)


def correlation_root(correlation: Values, factors: Array, rule: FactorRule = "bias") -> Array:
    """The inverse of that W, but with the members first: (B, m, b, b)."""
    factors = jnp.moveaxis(factors, -1, 0)
    return lapack.cholesky(jnp.asarray(lowered_correlations(correlation[None], factors, rule)))


def inverse_lower(lower: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape)
    return lapack.solve_lower(lower, identity)


def _whiteners(model: Model, factors: Array, rule: FactorRule = "bias") -> Stacks:
    blocks = zip(model.correlated, model.correlations, strict=True)
    return tuple(whitener_of(matrix, take(factors, rows), rule) for rows, matrix in blocks)
