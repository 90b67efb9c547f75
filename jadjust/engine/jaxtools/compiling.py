"""Compiles each program once, with as much effort as its work repays, and holds the result."""

import ctypes
import os
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from enum import Enum
from functools import cache, wraps
from inspect import signature
from pathlib import Path
from threading import Lock, RLock, Thread
from typing import NamedTuple, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.sharding import Sharding
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jadjust import devices
from jadjust.arrays import PyTree, is_traced, is_tracing
from jadjust.engine.jaxtools import executables
from jadjust.linalg.rows import compact

P = ParamSpec("P")
T = TypeVar("T")
Options = tuple[tuple[str, str | int], ...]

# For chunks of many members. A chunk stays on its thread, since each core has its own sub-batch.
_FOR_LANES: Options = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_multi_thread_eigen", False),
)
# XLA's own reductions beat its library's, except over the few rows of a tiny problem, where they
# are scalar code. Only such a problem gets this many lanes.
_OWN_REDUCTIONS: Options = (
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
)
_MANY_LANES = 256
# XLA's older code generator compiles sooner, and is as fast for one member at a time.
_OLD_GENERATOR: Options = (("xla_cpu_use_fusion_emitters", False),)
# A study needs about fifteen programs, and each holds some megabytes.
MOST_PROGRAMS = 64
# JAX's settings that change what a trace computes, and those that need `jit`'s own checks.
_SETTINGS = ("jax_enable_x64", "jax_default_device", "jax_default_matmul_precision")
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class Effort(Enum):
    """How hard the CPU's compiler optimizes. Results differ only by rounding."""

    LOW = (("xla_backend_optimization_level", 0), *_OLD_GENERATOR)
    MEDIUM = (("xla_backend_optimization_level", 1), *_OLD_GENERATOR)
    FULL = ()


_effort = ContextVar("effort", default=Effort.FULL)
_rehearsing = ContextVar("rehearsing", default=False)
# Entered while a program is traced and compiled, perhaps by several threads at once.
while_compiling: Callable[[], AbstractContextManager[object]] = nullcontext


@contextmanager
def effort(level: Effort) -> Iterator[None]:
    """The effort for the programs that this thread calls meanwhile."""
    token = _effort.set(level)
    try:
        yield
    finally:
        _effort.reset(token)


def compile_ahead(work: Callable[[], object]) -> None:
    """Get the programs that `work` calls ready, on another thread. There they give only zeros."""

    def rehearse() -> None:
        _rehearsing.set(True)
        with suppress(Exception):  # the real call reports it
            work()

    Thread(target=devices.carried(rehearse)).start()


class _Key(NamedTuple):
    """All that a program depends on."""

    function: Callable[..., object]
    options: Options
    is_compact: bool
    static: tuple[Hashable, ...]
    tree: PyTreeDef
    types: tuple[Hashable, ...]
    places: frozenset[Sharding]
    settings: tuple[Hashable, ...]


class _Slot:
    """Threads that need the same program wait for the one that compiles it."""

    def __init__(self) -> None:
        self.loading, self.compiling = Lock(), Lock()
        self.compiled: Compiled | None = None


_held: OrderedDict[_Key, _Slot] = OrderedDict()
_holding = Lock()
# Only one thread can run Python. Taking turns lets XLA begin on the first program sooner.
_tracing = RLock()


def program(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Compile a function. Its `chunk` argument, if it has one, is the number of lanes.

    Arguments are passed by position.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        names = list(signature(function).parameters)
        fixed, has_lanes = tuple(map(names.index, static)), "chunk" in names
        inner = jax.jit(function, static_argnums=fixed)

        @wraps(function)
        def run(*arguments: PyTree) -> PyTree:
            dynamic = tuple(value for place, value in enumerate(arguments) if place not in fixed)
            leaves, tree = jax.tree.flatten((dynamic, {}))
            # Only the outermost jit may have options.
            if is_traced(leaves) or is_tracing() or any(_settings(_DEBUGGING)):
                return inner(*arguments)
            lanes = cast(int, arguments[names.index("chunk")]) if has_lanes else 1
            level = Effort.FULL if devices.is_accelerator() else _effort.get()
            key = _Key(
                function=function,
                options=_options(level, lanes),
                is_compact=level is Effort.LOW or (lanes == 1 and level is Effort.MEDIUM),
                static=tuple(cast(Hashable, arguments[place]) for place in fixed),
                tree=tree,
                types=tuple(map(_type_of, leaves)),
                places=frozenset(x.sharding for x in leaves if getattr(x, "committed", False)),
                settings=(*_settings(_SETTINGS), devices.is_accelerator()),
            )
            slot = _slot(key)
            compiled = slot.compiled or _filled(slot, key, fixed, arguments)
            if _rehearsing.get():
                return jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), compiled.out_info)
            return compiled(*dynamic)

        return cast("Callable[P, T]", run)

    return decorate


