"""The search for the solution with the least trimmed sum of squares, or the least robust scale.

Each subset is adjusted, and then reweighted twice by its own residuals. The subsets of one member
lie side by side in the lanes of the linear algebra. Each lane keeps the best of its subsets, and
all of those are then reweighted to their end. Last, rejected observations are exchanged into the
very best, while that helps.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import Scalar
from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.jaxtools.pytrees import choose
from jadjust.engine.robust import high_breakdown, sizes
from jadjust.engine.robust.high_breakdown import LTS, FromSubsets
from jadjust.engine.robust.subsets import choice
from jadjust.engine.robust.subsets.steps import Stepped, Stepper, stepper
from jadjust.engine.robust.weight_functions import smallest_scale

LANES = 64
# A subset gets so many adjustments: its own, and two reweighted ones. The best get at most so many.
_FIRST_STEPS, _LAST_STEPS = 3, 100
# An adjustment that one step has not solved gets at most so many more. Nobody waits for that in
# fewer than this share of the lanes.
_MOST_REPEATS, _FEW_LANES = 5, 0.25
# All subsets of h observations are tried if they are at most so many for each random one.
_ALL_UP_TO = 32
# Exchanges go on, at most so often, while they lower the objective by this share of it.
_MOST_EXCHANGES, _WORTH_EXCHANGING = 16, 1e-3
# They give an observation with less than the first factor the second, which outweighs its rivals.
_REJECTED, _FORCING = 0.1, 100.0


class Goal(NamedTuple):
    h: Scalar | None  # as `kept_count` takes it, or None for the least scale

    @classmethod
    def of(cls, function: FromSubsets) -> "Goal":
        if not isinstance(function, LTS):
            return cls(None)
        return cls(0.0 if function.h is None else 1.0 * function.h)


class Contender(NamedTuple):
    params: Array
    factors: Array  # whose adjustment `params` is
    objective: Array


class _Criterion(Protocol):
    @property
    def tolerance(self) -> float:
        """A reweighting that lowers the objective by a smaller share of it is the last."""

    def judge(self, step: Stepped, is_own: Array, last: Array) -> tuple[Array, Array]:
        """The objective and the next factors. `is_own` if this criterion chose the weights."""


@dataclass(frozen=True)
class _Trimming:
    system: LeastSquares
    kept: Array
    tolerance = 1e-12  # the same observations again, but for rounding

    def judge(self, step: Stepped, is_own: Array, last: Array) -> tuple[Array, Array]:
        found, vectors = (
            sizes.squares(self.system, step.residuals, None),
            sizes.vectors_of(self.system),
        )
        owners = jnp.arange(len(found.values)) if vectors is None else vectors.owners
        each = found.values / jnp.maximum(found.dof, 1)
        kept = high_breakdown.least(each, self.system.present, self.kept, owners)
        # Whole vectors may make up a few more than h observations, so the mean is compared.
        return jnp.where(is_own, step.mean_square, jnp.inf), 1.0 * kept


@dataclass(frozen=True)
class _Scaling:
    system: LeastSquares
    smallest: Array
    tolerance = 1e-5  # enough to tell two minima apart; the reweighting loop finishes the best

    def judge(self, step: Stepped, is_own: Array, last: Array) -> tuple[Array, Array]:
        squares = high_breakdown.in_half_losses(*sizes.squares(self.system, step.residuals, None))
        scale = high_breakdown.m_scale(squares, self.system.dof, self.smallest, last)
        return scale, high_breakdown.s_factors(squares, scale)


class _Concentration(NamedTuple):
    now: Contender  # with the factors of the next adjustment, and the objective of the last
    best: Contender
    adjusted: Array  # how many sets of weights each lane has finished
    active: Array
    steps: Array


class _Round(NamedTuple):
    """What the lanes begin with, and how far they go."""

    first: Contender
    is_own: Array  # whether the first factors are a candidate themselves
    steps: Array
    waits_for: Array  # the round goes on while more than this share of the lanes is active


def best_of(system: LeastSquares, goal: Goal, start: Array, drawn: Array) -> Contender:
    """For one member. `drawn` lists the rows of each subset, and the result has one lane."""
    count, present, lanes = len(system.observed), system.present[:, 0], jnp.arange(LANES)
    rounds, tries_all = jnp.int32(len(drawn) // LANES), jnp.array(False)
    noise = jnp.sqrt(system.rounding(start, jnp.zeros_like(start)))
    criterion: _Criterion = _Scaling(system, smallest_scale(noise))
    may_try_all = count <= choice.MOST_FOR_ALL and sizes.vectors_of(system) is None
    if goal.h is not None:
        kept = high_breakdown.kept_count(goal.h, present.sum(dtype=jnp.int32), system.dof[0])
        criterion = _Trimming(system, kept)
        if may_try_all:
            ways = choice.ways(count, present.sum(), kept)
            tries_all = ways <= _ALL_UP_TO * len(drawn)
            rounds = jnp.where(tries_all, jnp.ceil(ways / LANES), rounds).astype(jnp.int32)

    def chosen(number: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(drawn, number * LANES, LANES)
        mask = jnp.zeros((count, LANES)).at[rows, lanes[:, None]].set(1.0)
        # Least squares on all observations is one of the starts.
        mask = jnp.where((number == 0) & (lanes == 0)[None], 1.0, mask)
        if isinstance(criterion, _Trimming) and may_try_all:
            listed = choice.numbered(present, kept, jnp.minimum(number * LANES + lanes, ways - 1))
            mask = jnp.where(tries_all, listed, mask)
        return mask

    nothing = Contender(jnp.tile(start, LANES), jnp.zeros((count, LANES)), jnp.full(LANES, jnp.inf))

    adjust = stepper(system, start)

    def plan_of(number: Array, best: Contender) -> _Round:
        drawing, finishing = number < rounds, number == rounds
        first = choose(finishing, best, _exchanged(system, _winner(best), number))
        return _Round(
            first=choose(drawing, nothing._replace(factors=chosen(number)), first),
            is_own=finishing | tries_all,
            steps=jnp.select([finishing, tries_all], [_LAST_STEPS, 1], _FIRST_STEPS + ~drawing),
            waits_for=jnp.where(finishing | tries_all, 0.0, _FEW_LANES),
        )

    def one_round(state: tuple[Array, Contender, Array]) -> tuple[Array, Contender, Array]:
        number, best, _ = state
        found = _descend(adjust, criterion, plan_of(number, best))
        gains = found.objective.min() < (1 - _WORTH_EXCHANGING) * best.objective.min()
        exchanges = ~tries_all & ((number == rounds) | gains) & (number < rounds + _MOST_EXCHANGES)
        best = choose(found.objective < best.objective, found, best)
        return number + 1, best, (number < rounds) | exchanges

    first = jnp.int32(0), nothing, jnp.array(True)
    return _winner(lax.while_loop(lambda state: state[2], one_round, first)[1])


def _winner(lanes: Contender) -> Contender:
    lane = jnp.argmin(lanes.objective)
    return Contender(*(lax.dynamic_slice_in_dim(part, lane, 1, -1) for part in lanes))


def _exchanged(system: LeastSquares, best: Contender, number: Array) -> Contender:
    """In each lane, a few observations that `best` has rejected are forced to fit.

    Reweighting alone cannot trade an observation of little redundancy for its rival.
    """
    rejected = system.present & (best.factors < _REJECTED)
    key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), number)
    even = jax.random.uniform(key, (len(rejected), LANES), jnp.float32)
    if (vectors := sizes.vectors_of(system)) is not None:
        even = even[vectors.owners]
    even = jnp.where(rejected, even, 1.0)
    forced = rejected & (even <= even.min(0, keepdims=True) + 1 / jnp.maximum(rejected.sum(), 1))
    factors = jnp.where(forced, _FORCING, best.factors)
    return Contender(jnp.tile(best.params, LANES), factors, jnp.full(LANES, jnp.inf))


def _descend(adjust: Stepper, criterion: _Criterion, plan: _Round) -> Contender:
    """The best that each lane meets while it adjusts and reweights."""

    def step(state: _Concentration) -> _Concentration:
        now, stepped = state.now, adjust(state.now.factors, state.now.params)
        params, solved, sound = stepped.params, stepped.solved, state.active & stepped.regular
        is_own = plan.is_own | (state.adjusted > 0)
        objective, factors = criterion.judge(stepped, is_own, now.objective)
        better = sound & (objective < state.best.objective)
        adjusted = state.adjusted + solved
        gains = (adjusted < 2) | (objective < now.objective * (1 - criterion.tolerance))
        return _Concentration(
            now=Contender(params, choose(solved, factors, now.factors), objective),
            best=choose(better, Contender(params, now.factors, objective), state.best),
            adjusted=adjusted,
            active=sound & (adjusted < plan.steps) & (gains | ~solved),
            steps=state.steps + 1,
        )

    def goes_on(state: _Concentration) -> Array:
        is_wanted = state.active.mean() > plan.waits_for
        most = plan.steps + _MOST_REPEATS
        return state.active.any() & (is_wanted | (state.steps < plan.steps)) & (state.steps < most)

    zero = jnp.zeros(LANES, jnp.int32)
    first = _Concentration(plan.first, plan.first, zero, zero == 0, jnp.int32(0))
    return lax.while_loop(goes_on, step, first).best
