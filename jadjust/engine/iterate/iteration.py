"""The Gauss-Newton iteration. It serves every solver, batch size and linear algebra."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadjust.engine.equations.least_squares import EPSILON
from jadjust.engine.iterate.safeguards import Reading, Verdict
from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.problem.stop import Stop
from jadjust.engine.status import RUNNING, Status

# An estimated Jacobian is replaced by a real one at least this often.
_LONGEST_ESTIMATE = 6


class History(NamedTuple):
    """One entry an iteration, NaN beyond the last. Rejected steps count as iterations."""

    params: Any  # flat, where the iteration began
    cost: Any  # vᵀPv there
    step: Any  # the largest correction, in the parameters' own units
    secant_step: Any  # the largest difference step; 0 for Autodiff
    evaluations: Any  # of the model, so far
    damping: Any  # the Levenberg-Marquardt factor


class Frozen(NamedTuple):
    """A factor that is kept for all iterations. The gradient is still each member's own."""

    factor: Any
    diagonal: Array
    steps: Array | None


class Reference(NamedTuple):
    """The point at which a factor for all members was taken."""

    frozen: Frozen
    params: Array
    local: Any
    redundancy: Any = None
    covariances: Any = None  # for each group, among the columns of each block


class State(NamedTuple):
    params: Array
    status: Array
    iterations: Array
    since: Array  # iterations since the weights last changed
    last_size: Array  # of the last undamped step
    last_cost: Array
    chained: Array  # that step led here
    guard: Any
    steps: Array | None
    memory: Any
    estimated: Array | None  # how many Jacobians in a row were estimates; -1 asks for a real one
    history: History | None


class Work(NamedTuple):
    """What an iteration computed, for a reweighting to use again."""

    local: Any
    factor: Any
    change: Array
    trusted: Array  # the step was undamped and was taken
    rounding: Array


def begin(system: Any, params: Array, guard: Any, steps: Array | None, history: int = 0) -> State:
    members = params.shape[-1]
    count, zero = jnp.zeros(members, jnp.int32), jnp.zeros(members)
    record = None
    if history:
        blank = jnp.full((history, members), jnp.nan)
        record = History(jnp.full((history, *params.shape), jnp.nan), *[blank] * 5)
    return State(
        params,
        count + RUNNING,
        count,
        count,
        zero,
        zero + jnp.inf,
        zero > 0,
        guard,
        steps,
        system.first_memory(params),
        count - 1 if system.linearizer.estimates else None,
        record,
    )


def after_step(state: State, params: Array, size: Array) -> State:
    """Count an undamped step that was taken outside the loop."""
    return state._replace(
        params=params,
        iterations=state.iterations + 1,
        since=state.since + 1,
        last_size=size,
        chained=jnp.ones_like(state.chained),
    )


def restarted(state: State, members: Array) -> State:
    """Carry on from the same point after the weights of `members` have changed."""
    return state._replace(
        status=jnp.where(members, RUNNING, state.status),
        since=jnp.where(members, 0, state.since),
        last_size=jnp.where(members, 0.0, state.last_size),
        last_cost=jnp.where(members, jnp.inf, state.last_cost),
        guard=state.guard.restarted(members),
    )


