"""Weight functions: the weight factor for each standardized residual a = |v̄|."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import Scalar, is_traced
from jadjust.engine.jaxtools.pytrees import pytree
from jadjust.engine.reliability import TIE
from jadjust.errors import InputError

Scheme = Literal["cumulative", "ordinary", "l1", "lts", "mm"]
ResidualKind = Literal["standardized", "sigma"]
ScaleKind = Literal["known", "mad", "start"]

# Where most residuals are 0, an estimated scale must not turn rounding errors into outliers. It
# stays above this, and so many times above those errors.
SMALLEST_SCALE, _ABOVE_ROUNDING = 1e-9, 100


class WeightFunction(Protocol):
    """Any pure JAX function from all of one member's |v̄| to as many weight factors."""

    def __call__(self, a: Array, /) -> Array: ...


class SchemeDefaults(TypedDict, total=False):
    """Settings of `Robust`."""

    scheme: Scheme
    residuals: ResidualKind
    margin: float
    tolerance: float
    floor: float
    scale: ScaleKind


class BuiltInFunction:
    """The base of the library's weight functions, each of which is a dataclass of settings."""

    # The settings of `Robust` that this function is meant for, where they are not Gargula's.
    usual: ClassVar[SchemeDefaults] = {}
    schemes: ClassVar[tuple[Scheme, ...]] = ("cumulative", "ordinary")  # that can apply it
    # Whether it leaves 1 at `k0` with zero slope, which makes the cumulative scheme very slow.
    smooth_at_k0: ClassVar[bool] = False
    # Once no factor changes by more than this, the ordinary scheme may extrapolate.
    extrapolates_below: ClassVar[float] = 0.0
    # Whether it raises its factors to a floor itself.
    _has_floor: ClassVar[bool] = False

    @property
    def creeps(self) -> bool:
        """Another name for `smooth_at_k0`, which released programs may use."""
        return self.smooth_at_k0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_positive(name, value)

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        """`reweighting` counts from 0, for settings that follow a schedule."""
        raise NotImplementedError


