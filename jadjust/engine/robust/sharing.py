"""Lets estimators of one family share a compiled program, by making the weight function data."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import field
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import Scalar
from jadjust.engine.jaxtools.pytrees import STATIC, pytree
from jadjust.engine.robust import weight_functions as own
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.weight_functions import BuiltInFunction

# Within a family, the loop takes the same shortcuts. Those that reject outright never make the
# gentle reweighting after which low-rank updates begin.
_FAMILIES = {
    "cumulative": (own.QDF, own.Danish, own.Cutoff, own.Snooping),
    "ordinary": (own.Huber, own.Hampel, own.Tukey, own.Cauchy, own.IGG3),
}


@pytree
class OneOf(BuiltInFunction):
    """The weight function `functions[chosen]`, raised to `floor`."""

    functions: tuple[BuiltInFunction, ...]
    chosen: int
    floor: Scalar
    k0: Scalar
    extrapolates_below: Scalar = 0.0  # type: ignore[assignment, misc]
    smooth_at_k0: bool = field(default=False, metadata=STATIC)  # type: ignore[misc]

    _has_floor = True

    def __post_init__(self) -> None:
        """Each function has checked its own settings."""

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        branches = [partial(type(function).__call__, function) for function in self.functions]
        return jnp.maximum(lax.switch(self.chosen, branches, a, reweighting), self.floor)


def relatives(robust: Robust | None, others: Sequence[Robust]) -> list[Robust]:
    """One for each program that the family of `robust` needs among `others`, if several."""
    if robust is None or (family := _family(robust)) is None:
        return []
    found = {_program(other): other for other in others if _family(other) == family}
    return list(found.values()) if len(found) > 1 and _program(robust) in found else []


def shared_with(robust: Robust, family: Sequence[Robust]) -> Robust:
    """The same estimator, in the form that all its `relatives` take."""
    chosen = [_program(other) for other in family].index(_program(robust))
    members = [robust if number == chosen else other for number, other in enumerate(family)]
    function = OneOf(
        functions=tuple(cast(BuiltInFunction, member.function) for member in members),
        chosen=chosen,
        floor=float(robust.floor),
        k0=float(getattr(robust.function, "k0", 0.0)),
        extrapolates_below=cast(BuiltInFunction, robust.function).extrapolates_below,
        smooth_at_k0=any(member.is_gradual for member in members),
    )
    general = copy.copy(robust)
    vars(general).update(function=function, floor=0.0)
    return general


def _family(robust: Robust) -> Hashable:
    if type(robust.function) not in _FAMILIES.get(robust.scheme, ()) or robust.vectors == "whole":
        return None
    if cast(BuiltInFunction, robust.function).smooth_at_k0 and not robust.is_gradual:
        return None
    return robust.scheme, robust.residuals, robust.scale, robust.screen is None


def _program(robust: Robust) -> Hashable:
    return jax.tree.structure(robust)
