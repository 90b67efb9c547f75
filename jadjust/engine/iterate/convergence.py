"""Judges a step: whether it is progress, is lost in rounding, or ends the iteration."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadjust.engine.equations.system import ACCURACY_MARGIN, EPSILON, Factor, Linearized, Step
from jadjust.engine.problem.stop import Stop

# A step below this many times the rounding error of the residuals is itself rounding error.
_ROUNDED_STEP = 4
# Gauss-Newton on a well-posed network shrinks each step a hundredfold, so this is no progress.
_STALLED_CONTRACTION = 0.99
# A step of this many sigmas changes no digit that anyone reports.
_NEGLIGIBLE_STEP = 1e-6
# One lucky step must not pass for fast convergence, so no faster rate is believed. With a frozen
# factor each step shrinks alike, and a faster one can be.
_FASTEST_RATE, _FASTEST_FROZEN_RATE = 1e-3, 1e-5
# Steps that shrink no more are put down to noise in the model if they are below this many sigmas,
# or below this many times the shortest step that rounding allows.
_NOISY_STEP, _NOISY_ROUNDING = 1e-3, 1e3
# Bounds on how far, as a share of the scatter, the error of a Jacobian may move a step.
_LEAST_JACOBIAN_EFFECT, _MOST_JACOBIAN_EFFECT = 1e-6, 1e-2


class Resolution(NamedTuple):
    """The least changes of the cost and of the parameters that mean anything."""

    cost_rounding: Array
    cost_noise: Array  # the same, plus what an inexact Jacobian costs beside the minimum
    scatter: Array  # the a posteriori sigma of unit weight
    unit: Array  # the smaller of that and the a priori one
    shortest_step: Array

    @classmethod
    def at(cls, cost: Array, dof: Array, rounding: Array, accuracy: float) -> "Resolution":
        """`rounding` is the squared error of the residuals, and `accuracy` the linearizer's."""
        # With an error e in v, ‖v‖² is off by 2‖v‖‖e‖ + ‖e‖², and then by its own rounding.
        cost_rounding = (
            2 * _ROUNDED_STEP * jnp.sqrt(rounding * cost)
            + _ROUNDED_STEP**2 * rounding
            + 2 * _ROUNDED_STEP * EPSILON * cost
        )
        scatter = jnp.sqrt(cost / jnp.maximum(dof, 1))
        cost_noise = cost_rounding + accuracy * scatter**2
        unit, shortest_step = jnp.minimum(scatter, 1.0), _ROUNDED_STEP * jnp.sqrt(rounding)
        return cls(cost_rounding, cost_noise, scatter, unit, shortest_step)


class LastStep(NamedTuple):
    """The last undamped step, with which the next one is compared."""

    size: Array
    cost: Array  # where it began
    led_here: Array  # no other step has come between


@dataclass(frozen=True)
class Assessment:
    """What a step says of the iteration."""

    step: Step
    factor: Factor
    undamped: Array  # it is a plain step, on a real Jacobian, from a point that was accepted
    local: Linearized
    last: LastStep
    least: Resolution

    @cached_property
    def singular(self) -> Array:
        return self.factor.singular | ~jnp.isfinite(self.step.size)

    @cached_property
    def contraction(self) -> Array:
        return self.step.size / self.last.size

    @cached_property
    def negligible(self) -> Array:
        short = self.step.size <= _NEGLIGIBLE_STEP * self.least.unit + self.least.shortest_step
        return short | (self.step.predicted <= self.least.cost_rounding)

    @cached_property
    def stuck(self) -> Array:
        """Neither cost nor step has shrunk since the last undamped step."""
        fall = self.last.cost - self.local.cost
        # Meeting a constraint raises the cost, so with constraints a rise is progress too.
        level = (abs(fall) if len(self.local.violation) else fall) <= self.least.cost_noise
        return self.undamped & level & (self.singular | (self.contraction > _STALLED_CONTRACTION))

    def meets(self, stop: Stop, frozen: bool) -> Array:
        """The user's stopping rule, or else a step that is only rounding error."""
        step, local = self.step, self.local
        if stop.rule == "sigma":
            # The step is still taken, so what remains is the step after it.
            fastest = _FASTEST_FROZEN_RATE if frozen else _FASTEST_RATE
            rate = jnp.where(self.last.led_here, jnp.clip(self.contraction, fastest, 1.0), 1.0)
            met = step.size * rate <= stop.tolerance * self.least.unit
        elif stop.rule == "absolute":
            met = abs(step.change).max(0) <= stop.tolerance
        elif stop.rule == "cost":
            stable = abs(local.cost - self.last.cost) <= stop.tolerance * local.cost
            # Equal costs on two sides of a valley are no minimum.
            met = stable & (step.size**2 <= stop.tolerance * local.cost)
        else:
            feasible = abs(local.violation).sum(0) <= stop.tolerance
            met = feasible & (jnp.sqrt((local.gradient**2).sum(0)) <= stop.tolerance)
        return met | (step.size <= self.least.shortest_step)

    def is_noise(self, accuracy: float) -> Array:
        """A noisy model or Jacobian ends here, with steps that are tiny but shrink no more."""
        effect = ACCURACY_MARGIN * accuracy / jnp.sqrt(self.factor.ratio)
        effect = jnp.clip(effect, _LEAST_JACOBIAN_EFFECT, _MOST_JACOBIAN_EFFECT)
        limit = _NOISY_STEP * self.least.unit + effect * self.least.scatter
        return self.stuck & (self.step.size <= limit + _NOISY_ROUNDING * self.least.shortest_step)
