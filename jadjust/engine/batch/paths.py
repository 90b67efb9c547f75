"""The compiled programs. Each takes and returns arrays with the members on the first axis."""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import Values
from jadjust.engine.equations.border import NormalFactor
from jadjust.engine.equations.condition_model import ConditionModel
from jadjust.engine.equations.formulation import system_of
from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.equations.model import Inputs, Model
from jadjust.engine.equations.system import F, Factor, L, System, linearized
from jadjust.engine.iterate import iteration
from jadjust.engine.iterate.convergence import Resolution
from jadjust.engine.iterate.iteration import Frozen, History
from jadjust.engine.iterate.safeguards import Deferral, FullSteps, LevenbergMarquardt
from jadjust.engine.jaxtools.chunks import map_chunks, run_to_end
from jadjust.engine.jaxtools.compiling import program
from jadjust.engine.jaxtools.pytrees import STATIC, choose, members_first, members_last, pytree
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.problem.stop import Stop
from jadjust.engine.robust import reweighting, shared_factor
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.reference import PlainSolution, Reference
from jadjust.engine.status import DEFERRED, RUNNING, Status
from jadjust.linalg.algebra import NO_ALGEBRA, Algebra
from jadjust.linalg.shared import Shared

# Members with a smaller pivot ratio are deferred to the path that has QR.
_WEAK_RATIO = 1e-9
# A frozen factor serves while the columns of the design matrix drift less than this.
_MOST_DRIFT = 0.2
# After this many iterations, factoring anew is cheaper than going on.
_MOST_FROZEN_ITERATIONS = 12
# The shared factor is taken after at most so many steps from the start, less one.
_REFERENCE_ATTEMPTS = 3
# A reference, and the point that a step from it leads to.
_Attempt = tuple[Reference, Array]


@pytree
class Job:
    """Everything but the members' own numbers."""

    model: Model | ConditionModel
    linearizer: Linearizer
    stop: Stop
    robust: Robust | None
    damping: bool = field(metadata=STATIC)
    history: bool = field(metadata=STATIC)
    records: int = field(default=0, metadata=STATIC)  # a history's room for reweightings


class Outcome(NamedTuple):
    """The arrays of a `Fit`, in its order."""

    params: Array
    residuals: Array
    chi_square: Array
    dof: Array
    iterations: Array
    status: Array
    history: History | None
    reweightings: Array | None = None
    factors: Array | None = None


class OutsideEstimate(NamedTuple):
    """What an estimator from outside the engine says of each member."""

    params: Values  # flat
    factors: Values
    status: Values
    iterations: Values
    reweightings: Values


class Progress(NamedTuple):
    state: iteration.State
    weights: reweighting.Reweighting | None

    def phase(self) -> Array:
        """0 for a finished member, 2 for one that is due for low-rank updates, and else 1."""
        running = (self.state.status == RUNNING).astype(jnp.int32)
        return running if self.weights is None else running * (1 + self.weights.slow)


def is_weak(factor: Factor) -> Array:
    return ~(factor.ratio > _WEAK_RATIO)


@program("chunk", "may_defer")
def own_factors(
    job: Job, algebra: Algebra, inputs: Inputs, wanted: Values, chunk: int, may_defer: bool
) -> Outcome:
    """The whole method: each member is factored anew in every iteration."""

    own_system = partial(system_of, job.model, algebra=algebra, linearizer=job.linearizer)

    def begin(part: Inputs, wanted: Array) -> Progress:
        system, params = own_system(part), _starts(part, len(wanted))
        strategy = LevenbergMarquardt if job.damping else FullSteps
        safeguard = strategy.at(params, system.constraint_count)
        length = job.stop.max_iterations if job.history else 0
        state = iteration.begin(system, params, safeguard, system.first_steps(params), length)
        state = state._replace(status=jnp.where(wanted, state.status, DEFERRED))
        if job.robust is None:
            return Progress(state, None)
        first = 1.0 if part.factors is None else part.factors
        factors = jnp.broadcast_to(jnp.asarray(first, float), (len(part.observed), len(wanted)))
        return Progress(state, reweighting.begin(job.robust, factors, job.records))

    def stepper(part: Inputs) -> Callable[[Progress], Progress]:
        system = own_system(part)

        def step(now: Progress) -> Progress:
            if job.robust is None or now.weights is None:
                weights, (state, work) = None, iteration.advance(system, job.stop, now.state)
            else:
                state, weights, work = reweighting.advance(
                    system, job.stop, job.robust, now.state, now.weights
                )
            if may_defer:
                weak = is_weak(work.factor) & jnp.isfinite(work.rounding)
                state = state._replace(status=jnp.where(weak, DEFERRED, state.status))
            return Progress(state, weights)

        return step

    def finish(part: Inputs, last: Progress) -> Outcome:
        system = current = own_system(part)
        if job.robust is not None and last.weights is not None:
            current = reweighting.weighted_system(system, job.robust, last.weights)
        outcome = _outcome(system, current, last.state, system.residuals(last.state.params))
        if last.weights is None:
            return outcome
        factors = job.model.to_user(jnp.where(system.present, last.weights.factors, 0.0))
        if last.weights.record is not None and outcome.history is not None:
            weights, tests = map(jax.vmap(job.model.to_user), last.weights.record[:2])
            outcome = outcome._replace(history=outcome.history._with_reweightings(weights, tests))
        return outcome._replace(reweightings=last.weights.count, factors=factors)

    progress = map_chunks(begin, chunk, inputs, wanted)
    progress = run_to_end(stepper, Progress.phase, chunk, inputs, progress)
    return map_chunks(finish, chunk, inputs, progress)


