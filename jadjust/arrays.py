"""Types and helpers for code that runs both on the host and under `jit`."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace

from jadjust import devices

# An array that is NumPy's on the host, and JAX's on a device or inside compiled code.
Values: TypeAlias = np.ndarray | jax.Array
# One number, which may be traced.
Scalar: TypeAlias = float | Values
# JAX takes any object for a tree of arrays, and nothing is known of it until it is flattened.
PyTree: TypeAlias = object
# A user's model, condition or constraint. Its result is checked when it is first traced.
UserFunction: TypeAlias = Callable[..., object]


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Whether a `jit` or a loop is being traced, where even constants give traced results."""
    # Looking at the trace takes a microsecond, and trying a constant fifty.
    return type(find_top_trace(())).__name__ != "EvalTrace" and is_traced(jax.device_put(0.0))


def is_coarse(value: object) -> bool:
    """Whether this is an array, or the type of one, of floats with less than double precision."""
    dtype = getattr(value, "dtype", None)
    return (
        isinstance(dtype, np.dtype) and dtype.itemsize < 8 and jnp.issubdtype(dtype, jnp.floating)
    )


def is_resident(*trees: PyTree) -> bool:
    """Whether any of these arrays is JAX's, and must stay on its device."""
    leaves = jax.tree.leaves(trees)
    return any(isinstance(leaf, jax.Array) for leaf in leaves) and devices.is_accelerator()


def array_module(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if anything is traced or resident, and else NumPy, which compiles nothing."""
    return jnp if is_traced(trees) or is_resident(trees) else np


def on_host(value: Values) -> Values:
    """A NumPy array, unless the value is traced."""
    return value if is_traced(value) else np.asarray(value)