def advance(
    system: Any, stop: Stop, state: State, frozen: Frozen | None = None, rounding: Any = None
) -> tuple[State, Work]:
    """One iteration for every member. The caller discards it for members that had finished."""
    params = state.params
    exact: Any = True
    if state.estimated is not None:
        exact = jnp.any((state.estimated < 0) & (state.status == RUNNING))
    local = system.linearize(params, frozen.steps if frozen else state.steps, state.memory, exact)
    diagonal = frozen.diagonal if frozen else system.diagonal(local)
    rounding = system.rounding(params, diagonal) if rounding is None else rounding
    noise = 8 * jnp.sqrt(rounding * local.cost) + 16 * rounding + 8 * EPSILON * local.cost
    scatter = jnp.sqrt(local.cost / jnp.maximum(system.dof, 1))
    # An inexact Jacobian leads a hair beside the minimum, and must be allowed to.
    slack = noise + system.linearizer.accuracy * scatter**2
    finite = jnp.isfinite(noise + abs(local.violation).sum(0))
    now = Reading(params, local, diagonal, finite, slack, rounding / EPSILON**2, state.since, exact)

    guard, kept, damping, shift = state.guard.review(now)
    factor = frozen.factor if frozen else system.factor(local, diagonal, shift)
    step = system.step(factor, local, 1 / (1 + damping))
    singular = factor.singular | ~jnp.isfinite(step.size)
    undamped = kept & (damping == 0) & exact
    trusted = undamped & ~singular

    unit, floor = jnp.minimum(scatter, 1.0), 4 * jnp.sqrt(rounding)
    contraction = step.size / state.last_size
    # Meeting a constraint raises the cost, so with constraints a rise is progress too.
    fall = state.last_cost - local.cost
    level = (abs(fall) if system.constraint_count else fall) <= slack
    stuck = undamped & level & (singular | (contraction > 0.99))
    # With a frozen factor each step shrinks alike, so a fast rate can be believed.
    rate = jnp.where(state.chained, jnp.clip(contraction, 1e-5 if frozen else 1e-3, 1.0), 1.0)
    met = _rule_is_met(stop, state, local, step, rate, unit) | (step.size <= floor)
    # A noisy model or Jacobian ends here, with steps that are tiny but shrink no more.
    blur = jnp.clip(10 * system.linearizer.accuracy / jnp.sqrt(factor.ratio), 1e-6, 1e-2)
    at_noise = stuck & (step.size <= 1e-3 * unit + blur * scatter + 1e3 * floor) & (frozen is None)
    negligible = (step.size <= 1e-6 * unit + floor) | (step.predicted <= noise)
    verdict = Verdict(step, singular, negligible, stuck, contraction)
    guard, following, status = guard.decide(now, kept, verdict)

    status = jnp.where(trusted & (met | at_noise), Status.CONVERGED, status)
    capped = (status == RUNNING) & (state.since + 1 >= stop.max_iterations)
    status = jnp.where(capped, Status.MAX_ITERATIONS, status).astype(jnp.int32)
    following = choose(status > Status.CONVERGED, guard.fallback(following), following)

    steps, estimated, history = state.steps, state.estimated, state.history
    if steps is not None:
        steps = choose(kept, system.steps(params, diagonal, local.cost), steps)
    if estimated is not None:
        estimated = jnp.where(exact, 0, estimated + 1)
        # Estimates lead to a point beside the minimum, so the last steps need real Jacobians.
        doubtful = ~kept | singular | (damping > 0) | (step.size < 0.1 * scatter) | negligible
        estimated = jnp.where(doubtful | (estimated >= _LONGEST_ESTIMATE), -1, estimated)
    if history is not None:
        history = _recorded(history, state, local, following, damping)
    return State(
        following,
        status,
        state.iterations + 1,
        state.since + 1,
        jnp.where(trusted, step.size, state.last_size),
        jnp.where(undamped, local.cost, state.last_cost),
        trusted,
        guard,
        steps,
        local.memory,
        estimated,
        history,
    ), Work(local, factor, step.change, trusted, rounding)


def _rule_is_met(
    stop: Stop, state: State, local: Any, step: Any, rate: Array, unit: Array
) -> Array:
    if stop.rule == "sigma":
        # The step is still taken, so what remains is the step after it.
        return step.size * rate <= stop.tolerance * unit
    if stop.rule == "absolute":
        return abs(step.change).max(0) <= stop.tolerance
    feasible = abs(local.violation).sum(0) <= stop.tolerance
    if stop.rule == "cost":
        stable = abs(local.cost - state.last_cost) <= stop.tolerance * local.cost
        # Equal costs on two sides of a valley are no minimum.
        return stable & (step.size**2 <= stop.tolerance * local.cost)
    return feasible & (jnp.sqrt((local.gradient**2).sum(0)) <= stop.tolerance)


def _recorded(history: History, state: State, local: Any, to: Array, damping: Array) -> History:
    so_far = jnp.nanmax(history.evaluations, axis=0, initial=0.0) + local.evaluations
    step = abs(to - state.params).max(0)
    entry = History(state.params, local.cost, step, local.secant_step, so_far, damping)
    member = jnp.arange(len(damping))

    def write(table: Array, value: Array) -> Array:
        value = jnp.broadcast_to(value, table.shape[1:]).astype(float)
        return table.at[state.iterations, ..., member].set(value.T, mode="drop")

    return jax.tree.map(write, history, entry)