@program()
def evaluated(job: Job, inputs: Inputs, claimed: OutsideEstimate) -> Outcome:
    """`claimed`, with the residuals and the cost that its parameters and factors give."""
    system = _least_squares(job, members_last(inputs), NO_ALGEBRA, complete=False)
    params, factors, status, iterations, count = map(jnp.asarray, members_last(claimed))
    factors = jnp.where(system.present, job.model.to_internal(factors), 0.0)
    sound = jnp.isfinite(params).all(0) & ((factors >= 0) & (factors < jnp.inf)).all(0)
    status = jnp.where(sound | (status != Status.CONVERGED), status, Status.NOT_FINITE)
    state = iteration.begin(system, params, Deferral(), None)
    state = state._replace(status=status, iterations=iterations)
    outcome = _outcome(system, system.reweighted(factors), state, system.residuals(params))
    factors = job.model.to_user(factors)
    return members_first(outcome._replace(reweightings=count, factors=factors))


@program()
def shared_reference(job: Job, algebra: Algebra, inputs: Inputs) -> Reference:
    """One factor for all members, taken near the solution of the one member in `inputs`."""
    part = members_last(inputs)
    system = _least_squares(job, part, Shared(algebra), complete=True)

    def attempt(params: Array) -> _Attempt:
        frozen, local = _freeze(system, params)
        return Reference(frozen, params, local), params + system.step(frozen.factor, local).change

    def improve(best: _Attempt, first: Array) -> tuple[_Attempt, None]:
        new = attempt(jnp.where(first, part.start, best[1]))
        now, before = new[0], best[0]
        # Only a nearly linear step is sure to stay by the minimum that the start would lead to.
        drift = abs(now.frozen.diagonal / before.frozen.diagonal - 1).max()
        better = (now.local.cost < before.local.cost) & ~now.frozen.factor.singular
        taken = first | (better[0] & (drift < _MOST_DRIFT))
        return jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, best), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, part.start))
    return lax.scan(improve, blank, jnp.arange(_REFERENCE_ATTEMPTS) == 0)[0][0]


@program()
def with_tests(job: Job, algebra: Algebra, inputs: Inputs, shared: Reference) -> Reference:
    """The reference with the sigmas of its tests and its covariance blocks."""
    system = _least_squares(job, members_last(inputs), Shared(algebra), complete=True)
    return _with_tests(system, shared)


def _with_tests(system: LeastSquares, reference: Reference) -> Reference:
    factor = reference.frozen.factor
    return reference._replace(
        deviation=system.residual_precision(factor, reference.local).deviation,
        covariances=system.covariance_blocks(factor)[0],
    )


@program("chunk")
def frozen_factors(
    job: Job, algebra: Algebra, shared: Reference | None, inputs: Inputs, wanted: Values, chunk: int
) -> Outcome:
    """Factor once, for all members or for each at its start, and iterate x ← x − N₀⁻¹J(x)ᵀP r(x).

    The fixed point is the exact solution. A member that does not reach it quickly is deferred.
    """
    algebra = algebra if shared is None else Shared(algebra)

    def solve(part: Inputs, wanted: Array) -> Outcome:
        system = _least_squares(job, part, algebra, complete=shared is not None)
        params = _starts(part, len(wanted))
        frozen, local = (shared.frozen, None) if shared else _freeze(system, params)
        state, origin = iteration.begin(system, params, Deferral(), None), params
        if shared and len(inputs.start) == 1:
            local, origin = system.relocated(shared.local, shared.params), shared.params
        if local is not None:
            # The first step needs no Jacobian but the one that was factored.
            step = system.step(frozen.factor, local)
            state = iteration.after_step(state, origin + step.change, step.size)
        rounding = system.rounding(shared.params if shared else params, frozen.diagonal)
        sound = wanted & ~is_weak(frozen.factor)
        state = state._replace(status=jnp.where(sound, state.status, DEFERRED))
        cap = min(job.stop.max_iterations, _MOST_FROZEN_ITERATIONS)
        stop = Stop(job.stop.rule, job.stop.tolerance, cap)

        def advance(before: tuple[iteration.State, Array]) -> tuple[iteration.State, Array]:
            now, drift = before
            new, work = iteration.advance(system, stop, now, frozen, rounding)
            new = choose(now.status == RUNNING, new, now)
            # The last pass linearizes every member at its solution, or a tiny step before it.
            return new, lax.cond(
                _is_running(new), lambda: drift, lambda: system.drift(work.local, frozen.diagonal)
            )

        first = state, jnp.zeros(len(wanted))
        state, drift = lax.while_loop(lambda now: _is_running(now[0]), advance, first)
        state = _kept_if(state, drift < _MOST_DRIFT)
        if job.robust is None:
            return _outcome(system, system, state, system.residuals(state.params))
        return _reweighted(job, system, shared or own(system, state, frozen), state, rounding)

    def own(system: LeastSquares, state: iteration.State, first: Frozen[NormalFactor]) -> Reference:
        """Tests need the geometry of the solution, where a descent can do with any factor."""
        assert job.robust is not None
        if not shared_factor.needs_tests(job.robust):
            return Reference(first, state.params, linearized(system, state.params))
        frozen, local = _freeze(system, state.params)
        return _with_tests(system, Reference(frozen, state.params, local, is_own=True))

    return map_chunks(solve, chunk, inputs, wanted)


