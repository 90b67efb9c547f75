"""Chooses the paths that a batch takes, from the fastest to the most general."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadjust.arrays import is_traced
from jadjust.engine.batch import paths
from jadjust.engine.equations.model import Inputs
from jadjust.engine.jaxtools.chunks import member_count
from jadjust.engine.jaxtools.dispatch import Stage, power_of_two
from jadjust.engine.problem.plan import Analysis
from jadjust.engine.robust import shared_factor
from jadjust.errors import InputError

PATHS = ("shared", "once", "lanes", "single")
# A smaller batch is solved before a second program would have compiled.
_SMALL_BATCH = 16
# LLVM unrolls a shorter innermost loop whole, and then fails to vectorize it.
_FEWEST_LANES = 64
# In float64 values: what a chunk should keep in the cache, and what one call may hold.
_CPU_CHUNK, _CPU_SLAB = 2**16, 2**21
_ACCELERATOR_CHUNK, _ACCELERATOR_SLAB = 2**25, 2**26

Route = list[Callable[[], Stage]]


def sizes(analysis: Analysis, algebra: Any) -> tuple[int, int]:
    """The members in a chunk and in a slab. `algebra` is None for a shared factor."""
    pattern = analysis.pattern
    entries = sum(c.size * d for c, d in zip(pattern.columns, analysis.heights, strict=True))
    rows = sum(len(c) * d for c, d in zip(pattern.columns, analysis.heights, strict=True))
    working, low = 2 * entries + 3 * rows + 3 * pattern.size, _FEWEST_LANES
    if algebra is not None and algebra is analysis.single:
        dense = pattern.size * (pattern.size + rows)
        working, low = working + (dense if analysis.is_dense else 50 * entries), 1
    elif algebra is not None:
        working += len(algebra.blank)
    low = power_of_two(2**23 / working, 1, low)
    stored = 2 * (rows + pattern.size)
    if jax.default_backend() != "cpu":
        chunk = power_of_two(_ACCELERATOR_CHUNK / working, 1, 2**16)
        return chunk, power_of_two(_ACCELERATOR_SLAB / stored, chunk, 2**20)
    chunk = power_of_two(_CPU_CHUNK / working, low, 256)
    return chunk, power_of_two(_CPU_SLAB / stored, chunk, 2**14)


def general(
    analysis: Analysis, count: int, run: Callable[..., Any], path: str | None = None
) -> Route:
    """Lanes where they pay, then one member at a time. `run(algebra, hands_on, ...)` is a stage."""

    def stage(algebra: Any, hands_on: bool) -> Stage:
        return Stage(lambda *given: run(algebra, hands_on, *given), *sizes(analysis, algebra))

    route: Route = [lambda: stage(analysis.single, False)]
    wants_lanes = count > _SMALL_BATCH if path is None else path != "single"
    if wants_lanes and analysis.lanes is not None:
        route.insert(0, lambda: stage(analysis.lanes, True))
    return route


def route(
    job: paths.Job, analysis: Analysis, inputs: Inputs, observed: Any, path: str | None
) -> Route:
    """`observed` is the problem's own, at whose solution the shared factor is taken."""
    if path is not None and path not in PATHS:
        raise InputError(f"path must be None or one of {PATHS}, not {path!r}")
    count = member_count(inputs)

    def own(algebra: Any, hands_on: bool, part: Inputs, wanted: Any, chunk: int) -> Any:
        return paths.own_factors(job, algebra, part, wanted, chunk, hands_on)

    def once() -> Stage:
        algebra = analysis.lanes or analysis.single
        return Stage(
            lambda *given: paths.frozen_factors(job, algebra, None, *given),
            *sizes(analysis, algebra),
        )

    def shared() -> Stage:
        one = inputs._replace(start=_typical(inputs.start), observed=_complete(observed, inputs))
        plain = replace(job, robust=None)
        factor = paths.shared_reference(plain, analysis.single, one)
        if job.robust is not None and shared_factor.needs_tests(job.robust):
            factor = paths.with_tests(plain, analysis.single, one, factor)
        return Stage(
            lambda *given: paths.frozen_factors(job, analysis.single, factor, *given),
            *sizes(analysis, None),
        )

    stages = general(analysis, count, own, path)
    may_freeze = (
        job.damping
        and not job.history
        and job.stop.rule == "sigma"
        and job.stop.max_iterations > 1
        and job.model.may_freeze
        and not job.linearizer.estimates
        and (job.robust is None or shared_factor.applies(job.robust, job.model))
    )
    if may_freeze and (count > _SMALL_BATCH if path is None else path in ("shared", "once")):
        if job.robust is None:
            stages.insert(0, once)
        if path != "once" and member_count(inputs.sigma, inputs.args) == 1:
            stages.insert(0, shared)
    return stages


def _typical(starts: Any) -> Any:
    """One start that a few bad ones cannot spoil."""
    xp: Any = jnp if is_traced(starts) else np
    few = xp.sort(xp.asarray(starts[:33]), axis=0)
    return few[len(few) // 2][None]


def _complete(observed: Any, inputs: Inputs) -> Any:
    xp: Any = jnp if is_traced(observed, inputs.observed) else np
    observed = xp.asarray(observed).reshape(1, -1)
    return xp.where(xp.isnan(observed), _typical(inputs.observed), observed)
