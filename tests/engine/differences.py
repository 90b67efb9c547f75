"""Compares derivatives with finite differences of whole adjustments."""

import jax
import numpy as np


def direction(scales, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda scale: rng.normal(size=np.shape(scale)) * scale, scales)


def difference(function, at, towards):
    """The five-point derivative along `towards`, which is also the step."""

    def moved(by):
        return function(jax.tree.map(lambda x, d: np.asarray(x + by * d), at, towards))

    def combined(*values):
        a, b, c, d = map(np.asarray, values)
        return (8 * (c - b) - (d - a)) / 12

    return jax.tree.map(combined, *map(moved, (-2, -1, 1, 2)))


def miss(found, expected):
    """The largest error of any result, relative to that result's norm. Gaps are skipped."""
    errors = []
    for got, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        got, known = np.asarray(got), np.isfinite(wanted)
        assert np.isfinite(got).all()
        errors.append(np.linalg.norm((got - wanted)[known]) / np.linalg.norm(wanted[known]))
    return max(errors)


def reverse_miss(function, at, scales, reference=None):
    """The same for reverse mode: a random sum of each result, along each input in turn."""
    values, pullback = jax.vjp(function, at)
    leaves, tree = jax.tree.flatten(direction(scales))
    results, shape = jax.tree.flatten(values)
    weights = jax.tree.leaves(direction([np.isfinite(value) * 1.0 for value in results], seed=1))
    found = []
    for number in range(len(results)):
        only = [weight * (k == number) for k, weight in enumerate(weights)]
        gradient = jax.tree.leaves(pullback(shape.unflatten(only))[0])
        found.append([np.vdot(np.asarray(g), d) for g, d in zip(gradient, leaves, strict=True)])
    expected = []
    for number in range(len(leaves)):
        towards = tree.unflatten([leaf * (k == number) for k, leaf in enumerate(leaves)])
        with np.errstate(invalid="ignore"):
            slopes = jax.tree.leaves(difference(reference or function, at, towards))
        expected.append([np.nansum(w * s) for w, s in zip(weights, slopes, strict=True)])
    error = miss(list(np.array(found)), list(np.array(expected).T))
    print(f"relative error {error:.1e}")
    return error
