"""Chosen parts of the covariance of every member of a batch, from one factor each."""

from typing import NamedTuple

from jax import Array

from jadjust.arrays import Values, is_traced
from jadjust.engine.derivatives.implicit import Solutions, StatisticsJob
from jadjust.engine.equations.formulation import formulate
from jadjust.engine.equations.model import Inputs
from jadjust.engine.jaxtools.dispatch import to_jax
from jadjust.engine.jaxtools.pytrees import as_pytree
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.quality.precision import batch_statistics


class Marginals(NamedTuple):
    """NaN for a member that is singular."""

    blocks: Array  # (B, m, k, k): among the values that each row of the first group touches
    times: Array  # (B, u, r): the covariance times the matrix


def marginals(
    problem: Problem, linearizer: Linearizer, inputs: Inputs, factors: Values | None, matrix: Values
) -> Marginals:
    """`inputs.start` holds the solutions, and `factors` the robust weight factors, or None."""
    model, analysis = formulate(problem, ParameterLayout.of(inputs.start, 1))
    model, matrix = to_jax((model, matrix))
    job = StatisticsJob(model, as_pytree(linearizer), matrix, ("first_blocks", "times"), False)
    found = batch_statistics(analysis, is_traced(inputs, factors), job, Solutions(inputs, factors))
    return Marginals(*found["first_blocks"], *found["times"])
