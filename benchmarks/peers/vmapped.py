"""Solvers for one member, mapped over the batch by `jax.vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from peers.case import Case
from peers.loops import LAST_STEP, SHORT_STEP


def _residuals(case: Case, x: jax.Array, observed: jax.Array) -> jax.Array:
    values, parts = jnp.concatenate([x, case.known]), []
    for function, (kind, rows, indices, constants) in zip(
        case.problem.structure.functions, case.groups, strict=True
    ):
        part = jax.vmap(function)(values[indices], *constants) - observed[rows]
        parts.append((part + np.pi) % (2 * np.pi) - np.pi if kind == "direction" else part)
    return jnp.concatenate(parts)[np.argsort(np.concatenate([g[1] for g in case.groups]))]


def optimistix_solver(case: Case) -> Callable[..., Any]:
    import lineax
    import optimistix

    rows, origin = case.datum
    cholesky = lineax.Normal(lineax.Cholesky())
    solver = optimistix.GaussNewton(rtol=0.0, atol=1e-3, linear_solver=cholesky)

    def residuals(x: jax.Array, member: Any) -> jax.Array:
        return jnp.concatenate([_residuals(case, x, member[0]) / member[1], rows @ (x - origin)])

    def solve(*member: jax.Array) -> jax.Array:
        return optimistix.least_squares(residuals, solver, case.start, member, throw=False).value

    mapped = jax.jit(jax.vmap(solve))
    return lambda observed, sigma: mapped(observed, np.broadcast_to(sigma, observed.shape))


def robust_solver(case: Case, update: Callable[..., Any], tests: bool) -> Callable[..., Any]:
    """The algorithm of `numpy_robust`, with `jacfwd` and `cholesky`."""
    (rows, origin), sigma = case.datum, case.problem.sigma

    def solve(observed: jax.Array) -> jax.Array:
        def adjust(x: jax.Array, factors: jax.Array) -> tuple[jax.Array, ...]:
            root = jnp.sqrt(factors) / sigma
            residuals = _residuals(case, x, observed)
            design = jax.jacfwd(lambda at: _residuals(case, at, observed))(x)
            weighted = design * root[:, None]
            lower = jnp.linalg.cholesky(weighted.T @ weighted + rows.T @ rows)
            gradient = (residuals * root) @ weighted + rows.T @ (rows @ (x - origin))
            change = -cho_solve((lower, True), gradient)
            redundancy = 1 - (solve_triangular(lower, weighted.T, lower=True) ** 2).sum(0)
            deviation = (redundancy > 1e-8) * root / jnp.sqrt(jnp.maximum(redundancy, 1e-8))
            return x + change, abs(change @ gradient) ** 0.5, residuals + design @ change, deviation

        ones = jnp.ones_like(observed)

        def step(state: Any) -> Any:
            x, size, residuals, deviation = adjust(*state[:2])
            new, settled = update(
                jnp, abs(residuals) * (deviation if tests else 1 / sigma), state[1]
            )
            factors = jnp.where(settled | (size > SHORT_STEP), state[1], new)
            return x, factors, settled & (size <= LAST_STEP)

        return jax.lax.while_loop(lambda state: ~state[2], step, (case.start, ones, False))[0]

    return jax.jit(jax.vmap(solve))
