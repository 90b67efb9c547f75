"""Computes the statistics of a finished adjustment, or of a batch, on demand."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import is_traced, is_tracing
from jadjust.engine.batch.paths import WEAK_RATIO
from jadjust.engine.batch.routes import general
from jadjust.engine.derivatives.implicit import differentiable_statistics
from jadjust.engine.equations.condition_model import formulate
from jadjust.engine.equations.model import Inputs
from jadjust.engine.equations.statistics import standardize
from jadjust.engine.jaxtools.chunks import map_chunks
from jadjust.engine.jaxtools.compiling import program
from jadjust.engine.jaxtools.dispatch import through_stages, to_jax
from jadjust.engine.jaxtools.pytrees import STATIC, choose, members_first, members_last, register
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.status import DEFERRED

# For one adjustment these share a program, since compiling costs more than computing them.
_TOGETHER = ("tests", "variances", "blocks")


@register
@dataclass(frozen=True)
class FitInputs:
    """What a result keeps of its input, to linearize again at the solution."""

    problem: Problem
    linearizer: Any
    own: tuple[Any, Any] | None  # a batch's sigmas and args, each with an axis of members
    layout: ParameterLayout = field(metadata=STATIC)
    adjusted: Any = None  # for conditions, which are linearized at the adjusted observations

    @property
    def batch_axes(self) -> int:
        return int(self.own is not None)

    def members(self, index: Any, single: bool) -> "FitInputs":
        def pick(leaf: Any) -> Any:
            return leaf[index] if len(leaf) > 1 else leaf[0] if single else leaf

        sigma, args = jax.tree.map(pick, self.own)
        adjusted = None if self.adjusted is None else self.adjusted[index]
        if not single:
            return replace(self, own=(sigma, args), adjusted=adjusted)
        problem = copy.copy(self.problem)
        problem.sigma, problem.args = sigma.reshape(problem.structure.shape), args
        return replace(self, problem=problem, own=None, adjusted=adjusted)


class _Found(NamedTuple):
    values: dict[str, Any]
    status: Array


def precision(
    source: FitInputs,
    params: Any,
    residuals: Any,
    factors: Any,
    wanted: str,
    matrix: Any,
    kept: Any = None,
) -> dict[str, Any]:
    """Returns `wanted` ("tests", "variances", "blocks" or "times"), and what comes free with it.

    For one concrete adjustment that includes its "factor", to be passed back as `kept`.
    """
    problem, layout = source.problem, source.layout
    traced = is_tracing() or is_traced(source, params, residuals, factors, matrix)
    xp: Any = jnp if traced else np

    def rows(values: Any) -> Any:
        return None if values is None else xp.asarray(values).reshape(-1, problem.observed.size)

    sigma, args = source.own or (
        rows(problem.sigma),
        jax.tree.map(lambda leaf: xp.asarray(leaf)[None], problem.args),
    )
    # The residuals stand in for the observations, which a batch's result does not keep.
    flat = layout.flatten(params)
    flat = flat if source.own else flat[None]
    model, analysis = formulate(problem, layout)
    if source.adjusted is not None:
        flat = model.with_adjusted(flat, rows(source.adjusted))
    inputs = Inputs(flat, rows(residuals), sigma, args)
    names = (wanted,) if source.own or wanted == "times" else _TOGETHER

    def of_all(shared: Any, own: Any) -> Any:
        def run(algebra: Any, hands_on: bool, part: Any, _: Any, chunk: int) -> _Found:
            return _compute(shared[0], algebra, *shared[1:], *part, names, chunk, hands_on)

        return through_stages(general(analysis, len(flat), run), own, traced).values

    shared, own = (model, source.linearizer, matrix), (inputs, rows(factors))
    if source.own or traced:
        found = differentiable_statistics(of_all, _of_one, analysis, shared, own)
    else:
        setting, found = (model, analysis.single, source.linearizer), {}
        if kept is None:
            found, kept = _with_factor(*setting, own)
        if matrix is not None:
            found["times"] = _times(*setting, inputs, kept, matrix)
        found = jax.tree.map(np.asarray, found)
    if "tests" in found:
        found["tests"] = tuple(t.reshape(-1, *problem.structure.shape) for t in found["tests"])
    found = to_jax(found if source.own else jax.tree.map(lambda leaf: leaf[0], found))
    return found if kept is None else found | {"factor": kept}


def _of_one(algebra: Any, shared: Any, own: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return _compute.__wrapped__(shared[0], algebra, *shared[1:], *own, names, 1, False).values  # type: ignore[attr-defined]


@program("names", "chunk", "hands_on")
def _compute(
    model: Any,
    algebra: Any,
    linearizer: Any,
    matrix: Any,
    inputs: Inputs,
    factors: Any,
    names: tuple[str, ...],
    chunk: int,
    hands_on: bool,
) -> _Found:
    def one(part: Inputs, factors: Any) -> _Found:
        values, factor = _statistics(model, algebra, linearizer, matrix, part, factors, names)
        weak = hands_on & ~(factor.ratio > WEAK_RATIO)
        return _Found(values, jnp.where(weak, DEFERRED, 0))

    return map_chunks(one, chunk, inputs, factors)


def _statistics(
    model: Any,
    algebra: Any,
    linearizer: Any,
    matrix: Any,
    part: Inputs,
    factors: Any,
    names: tuple[str, ...],
) -> tuple[dict[str, Any], Any]:
    params = part.start
    system = model.system(part, algebra, linearizer)
    residuals = system.observed
    system = system.with_residuals(params, residuals)
    if factors is not None:
        system = system.reweighted(model.to_internal(factors))
    local = system.linearize(params, system.first_steps(params), system.first_memory(params))
    factor = system.factor(local, system.diagonal(local))
    values: dict[str, Any] = {}
    if "tests" in names:
        redundancy, deviation = system.spread(factor, local)
        tests = (
            redundancy,
            standardize(system.weighted(residuals), deviation, jnp.nan),
            standardize(jnp.ones_like(deviation), deviation * system.weights.root, jnp.inf),
        )
        values["tests"] = tuple(model.to_user(test) for test in tests)
    if "variances" in names or "blocks" in names:
        both = zip(("blocks", "variances"), system.covariance_blocks(factor), strict=True)
        values.update((name, value) for name, value in both if name in names)
    if "times" in names:
        right = jnp.broadcast_to(matrix[..., None], (*matrix.shape, params.shape[-1]))
        values["times"] = system.covariance_times(factor, right)
    return jax.tree.map(lambda leaf: choose(factor.singular, jnp.nan, leaf), values), factor


@program()
def _with_factor(model: Any, algebra: Any, linearizer: Any, own: Any) -> tuple[dict[str, Any], Any]:
    part, factors = members_last(own)
    values, factor = _statistics(model, algebra, linearizer, None, part, factors, _TOGETHER)
    return members_first(values), factor


@program()
def _times(
    model: Any, algebra: Any, linearizer: Any, inputs: Inputs, factor: Any, matrix: Any
) -> Any:
    system = model.system(members_last(inputs), algebra, linearizer)
    product = system.covariance_times(factor, matrix[..., None])
    return members_first(choose(factor.singular, jnp.nan, product))
