"""The accelerator's plan: a batch and its results stay on the device, and only statuses return.

Calls return before they are computed. So the next sub-batch is sent, and on every device another
call waits, while the host reads the statuses of the last.
"""

import math
from collections import deque
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust import devices
from jadjust.arrays import Values
from jadjust.engine.jaxtools.chunks import member_count
from jadjust.engine.jaxtools.compiling import effort
from jadjust.engine.jaxtools.stages import In, Out, Route, Stage, enough_memory, power_of_two
from jadjust.engine.status import DEFERRED
from jadjust.errors import is_out_of_memory, out_of_memory

T = TypeVar("T")

_CALLS_UNDER_WAY = 2  # on each device
# How many members are deferred varies, so their calls have only the powers of 8 as sizes.
_DEFERRED_BITS = 3
# A call that refills its lanes holds so many chunks, as long as they keep a device busy.
_CHUNKS_A_CALL, _FEWEST_LANES = 8, 256


class _Call(NamedTuple, Generic[Out]):
    members: np.ndarray
    found: Out


def through_stages(stages: Route[In, Out], inputs: In) -> Out:
    """Leaves of `inputs` may be on the host or on a device."""
    batch: _ResidentBatch[In, Out] = _ResidentBatch(inputs)
    for build in stages:
        members = np.flatnonzero(batch.status == DEFERRED)
        if len(members) and (stage := build(len(members))):
            with effort(stage.effort):
                batch.run(stage, members)
    assert batch.result is not None
    return batch.result


class _ResidentBatch(Generic[In, Out]):
    def __init__(self, inputs: In) -> None:
        self.inputs, self.devices = inputs, devices.in_use()
        self.status = np.full(member_count(inputs), DEFERRED)
        self.result: Out | None = None

    def run(self, stage: Stage[In, Out], members: np.ndarray) -> None:
        """Where the memory runs out, the rest is tried again in calls of half the size."""
        share, left = math.ceil(len(members) / len(self.devices)), deque([members])
        size = power_of_two(2 * share - 1, 1, stage.sub_batch)
        if len(members) < len(self.status):
            steps = max(1, math.ceil((size.bit_length() - 1) / _DEFERRED_BITS))
            size = min(2 ** (_DEFERRED_BITS * steps), stage.sub_batch)
        while left:
            rest = np.concatenate(left)
            left = deque(np.split(rest, range(size, len(rest), size)))
            try:
                self._in_turn(stage, left, size)
            except jax.errors.JaxRuntimeError as error:
                if not is_out_of_memory(error):
                    raise
                if size == 1:
                    raise out_of_memory() from None
                size //= 2

    def _in_turn(self, stage: Stage[In, Out], left: deque[np.ndarray], size: int) -> None:
        """Takes each part off `left` once its results are kept."""
        chunk = min(stage.chunk, size)
        if stage.refills:
            chunk = min(chunk, max(size // _CHUNKS_A_CALL, _FEWEST_LANES))
        calls: deque[_Call[Out]] = deque()
        for number, members in enumerate(list(left)):
            device = self.devices[number % len(self.devices)]
            wanted = jax.device_put(np.arange(size) < len(members), device)
            calls.append(
                _Call(members, stage.run(self._part(members, size, device), wanted, chunk))
            )
            if len(calls) == _CALLS_UNDER_WAY * len(self.devices):
                self._keep(calls.popleft())
                left.popleft()
        while calls:
            self._keep(calls.popleft())
            left.popleft()

    def _part(self, members: np.ndarray, size: int, device: jax.Device) -> In:
        rows = np.pad(members, (0, size - len(members)), mode="edge")

        def of(leaf: Values) -> Values:
            if len(leaf) == 1 or len(leaf) == len(members) == size:
                return leaf
            return leaf[rows] if isinstance(leaf, np.ndarray) else _rows(leaf, rows)

        return jax.device_put(jax.tree.map(of, self.inputs), device)

    def _keep(self, call: _Call[Out]) -> None:
        members, total = call.members, len(self.status)
        status, found = np.asarray(call.found.status), jax.device_put(call.found, self.devices[0])
        if len(members) == len(status) == total:
            self.result = found
        else:
            rows = np.pad(members, (0, len(status) - len(members)), constant_values=total)
            with enough_memory():  # smaller calls would not make room for the results
                whole = _blank(found, total) if self.result is None else self.result
                self.result = _written(whole, rows, found)
        self.status[members] = status[: len(members)]


@jax.jit
def _rows(leaf: Array, rows: Values) -> Array:
    return leaf[rows]


@partial(jax.jit, static_argnums=1, keep_unused=True)
def _blank(like: T, members: int) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros((members, *leaf.shape[1:]), leaf.dtype), like)


@partial(jax.jit, donate_argnums=0)
def _written(whole: T, rows: Values, new: T) -> T:
    return jax.tree.map(lambda old, part: old.at[rows].set(part, mode="drop"), whole, new)
