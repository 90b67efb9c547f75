"""The same kinds of simulated observations, drawn by JAX where they will be adjusted."""

from dataclasses import dataclass
from itertools import count

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadjust.arrays import Values
from jadjust.engine.jaxtools.compiling import program
from jadjust.studies.montecarlo.draws import NOISE, OUTLIERS, Drawn, Sampler
from jadjust.studies.montecarlo.noise import Noise
from jadjust.studies.montecarlo.own.draws import seed_words, trial_keys
from jadjust.studies.montecarlo.subject import Mixing


@dataclass(eq=False)
class DeviceSampler(Sampler):
    """Each trial has a key of its own, from the seed and its index."""

    _chosen = staticmethod(program("count", "signs")(Sampler._chosen))
    _planted = staticmethod(program()(Sampler._planted))

    def without_outliers(self, trials: range) -> Values:
        subject = self.subject
        return _coloured(self.unit_noise(trials), subject.roots, subject.sigma, subject.exact)

    def _placed(self, values: Values) -> Values:
        return values

    def _built_in(self, noise: Noise, trials: range) -> Values:
        shape = len(trials), len(self.subject.exact)
        return _unit_noise(seed_words(self.seed, NOISE), np.array(trials.start), shape, str(noise))

    def _drawn(self, trials: range) -> Drawn:
        first, shape, planting = np.array(trials.start), (len(trials), self._most), self.planting
        streams = range(OUTLIERS, OUTLIERS + planting.components.shape[1])
        each = [_shuffled(seed_words(self.seed, s), first, planting.places, shape) for s in streams]
        return Drawn(each[0][0], tuple(even for _, even in each))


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


@program("shape", "noise")
def _unit_noise(words: Values, first: Values, shape: tuple[int, int], noise: str) -> Array:
    def one(key: Array) -> Values:
        return Noise.parse(noise).draw(_Random(key), (1, shape[1]))[0]

    return jnp.asarray(jax.vmap(one)(trial_keys(words, first, shape[0])))


@program()
def _coloured(noise: Values, roots: Mixing, sigma: Values, exact: Values) -> Values:
    return exact[None] + roots.applied(noise) * sigma[None]


@program("shape")
def _shuffled(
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

    return jax.vmap(one)(trial_keys(words, first, trials))
