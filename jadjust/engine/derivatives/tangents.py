"""Gives a batch's results the derivatives of a plain function of one member.

The fast paths that compute the results are never differentiated, and each member's derivative
is taken apart from the others', so that a NaN stays where it belongs.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jadjust.arrays import PyTree, is_traced
from jadjust.engine.problem.plan import Analysis
from jadjust.linalg.algebra import Algebra
from jadjust.linalg.lapack import SPLIT_FROM

T = TypeVar("T")
Aux = TypeVar("Aux")
Common = TypeVar("Common")
Own = TypeVar("Own")
# of_one(algebra, shared, own, values) returns one member's `values` as a function of `shared` and
# `own`, and whether its derivatives hold. All but `shared` keep a member axis of length 1.
OfOneMember = Callable[[Algebra, Common, Own, T], tuple[T, Array]]
# One tangent for each leaf of a tree, with None for a zero.
Tangents = list[Array | None]

# In float64 values: about what the members that are differentiated together may hold.
_CHUNK = 2**19


def held(tree: T) -> T:
    """`stop_gradient`, except that concrete values stay as they are."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def held_unless(free: Array, value: Array) -> Array:
    """Where `free` is false no derivative passes, not even a NaN."""
    return jnp.where(free, value, lax.stop_gradient(value))


def perturbed(tangents: PyTree) -> Tangents:
    """The leaves of the tangents that a derivative rule is given, with None for the zeros."""
    return [
        None if isinstance(leaf, SymbolicZero) or leaf.dtype == jax.dtypes.float0 else leaf
        for leaf in jax.tree.leaves(tangents)
    ]


def partial_jvp(
    function: Callable[[Own], tuple[T, Aux]], tree: Own, tangents: Tangents
) -> tuple[T, Aux]:
    """The tangent of the first result of `function`, and its second result.

    Leaves without a tangent are constants: a tangent of zero could still meet an infinite slope.
    """
    leaves, structure = jax.tree.flatten(tree)
    moving = {number: tangent for number, tangent in enumerate(tangents) if tangent is not None}

    def of_moving(*values: Array) -> tuple[T, Aux]:
        new = dict(zip(moving, values, strict=True))
        return function(
            jax.tree.unflatten(structure, [new.get(k, leaf) for k, leaf in enumerate(leaves)])
        )

    primals = [jnp.asarray(leaves[k], tangent.dtype) for k, tangent in moving.items()]
    _, tangent, aux = jax.jvp(of_moving, primals, list(moving.values()), has_aux=True)
    return tangent, aux


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def attach(
    of_one: OfOneMember[Common, Own, T],
    analysis: Analysis,
    values: T,
    sound: Array,
    shared: Common,
    own: Own,
) -> T:
    """`values`, with the derivatives of `of_one`. Those of a member that is not `sound` are NaN.

    Members are on the first axis of `values` and `own`; a leaf of `own` with one is shared.
    `of_one` keys a compiled program, so it must not be a fresh closure.
    """
    return values


def _attach_jvp(
    of_one: OfOneMember[Common, Own, T],
    analysis: Analysis,
    primals: tuple[T, Array, Common, Own],
    tangents: tuple[PyTree, ...],
) -> tuple[T, T]:
    values, sound, shared, own = primals
    size, entries = analysis.pattern.size, analysis.entries
    # `vmap` hides a stack from linalg/lapack.py, so a chunk must be too small for jaxlib to split.
    unsplit = (SPLIT_FROM - 1) // (3 * size * max(size**2, entries))
    chunk = max(1, min(_CHUNK // (size**2 + 8 * entries), unsplit))
    changes = perturbed(tangents[2]), perturbed(tangents[3])
    found = _tangents(of_one, chunk, analysis.single, held(values), sound, shared, own, *changes)
    found = jax.tree.map(
        lambda value, tangent: (
            SymbolicZero(jax.typeof(value).to_tangent_aval()) if tangent is None else tangent
        ),
        values,
        found,
    )
    return attach(of_one, analysis, *primals), found


attach.defjvp(_attach_jvp, symbolic_zeros=True)


@partial(jax.jit, static_argnums=(0, 1))
def _tangents(
    of_one: OfOneMember[Common, Own, T],
    chunk: int,
    algebra: Algebra,
    values: T,
    sound: Array,
    shared: Common,
    own: Own,
    shared_changes: Tangents,
    own_changes: Tangents,
) -> T:
    def member(values: T, sound: Array, own: Own, own_changes: Tangents) -> T:
        changes = [*shared_changes, *own_changes]

        def function(tree: tuple[Common, Own]) -> tuple[T, Array]:
            leaves, structure = jax.tree.flatten(tree)
            gated = [
                leaf if change is None else held_unless(sound[0], leaf)
                for leaf, change in zip(leaves, changes, strict=True)
            ]
            of_all, of_member = jax.tree.unflatten(structure, gated)
            return of_one(algebra, of_all, of_member, values)

        found, valid = partial_jvp(function, (shared, own), changes)
        reach = sum(change.sum() for change in changes if change is not None)

        def finished(value: Array, tangent: Array | None) -> Array | None:
            if not jnp.issubdtype(value.dtype, jnp.floating):
                return None
            unknown = _not_a_number(jnp.broadcast_to(reach, value.shape).astype(value.dtype))
            return unknown if tangent is None else jnp.where(sound[0] & valid, tangent, unknown)

        return jax.tree.map(finished, values, found)

    return _each_member(member, len(sound), chunk, (values, sound, own, own_changes))


def _not_a_number(tangent: Array) -> Array:
    """A linear map that gives NaN. Its transpose does so only for what is really asked for."""
    return lax.custom_linear_solve(
        lambda x: x,
        tangent,
        solve=lambda _, right: jnp.full_like(right, jnp.nan),
        transpose_solve=lambda _, right: jnp.where(right == 0, 0.0, jnp.nan),
    )


def _each_member(
    function: Callable[..., T], count: int, chunk: int, trees: tuple[PyTree, ...]
) -> T:
    if count == 1:
        return function(*trees)
    leaves, structure = jax.tree.flatten(trees)
    chunks = -(-count // chunk)
    chunk = -(-count // chunks)

    def one(batched: list[Array | None]) -> T:
        mine = [leaf if b is None else b[None] for leaf, b in zip(leaves, batched, strict=True)]
        return jax.tree.map(lambda leaf: leaf[0], function(*jax.tree.unflatten(structure, mine)))

    def cut(leaf: Array) -> Array:
        filler = jnp.broadcast_to(leaf[:1], (chunks * chunk - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, filler]).reshape(chunks, chunk, *leaf.shape[1:])

    if chunks == 1:
        return jax.vmap(one)([None if len(leaf) == 1 else leaf for leaf in leaves])
    # Reverse mode would otherwise keep every member's factor.
    body = jax.checkpoint(jax.vmap(one), prevent_cse=False)
    results = lax.map(body, [None if len(leaf) == 1 else cut(leaf) for leaf in leaves])
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)
