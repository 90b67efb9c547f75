"""The Gauss-Newton iteration. It serves every solver, batch size and linear algebra."""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadjust.arrays import PyTree, Values
from jadjust.engine.equations.system import EPSILON, F, L, Linearized, System
from jadjust.engine.iterate.convergence import Assessment, LastStep, Resolution
from jadjust.engine.iterate.safeguards import Iterate, Safeguard
from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.problem.stop import Stop
from jadjust.engine.status import RUNNING, Status

# An estimated Jacobian is replaced by a real one at least this often.
_LONGEST_ESTIMATE = 6
# Estimates lead to a point beside the minimum, so steps below this share of the scatter need a
# real Jacobian.
_SHORTEST_ESTIMATED_STEP = 0.1


class _Iterations(NamedTuple):
    params: Array  # flat, where the iteration began
    cost: Array  # vᵀPv there
    step: Array  # the largest correction, in the parameters' own units
    secant_step: Array  # the largest difference step; 0 for Autodiff
    evaluations: Array  # of the model, so far
    damping: Array  # the Levenberg-Marquardt factor


@jax.tree_util.register_pytree_node_class
class History(_Iterations):
    """One entry an iteration, NaN beyond the last. Rejected steps count as iterations.

    A robust estimator adds two tables, with a row for each finished adjustment. They are not among
    the fields, which released programs may unpack.
    """

    weight_factors: Values | None = None  # with which it was made
    standardized: Values | None = None  # its residuals, as in a `Fit`

    @property
    def _reweightings(self) -> tuple[Values | None, Values | None]:
        return self.weight_factors, self.standardized

    def _with_reweightings(self, factors: Values | None, tests: Values | None) -> "History":
        new = History(*self)
        new.weight_factors, new.standardized = factors, tests
        return new

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], None]:
        return (*self, *self._reweightings), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Array, ...]) -> "History":
        return cls(*parts[:-2])._with_reweightings(*parts[-2:])


class Frozen(NamedTuple, Generic[F]):
    """A factor that is kept for all iterations. The gradient is still each member's own."""

    factor: F
    diagonal: Array
    steps: Array | None


class State(NamedTuple):
    params: Array
    status: Array
    iterations: Array
    since: Array  # iterations since the weights last changed
    last: LastStep
    safeguard: Safeguard
    steps: Array | None  # for differences
    memory: PyTree  # of the linearizer
    estimated: Array | None  # how many Jacobians in a row were estimates; -1 asks for a real one
    history: History | None


class Work(NamedTuple, Generic[L, F]):
    """What an iteration computed, for a reweighting to use again."""

    local: L
    factor: F
    change: Array
    trusted: Array  # the step was undamped and was taken
    rounding: Array


def begin(
    system: System[L, F], params: Array, safeguard: Safeguard, steps: Array | None, history: int = 0
) -> State:
    """The state before the first iteration, with room to record `history` of them."""
    members = params.shape[-1]
    count, zero = jnp.zeros(members, jnp.int32), jnp.zeros(members)
    record = None
    if history:
        blank = jnp.full((history, members), jnp.nan)
        record = History(jnp.full((history, *params.shape), jnp.nan), *[blank] * 5)
    return State(
        params=params,
        status=count + RUNNING,
        iterations=count,
        since=count,
        last=LastStep(size=zero, cost=zero + jnp.inf, led_here=zero > 0),
        safeguard=safeguard,
        steps=steps,
        memory=system.first_memory(params),
        estimated=count - 1 if system.linearizer.estimates else None,
        history=record,
    )


def after_step(state: State, params: Array, size: Array) -> State:
    """Count an undamped step that was taken outside the loop."""
    return state._replace(
        params=params,
        iterations=state.iterations + 1,
        since=state.since + 1,
        last=state.last._replace(size=size, led_here=jnp.ones_like(state.last.led_here)),
    )


def restarted(state: State, members: Array) -> State:
    """Carry on from the same point after the weights of `members` have changed."""
    return state._replace(
        status=jnp.where(members, RUNNING, state.status),
        since=jnp.where(members, 0, state.since),
        last=state.last._replace(
            size=jnp.where(members, 0.0, state.last.size),
            cost=jnp.where(members, jnp.inf, state.last.cost),
        ),
        safeguard=state.safeguard.restarted(members),
    )


