"""The adjustment that the trials repeat, from any of the four things that `propagate` takes."""

from typing import NamedTuple

import jax
import numpy as np

from jadjust.arrays import PyTree
from jadjust.engine.fit import Fit
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.robust.estimators import Robust, estimator
from jadjust.engine.solve import solve
from jadjust.engine.status import Status
from jadjust.errors import InputError, NotSolvedError, quietly
from jadjust.network.adjustment.result import Adjustment, adjust
from jadjust.network.network import Network
from jadjust.studies.arguments import PosedProblem
from jadjust.studies.montecarlo.subject import Subject, subject_of

Adjustable = Network | Adjustment | Problem | Fit

# With less of its weight an observation's sigma has more than tripled. It was found wrong, and
# trials in which it is good would promise a precision that the survey does not have.
REJECTED = 0.1
_WRONG_BEYOND = 3.0  # sigmas; a trimmed observation with a smaller residual is a good one
# In sigmas. Adjusted observations give their own solution again far more closely than this.
_SAME_SOLUTION = 0.01
# Of the largest value: what rounding may add, which matters where a constraint leaves no sigma.
_ROUNDING = 1e-13


class Arguments(NamedTuple):
    """What the user's function is called with. Fixed coordinates are among them."""

    values: tuple[PyTree, ...]  # at the solution
    parameters: np.ndarray  # for each of the flattened values its parameter, or -1 if it is fixed

    def at(self, params: np.ndarray) -> tuple[PyTree, ...]:
        """The same for each row of flat parameters, with a leading axis of trials."""
        layout = ParameterLayout.of(self.values)
        fixed = layout.flatten(self.values)
        return layout.unflatten(np.where(self.parameters >= 0, params[:, self.parameters], fixed))


class Origin(NamedTuple):
    fit: Fit
    arguments: Arguments
    robust: Robust | None  # of the trials
    aposteriori: bool = False  # how it reports its own sigmas
    adjustment: Adjustment | None = None
    is_trimmed: bool = False  # whether it has discarded good observations by design

    @property
    def rejected(self) -> np.ndarray:
        """The mask of the observations that the robust estimator found wrong."""
        sizes = abs(np.asarray(self.fit.residuals) / self.fit._source.problem.sigma)
        there = sizes > _WRONG_BEYOND if self.is_trimmed else ~np.isnan(sizes)
        return there & (np.asarray(self.fit.weight_factors) < REJECTED)


def origin_of(
    given: Adjustable, names: tuple[str, ...], start: PyTree, robust: Robust | str | bool | None
) -> Origin:
    """Adjusts a network or a problem. With `robust` None, a result keeps its own estimator."""
    if not isinstance(given, Adjustable):
        raise InputError(
            "propagate takes a Network, an Adjustment, a Problem or a Fit, not "
            f"{type(given).__name__}; read a file with jadjust.read(path)"
        )
    if (start is None) == isinstance(given, Problem):
        raise InputError("give start= with a Problem, and with nothing else")
    chosen = _reweighting(robust)
    if isinstance(given, Network | Adjustment):
        with quietly():
            result = adjust(given, robust=chosen) if isinstance(given, Network) else given
        return _of_network(result, names, result.settings.reweighting if robust is None else chosen)
    if names:
        raise InputError(
            "only a network has names; the function of a Problem or a Fit takes the parameters, "
            "and a Problem's start is given as start="
        )
    with quietly():
        fit = solve(given, start, robust=chosen) if isinstance(given, Problem) else given
    if robust is None and fit._factors is not None:
        raise InputError(
            "this Fit is robust, but does not keep its estimator; give it again as robust=, "
            'or robust="ls" for trials by least squares'
        )
    return _of_fit(fit, chosen)


def subject_at(origin: Origin) -> Subject:
    """The problem whose observations are the adjusted ones, without those that were rejected."""
    fit, source = origin.fit, origin.fit._source
    params = jax.tree.map(np.asarray, fit.params)
    adjusted = np.asarray(source.problem.observed) + np.asarray(fit.residuals)
    problem = source.problem.replace(observed=np.where(origin.rejected, np.nan, adjusted))
    subject, _ = subject_of(PosedProblem(problem, params), source.linearizer)
    was, now = map(source.layout.flatten, (params, subject.truth))
    rounding = _ROUNDING * (np.abs(was).max() + subject.deviations.max())
    moved = np.abs(now - was) > _SAME_SOLUTION * subject.deviations + rounding
    misfit = np.abs(subject.exact - np.ravel(problem.observed)) > _SAME_SOLUTION * subject.sigma
    if moved.any() or misfit.any():
        raise InputError(
            "this Fit does not solve the observations that it holds, as happens with a member of "
            "a batch; give problem.replace(observed=...) and start= in its place"
        )
    return subject


def _reweighting(robust: Robust | str | bool | None) -> Robust | None:
    if isinstance(robust, Robust):
        return robust
    if robust is None or robust is False:
        return None
    return estimator("default" if robust is True else robust)


def _of_network(result: Adjustment, names: tuple[str, ...], robust: Robust | None) -> Origin:
    if not result.converged:
        raise NotSolvedError(f"there is no solution to propagate: {result.advice}")
    slots, values = result._slots(names), result._solution.values
    given = tuple(
        values[own] if str(name) in result.network.points else np.asarray(values[own[0]])
        for name, own in zip(names, slots, strict=True)
    )
    arguments = Arguments(given, result.layout.parameter_of[np.concatenate(slots)])
    trims = (own := result.settings.reweighting) is not None and own._trims
    return Origin(result.fit, arguments, robust, result.aposteriori and not trims, result, trims)


def _of_fit(fit: Fit, robust: Robust | None) -> Origin:
    if fit.status.ndim:
        raise InputError("this Fit is a batch; propagate takes one adjustment, from ja.solve")
    if not fit.converged:
        why = Status(int(fit.status)).message
        raise NotSolvedError(f"there is no solution to propagate: {why}")
    if not (size := fit._source.layout.size):
        raise InputError(
            "these conditions have no parameters; make the quantity a parameter, with one more "
            "condition that ties it to the observations"
        )
    arguments = Arguments((jax.tree.map(np.asarray, fit.params),), np.arange(size))
    return Origin(fit, arguments, robust, is_trimmed=robust is not None and robust._trims)
