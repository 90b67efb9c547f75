"""Sums of rows by destination, mostly by gathers, which XLA runs faster than a scatter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import Values
from jadjust.linalg.rows import add_at, added, take

# Each gather is written out, and so adds to the time of compiling.
_MOST_GATHERS = 20
# What a scattered row costs, in gathered ones.
_SCATTER_COST = 4


class Sums(NamedTuple):
    gathered: Values  # (w, size): the first w terms of each sum
    used: Values  # (w, size, 1): false where a sum has fewer
    rest: Values  # (2, r): the remaining terms, and their sums
    destinations: Values

    @classmethod
    def analyse(cls, destinations: np.ndarray, size: int) -> "Sums":
        """Terms whose destination is `size` belong to no sum."""
        terms = np.argsort(destinations, kind="stable")[: np.sum(destinations < size)]
        sums = destinations[terms]
        rank = np.arange(len(terms)) - np.searchsorted(sums, sums)
        width = min(
            range(1, _MOST_GATHERS + 1), key=lambda w: w * size + _SCATTER_COST * np.sum(rank >= w)
        )
        first = rank < width
        gathered, used = np.zeros((width, size), np.int32), np.zeros((width, size, 1), bool)
        gathered[rank[first], sums[first]], used[rank[first], sums[first]] = terms[first], True
        rest = np.array([terms[~first], sums[~first]], np.int32)
        return cls(gathered, used, rest, destinations.astype(np.int32))

    def of(self, terms: Array, size: int) -> Array:
        if terms.shape[-1] == 1:
            # For one member a scatter is as fast, and compiles sooner.
            return add_at(jnp.zeros((size + 1, 1)), self.destinations, terms)[:-1]
        parts = [
            jnp.where(used, take(terms, rows), 0.0)
            for rows, used in zip(self.gathered, self.used, strict=True)
        ]
        sums = added(parts)
        return add_at(sums, self.rest[1], take(terms, self.rest[0])) if self.rest.size else sums
