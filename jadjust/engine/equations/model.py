"""A problem in the form that compiled code evaluates, with the batch on the last axis."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jadjust.arrays import PyTree, UserFunction, Values
from jadjust.engine.equations.vectors import Vectors
from jadjust.engine.jaxtools.pytrees import pytree
from jadjust.engine.jaxtools.unroll import over_rows
from jadjust.engine.problem.capture import compacted
from jadjust.engine.problem.definition import Datum, Problem
from jadjust.engine.problem.linearizers import Function, Hint, Linearization, Linearizer
from jadjust.engine.problem.plan import Plan
from jadjust.linalg.rows import SHORT, compact, over_members, side_by_side, take

T = TypeVar("T")

# A difference step for a known value, as a share of it. Its column is computed, but never used.
_KNOWN_STEP = 1e-6


class Block(NamedTuple):
    """A few residuals of one member, as a function of the k values that they touch."""

    function: Function
    x: Array  # (k,)
    step: Array  # (k,): safe difference steps
    memory: PyTree  # of the linearizer
    outputs: int
    norms: tuple[Array, ...]  # of all the member's residuals, plain and weighted

    def values(self) -> Array:
        return self.function(self.x)

    def linearize(self, linearizer: Linearizer, exact: bool | Array) -> Linearization:
        hint = Hint(self.step, self.norms[0], self.norms[1], exact, self.memory)
        result = linearizer.linearize(self.function, self.x, hint)
        return jax.tree.map(jnp.asarray, Linearization(*result))


class Inputs(NamedTuple):
    """What may differ between members. Each leaf has a batch axis, of length 1 if it is shared."""

    start: Values  # u values a member
    observed: Values  # n values a member, in the user's order
    sigma: Values
    args: tuple[PyTree, ...]
    factors: Values | None = None  # robust weight factors to begin with, in the engine's order


@pytree
class Model:
    """What all members of a batch share."""

    plan: Plan
    constants: tuple[tuple[PyTree, ...], ...]
    period: Values | None
    correlations: tuple[Values, ...]
    datum: Datum | None
    closed: tuple[tuple[PyTree, ...], ...] = ()  # as in a captured `Problem`
    vectors: Vectors | None = None  # where the job judges them as a whole

    @classmethod
    def of(cls, problem: Problem, plan: Plan) -> "Model":
        period = None if problem.period is None else problem.period.reshape(-1)
        problem = compacted(problem, plan.layout)
        if problem.closed:
            # The plan may have been made for other functions with the same traces.
            constraints = problem.structure.constraints if plan.constraint_count else None
            plan = replace(plan, functions=problem.structure.functions, constraints=constraints)
        shared = problem.constants, period, problem.correlations, problem.datum
        return cls(plan, *shared, problem.closed)

    @property
    def block_sizes(self) -> Iterator[tuple[int, int]]:
        """The inputs and outputs of each function that is linearized."""
        plan = self.plan
        inputs = [indices.shape[1] for indices in plan.indices] or [plan.layout.size]
        yield from zip(inputs, plan.heights, strict=False)
        if plan.constraint_count:
            yield plan.layout.size, plan.constraint_count

    @property
    def may_freeze(self) -> bool:
        """Whether an old factor leads to the true solution. An old curved constraint would not."""
        return self.plan.constraints is None

    @property
    def correlated(self) -> tuple[Values, ...]:
        """For each size of correlated block, its (m, b) rows in the internal order."""
        return tuple(block.rows for block in self.plan.correlated)

    def to_internal(self, values: Values) -> Array:
        values = jnp.asarray(values)
        return values if self.plan.order is None else take(values, self.plan.order)

    def to_user(self, values: Array) -> Array:
        return values if self.plan.place is None else take(values, self.plan.place)

    def by_group(self, values: Array) -> Iterator[Array]:
        """Cut (n, B) values into one (m, d, B) array a group."""
        first = 0
        for number in range(len(self.plan.functions)):
            count, height = len(self.plan.columns[number]), self.plan.heights[number]
            yield values[first : first + count * height].reshape(count, height, -1)
            first += count * height

    def residuals(self, params: Array, observed: Array, args: PyTree) -> Array:
        return joined(self._visit(Block.values, params, observed, args))

    def all_values(self, params: Array, args: PyTree) -> tuple[Array, ...]:
        """The predictions of each group, unwrapped, and then the values of the constraints."""
        groups = zip(self.plan.columns, self.plan.heights, self.plan.functions, strict=False)
        zeros = jnp.zeros((sum(len(columns) * height for columns, height, _ in groups), 1))
        return replace(self, period=None)._visit(
            Block.values, params, zeros, args, constraints=True
        )

    def first_memory(
        self, linearizer: Linearizer, params: Array, observed: Array, args: PyTree
    ) -> PyTree:
        def visitor(block: Block) -> PyTree:
            return linearizer.first_memory(block.x, block.outputs)

        return self._visit(visitor, params, observed, args, constraints=True)

    def linearize(
        self, linearizer: Linearizer, params: Array, observed: Array, args: PyTree, hint: Hint
    ) -> tuple[Linearization, ...]:
        """One linearization a group, then one of the constraints. Leaves are (m, ..., B)."""
        visitor = partial(Block.linearize, linearizer=linearizer, exact=hint.exact)
        return self._visit(visitor, params, observed, args, hint, constraints=True)

    def _visit(
        self,
        visitor: Callable[[Block], T],
        params: Array,
        observed: Array,
        args: PyTree,
        hint: Hint | None = None,
        constraints: bool = False,
    ) -> tuple[T, ...]:
        """Apply `visitor` to every block of every member."""
        plan = self.plan
        step = params if hint is None else hint.step
        norms = () if hint is None else (hint.misfit, hint.weighted_misfit)
        memories = iter(hint.memory if hint else [()] * (len(plan.functions) + 1))
        closed = self.closed or ((),) * (len(plan.functions) + 1)
        periods: list[Array | None] = [None] * len(plan.functions)
        if self.period is not None:
            periods = list(self.by_group(self.to_internal(self.period)[:, None]))

        def block(
            predict: UserFunction,
            x: Array,
            h: Array,
            memory: PyTree,
            own: tuple[Array, Array | None, Sequence[PyTree]],
            norms: tuple[Array, ...],
        ) -> T:
            def residual(
                at: Array, target: Array, period: Array | None, extra: Sequence[PyTree]
            ) -> Array:
                predicted = jnp.asarray(predict(at, *extra), float).reshape(-1)
                return _wrapped(predicted - target, period)

            # A callback need not know how to take a batch. Nothing batched may be closed over.
            function = (
                jax.custom_batching.sequential_vmap(residual) if plan.calls_host else residual
            )
            return visitor(Block(lambda at: function(at, *own), x, h, memory, len(own[0]), norms))

        def whole(
            function: UserFunction, last: Sequence[PyTree], target: Array, period: Array | None
        ) -> T:
            def predict(at: Array, *values: PyTree) -> object:
                return function(plan.layout.unflatten(at), *values)

            memory, own = jax.tree.map(lambda leaf: leaf[0], (next(memories), (target, period)))
            known = with_closed(args, last)
            result = over_members(
                lambda *each: block(predict, *each), params, step, memory, (*own, known), norms
            )
            return jax.tree.map(lambda leaf: leaf[None], result)

        def group(number: int, target: Array) -> T:
            indices = plan.indices[number]

            def gathered(table: Array) -> Array:
                if indices.shape[1] > SHORT or compact.get():
                    return take(table, indices)
                return side_by_side([take(table, column) for column in indices.T], 1)

            shared = jax.tree.map(lambda leaf: leaf[None], closed[number])
            constants = jax.tree.map(
                lambda leaf: leaf[..., None], (*self.constants[number], *shared)
            )
            return over_rows(
                lambda *each: block(plan.functions[number], *each),
                gathered(values),
                gathered(steps),
                next(memories),
                (target, periods[number], constants),
                jax.tree.map(lambda norm: norm[None], norms),
            )

        targets = list(self.by_group(observed))
        if plan.indices:
            known = [leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(args)]
            values = _stacked([params, *known])
            steps = _stacked([step, *(_KNOWN_STEP * (1.0 + abs(leaf)) for leaf in known)])
            results = [group(number, target) for number, target in enumerate(targets)]
        else:
            results = [whole(plan.functions[0], closed[0], targets[0], periods[0])]
        if constraints and plan.constraints is not None:
            zeros = jnp.zeros((1, plan.constraint_count, 1))
            results.append(whole(plan.constraints, closed[-1], zeros, None))
        return tuple(results)


def with_closed(args: PyTree, closed: Sequence[PyTree]) -> tuple[PyTree, ...]:
    """The members' `args`, and then what a function closes over, which they all share."""
    shared = jax.tree.map(lambda leaf: leaf[..., None], closed)
    return (*cast(Sequence[PyTree], args), *shared)


def joined(parts: Iterable[Array]) -> Array:
    """The inverse of `Model.by_group`."""
    return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])


def _stacked(parts: list[Array]) -> Array:
    members = max(part.shape[-1] for part in parts)
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), members)) for part in parts])


def _wrapped(residual: Array, period: Array | None) -> Array:
    """The one place where angles wrap. Linearizers see the result, so differences wrap too."""
    if period is None:
        return residual
    turns = jnp.where(period > 0, 1.0 / jnp.where(period > 0, period, 1.0), 0.0)
    return residual - period * jnp.floor(residual * turns + 0.5)
