"""The same kinds of simulated observations, drawn by JAX where they will be adjusted."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadjust.arrays import Values
from jadjust.engine.jaxtools.compiling import program
from jadjust.studies.montecarlo.draws import NOISE, OUTLIERS, Sampler, planted
from jadjust.studies.montecarlo.settings import Noise
from jadjust.studies.montecarlo.subject import Mixing

_HALF = 32  # bits; a key takes in only so many of a trial's index at once


@dataclass(eq=False)
class DeviceSampler(Sampler):
    """Each trial has a key of its own, from the seed and its index."""

    def unit_noise(self, trials: range) -> Values:
        shape = len(trials), len(self.subject.exact)
        return _unit_noise(self._key(NOISE), np.array(trials.start), shape, str(self.noise))

    def without_outliers(self, trials: range) -> Values:
        subject = self.subject
        return _coloured(self.unit_noise(trials), subject.roots, subject.sigma, subject.exact)

    def with_outliers(
        self, trials: range, clean: Values
    ) -> Iterator[tuple[Values, Values, Values]]:
        first, shape = np.array(trials.start), (len(trials), self._most)
        drawn = _drawn(self._key(OUTLIERS), first, self.subject.present, shape)
        for outliers, low, high, row in self.scenarios:
            numbers = np.array([low, high]), np.array(-1 if row is None else row)
            yield _spoiled(clean, self.subject.sigma, drawn, numbers, outliers, self.signs)

    def _key(self, stream: int) -> np.ndarray:
        return np.random.SeedSequence(self.seed, spawn_key=(stream,)).generate_state(2)


class _Random:
    """What `Noise` needs of a NumPy generator. Each call has numbers of its own."""

    def __init__(self, key: Array) -> None:
        self._keys = (jax.random.fold_in(key, number) for number in count())

    def standard_normal(self, size: tuple[int, int]) -> Array:
        return jax.random.normal(next(self._keys), size)

    def standard_exponential(self, size: tuple[int, int]) -> Array:
        return jax.random.exponential(next(self._keys), size)

    def chisquare(self, df: float, size: tuple[int, int]) -> Array:
        return jax.random.chisquare(next(self._keys), df, size)

    def random(self, size: tuple[int, int]) -> Array:
        return jax.random.uniform(next(self._keys), size)


def _keys(words: Values, first: Values, trials: int) -> Array:
    key = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")

    def of(index: Array) -> Array:
        high, low = (part.astype(jnp.uint32) for part in jnp.divmod(index, 2**_HALF))
        return jax.random.fold_in(jax.random.fold_in(key, high), low)

    return jax.vmap(of)(jnp.arange(trials) + first)


@program("shape", "noise")
def _unit_noise(words: Values, first: Values, shape: tuple[int, int], noise: str) -> Array:
    def one(key: Array) -> Values:
        return Noise.parse(noise).draw(_Random(key), (1, shape[1]))[0]

    return jnp.asarray(jax.vmap(one)(_keys(words, first, shape[0])))


@program()
def _coloured(noise: Values, roots: Mixing, sigma: Values, exact: Values) -> Values:
    return exact[None] + roots.applied(noise) * sigma[None]


@program("shape")
def _drawn(
    words: Values, first: Values, rows: Values, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """Each trial's rows in shuffled order, and three even numbers for each of its outliers."""
    trials, most = shape

    def one(key: Array) -> tuple[Array, Array]:
        def swap(order: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
            even = jax.random.uniform(jax.random.fold_in(key, step), (3,))
            other = step + (even[0] * (len(order) - step)).astype(int)
            return order.at[other].set(order[step]), (order[other], even)

        order, even = lax.scan(swap, jnp.asarray(rows, jnp.int32), jnp.arange(most))[1]
        return order, even.T

    return jax.vmap(one)(_keys(words, first, trials))


@program("outliers", "signs")
def _spoiled(
    clean: Values,
    sigma: Values,
    drawn: tuple[Array, Array],
    numbers: tuple[Values, Values],
    outliers: int,
    signs: str,
) -> tuple[Values, Values, Values]:
    (order, even), ((low, high), first_row) = drawn, numbers
    rows, sizes = planted(order[:, :outliers], even[..., :outliers], low, high, first_row, signs)
    each = jnp.arange(len(clean))[:, None]
    return jnp.asarray(clean).at[each, rows].add(sizes * sigma[rows]), rows, sizes
