"""What the iteration does when a Gauss-Newton step goes wrong.

A safeguard is the state of one strategy. `review` judges the point that was just linearized, and
`decide` says where to go next.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.status import DEFERRED, RUNNING, Status

_FIRST_DAMPING = 1e-3
# A parameter has lost its effect if one step shrinks its diagonal entry to this share.
_FADED = 1e-4
# A factor that another geometry gave is dropped if an iteration gains less than this.
_SLOWEST_CONTRACTION = 0.2


class Reading(NamedTuple):
    """What the loop measured in one iteration, for each member."""

    params: Array
    local: Any
    diagonal: Array
    finite: Array
    noise: Array  # what cannot be told from no change of the cost
    magnitude: Array  # the sum of the squares of observations and parameters, in sigmas
    iterations: Array  # before this one, since the weights last changed
    exact: Any  # whether the Jacobian is more than an estimate


class Verdict(NamedTuple):
    """What the loop concluded from the step."""

    step: Any
    singular: Array
    negligible: Array  # the step is too short to matter
    stuck: Array  # neither cost nor step has shrunk since the last undamped step
    contraction: Array  # this step's size over the last one's


class Damping(NamedTuple):
    """Levenberg-Marquardt, which sleeps until a step fails.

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
    def at(cls, params: Array, constraints: int) -> "Damping":
        zero, flat = jnp.zeros(params.shape[-1]), jnp.zeros_like(params)
        penalty, first = jnp.zeros((constraints, len(zero))), zero + _FIRST_DAMPING
        asleep = zero > 0
        return cls(
            params, zero + jnp.inf, zero, penalty, first, zero + 2, asleep, asleep, flat, flat
        )

    def restarted(self, members: Array) -> "Damping":
        """Forget what was computed with other weights."""
        zero = jnp.zeros(())
        return self._replace(
            merit=jnp.where(members, jnp.inf, self.merit),
            scale=choose(members, zero, self.scale),
            diagonal=choose(members, zero, self.diagonal),
        )

    def review(self, now: Reading) -> tuple["Damping", Array, Array, Array]:
        """Returns the new state, whether the point is kept, the damping factor and the diagonal."""
        merit = now.local.cost + (self.penalty * abs(now.local.violation)).sum(0)
        gained = self.merit - merit
        faded = self.active & (now.diagonal < _FADED * self.diagonal).any(0)
        sound = now.finite & ~faded
        kept = sound & (gained >= 1e-4 * self.predicted - now.noise)
        correcting = sound & ~kept & self.active & ~self.correcting

        quality = jnp.where(self.predicted > now.noise, gained / self.predicted, 0.5)
        easing = jnp.maximum(1 / 3, 1 - (2 * jnp.minimum(quality, 1) - 1) ** 3)
        easing = jnp.where(quality > 0.25, jnp.minimum(easing, 0.5), easing)
        tried = self.active & (self.predicted > 0) & ~correcting
        factor = self.factor * jnp.where(tried, jnp.where(kept, easing, self.growth), 1.0)
        state = self._replace(
            factor=jnp.clip(factor, 1e-30, 1e30),
            growth=jnp.where(tried, jnp.where(kept, 2.0, 2 * self.growth), self.growth),
            active=self.active | ~kept,
            correcting=correcting,
            scale=choose(kept, jnp.maximum(self.scale / 2, now.diagonal), self.scale),
            diagonal=choose(kept, now.diagonal, self.diagonal),
        )
        damping = jnp.where(state.active, state.factor * jnp.where(correcting, 100, 1), 0.0)
        scale = jnp.maximum(state.scale, now.diagonal)
        scale = jnp.where(scale > 0, scale, 1.0)
        relative = jnp.sqrt(now.magnitude[None] / (scale * now.params**2))
        return state, kept, damping, damping[None] * scale * jnp.fmax(jnp.fmin(relative, 1e3), 1.0)

    def decide(self, now: Reading, kept: Array, then: Verdict) -> tuple["Damping", Array, Array]:
        """Returns the new state, the next point, and a status."""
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
        # Damping cures any matrix, so what is left are constraints that depend on each other.
        status = jnp.where(too_weak & (self.factor > 1e3), Status.SINGULAR, status)
        raised = jnp.where(too_weak, 100, jnp.where(self.correcting & then.singular, 2, 1))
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
        """The point to report if the iteration fails."""
        return self.best


class Watch(NamedTuple):
    """Takes every step as it comes, and reports divergence and cycles."""

    landmark: Array  # the point at the last power of two of iterations (Brent's method)
    last_length: Array
    rises: Array
    first_cost: Array

    @classmethod
    def at(cls, params: Array, constraints: int) -> "Watch":
        members = params.shape[-1]
        endless = jnp.full(members, jnp.inf)
        return cls(params + jnp.inf, endless, jnp.zeros(members, jnp.int32), endless)

    def restarted(self, members: Array) -> "Watch":
        return choose(members, Watch.at(self.landmark, 0), self)

    def review(self, now: Reading) -> tuple["Watch", Array, Array, None]:
        return self, now.finite, jnp.zeros_like(now.noise), None

    def decide(self, now: Reading, kept: Array, then: Verdict) -> tuple["Watch", Array, Array]:
        length = abs(then.step.change).max(0)
        rises = jnp.where((length > self.last_length) & (then.contraction > 1), self.rises + 1, 0)
        stride = jnp.minimum(length, self.last_length)
        returned = abs(now.params - self.landmark).max(0) <= 1e-9 * stride
        first = now.iterations == 0
        # Far away all sights are parallel, which is no fault of the observations.
        astray = (self.rises > 1) | (now.local.cost > self.first_cost)
        status = jnp.select(
            [~kept & first, ~kept | (rises >= 8), then.singular & astray, then.singular],
            [Status.NOT_FINITE, Status.DIVERGED, Status.DIVERGED, Status.SINGULAR],
            jnp.where(returned & ~then.negligible, Status.CYCLING, RUNNING),
        )
        marks = (now.iterations & (now.iterations - 1)) == 0
        first_cost = jnp.where(first, now.local.cost, self.first_cost)
        state = Watch(choose(marks, now.params, self.landmark), length, rises, first_cost)
        return state, choose(status == RUNNING, now.params + then.step.change, now.params), status

    def fallback(self, params: Array) -> Array:
        return params


class HandOn(NamedTuple):
    """For a factor that is not the member's own: leaves any trouble to a slower path."""

    def review(self, now: Reading) -> tuple["HandOn", Array, Array, None]:
        return self, now.finite, jnp.zeros_like(now.noise), None

    def decide(self, now: Reading, kept: Array, then: Verdict) -> tuple["HandOn", Array, Array]:
        quick = (then.contraction < _SLOWEST_CONTRACTION) | (now.iterations == 0)
        status = jnp.where(kept & quick & ~then.singular, RUNNING, DEFERRED)
        return self, now.params + then.step.change, status

    def fallback(self, params: Array) -> Array:
        return params
