"""The settings of robust reweighting."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array

from jadjust.engine.damping import DampingFunction
from jadjust.engine.pytrees import STATIC, as_pytree, is_traced, over_members, register
from jadjust.errors import InputError

# The cumulative scheme creeps towards k0 + margin, at times for thousands of reweightings.
_MAX_REWEIGHTINGS = {"cumulative": 20_000, "ordinary": 2_000}


@register
@dataclass(frozen=True)
class Robust:
    """A damping function F, and the scheme that applies it to the standardized residuals v̄.

    - "cumulative": P ← F(v̄)·P, with v̄ from the current P, until every |v̄| is within `margin` of
      the range where F is 1. A weight never recovers.
    - "ordinary": P = F(v̄)·P₀, with v̄ standardized as in the first adjustment, until no factor
      changes by more than `tolerance`.

    `function` is one of the library's, or any pure function from an array of |v̄| to factors.
    A factor below `floor` is raised to it.
    """

    function: Any
    scheme: str = field(default="cumulative", metadata=STATIC)
    margin: float = 0.1
    tolerance: float = 1e-8
    floor: float = field(default=1e-4, metadata=STATIC)
    max_reweightings: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, type):
            raise InputError(
                f"Robust needs a damping function such as ja.QDF(), not {self.function!r}"
            )
        if self.scheme not in _MAX_REWEIGHTINGS:
            raise InputError(f"scheme must be 'cumulative' or 'ordinary', not {self.scheme!r}")
        object.__setattr__(self, "function", as_pytree(self.function))
        if self.max_reweightings is None:
            object.__setattr__(self, "max_reweightings", _MAX_REWEIGHTINGS[self.scheme])
        for name in ("margin", "tolerance", "floor", "max_reweightings"):
            value = getattr(self, name)
            if not is_traced(value) and not value >= 0:
                raise InputError(f"{name} must not be negative, but is {value}")

    def damp(self, a: Array, reweightings: Array) -> Array:
        """The factors for |v̄| of shape (n, B)."""
        if isinstance(self.function, DampingFunction):
            factors = over_members(self.function, a, reweightings)
        else:
            factors = over_members(self.function, a)
        return jnp.maximum(factors, self.floor)
