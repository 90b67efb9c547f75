"""Data snooping by rank-one updates of a factor that was taken at another geometry.

Tests are followed in the geometry of the factor, each with a margin for how the member's own may
differ. Where the margins leave a decision open, the tests at stake are computed in the member's
own geometry, one in each round. What even that leaves open is deferred.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust.engine.equations.least_squares import LeastSquares, ObservationEquations
from jadjust.engine.equations.model import joined
from jadjust.engine.equations.system import NO_REDUNDANCY, standardize
from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.pope import Tau
from jadjust.engine.robust.reference import PlainSolution, Reference, RobustSolution
from jadjust.engine.robust.weight_functions import Snooping
from jadjust.linalg.rows import row_forms

# Each round keeps a column of gains. There are so many, and one more for so many observations,
# since one good observation in a thousand is removed too.
_ROUNDS, _OBSERVATIONS_A_ROUND = 8, 160
# In sigmas. With a larger residual, an observation is checked by others after all.
_UNCHECKED_RESIDUAL = 1e-7
# In radians: the least angle between a member's design and that of the factor.
_LEAST_ANGLE = 1e-6
# A test feels the changed geometry of about so many observations. Since that is generous, the
# angle may still grow by this factor during the removals.
_NEIGHBOURS, _ANGLE_GROWTH = 16, 2.0
# A followed residual is given this share of the angle times the blunder as its margin. A member
# is deferred if one ends further than half of that from the exact one.
_SLACK = 1 / 3
# With more tests in doubt than this, a new factor costs less than computing each.
_MOST_RIVALS = 6
# No step is believed to leave less than this share of itself undone.
_FASTEST_CONTRACTION = 1e-4
_MOST_STEPS = 12  # after the removals; a member that needs more is deferred


class _Removals(NamedTuple):
    kept: Array  # 1, or 0 for a removed observation
    gains: Array  # Z, (rounds, u, B): without those observations the covariance is Q + ZᵀZ
    losses: Array | None  # Y, (rounds, n, B): with correlations, their weights are P − YᵀY
    rounds: Array


class _Followed(NamedTuple):
    removals: _Removals
    params: Array
    residuals: Array  # weighted
    variances: Array  # of those
    own_tests: Array  # in the member's own geometry; -1 where not computed since the last removal
    removed: Array
    blunder: Array  # the largest so far, in sigmas
    growth: Array  # the square of what the removals multiply an error by
    running: Array
    sound: Array


def run(
    system: LeastSquares, robust: Robust, common: Reference, start: PlainSolution
) -> RobustSolution:
    local = start.linearize(start.params)
    limit = _limit(system, robust, system.cost(local.residuals), 0, start.noise)
    # A member's own factor has no angle to begin with, so it takes what the removals will cause.
    turned = _without_suspects(system, common, start, limit) if common.is_own else local
    angle = 2 * _subspace_angle(system, turned, common) + start.noise + _LEAST_ANGLE
    search = _OnOneFactor(system, common, start, angle, robust, jnp.sqrt(system.own_weights))
    last = search.removed(system.weighted(local.residuals))
    sound = last.sound & ~last.running & (last.removed <= robust.max_reweightings)
    params, steps, arrived = search.adjusted(last, sound & (last.removed > 0))
    local = start.linearize(params)
    residuals = search.weigh(last.removals, system.weights.scale(local.residuals))
    reciprocal = search.reciprocal(last)
    believed = search.slack(last)[None] * search.roots / 2
    allowed = jnp.where(reciprocal > 0, believed, _UNCHECKED_RESIDUAL + start.noise[None])
    miss = abs(residuals - jnp.where(reciprocal > 0, last.residuals, 0.0)) * last.removals.kept
    sound &= (last.removed == 0) | arrived
    sound &= (miss <= allowed).all(0)
    sound &= _subspace_angle(system, local, common) <= _ANGLE_GROWTH * angle
    return RobustSolution(params, last.removals.kept, last.removed, steps, sound)


def _limit(
    system: LeastSquares, robust: Robust, chi_square: Array, removed: Array | int, noise: Array
) -> Array:
    """What |w| may reach in each member."""
    if isinstance(robust.function, Tau):
        square = robust.function._limits(chi_square, system.dof - removed, noise)[0]
        return jnp.sqrt(square) * (1 + robust.margin)
    return jnp.full(1, cast(Snooping, robust.function).k0 + robust.margin)


@dataclass(frozen=True)
class _OnOneFactor:
    system: LeastSquares
    common: Reference
    start: PlainSolution
    angle: Array  # between the member's design and that of the factor
    robust: Robust
    roots: Array  # of the diagonal of the inverse correlations

    def inverse(self, removals: _Removals, gradient: Array) -> Array:
        """The covariance without the removed observations, times `gradient`."""
        move = self.system.move(self.common.frozen.factor, gradient)
        return _with_products(move, removals.gains, removals.rounds, gradient, 1.0)

    def weigh(self, removals: _Removals, scaled: Array) -> Array:
        """The weights without them, times `scaled`."""
        weighted = self.system.weigh(scaled)
        if removals.losses is not None:
            weighted = _with_products(weighted, removals.losses, removals.rounds, scaled, -1.0)
        return weighted * removals.kept

    def reciprocal(self, now: _Followed) -> Array:
        checked = now.variances * now.removals.kept >= NO_REDUNDANCY * self.roots**2
        return jnp.where(checked, jnp.sqrt(now.variances) / now.variances, 0.0)

    def slack(self, now: _Followed) -> Array:
        """How far a followed residual may be from the member's own, in sigmas."""
        return _SLACK * self.angle * jnp.sqrt(now.growth) * jnp.maximum(now.blunder, 1.0)

    def removed(self, residuals: Array) -> _Followed:
        (count, members), params = residuals.shape, self.start.params
        rounds, zero = _ROUNDS + count // _OBSERVATIONS_A_ROUND, jnp.zeros(members)
        assert self.common.deviation is not None
        none = _Removals(
            kept=jnp.broadcast_to(1.0 * self.system.present, residuals.shape),
            gains=jnp.zeros((rounds, *params.shape)),
            losses=jnp.zeros((rounds, count, members)) if self.system.model.correlations else None,
            rounds=jnp.int32(0),
        )
        first = _Followed(
            removals=none,
            params=params,
            residuals=residuals,
            variances=jnp.broadcast_to(self.common.deviation**2, residuals.shape),
            own_tests=jnp.full_like(residuals, -1.0),
            removed=zero.astype(jnp.int32),
            blunder=zero,
            growth=zero + 1,
            running=self.start.solved,
            sound=self.start.solved,
        )
        return lax.while_loop(
            lambda now: now.running.any() & (now.removals.rounds < rounds), self._round, first
        )

    def _bounds(self, now: _Followed) -> tuple[Array, Array]:
        """Between which each test lies in the member's own geometry."""
        reciprocal, tilt = self.reciprocal(now), (self.angle * jnp.sqrt(now.growth))[None]
        tests, known = abs(now.residuals) * reciprocal, now.own_tests >= 0
        sensitivity = reciprocal * self.roots
        margin = (tilt * tests + self.slack(now)[None]) * sensitivity
        # What is computed in the own geometry has an error of the second order.
        margin = jnp.where(known, margin * tilt * sensitivity + self.start.noise[None], margin)
        tests = jnp.where(known, now.own_tests, tests)
        return tests - margin, tests + margin

    def _limits(self, now: _Followed) -> tuple[Array, Array]:
        """Between which the limit lies. Pope's depends on vᵀPv, which is least at the solution."""
        system, noise = self.system, self.start.noise
        scaled = system.weights.scale(system.residuals(now.params))
        most = (self.weigh(now.removals, scaled) * scaled).sum(0)
        least = most - len(scaled) * (self.slack(now) + noise) ** 2
        return (
            _limit(system, self.robust, least, now.removed, 0 * noise),
            _limit(system, self.robust, most, now.removed, noise),
        )

    def _round(self, now: _Followed) -> _Followed:
        system, old = self.system, now.removals
        (lower, upper), (passes, fails) = self._bounds(now), self._limits(now)
        least, running = lower.max(0), now.running & ~(upper.max(0) <= passes)
        rows = jnp.arange(len(upper), dtype=float)[:, None]
        rivals = jnp.where(upper >= jnp.maximum(least, passes)[None], rows, jnp.inf)
        first, unknown = rivals.min(0), jnp.where(now.own_tests < 0, rivals, jnp.inf).min(0)
        row = jnp.where(running, jnp.where(unknown < jnp.inf, unknown, first), -1.0)
        unit = (rows == row[None]).astype(float)

        weights = unit if old.losses is None else self.weigh(old, unit)
        move = self.inverse(old, system.gradient(self.common.local, weights))
        column = self.weigh(old, unit - system.effect(self.common.local, move))
        own = jnp.where(running, (unit * column).sum(0), 1.0)
        # Rivals are harmless only if they are one and the same test, and so lose their check too.
        left = (now.variances - column**2 * (1 / own)[None]) / self.roots**2
        alone = jnp.where(rivals < jnp.inf, left, 0.0).max(0) < NO_REDUNDANCY
        removes = running & (least > fails) & (row == first) & alone
        doubtful = running & ~removes
        own_test = lax.cond(doubtful.any(), lambda: self._own_test(now, unit, move), lambda: own)
        few = jnp.where(rivals < jnp.inf, 1.0, 0.0).sum(0) <= _MOST_RIVALS
        sound = now.sound & (~doubtful | (few & (unknown < jnp.inf) & (own_test >= 0)))

        share = jnp.where(removes, 1 / own, 0.0)
        blunder, weight = (unit * now.residuals).sum(0) * share, (unit * weights).sum(0)

        def stored(table: Array, values: Array, squares: Array) -> Array:
            scaled = values * jnp.where(removes, squares**-0.5, 0.0)[None]
            return lax.dynamic_update_index_in_dim(table, scaled, old.rounds, 0)

        return _Followed(
            removals=_Removals(
                kept=old.kept - unit * removes[None],
                gains=stored(old.gains, move, own),
                losses=None if old.losses is None else stored(old.losses, weights, weight),
                rounds=old.rounds + 1,
            ),
            params=now.params + move * blunder[None],
            residuals=now.residuals - column * blunder[None],
            variances=now.variances - column**2 * share[None],
            own_tests=choose(removes, -1.0, jnp.where(unit > 0, own_test[None], now.own_tests)),
            removed=now.removed + removes,
            blunder=jnp.maximum(now.blunder, abs(blunder) * jnp.sqrt(weight)),
            growth=jnp.maximum(now.growth, 1 + weight * share),
            running=running & sound,
            sound=sound,
        )

    def _own_test(self, now: _Followed, unit: Array, move: Array) -> Array:
        """Both its parts are stationary in `move` and in the parameters."""
        system, local = self.system, self.start.linearize(now.params)
        left = unit - system.effect(local, move)
        column = self.weigh(now.removals, left)
        residual = (column * system.weights.scale(local.residuals)).sum(0)
        return abs(residual) / jnp.sqrt((column * left).sum(0))

    def adjusted(self, last: _Followed, wanted: Array) -> tuple[Array, Array, Array]:
        """The exact solutions without the removed observations, the steps, and who arrived."""
        system, start = self.system, self.start
        # A step leaves about this share of itself undone.
        contraction = jnp.clip(self.angle * last.growth, _FASTEST_CONTRACTION, 1.0)
        short = start.tolerance / contraction + start.noise

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            params, steps, running = state
            local = start.linearize(params)
            weighted = self.weigh(last.removals, system.weights.scale(local.residuals))
            move = self.inverse(last.removals, gradient := system.gradient(local, weighted))
            arrived = jnp.sqrt(abs((gradient * move).sum(0))) <= short
            return choose(running, params - move, params), steps + running, running & ~arrived

        params, steps, running = lax.while_loop(
            lambda state: state[2].any() & (state[1].max() < _MOST_STEPS),
            step,
            (last.params, 0 * last.removed, wanted),
        )
        return params, steps, wanted & ~running


