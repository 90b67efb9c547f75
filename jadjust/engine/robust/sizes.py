"""The sizes of the residuals that a weight function is given, alone or a vector at a time."""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfcx

from jadjust.arrays import Values
from jadjust.engine.equations.border import NormalFactor
from jadjust.engine.equations.least_squares import LeastSquares, ObservationEquations
from jadjust.engine.equations.model import Model
from jadjust.engine.equations.system import NO_REDUNDANCY, F, L, System, standardize
from jadjust.engine.equations.vectors import Vectors
from jadjust.engine.iterate.iteration import Work
from jadjust.engine.robust import neighbours
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.weight_functions import SMALLEST_SCALE
from jadjust.linalg.rows import set_at, take, with_zero_row

_MEDIAN_OF_NORMAL = 0.6744897501960817
# Newton's iteration for a normal deviate has all its digits after so many steps.
_NEWTON_STEPS = 6


class Deviations(NamedTuple):
    """Of the weighted residuals of one adjustment, (n, B)."""

    own: Array  # the sigma of each; 0 where nothing checks it
    with_next: Array | None  # for whole vectors: its covariance with the next component

    @classmethod
    def of(cls, system: System[L, F], work: Work[L, F]) -> "Deviations":
        own = system.residual_precision(work.factor, work.local).deviation
        if (vectors := vectors_of(system)) is None:
            return cls(own, None)
        at = cast(NormalFactor, work.factor), cast(ObservationEquations, work.local)
        return cls(own, cast(LeastSquares, system).pair_covariances(*at, vectors.following))

    @classmethod
    def filled(cls, robust: Robust, values: Array) -> "Deviations":
        """A placeholder of the right shape."""
        return cls(values, values if robust.vectors == "whole" else None)


class Squares(NamedTuple):
    """For each observation, (n, B): a chi-square of its whole vector, or of itself alone."""

    values: Array
    dof: Array  # 0 where there is no test


def vectors_of(system: System[L, F]) -> Vectors | None:
    model = system.model
    return model.vectors if isinstance(model, Model) else None


def sizes(
    system: System[L, F], robust: Robust, residuals: Array, deviations: Deviations | None
) -> Array:
    """|v̄|, or |v/σ| without `deviations`, over the scale; 0 for an observation that has none.

    A whole vector gets the normal deviate that is as improbable as its chi-square.
    """
    a, counted = _of_components(system, residuals, deviations)
    if vectors_of(system) is None:
        return over_scale(robust, a, counted)
    unit = _inverse_scale(a, counted) if robust.scale == "mad" else 1.0
    return _as_improbable(squares(system, residuals * unit, deviations))


def squares(system: System[L, F], residuals: Array, deviations: Deviations | None) -> Squares:
    """w², or (v/σ)² without `deviations`, and for whole vectors their quadratic forms.

    A vector that alone determines something cannot be done without. Its components stay apart.
    """
    a, counted = _of_components(system, residuals, deviations)
    apart = Squares(a**2, jnp.broadcast_to(counted, a.shape).astype(jnp.int32))
    if (vectors := vectors_of(system)) is None:
        return apart
    if deviations is None:
        scaled = jnp.where(system.present, residuals * system.weights.root, 0.0)
        with_next = _correlations_with_next(system, vectors)
        return _forms(vectors, scaled, 1.0 * system.present, with_next, jnp.zeros_like(scaled))
    assert deviations.with_next is not None
    weighted, least = system.weighted(residuals), NO_REDUNDANCY * system.own_weights
    whole = _forms(vectors, weighted, deviations.own**2, deviations.with_next, least)
    present = take(with_zero_row(system.present.astype(jnp.int32)), vectors.rows).sum(1)
    is_checked = whole.dof == take(present, vectors.owners)
    return Squares(*(jnp.where(is_checked, *pair) for pair in zip(whole, apart, strict=True)))


def together(system: System[L, F], deviations: Deviations | None, factors: Array) -> Array:
    """Each vector that is tested as a whole takes the least factor of its components."""
    if (vectors := vectors_of(system)) is None:
        return factors
    padded = jnp.pad(factors, ((0, 1), (0, 0)), constant_values=jnp.inf)
    least = take(take(padded, vectors.rows).min(1), vectors.owners)
    return jnp.where(squares(system, factors, deviations).dof > 1, least, factors)


def ordinary_factors(
    system: System[L, F],
    robust: Robust,
    residuals: Array,
    deviations: Deviations | None,
    count: Array,
) -> Array:
    """What the ordinary scheme makes of these residuals. `system` has the first weights."""
    if not has_neighbours(system, robust):
        return robust.weight_factors(sizes(system, robust, residuals, deviations), count)
    counted = system.present if deviations is None else deviations.own != 0
    misfit = _misfits(system, robust, residuals, counted)
    a = misfit.size
    if deviations is not None:
        a = misfit.standardized(system.own_weights, deviations.own)
    factors = robust.weight_factors(over_scale(robust, a, counted), count)
    return neighbours.variance_factors(factors, misfit.variance)


