"""Factorizations of stacks of matrices that cannot deadlock.

jaxlib splits a large stack over the thread pool that it is itself running on, and waits. Once every
thread of that pool waits so, as when all cores solve a batch, the process hangs. A single matrix,
or a stack below a certain amount of work, is never split.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_SPLIT_FROM = 200_000  # floating-point operations


def cholesky(matrices: Array, symmetrize: bool = True) -> Array:
    return _in_turn(partial(lax.linalg.cholesky, symmetrize_input=symmetrize), matrices)  # type: ignore[no-any-return]


def qr(matrices: Array, mode: str = "reduced") -> Any:
    return _in_turn(partial(jnp.linalg.qr, mode=mode), matrices)


def solve_lower(lower: Array, right: Array, transposed: bool = False) -> Array:
    solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed)
    return _in_turn(solve, lower, right)  # type: ignore[no-any-return]


def _in_turn(function: Callable[..., Any], *stacks: Array) -> Any:
    *leading, rows, columns = stacks[0].shape
    count, work = math.prod(leading), 3 * rows * columns * stacks[-1].shape[-1]
    if count <= 1 or count * work < _SPLIT_FROM or jax.default_backend() != "cpu":
        return function(*stacks)
    flat = [stack.reshape(count, *stack.shape[-2:]) for stack in stacks]
    group = 2 ** int(math.log2(max((_SPLIT_FROM - 1) // work, 1)))
    results = lax.map(lambda each: function(*each), flat, batch_size=group)
    return jax.tree.map(lambda leaf: leaf.reshape(*leading, *leaf.shape[1:]), results)
