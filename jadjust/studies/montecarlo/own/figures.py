"""Figures that a user computes from each trial."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadjust.arrays import PyTree, Values
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.errors import InputError
from jadjust.studies.montecarlo.own.checks import check_shape, traced
from jadjust.studies.montecarlo.subject import Subject


@dataclass(frozen=True, eq=False)
class Trial:
    """One adjusted trial of a study, as a figure of your own is given it.

    Arrays of observations are flat, in the order of the study's `observations`.

    Attributes:
        params: The estimate, in the shape of the start.
        truth: The true parameters.
        errors: Estimate minus truth, of the study's `parameters`.
        observed: The simulated observations.
        sigma: Their sigmas.
        residuals: Adjusted minus observed.
        weight_factors: What the estimator divided each variance by.
        planted: The outlier in each observation, in sigmas, and 0 where there is none.
        chi_square: vᵀPv with the final weights.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp, numpy as np
        >>> def is_far(trial: ja.Trial):
        ...     return abs(trial.errors[0]) > 1.96 / 3
        >>> mean = ja.Problem(lambda x: x * jnp.ones(9), np.zeros(9))
        >>> result = ja.study(mean, 0.0, estimators="ls", outliers=0, figures={"far": is_far})
        >>> round(result.rows[0]["far"], 2)
        0.05
    """

    params: PyTree
    truth: PyTree
    errors: Array
    observed: Array
    sigma: Array
    residuals: Array
    weight_factors: Array
    planted: Array
    chi_square: Array
    _subject: Subject

    def point(self, name: str) -> Array:
        """The adjusted x, y and z of a network's point, and NaN for one that it lacks.

        Args:
            name: The point's name.
        """
        return self._coordinates(name, self.params)

    def true_point(self, name: str) -> Array:
        """The true x, y and z of a network's point.

        Args:
            name: The point's name.
        """
        return self._coordinates(name, self.truth)

    def _coordinates(self, name: str, params: PyTree) -> Array:
        if name not in (points := self._subject.names.points):
            raise InputError(f"a figure asks for point {name!r}, but the study has none so named")
        indices, fixed = points[name]
        return jnp.where(indices >= 0, jnp.asarray(params)[indices], fixed)


FigureFunction = Callable[[Trial], ArrayLike]


class TrialArrays(NamedTuple):
    """Of one trial, or with a leading axis of trials. All are flat."""

    params: Values
    observed: Values
    residuals: Values
    weight_factors: Values
    planted: Values
    chi_square: Values


@dataclass(eq=False)
class OwnFigures:
    functions: Mapping[str, FigureFunction]
    subject: Subject

    def __call__(self, trials: TrialArrays) -> Array:
        """(figures, trials)."""
        return self._compiled(trials)

    @cached_property
    def are_events(self) -> list[bool]:
        """Whether each is true or false. Asking this checks them."""
        found = []
        for name, function in self.functions.items():
            what = f"the figure {name!r}"
            value = traced(
                lambda one, function=function: function(self._trial(one)),
                what,
                "figure(trial)",
                self.exact,
            )
            check_shape(value, what, (), "one number or truth value for a trial")
            found.append(value.dtype == bool)
        return found

    @cached_property
    def origins(self) -> np.ndarray:
        """What is taken off each before it is squared: its value in a trial without errors."""
        values = np.asarray(self(TrialArrays(*(np.asarray(part)[None] for part in self.exact))))[
            :, 0
        ]
        return np.where(np.isfinite(values) & ~np.array(self.are_events), values, 0.0)

    @property
    def exact(self) -> TrialArrays:
        exact = self.subject.exact
        truth = ParameterLayout.of(self.subject.truth).flatten(self.subject.truth)
        none = np.zeros_like(exact)
        return TrialArrays(truth, exact, 0 * exact, 1.0 * ~np.isnan(exact), none, np.zeros(()))

    def made_up(self, count: int) -> TrialArrays:
        """Trials with errors of all sizes, by which a checkpoint can tell that a figure changed."""
        subject, exact = self.subject, self.exact
        spread = np.geomspace(0.1, 30, count)[:, None]

        def scattered(columns: int, phase: float) -> np.ndarray:
            return spread * np.sin(phase + np.arange(count * columns).reshape(count, -1) ** 2.0)

        errors, residuals, planted = (scattered(len(exact.observed), phase) for phase in range(3))
        sigmas = np.pad(subject.deviations, (0, len(exact.params) - len(subject.deviations)))
        return TrialArrays(
            params=exact.params[None] + sigmas[None] * scattered(len(sigmas), 3),
            observed=exact.observed[None] + subject.sigma[None] * errors,
            residuals=exact.residuals[None] + subject.sigma[None] * residuals,
            weight_factors=exact.weight_factors[None] / np.maximum(abs(residuals), 1),
            planted=np.where(abs(planted) > 2, planted, 0.0),
            chi_square=(residuals**2).sum(1),
        )

    @cached_property
    def _compiled(self) -> Callable[[TrialArrays], Array]:
        def of_one(arrays: TrialArrays) -> Array:
            trial = self._trial(arrays)
            return jnp.stack([jnp.asarray(f(trial), float) for f in self.functions.values()])

        return jax.jit(jax.vmap(of_one, out_axes=1))

    def _trial(self, arrays: TrialArrays) -> Trial:
        subject, layout = self.subject, ParameterLayout.of(self.subject.truth)
        params, observed, *rest = map(jnp.asarray, arrays)
        errors = (params - layout.flatten(subject.truth))[: len(subject.deviations)]
        truth, sigma = jax.tree.map(jnp.asarray, (subject.truth, subject.sigma))
        residuals, factors, planted, chi_square = rest
        own = residuals, factors, planted, chi_square
        return Trial(layout.unflatten(params), truth, errors, observed, sigma, *own, subject)