def without_neighbours_blunders(
    first: System[L, F], current: System[L, F], robust: Robust, residuals: Array, deviation: Array
) -> Array:
    """|w|, less what a blunder adds to that of its neighbours, whose weights would not recover."""
    counted = deviation != 0
    misfit = _misfits(first, robust, residuals, counted).size
    tests, bounds = (
        standardize(values, deviation, 0.0)
        for values in (abs(current.weighted(residuals)), misfit * jnp.sqrt(current.own_weights))
    )
    return over_scale(robust, neighbours.spared(first, tests, bounds), counted)


def has_neighbours(system: System[L, F], robust: Robust) -> bool:
    alone = robust.vectors == "components"
    return bool(system.model.correlations) and robust.correlated == "bias" and alone


def over_scale(robust: Robust, a: Array, counted: Array) -> Array:
    return a * _inverse_scale(a, counted) if robust.scale == "mad" else a


def _of_components(
    system: System[L, F], residuals: Array, deviations: Deviations | None
) -> tuple[Array, Array]:
    """The sizes, and which observations have one."""
    if deviations is None:
        return abs(jnp.where(system.present, residuals * system.weights.root, 0.0)), system.present
    return abs(standardize(system.weighted(residuals), deviations.own, 0.0)), deviations.own != 0


def _misfits(
    system: System[L, F], robust: Robust, residuals: Array, counted: Array
) -> neighbours.Disagreement:
    if robust.scale != "mad":
        return neighbours.misfits(system, residuals)
    # A blunder spoils the misfits of its whole block, but only its own v/σ.
    unit = 1 / _inverse_scale(abs(residuals * system.weights.root), counted)
    return neighbours.misfits(system, residuals, unit)


def _inverse_scale(a: Array, counted: Array) -> Array:
    median = jnp.nanmedian(jnp.where(counted, a, jnp.nan), axis=0, keepdims=True)
    return _MEDIAN_OF_NORMAL / jnp.where(median > SMALLEST_SCALE, median, SMALLEST_SCALE)


def _correlations_with_next(system: System[L, F], vectors: Vectors) -> Array:
    model, found = system.model, jnp.zeros((len(vectors.owners), 1))
    blocks = zip(model.correlated, model.correlations, vectors.following, strict=True)
    for rows, matrices, following in blocks:
        found = set_at(found, rows, jnp.take_along_axis(matrices, following[..., None], 2))
    return found


def _forms(
    vectors: Vectors, values: Array, variances: Array, with_next: Array, least: Array
) -> Squares:
    """xᵀC⁻¹x of each vector. A component counts if it has more than the `least` variance left."""

    def components(table: Values) -> list[Array]:
        padded = with_zero_row(jnp.broadcast_to(table, values.shape))
        return [take(padded, rows) for rows in vectors.rows.T]

    x, (a, b, c), (ab, bc, ca), floor = map(components, (values, variances, with_next, least))

    def inverse(pivot: Array, number: int) -> Array:
        return jnp.where(pivot > floor[number], 1 / pivot, 0.0)

    first = inverse(a, 0)
    second = inverse(b - ab**2 * first, 1)
    link = bc - ab * ca * first
    third = inverse(c - ca**2 * first - link**2 * second, 2)
    left = x[1] - ab * first * x[0]
    last = x[2] - ca * first * x[0] - link * second * left
    total = x[0] ** 2 * first + left**2 * second + last**2 * third
    dof = sum((part > 0).astype(jnp.int32) for part in (first, second, third))
    return Squares(take(total, vectors.owners), take(jnp.asarray(dof), vectors.owners))


def _as_improbable(found: Squares) -> Array:
    """The a for which P(|normal| > a) = P(χ² > value). Logarithms keep a huge blunder finite."""
    half = jnp.sqrt(found.values / 2)
    tails = [erfcx(half), jnp.ones_like(half), erfcx(half) + 2 / math.sqrt(math.pi) * half]
    wanted = jnp.log(jnp.select([found.dof <= 1, found.dof == 2], tails[:2], tails[2])) - half**2

    def step(_: int, x: Array) -> Array:
        tail = erfcx(x)
        return x + (jnp.log(tail) - x**2 - wanted) * tail * (math.sqrt(math.pi) / 2)

    return math.sqrt(2) * jnp.maximum(lax.fori_loop(0, _NEWTON_STEPS, step, half), 0.0)
