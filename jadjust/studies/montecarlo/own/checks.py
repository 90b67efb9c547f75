"""Tries a user's function before a study begins."""

from collections.abc import Callable
from typing import TypeVar, cast

import jax

from jadjust.arrays import PyTree
from jadjust.engine.jaxtools.closures import checked_indices
from jadjust.errors import InputError

T = TypeVar("T")


def name_of(function: object) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def traced(function: Callable[..., T], what: str, form: str, *inputs: PyTree) -> T:
    """The shapes of its result. `form` shows how the user's function is to be written."""
    try:
        with checked_indices():
            return cast(T, jax.eval_shape(function, *inputs))
    except InputError:
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{what} raised {type(error).__name__}: {reason}. It must be a pure JAX function, with "
            f"jax.numpy and without `if` on its values, of the form {form}"
        ) from error


def check_shape(found: object, what: str, shape: tuple[int, ...], meaning: str) -> None:
    if getattr(found, "shape", None) != shape:
        given = f"shape {found.shape}" if hasattr(found, "shape") else f"a {type(found).__name__}"
        raise InputError(f"{what} must return {meaning}, but returns {given}")
