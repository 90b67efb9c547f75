"""A user's own noise and outliers. Each trial has a JAX key, from the seed and its index."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadjust.arrays import Values
from jadjust.errors import InputError
from jadjust.studies.montecarlo.own.checks import check_shape, name_of, traced

NoiseFunction = Callable[[Array, tuple[int, ...]], ArrayLike]
OutlierFunction = Callable[[Array, int, int, Array], ArrayLike]

_HALF = 32  # bits; a key takes in only so many of a trial's index at once


def seed_words(seed: int, stream: int) -> np.ndarray:
    return np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(2)


def trial_keys(words: Values, first: Values, trials: int) -> Array:
    key = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")

    def of(index: Array) -> Array:
        high, low = (part.astype(jnp.uint32) for part in jnp.divmod(index, 2**_HALF))
        return jax.random.fold_in(jax.random.fold_in(key, high), low)

    return jax.vmap(of)(jnp.arange(trials) + first)


class OwnNoise:
    """`function(key, shape)` gives one trial's errors, in sigmas."""

    def __init__(self, function: NoiseFunction) -> None:
        if not callable(function):
            raise InputError(
                "noise must be a function noise(key, shape), such as jax.random.normal, "
                f"not {function!r}"
            )
        self._function, self._what = function, f"the noise {name_of(function)}"
        self._drawn = jax.jit(partial(_noise, function), static_argnums=(2, 3))

    def __str__(self) -> str:
        return f"own {name_of(self._function)}"

    def check(self, count: int) -> None:
        def one(key: Array) -> ArrayLike:
            return self._function(key, (count,))

        found = traced(one, self._what, "noise(key, shape)", jax.random.key(0))
        check_shape(found, self._what, (count,), f"an array of the given shape, ({count},)")

    def draw(self, words: np.ndarray, trials: range, count: int) -> Array:
        return _finite(self._drawn(words, trials.start, len(trials), count), self._what, trials)


class OwnOutliers:
    """`function(key, n, count, magnitude)` gives one trial's n biases, in sigmas."""

    def __init__(self, function: OutlierFunction) -> None:
        self._function, self._what = function, f"the outlier model {name_of(function)}"
        self._drawn = jax.jit(partial(_biases, function), static_argnums=(3, 4, 5))

    def __str__(self) -> str:
        return f"own {name_of(self._function)}"

    def check(self, rows: int, count: int) -> None:
        def one(key: Array, magnitude: Array) -> ArrayLike:
            return self._function(key, rows, count, magnitude)

        form = "model(key, n, count, magnitude)"
        found = traced(one, self._what, form, jax.random.key(0), np.float64(1))
        check_shape(found, self._what, (rows,), f"a bias for each of the {rows} observations")

    def draw(
        self, words: np.ndarray, trials: range, rows: int, count: int, sizes: tuple[float, float]
    ) -> Array:
        biases = self._drawn(words, trials.start, np.array(sizes), len(trials), rows, count)
        return _finite(biases, self._what, trials)


def _noise(function: NoiseFunction, words: Array, first: Array, trials: int, rows: int) -> Array:
    def one(key: Array) -> Array:
        return jnp.asarray(function(key, (rows,)), float)

    return jax.vmap(one)(trial_keys(words, first, trials))


def _biases(
    function: OutlierFunction,
    words: Array,
    first: Array,
    sizes: Array,
    trials: int,
    rows: int,
    count: int,
) -> Array:
    def one(key: Array) -> Array:
        own, for_size = jax.random.split(key)
        magnitude = sizes[0] + (sizes[1] - sizes[0]) * jax.random.uniform(for_size)
        return jnp.asarray(function(own, rows, count, magnitude), float)

    return jax.vmap(one)(trial_keys(words, first, trials))


def _finite(values: Array, what: str, trials: range) -> Array:
    """A NaN would pass for a missing observation."""
    if not (sound := jnp.isfinite(values).all(1)).all():
        raise InputError(f"{what} gives NaN or infinity in trial {trials[int(sound.argmin())]}")
    return values
