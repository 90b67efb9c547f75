"""Low-rank updates for a large network, where hundreds of weights fall at the same time.

A member is taken alone, with the observations whose tests are or may come near k0. Their tests
are computed exactly from time to time, by a dense factor of that size, and are predicted in
between. A stretch whose prediction was off is taken again in shorter parts, as in a solver for
differential equations. Everything is in units of the tests at the start of the run.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust import devices
from jadjust.engine.equations.border import NormalFactor
from jadjust.engine.equations.least_squares import LeastSquares, ObservationEquations
from jadjust.engine.iterate.iteration import Work
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.low_rank import Updates, second_difference
from jadjust.engine.robust.weight_functions import QDF, Danish
from jadjust.linalg import lapack
from jadjust.linalg.rows import single, single_product, take

T = TypeVar("T")

# The correlations of the chosen tests with all others take 100 MB at this many observations.
MOST_OBSERVATIONS = 20_000
# About 5% of good observations exceed k0 = 2. There is room for this share, and a few more.
_ONE_IN, _SPARE = 15, 24
_COLUMNS_AT_ONCE = 32  # they stay in the cache
# In sigmas: how far a predicted test may be from the exact one.
_TOLERANCE = 1e-4
# Only tests within this many sigmas of k0, or beyond it, need that.
_NEAR = 0.05
# The share by which a stretch may change the variance of a test: at first, and at most.
_FIRST_REACH, _MOST_REACH = 0.05, 0.5
# After a stretch, that share is multiplied by what its error asks for, within these bounds.
_SAFETY, _SHRINKING, _GROWING = 0.8, 0.3, 2.0
# Beyond this, single precision would lose the variance that is left.
_MOST_INFLATION = 10.0
# The relative change of the design matrix that a run may ignore.
_MOST_BENDING = 1e-4
_SWEEPS = 2  # of Jacobi's method in a prediction; each gains a digit or more


class _Tables(NamedTuple):
    """The chosen observations. Tables are PQvP and, with correlations, P, with unit diagonals."""

    matrices: Array  # (tables, m, m)
    diagonals: Array  # (tables, m): what they were divided by
    tests: Array  # (m,), with their signs


class _Exact(NamedTuple):
    """The tables after `inflation` has been added to the variances of the observations."""

    inflation: Array
    residuals: Array
    variances: Array  # (tables, m)
    coupling: Array  # (tables, m, m), without the diagonal


class _Predicted(NamedTuple):
    inflation: Array
    residuals: Array
    variances: Array
    steps: Array


class _Stretches(NamedTuple):
    exact: _Exact
    steps: Array
    reach: Array
    running: Array


def run(
    system: LeastSquares,
    robust: Robust,
    work: Work[ObservationEquations, NormalFactor],
    params: Array,
    residuals: Array,
    deviation: Array,
    wanted: Array,
    count: Array,
) -> Updates:
    """Update the `wanted` members, from their weighted residuals and the sigmas of these."""
    blocks = math.ceil((len(residuals) / _ONE_IN + _SPARE) / _COLUMNS_AT_ONCE)
    size = min(blocks * _COLUMNS_AT_ONCE, len(residuals))
    reciprocal = jnp.where(deviation > 0, 1 / deviation, 0.0)
    tests, k0 = residuals * reciprocal, cast(QDF | Danish, robust.function).k0
    ready = wanted & ((abs(tests) >= k0).sum(0) <= size)

    def moved(pulls: Array) -> Array:
        return system.move(work.factor, system.gradient(work.local, system.weigh(pulls)))

    def update() -> Updates:
        # Were it alone, each test beyond the margin would take this pull to get there.
        pulls = tests * (1 - ((k0 + robust.margin) / jnp.maximum(abs(tests), k0)) ** 2).clip(0)
        move = moved(pulls * reciprocal)
        effect = system.effect(work.local, move)
        later = tests - system.weigh(pulls * reciprocal - effect) * reciprocal
        rank = jnp.where(abs(tests) >= k0, jnp.inf, jnp.maximum(abs(tests), abs(later)))
        chosen = lax.top_k(single(rank.T), size)[1]
        bending = abs(second_difference(system, params, move)).max(0) / abs(effect).max(0)
        most_pull = _MOST_BENDING * abs(pulls).max(0) / bending

        def one(number: Array) -> tuple[Array, ...]:
            own = _member((tests, reciprocal, most_pull, count), number)
            columns = _columns(system, work, number, chosen[number])
            return _alone(robust, chosen[number], columns, *(leaf[..., 0] for leaf in own))

        def if_ready(number: Array) -> tuple[Array, ...]:
            nothing = jnp.zeros(len(tests))
            idle = 0 * count[0], nothing, nothing, jnp.array(True)
            return lax.cond(ready[number], lambda: one(number), lambda: idle)

        together = len(ready) if devices.is_accelerator() else None
        found = lax.map(if_ready, jnp.arange(len(ready)), batch_size=together)
        steps, inflation, pulls, unsettled = (leaf.T for leaf in found)
        return Updates(steps, 1 / (1 + inflation), moved(pulls), unsettled | (steps == 0))

    return lax.cond(ready.any(), update, lambda: Updates.none(residuals, params, count))


def _member(tree: T, number: Array) -> T:
    def pick(leaf: Array) -> Array:
        return leaf if leaf.shape[-1] == 1 else lax.dynamic_slice_in_dim(leaf, number, 1, -1)

    return jax.tree.map(pick, tree)


def _columns(
    system: LeastSquares,
    work: Work[ObservationEquations, NormalFactor],
    number: Array,
    chosen: Array,
) -> tuple[Array, ...]:
    """One member's chosen columns of PQvP and, with correlations, of P: (n, m) each."""
    system = replace(system, weights=_member(system.weights, number))
    local = _member(work.local._replace(linearizer_state=None), number)  # type: ignore[arg-type]
    factor = _member(work.factor._replace(matrix=()), number)
    factor = factor._replace(matrix=system.algebra.member(work.factor.matrix, number))
    rows = jnp.arange(len(system.observed), dtype=chosen.dtype)[:, None]

    def some(wanted: Array) -> tuple[Array, ...]:
        weights = system.weigh(unit := (rows == wanted[None]).astype(float))
        move = system.move(factor, system.gradient(local, weights))
        both = system.weigh(unit - system.effect(local, move)), weights
        return tuple(single(t) for t in both[: 2 if system.model.correlations else 1])

    width = len(chosen) if devices.is_accelerator() else min(len(chosen), _COLUMNS_AT_ONCE)
    parts = lax.map(some, chosen.reshape(-1, width))
    return tuple(part.swapaxes(0, 1).reshape(len(rows), -1) for part in parts)


