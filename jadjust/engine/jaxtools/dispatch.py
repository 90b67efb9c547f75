"""Sends a batch through compiled programs: in sub-batches of fixed size, on all cores."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from functools import reduce
from threading import Lock
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jadjust import devices
from jadjust.arrays import Values, is_traced
from jadjust.engine.jaxtools import resident
from jadjust.engine.jaxtools.chunks import member_count
from jadjust.engine.jaxtools.compiling import effort
from jadjust.engine.jaxtools.stages import In, Out, Route, Stage, enough_memory, power_of_two
from jadjust.engine.status import DEFERRED

# XLA takes over host memory without a copy if it is aligned like this.
_ALIGNMENT = 64
# A call has a fixed cost, so a batch is not shared among cores in parts of fewer chunks than this.
_FEWEST_CHUNKS = 4
# How many members are deferred varies, so they get just one smaller size: this share of the batch,
# in at most so many chunks. It is used while so many calls suffice.
_DEFERRED_SHARE, _DEFERRED_CHUNKS, _DEFERRED_CALLS = 1 / 32, 8, 8
# A stage that defers this share of its first call is given up after so many calls.
_HOPELESS_SHARE, _TRIAL_CALLS = 0.9, 3


T = TypeVar("T")


def through_stages(stages: Route[In, Out], inputs: In, traced: bool) -> Out:
    """Give each member the result of the first stage that does not defer it. The last defers none.

    Outside `jit`, a stage that no member reaches is never built or compiled.
    """
    if traced:
        return _traced(stages, inputs)
    with enough_memory():
        run = resident.through_stages if devices.is_accelerator() else _on_cores
        return run(stages, inputs)


def _on_cores(stages: Route[In, Out], inputs: In) -> Out:
    inputs = jax.tree.map(np.asarray, inputs)
    result, deferred = None, None
    for build in stages:
        if stage := build(member_count(inputs) if deferred is None else len(deferred)):
            with effort(stage.effort):
                result = _run_stage(stage, inputs, deferred, result)
            if not len(deferred := np.flatnonzero(result.status == DEFERRED)):
                break
    assert result is not None
    return result


def in_threads(
    work: Callable[[In], T], items: Iterable[In], threads: int
) -> Generator[T, None, None]:
    """`map` on threads, in the caller's context. After an error or Ctrl-C, no item is begun."""
    if threads == 1 or (isinstance(items, Sized) and len(items) == 1):
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        # Only a few results wait at a time, which bounds the memory.
        waiting: deque[Future[T]] = deque()
        for item in items:
            waiting.append(pool.submit(devices.carried(work), item))
            if len(waiting) >= 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def to_jax(tree: T) -> T:
    if is_traced(tree):
        return tree
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree, may_alias=True)


def _traced(stages: Route[In, Out], inputs: In) -> Out:
    count = member_count(inputs)

    def run(stage: Stage[In, Out], wanted: Values) -> Out:
        chunk = min(stage.chunk, count)
        size = -(-count // chunk) * chunk
        padded = jax.tree.map(lambda leaf: _padded(leaf, size, jnp), inputs)
        new = stage.run(padded, jnp.pad(wanted, (0, size - count)), chunk)
        return jax.tree.map(lambda leaf: leaf[:count], new)

    def for_the_deferred(result: Out, stage: Stage[In, Out]) -> Out:
        wanted = result.status == DEFERRED

        def merge(new: Array, old: Array) -> Array:
            return jnp.where(wanted.reshape((-1,) + (1,) * (new.ndim - 1)), new, old)

        return jax.lax.cond(
            wanted.any(), lambda: jax.tree.map(merge, run(stage, wanted), result), lambda: result
        )

    built = filter(None, (build(count) for build in stages))
    return reduce(for_the_deferred, built, run(next(built), jnp.ones(count, bool)))


def _call_size(stage: Stage[In, Out], total: int, deferred: int | None, workers: int) -> int:
    """A power of two, so that batches of other lengths find their program compiled."""
    size = power_of_two(2 * total - 1, 1, stage.sub_batch)
    # Where a sub-batch holds only a few chunks, each is large enough by itself.
    fewest = max(stage.chunk, min(_FEWEST_CHUNKS * stage.chunk, stage.sub_batch // _FEWEST_CHUNKS))
    if size > fewest:
        size = power_of_two(total / workers, fewest, stage.sub_batch)
    small = power_of_two(_DEFERRED_SHARE * total, stage.chunk, _DEFERRED_CHUNKS * stage.chunk)
    small = min(size, small)
    return small if deferred is not None and deferred <= _DEFERRED_CALLS * small else size


def _run_stage(
    stage: Stage[In, Out], inputs: In, deferred: np.ndarray | None, result: Out | None
) -> Out:
    """Run all members, or the `deferred` ones, whose rows of `result` are then overwritten."""
    total, places = member_count(inputs), devices.in_use()
    count = total if deferred is None else len(deferred)
    workers = max(devices.cores() if devices.platform() == "cpu" else 1, len(places))
    size = _call_size(stage, total, None if deferred is None or stage.is_common else count, workers)
    allocating, firsts = Lock(), range(0, count, size)

    def work(first: int) -> np.ndarray:
        nonlocal result
        members = slice(first, first + size) if deferred is None else deferred[first : first + size]
        part = jax.tree.map(
            lambda leaf: leaf if len(leaf) == 1 else _padded(leaf[members], size, np, True), inputs
        )
        wanted: Values = np.arange(size) < count - first
        if len(places) > 1 and stage.sub_batch > 1:
            wanted = jax.device_put(wanted, places[first // size % len(places)])
        new = stage.run(part, wanted, min(stage.chunk, size))
        with allocating:
            if result is None:
                result = jax.tree.map(lambda s: _aligned((total, *s.shape[1:]), s.dtype), new)
        for whole, rows in zip(jax.tree.leaves(result), jax.tree.leaves(new), strict=True):
            whole[members] = np.asarray(rows)[: count - first]
        return np.asarray(new.status)[: count - first]

    # One more thread keeps the cores busy while another copies its results out.
    threads = 1 if workers == 1 else workers + 1
    # Later calls are spared if the first has deferred nearly all its members.
    worthwhile = Future[bool]()

    def if_worthwhile(first: int) -> None:
        if first == 0:
            try:
                worthwhile.set_result((work(0) == DEFERRED).mean() < _HOPELESS_SHARE)
            finally:
                worthwhile.cancel()
        elif first < _TRIAL_CALLS * size or worthwhile.result():
            work(first)
        elif result is not None and deferred is None:
            cast(np.ndarray, result.status)[first : first + size] = DEFERRED

    list(in_threads(if_worthwhile, firsts, threads))
    assert result is not None
    return result


def _padded(leaf: Values, size: int, xp: ModuleType, even_one: bool = False) -> Values:
    if len(leaf) == size or (len(leaf) == 1 and not even_one):
        return leaf
    return xp.pad(leaf, [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), mode="edge")


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    first = -raw.ctypes.data % _ALIGNMENT
    return raw[first : first + size].view(dtype).reshape(shape)
