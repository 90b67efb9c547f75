"""Parameters as the user holds them, and as one flat vector."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadjust.arrays import is_traced
from jadjust.engine.problem.covariance import as_floats
from jadjust.errors import InputError


def as_params(start: Any) -> Any:
    """`start` with float64 arrays as leaves. A list of numbers counts as one array."""

    def is_numbers(value: Any) -> bool:
        return isinstance(value, list) and all(
            is_numbers(item) or np.isscalar(item) for item in value
        )

    params = jax.tree.map(lambda leaf: as_floats(leaf, "start"), start, is_leaf=is_numbers)
    if not jax.tree.leaves(params):
        raise InputError("start holds no parameters")
    return params


@dataclass(frozen=True)
class ParameterLayout:
    """The order of the flat vector is that of `jax.flatten_util.ravel_pytree`."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, params: Any, batch_axes: int = 0) -> "ParameterLayout":
        leaves, tree = jax.tree.flatten(params)
        return cls(tree, tuple(leaf.shape[batch_axes:] for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def flatten(self, params: Any) -> Any:
        """Leading batch axes are kept."""
        xp: Any = jnp if is_traced(params) else np
        parts = [
            xp.asarray(leaf).reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))
            for leaf, shape in zip(jax.tree.leaves(params), self.shapes, strict=True)
        ]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def unflatten(self, flat: Any) -> Any:
        leaves, first = [], 0
        for shape in self.shapes:
            part = flat[..., first : first + math.prod(shape)] if len(self.shapes) > 1 else flat
            leaves.append(part.reshape(flat.shape[:-1] + shape))
            first += math.prod(shape)
        return jax.tree.unflatten(self.tree, leaves)
