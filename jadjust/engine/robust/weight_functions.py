"""Weight functions: the weight factor for each standardized residual a = |v̄|."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import Scalar, is_traced
from jadjust.engine.jaxtools.pytrees import register
from jadjust.errors import InputError

Scheme = Literal["cumulative", "ordinary", "l1"]
ResidualKind = Literal["standardized", "sigma"]

# Tests that agree this closely are one test, and rounding must not choose between them.
TIE = 1e-7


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


class BuiltInFunction:
    """The base of the library's weight functions, each of which is a dataclass of settings."""

    # The settings of `Robust` that this function is meant for, where they are not Gargula's.
    usual: ClassVar[SchemeDefaults] = {}
    # Whether it leaves 1 at `k0` with zero slope, which makes the cumulative scheme very slow.
    smooth_at_k0: ClassVar[bool] = False
    # Once no factor changes by more than this, the ordinary scheme may extrapolate.
    extrapolates_below: ClassVar[float] = 0.0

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
    if not is_traced(value) and not (np.ndim(value) == 0 and 0 < value < np.inf):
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


@register
@dataclass(frozen=True)
class QDF(_Ramp):
    """1 − (a − k0)²/(k − k0)² up to k, then 0. `k` may be a list, one for each reweighting."""

    smooth_at_k0 = True

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return 1 - self._share(a, reweighting) ** 2


@register
@dataclass(frozen=True)
class HampelLinear(_Ramp):
    """(k − a)/(k − k0) up to k, then 0. `k` may be a list, one for each reweighting."""

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return 1 - self._share(a, reweighting)


@register
@dataclass(frozen=True)
class Danish(BuiltInFunction):
    """exp(−rate·(a − k0)^power); the paper calls these two l and g."""

    smooth_at_k0 = True
    k0: Scalar = 2.0
    rate: Scalar = 0.5
    power: Scalar = 2.0

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        excess = jnp.where(a > self.k0, a - self.k0, 1.0)
        return jnp.where(a > self.k0, jnp.exp(-self.rate * excess**self.power), 1.0)


@register
@dataclass(frozen=True)
class Cutoff(BuiltInFunction):
    """0 beyond k0."""

    k0: Scalar = 2.0

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return jnp.where(a > self.k0, 0.0, 1.0)


class _MEstimator(BuiltInFunction):
    # The floor is low enough for a blunder of a million sigmas to lose its pull.
    usual: ClassVar[SchemeDefaults] = {"scheme": "ordinary", "residuals": "sigma", "floor": 1e-8}
    # By then it is decided which of several minima the reweighting ends in.
    extrapolates_below = 1e-3


@register
@dataclass(frozen=True)
class Huber(_MEstimator):
    """k0/a beyond k0."""

    # The loss is convex, so the minimum does not depend on the way there.
    extrapolates_below = 1.0
    k0: Scalar = 1.345

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return jnp.where(a > self.k0, self.k0 / jnp.maximum(a, self.k0), 1.0)


@register
@dataclass(frozen=True)
class Hampel(_MEstimator):
    """Three parts beyond k0: k0/a up to k1, that times (k − a)/(k − k1) up to k, then 0."""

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


@register
@dataclass(frozen=True)
class Tukey(_MEstimator):
    """The biweight (1 − (a/k)²)² up to k, then 0."""

    k: Scalar = 4.685

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return jnp.maximum(1 - (a * (1 / self.k)) ** 2, 0.0) ** 2


@register
@dataclass(frozen=True)
class Cauchy(_MEstimator):
    """1/(1 + (a/k)²)."""

    k: Scalar = 2.385
    usual = _MEstimator.usual | {"floor": 1e-12}

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return 1 / (1 + (a * (1 / self.k)) ** 2)


@register
@dataclass(frozen=True)
class IGG3(_Ramp):
    """(k0/a)·((k − a)/(k − k0))² up to k, then 0."""

    k0: Scalar = 2.5
    k: Scalar | Sequence[float] = 6.0
    usual = _MEstimator.usual | {"residuals": "standardized"}

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        descent = (1 - self._share(a, reweighting)) ** 2
        return jnp.where(a > self.k0, descent * self.k0 / jnp.maximum(a, self.k0), 1.0)


@register
@dataclass(frozen=True)
class Snooping(BuiltInFunction):
    """Iterative data snooping: 0 for the one largest a, if it exceeds k0."""

    k0: Scalar = 3.2905267314919255  # a false-alarm rate of 0.001 for each observation
    usual = {"floor": 0.0, "margin": 0.0}

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return jnp.where(worst_beyond(a, self.k0), 0.0, 1.0)


@register
@dataclass(frozen=True)
class L1(BuiltInFunction):
    """The least sum of |v/σ|.

    Its own weights single out a minimal set of observations, and would make nonsense of every
    statistic. So the result reports the factors (k0/a)² beyond k0, which do not move the estimate.
    """

    k0: Scalar = 3.0
    usual = {"scheme": "l1", "residuals": "sigma", "floor": 1e-16, "tolerance": 1e-6}

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return jnp.where(a > self.k0, self.k0 / jnp.maximum(a, self.k0), 1.0) ** 2


def worst_beyond(a: Array, limit: Scalar) -> Array:
    """Marks the largest along the first axis, if it exceeds `limit`; of equals, the first."""
    rows = jnp.arange(len(a), dtype=jnp.int32).reshape((-1,) + (1,) * (a.ndim - 1))
    suspect = (a >= a.max(0, keepdims=True) * (1 - TIE)) & (a > limit)
    return rows == jnp.where(suspect, rows, len(a)).min(0, keepdims=True)
