"""What the iteration does when a Gauss-Newton step goes wrong."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jadjust.engine.equations.system import Linearized
from jadjust.engine.iterate.convergence import Assessment
from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.status import DEFERRED, RUNNING, Status

# Damping factors, as shares of the diagonal: the first one, and bounds that keep it finite.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-30, 1e30
# Damping is raised by this much for a correction, and where the damped matrix is still singular.
_STRONG_RAISE = 100
# This much damping cures any matrix, so what is left are constraints that depend on each other.
_CURES_ANY_MATRIX = 1e3
# A step is accepted if it gains this share of what was predicted (Armijo's condition).
_SUFFICIENT_GAIN = 1e-4
# After a step that gains this share, damping is at least halved.
_FAIR_GAIN = 0.25
# A parameter has lost its effect if one step shrinks its diagonal entry to this share.
_FADED = 1e-4
# A parameter near 0 is damped at most this much more than Moré's scale asks for.
_MOST_RELATIVE_SCALE = 1e3
# Steps that grow so many times in a row are divergence.
_MOST_RISES = 8
# A point is visited again if it is met within this share of a step.
_SAME_POINT = 1e-9
# A factor that another geometry gave is dropped if an iteration gains less than this.
_SLOWEST_CONTRACTION = 0.2


class Iterate(NamedTuple):
    """The point that was just linearized, for each member."""

    params: Array
    local: Linearized
    diagonal: Array
    finite: Array
    noise: Array  # what cannot be told from no change of the cost
    magnitude: Array  # the sum of the squares of observations and parameters, in sigmas
    iterations: Array  # before this one, since the weights last changed


class Review(NamedTuple):
    kept: Array  # whether the point is accepted
    damping: Array  # the Levenberg-Marquardt factor of the next step
    shift: Array | None = None  # what that adds to the diagonal


class Safeguard(Protocol):
    """A strategy with its state, as a pytree. The iteration calls `review`, then `decide`."""

    def review(self, now: Iterate) -> tuple[Self, Review]:
        """Judge the point that the last step led to."""

    def decide(self, now: Iterate, kept: Array, then: Assessment) -> tuple[Self, Array, Array]:
        """Judge the new step. Also returns the next point, and a status."""

    def fallback(self, params: Array) -> Array:
        """The point to report if the iteration fails."""

    def restarted(self, members: Array) -> Self:
        """Forget what was computed with other weights."""


class LevenbergMarquardt(NamedTuple):
    """Levenberg-Marquardt damping, which is off until a step fails.

    The factor follows Nielsen's rule, but falls after every fair step, since his rule can rest for
    ever on short ones. Three things carry it along curved valleys and past plateaus:

    - A damped step that raises the cost has often only climbed the side of a valley. It gets one
      strongly damped correction, and the two are judged as one step.
    - A damped step after which a parameter has lost its effect is refused, whatever it gained.
    - The scale lies between Moré's, a column's recent greatest length, and the one on which
      equal relative changes count alike.
    """

    best: Array
    merit: Array
    predicted: Array
    penalty: Array
    factor: Array
    growth: Array
    active: Array
    correcting: Array  # the step from here, or to here before `review`, is a correction
    scale: Array
    diagonal: Array  # at `best`

    @classmethod
    def at(cls, params: Array, constraints: int) -> "LevenbergMarquardt":
        zero, flat = jnp.zeros(params.shape[-1]), jnp.zeros_like(params)
        off = zero > 0
        return cls(
            best=params,
            merit=zero + jnp.inf,
            predicted=zero,
            penalty=jnp.zeros((constraints, len(zero))),
            factor=zero + _FIRST_DAMPING,
            growth=zero + 2,
            active=off,
            correcting=off,
            scale=flat,
            diagonal=flat,
        )

    def restarted(self, members: Array) -> "LevenbergMarquardt":
        return self._replace(
            merit=jnp.where(members, jnp.inf, self.merit),
            scale=choose(members, 0.0, self.scale),
            diagonal=choose(members, 0.0, self.diagonal),
        )

    def review(self, now: Iterate) -> tuple["LevenbergMarquardt", Review]:
        merit = now.local.cost + (self.penalty * abs(now.local.violation)).sum(0)
        gained = self.merit - merit
        faded = self.active & (now.diagonal < _FADED * self.diagonal).any(0)
        sound = now.finite & ~faded
        kept = sound & (gained >= _SUFFICIENT_GAIN * self.predicted - now.noise)
        correcting = sound & ~kept & self.active & ~self.correcting
        easing = self._easing(gained, now.noise)
        tried = self.active & (self.predicted > 0) & ~correcting
        factor = self.factor * jnp.where(tried, jnp.where(kept, easing, self.growth), 1.0)
        state = self._replace(
            factor=jnp.clip(factor, _LEAST_DAMPING, _MOST_DAMPING),
            growth=jnp.where(tried, jnp.where(kept, 2.0, 2 * self.growth), self.growth),
            active=self.active | ~kept,
            correcting=correcting,
            scale=choose(kept, jnp.maximum(self.scale / 2, now.diagonal), self.scale),
            diagonal=choose(kept, now.diagonal, self.diagonal),
        )
        damping = state.factor * jnp.where(correcting, _STRONG_RAISE, 1)
        damping = jnp.where(state.active, damping, 0.0)
        return state, Review(kept, damping, state._shift(now, damping))

    def _easing(self, gained: Array, noise: Array) -> Array:
        """What an accepted step multiplies the damping by. A gain lost in noise counts as half."""
        quality = jnp.where(self.predicted > noise, gained / self.predicted, 0.5)
        nielsen = jnp.maximum(1 / 3, 1 - (2 * jnp.minimum(quality, 1) - 1) ** 3)
        return jnp.where(quality > _FAIR_GAIN, jnp.minimum(nielsen, 0.5), nielsen)

    def _shift(self, now: Iterate, damping: Array) -> Array:
        scale = jnp.maximum(self.scale, now.diagonal)
        scale = jnp.where(scale > 0, scale, 1.0)
        relative = jnp.sqrt(now.magnitude[None] / (scale * now.params**2))
        return damping[None] * scale * jnp.fmax(jnp.fmin(relative, _MOST_RELATIVE_SCALE), 1.0)

    def decide(
        self, now: Iterate, kept: Array, then: Assessment
    ) -> tuple["LevenbergMarquardt", Array, Array]:
        moves, corrects = kept & ~then.singular, self.correcting & ~then.singular
        best = choose(kept, now.params, self.best)
        penalty = choose(moves, then.step.penalty, self.penalty)
        merit = now.local.cost + (penalty * abs(now.local.violation)).sum(0)
        # Only an undamped step can show convergence, so try one when the damped ones die away.
        probes = moves & self.active & then.negligible
        failure = jnp.where(then.singular, Status.SINGULAR, Status.STALLED)
        status = jnp.where(kept & ~self.active & then.stuck, failure, RUNNING)
        status = jnp.where(~now.finite & (self.merit == jnp.inf), Status.NOT_FINITE, status)
        too_weak = kept & then.singular & self.active
        status = jnp.where(too_weak & (self.factor > _CURES_ANY_MATRIX), Status.SINGULAR, status)
        raised = jnp.where(
            too_weak, _STRONG_RAISE, jnp.where(self.correcting & then.singular, 2, 1)
        )
        state = self._replace(
            best=best,
            merit=jnp.where(kept, merit, self.merit),
            predicted=jnp.where(
                moves, then.step.predicted, jnp.where(corrects, self.predicted, 0.0)
            ),
            penalty=penalty,
            factor=raised * self.factor,
            active=(self.active | then.singular) & ~probes,
            correcting=corrects,
        )
        return state, choose(moves | corrects, now.params + then.step.change, best), status

    def fallback(self, params: Array) -> Array:
        return self.best


class FullSteps(NamedTuple):
    """Takes every step as it comes, and reports divergence and cycles."""

    earlier: Array  # the point at the last power of two of iterations (Brent's method)
    last_length: Array
    rises: Array
    first_cost: Array

    @classmethod
    def at(cls, params: Array, constraints: int) -> "FullSteps":
        members = params.shape[-1]
        endless = jnp.full(members, jnp.inf)
        return cls(params + jnp.inf, endless, jnp.zeros(members, jnp.int32), endless)

    def restarted(self, members: Array) -> "FullSteps":
        return choose(members, FullSteps.at(self.earlier, 0), self)

    def review(self, now: Iterate) -> tuple["FullSteps", Review]:
        return self, Review(now.finite, jnp.zeros_like(now.noise))

    def decide(
        self, now: Iterate, kept: Array, then: Assessment
    ) -> tuple["FullSteps", Array, Array]:
        length = abs(then.step.change).max(0)
        rises = jnp.where((length > self.last_length) & (then.contraction > 1), self.rises + 1, 0)
        stride = jnp.minimum(length, self.last_length)
        returned = abs(now.params - self.earlier).max(0) <= _SAME_POINT * stride
        first = now.iterations == 0
        # Far away all sights are parallel, which is no fault of the observations.
        astray = (self.rises > 1) | (now.local.cost > self.first_cost)
        status = jnp.select(
            [~kept & first, ~kept | (rises >= _MOST_RISES), then.singular & astray, then.singular],
            [Status.NOT_FINITE, Status.DIVERGED, Status.DIVERGED, Status.SINGULAR],
            jnp.where(returned & ~then.negligible, Status.CYCLING, RUNNING),
        )
        marks = (now.iterations & (now.iterations - 1)) == 0
        first_cost = jnp.where(first, now.local.cost, self.first_cost)
        state = FullSteps(choose(marks, now.params, self.earlier), length, rises, first_cost)
        return state, choose(status == RUNNING, now.params + then.step.change, now.params), status

    def fallback(self, params: Array) -> Array:
        return params


class Deferral(NamedTuple):
    """For a factor that is not the member's own: leaves any trouble to a slower path."""

    def review(self, now: Iterate) -> tuple["Deferral", Review]:
        return self, Review(now.finite, jnp.zeros_like(now.noise))

    def decide(
        self, now: Iterate, kept: Array, then: Assessment
    ) -> tuple["Deferral", Array, Array]:
        quick = (then.contraction < _SLOWEST_CONTRACTION) | (now.iterations == 0)
        status = jnp.where(kept & quick & ~then.singular, RUNNING, DEFERRED)
        return self, now.params + then.step.change, status

    def fallback(self, params: Array) -> Array:
        return params

    def restarted(self, members: Array) -> "Deferral":
        return self
