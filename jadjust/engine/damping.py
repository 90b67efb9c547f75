"""Damping functions: the weight factor for each standardized residual a = |v̄|.

The four here are those of Gargula, "The quadratic damping function". Each is 1 up to `k0`.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.engine.pytrees import is_traced, register
from jadjust.errors import InputError


class DampingFunction:
    """A dataclass of settings that is called with all of one member's |v̄|."""

    def __call__(self, a: Array, reweighting: Any = 0) -> Array:
        """`reweighting` counts from 0, for settings that follow a schedule."""
        raise NotImplementedError


def check_positive(name: str, value: Any) -> None:
    if not is_traced(value) and not (np.ndim(value) == 0 and 0 < value < np.inf):
        raise InputError(f"{name} must be one positive number, not {value!r}")


@dataclass(frozen=True)
class _Ramp(DampingFunction):
    k0: Any = 2.0
    k: Any = 6.0

    def __post_init__(self) -> None:
        check_positive("k0", self.k0)
        if is_traced(self.k0, self.k):
            return
        if np.ndim(self.k) > 1 or np.size(self.k) == 0 or not np.all(np.greater(self.k, self.k0)):
            raise InputError(f"k must be a number or a list above k0 = {self.k0}, not {self.k!r}")
        if np.ndim(self.k):
            object.__setattr__(self, "k", tuple(float(k) for k in self.k))

    def _share(self, a: Array, reweighting: Any) -> Array:
        """How far `a` has come from k0 to k. The last k of a schedule holds from then on."""
        schedule = jnp.atleast_1d(jnp.asarray(self.k, float))
        k = schedule[jnp.minimum(reweighting, len(schedule) - 1)]
        return jnp.clip((a - self.k0) * (1 / (k - self.k0)), 0.0, 1.0)


@register
@dataclass(frozen=True)
class QDF(_Ramp):
    """1 − (a − k0)²/(k − k0)² up to k, then 0. `k` may be a list, one for each reweighting."""

    def __call__(self, a: Array, reweighting: Any = 0) -> Array:
        return 1 - self._share(a, reweighting) ** 2


@register
@dataclass(frozen=True)
class HampelLinear(_Ramp):
    """(k − a)/(k − k0) up to k, then 0. `k` may be a list, one for each reweighting."""

    def __call__(self, a: Array, reweighting: Any = 0) -> Array:
        return 1 - self._share(a, reweighting)


@register
@dataclass(frozen=True)
class Danish(DampingFunction):
    """exp(−rate·(a − k0)^power); the paper calls these two l and g."""

    k0: Any = 2.0
    rate: Any = 0.5
    power: Any = 2.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_positive(name, value)

    def __call__(self, a: Array, reweighting: Any = 0) -> Array:
        excess = jnp.where(a > self.k0, a - self.k0, 1.0)
        return jnp.where(a > self.k0, jnp.exp(-self.rate * excess**self.power), 1.0)


@register
@dataclass(frozen=True)
class Cutoff(DampingFunction):
    """0 beyond k0."""

    k0: Any = 2.0

    def __post_init__(self) -> None:
        check_positive("k0", self.k0)

    def __call__(self, a: Array, reweighting: Any = 0) -> Array:
        return jnp.where(a > self.k0, 0.0, 1.0)
