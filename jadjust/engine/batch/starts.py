"""What some estimators need before the reweighting loop: a start from subsets, or a simulation."""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import Values, is_traced, is_tracing
from jadjust.engine.batch import costs
from jadjust.engine.batch.costs import Outlook
from jadjust.engine.batch.paths import Job
from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.equations.model import Inputs, Model
from jadjust.engine.jaxtools.chunks import map_chunks, member_count
from jadjust.engine.jaxtools.compiling import effort, program
from jadjust.engine.jaxtools.dispatch import through_stages
from jadjust.engine.jaxtools.pytrees import members_last
from jadjust.engine.jaxtools.stages import Stage, power_of_two
from jadjust.engine.problem.plan import Analysis
from jadjust.engine.problem.stop import Stop
from jadjust.engine.robust import pope
from jadjust.engine.robust.high_breakdown import LTS, FromSubsets
from jadjust.engine.robust.subsets import choice, search
from jadjust.engine.status import Status
from jadjust.errors import InputError
from jadjust.linalg.algebra import NO_ALGEBRA, Algebra
from jadjust.linalg.shared import Shared

# Drawing one subset takes n·u² operations. With this many, the search takes about a minute.
_MOST_WORK = 10**8
_SECONDS_A_CALL = 0.5  # so that cores share a batch evenly, and Ctrl-C is soon heeded


class _Start(NamedTuple):
    params: Array
    factors: Array
    status: Array


def from_subsets(job: Job, analysis: Analysis, inputs: Inputs, outlook: Outlook) -> Inputs:
    """`inputs` with the start and the first weights that the job's estimator asks for."""
    if job.robust is None or not isinstance(function := job.robust.function, FromSubsets):
        return inputs
    _refuse_size(function, cast(Model, job.model), inputs)
    algebra = analysis.lanes or analysis.single
    each = costs.search(analysis, function.subsets)
    level = costs.effort_for(each * member_count(inputs), outlook, analysis)
    # What does not bear on the search must not give it another program.
    job, shared = Job(job.model, job.linearizer, Stop(), None, True, False), None
    goal, count = (
        search.Goal.of(function),
        search.LANES * math.ceil(function.subsets / search.LANES),
    )
    if member_count(inputs._replace(observed=inputs.sigma)) == 1 and _have_same_gaps(inputs):
        with effort(costs.effort_for(each, outlook, analysis)):
            shared = _drawn(job, inputs._replace(observed=inputs.observed[:1]), count)

    def run(part: Inputs, wanted: Values, _: int) -> _Start:
        return _searched(job, algebra, goal, shared, part, wanted, count, search.LANES)

    stage = Stage(run, 1, power_of_two(_SECONDS_A_CALL / each, 1, search.LANES), level)
    found = through_stages([lambda _: stage], inputs, is_tracing() or is_traced(job, inputs))
    return inputs._replace(start=found.params, factors=found.factors)


def _have_same_gaps(inputs: Inputs) -> bool:
    if len(inputs.observed) == 1 or is_traced(inputs.observed):
        return len(inputs.observed) == 1
    gaps = inputs.observed != inputs.observed
    return bool((gaps == gaps[:1]).all())


def _refuse_size(function: FromSubsets, model: Model, inputs: Inputs) -> None:
    count, size = inputs.observed.shape[1], inputs.start.shape[1]
    if count * size**2 > _MOST_WORK:
        raise InputError(
            f"lts and mm search subsets, which is hopeless with {size} unknowns in {count} "
            "observations: hardly any is free of outliers. Use snooping, tau or the default"
        )
    if not isinstance(function, LTS) or function.h is None or is_traced(function.h):
        return
    defect = 0 if model.datum is None else len(model.datum.pins)
    needed = size - defect - model.plan.constraint_count
    if not is_traced(inputs.observed):
        count = int((inputs.observed == inputs.observed).sum(1).max())
    if not needed < (function.h * count if function.h < 1 else function.h) <= count:
        raise InputError(
            f"lts must keep more observations than the {needed} that just determine the unknowns, "
            f"and at most all {count}; h is {float(function.h):g}"
        )


def _system(job: Job, algebra: Algebra, part: Inputs) -> LeastSquares:
    return LeastSquares.of(cast(Model, job.model), part, algebra, job.linearizer)


@program("count")
def _drawn(job: Job, inputs: Inputs, count: int) -> Array:
    """The subsets of the one member in `inputs`."""
    part = members_last(inputs)
    return choice.determining(_system(job, NO_ALGEBRA, part), jnp.asarray(part.start), count)


@program("count", "chunk")
def _searched(
    job: Job,
    algebra: Algebra,
    goal: search.Goal,
    shared: Array | None,
    inputs: Inputs,
    wanted: Values,
    count: int,
    chunk: int,
) -> _Start:
    """One member after another, each from `count` subsets. Here the `chunk` is of subsets."""

    def one(part: Inputs, _: Array) -> _Start:
        system, start = _system(job, algebra, part), jnp.asarray(part.start)
        drawn = choice.determining(system, start, count) if shared is None else shared
        best = search.best_of(system, goal, start, drawn)
        # If no subset is regular, the loop is left with what tells why: nothing, or the NaNs.
        broken = 1.0 * ~jnp.isfinite(system.weights.scale(system.residuals(start)))
        factors = jnp.where(jnp.isfinite(best.objective)[None], best.factors, broken)
        return _Start(best.params, factors, jnp.full(1, Status.CONVERGED, jnp.int32))

    return map_chunks(one, 1, inputs, wanted)


def simulated_tau(
    job: Job, analysis: Analysis, inputs: Inputs, overall: float, dof: int
) -> pope.Tau:
    """Pope's test at the level that gives the one member in `inputs` this `overall` one."""
    trials = pope.trials_for(overall)
    seconds = trials * costs.on_shared_factor(analysis)
    with effort(costs.effort_for(seconds, Outlook(), analysis)):
        maxima = _largest_taus(job, analysis.shared, inputs, trials, pope.TRIALS_AT_ONCE)
    count = int((~np.isnan(inputs.observed)).sum())
    return pope.at_simulated_level(overall, np.asarray(maxima), count, dof)


@program("trials", "chunk")
def _largest_taus(job: Job, algebra: Algebra, inputs: Inputs, trials: int, chunk: int) -> Array:
    part = members_last(inputs)
    return pope.largest_taus(_system(job, Shared(algebra), part), jnp.asarray(part.start), trials)
