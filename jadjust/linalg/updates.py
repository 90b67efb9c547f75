"""Four ways to hold a covariance Q and to fold one observation into it in O(u²).

A form works on a (u, u) `factor`, of which only the upper triangle counts. A negative variance
takes an observation out again.
"""

from typing import Literal, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jadjust.arrays import Values

Method = Literal["q", "carlson", "ud", "givens"]


class Update(NamedTuple):
    factor: Array
    gain: Array  # Qaᵀ, before the update
    total: Array  # the innovation's variance, q = variance + aQaᵀ


class CovarianceForm(Protocol):
    """A way to hold Q. The forms can be exchanged through their `root`."""

    def update(self, factor: Array, row: Array, variance: Array) -> Update:
        """Fold in the observation that has this row of the design matrix."""

    def root(self, factor: Array) -> Array:
        """The upper triangular U of Q = UUᵀ."""

    def of_root(self, root: Array) -> Array:
        """The factor that has this root."""

    def of_variances(self, variances: Values) -> Values:
        """The diagonal of the factor of independent parameters."""
        return variances

    def unpack(self, packed: Array, size: int) -> Array:
        rows, columns = np.indices((size, size))
        return jnp.where(rows <= columns, packed[packed_place(rows, columns)], 0.0)

    def covariance(self, factor: Array) -> Array:
        root = self.root(factor)
        return root @ root.T

    def propagate(self, factor: Array, transition: Array, noise_root: Array) -> Array:
        """The factor of FQFᵀ + GGᵀ, by orthogonal transformations alone."""
        wide = jnp.concatenate([transition @ self.root(factor), noise_root], axis=1)
        root = jnp.linalg.qr(wide[::-1].T, mode="r").T[::-1, ::-1]
        return self.of_root(root * jnp.where(root.diagonal() < 0, -1.0, 1.0)[None])


class PlainForm(CovarianceForm):
    """The factor is Q itself."""

    def update(self, factor: Array, row: Array, variance: Array) -> Update:
        gain = factor @ row
        total = variance + row @ gain
        return Update(factor - jnp.outer(gain, gain) / total, gain, total)

    def root(self, factor: Array) -> Array:
        return upper_root(factor)

    def of_root(self, root: Array) -> Array:
        return root @ root.T

    def unpack(self, packed: Array, size: int) -> Array:
        return packed[packed_place(*np.indices((size, size)))]

    def covariance(self, factor: Array) -> Array:
        return factor

    def propagate(self, factor: Array, transition: Array, noise_root: Array) -> Array:
        return transition @ factor @ transition.T + noise_root @ noise_root.T


class Carlson(CovarianceForm):
    """Q = UUᵀ."""

    def update(self, factor: Array, row: Array, variance: Array) -> Update:
        projected = row @ factor
        before, after = _running_totals(variance, projected**2)
        shrink = jnp.sqrt(before / after)
        factor, gain = _sweep_columns(factor, shrink, shrink * projected / before, projected)
        return Update(factor, gain, after[-1])

    def root(self, factor: Array) -> Array:
        return factor

    def of_root(self, root: Array) -> Array:
        return root

    def of_variances(self, variances: Values) -> Values:
        return variances**0.5


class Bierman(CovarianceForm):
    """Q = UDUᵀ. D lies on the diagonal, in place of U's ones. No square root is taken."""

    def update(self, factor: Array, row: Array, variance: Array) -> Update:
        diagonal, unit = factor.diagonal(), _with_diagonal(factor, 1.0)
        projected = row @ unit
        before, after = _running_totals(variance, diagonal * projected**2)
        ones = jnp.ones_like(projected)
        unit, gain = _sweep_columns(unit, ones, projected / before, diagonal * projected)
        return Update(_with_diagonal(unit, (diagonal * (before / after))[None]), gain, after[-1])

    def root(self, factor: Array) -> Array:
        return _with_diagonal(factor, 1.0) * jnp.sqrt(factor.diagonal())[None]

    def of_root(self, root: Array) -> Array:
        return _with_diagonal(root / root.diagonal()[None], root.diagonal()[None] ** 2)


class Givens(CovarianceForm):
    """Q = T⁻¹T⁻ᵀ. Rotations fold the row into T; hyperbolic ones take it out."""

    def update(self, factor: Array, row: Array, variance: Array) -> Update:
        sign, position = jnp.sign(variance), jnp.arange(len(row))

        def rotate(rest: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            j, line = own
            length = jnp.sqrt(line[j] ** 2 + sign * rest[j] ** 2)
            cosine, sine = line[j] / length, rest[j] / length
            left = jnp.where(position > j, cosine * rest - sine * line, 0.0)
            return left, cosine * line + sign * sine * rest

        projected = solve_triangular(factor, row, trans="T")
        new = lax.scan(rotate, row / jnp.sqrt(abs(variance)), (position, factor))[1]
        return Update(new, solve_triangular(factor, projected), variance + projected @ projected)

    def root(self, factor: Array) -> Array:
        return solve_triangular(factor, jnp.eye(len(factor)))

    def of_root(self, root: Array) -> Array:
        return self.root(root)

    def of_variances(self, variances: Values) -> Values:
        return variances**-0.5


FORMS: dict[Method, CovarianceForm] = {
    "q": PlainForm(),
    "carlson": Carlson(),
    "ud": Bierman(),
    "givens": Givens(),
}


def packed_place(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where an entry, or its mirror image, lies in an upper triangle stored column by column."""
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    return (high * (high + 1) // 2 + low).astype(np.int32)


def pack(factor: Array) -> Array:
    columns, rows = np.tril_indices(len(factor))
    return factor[rows, columns]


def upper_root(covariance: Array) -> Array:
    """NaN unless the matrix is positive definite."""
    return jnp.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]


def _running_totals(variance: Array, terms: Array) -> tuple[Array, Array]:
    """Summed upward from the variance. Subtracting the terms from their total would cancel."""
    after = variance + jnp.cumsum(terms)
    return jnp.concatenate([variance[None], after[:-1]]), after


def _sweep_columns(matrix: Array, keep: Array, pull: Array, weight: Array) -> tuple[Array, Array]:
    """Column j becomes keep·column − pull·(the weighted sum of the columns before it)."""

    def step(gain: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
        column, keep, pull, weight = own
        return gain + weight * column, keep * column - pull * gain

    gain, columns = lax.scan(step, jnp.zeros(len(matrix)), (matrix.T, keep, pull, weight))
    return columns.T, gain


def _with_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal, matrix)
