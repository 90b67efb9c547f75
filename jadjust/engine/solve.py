"""The public solvers."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import numpy as np
from numpy.typing import ArrayLike

from jadjust import devices
from jadjust.arrays import (
    PyTree,
    Values,
    is_traced,
    is_tracing,
    on_host,
)
from jadjust.engine.batch import costs, padded, paths, starts
from jadjust.engine.batch.jobs import SolverSettings, with_whole_history
from jadjust.engine.batch.members import many_members, one_member
from jadjust.engine.batch.routes import PathName, route
from jadjust.engine.derivatives.implicit import differentiable
from jadjust.engine.equations.condition_model import ConditionModel
from jadjust.engine.equations.model import Inputs, Model
from jadjust.engine.fit import Fit, NumpyFit, secured
from jadjust.engine.jaxtools.compiling import effort
from jadjust.engine.jaxtools.dispatch import through_stages, to_jax
from jadjust.engine.jaxtools.stages import enough_memory
from jadjust.engine.problem.capture import captured
from jadjust.engine.problem.conditions import Conditions
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.problem.parameters import ParameterLayout, as_params
from jadjust.engine.problem.plan import Analysis
from jadjust.engine.problem.stop import Stop
from jadjust.engine.quality.hazards import check_model
from jadjust.engine.quality.precision import FitInputs
from jadjust.engine.robust.estimators import Robust, rule_of
from jadjust.engine.status import Status
from jadjust.errors import InputError, NotConvergedWarning


def solve(
    problem: Problem,
    start: PyTree,
    *,
    linearizer: Linearizer | None = None,
    robust: Robust | None = None,
    stop: Stop | None = None,
    damping: bool = True,
    history: bool = False,
) -> Fit:
    """Adjust one problem by Gauss-Newton iteration.

    A failure gives a status and a `NotConvergedWarning`, never an exception. The call works under
    `jax.jit` and `jax.vmap`, and its result can be differentiated.

    Args:
        problem: A `Problem` or `Conditions`.
        start: The first parameters: an array, or any pytree of arrays.
        linearizer: How the Jacobian is found. The default is `Autodiff()`.
        robust: A reweighting, from `Robust` or `estimator`. The default is plain least squares.
        stop: When to end. The default is `Stop()`.
        damping: Whether Levenberg-Marquardt damping begins after a step that raises the cost or
            meets a NaN.
        history: Whether `fit.history` records each iteration, and the weights and standardized
            residuals of each reweighting.

    Returns:
        The solution, with statistics that are computed when they are asked for.

    Raises:
        InputError: If the start or the model does not fit the problem.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> def distances(point):
        ...     return jnp.hypot(point[0] - jnp.array([0.0, 6.0, 3.0]), point[1])
        >>> fit = ja.solve(ja.Problem(distances, [5.0, 5.0, 4.0], sigma=0.01), [2.0, 2.0])
        >>> print(fit.params.round(6), int(fit.dof))
        [3. 4.] 1
    """
    with devices.following(start), enough_memory():
        settings = SolverSettings(linearizer, robust, stop, damping, history)
        return _fit(*_solved(problem, start, settings))


def solve_on_host(
    problem: Problem, start: np.ndarray, linearizer: Linearizer | None, robust: Robust | None
) -> NumpyFit:
    """`solve` for callers that go on in NumPy, and that report a failure themselves."""
    outcome, source = _arranged(*_solved(problem, start, SolverSettings(linearizer, robust)))
    return secured(NumpyFit(*outcome, source))


def _solved(
    problem: Problem, start: PyTree, settings: SolverSettings
) -> tuple[paths.Outcome, FitInputs]:
    start = _start(problem, start)
    settings.check(problem)
    layout = ParameterLayout.of(start)
    inputs = one_member(problem, start, layout)
    problem, robust = captured(problem, layout), settings.robust
    robust = calibrated(robust, problem, start, settings.linearizer)
    settings, outlook = (
        settings._replace(robust=robust),
        costs.outlook_for(problem.structure, "solve"),
    )
    padding = padded.padding_for(problem, layout, outlook, (inputs, robust, settings.stop))
    suits = not settings.history and padded.suits(settings.linearizer, robust)
    if padding and suits and padded.pays(padding, robust, 1, outlook):
        job = settings.job(padding.model(problem))
        outcome = padded.solve_one(job, padding, inputs, outlook)
    else:
        job, analysis = settings.own_job(problem, layout)
        _refuse_gaps(problem, job.model)
        seconds = costs.iterations(job.robust) * costs.alone(analysis)

        def run(job: paths.Job, inputs: Inputs) -> paths.Outcome:
            with effort(costs.effort_for(seconds, outlook, analysis)):
                return paths.own_factors(job, analysis.single, inputs, np.ones(1, bool), 1, False)

        outcome = _outcome(run, job, analysis, inputs, outlook)
    outcome = jax.tree.map(lambda leaf: on_host(leaf)[0], outcome)
    return outcome, FitInputs(problem, job.linearizer, None, layout, rule=rule_of(robust))


def calibrated(
    robust: Robust | None, problem: Problem, start: PyTree, linearizer: Linearizer | None
) -> Robust | None:
    """`robust` with the critical value that it wants simulated for this problem, if any."""
    if robust is None or (overall := robust._overall_level) is None:
        return robust
    if is_tracing() or is_traced(problem, start, robust):
        raise InputError(
            "the critical value for tau's `overall` cannot be simulated under jit, vmap or grad; "
            "take `tau_alpha_each` from a study's critical values, and give it as alpha"
        )
    settings = SolverSettings(linearizer)
    plain, source = _solved(problem, start, settings)
    inputs = one_member(problem, start, source.layout)._replace(start=plain.params[None])
    job, analysis = settings.own_job(source.problem, source.layout)
    robust = copy.copy(robust)
    vars(robust)["function"] = starts.simulated_tau(job, analysis, inputs, overall, int(plain.dof))
    return robust


def solve_batch(
    problem: Problem,
    start: PyTree,
    *,
    observed: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    args: Sequence[PyTree] | None = None,
    linearizer: Linearizer | None = None,
    robust: Robust | None = None,
    stop: Stop | None = None,
    damping: bool = True,
    history: bool = False,
    own_starts: bool | None = None,
    path: PathName | None = None,
) -> Fit:
    """Adjust many versions of one problem, its members, at once.

    `observed`, `sigma`, `start` and each array in `args` may have a leading axis of members, and
    what has none is shared. A member that fails gets its own status and changes no other.

    Args:
        problem: A `Problem` or `Conditions`.
        start: The first parameters, for all members or for each.
        observed: In place of the problem's. NaN is a missing observation.
        sigma: In place of the problem's. The correlations stay.
        args: In place of the problem's, and built like them.
        linearizer: As for `solve`.
        robust: As for `solve`.
        stop: As for `solve`.
        damping: As for `solve`.
        history: As for `solve`.
        own_starts: Whether `start` has the axis of members, where its shape leaves that open.
        path: The first linear-algebra path to try, for tests and timings. Results agree on all.

    Returns:
        A `Fit` in which every field has a leading axis of members.

    Raises:
        InputError: If nothing has an axis of members, or the inputs differ in its length.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> twice = ja.Problem(lambda x: x * jnp.ones(2), [0.0, 0.0])
        >>> print(ja.solve_batch(twice, 0.0, observed=[[1.0, 2.0], [5.0, 9.0]]).params.round(6))
        [1.5 7. ]
    """
    with devices.following(start, observed, sigma, args):
        start = _start(problem, start, is_batch=True)
        inputs, layout = many_members(problem, start, observed, sigma, args, own_starts)
        settings = SolverSettings(linearizer, robust, stop, damping, history)
        settings.check(problem)
        problem = captured(problem, layout)
        if robust is not None and robust._overall_level is not None:
            typical = _fullest_member(problem, inputs, layout)
            settings = settings._replace(robust=calibrated(robust, *typical, linearizer))
        job, analysis = settings.own_job(problem, layout)
        outlook = costs.outlook_for(problem.structure, "batch")

        def run(job: paths.Job, inputs: Inputs) -> paths.Outcome:
            traced = is_tracing() or is_traced(job, inputs, problem.observed)
            job, expected = (job, costs.IN_ANOTHER_PROGRAM) if traced else (to_jax(job), outlook)
            stages = route(job, problem, analysis, inputs, path, expected)
            return through_stages(stages, inputs, traced)

        outcome, own = _outcome(run, job, analysis, inputs, outlook), (inputs.sigma, inputs.args)
        return _fit(outcome, FitInputs(problem, job.linearizer, own, layout, rule=rule_of(robust)))


def _fullest_member(
    problem: Problem, inputs: Inputs, layout: ParameterLayout
) -> tuple[Problem, PyTree]:
    """The problem and the start of the member for which a batch's critical value is simulated."""
    if is_traced(inputs):
        return problem, inputs.start  # which `calibrated` refuses
    present = ~np.isnan(inputs.observed)
    number = int(present.sum(1).argmax())
    if (present != present[number][None]).any():
        warnings.warn(
            "the members lack different observations, but tau's `overall` level is simulated only "
            "for the one that has the most; the others have fewer false alarms",
            stacklevel=3,
        )
    start, observed, sigma, args, _ = jax.tree.map(lambda leaf: leaf[number % len(leaf)], inputs)
    shape = problem.structure.shape
    own = problem.replace(observed=observed.reshape(shape), sigma=sigma.reshape(shape), args=args)
    return own, layout.unflatten(start)


