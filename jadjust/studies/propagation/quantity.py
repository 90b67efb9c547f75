"""The user's function of the result: its value, its linear covariance, and its value in trials."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from jadjust.arrays import PyTree, UserFunction
from jadjust.engine.fit import Fit
from jadjust.engine.jaxtools.closures import Closure, capture
from jadjust.engine.jaxtools.compiling import Effort, effort, program
from jadjust.errors import InputError
from jadjust.studies.montecarlo.subject import COLUMNS_AT_ONCE
from jadjust.studies.propagation.origin import Arguments

# Forward mode takes more functions, but holds a square matrix of this size.
_MOST_FORWARD = 1024


@dataclass(frozen=True)
class DerivedQuantity:
    """Arrays are flat, with an entry for each component."""

    function: Closure
    arguments: Arguments
    value: np.ndarray
    gradient: np.ndarray  # (components, arguments)
    period: np.ndarray  # 0 where it does not wrap

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.trace.shape

    def at(self, params: np.ndarray) -> np.ndarray:
        """For each row of flat parameters. An angle lies within half a turn of `value`."""
        with effort(Effort.MEDIUM):
            found = np.asarray(_in_trials(self.function, self.arguments.at(params)))
        if not self.period.any():
            return found
        with np.errstate(invalid="ignore"):  # what is not finite stays so, and is counted
            turns = np.round((found - self.value) / np.where(self.period, self.period, np.inf))
            return found - turns * self.period

    def slopes(self, parameters: int) -> np.ndarray:
        """By the parameters, (parameters, components). A point may be named twice."""
        found, own = np.zeros((parameters, len(self.value))), self.arguments.parameters
        np.add.at(found, own[own >= 0], self.gradient.T[own >= 0])
        return found

    def linear_covariance(self, fit: Fit) -> np.ndarray:
        """A priori. It is NaN for a component that has no derivative."""
        slopes = self.slopes(fit._source.layout.size)
        is_smooth = np.isfinite(slopes).all(axis=0)
        slopes = np.where(is_smooth, slopes, 0.0)
        # The width for which the subject has compiled a program already.
        width, count = min(COLUMNS_AT_ONCE, len(slopes)), len(self.value)
        whole = np.pad(slopes, ((0, 0), (0, -count % width)))
        parts = [fit.covariance_times(part) for part in np.hsplit(whole, whole.shape[1] // width)]
        product = slopes.T @ np.hstack(parts)[:, :count]
        return np.where(np.outer(is_smooth, is_smooth), product, np.nan)


def quantity_of(function: UserFunction, arguments: Arguments, period: ArrayLike) -> DerivedQuantity:
    if not callable(function):
        raise InputError(
            f"the second argument must be the function to propagate, not {type(function).__name__}"
        )
    closure = capture(function, "the function", *arguments.values)
    periods = _periods(period, closure.trace.shape)
    if closure.trace.calls_host:
        raise InputError("the function has a callback, and so no derivative; write it in jax.numpy")
    if jnp.iscomplexobj(closure.trace.jaxpr.outvars[0].aval):
        raise InputError("the function is complex; return its real and its imaginary part")
    with effort(Effort.LOW):
        gradient, value = map(np.asarray, _linearized(closure, arguments.values))
    if not value.size:
        raise InputError("the function returns an empty array; return at least one number")
    if not np.isfinite(value).all():
        raise InputError(
            f"the function gives {value[~np.isfinite(value)][0]} at the solution itself; "
            "it must be finite there"
        )
    return DerivedQuantity(closure, arguments, value, gradient, periods)


def _periods(period: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    try:
        periods = np.broadcast_to(np.asarray(period, float), shape).ravel()
    except (TypeError, ValueError):
        periods = np.array([np.nan])
    if not (np.isfinite(periods) & (periods >= 0)).all():
        raise InputError(
            f"period must be one number or fit the function's shape {shape}, with a full turn for "
            f"an angle and 0 for anything else, not {period!r}"
        )
    return periods


def _flat(function: Closure, arguments: tuple[PyTree, ...]) -> Array:
    return jnp.asarray(function(*arguments), float).ravel()


@program()
def _in_trials(function: Closure, arguments: tuple[PyTree, ...]) -> Array:
    return jax.vmap(lambda one: _flat(function, one))(arguments)


@program()
def _linearized(function: Closure, arguments: tuple[PyTree, ...]) -> tuple[Array, Array]:
    flat, restore = ravel_pytree(arguments)
    jacobian = jax.jacfwd if len(flat) <= _MOST_FORWARD else jax.jacrev
    return jacobian(lambda x: (_flat(function, restore(x)),) * 2, has_aux=True)(flat)
