"""The settings of robust reweighting."""

from dataclasses import dataclass, field
from typing import Literal, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import Scalar, Values, is_traced
from jadjust.engine.jaxtools.pytrees import STATIC, as_pytree, register
from jadjust.engine.robust import weight_functions
from jadjust.engine.robust.weight_functions import ResidualKind, Scheme, WeightFunction
from jadjust.errors import InputError
from jadjust.linalg.rows import over_members

# The cumulative scheme approaches k0 + margin slowly, at times in thousands of reweightings.
_MAX_REWEIGHTINGS = {"cumulative": 20_000, "ordinary": 5_000, "l1": 5_000}
# The settings of Gargula's paper.
_PUBLISHED: weight_functions.SchemeDefaults = {
    "scheme": "cumulative",
    "margin": 0.1,
    "tolerance": 1e-8,
    "floor": 1e-4,
    "residuals": "standardized",
}


@register
@dataclass(frozen=True, init=False)
class Robust:
    """A weight function F, and the scheme that applies it to the standardized residuals v̄.

    A setting that is not given is the usual one for the function, and for a function of your own
    it is that of Gargula's paper.

    Args:
        function: One of the library's, such as `QDF()`, or any pure JAX function from the array of
            all |v̄| to as many weight factors.
        scheme: "cumulative" is P ← F(v̄)·P, with v̄ from the current P, so a weight never recovers.
            "ordinary" is P = F(v̄)·P₀, with v̄ standardized as in the first adjustment.
        margin: The cumulative scheme ends when every |v̄| is this close to the range where F is 1.
        tolerance: The ordinary scheme ends when no factor changes by more than this.
        floor: A smaller factor is raised to this.
        max_reweightings: Beyond this many, the status is `MAX_REWEIGHTINGS`.
        residuals: "standardized" takes Baarda's w for v̄, and "sigma" takes v/σ, as M-estimators do.
        scale: "mad" divides v̄ by a robust estimate of its spread, for sigmas that are known only
            up to a factor.
        screen: Observations are first removed one at a time while the largest |v̄| exceeds this.
            That keeps a huge blunder, which smears over all residuals, from condemning the rest.

    Raises:
        InputError: If a setting is out of range, or does not suit the function.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> lengths = ja.Problem(lambda x: x * jnp.ones(4), [10.0, 10.1, 9.9, 15.0], sigma=0.1)
        >>> fit = ja.solve(lengths, 10.0, robust=ja.Robust(ja.QDF(), screen=5))
        >>> print(round(float(fit.params), 6), fit.weight_factors)
        10.0 [1. 1. 1. 0.]

    Reference: Gargula (2007), A proposition of a new damping function as a component of the
    objective function in the adjustment resistant to gross errors.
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
        usual = _PUBLISHED | cast(weight_functions.SchemeDefaults, getattr(function, "usual", {}))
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
            weight_functions.check_positive("screen", self.screen)
            if self.scheme == "l1" or (self.scheme == "ordinary" and self.floor == 0):
                raise InputError("screen needs the cumulative scheme, or the ordinary with a floor")

    def _check_choices(self) -> None:
        schemes = (
            ("l1",)
            if isinstance(self.function, weight_functions.L1)
            else ("cumulative", "ordinary")
        )
        if isinstance(self.function, weight_functions.Snooping):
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
        """The function's factors, raised to the floor.

        Args:
            a: The |v̄| of B members, (n, B).
            reweightings: How many each member has had, for a function with a schedule.
        """
        if isinstance(self.function, weight_functions.BuiltInFunction):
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
        """Whether the cumulative scheme goes on, because some |v̄| is beyond the margin.

        Args:
            a: The |v̄| of B members, (n, B).
            reweightings: How many each member has had.
        """
        return (self.weight_factors(jnp.maximum(a - self.margin, 0.0), reweightings) < 1).any(0)
