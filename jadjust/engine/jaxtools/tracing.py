"""Tries a user's function on shapes alone, so that its faults get a clear error."""

import jax
import jax.numpy as jnp

from jadjust.arrays import PyTree, UserFunction
from jadjust.errors import InputError


def trace(function: UserFunction, name: str, *inputs: PyTree) -> tuple[tuple[int, ...], bool]:
    """The shape of a user's function's result, and whether it calls back to the host."""
    # JAX would read p[2] of two parameters as p[1], and so adjust another model without a word.
    checked = jax.config.values["jax_check_static_indices"]
    jax.config.update("jax_check_static_indices", True)
    try:
        jaxpr = jax.make_jaxpr(lambda *values: jnp.asarray(function(*values)))(*inputs)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{name} is not a pure JAX function: write it with jax.numpy and jnp.where, or wrap "
            "it in jax.pure_callback and pass linearizer=ja.Secant()"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        shapes = jax.tree.map(lambda leaf: leaf.shape, inputs)
        raise InputError(f"{name} fails for inputs with shapes {shapes}: {error}") from error
    finally:
        jax.config.update("jax_check_static_indices", checked)
    return jaxpr.out_avals[0].shape, "_callback[" in str(jaxpr)
