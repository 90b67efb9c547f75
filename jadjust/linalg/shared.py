"""One factor for a whole batch."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadjust.linalg.algebra import Algebra, Stacks

# Up to this size a product with the inverse beats two triangular solves.
_EXPLICIT_UP_TO = 1000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shared:
    """Factors one member, and then solves for any number of members with that factor."""

    single: Algebra

    def factor(self, stacks: Stacks, shift: Array) -> tuple[Any, Array]:
        factor, ratio = self.single.factor(stacks, shift)
        size = shift.shape[0]
        if size <= _EXPLICIT_UP_TO:
            factor = self.single.solve(factor, jnp.eye(size)[..., None])[..., 0]
        return factor, ratio

    def solve(self, factor: Any, right: Array) -> Array:
        columns = right.reshape(len(right), -1)
        if len(right) <= _EXPLICIT_UP_TO:
            return (factor @ columns).reshape(right.shape)
        return self.single.solve(factor, columns[..., None]).reshape(right.shape)
