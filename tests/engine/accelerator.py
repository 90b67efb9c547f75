"""Watches what the accelerator's plan does, on CPU devices."""

import ctypes
from contextlib import contextmanager
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import jadjust as ja
from jadjust.engine.jaxtools import compiling
from jadjust.linalg import lapack
from tests.engine.lowering import assert_suits_cuda

_BUFFER_SLOT = 20  # of `tp_as_buffer`, in a type object's words


def accelerator(**options):
    return ja.use_device(plan="accelerator", **options)


@contextmanager
def transfers():
    """A list that gets the shape and type of each array that the host reads.

    JAX's own guard is silent on a CPU, where NumPy reads the memory through the buffer protocol.
    Without that protocol, every way to the host leads through one property.
    """
    kind, seen = type(jnp.zeros(1)), []
    value = kind._value
    slot = ctypes.c_void_p.from_address(id(kind) + _BUFFER_SLOT * ctypes.sizeof(ctypes.c_void_p))
    getter = ctypes.c_void_p.from_address(slot.value)

    def read(array):
        seen.append(jax.ShapeDtypeStruct(array.shape, array.dtype))
        return value.fget(array)

    kept, getter.value, kind._value = getter.value, None, property(read)
    try:
        yield seen
    finally:
        getter.value, kind._value = kept, value


@contextmanager
def lowered_for_cuda():
    """Checks each program that is called meanwhile. The list gets their names."""
    names, original = [], compiling._lowered

    def both(key, fixed, arguments):
        with compiling._tracing, pytest.MonkeyPatch.context() as patch:
            patch.setattr(lapack, "devices", SimpleNamespace(platform=lambda: "gpu"))
            traced = jax.jit(lambda *given: key.function(*given), static_argnums=fixed)
            text = traced.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        assert_suits_cuda(text)
        names.append(key.function.__name__)
        return original(key, fixed, arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "_held", type(compiling._held)())
        patch.setattr(compiling, "_lowered", both)
        yield names