def _settings(names: tuple[str, ...]) -> tuple[Hashable, ...]:
    return tuple(getattr(jax.config, name) for name in names)


def _type_of(leaf: object) -> Hashable:
    if type(leaf) is np.ndarray:  # asking JAX is much slower
        return leaf.shape, leaf.dtype, False
    found = jax.typeof(leaf)
    return found.shape, found.dtype, found.weak_type


def _announced() -> AbstractContextManager[object]:
    """Nobody waits for a program that is compiled ahead."""
    return nullcontext() if _rehearsing.get() else while_compiling()


def _slot(key: _Key) -> _Slot:
    with _holding:
        slot = _held.setdefault(key, _Slot())
        _held.move_to_end(key)
        if len(_held) > MOST_PROGRAMS:
            _held.popitem(last=False)
    return slot


def _filled(
    slot: _Slot, key: _Key, fixed: tuple[int, ...], arguments: tuple[PyTree, ...]
) -> Compiled:
    """The slot's program, from the disk if it is there."""
    folder, device = executables.kept, _only_device(key)
    entry = _entry(folder, key, device) if folder and device else None
    with slot.loading:
        may_load = not (slot.compiled or slot.compiling.locked())
        if may_load and folder and entry and device:
            slot.compiled = folder.load(entry, key.tree, device) or slot.compiled
    if slot.compiled:
        return slot.compiled
    with _announced(), slot.compiling:
        if not slot.compiled:
            slot.compiled = _compiled(_lowered(key, fixed, arguments), key.options)
            _return_freed_memory()
            if folder and entry:
                folder.store(entry, slot.compiled)
    return slot.compiled


def _entry(folder: executables.ProgramFolder, key: _Key, device: jax.Device) -> Path | None:
    with suppress(Exception):  # a description that cannot be made only keeps it off the disk
        name = f"{key.function.__module__}.{key.function.__qualname__}"
        settings = key.options, key.is_compact, key.static, key.types, key.settings
        place = f"{bool(key.places)} {device!r} {device.device_kind}"
        return folder.entry(f"{name} {settings} {place}", key.tree)
    return None


def _lowered(key: _Key, fixed: tuple[int, ...], arguments: tuple[PyTree, ...]) -> Lowered:
    # JAX's caches live as long as the function does, so each program gets one of its own.
    @wraps(key.function)
    def once(*arguments: PyTree) -> PyTree:
        token = compact.set(key.is_compact)
        try:
            return key.function(*arguments)
        finally:
            compact.reset(token)

    with _tracing:
        return jax.jit(once, static_argnums=fixed).lower(*arguments)


def _return_freed_memory() -> None:
    """glibc keeps what each of the compiler's threads has freed, and no other thread uses it."""
    with suppress(AttributeError, OSError, TypeError):  # there is no such call on other systems
        ctypes.CDLL(None).malloc_trim(0)


def _only_device(key: _Key) -> jax.Device | None:
    found = {device for place in key.places for device in place.device_set}
    return (found or set(devices.in_use()[:1])).pop() if len(found) <= 1 else None


def _options(level: Effort, lanes: int) -> Options:
    if devices.platform() != "cpu":
        return ()
    if lanes == 1:
        return level.value or _OLD_GENERATOR
    return level.value + _FOR_LANES + (() if lanes >= _MANY_LANES else _OWN_REDUCTIONS)


def _compiled(lowered: Lowered, options: Options) -> Compiled:
    """With those of the options that this XLA knows, and that XLA_FLAGS leaves open."""
    options = tuple(pair for pair in options if pair[0] not in os.environ.get("XLA_FLAGS", ""))
    try:
        return lowered.compile(cast("dict[str, str | bool]", dict(options)))
    except jax.errors.JaxRuntimeError:
        if all(map(_is_known, options)):
            raise
        return lowered.compile(cast("dict[str, str | bool]", dict(filter(_is_known, options))))


@cache
def _is_known(option: tuple[str, str | int]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(cast("dict[str, str | bool]", dict([option])))
    except jax.errors.JaxRuntimeError:
        return False
    return True
