"""One factor for a whole batch."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jadjust import devices
from jadjust.linalg.algebra import Algebra, Factorization, Stacks

# Up to this size a product with the inverse beats two triangular solves. An accelerator does it
# in one kernel, where a sparse solve takes hundreds.
_EXPLICIT_UP_TO, _EXPLICIT_ON_ACCELERATOR = 600, 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shared(Algebra):
    """Factors one member, and then solves for any number of members with that factor.

    A factor is that of `single`, followed by N⁻¹, which is empty for a large problem.
    """

    single: Algebra

    def factor(self, stacks: Stacks, shift: Array) -> tuple[Factorization, Array]:
        factor, ratio = self.single.factor(stacks, shift)
        inverse = jnp.zeros(0)
        if len(shift) <= (
            _EXPLICIT_ON_ACCELERATOR if devices.is_accelerator() else _EXPLICIT_UP_TO
        ):
            inverse = self.single.solve(factor, jnp.eye(len(shift))[..., None])[..., 0]
        return (*factor, inverse), ratio

    def solve(self, factor: Factorization, right: Array) -> Array:
        columns = right.reshape(len(right), -1)
        if factor[-1].size:
            return (factor[-1] @ columns).reshape(right.shape)
        return self.single.solve(factor[:-1], columns[..., None]).reshape(right.shape)

    def inverse(self, factor: Factorization) -> tuple[Stacks, Array]:
        return self.single.inverse(factor[:-1])

    def row_forms(self, factor: Factorization, left: Stacks, right: Stacks) -> Stacks:
        return self.single.row_forms(factor[:-1], left, right)
