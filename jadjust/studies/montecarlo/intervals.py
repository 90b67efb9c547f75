"""Monte Carlo estimates with their confidence intervals, from sums and histograms."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jadjust.arrays import Values, array_module

Entries = dict[str, object]  # of a record in the JSON file
_Numbers = float | np.ndarray  # one, or one for each parameter


class Interval(NamedTuple):
    """An estimate with its confidence interval. NaN stands for what the trials cannot tell."""

    value: _Numbers = math.nan
    low: _Numbers = math.nan
    high: _Numbers = math.nan

    def entries(self, name: str) -> Entries:
        parts = np.array(self, float)
        value, low, high = np.ma.masked_invalid(parts).tolist()
        ends = [low, high] if parts.ndim == 1 else list(map(list, zip(low, high, strict=True)))
        return {name: value, f"{name}_interval": ends}

    def within(self, least: float, most: float = math.inf) -> "Interval":
        return Interval(*(np.clip(part, least, most) for part in self))

    def root(self) -> "Interval":
        return Interval(*map(np.sqrt, self.within(0)))


class Paired(NamedTuple):
    """Two quantities over the same trials: their means, and the covariance of those."""

    trials: float
    means: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, moments: np.ndarray, first: int, second: int) -> "Paired":
        """`moments` is (4, k, k): over the trials in which both count, Σ1, Σx, Σx² and Σxy."""
        count, x, xx, xy = moments[:, first, second]
        _, y, yy, _ = moments[:, second, first]
        means = np.array([x, y]) / (count or math.nan)
        products = np.array([[xx, xy], [xy, yy]]) / (count or math.nan)
        return cls(count, means, (products - np.outer(means, means)) / (count - 1 or math.nan))

    def around(self, value: float, slopes: np.ndarray, confidence: float) -> Interval:
        """The delta method, for a function of the two means with these slopes."""
        return _around(value, slopes @ self.covariance @ slopes, self.trials, confidence)

    def difference(self, confidence: float) -> Interval:
        return self.around(self.means[0] - self.means[1], np.array([1.0, -1.0]), confidence)

    def difference_of_roots(self, confidence: float) -> Interval:
        roots = np.sqrt(self.means)
        return self.around(roots[0] - roots[1], np.array([0.5, -0.5]) / roots, confidence)

    def ratio(self, confidence: float) -> Interval:
        logarithm = np.log(self.means[0] / self.means[1])
        return Interval(*np.exp(np.array(self.around(logarithm, [1, -1] / self.means, confidence))))


def normal_factor(confidence: float) -> float:
    return NormalDist().inv_cdf((1 + confidence) / 2)


def mean(count: float, total: _Numbers, squares: _Numbers, confidence: float) -> Interval:
    value = total / (count or math.nan)
    variance = (squares / (count or math.nan) - value**2) / (count - 1 or math.nan)
    return _around(value, variance, count, confidence)


def rate(hits: float, count: float, confidence: float) -> Interval:
    """Wilson's score interval, which stays useful at 0 and 1."""
    z = normal_factor(confidence)
    half = z * math.sqrt(hits * (count - hits) / count + z**2 / 4)
    low, high = ((hits + z**2 / 2 + side) / (count + z**2) for side in (-half, half))
    return Interval(hits / count, low if hits else 0.0, high if hits < count else 1.0)


def share(count: float, total: float, squares: float, confidence: float) -> Interval:
    """The mean of a share of each trial's observations or points."""
    if count and total in (0, count):
        # Trials that are all alike have no spread, yet leave room for a rare one that differs.
        return rate(total, count, confidence)
    return mean(count, total, squares, confidence).within(0, 1)


def rate_difference(moments: np.ndarray, first: int, second: int, confidence: float) -> Interval:
    """Agresti and Min's interval for paired rates: half a trial is added to each of four cells."""
    count, hits, _, both = moments[:, first, second]
    only_first, only_second = hits - both, moments[1, second, first] - both
    centre = (only_first - only_second) / (count + 2)
    variance = ((only_first + only_second + 1) / (count + 2) - centre**2) / (count + 2)
    half = normal_factor(confidence) * math.sqrt(variance)
    return Interval((only_first - only_second) / count, centre - half, centre + half).within(-1, 1)


class Bins(NamedTuple):
    """A histogram that is even in the logarithm, with one more bin for each side beyond it."""

    least: float
    most: float
    inner: int

    @property
    def step(self) -> float:
        return math.log(self.most / self.least) / self.inner

    def counts(self, values: Values, counted: Values | bool = True) -> Values:
        """Of those `values` that are `counted`."""
        xp, bins = array_module(values), self.inner + 2
        place = xp.log(xp.clip(values, self.least / 2, 2 * self.most) / self.least) / self.step
        place = xp.where(counted, xp.clip(xp.floor(place) + 1, 0, bins - 1), bins).astype(int)
        return xp.bincount(place, **{"minlength" if xp is np else "length": bins + 1})[:bins]

    def quantile(self, counts: np.ndarray, level: float, confidence: float) -> Interval:
        """The interval lies between order statistics, so it holds for any distribution."""
        below, total = np.cumsum(counts), int(counts.sum())
        if not total:
            return Interval()
        spread = normal_factor(confidence) * math.sqrt(total * level * (1 - level)) + 1

        def value(rank: float) -> float:
            at = int(np.argmax(below >= rank))
            if not 0 < rank <= total or at > self.inner:
                return math.nan
            inside = (rank - below[at - 1]) / counts[at] if at else -math.inf
            return self.least * math.exp((at - 1 + inside) * self.step)

        return Interval(*(value(total * level + side) for side in (0, -spread, spread)))


def _around(value: _Numbers, variance: _Numbers, count: float, confidence: float) -> Interval:
    from scipy.special import stdtrit

    factor = stdtrit(count - 1, (1 + confidence) / 2) if count > 1 else math.nan
    half = factor * np.sqrt(np.maximum(variance, 0))
    return Interval(value, value - half, value + half)
