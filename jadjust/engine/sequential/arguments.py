"""Checks what a user passes to a sequential state, and lays it out like the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadjust.arrays import is_traced
from jadjust.engine.problem.covariance import as_floats
from jadjust.engine.problem.parameters import ParameterLayout, as_params
from jadjust.errors import InputError


def numbers_for(*values: Any) -> Any:
    return jnp if is_traced(values) else np


def on_host(value: Any) -> Any:
    return value if is_traced(value) else np.asarray(value)


def row_mask(rows: Any, count: int) -> np.ndarray:
    mask = np.zeros(count, bool)
    try:
        mask[np.ravel(rows)] = True
    except IndexError:
        raise InputError(f"rows must be indices or a mask of {count} observations") from None
    return mask


def per_parameter(value: Any, layout: ParameterLayout, name: str, may_be_zero: bool = False) -> Any:
    """One number for all, a flat vector, or numbers built like the parameters."""
    value = as_params(value)
    xp, leaves = numbers_for(value), jax.tree.leaves(value)
    try:
        if jax.tree.structure(value) == layout.tree:
            parts = zip(leaves, layout.shapes, strict=True)
            flat = xp.concatenate([xp.broadcast_to(*part).ravel() for part in parts])
        else:
            flat = xp.broadcast_to(as_floats(value, name), (layout.size,))
    except ValueError:
        raise InputError(f"{name} must be one number, or be shaped like the parameters") from None
    if not is_traced(flat) and not np.all(
        np.isfinite(flat) & (flat >= 0 if may_be_zero else flat > 0)
    ):
        raise InputError(
            f"{name} must be finite and {'not negative' if may_be_zero else 'positive'}"
        )
    return flat


def joined(old: Any, new: Any) -> Any:
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {key: joined(old[key], new[key]) if key in old else new[key] for key in new}
    shapes = [getattr(value, "shape", ()) for value in (old, new)]
    if all(shapes) and shapes[0][1:] == shapes[1][1:]:
        return numbers_for(old, new).concatenate([old, new])
    raise InputError(
        "new parameters must be further rows of an array of parameters, or entries of a dict"
    )


def moving_pairs(moving: Any, size: int) -> np.ndarray:
    pairs = np.zeros((0, 2), int) if moving is None else np.asarray(moving)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise InputError("moving must list pairs of whole numbers: (position, velocity)")
    if len(np.intersect1d(pairs, np.arange(size))) != pairs.size:
        raise InputError(f"moving must name different parameters, from 0 to {size - 1}")
    return pairs
