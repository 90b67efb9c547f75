"""Compiled loops that feed a batch through the cache, one chunk of members at a time.

Outside a chunk the members are on the first axis, and inside it on the last. A leaf with one
member is shared by all. The number of members is a multiple of the chunk size.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import PyTree
from jadjust.engine.jaxtools.pytrees import choose, members_first, members_last
from jadjust.linalg.rows import take

T = TypeVar("T")
In = TypeVar("In")


def member_count(*trees: PyTree) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(trees))


def map_chunks(function: Callable[..., T], chunk: int, *trees: PyTree) -> T:
    members = member_count(trees)
    if members == chunk:
        return members_first(function(*members_last(trees)))

    def load(first: Array, leaf: Array) -> Array:
        if len(leaf) == 1:
            return members_last(leaf)
        # XLA would repeat the transposition inside every use, but does not fuse across a branch.
        return lax.cond(
            first < members,
            lambda: members_last(lax.dynamic_slice_in_dim(leaf, first, chunk)),
            lambda: jnp.zeros((*leaf.shape[1:], chunk), leaf.dtype),
        )

    def one(first: Array) -> T:
        return members_first(function(*jax.tree.map(partial(load, first), trees)))

    results = lax.map(one, jnp.arange(0, members, chunk, dtype=jnp.uint32))
    return jax.tree.map(lambda leaf: leaf.reshape(members, *leaf.shape[2:]), results)


def run_to_end(
    stepper: Callable[[In], Callable[[T], T]],
    phase: Callable[[T], Array],
    chunk: int,
    inputs: In,
    states: T,
) -> T:
    """Step every member until its phase is 0. `stepper(inputs)` gives the step of a chunk.

    Members in the same phase share chunks. Once a quarter of a chunk has left its phase, all go
    back into the queue, so that a slow member holds up no others.
    """
    members = member_count(states)

    def run(part: In, state: T, is_last: bool | Array) -> T:
        step, first = stepper(members_last(part)), phase(state)

        def goes_on(now: T) -> Array:
            running = phase(now) > 0
            staying = (running & (phase(now) == first)).sum()
            return running.any() & (is_last | (4 * staying > 3 * (first > 0).sum()))

        def body(now: T) -> T:
            return step(now) if chunk == 1 else choose(phase(now) > 0, step(now), now)

        return members_first(lax.while_loop(goes_on, body, members_last(state)))

    if members == chunk:
        return run(inputs, states, True)

    def one_round(states: T) -> T:
        count = (phase(states) > 0).sum()
        # Finished members come last, and fill up the last chunk.
        queue = jnp.argsort(-phase(states)).astype(jnp.int32)

        def one(number: Array, states: T) -> T:
            index = lax.dynamic_slice_in_dim(queue, number * chunk, chunk)
            part, state = jax.tree.map(
                lambda leaf: leaf if len(leaf) == 1 else take(leaf, index), (inputs, states)
            )
            return jax.tree.map(
                lambda whole, new: whole.at[index].set(
                    new, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
                ),
                states,
                run(part, state, count <= chunk),
            )

        return lax.fori_loop(0, (count + chunk - 1) // chunk, one, states)

    return lax.while_loop(lambda states: phase(states).any(), one_round, states)
