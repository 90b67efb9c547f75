"""Computes the statistics of a finished adjustment, or of a batch, on demand."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import partial
from types import ModuleType
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import PyTree, Values, array_module, is_resident, is_traced, is_tracing
from jadjust.engine.batch import costs, padded
from jadjust.engine.batch.paths import is_weak
from jadjust.engine.batch.routes import general
from jadjust.engine.derivatives.implicit import Solutions, StatisticsJob, differentiable_statistics
from jadjust.engine.equations.condition_model import ConditionModel
from jadjust.engine.equations.formulation import formulate, system_of
from jadjust.engine.equations.model import Inputs
from jadjust.engine.equations.system import Factor, standardize
from jadjust.engine.jaxtools.chunks import map_chunks
from jadjust.engine.jaxtools.closures import Trace
from jadjust.engine.jaxtools.compiling import Effort, effort, program
from jadjust.engine.jaxtools.dispatch import through_stages, to_jax
from jadjust.engine.jaxtools.pytrees import (
    STATIC,
    choose,
    members_first,
    members_last,
    pytree,
)
from jadjust.engine.padded.padding import padding_of
from jadjust.engine.problem.capture import (
    OwnLinearizer,
    captured,
    captured_linearizer,
    functions_of,
    released,
)
from jadjust.engine.problem.covariance import FactorRule
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.problem.merging import by_user_group
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.problem.plan import Analysis
from jadjust.engine.quality.differences import finely_linearized
from jadjust.engine.status import DEFERRED
from jadjust.linalg.algebra import Algebra

Index = int | slice | Sequence[int] | Values
# "tests" are the redundancy, w and blunder sigma; "first_blocks" are those of the first group;
# "times" is the covariance times a matrix.
Name = Literal["tests", "variances", "blocks", "first_blocks", "times"]
# Each statistic is one array or several, and members are on their first axis.
Statistics = dict[str, tuple[Values, ...]]
# Multiplies a matrix by one adjustment's covariance. The result has an axis of members.
Times = Callable[[np.ndarray], np.ndarray]

# For one adjustment these share a program, since compiling costs more than computing them.
_TOGETHER = ("tests", "variances", "blocks")


@pytree
class FitInputs:
    """What a result keeps of its input, to linearize again at the solution."""

    problem: Problem
    linearizer: Linearizer
    own: tuple[Values, tuple[PyTree, ...]] | None  # a batch's sigmas and args, with members first
    layout: ParameterLayout = field(metadata=STATIC)
    adjusted: Values | None = None  # conditions are linearized at the adjusted observations
    rule: FactorRule = field(default="bias", metadata=STATIC)  # for the robust weight factors

    @property
    def batch_axes(self) -> int:
        return int(self.own is not None)

    @property
    def is_live(self) -> bool:
        """Whether Python code takes part in the statistics, which may read other values later."""
        traces = (f for f in functions_of(self.problem) if isinstance(f, Trace))
        return isinstance(self.linearizer, OwnLinearizer) or any(f.is_live for f in traces)

    def renewed(self) -> "FitInputs":
        """The same with what that Python code does now."""
        problem, linearizer = self.problem, self.linearizer
        if any(isinstance(f, Trace) and not f.replays for f in functions_of(problem)):
            problem = released(problem)
        if isinstance(linearizer, OwnLinearizer):
            sizes = formulate(problem, self.layout)[0].block_sizes
            linearizer = captured_linearizer(linearizer.inner, sizes)
        return replace(self, problem=problem, linearizer=linearizer)

    def members(self, index: Index, single: bool) -> "FitInputs":
        def pick(leaf: Values) -> Values:
            return leaf[index] if len(leaf) > 1 else leaf[0] if single else leaf

        sigma, args = jax.tree.map(pick, self.own)
        adjusted = None if self.adjusted is None else self.adjusted[index]
        if not single:
            return replace(self, own=(sigma, args), adjusted=adjusted)
        problem = copy.copy(self.problem)
        problem.sigma, problem.args = sigma.reshape(problem.structure.shape), args
        return replace(self, problem=problem, own=None, adjusted=adjusted)


class _Staged(NamedTuple):
    values: Statistics
    status: Array


def precision(
    source: FitInputs,
    params: PyTree,
    residuals: Values,
    factors: Values | None,
    wanted: Name,
    matrix: Values | None,
    factor: Times | None = None,
) -> tuple[Statistics, Times | None]:
    """Returns `wanted`, and what comes free with it.

    For one concrete adjustment it also returns what multiplies by the covariance, which holds the
    factor and may be passed back.
    """
    problem, layout = source.problem, source.layout
    traced = is_tracing() or is_traced(source, params, residuals, factors, matrix)
    xp: ModuleType = jnp if traced or (source.own and is_resident(residuals)) else np

    def rows(values: Values) -> Values:
        return xp.asarray(values).reshape(-1, problem.observed.size)

    sigma, args = source.own or (
        rows(problem.sigma),
        jax.tree.map(lambda leaf: xp.asarray(leaf)[None], problem.args),
    )
    flat = layout.flatten(params)
    flat = flat if source.own else flat[None]
    # The residuals stand in for the observations, which a batch's result does not keep.
    own = Solutions(Inputs(flat, rows(residuals), sigma, args), jax.tree.map(rows, factors))
    if source.own or traced:
        job, analysis, own = _formulated(source, own)
        if source.own or wanted == "times":
            job = replace(job, matrix=matrix, names=(wanted,))
        of_all = partial(_of_all, analysis, traced, costs.outlook_for(problem.structure, wanted))
        found = differentiable_statistics(of_all, _of_one, analysis, job, own)
    else:
        found = {}
        if factor is None:
            found, factor = _factored(source, own)
        if matrix is not None:
            found["times"] = (factor(np.asarray(matrix)),)
    if "blocks" in found:
        found["blocks"] = by_user_group(captured(problem, layout), found["blocks"])
    if "tests" in found:
        found["tests"] = tuple(t.reshape(-1, *problem.structure.shape) for t in found["tests"])
    return found if source.own else jax.tree.map(lambda leaf: leaf[0], found), factor


def _formulated(source: FitInputs, own: Solutions) -> tuple[StatisticsJob, Analysis, Solutions]:
    model, analysis = formulate(source.problem, source.layout)
    if isinstance(model, ConditionModel) and source.adjusted is not None:
        adjusted = array_module(source.adjusted).reshape(source.adjusted, own.inputs.observed.shape)
        start = model.with_adjusted(own.inputs.start, adjusted)
        own = own._replace(inputs=own.inputs._replace(start=start))
    return StatisticsJob(model, source.linearizer, None, _TOGETHER, rule=source.rule), analysis, own


def _factored(source: FitInputs, own: Solutions) -> tuple[Statistics, Times]:
    """The statistics of one adjustment, in its size class where it has one."""
    outlook = costs.outlook_for(source.problem.structure, "statistics")
    padding = padded.padding_for(source.problem, source.layout, outlook, ())
    if padding is None or not padded.suits(source.linearizer, None):
        job, analysis, own = _formulated(source, own)
        level = costs.effort_for(costs.iterations(None) * costs.alone(analysis), outlook, analysis)
        found, one = _Factored.of(level, analysis.single, job, own)
        return found, one.times
    level = costs.class_effort(padding.size, None, outlook)
    found = _in_size_class(level, source, own)[0]
    return {
        "tests": tuple(map(padding.own_rows, found["tests"])),
        "variances": (padding.own_unknowns(found["variances"][0]),),
        "blocks": tuple(padding.own_groups(found["blocks"][0])),
    }, partial(_padded_times, level, source, own)


class _Factored(NamedTuple):
    """One adjustment with its factor."""

    level: Effort
    algebra: Algebra
    job: StatisticsJob
    inputs: Inputs
    factor: Factor

    @classmethod
    def of(
        cls, level: Effort, algebra: Algebra, job: StatisticsJob, own: Solutions
    ) -> tuple[Statistics, "_Factored"]:
        with effort(level):
            found, factor = _with_factor(algebra, job, own)
        return jax.tree.map(np.asarray, found), cls(level, algebra, job, own.inputs, factor)

    def times(self, matrix: np.ndarray) -> np.ndarray:
        with effort(self.level):
            job = replace(self.job, matrix=matrix)
            return np.asarray(_times(self.algebra, job, self.inputs, self.factor))


def _in_size_class(
    level: Effort, source: FitInputs, own: Solutions
) -> tuple[Statistics, _Factored]:
    padding = padding_of(source.problem, source.layout)
    assert padding is not None
    model = padding.model(source.problem)
    job = StatisticsJob(model, source.linearizer, None, _TOGETHER, rule=source.rule)
    factors = None if own.factors is None else padding.rows(own.factors, 1.0)
    return _Factored.of(level, padding.algebra, job, Solutions(padding.inputs(own.inputs), factors))


def _padded_times(
    level: Effort, source: FitInputs, own: Solutions, matrix: np.ndarray
) -> np.ndarray:
    """Factoring again takes a millisecond, where keeping the factor would fill the memory."""
    one = _in_size_class(level, source, own)[1]
    side, (rows, width) = one.inputs.start.shape[1], matrix.shape
    # A square matrix at a time, so that all widths share a program.
    whole = np.pad(matrix, ((0, side - rows), (0, -width % side if width else side)))
    parts = map(one.times, np.split(whole, whole.shape[1] // side, axis=1))
    return np.concatenate(list(parts), axis=2)[:, :rows, :width]


def _of_all(
    analysis: Analysis, traced: bool, outlook: costs.Outlook, job: StatisticsJob, own: Solutions
) -> Statistics:
    def run(algebra: Algebra, may_defer: bool, part: Solutions, _: Values, chunk: int) -> _Staged:
        return _compute(algebra, job, part, chunk, may_defer)

    outlook = costs.IN_ANOTHER_PROGRAM if traced else outlook
    stages = general(analysis, len(own.inputs.start), run, costs.iterations(None), outlook)
    return through_stages(stages, own, traced).values


def _of_one(algebra: Algebra, job: StatisticsJob, own: Solutions) -> Statistics:
    return members_first(_statistics(algebra, job, members_last(own))[0])


@program("chunk", "may_defer")
def _compute(
    algebra: Algebra, job: StatisticsJob, own: Solutions, chunk: int, may_defer: bool
) -> _Staged:
    def one(part: Solutions) -> _Staged:
        values, factor = _statistics(algebra, job, part)
        return _Staged(values, jnp.where(may_defer & is_weak(factor), DEFERRED, 0))

    return map_chunks(one, chunk, own)


def _statistics(algebra: Algebra, job: StatisticsJob, own: Solutions) -> tuple[Statistics, Factor]:
    model, matrix, names, params = job.model, job.matrix, job.names, jnp.asarray(own.inputs.start)
    system = system_of(model, own.inputs, algebra, job.linearizer)
    residuals = system.observed if job.from_residuals else system.residuals(params)
    if job.from_residuals:
        system = system.with_residuals(params, residuals)
    if own.factors is not None:
        system = system.reweighted(model.to_internal(own.factors), job.rule)
    local = finely_linearized(system, params)
    factor = system.factor(local, system.diagonal(local))
    values: Statistics = {}
    if "tests" in names:
        redundancy, deviation = system.residual_precision(factor, local)
        standardized = standardize(system.weighted(residuals), deviation, jnp.nan)
        sigma = standardize(jnp.ones_like(deviation), deviation * system.weights.root, jnp.inf)
        values["tests"] = tuple(map(model.to_user, (redundancy, standardized, sigma)))
    if {"variances", "blocks", "first_blocks"} & set(names):
        blocks, variances = system.covariance_blocks(factor)
        values |= {"blocks": blocks, "first_blocks": blocks[:1], "variances": (variances,)}
    if matrix is not None:
        right = jnp.broadcast_to(matrix[..., None], (*matrix.shape, params.shape[-1]))
        values["times"] = (system.covariance_times(factor, right) if matrix.size else right,)
    wanted = {name: values[name] for name in names}
    return jax.tree.map(lambda leaf: choose(factor.singular, jnp.nan, leaf), wanted), factor


@program()
def _with_factor(algebra: Algebra, job: StatisticsJob, own: Solutions) -> tuple[Statistics, Factor]:
    values, factor = _statistics(algebra, job, members_last(own))
    return members_first(values), factor


@program()
def _times(algebra: Algebra, job: StatisticsJob, inputs: Inputs, factor: Factor) -> Array:
    system = system_of(job.model, members_last(inputs), algebra, job.linearizer)
    product = system.covariance_times(factor, jnp.asarray(job.matrix)[..., None])
    return members_first(choose(factor.singular, jnp.nan, product))


class Marginals(NamedTuple):
    """NaN for a member that is singular."""

    blocks: Values  # (B, m, k, k): among the values that each row of the first group touches
    times: Values  # (B, u, r): the covariance times the matrix


def marginals(
    problem: Problem,
    linearizer: Linearizer,
    inputs: Inputs,
    factors: Values | None,
    matrix: Values,
    rule: FactorRule = "bias",
) -> Marginals:
    """`inputs.start` holds the solutions, and `factors` the robust weight factors, or None."""
    model, analysis = formulate(problem, ParameterLayout.of(inputs.start, 1))
    model, matrix = to_jax((model, matrix))
    linearizer = captured_linearizer(linearizer, model.block_sizes)
    job = StatisticsJob(model, linearizer, matrix, ("first_blocks", "times"), False, rule)
    outlook = costs.outlook_for(problem.structure, "marginals")
    found = _of_all(analysis, is_traced(inputs, factors), outlook, job, Solutions(inputs, factors))
    return Marginals(*found["first_blocks"], *found["times"])
