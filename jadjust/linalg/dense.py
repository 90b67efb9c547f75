"""Dense Cholesky factors, replaced by QR where the normal equations would lose the answer."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadjust.arrays import Values
from jadjust.linalg import lapack
from jadjust.linalg.algebra import Algebra, Factorization, Pattern, Stacks
from jadjust.linalg.rows import add_at, product, take, with_zero_row

# Below this pivot ratio, forming AᵀA has cost about half of the digits.
QR_BELOW = 1e-7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense(Algebra):
    """One LAPACK call a member. A factor holds the lower triangle L with LLᵀ = N, (B, u, u).

    The R of a QR factorisation is such a factor too. Solving with it gives the semi-normal
    equations, whose error the next iteration corrects, so no Q is kept.
    """

    columns: tuple[Values, ...]
    size: int = field(metadata={"static": True})
    # QR resolves pivots down to the square of what Cholesky does.
    resolution: ClassVar[float] = 1e-25

    @classmethod
    def analyse(cls, pattern: Pattern) -> "Dense":
        return cls(tuple(np.asarray(c, np.int32) for c in pattern.columns), pattern.size)

    def factor(self, stacks: Stacks, shift: Array) -> tuple[Factorization, Array]:
        lower, ratio = _factor(self, stacks, shift)
        return (lower,), ratio

    def solve(self, factor: Factorization, right: Array) -> Array:
        half = lapack.solve_lower(factor[0], jnp.moveaxis(right, -1, 0))
        whole = lapack.solve_lower(factor[0], half, transposed=True)
        return jnp.moveaxis(whole, 0, -1)

    def member(self, factor: Factorization, number: Array) -> Factorization:
        return (lax.dynamic_slice_in_dim(factor[0], number, 1),)

    def inverse(self, factor: Factorization) -> tuple[Stacks, Array]:
        root = self.inverse_root(factor[0])
        full = jnp.einsum("zai,zaj->ijz", root, root)
        padded = jnp.pad(full, ((0, 1), (0, 1), (0, 0))).reshape(-1, full.shape[-1])
        return tuple(take(padded, self._pairs(c)) for c in self.columns), (root**2).sum(1).T

    def row_forms(self, factor: Factorization, left: Stacks, right: Stacks) -> Stacks:
        """As (aL⁻ᵀ)(bL⁻ᵀ)ᵀ, which avoids the cancellation in N⁻¹."""
        root = with_zero_row(self.inverse_root(factor[0]).T)
        forms = []
        for columns, a, b in zip(self.columns, left, right, strict=False):
            block = take(root, columns)
            forms.append((product(a, block) * product(b, block)).sum(2))
        return tuple(forms)

    def inverse_root(self, lower: Array) -> Array:
        return lapack.solve_lower(lower, jnp.broadcast_to(jnp.eye(self.size), lower.shape))

    def _pairs(self, columns: Values) -> Values:
        return columns[:, :, None] * (self.size + 1) + columns[:, None, :]

    def normal(self, stacks: Stacks, shift: Array) -> Array:
        """N, (B, u, u)."""
        side, members = self.size + 1, shift.shape[-1]
        normal = jnp.zeros((side * side, members))
        for columns, stack in zip(self.columns, stacks, strict=True):
            normal = add_at(normal, self._pairs(columns), product(stack.swapaxes(1, 2), stack))
        normal = normal.T.reshape(members, side, side)[:, :-1, :-1]
        return normal + self.diagonal_matrix(shift)

    def design(self, stacks: Stacks, members: int) -> Array:
        """A, (B, n, u)."""
        side, parts = self.size + 1, []
        for columns, stack in zip(self.columns, stacks, strict=True):
            count, height = stack.shape[:2]
            rows = jnp.arange(count * height).reshape(count, height, 1)
            part = jnp.zeros((count * height * side, members))
            part = add_at(part, rows * side + columns[:, None], stack)
            parts.append(part.T.reshape(members, -1, side)[:, :, :-1])
        return jnp.concatenate(parts, axis=1)

    def diagonal_matrix(self, diagonal: Array) -> Array:
        return jnp.where(jnp.eye(self.size, dtype=bool)[None], diagonal.T[:, None], 0.0)


@jax.custom_jvp
def _factor(algebra: Dense, stacks: Stacks, shift: Array) -> tuple[Array, Array]:
    normal = algebra.normal(stacks, shift)
    diagonal = jnp.diagonal(normal, axis1=1, axis2=2)

    def ratio(lower: Array) -> Array:
        return jnp.min(jnp.diagonal(lower, axis1=1, axis2=2) ** 2 / diagonal, axis=1)

    def by_qr(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Reading the state keeps XLA from moving the work out of the loop, where it always runs.
        own, shifted = jax.tree.map(lambda a: jnp.where(state[1], a, 0.0), (stacks, shift))
        parts = algebra.design(own, shift.shape[-1]), algebra.diagonal_matrix(jnp.sqrt(shifted))
        better = lapack.qr_upper(jnp.concatenate(parts, axis=1)).mT
        return jnp.where(sound[:, None, None], state[0], better), jnp.array(False)

    lower = lapack.cholesky(normal, symmetrize=False)
    sound = ratio(lower) > QR_BELOW
    # Unlike a `cond`, a loop of one turn or none is still skipped under `vmap`.
    lower = lax.while_loop(lambda state: state[1], by_qr, (lower, ~jnp.all(sound)))[0]
    return lower, ratio(lower)


@_factor.defjvp
def _factor_jvp(
    primals: tuple[Dense, Stacks, Array], tangents: tuple[Dense, Stacks, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """dL = L·Φ(L⁻¹ dN L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal."""
    algebra, stacks, _ = primals
    lower, ratio = _factor(*primals)

    # dN itself is never formed: like N, it would lose what QR has saved.
    root = algebra.inverse_root(lower)
    padded = with_zero_row(root.T)
    pulled = with_zero_row(root.T * tangents[2][:, None] / 2)
    for columns, stack, change in zip(algebra.columns, stacks, tangents[1], strict=True):
        ignored = (columns == algebra.size)[:, None, :, None]
        stack, change = (jnp.where(ignored, 0.0, part) for part in (stack, change))
        rows = product(stack, take(padded, columns))
        pulled = add_at(pulled, columns, product(change.swapaxes(1, 2), rows))
    half = root @ jnp.moveaxis(pulled[:-1], -1, 0)
    inner = half + half.mT
    halved = jnp.tri(algebra.size) - jnp.eye(algebra.size) / 2
    return (lower, ratio), (lower @ (inner * halved[None]), jnp.zeros_like(ratio))
