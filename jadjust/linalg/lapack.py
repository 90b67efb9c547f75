"""Factorizations of stacks of matrices that cannot deadlock.

jaxlib splits a large stack over the thread pool that it is itself running on, and waits. Once every
thread of that pool waits so, as when all cores solve a batch, the process hangs. A single matrix,
or a stack below a certain amount of work, is never split.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust import devices

T = TypeVar("T")

# In floating-point operations: jaxlib splits a stack from this much work on.
SPLIT_FROM = 200_000


def cholesky(matrices: Array, symmetrize: bool = True) -> Array:
    return _in_turn(partial(lax.linalg.cholesky, symmetrize_input=symmetrize), matrices)


def qr(matrices: Array) -> tuple[Array, Array]:
    return _in_turn(jnp.linalg.qr, matrices)


def qr_upper(matrices: Array) -> Array:
    return _in_turn(lambda stack: jnp.linalg.qr(stack, mode="r"), matrices)


def solve_lower(lower: Array, right: Array, transposed: bool = False) -> Array:
    solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed)
    return _in_turn(solve, lower, right)


def _in_turn(function: Callable[..., T], *stacks: Array) -> T:
    *leading, rows, columns = stacks[0].shape
    count, work = math.prod(leading), 3 * rows * columns * stacks[-1].shape[-1]
    if count <= 1 or count * work < SPLIT_FROM or devices.platform() != "cpu":
        return function(*stacks)
    flat = [stack.reshape(count, *stack.shape[-2:]) for stack in stacks]
    group = 2 ** int(math.log2(max((SPLIT_FROM - 1) // work, 1)))
    results = lax.map(lambda each: function(*each), flat, batch_size=group)
    return jax.tree.map(lambda leaf: leaf.reshape(*leading, *leaf.shape[1:]), results)
