"""Chooses the paths that a batch takes, from the fastest to the most general."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import jax
import numpy as np

from jadjust import devices
from jadjust.arrays import Values, array_module, is_traced
from jadjust.engine.batch import costs, padded, paths
from jadjust.engine.batch.costs import Outlook
from jadjust.engine.equations.model import Inputs
from jadjust.engine.jaxtools.chunks import member_count
from jadjust.engine.jaxtools.compiling import Effort, effort
from jadjust.engine.jaxtools.dispatch import to_jax
from jadjust.engine.jaxtools.stages import In, Out, Route, Stage, power_of_two
from jadjust.engine.padded.padding import Padding, padding_of
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.plan import Analysis
from jadjust.engine.robust import shared_factor, sharing
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.high_breakdown import FromSubsets
from jadjust.errors import InputError
from jadjust.linalg.algebra import Algebra
from jadjust.linalg.lanes import Lanes

PathName = Literal["shared", "once", "lanes", "single"]
PATHS = get_args(PathName)
# A smaller batch is solved before a second program would have compiled.
_SMALL_BATCH = 16
# So few deferred members of a large network are solved sooner one by one than in an empty chunk.
_FEW_LARGE = 4
# With fewer observations, factoring again and again takes less time than compiling another path.
_ROBUST_ONCE_FROM = 500
# LLVM unrolls a shorter innermost loop whole, and then fails to vectorize it.
_FEWEST_LANES = 64
# In float64 values: what a chunk should keep in the cache, and what one call may hold.
_CPU_CHUNK, _CPU_CALL = 2**16, 2**21
# A value takes 8 bytes and has about four temporary copies. A chunk and a call may each take a
# quarter of the memory, which leaves the rest for the batch and its results.
_BYTES_A_VALUE = 8 * 4 * 4
# Nor is a chunk widened to the fewest lanes beyond this many values.
_LARGEST_CPU_CHUNK = 2**22
# The most members in a chunk and in a call. More would only pad small batches.
_CPU_MEMBERS, _ACCELERATOR_MEMBERS = (256, 2**14), (2**16, 2**20)
# A sparse factor and its inverse hold about so many values for each entry of the design matrix.
_SPARSE_FILL = 50
# The median of so many members is typical enough, and is found at once.
_SAMPLE = 33
# The members that fall back to a size class may add this share to the time of a long batch.
_MOST_DELAY = 0.1


def sizes(analysis: Analysis, algebra: Algebra | None) -> tuple[int, int]:
    """The members in a chunk and in a sub-batch. `algebra` is None for a shared factor."""
    pattern, entries = analysis.pattern, analysis.entries
    rows = sum(len(c) * d for c, d in zip(pattern.columns, analysis.heights, strict=True))
    working, low = 2 * entries + 3 * rows + 3 * pattern.size, _FEWEST_LANES
    if isinstance(algebra, Lanes):
        working += len(algebra.blank)
    elif algebra is not None:
        dense = pattern.size * (pattern.size + rows)
        working, low = working + (dense if analysis.is_dense else _SPARSE_FILL * entries), 1
    stored = 2 * (rows + pattern.size)
    room = devices.memory() / _BYTES_A_VALUE
    if devices.is_accelerator():
        chunk = power_of_two(room / working, 1, _ACCELERATOR_MEMBERS[0])
        return chunk, power_of_two(room / stored, chunk, _ACCELERATOR_MEMBERS[1])
    low = power_of_two(min(_LARGEST_CPU_CHUNK, room) / working, 1, low)
    chunk = power_of_two(min(_CPU_CHUNK, room) / working, low, _CPU_MEMBERS[0])
    return chunk, power_of_two(min(_CPU_CALL, room) / stored, chunk, _CPU_MEMBERS[1])


def general(
    analysis: Analysis,
    count: int,
    run: Callable[[Algebra, bool, In, Values, int], Out],
    iterations: float,
    outlook: Outlook,
    path: PathName | None = None,
) -> Route[In, Out]:
    """Lanes where they pay, then one at a time. `run(algebra, may_defer, ...)` is a stage."""
    lanes = analysis.lanes if (count > _SMALL_BATCH if path is None else path != "single") else None
    each = costs.alone(analysis) if lanes is None else costs.in_lanes(analysis)
    level = costs.effort_for(count * iterations * each, outlook, analysis)

    def in_lanes(members: int) -> Stage[In, Out] | None:
        if lanes is None or (members < count and members <= _FEW_LARGE and not analysis.is_dense):
            return None
        return Stage(partial(run, lanes, True), *sizes(analysis, lanes), level)

    def alone(_: int) -> Stage[In, Out]:
        chunk, sub_batch = sizes(analysis, analysis.single)
        # A short job has time to call the program of `solve` for each member.
        shape = (1, 1) if level is Effort.LOW else (chunk, sub_batch)
        return Stage(partial(run, analysis.single, False), *shape, level)

    return [in_lanes, alone]


def route(
    job: paths.Job,
    problem: Problem,
    analysis: Analysis,
    inputs: Inputs,
    path: PathName | None,
    outlook: Outlook,
) -> Route[Inputs, paths.Outcome]:
    if path is not None and path not in PATHS:
        raise InputError(f"path must be None or one of {PATHS}, not {path!r}")
    if job.robust and isinstance(job.robust.function, FromSubsets) and path in (None, "shared"):
        seconds = member_count(inputs) * costs.search(analysis, job.robust.function.subsets)
        if (modest := costs.after_search(outlook, seconds)) is not None:
            return _Batch(job, problem, analysis, inputs, modest).with_own_factors("single")
    batch = _Batch(job, problem, analysis, inputs, outlook)
    stages = batch.with_own_factors(path)
    may_freeze = (
        job.damping
        and not job.history
        and job.stop.rule == "sigma"
        and job.stop.max_iterations > 1
        and job.model.may_freeze
        and not job.linearizer.estimates
        and (job.robust is None or shared_factor.applies(job.robust, job.model))
    )
    freezes = may_freeze and (
        batch.count > _SMALL_BATCH if path is None else path in ("shared", "once")
    )
    shares = freezes and path != "once" and member_count(inputs.sigma, inputs.args) == 1
    if freezes and (job.robust is None or problem.observed.size > _ROBUST_ONCE_FROM):
        stages.insert(0, batch.once)
    # What a faster path has left, or a batch too small for one, may go to a size class.
    on_host = outlook is not costs.IN_ANOTHER_PROGRAM and not devices.is_accelerator()
    if on_host and (shares or path is None and batch.count <= _SMALL_BATCH):
        stages.insert(0, batch.in_size_class)
    stages = [batch.shared, *stages] if shares else stages
    return [batch.among_others, *stages] if on_host and outlook.problems > 1 else stages


_Stage = Stage[Inputs, paths.Outcome]


@dataclass(frozen=True)
class _Batch:
    """Builds the stages of one call. Each is told how many members reach it."""

    job: paths.Job
    problem: Problem
    analysis: Analysis
    inputs: Inputs
    outlook: Outlook

    @property
    def count(self) -> int:
        return member_count(self.inputs)

    @property
    def relatives(self) -> list[Robust]:
        """The job's estimators that share their program for own factors with this one."""
        others = () if self.job.model.correlations else self.outlook.estimators
        return sharing.relatives(self.job.robust, others)

    @property
    def is_common(self) -> bool:
        """Whether one of those needs that program for all its members."""
        return any(not shared_factor.applies(one, self.job.model) for one in self.relatives)

    def seconds(self, each: float, robust: Robust | None) -> float:
        return self.count * costs.iterations(robust) * each

    def effort(self, each: float, robust: Robust | None) -> Effort:
        return costs.effort_for(self.seconds(each, robust), self.outlook, self.analysis)

    def shared(self, _: int) -> _Stage:
        """The factor is taken at the solution of the problem's own observations."""
        job, inputs, algebra = self.job, self.inputs, self.analysis.shared
        own = self.problem.observed
        observed = _complete(jax.lax.stop_gradient(own) if is_traced(own) else own, inputs)
        one = inputs._replace(start=_typical(inputs.start), observed=observed)
        plain, each = replace(job, robust=None), costs.on_shared_factor(self.analysis)
        level, shape = self.effort(each, job.robust), sizes(self.analysis, None)
        once = costs.effort_for(costs.alone(self.analysis), self.outlook, self.analysis)
        with effort(level if level is Effort.FULL else once):
            factor = tested = paths.shared_reference(plain, algebra, one)
            if job.robust is not None and shared_factor.needs_tests(job.robust):
                tested = paths.with_tests(plain, algebra, one, factor)
        if job.robust is None or level is Effort.FULL or not self.outlook.is_known:
            return Stage(partial(paths.frozen_factors, job, algebra, tested), *shape, level)

        def in_two_programs(part: Inputs, wanted: Values, chunk: int) -> paths.Outcome:
            with effort(self.effort(each, None)):
                found = paths.frozen_factors(plain, algebra, factor, part, wanted, chunk)
            return paths.from_least_squares(job, algebra, tested, part, found, chunk)

        return Stage(in_two_programs, *shape, level)

    def once(self, _: int) -> _Stage:
        algebra = self.analysis.lanes or self.analysis.single
        each = costs.in_lanes if isinstance(algebra, Lanes) else costs.alone
        run = partial(paths.frozen_factors, self.job, algebra, None)
        return Stage(
            run, *sizes(self.analysis, algebra), self.effort(each(self.analysis), self.job.robust)
        )

    @property
    def padding(self) -> Padding | None:
        """The problem in its size class, if the job can run there."""
        if self.job.history or not padded.suits(self.job.linearizer, self.job.robust):
            return None
        return padding_of(self.problem, self.analysis.plan.layout)

    def among_others(self, members: int) -> _Stage | None:
        """A short batch of one of several problems compiles no program of its own."""
        padding, outlook = self.padding, self.outlook
        if padding is None:
            return None
        if not costs.class_pays_among_others(
            padded.seconds(padding, self.job.robust, members), outlook
        ):
            return None
        adjustments = math.ceil(outlook.problems * outlook.repeats * members)
        return self._one_by_one(padding, outlook._replace(problems=adjustments))

    def in_size_class(self, members: int) -> _Stage | None:
        job, padding = self.job, self.padding
        if (
            padding is None
            or self.is_common
            or not padded.pays(padding, job.robust, members, self.outlook)
        ):
            return None
        delay = padded.seconds(padding, job.robust, members)
        each = costs.on_shared_factor(self.analysis)
        is_long = self.effort(each, job.robust) is Effort.FULL
        if is_long and delay > _MOST_DELAY * self.seconds(each, job.robust):
            return None
        return self._one_by_one(padding, self.outlook)

    def _one_by_one(self, padding: Padding, outlook: Outlook) -> _Stage:
        job = replace(self.job, model=padding.model(self.problem))
        return Stage(lambda one, *_: padded.solve_one(job, padding, one, outlook), 1, 1)

    def with_own_factors(self, path: PathName | None) -> Route[Inputs, paths.Outcome]:
        job, family = self.job, self.relatives
        iterations = max(map(costs.iterations, [job.robust, *family]))
        if family and job.robust is not None:
            job = replace(job, robust=to_jax(sharing.shared_with(job.robust, family)))

        def run(
            algebra: Algebra, may_defer: bool, part: Inputs, wanted: Values, chunk: int
        ) -> paths.Outcome:
            return paths.own_factors(job, algebra, part, wanted, chunk, may_defer)

        in_lanes, alone = general(self.analysis, self.count, run, iterations, self.outlook, path)

        def common(members: int) -> _Stage | None:
            stage = in_lanes(members)
            return stage and stage._replace(
                is_common=self.is_common, refills=job.robust is not None
            )

        return [common, alone]


def _typical(starts: Values) -> Values:
    """One start that a few bad ones cannot spoil."""
    xp = array_module(starts)
    few = xp.sort(xp.asarray(starts)[:_SAMPLE], axis=0)
    return few[len(few) // 2][None]


def _complete(observed: Values, inputs: Inputs) -> Values:
    if not is_traced(observed) and not np.isnan(observed).any():
        return observed.reshape(1, -1)
    xp = array_module(observed, inputs.observed)
    observed = xp.asarray(observed).reshape(1, -1)
    return xp.where(xp.isnan(observed), _typical(inputs.observed), observed)