def fits_of(
    estimate: paths.OutsideEstimate,
    problem: Problem,
    start: PyTree,
    observed: Values,
    linearizer: Linearizer,
) -> Fit:
    """The batch that another estimator has made of these flat observations, with its statistics."""
    layout = ParameterLayout.of(start)
    inputs = one_member(problem, start, layout)._replace(observed=observed)
    problem = captured(problem, layout)
    job = SolverSettings(linearizer).own_job(problem, layout)[0]
    source = FitInputs(problem, job.linearizer, (inputs.sigma, inputs.args), layout)
    return _fit(paths.evaluated(job, inputs, estimate), source)


def _outcome(
    run: Callable[[paths.Job, Inputs], paths.Outcome],
    job: paths.Job,
    analysis: Analysis,
    inputs: Inputs,
    outlook: costs.Outlook,
) -> paths.Outcome:
    """`run`, with all that comes before and after it for a problem's own programs."""

    def whole(job: paths.Job, inputs: Inputs) -> paths.Outcome:
        inputs = starts.from_subsets(job, analysis, inputs, outlook)
        return with_whole_history(lambda job: run(job, inputs), job)

    inputs = _with_unknowns(job.model, inputs)
    outcome = differentiable(whole, job, analysis, inputs)
    converged = on_host(outcome.status) == int(Status.CONVERGED)
    check_model(job.model, inputs, outcome.params, converged)
    return outcome


