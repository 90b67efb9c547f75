"""`Conditions` in the form that compiled code evaluates, with the batch on the last axis.

The loop iterates on one vector: the u parameters, then the n adjusted observations. These come
in m blocks of d, each with its own c conditions. Without `pointwise` there is one block.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import is_traced
from jadjust.engine.equations.model import Inputs, Model
from jadjust.engine.jaxtools.pytrees import STATIC, register
from jadjust.engine.jaxtools.tracing import trace
from jadjust.engine.problem.conditions import Conditions, takes_params
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Hint, Linearization, Linearizer
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.problem.plan import Analysis, analyse
from jadjust.errors import InputError
from jadjust.linalg import lapack
from jadjust.linalg.rows import over_members

# Entries in the Jacobian of one block, beyond which memory and patience run out.
_LARGEST_BLOCK = 2 * 10**8


@dataclass(frozen=True)
class Form:
    """The static part of a problem of conditions."""

    condition: Callable[..., Any]
    constraints: Callable[..., Any] | None
    layout: ParameterLayout
    seen: tuple[int, ...]  # the shape of the observations that one call of the condition sees
    points: int  # calls in one block: more than 1 where points are correlated with each other
    blocks: int
    height: int  # c
    constraint_count: int
    passes_params: bool
    calls_host: bool

    @property
    def width(self) -> int:
        return self.points * math.prod(self.seen)


@register
@dataclass(frozen=True)
class ConditionModel:
    """What all members of a batch share. It stands where a `Model` does."""

    reduced: Model  # what is left of a linearization once the residuals are eliminated
    constants: tuple[Any, ...]
    correlated: tuple[Any, ...]  # for each size of correlated run, its (runs, b) rows
    correlations: tuple[Any, ...]
    form: Form = field(metadata=STATIC)

    # An old linearization of the conditions would lead to a wrong answer.
    may_freeze = False

    def system(self, inputs: Inputs, algebra: Any, linearizer: Linearizer) -> Any:
        from jadjust.engine.equations.helmert import GaussHelmert

        return GaussHelmert.of(self, inputs, algebra, linearizer)

    def to_internal(self, values: Array) -> Array:
        return values

    def to_user(self, values: Array) -> Array:
        return values

    def by_block(self, values: Array) -> Array:
        return values.reshape(self.form.blocks, self.form.width, values.shape[-1])

    def correlation_root(self) -> Array | None:
        """The Cholesky factor of each block's correlations, (m, d, d)."""
        if not self.correlated:
            return None
        width = self.form.width
        matrix = jnp.broadcast_to(jnp.eye(width), (self.form.blocks, width, width))
        for rows, values in zip(self.correlated, self.correlations, strict=True):
            down, across = rows[:, :, None], rows[:, None]
            matrix = matrix.at[down // width, down % width, across % width].set(values)
        return lapack.cholesky(matrix)

    def with_adjusted(self, params: Any, adjusted: Any) -> Any:
        """The loop's vectors, members first. A point that is left out borrows another's values."""
        xp: Any = jnp if is_traced(params, adjusted) else np
        members = max(len(params), len(adjusted))
        if self.form.blocks * self.form.points > 1 and (xp is jnp or np.isnan(adjusted).any()):
            points = xp.asarray(adjusted).reshape(len(adjusted), -1, math.prod(self.form.seen))
            gaps = xp.isnan(points).any(2, keepdims=True)
            stand_in = xp.take_along_axis(points, xp.argmin(gaps, axis=1, keepdims=True), axis=1)
            adjusted = xp.where(gaps, stand_in, points).reshape(len(adjusted), -1)
        parts = [xp.broadcast_to(part, (members, part.shape[1])) for part in (params, adjusted)]
        return xp.concatenate(parts, axis=1)

    def values(self, unknowns: Array, args: Any) -> Array:
        """The misclosures, (m, c, B)."""
        return self._visit(lambda function, x, *_: function(x), unknowns, args)[0]

    def first_memory(self, linearizer: Linearizer, unknowns: Array, args: Any) -> Any:
        return self._visit(lambda f, x, h, m, c, n: linearizer.first_memory(x, c), unknowns, args)

    def linearize(
        self, linearizer: Linearizer, unknowns: Array, args: Any, hint: Hint
    ) -> tuple[Linearization, ...]:
        """Of the conditions, over u + d columns; then of the constraints, if any, over u."""

        def visitor(function: Any, x: Array, step: Array, memory: Any, _: int, norms: Any) -> Any:
            own = Hint(step, norms[0], norms[1], hint.exact, memory)
            result = linearizer.linearize(function, x, own)
            return jax.tree.map(jnp.asarray, Linearization(*result))

        return self._visit(visitor, unknowns, args, hint)

    def _visit(
        self, visitor: Callable[..., Any], unknowns: Array, args: Any, hint: Hint | None = None
    ) -> tuple[Any, ...]:
        form, size = self.form, self.form.layout.size
        steps = unknowns if hint is None else hint.step
        norms = () if hint is None else (hint.misfit, hint.weighted_misfit)
        memory = hint.memory if hint else ((), ())

        def flat(function: Callable[..., Any], *known: Any) -> Callable[[Array], Array]:
            def values(at: Array, known: Any) -> Array:
                return jnp.asarray(function(form, at, *known), float).reshape(-1)

            # A callback need not know how to take a batch. Nothing batched may be closed over.
            call = jax.custom_batching.sequential_vmap(values) if form.calls_host else values
            return lambda at: call(at, known)

        def spread(vector: Array) -> Array:
            shared = jnp.broadcast_to(vector[None, :size], (form.blocks, size))
            return jnp.concatenate([shared, vector[size:].reshape(form.blocks, -1)], axis=1)

        def conditions(z: Array, h: Array, memory: Any, args: Any, norms: Any) -> Any:
            def block(x: Array, h: Array, memory: Any, constants: Any) -> Any:
                function = flat(_misclosures, constants, args)
                return visitor(function, x, h, memory, form.height, norms)

            constants = jax.tree.map(
                lambda leaf: leaf.reshape(form.blocks, form.points, *leaf.shape[1:]), self.constants
            )
            return jax.vmap(block)(spread(z), spread(h), memory, constants)

        def constraints(x: Array, h: Array, memory: Any, args: Any, norms: Any) -> Any:
            return visitor(flat(_violations, args), x, h, memory, form.constraint_count, norms)

        results = [over_members(conditions, unknowns, steps, memory[0], args, norms)]
        if form.constraint_count:
            own = unknowns[:size], steps[:size], memory[1]
            results.append(over_members(constraints, *own, args, norms))
        return tuple(results)


def _misclosures(form: Form, at: Array, constants: Any, args: Any) -> Any:
    size = form.layout.size
    params = (form.layout.unflatten(at[:size]),) if form.passes_params else ()

    def one(point: Array, constants: Any) -> Array:
        return jnp.asarray(form.condition(point, *params, *constants, *args), float)

    if form.points > 1:
        return jax.vmap(one)(at[size:].reshape(form.points, *form.seen), constants)
    return one(at[size:].reshape(form.seen), jax.tree.map(lambda leaf: leaf[0], constants))


def _violations(form: Any, at: Array, args: Any) -> Any:
    return form.constraints(form.layout.unflatten(at), *args)


def formulate(problem: Problem, layout: ParameterLayout) -> tuple[Any, Analysis]:
    """The model that the loops run on, and the analysis of its normal equations."""
    if not isinstance(problem, Conditions):
        analysis = analyse(problem, layout)
        return Model.of(problem, analysis.plan), analysis
    leaves, tree = jax.tree.flatten((problem.args, problem.constants[0]))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    form, reduced, analysis = _analyse(
        problem.condition, problem.pointwise, problem.structure, layout, tree, shapes
    )
    correlated = problem.structure.correlated
    model = ConditionModel(reduced, problem.constants[0], correlated, problem.correlations, form)
    return model, analysis


def _linear(change: Array, design: Array, misclosure: Array, *_: Array) -> Array:
    return (design * change[None]).sum(1) + misclosure


def _linear_constraints(change: Array, _: Array, __: Array, normals: Array, miss: Array) -> Array:
    return _linear(change, normals, miss)


@lru_cache(maxsize=32)
def _analyse(
    condition: Any, pointwise: bool, structure: Any, layout: ParameterLayout, tree: Any, shapes: Any
) -> tuple[Form, Model, Analysis]:
    args, constants = jax.tree.unflatten(tree, shapes)
    params = jax.tree.unflatten(
        layout.tree, [jax.ShapeDtypeStruct(shape, float) for shape in layout.shapes]
    )
    seen = structure.shape[1:] if pointwise else structure.shape
    count, size = structure.shape[0] if pointwise else 1, math.prod(seen)
    passes = layout.size > 0 or takes_params(condition, len(constants) + len(args))
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), constants)
    given = (jax.ShapeDtypeStruct(seen, float), *([params] if passes else []), *one, *args)
    shape, calls_host = trace(condition, "the condition", *given)
    height = math.prod(shape)
    if not 0 < height <= size:
        raise InputError(
            f"there are {height} conditions on {size} observations"
            f"{' of a point' if pointwise else ''}, but there must be from 1 to {size}; drop "
            "those that follow from others, and give those on parameters alone as constraints="
        )
    constraint_count = 0
    if structure.constraints is not None:
        if layout.size == 0:
            raise InputError("constraints are on parameters, but no start is given")
        shape, on_host = trace(structure.constraints, "the constraint function", params, *args)
        constraint_count, calls_host = math.prod(shape), calls_host or on_host

    tied = any((rows[:, 0] // size != rows[:, -1] // size).any() for rows in structure.correlated)
    points = count if tied else 1
    if points**2 * height * size > _LARGEST_BLOCK:
        raise InputError(
            f"{points * height} conditions on {points * size} observations are too many to solve "
            "as one block; write the condition for one point, and pass pointwise=True, with no "
            "correlations between points"
        )
    form = Form(
        condition,
        structure.constraints,
        layout,
        seen,
        points,
        count // points,
        points * height,
        constraint_count,
        passes,
        calls_host,
    )
    return form, *_reduced(count * height, max(layout.size, 1), constraint_count)


def _reduced(rows: int, unknowns: int, constraints: int) -> tuple[Model, Analysis]:
    args = [np.zeros((rows, unknowns)), np.zeros(rows)]
    if constraints:
        args += [np.zeros((constraints, unknowns)), np.zeros(constraints)]
    problem = Problem(
        _linear,
        np.zeros(rows),
        args=tuple(args),
        constraints=_linear_constraints if constraints else None,
    )
    analysis = analyse(problem, ParameterLayout.of(np.zeros(unknowns)))
    return Model.of(problem, analysis.plan), analysis
