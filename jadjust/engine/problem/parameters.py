"""Parameters as the user holds them, and as one flat vector."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jadjust.arrays import PyTree, Values, array_module
from jadjust.engine.problem.covariance import as_floats
from jadjust.errors import InputError


def as_params(start: PyTree, is_batch: bool = False) -> Any:
    """`start` with float64 arrays as leaves. A list of numbers counts as one array."""

    def is_numbers(value: object) -> bool:
        return isinstance(value, list) and all(
            is_numbers(item) or np.isscalar(item) for item in value
        )

    params = jax.tree.map(
        lambda leaf: as_floats(leaf, "start", is_batch), start, is_leaf=is_numbers
    )
    if not jax.tree.leaves(params):
        raise InputError("start holds no parameters")
    return params


@dataclass(frozen=True)
class ParameterLayout:
    """The order of the flat vector is that of `jax.flatten_util.ravel_pytree`."""

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, params: PyTree, batch_axes: int = 0) -> "ParameterLayout":
        leaves, tree = jax.tree.flatten(params)
        return cls(tree, tuple(leaf.shape[batch_axes:] for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def abstract(self) -> PyTree:
        """The parameters as shapes, on which a model can be traced."""
        return jax.tree.unflatten(self.tree, [jax.ShapeDtypeStruct(s, float) for s in self.shapes])

    def flatten(self, params: PyTree) -> Values:
        """Leading batch axes are kept."""
        xp = array_module(params)
        parts = [
            xp.asarray(leaf).reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))
            for leaf, shape in zip(jax.tree.leaves(params), self.shapes, strict=True)
        ]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def unflatten(self, flat: Values) -> Any:
        leaves, first = [], 0
        for shape in self.shapes:
            part = flat[..., first : first + math.prod(shape)] if len(self.shapes) > 1 else flat
            leaves.append(part.reshape(flat.shape[:-1] + shape))
            first += math.prod(shape)
        return jax.tree.unflatten(self.tree, leaves)