def check_positive(name: str, value: Scalar) -> None:
    is_number = is_traced(value) or (np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf")
    if not is_number or not (is_traced(value) or 0 < value < np.inf):
        raise InputError(f"{name} must be one positive number, not {value!r}")


@dataclass(frozen=True)
class _Ramp(BuiltInFunction):
    k0: Scalar = 2.0
    k: Scalar | Sequence[float] = 6.0

    def __post_init__(self) -> None:
        check_positive("k0", self.k0)
        if is_traced(self.k0, self.k):
            return
        if np.ndim(self.k) > 1 or np.size(self.k) == 0 or not np.all(np.greater(self.k, self.k0)):
            raise InputError(f"k must be a number or a list above k0 = {self.k0}, not {self.k!r}")
        if np.ndim(self.k):
            object.__setattr__(self, "k", tuple(np.asarray(self.k, float).tolist()))

    def _share(self, a: Array, reweighting: int | Array) -> Array:
        """How far `a` has come from k0 to k. The last k of a schedule holds from then on."""
        schedule = jnp.atleast_1d(jnp.asarray(self.k, float))
        k = schedule[jnp.minimum(reweighting, len(schedule) - 1)]
        return jnp.clip((a - self.k0) * (1 / (k - self.k0)), 0.0, 1.0)


@pytree
class QDF(_Ramp):
    """Gargula's quadratic weight function: 1 − (a − k0)²/(k − k0)² from `k0` to `k`, then 0.

    It leaves 1 with zero slope, so a good observation just beyond `k0` loses almost nothing.

    Args:
        k0: The residual, in sigmas, up to which the weight is full.
        k: The residual at which the weight reaches 0. A list gives one for each reweighting, and
            its last holds from then on.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> print(ja.QDF(k0=2, k=6)(jnp.array([1.0, 4.0, 7.0])).round(3))
        [1.   0.75 0.  ]

    Reference: Gargula (2007), A proposition of a new damping function as a component of the
    objective function in the adjustment resistant to gross errors.
    """

    smooth_at_k0 = True

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return 1 - self._share(a, reweighting) ** 2


@pytree
class HampelLinear(_Ramp):
    """A weight that falls in a straight line: (k − a)/(k − k0) from `k0` to `k`, then 0.

    Args:
        k0: The residual, in sigmas, up to which the weight is full.
        k: The residual at which the weight reaches 0. A list gives one for each reweighting, and
            its last holds from then on.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> print(ja.HampelLinear(k0=2, k=6)(jnp.array([1.0, 4.0, 7.0])).round(3))
        [1.  0.5 0. ]

    Reference: Gargula (2007), as for `QDF`, who calls it Hampel's function.
    """

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return 1 - self._share(a, reweighting)


@pytree
class Danish(BuiltInFunction):
    """The Danish method's weight function: exp(−rate·(a − k0)^power) beyond `k0`.

    Args:
        k0: The residual, in sigmas, up to which the weight is full.
        rate: How fast the weight falls; Gargula's l.
        power: The power of the excess; Gargula's g.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> print(ja.Danish()(jnp.array([1.0, 4.0, 7.0])).round(3))
        [1.    0.135 0.   ]

    Reference: Gargula (2007), as for `QDF`.
    """

    smooth_at_k0 = True
    k0: Scalar = 2.0
    rate: Scalar = 0.5
    power: Scalar = 2.0

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        excess = jnp.where(a > self.k0, a - self.k0, 1.0)
        return jnp.where(a > self.k0, jnp.exp(-self.rate * excess**self.power), 1.0)


@pytree
class Cutoff(BuiltInFunction):
    """Rejects at once every observation whose residual exceeds `k0`.

    Args:
        k0: The residual, in sigmas, beyond which the weight is 0.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> print(ja.Cutoff(k0=3)(jnp.array([1.0, 4.0, 7.0])).round(3))
        [1. 0. 0.]

    Reference: Gargula (2007), as for `QDF`, who calls it Huber's function.
    """

    k0: Scalar = 2.0

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return jnp.where(a > self.k0, 0.0, 1.0)


class _MEstimator(BuiltInFunction):
    # The floor is low enough for a blunder of a million sigmas to lose its pull.
    usual: ClassVar[SchemeDefaults] = {"scheme": "ordinary", "residuals": "sigma", "floor": 1e-8}
    # By then it is decided which of several minima the reweighting ends in.
    extrapolates_below = 1e-3


@pytree
class Huber(_MEstimator):
    """Huber's weight function: full weight up to `k0`, then k0/a, which is a constant pull.

    Args:
        k0: The residual, in sigmas, at which weights begin to fall. The default keeps 95% of
            the efficiency of least squares under normal noise.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> print(ja.Huber(k0=1.5)(jnp.array([1.0, 3.0, 6.0])).round(3))
        [1.   0.5  0.25]

    Reference: Huber (1964), Robust estimation of a location parameter.
    """

    # The loss is convex, so the minimum does not depend on the way there.
    extrapolates_below = 1.0
    k0: Scalar = 1.345

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return jnp.where(a > self.k0, self.k0 / jnp.maximum(a, self.k0), 1.0)


@pytree
class Hampel(_MEstimator):
    """Hampel's three-part weight function: Huber's at first, then falling to 0.

    The factor is k0/a from `k0` to `k1`, and that times (k − a)/(k − k1) up to `k`.

    Args:
        k0: The residual, in sigmas, up to which the weight is full.
        k1: The residual at which an observation's pull begins to fall.
        k: The residual at which the weight reaches 0.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> print(ja.Hampel(k0=2, k1=4, k=8)(jnp.array([1.0, 4.0, 5.0, 9.0])).round(3))
        [1.  0.5 0.3 0. ]

    Reference: Hampel, Ronchetti, Rousseeuw and Stahel (1986), Robust Statistics.
    """

    k0: Scalar = 2.0
    k1: Scalar = 4.0
    k: Scalar = 8.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced(self) and not self.k0 <= self.k1 < self.k:
            raise InputError(f"Hampel needs k0 ≤ k1 < k, not {self.k0}, {self.k1}, {self.k}")

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        descent = jnp.clip((self.k - a) / (self.k - self.k1), 0.0, 1.0)
        return jnp.where(a > self.k0, descent * self.k0 / jnp.maximum(a, self.k0), 1.0)


@pytree
class Tukey(_MEstimator):
    """Tukey's biweight: (1 − (a/k)²)² up to `k`, then 0.

    Args:
        k: The residual, in sigmas, at which the weight reaches 0. The default keeps 95% of the
            efficiency of least squares under normal noise.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> print(ja.Tukey(k=5)(jnp.array([0.0, 3.0, 7.0])).round(3))
        [1.   0.41 0.  ]

    Reference: Huber (1981), Robust Statistics, which describes Tukey's function.
    """

    k: Scalar = 4.685

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return biweight(a * (1 / self.k))


@pytree
class Cauchy(_MEstimator):
    """The weight function of Cauchy noise: 1/(1 + (a/k)²), which never reaches 0.

    Args:
        k: The residual, in sigmas, at which the weight is halved. The default keeps 95% of the
            efficiency of least squares under normal noise.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> print(ja.Cauchy(k=2)(jnp.array([0.0, 2.0, 6.0])).round(3))
        [1.  0.5 0.1]
    """

    k: Scalar = 2.385
    usual = _MEstimator.usual | {"floor": 1e-12}

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return 1 / (1 + (a * (1 / self.k)) ** 2)


@pytree
class IGG3(_Ramp):
    """The IGG III weight function: (k0/a)·((k − a)/(k − k0))² from `k0` to `k`, then 0.

    Args:
        k0: The standardized residual up to which the weight is full.
        k: The residual at which the weight reaches 0. A list gives one for each reweighting, and
            its last holds from then on.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> print(ja.IGG3(k0=2, k=6)(jnp.array([1.0, 4.0, 7.0])).round(3))
        [1.    0.125 0.   ]

    Reference: Yang Yuanxi's IGG III scheme of equivalent weights.
    """

    k0: Scalar = 2.5
    k: Scalar | Sequence[float] = 6.0
    usual = _MEstimator.usual | {"residuals": "standardized"}

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        descent = (1 - self._share(a, reweighting)) ** 2
        return jnp.where(a > self.k0, descent * self.k0 / jnp.maximum(a, self.k0), 1.0)


@pytree
class Snooping(BuiltInFunction):
    """Iterative data snooping: each reweighting rejects only the largest residual beyond `k0`.

    Args:
        k0: The critical value of Baarda's w. A sound observation exceeds the default with a
            probability of 0.001.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> print(ja.Snooping()(jnp.array([1.0, 4.0, 7.0])).round(3))
        [1. 1. 0.]

    Reference: Baarda (1968), A testing procedure for use in geodetic networks.
    """

    k0: Scalar = 3.2905267314919255
    usual = {"floor": 0.0, "margin": 0.0}
    schemes = ("cumulative",)

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return jnp.where(worst_beyond(a, self.k0), 0.0, 1.0)


@pytree
class L1(BuiltInFunction):
    """The estimate with the least sum of |v/σ|. It ignores correlations.

    Its own weights single out a minimal set of observations, and would make nonsense of every
    statistic. So the result reports the factors (k0/a)² beyond `k0`, which do not move the
    estimate.

    Args:
        k0: The residual, in sigmas, beyond which the reported factors fall.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> lengths = ja.Problem(lambda x: x * jnp.ones(3), [10.0, 10.1, 15.0], sigma=0.1)
        >>> round(float(ja.solve(lengths, 10.0, robust=ja.Robust(ja.L1())).params), 4)  # the median
        10.1
    """

    k0: Scalar = 3.0
    usual = {"scheme": "l1", "residuals": "sigma", "floor": 1e-16, "tolerance": 1e-6}
    schemes = ("l1",)

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return jnp.where(a > self.k0, self.k0 / jnp.maximum(a, self.k0), 1.0) ** 2


def biweight(share: Array) -> Array:
    return jnp.maximum(1 - share**2, 0.0) ** 2


def smallest_scale(noise: Array) -> Array:
    """In sigmas, for residuals whose rounding errors have the norm `noise`."""
    return jnp.maximum(_ABOVE_ROUNDING * noise, SMALLEST_SCALE)


def worst_beyond(a: Array, limit: Scalar) -> Array:
    """Marks the largest along the first axis, if it exceeds `limit`; of equals, the first."""
    rows = jnp.arange(len(a), dtype=jnp.int32).reshape((-1,) + (1,) * (a.ndim - 1))
    suspect = (a >= a.max(0, keepdims=True) * (1 - TIE)) & (a > limit)
    return rows == jnp.where(suspect, rows, len(a)).min(0, keepdims=True)