@program("chunk")
def from_least_squares(
    job: Job, algebra: Algebra, shared: Reference, inputs: Inputs, plain: Outcome, chunk: int
) -> Outcome:
    """The robust part of `frozen_factors` alone, so that estimators can share the rest."""

    def solve(part: Inputs, plain: Outcome) -> Outcome:
        system = _least_squares(job, part, Shared(algebra), complete=True)
        state = iteration.begin(system, plain.params, Deferral(), None)
        state = state._replace(
            status=plain.status,
            iterations=plain.iterations,
            last=state.last._replace(cost=plain.chi_square),
        )
        rounding = system.rounding(shared.params, shared.frozen.diagonal)
        return _reweighted(job, system, shared, state, rounding)

    return map_chunks(solve, chunk, inputs, plain)


def _reweighted(
    job: Job, system: LeastSquares, shared: Reference, state: iteration.State, rounding: Array
) -> Outcome:
    """Carry on from least squares to a robust estimate, still with the same factor."""
    assert job.robust is not None
    linearize = partial(system.linearize, steps=shared.frozen.steps, memory=state.memory)
    accuracy = system.linearizer.accuracy
    least = Resolution.at(state.last.cost, system.dof, rounding, accuracy)
    start = PlainSolution(
        params=state.params,
        solved=state.status == Status.CONVERGED,
        linearize=linearize,
        tolerance=least.unit * job.stop.tolerance,
        noise=least.shortest_step + accuracy * jnp.sqrt(state.last.cost),
    )
    found = shared_factor.run(system, job.robust, shared, start)
    local = linearize(found.params)
    sound = found.sound & (system.drift(local, shared.frozen.diagonal) < _MOST_DRIFT)
    ended = state._replace(params=found.params, iterations=state.iterations + found.iterations)
    weighted = system.reweighted(found.factors)
    outcome = _outcome(system, weighted, _kept_if(ended, sound), local.residuals)
    factors = system.model.to_user(jnp.where(system.present, found.factors, 0.0))
    return outcome._replace(reweightings=found.reweightings, factors=factors)


def _least_squares(job: Job, part: Inputs, algebra: Algebra, complete: bool) -> LeastSquares:
    assert isinstance(job.model, Model), "a frozen factor cannot serve conditions"
    return LeastSquares.of(job.model, part, algebra, job.linearizer, complete)


def _is_running(state: iteration.State) -> Array:
    return jnp.any(state.status == RUNNING)


def _kept_if(state: iteration.State, sound: Array) -> iteration.State:
    kept = (state.status == Status.CONVERGED) & sound
    return state._replace(status=jnp.where(kept, state.status, DEFERRED))


def _freeze(system: System[L, F], params: Array) -> tuple[Frozen[F], L]:
    local = linearized(system, params)
    diagonal = system.diagonal(local)
    steps = system.steps(params, diagonal, local.cost) if system.linearizer.uses_steps else None
    return Frozen(system.factor(local, diagonal), diagonal, steps), local


def _starts(part: Inputs, members: int) -> Array:
    return jnp.broadcast_to(part.start, (len(part.start), members))


def _outcome(
    system: System[L, F], weighted: System[L, F], state: iteration.State, residuals: Array
) -> Outcome:
    chi_square = weighted.cost(residuals)
    broken = (state.status == Status.CONVERGED) & ~jnp.isfinite(chi_square)
    return Outcome(
        params=state.params,
        residuals=system.model.to_user(jnp.where(system.present, residuals, jnp.nan)),
        chi_square=chi_square,
        dof=jnp.broadcast_to(weighted.dof, state.status.shape),
        iterations=state.iterations,
        status=jnp.where(broken, Status.NOT_FINITE, state.status).astype(jnp.int32),
        history=state.history,
    )
