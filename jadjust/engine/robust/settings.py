"""The settings of robust reweighting."""

from dataclasses import dataclass, field
from typing import Literal, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import Scalar, Values, is_traced
from jadjust.engine.jaxtools.pytrees import STATIC, as_pytree, register
from jadjust.engine.robust.weight_functions import (
    L1,
    BuiltInFunction,
    ResidualKind,
    Scheme,
    SchemeDefaults,
    Snooping,
    WeightFunction,
    check_positive,
)
from jadjust.errors import InputError
from jadjust.linalg.rows import over_members

# The cumulative scheme approaches k0 + margin slowly, at times in thousands of reweightings.
_MAX_REWEIGHTINGS = {"cumulative": 20_000, "ordinary": 5_000, "l1": 5_000}
# The settings of Gargula's paper.
_PUBLISHED: SchemeDefaults = {
    "scheme": "cumulative",
    "margin": 0.1,
    "tolerance": 1e-8,
    "floor": 1e-4,
    "residuals": "standardized",
}


@register
@dataclass(frozen=True, init=False)
class Robust:
    """A damping function F, and the scheme that applies it to the standardized residuals v̄.

    - "cumulative": P ← F(v̄)·P, with v̄ from the current P, until every |v̄| is within `margin` of
      the range where F is 1. A weight never recovers.
    - "ordinary": P = F(v̄)·P₀, with v̄ standardized as in the first adjustment, until no factor
      changes by more than `tolerance`.

    `function` is one of the library's, or any pure function from an array of |v̄| to factors.
    A factor below `floor` is raised to it. `residuals="sigma"` takes v/σ for v̄, as M-estimators
    do. `scale="mad"` divides v̄ by a robust estimate of its spread, for sigmas that are known only
    up to a factor.

    With `screen`, observations are first removed one at a time while the largest |v̄| exceeds it.
    That keeps a huge blunder, which smears over the first adjustment, from condemning the rest.

    What is not given is as usual for the function; for a user's own, as in Gargula's paper.
    """

    function: WeightFunction
    scheme: Scheme = field(metadata=STATIC)
    margin: Scalar
    tolerance: Scalar
    floor: float = field(metadata=STATIC)
    max_reweightings: int
    residuals: ResidualKind = field(metadata=STATIC)
    scale: Literal["known", "mad"] = field(metadata=STATIC)
    screen: Scalar | None

    def __init__(
        self,
        function: WeightFunction,
        scheme: Scheme | None = None,
        margin: Scalar | None = None,
        tolerance: Scalar | None = None,
        floor: float | None = None,
        max_reweightings: int | None = None,
        residuals: ResidualKind | None = None,
        scale: Literal["known", "mad"] = "known",
        screen: Scalar | None = None,
    ) -> None:
        if not callable(function) or isinstance(function, type):
            raise InputError(f"Robust needs a weight function such as ja.QDF(), not {function!r}")
        usual = _PUBLISHED | cast(SchemeDefaults, getattr(function, "usual", {}))
        if scheme == "cumulative":
            usual["residuals"] = "standardized"
        scheme = usual["scheme"] if scheme is None else scheme
        cap = _MAX_REWEIGHTINGS.get(str(scheme)) if max_reweightings is None else max_reweightings
        vars(self).update(
            function=as_pytree(function),
            scheme=scheme,
            margin=usual["margin"] if margin is None else margin,
            tolerance=usual["tolerance"] if tolerance is None else tolerance,
            floor=usual["floor"] if floor is None else floor,
            max_reweightings=cap,
            residuals=usual["residuals"] if residuals is None else residuals,
            scale=scale,
            screen=screen,
        )
        self._check_choices()
        self._check_numbers()

    def _check_numbers(self) -> None:
        for name in ("margin", "tolerance", "floor", "max_reweightings"):
            value = getattr(self, name)
            if not is_traced(value) and not (np.ndim(value) == 0 and 0 <= value < np.inf):
                raise InputError(f"{name} must not be negative or infinite, but is {value}")
        if self.floor >= 1:
            raise InputError(f"floor must be below 1, or no weight could fall; it is {self.floor}")
        if self.screen is not None:
            check_positive("screen", self.screen)
            if self.scheme == "l1" or (self.scheme == "ordinary" and self.floor == 0):
                raise InputError("screen needs the cumulative scheme, or the ordinary with a floor")

    def _check_choices(self) -> None:
        schemes = ("l1",) if isinstance(self.function, L1) else ("cumulative", "ordinary")
        if isinstance(self.function, Snooping):
            schemes = ("cumulative",)
        residuals = {"cumulative": ("standardized",), "l1": ("sigma",)}
        for name, choices in (
            ("scheme", schemes),
            ("residuals", residuals.get(self.scheme, ("standardized", "sigma"))),
            ("scale", ("known", "mad")),
        ):
            if (value := getattr(self, name)) not in choices:
                allowed = " or ".join(map(repr, choices))
                where = f" in the {self.scheme} scheme" if name == "residuals" else ""
                raise InputError(f"{name} must be {allowed}{where}, not {value!r}")

    @property
    def may_vanish(self) -> bool:
        """Whether a weight can become exactly 0."""
        return self.floor == 0 or self.screen is not None

    def weight_factors(self, a: Values, reweightings: Values) -> Array:
        """The factors for |v̄| of shape (n, B)."""
        if isinstance(self.function, BuiltInFunction):
            factors = over_members(self.function, a, reweightings)
        else:
            factors = over_members(self.function, a)
        if factors.shape[:-1] != a.shape[:-1]:
            raise InputError(
                f"a weight function must return one factor for each of the {len(a)} residuals, "
                f"but this returns shape {factors.shape[:-1]}"
            )
        return jnp.maximum(factors, self.floor)

    damp = weight_factors  # its released name

    def is_unsettled(self, a: Array, reweightings: Array) -> Array:
        """Whether the cumulative scheme goes on: some |v̄| of `a`, (n, B), is beyond the margin."""
        return (self.weight_factors(jnp.maximum(a - self.margin, 0.0), reweightings) < 1).any(0)
