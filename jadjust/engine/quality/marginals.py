"""Chosen parts of the covariance of every member of a batch, from one factor each."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jadjust.arrays import is_traced
from jadjust.engine.batch.paths import WEAK_RATIO
from jadjust.engine.batch.routes import general
from jadjust.engine.equations.model import Inputs, Model
from jadjust.engine.jaxtools.chunks import map_chunks
from jadjust.engine.jaxtools.compiling import program
from jadjust.engine.jaxtools.dispatch import through_stages, to_jax
from jadjust.engine.jaxtools.pytrees import as_pytree, choose
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.problem.plan import analyse
from jadjust.engine.status import DEFERRED


class Marginals(NamedTuple):
    """NaN for a member that is singular."""

    blocks: Any  # (B, m, k, k): among the values that each row of the first group touches
    times: Any  # (B, u, r): the covariance times the matrix
    status: Any


def marginals(
    problem: Problem, linearizer: Any, inputs: Inputs, factors: Any, matrix: Any
) -> Marginals:
    """`inputs.start` holds the solutions, and `factors` the robust weight factors, or None."""
    analysis = analyse(problem, ParameterLayout.of(inputs.start, 1))
    traced = is_traced(inputs, factors)
    model, matrix = to_jax((Model.of(problem, analysis.plan), matrix))

    def run(algebra: Any, hands_on: bool, part: Any, _: Any, chunk: int) -> Marginals:
        return _compute(model, algebra, as_pytree(linearizer), matrix, *part, chunk, hands_on)

    return through_stages(general(analysis, len(inputs.start), run), (inputs, factors), traced)


@program("chunk", "hands_on")
def _compute(
    model: Model,
    algebra: Any,
    linearizer: Any,
    matrix: Any,
    inputs: Inputs,
    factors: Any,
    chunk: int,
    hands_on: bool,
) -> Marginals:
    def one(part: Inputs, factors: Any) -> Marginals:
        system, params = model.system(part, algebra, linearizer), part.start
        if factors is not None:
            system = system.reweighted(model.to_internal(factors))
        local = system.linearize(params, system.first_steps(params), system.first_memory(params))
        factor = system.factor(local, system.diagonal(local))
        right = jnp.broadcast_to(matrix[..., None], (*matrix.shape, params.shape[-1]))
        times = system.covariance_times(factor, right) if matrix.size else right
        found = (system.covariance_blocks(factor)[0][0], times)
        blocks, times = (choose(factor.singular, jnp.nan, leaf) for leaf in found)
        return Marginals(
            blocks, times, jnp.where(hands_on & ~(factor.ratio > WEAK_RATIO), DEFERRED, 0)
        )

    return map_chunks(one, chunk, inputs, factors)