def _with_unknowns(model: Model | ConditionModel, inputs: Inputs) -> Inputs:
    """With conditions, the adjusted observations are unknowns too."""
    if isinstance(model, Model):
        return inputs
    return inputs._replace(start=model.with_adjusted(inputs.start, inputs.observed))


def _fit(outcome: paths.Outcome, source: FitInputs) -> Fit:
    _warn_unless_converged(outcome.status)
    outcome, source = _arranged(outcome, source)
    return secured(Fit(*to_jax(outcome), source))


def _arranged(outcome: paths.Outcome, source: FitInputs) -> tuple[paths.Outcome, FitInputs]:
    """In the shapes that the user gave."""
    params, history, size = outcome.params, outcome.history, source.layout.size
    tables = history._reweightings if history else ()
    if isinstance(source.problem, Conditions):
        params, source = params[..., :size], replace(source, adjusted=params[..., size:])
        history = history and history._replace(params=history.params[..., :size])
    shape = outcome.status.shape + source.problem.structure.shape
    if history is not None:
        own = source.problem.structure.shape
        tables = jax.tree.map(lambda table: table.reshape(table.shape[:-1] + own), tables)
        history = history._with_reweightings(*tables)
    outcome = outcome._replace(
        params=source.layout.unflatten(params),
        residuals=outcome.residuals.reshape(shape),
        factors=None if outcome.factors is None else outcome.factors.reshape(shape),
        history=history,
    )
    return outcome, source


def _warn_unless_converged(status: Values) -> None:
    if is_traced(status) or not np.any(status := np.asarray(status)):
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


def _start(problem: object, start: PyTree, is_batch: bool = False) -> PyTree:
    if not isinstance(problem, Problem):
        raise InputError(
            f"the first argument must be a ja.Problem, not {type(problem).__name__}; "
            "for a network, use `problem, start = network.problem()` or ja.adjust"
        )
    if isinstance(problem, Conditions) and not jax.tree.leaves(start):
        return np.zeros(0)
    return as_params(start, is_batch)


def _refuse_gaps(problem: Problem, model: Model | ConditionModel) -> None:
    needs_all = isinstance(model, ConditionModel) and model.form.blocks == 1
    if needs_all and not is_traced(problem.observed) and np.isnan(problem.observed).any():
        raise InputError(
            f"observation {int(np.argmax(np.isnan(problem.observed)))} is NaN, but the conditions "
            "need it; write them without it, or make it a parameter. Only with pointwise=True and "
            "no correlations between points is a point with a NaN left out"
        )
