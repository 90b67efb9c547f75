"""Coverage intervals of one component's sample, and whether the linear interval agrees."""

import math
from typing import Literal, NamedTuple

import numpy as np

Agreement = Literal["agree", "differ", "undecided"]

# With fewer trials beyond an end, neither that end nor its error means much.
_FEWEST_BEYOND = 10
# A verdict must hold this many standard errors from each simulated end: it is wrong once in 700.
_SURE = 3.0
# The error of an end is read from the order statistics this many standard errors to each side.
_SPAN = 2.0
# The shortest interval is found again in so many parts of the trials, to see how it scatters.
_PARTS = 10


class Intervals(NamedTuple):
    """Each is a lower and an upper end, or their standard errors."""

    interval: np.ndarray
    interval_error: np.ndarray
    shortest: np.ndarray
    shortest_error: np.ndarray


def fewest_trials(probability: float) -> int:
    return round(_FEWEST_BEYOND / min((1 - probability) / 2, probability))


def intervals(sample: np.ndarray, probability: float) -> Intervals:
    """`sample` is in the order in which it was drawn."""
    ordered, shares = np.sort(sample), _shares(probability)
    reach = _SPAN * np.sqrt(shares * (1 - shares) / len(sample))
    around = np.clip([shares - reach, shares, shares + reach], 0, 1)
    below, ends, above = np.quantile(ordered, around)
    parts = [_shortest(np.sort(part), probability) for part in np.array_split(sample, _PARTS)]
    # The width is flat about its minimum, so the ends settle only as the cube root of the trials.
    scatter = np.std(parts, axis=0, ddof=1) / _PARTS ** (1 / 3)
    return Intervals(ends, (above - below) / (2 * _SPAN), _shortest(ordered, probability), scatter)


def agreement(
    sample: np.ndarray, trials: int, probability: float, linear: np.ndarray, tolerance: float
) -> Agreement:
    """The test of JCGM 101, clause 8, allowing for the error of the simulated ends.

    The `trials` that the sample lacks may have lain anywhere, so they widen that error.
    """
    if not np.isfinite(linear).all():
        return "differ"
    shares = _shares(probability)
    ranks, reach = trials * shares, _SURE * np.sqrt(trials * shares * (1 - shares))
    ordered = np.concatenate([[-math.inf], np.sort(sample), [math.inf]])
    bounds = np.floor(ranks - reach) - (trials - len(sample)), np.ceil(ranks + reach) + 1
    least, most = ordered[np.clip(bounds, 0, len(sample) + 1).astype(int)] - linear
    if ((least > tolerance) | (most < -tolerance)).any():
        return "differ"
    return "agree" if ((least >= -tolerance) & (most <= tolerance)).all() else "undecided"


def _shares(probability: float) -> np.ndarray:
    return np.array([1 - probability, 1 + probability]) / 2


def _shortest(ordered: np.ndarray, probability: float) -> np.ndarray:
    """JCGM 101, clause 7.7."""
    steps = min(max(round(probability * len(ordered)), 1), len(ordered) - 1)
    first = int(np.argmin(ordered[steps:] - ordered[:-steps]))
    return ordered[[first, first + steps]]