def _alone(
    robust: Robust,
    chosen: Array,
    columns: tuple[Array, ...],
    tests: Array,
    reciprocal: Array,
    most_pull: Array,
    count: Array,
) -> tuple[Array, ...]:
    """One member's run: its steps, the inflation and the pull of each observation, and whether
    the scheme goes on."""
    k0, own = cast(QDF | Danish, robust.function).k0, take(reciprocal, chosen)
    matrices = jnp.stack([take(table, chosen) for table in columns])
    diagonals = jnp.where(own[None] > 0, jnp.diagonal(matrices, axis1=1, axis2=2), 0.0)
    scale = jnp.where(diagonals > 0, lax.rsqrt(diagonals), 0.0)
    matrices = jnp.where(_on_diagonal(matrices), 1.0, matrices * scale[..., None] * scale[:, None])
    tables = _Tables(matrices, diagonals.astype(float), take(tests, chosen))
    outside = jnp.ones(len(tests)).at[chosen].set(0.0)
    correlations = columns[0] * single(outside * reciprocal)[:, None] * scale[:1]
    squares = correlations**2

    def others_stay_below(now: _Exact) -> Array:
        """The loss of variance is bounded by Gershgorin's discs."""
        added = now.inflation * tables.diagonals[0]
        shifted = outside * tests - single_product(correlations, single(added * now.residuals))
        discs = added * (
            1 - added * now.variances[0] + single_product(abs(now.coupling[0]), single(added))
        )
        return (shifted**2 <= k0**2 * (1 - single_product(squares, single(discs)))).all()

    def goes_on(now: _Exact | _Predicted, steps: Array) -> Array:
        added = now.inflation * tables.diagonals[0]
        within = (added.max() < _MOST_INFLATION) & ~(abs(added * now.residuals).max() > most_pull)
        unsettled = robust.is_unsettled(_sizes(now)[:, None], (count + steps)[None])[0]
        return within & unsettled & (count + steps < robust.max_reweightings)

    def stretch(last: _Stretches) -> _Stretches:
        base = last.exact

        def is_near(now: _Predicted) -> Array:
            change = (now.inflation - base.inflation) * tables.diagonals[0] * base.variances[0]
            return (change.max() <= last.reach) & goes_on(now, now.steps)

        step = partial(_reweighted, robust, tables, base, base.coupling**2, count)
        end = lax.while_loop(is_near, step, _Predicted(*base[:3], last.steps))
        exact, is_one_step = _exact(tables, end.inflation), end.steps <= last.steps + 1
        a = _sizes(exact)
        error = jnp.where(a < k0 - _NEAR, 0.0, abs(a - _sizes(end))).max()
        below, accurate = others_stay_below(exact), error <= _TOLERANCE
        # A single step has used nothing but the exact tests.
        taken = jnp.isfinite(error) & (is_one_step | (accurate & below))
        reach = last.reach * jnp.clip(_SAFETY * jnp.sqrt(_TOLERANCE / error), _SHRINKING, _GROWING)
        reach = jnp.where(below, jnp.minimum(reach, _MOST_REACH), _SHRINKING * last.reach)
        again = jnp.isfinite(error) & (below | (last.steps == 0))
        running = jnp.where(taken, below & goes_on(exact, end.steps), again)
        kept = jax.tree.map(partial(jnp.where, taken), (exact, end.steps), (base, last.steps))
        return _Stretches(kept[0], kept[1], reach, running & (end.steps > last.steps))

    coupling = jnp.where(_on_diagonal(matrices), 0.0, matrices)
    first = _Exact(0 * own, tables.tests, jnp.ones_like(tables.diagonals), coupling)
    begun = _Stretches(first, 0 * count, jnp.array(_FIRST_REACH), jnp.array(True))
    found, steps, *_ = lax.while_loop(lambda now: now.running, stretch, begun)
    pulls = found.inflation * tables.diagonals[0] * found.residuals * own
    spread = (jnp.zeros(len(tests)).at[chosen].set(part) for part in (found.inflation, pulls))
    unsettled = robust.is_unsettled(_sizes(found)[:, None], (count + steps)[None])[0]
    return steps, *spread, unsettled