def advance(
    system: System[L, F],
    stop: Stop,
    state: State,
    frozen: Frozen[F] | None = None,
    rounding: Array | None = None,
) -> tuple[State, Work[L, F]]:
    """One iteration for every member. The caller discards it for members that had finished."""
    params, exact, accuracy = state.params, _needs_real_jacobian(state), system.linearizer.accuracy
    local = system.linearize(params, frozen.steps if frozen else state.steps, state.memory, exact)
    diagonal = frozen.diagonal if frozen else system.diagonal(local)
    rounding = system.rounding(params, diagonal) if rounding is None else rounding
    least = Resolution.at(local.cost, system.dof, rounding, accuracy)
    now = _iterate(state, local, diagonal, rounding, least)

    safeguard, (kept, damping, shift) = state.safeguard.review(now)
    factor = frozen.factor if frozen else system.factor(local, diagonal, shift)
    step = system.step(factor, local, 1 / (1 + damping))
    found = Assessment(step, factor, kept & (damping == 0) & exact, local, state.last, least)
    safeguard, following, status = safeguard.decide(now, kept, found)

    done = found.meets(stop, frozen is not None)
    if frozen is None:
        done |= found.is_noise(accuracy)
    # Only a plain step can show convergence.
    trusted = found.undamped & ~found.singular
    status = _status(status, trusted & done, state.since + 1 >= stop.max_iterations)
    following = choose(status > Status.CONVERGED, safeguard.fallback(following), following)

    steps = state.steps
    if steps is not None:
        steps = choose(kept, system.steps(params, diagonal, local.cost), steps)
    after = State(
        params=following,
        status=status,
        iterations=state.iterations + 1,
        since=state.since + 1,
        last=LastStep(
            size=jnp.where(trusted, step.size, state.last.size),
            cost=jnp.where(found.undamped, local.cost, state.last.cost),
            led_here=trusted,
        ),
        safeguard=safeguard,
        steps=steps,
        memory=local.linearizer_state.memory,
        estimated=_estimates_in_a_row(state, exact, kept & ~(damping > 0), found),
        history=_recorded(state, local, following, damping),
    )
    return after, Work(local, factor, step.change, trusted, rounding)


def _needs_real_jacobian(state: State) -> bool | Array:
    """If one member of a chunk does, all get one."""
    return state.estimated is None or jnp.any((state.estimated < 0) & (state.status == RUNNING))


def _iterate(
    state: State, local: Linearized, diagonal: Array, rounding: Array, least: Resolution
) -> Iterate:
    finite = jnp.isfinite(least.cost_rounding + abs(local.violation).sum(0))
    magnitude = rounding / EPSILON**2
    return Iterate(state.params, local, diagonal, finite, least.cost_noise, magnitude, state.since)


def _status(of_safeguard: Array, converged: Array, at_cap: Array) -> Array:
    status = jnp.where(converged, Status.CONVERGED, of_safeguard)
    return jnp.where((status == RUNNING) & at_cap, Status.MAX_ITERATIONS, status).astype(jnp.int32)


def _estimates_in_a_row(
    state: State, exact: bool | Array, plain: Array, found: Assessment
) -> Array | None:
    if state.estimated is None:
        return None
    count = jnp.where(exact, 0, state.estimated + 1)
    short = found.step.size < _SHORTEST_ESTIMATED_STEP * found.least.scatter
    doubtful = ~plain | found.singular | short | found.negligible
    return jnp.where(doubtful | (count >= _LONGEST_ESTIMATE), -1, count)


def _recorded(state: State, local: Linearized, to: Array, damping: Array) -> History | None:
    if (history := state.history) is None:
        return None
    _, evaluations, secant_step = local.linearizer_state
    so_far = jnp.nanmax(history.evaluations, axis=0, initial=0.0) + evaluations
    step = abs(to - state.params).max(0)
    entry = History(state.params, local.cost, step, secant_step, so_far, damping)
    member = jnp.arange(len(damping))

    def write(table: Array, value: Array) -> Array:
        value = jnp.broadcast_to(value, table.shape[1:]).astype(float)
        return table.at[state.iterations, ..., member].set(value.T, mode="drop")

    return jax.tree.map(write, history, entry)