def _without_suspects(
    system: LeastSquares, own: Reference, start: PlainSolution, limit: Array
) -> ObservationEquations:
    """The equations at about the point to which removing all that fail the test would lead."""
    assert own.deviation is not None
    tests = standardize(system.weighted(own.local.residuals), own.deviation, 0.0)
    blunders = jnp.where(abs(tests) > limit[None], standardize(tests, own.deviation, 0.0), 0.0)
    move = system.move(own.frozen.factor, system.gradient(own.local, system.weigh(blunders)))
    return start.linearize(start.params + move)


def _with_products(base: Array, rows: Array, count: Array, vector: Array, sign: float) -> Array:
    """`base` ± RᵀR·`vector`, for the first `count` of the `rows`."""

    def add(number: Array, total: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, number, keepdims=False)
        return total + row * (sign * (row * vector).sum(0))[None]

    return lax.fori_loop(jnp.int32(0), count, add, base)


def _subspace_angle(system: LeastSquares, local: ObservationEquations, common: Reference) -> Array:
    """The angle between the column spaces of two designs, as far as one test can feel it."""
    changes = jax.tree.map(jnp.subtract, local.jacobians, common.local.jacobians)
    rows = abs(joined(map(row_forms, changes, common.covariances, changes)))
    rows = jnp.where(system.present, rows * system.weights.root**2 * system.own_weights, 0.0)
    return jnp.sqrt(jnp.minimum(rows.sum(0), _NEIGHBOURS * rows.max(0)))
