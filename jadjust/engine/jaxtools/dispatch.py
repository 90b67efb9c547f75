"""Sends a batch through compiled programs: in slabs of fixed size, on all cores and devices."""

import math
import os
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jadjust.arrays import is_traced
from jadjust.engine.jaxtools.chunks import member_count
from jadjust.engine.status import DEFERRED

# XLA takes over host memory without a copy if it is aligned like this.
_ALIGNMENT = 64


class Stage(NamedTuple):
    """`run(inputs, wanted, chunk)` returns a pytree whose `status` may hand a member on."""

    run: Callable[[Any, Any, int], Any]
    chunk: int
    slab: int  # the most members in one call; a power of two, like `chunk`


def through_stages(stages: Sequence[Callable[[], Stage]], inputs: Any, traced: bool) -> Any:
    """Give each member the result of the first stage that keeps it. The last keeps all.

    Outside `jit`, a stage that no member reaches is never built or compiled.
    """
    return _traced(stages, inputs) if traced else _eager(stages, inputs)


def cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def in_threads(work: Callable[[Any], Any], items: Collection[Any], threads: int) -> Iterator[Any]:
    """`map` on threads. After an error or Ctrl-C, no further item is begun."""
    if threads == 1 or len(items) == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        # Only a few results wait at a time, which bounds the memory.
        waiting: deque[Future[Any]] = deque()
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) >= 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def power_of_two(at_most: float, low: int, high: int) -> int:
    return int(np.clip(2 ** math.floor(math.log2(max(at_most, 1))), low, high))


def to_jax(tree: Any) -> Any:
    if is_traced(tree):
        return tree
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree, may_alias=True)


def _traced(stages: Sequence[Callable[[], Stage]], inputs: Any) -> Any:
    count, result = member_count(inputs), None
    wanted = jnp.ones(count, bool)
    for build in stages:
        stage = build()
        chunk = min(stage.chunk, count)
        size = -(-count // chunk) * chunk

        def run(
            stage: Stage = stage, wanted: Any = wanted, size: int = size, chunk: int = chunk
        ) -> Any:
            padded = jax.tree.map(lambda leaf: _padded(leaf, size, jnp), inputs)
            new = stage.run(padded, jnp.pad(wanted, (0, size - count)), chunk)
            return jax.tree.map(lambda leaf: leaf[:count], new)

        result = run() if result is None else _merged(wanted, run, result)
        wanted = result.status == DEFERRED
    return result


def _merged(wanted: Any, run: Callable[[], Any], result: Any) -> Any:
    def merge(new: Any, old: Any) -> Any:
        return jnp.where(wanted.reshape((-1,) + (1,) * (new.ndim - 1)), new, old)

    return jax.lax.cond(wanted.any(), lambda: jax.tree.map(merge, run(), result), lambda: result)


def _eager(stages: Sequence[Callable[[], Stage]], inputs: Any) -> Any:
    inputs = jax.tree.map(np.asarray, inputs)
    count, result = member_count(inputs), None
    pending: Any = None
    for build in stages:
        result = _run_stage(build(), inputs, pending, count, result)
        pending = np.flatnonzero(result.status == DEFERRED)
        if not pending.size:
            break
    return result


def _run_stage(stage: Stage, inputs: Any, pending: Any, total: int, result: Any) -> Any:
    count = total if pending is None else len(pending)
    devices = jax.local_devices()
    workers = max(cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)
    # Sizes are powers of two, so that batches of other lengths find their program compiled.
    size = power_of_two(2 * total - 1, 1, stage.slab)
    if size > 4 * stage.chunk:
        size = power_of_two(total / workers, 4 * stage.chunk, stage.slab)
    # How many are handed on varies from call to call, so there is just one smaller size for them.
    small = min(size, power_of_two(total / 32, stage.chunk, 8 * stage.chunk))
    size = small if pending is not None and count <= 8 * small else size
    chunk = min(stage.chunk, size)

    def slab(first: int) -> tuple[Any, Any]:
        members = slice(first, first + size) if pending is None else pending[first : first + size]
        part = jax.tree.map(
            lambda leaf: leaf if len(leaf) == 1 else _padded(leaf[members], size, np, True), inputs
        )
        wanted: Any = np.arange(size) < count - first
        if len(devices) > 1:
            wanted = jax.device_put(wanted, devices[first // size % len(devices)])
        return part, wanted

    allocating = Lock()

    def work(first: int) -> None:
        nonlocal result
        members = slice(first, first + size) if pending is None else pending[first : first + size]
        new = stage.run(*slab(first), chunk)
        with allocating:
            if result is None:
                result = jax.tree.map(lambda s: _aligned((total, *s.shape[1:]), s.dtype), new)
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(new), strict=True):
            whole[members] = np.asarray(part)[: count - first]

    firsts = range(0, count, size)
    # One more thread keeps the cores busy while another copies its results out.
    list(in_threads(work, firsts, 1 if workers == 1 else workers + 1))
    return result


def _padded(leaf: Any, size: int, xp: Any, even_one: bool = False) -> Any:
    if len(leaf) == size or (len(leaf) == 1 and not even_one):
        return leaf
    return xp.pad(leaf, [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), mode="edge")


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    first = -raw.ctypes.data % _ALIGNMENT
    return raw[first : first + size].view(dtype).reshape(shape)
