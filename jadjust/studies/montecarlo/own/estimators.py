"""A user's whole estimator, run on the trials of a study."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jadjust.arrays import PyTree, Values, array_module
from jadjust.engine.batch.paths import OutsideEstimate
from jadjust.engine.fit import Fit
from jadjust.engine.problem.conditions import Conditions
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.parameters import ParameterLayout, as_params
from jadjust.engine.solve import fits_of
from jadjust.engine.status import Status
from jadjust.errors import InputError, quietly
from jadjust.studies.montecarlo.own.checks import name_of, traced
from jadjust.studies.montecarlo.subject import Subject

_FORM = "estimator(problem, start), or be given with jit=False"
_TRIALS_AT_ONCE = 64  # a loop under vmap waits for the slowest of these


@dataclass(frozen=True)
class OwnEstimator:
    """A whole estimator of your own, for the `estimators` of a study.

    Args:
        function: `function(problem, start)` adjusts one trial. `problem` is the `Problem` with
            that trial's observations, and `start` the true parameters. It returns a `Fit`, or the
            parameters, or a pair of them and the weight factors. Parameters that are not finite
            mark a trial that failed.
        jit: Whether it is a pure JAX function, which is compiled for many trials at once. Any
            other, such as one that calls SciPy, is called for one trial after another.

    Raises:
        InputError: If `function` cannot be called.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp, numpy as np
        >>> median = ja.OwnEstimator(lambda problem, start: jnp.median(problem.observed))
        >>> mean = ja.Problem(lambda x: x * jnp.ones(9), np.zeros(9))
        >>> result = ja.study(mean, 0.0, estimators={"median": median}, outliers=0)
        >>> round(result.rows[0]["efficiency"], 1)
        0.7
    """

    function: Callable[[Problem, PyTree], object]
    jit: bool = True

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"OwnEstimator needs a function, not {self.function!r}")

    def __str__(self) -> str:
        return f"own {name_of(self.function)}"


@dataclass(eq=False)
class EstimatorRunner:
    """Adjusts chunks of one subject's trials with one estimator."""

    estimator: OwnEstimator
    subject: Subject

    def check(self) -> None:
        if isinstance(self.subject.problem, Conditions):
            raise InputError("an estimator of your own needs observation equations, not conditions")
        if self.estimator.jit:
            traced(self._one, self._what, _FORM, self.subject.exact)

    def __call__(self, observed: Values) -> Fit:
        subject = self.subject
        with quietly():
            if self.estimator.jit:
                found = self._compiled(observed)
            else:
                each = map(self._one, np.array(observed))
                found = OutsideEstimate(*map(np.stack, zip(*each, strict=True)))
            return fits_of(found, subject.problem, subject.truth, observed, subject.linearizer)

    @property
    def _what(self) -> str:
        return f"the estimator {name_of(self.estimator.function)}"

    @cached_property
    def _compiled(self) -> Callable[[Values], OutsideEstimate]:
        return jax.jit(lambda rows: jax.lax.map(self._one, rows, batch_size=_TRIALS_AT_ONCE))

    def _one(self, observed: Values) -> OutsideEstimate:
        subject, xp = self.subject, jnp if self.estimator.jit else np
        problem = copy.copy(subject.problem)
        problem.observed = observed.reshape(problem.structure.shape)
        found = self.estimator.function(problem, jax.tree.map(xp.array, subject.truth))
        counts = [xp.asarray(value, np.int32) for value in (int(Status.CONVERGED), 0, 0)]
        if isinstance(found, Fit):
            counts = [found.status, found.iterations, found.reweightings]
            found = found.params, found.weight_factors
        elif not isinstance(found, tuple) or len(found) != 2 or self._are_params(found):
            found = found, xp.ones(observed.shape)
        params, factors = found
        if not self._are_params(params) or np.size(factors) != observed.size:
            raise InputError(
                f"{self._what} must return a Fit, parameters in the shape of the start, or a pair "
                f"of those and {observed.size} weight factors"
            )
        flat = ParameterLayout.of(subject.truth).flatten(as_params(params))
        return OutsideEstimate(flat, array_module(factors).asarray(factors, float).ravel(), *counts)

    def _are_params(self, value: object) -> bool:
        try:
            return ParameterLayout.of(as_params(value)) == ParameterLayout.of(self.subject.truth)
        except InputError:
            return False
