"""Where programs run, with which plan, and how many cores and bytes they may use."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Literal, NamedTuple, ParamSpec, TypeVar, get_args

import jax

from jadjust.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")
PlanName = Literal["cpu", "accelerator"]
PLAN_VARIABLE = "JADJUST_PLAN"

# For a device that does not tell its memory, as a CPU does not.
_USUAL_BYTES = 2**31
_CGROUPS, _OWN_CGROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class _Choice(NamedTuple):
    plan: PlanName | None = None
    memory: float | None = None


_choice = ContextVar("choice", default=_Choice())  # noqa: B039


@contextmanager
def use_device(
    device: "str | jax.Device | None" = None,
    *,
    plan: PlanName | None = None,
    memory: float | None = None,
) -> Iterator[None]:
    """Run the adjustments inside a `with` block on one device, or with another plan.

    Without it, a call follows `jax.default_device` and the device of its arrays, and otherwise
    shares a batch among all devices. Results differ only by rounding.

    Args:
        device: A JAX device, or a name such as "cpu", "gpu" or "gpu:1".
        plan: "accelerator" keeps a batch on the device, in large chunks and wide kernels. "cpu"
            feeds small chunks through each core's cache. By default it is what the variable
            `JADJUST_PLAN` says, or else what suits the device.
        memory: The bytes that a batch may use for its work. By default the device is asked.

    Returns:
        What `with` takes. The choice ends with the block, and holds only in the calling thread.

    Raises:
        InputError: If there is no such device or plan, or `memory` is no size.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> twice = ja.Problem(lambda x: x * jnp.ones(2), [0.0, 0.0])
        >>> with ja.use_device("cpu", plan="accelerator"):
        ...     fits = ja.solve_batch(twice, 0.0, observed=jnp.array([[1.0, 2.0], [5.0, 9.0]]))
        >>> print(fits.params.round(6))
        [1.5 7. ]
    """
    if plan not in (None, *get_args(PlanName)):
        raise InputError(f"plan must be 'cpu' or 'accelerator', not {plan!r}")
    if memory is not None and not (isinstance(memory, Real) and 1 < memory < math.inf):
        raise InputError(f"memory must be a number of bytes, such as 2**30, not {memory!r}")
    outer = _choice.get()
    with nullcontext() if device is None else jax.default_device(_named(device)):
        token = _choice.set(_Choice(plan or outer.plan, memory or outer.memory))
        try:
            yield
        finally:
            _choice.reset(token)


def _named(device: object) -> jax.Device:
    if isinstance(device, jax.Device):
        return device
    kind, colon, number = str(device).strip().lower().partition(":")
    with suppress(RuntimeError, ValueError, IndexError, AssertionError):
        if kind and (number.isdecimal() or not colon):
            return jax.local_devices(backend=kind)[int(number or 0)]
    found = {*jax.local_devices(), *jax.local_devices(backend="cpu")}
    names = ", ".join(sorted(f"{one.platform}:{one.id}" for one in found))
    raise InputError(
        f"there is no device {device!r}; JAX sees {names}. "
        "A GPU needs JAX's build for it, such as: pip install 'jax[cuda12]'"
    )


def _default() -> "str | jax.Device | None":
    """What `jax.default_device` has set in this thread."""
    return getattr(jax.config, "jax_default_device", None)


def in_use() -> list[jax.Device]:
    """The devices that share a batch. The first holds its results."""
    chosen = _default()
    return jax.local_devices() if chosen is None else [_named(chosen)]


def platform() -> str:
    return str(in_use()[0].platform)


def is_accelerator() -> bool:
    """Whether the accelerator's plan is in force, on whatever device."""
    plan = _choice.get().plan or os.environ.get(PLAN_VARIABLE)
    if plan and plan not in get_args(PlanName):
        raise InputError(f"{PLAN_VARIABLE} must be cpu or accelerator, not {plan!r}")
    return plan == "accelerator" if plan else platform() != "cpu"


def memory() -> float:
    """The bytes that each device has for a batch."""
    told = ((device.memory_stats() or {}).get("bytes_limit", _USUAL_BYTES) for device in in_use())
    return _choice.get().memory or min(told)


def following(*trees: object) -> AbstractContextManager[object]:
    """Use the device that these arrays were put on, if there is one, as JAX itself does."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if not isinstance(leaf, jax.core.Tracer))
    found = {d for leaf in arrays if getattr(leaf, "committed", False) for d in leaf.devices()}
    is_open = len(found) == 1 and _default() is None
    return jax.default_device(*found) if is_open and [*found] != in_use() else nullcontext()


def carried(work: Callable[P, T]) -> Callable[P, T]:
    """`work` for another thread, which by itself inherits neither contexts nor JAX's device."""
    context, device = copy_context(), _default()

    def run(*arguments: P.args, **named: P.kwargs) -> T:
        with jax.default_device(device):
            return context.copy().run(work, *arguments, **named)

    return run


def cores() -> int:
    """Those that the process may run on, but no more than its container may keep busy."""
    affinity = getattr(os, "sched_getaffinity", None)
    visible = len(affinity(0)) if affinity else os.cpu_count() or 1
    return math.ceil(min(visible, cpu_quota(_CGROUPS, _OWN_CGROUP)))


@cache
def cpu_quota(root: Path, own: Path) -> float:
    """The least limit, in cores, of this process's control groups and of those above them."""
    folders, least = [root, root / "cpu"], math.inf
    with suppress(OSError, ValueError):
        for _, controllers, name in (line.split(":", 2) for line in own.read_text().splitlines()):
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                folders += [root / controllers / part for part in (group, *group.parents)]
    for folder in folders:
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            # Without a limit, the quota is "max" or -1.
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                least = min(least, quota / period) if quota > 0 else least
    return least
