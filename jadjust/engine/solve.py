"""`solve`, `solve_batch` and `solve_conditions`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jadjust.arrays import is_traced, is_tracing
from jadjust.engine.batch import paths
from jadjust.engine.batch.members import many_members, one_member
from jadjust.engine.batch.routes import route
from jadjust.engine.derivatives.implicit import differentiable
from jadjust.engine.derivatives.tangents import held
from jadjust.engine.equations.condition_model import formulate
from jadjust.engine.equations.model import Inputs
from jadjust.engine.fit import Fit
from jadjust.engine.jaxtools.dispatch import through_stages, to_jax
from jadjust.engine.jaxtools.pytrees import as_pytree
from jadjust.engine.problem.conditions import Conditions
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Autodiff, Linearizer
from jadjust.engine.problem.parameters import ParameterLayout, as_params
from jadjust.engine.problem.plan import Analysis
from jadjust.engine.problem.stop import Stop
from jadjust.engine.quality.precision import FitInputs
from jadjust.engine.robust.settings import Robust
from jadjust.engine.status import Status
from jadjust.errors import InputError, NotConvergedWarning


def solve(
    problem: Problem,
    start: Any,
    *,
    linearizer: Linearizer | None = None,
    robust: Robust | None = None,
    stop: Stop | None = None,
    damping: bool = True,
    history: bool = False,
) -> Fit:
    """Adjust one problem from `start`, an array or any pytree of arrays.

    The method is Gauss-Newton. After a step that raises the cost or meets a NaN it uses
    Levenberg-Marquardt damping, unless `damping` is false. A failure gives a status and a
    `NotConvergedWarning`, never an exception. With `history`, `fit.history` records each iteration.
    """
    _check_problem(problem)
    start = _start(problem, start)
    layout = ParameterLayout.of(start)
    inputs = one_member(problem, start, layout)
    model, analysis = formulate(problem, layout)
    job = make_job(model, linearizer, robust, stop, damping, history)
    if isinstance(problem, Conditions):
        _refuse_gaps(problem, model.form.blocks)
        inputs = inputs._replace(start=model.with_adjusted(inputs.start, inputs.observed))
    outcome = solve_one(job, analysis, inputs)
    return finish(outcome, problem, job, layout, None)


def solve_batch(
    problem: Problem,
    start: Any,
    *,
    observed: Any = None,
    sigma: Any = None,
    args: tuple[Any, ...] | None = None,
    linearizer: Linearizer | None = None,
    robust: Robust | None = None,
    stop: Stop | None = None,
    damping: bool = True,
    history: bool = False,
    own_starts: bool | None = None,
    path: str | None = None,
) -> Fit:
    """Adjust many versions of one problem. Every field of the result has a leading batch axis.

    `observed`, `sigma`, `start` and each array in `args` may have a leading axis of members;
    what has none is shared. NaN in `observed` is a missing observation. A member that fails gets
    its own status and changes no other.

    `own_starts` says whether `start` has the batch axis, where its shape leaves that open.
    `path` names the first linear-algebra path to try ("shared", "once", "lanes" or "single"),
    for tests and timings; results agree on all.
    """
    _check_problem(problem)
    start = _start(problem, start)
    inputs, layout = many_members(problem, start, observed, sigma, args, own_starts)
    model, analysis = formulate(problem, layout)
    job = make_job(model, linearizer, robust, stop, damping, history)
    if isinstance(problem, Conditions):
        inputs = inputs._replace(start=model.with_adjusted(inputs.start, inputs.observed))
    outcome = solve_many(job, analysis, inputs, problem.observed, path)
    return finish(outcome, problem, job, layout, inputs)


def solve_conditions(
    condition: Callable[..., Any],
    observed: Any,
    sigma: Any = None,
    *,
    start: Any = None,
    covariance: Any = None,
    args: tuple[Any, ...] = (),
    constraints: Callable[..., Any] | None = None,
    pointwise: bool = False,
    constants: tuple[Any, ...] = (),
    linearizer: Linearizer | None = None,
    robust: Robust | None = None,
    stop: Stop | None = None,
    damping: bool = True,
    history: bool = False,
) -> Fit:
    """Adjust observations so that `condition(adjusted, params, *args) = 0`.

    Short for `solve(Conditions(...), start)`. Without `start` there are only observations.
    """
    problem = Conditions(
        condition,
        observed,
        sigma,
        covariance=covariance,
        args=args,
        constraints=constraints,
        pointwise=pointwise,
        constants=constants,
    )
    options: Any = {"linearizer": linearizer, "robust": robust, "stop": stop}
    return solve(problem, start, damping=damping, history=history, **options)


def solve_one(job: paths.Job, analysis: Analysis, inputs: Inputs) -> paths.Outcome:
    def run(job: paths.Job, inputs: Inputs) -> paths.Outcome:
        return paths.own_factors(job, analysis.single, inputs, np.ones(1, bool), 1, False)

    outcome = differentiable(run, job, analysis, inputs)
    return jax.tree.map(lambda leaf: leaf[0] if is_traced(leaf) else np.asarray(leaf)[0], outcome)


def solve_many(
    job: paths.Job, analysis: Analysis, inputs: Inputs, observed: Any, path: str | None
) -> paths.Outcome:
    def run(job: paths.Job, inputs: Inputs) -> paths.Outcome:
        traced = is_tracing() or is_traced(job, inputs, observed)
        job = job if traced else to_jax(job)
        return through_stages(route(job, analysis, inputs, held(observed), path), inputs, traced)

    return differentiable(run, job, analysis, inputs)


def make_job(
    model: Any, linearizer: Any, robust: Any, stop: Any, damping: bool, history: bool
) -> paths.Job:
    for name, value, kind, example in (
        ("linearizer", linearizer, Linearizer, "ja.Secant()"),
        ("robust", robust, Robust, "ja.Robust(ja.QDF())"),
        ("stop", stop, Stop, "ja.Stop(tolerance=1e-6)"),
    ):
        if value is not None and not isinstance(value, kind):
            raise InputError(f"{name} must be a {kind.__name__}, such as {example}, not {value!r}")
    linearizer = as_pytree(linearizer or Autodiff())
    return paths.Job(model, linearizer, stop or Stop(), robust, bool(damping), bool(history))


def finish(
    outcome: paths.Outcome,
    problem: Problem,
    job: paths.Job,
    layout: ParameterLayout,
    batch: Inputs | None,
) -> Fit:
    def shaped(values: Any) -> Any:
        return (
            None if values is None else values.reshape(values.shape[:-1] + problem.structure.shape)
        )

    warn_unless_converged(outcome.status)
    adjusted = None
    if isinstance(problem, Conditions):
        params, adjusted = outcome.params[..., : layout.size], outcome.params[..., layout.size :]
        history = outcome.history
        history = history and history._replace(params=history.params[..., : layout.size])
        outcome = outcome._replace(params=params, history=history)
    arrays = (
        layout.unflatten(outcome.params),
        shaped(outcome.residuals),
        outcome.chi_square,
        outcome.dof,
        outcome.iterations,
        outcome.status,
        outcome.history,
        outcome.reweightings,
        shaped(outcome.factors),
    )
    own = None if batch is None else (batch.sigma, batch.args)
    source = FitInputs(problem, job.linearizer, own, layout, adjusted)
    return Fit(*to_jax(arrays), source)  # type: ignore[call-arg]


def warn_unless_converged(status: Any) -> None:
    if is_traced(status) or not np.any(status):
        return
    if np.ndim(status) == 0:
        text = f"the adjustment did not converge: {Status(int(status)).message}"
    else:
        failed = np.flatnonzero(status)
        text = (
            f"{len(failed)} of {len(status)} members did not converge; see `status`. "
            f"The first is member {failed[0]}: {Status(int(status[failed[0]])).message}"
        )
    warnings.warn(text, NotConvergedWarning, stacklevel=4)


def _start(problem: Problem, start: Any) -> Any:
    if isinstance(problem, Conditions) and not jax.tree.leaves(start):
        return np.zeros(0)
    return as_params(start)


def _refuse_gaps(problem: Conditions, blocks: int) -> None:
    if blocks == 1 and not is_traced(problem.observed) and np.isnan(problem.observed).any():
        raise InputError(
            f"observation {int(np.argmax(np.isnan(problem.observed)))} is NaN, but the conditions "
            "need it; write them without it, or make it a parameter. Only with pointwise=True and "
            "no correlations between points is a point with a NaN left out"
        )


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"the first argument must be a ja.Problem, not {type(problem).__name__}; "
            "for a network, use `problem, start = network.problem()` or ja.adjust"
        )
