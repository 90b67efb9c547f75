"""Whitening: turns residuals and Jacobians into ones with unit weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import Values
from jadjust.engine.equations.model import Model
from jadjust.linalg import lapack
from jadjust.linalg.algebra import Stacks
from jadjust.linalg.rows import add_at, by_column, product, take


class Weights(NamedTuple):
    """P = R WᵀW R, so that a robust factor in R scales a variance and keeps its correlations."""

    root: Array  # R, (n, B): √factor/σ, and 0 for a missing observation
    whiteners: Stacks  # W, (m, b, b, B) for each size of correlated block

    @classmethod
    def of(cls, model: Model, sigma: Array, present: Array) -> "Weights":
        # A sigma that compiled code cannot refuse becomes a NaN, and so a status.
        usable = jnp.where(present, jnp.where((sigma > 0) & (sigma < jnp.inf), sigma, jnp.nan), 1.0)
        whiteners = tuple(
            _whitener(correlation, take(present, block.rows))
            for block, correlation in zip(model.plan.correlated, model.correlations, strict=True)
        )
        return cls(jnp.where(present, 1.0 / usable, 0.0), whiteners)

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


def _whitener(correlation: Values, present: Array) -> Array:
    """The inverse Cholesky factor of the correlations among the observations that are present."""
    present = jnp.moveaxis(present, -1, 0)
    identity = jnp.eye(correlation.shape[-1])[None, None]
    matrix = jnp.where(present[..., None] & present[..., None, :], correlation[None], identity)
    lower = lapack.cholesky(matrix)
    inverse = lapack.solve_lower(lower, jnp.broadcast_to(identity, lower.shape))
    return jnp.moveaxis(inverse, 0, -1)
