"""Pope's test: data snooping where the sigmas are known only up to a factor."""

import math
from dataclasses import field
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadjust.arrays import Values, is_traced
from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.equations.system import factored, standardize
from jadjust.engine.jaxtools.pytrees import pytree
from jadjust.engine.problem.definition import MOST_COMPONENTS
from jadjust.engine.reliability import ALPHA, tau_alpha
from jadjust.engine.robust.weight_functions import (
    BuiltInFunction,
    check_positive,
    smallest_scale,
    worst_beyond,
)
from jadjust.errors import InputError

# Critical values are tabled for every dof up to this, and as often again, evenly in 1/dof, beyond.
# Between those, a straight line is right to eight digits.
_EXACT_UP_TO = 256
_DOFS = np.concatenate(
    [np.arange(_EXACT_UP_TO), _EXACT_UP_TO / np.linspace(1, 1e-9, _EXACT_UP_TO + 1)]
)
# So many simulated maxima lie beyond the critical value, which makes its level right to 2%.
_BEYOND = 2500
_LEAST_OVERALL = 0.001  # which takes 2.5 million trials
TRIALS_AT_ONCE = 256


@pytree
class Tau(BuiltInFunction):
    """Iterative data snooping with Pope's test, for sigmas that are known only up to a factor.

    Each reweighting rejects the one observation with the largest τ = w/σ̂₀, if that exceeds the
    critical value for the degrees of freedom that are left. Give at most one of the settings.

    Args:
        alpha: The probability with which one sound observation exceeds its critical value. The
            default is 0.001.
        k0: A fixed critical value of τ instead.
        overall: The probability with which a sound adjustment loses any observation. The critical
            value of the largest τ is then simulated for the problem at hand.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> readings = [10.1, 9.9, 10.0, 10.2, 9.8, 10.0, 15.0]
        >>> lengths = ja.Problem(lambda x: x * jnp.ones(7), readings)  # no sigma is needed
        >>> print(ja.solve(lengths, 10.0, robust=ja.Robust(ja.Tau())).weight_factors)
        [1. 1. 1. 1. 1. 1. 0.]

    Reference: Pope (1976), The statistics of residuals and the detection of outliers.
    """

    alpha: float | None = None
    k0: float | None = None
    overall: float | None = None
    # The critical τ², or its like for a vector, by the test's components and by `_DOFS`.
    _critical: Values = field(init=False, repr=False, compare=False)
    usual = {"floor": 0.0, "margin": 0.0}
    schemes = ("cumulative",)

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if len(given) > 1:
            raise InputError("give only one of alpha, k0 and overall")
        for name, value in given.items():
            if is_traced(value):
                raise InputError(f"{name} of Tau must be a plain number; make it outside jit")
            check_positive(name, value)
            if name != "k0" and value >= 1:
                raise InputError(f"{name} is a probability, and must be below 1, not {value}")
        if self.overall is not None and self.overall < _LEAST_OVERALL:
            raise InputError(f"overall is simulated only from {_LEAST_OVERALL} up; give alpha")
        if not given:
            vars(self)["alpha"] = ALPHA
        table = _critical_squares(float(self.alpha or ALPHA))
        if self.k0 is not None:
            table = np.where(np.isfinite(table), float(self.k0) ** 2, np.inf)
        vars(self)["_critical"] = table

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        """`a` holds each τ over its critical value."""
        return jnp.where(worst_beyond(a, 1.0), 0.0, 1.0)

    def _limits(self, chi_square: Array, dof: Array, noise: Array) -> Array:
        """What w², and the chi-square of two or three components, may reach: (3, B)."""
        beyond = _EXACT_UP_TO * (2 - _EXACT_UP_TO / jnp.maximum(dof, _EXACT_UP_TO))
        place = jnp.where(dof < _EXACT_UP_TO, jnp.maximum(dof, 0), beyond)
        table, below = jnp.asarray(self._critical), jnp.floor(place).astype(jnp.int32)
        low, high = table[:, below], table[:, below + 1]
        critical = jnp.where(jnp.isfinite(low), low + (high - low) * (place - below)[None], low)
        variance = jnp.maximum(chi_square / jnp.maximum(dof, 1), smallest_scale(noise) ** 2)
        return critical * variance[None]


@lru_cache(maxsize=16)
def _critical_squares(alpha: float) -> np.ndarray:
    """A test's share of vᵀPv has a beta distribution. With no dof beside it, it cannot fail."""
    from scipy.special import betainccinv

    components = np.arange(1, MOST_COMPONENTS + 1)[:, None]
    rest = _DOFS[None] - components
    shares = betainccinv(components / 2, np.maximum(rest, 1) / 2, alpha)
    return np.where(rest > 0, shares * _DOFS[None], np.inf)


def trials_for(overall: float) -> int:
    return TRIALS_AT_ONCE * math.ceil(_BEYOND / overall / TRIALS_AT_ONCE)


def largest_taus(system: LeastSquares, params: Array, trials: int) -> Array:
    """The largest |τ| in each of so many sound adjustments, linearized at one member's `params`."""
    factor, local = factored(system, params)
    deviation = system.residual_precision(factor, local).deviation

    def some(key: Array) -> Array:
        white = jax.random.normal(key, (len(deviation), TRIALS_AT_ONCE)) * system.present
        weighted = system.unwhitened(white)
        move = system.move(factor, gradient := system.gradient(local, weighted))
        left = weighted - system.weigh(system.effect(local, move))
        chi_square = (white**2).sum(0) - (gradient * move).sum(0)
        return abs(standardize(left, deviation, 0.0)).max(0) * jnp.sqrt(system.dof / chi_square)

    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), trials // TRIALS_AT_ONCE)
    return lax.map(some, keys).ravel()


def at_simulated_level(overall: float, maxima: np.ndarray, count: int, dof: int) -> Tau:
    """The test of each of `count` observations that fails in the share `overall` of `maxima`."""
    # Šidák's level errs on the safe side, and serves where there is nothing to simulate.
    safe = -math.expm1(math.log1p(-overall) / max(count, 1))
    if dof < 2 or not np.isfinite(maxima).all():
        return Tau(alpha=safe)
    level = tau_alpha(float(np.quantile(maxima, 1 - overall)), dof)
    return Tau(alpha=min(max(level, overall / count), overall))