def _on_diagonal(matrices: Array) -> Array:
    return jnp.eye(matrices.shape[-1], dtype=bool)[None]


def _sizes(now: _Exact | _Predicted) -> Array:
    return abs(now.residuals) / jnp.sqrt(now.variances[0])


def _exact(tables: _Tables, inflation: Array) -> _Exact:
    """M becomes M − M√D (I + √D M √D)⁻¹ √D M."""
    root = single(jnp.sqrt(inflation[None] * tables.diagonals))
    scaled, identity = root[..., None] * tables.matrices, _on_diagonal(tables.matrices)
    lower = lapack.cholesky(identity + scaled * root[:, None], symmetrize=False)
    right = jnp.concatenate([scaled, (root * single(tables.tests)[None])[..., None]], axis=2)
    half = lapack.solve_lower(lower, right)
    lost = single_product(half[..., :-1].mT, half)
    matrices = tables.matrices - lost[..., :-1]
    variances = 1 - jnp.diagonal(lost, axis1=1, axis2=2).astype(float)
    coupling = jnp.where(identity, 0.0, matrices)
    return _Exact(inflation, tables.tests - lost[0, :, -1], variances, coupling)


def _reweighted(
    robust: Robust, tables: _Tables, base: _Exact, squares: Array, before: Array, now: _Predicted
) -> _Predicted:
    """One reweighting. Each observation's effect on itself is exact, and so are pairs nearly."""
    factors = robust.weight_factors(_sizes(now)[:, None], (before + now.steps)[None])[:, 0]
    # The variance that a factor scales is what the observation's neighbours leave of its own.
    left = 1 + now.inflation
    if len(squares) > 1:
        left = 1 / jnp.where(tables.diagonals[1] > 0, tables.diagonals[1] * now.variances[1], 1.0)
    inflation = now.inflation + left * (1 / factors - 1)
    added = (inflation - base.inflation)[None] * tables.diagonals
    share, residuals = 1 / (1 + added * base.variances), now.residuals
    for _ in range(_SWEEPS):
        pulled = single_product(base.coupling[0], single(added[0] * residuals))
        residuals = (base.residuals - pulled) * share[0]
    others = base.variances - jnp.stack(list(map(single_product, squares, single(added * share))))
    return _Predicted(inflation, residuals, others / (1 + added * others), now.steps + 1)
