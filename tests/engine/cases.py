"""A generated distance network, and a plain NumPy adjustment of it to compare with."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jadjust as ja

SIGMA = 0.002


def distance(p):
    xa, ya, xb, yb = p
    return jnp.sqrt((xb - xa) ** 2 + (yb - ya) ** 2)


class Net(NamedTuple):
    """`pairs` index the free points first, then the fixed ones."""

    pairs: np.ndarray
    truth: np.ndarray
    fixed: np.ndarray
    start: np.ndarray
    observed: np.ndarray

    def problem(self, **options):
        indices = (2 * self.pairs[:, :, None] + np.arange(2)).reshape(-1, 4)
        options = {"sigma": None if "covariance" in options else SIGMA, **options}
        groups = [ja.Group(distance, indices)]
        return ja.Problem(groups, self.observed, args=(self.fixed,), **options)

    def linearized(self, x, fixed=None):
        points = np.concatenate([x, self.fixed if fixed is None else fixed]).reshape(-1, 2)
        delta = points[self.pairs[:, 1]] - points[self.pairs[:, 0]]
        length = np.hypot(*delta.T)
        design = np.zeros((len(length), len(points), 2))
        design[np.arange(len(length)), self.pairs[:, 1]] = delta / length[:, None]
        design[np.arange(len(length)), self.pairs[:, 0]] = -delta / length[:, None]
        return length, design.reshape(len(length), -1)[:, : len(x)]

    def noisy(self, members, seed=0, outlier=0.0):
        rng = np.random.default_rng(seed)
        noise = rng.normal(size=(members, len(self.pairs)))
        noise[np.arange(members), rng.integers(len(self.pairs), size=members)] += outlier
        return self.linearized(self.truth)[0] + SIGMA * noise


@cache
def net(side=3, fixed=3):
    rng = np.random.default_rng(side)
    cells = [(i, j) for i in range(side) for j in range(side)]
    corners = [(0, 0), (0, side - 1), (side - 1, 0)][:fixed]
    cells = [cell for cell in cells if cell not in corners] + corners
    points = (200.0 * np.array(cells) + rng.uniform(-40, 40, (len(cells), 2))).ravel()
    pairs = [
        (cells.index((i, j)), cells.index((i + a, j + b)))
        for i, j in cells
        for a, b in [(1, 0), (0, 1), (1, 1), (1, -1)]
        if (i + a, j + b) in cells
    ]
    truth, known = np.split(points, [len(points) - 2 * fixed])
    made = Net(np.array(pairs), truth, known, truth + rng.normal(0, 0.05, len(truth)), None)
    return made._replace(observed=made.noisy(1, seed=99)[0])


class Reference(NamedTuple):
    params: np.ndarray
    residuals: np.ndarray
    chi_square: float
    covariance: np.ndarray
    redundancy: np.ndarray
    standardized: np.ndarray
    blunder_sigma: np.ndarray


def reference(net, observed=None, covariance=None, fixed=None):
    """Textbook formulas on dense matrices. Missing observations are removed outright."""
    observed = net.observed if observed is None else observed
    covariance = SIGMA**2 * np.eye(len(observed)) if covariance is None else covariance
    kept = ~np.isnan(observed)
    covariance = covariance[np.ix_(kept, kept)]
    weight, x = np.linalg.inv(covariance), net.start
    for _ in range(8):
        length, design = net.linearized(x, fixed)
        v, a = (length - observed)[kept], design[kept]
        cofactor = np.linalg.pinv(a.T @ weight @ a, rcond=1e-13)
        x = x - cofactor @ a.T @ weight @ v
    qv = covariance - a @ cofactor @ a.T
    variance = np.diag(weight @ qv @ weight)
    deviation = np.sqrt(np.where(variance > 1e-8 * np.diag(weight), variance, np.nan))
    return Reference(
        x, v, v @ weight @ v, cofactor, np.diag(qv @ weight), weight @ v / deviation, 1 / deviation
    )


def reweighted_reference(net, observed, damp, cumulative, covariance=None):
    """The two published schemes as a plain loop. Returns the estimate, factors and count."""
    covariance = SIGMA**2 * np.eye(len(observed)) if covariance is None else covariance
    factors, first = np.ones(len(observed)), None
    for count in range(20000):
        fit = reference(net, observed, covariance / np.sqrt(np.outer(factors, factors)))
        first = first or fit
        if cumulative:
            a = abs(fit.standardized)
            new, done = factors * np.maximum(damp(a), 1e-4), a.max() <= 2.1
        else:
            a = abs(np.linalg.solve(covariance, fit.residuals) * first.blunder_sigma)
            new = np.maximum(damp(a), 1e-4)
            done = abs(new - factors).max() <= 1e-8
        if done:
            return fit.params, factors, count
        factors = new
    raise AssertionError("the reference did not settle")


def block_covariance(count, seed=3):
    """Blocks of 3 and 2 correlated observations, then plain variances."""
    rng = np.random.default_rng(seed)
    roots = [np.eye(b) + 0.3 * rng.normal(size=(b, b)) for b in (3, 2, 3)]
    return [SIGMA**2 * r @ r.T for r in roots] + [SIGMA**2 * rng.uniform(0.5, 2, count - 8)]


def full(blocks):
    from scipy.linalg import block_diag

    return block_diag(*(np.diag(block) if block.ndim == 1 else block for block in blocks))
