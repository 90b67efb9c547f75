"""A batch's way through compiled programs, each of which may defer members to the next."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jadjust.arrays import Values
from jadjust.engine.jaxtools.compiling import Effort
from jadjust.errors import is_out_of_memory, out_of_memory


class HasStatus(Protocol):
    @property
    def status(self) -> Values: ...


In = TypeVar("In")
Out = TypeVar("Out", bound=HasStatus)


class Stage(NamedTuple, Generic[In, Out]):
    """`run(inputs, wanted, chunk)` returns a pytree whose `status` may defer a member."""

    run: Callable[[In, Values, int], Out]
    chunk: int
    sub_batch: int  # the most members in one call; a power of two, like `chunk`
    effort: Effort = Effort.FULL
    # Whether other batches run this program at full size, which a few members then use too.
    is_common: bool = False
    # Whether members differ much in their work, so that finished ones should make room for others.
    refills: bool = False


# The stages in the order in which they are tried. Each is built only when it is needed, from the
# number of members that reach it, and may then be None, which passes them on.
Route = list[Callable[[int], Stage[In, Out] | None]]


@contextmanager
def enough_memory() -> Iterator[None]:
    """Turn a device's lack of memory into an error with a remedy."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if is_out_of_memory(error):
            raise out_of_memory() from None
        raise


def power_of_two(at_most: float, low: int, high: int) -> int:
    return int(np.clip(2 ** math.floor(math.log2(max(at_most, 1))), low, high))
