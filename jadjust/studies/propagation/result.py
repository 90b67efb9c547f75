"""The result of `propagate`."""

from dataclasses import dataclass

import numpy as np

from jadjust.network.adjustment.solution import with_none
from jadjust.report.displayed import Displayed
from jadjust.studies.propagation.coverage import Agreement
from jadjust.studies.propagation.remarks import component_names

FORMAT, VERSION = "jadjust-propagation", 1

_BINS = 60
_DRAWN_TAIL = 0.001  # a histogram leaves out this share at each end, which may reach very far
_NUMBERS = ("value", "linear_sigma", "mean", "sigma")
_PAIRS = ("linear_interval", "interval", "interval_error", "shortest", "shortest_error")


@dataclass(frozen=True, repr=False, eq=False)
class Propagation(Displayed):
    """The result of `propagate`. `print` gives the verdict and the table.

    Figures have the shape of the function's result. Intervals and their errors have one more
    axis at the end, for the lower and the upper end. Covariances are of the flattened result.

    Attributes:
        value: The function at the solution.
        linear_sigma: By linear propagation; NaN where the function has no derivative.
        linear_covariance: The same.
        linear_interval: `value`, less and plus the normal or Student's quantile times that sigma.
        mean: Of the trials.
        sigma: Their standard deviation.
        covariance: Their covariance.
        interval: The probabilistically symmetric coverage interval.
        interval_error: The Monte Carlo standard errors of its ends.
        shortest: The shortest coverage interval.
        shortest_error: The same for its ends, itself good to about a third.
        verdicts: For each component, whether `linear_interval` and `interval` "agree" or "differ",
            or "undecided" if these trials cannot tell.
        samples: The function's value in each trial that was kept, with the trials first.
        trials: How many were drawn.
        failures: How many did not converge, by status.
        not_finite: In how many of the others the function was NaN or infinite.
        probability: That of the intervals.
        tolerance: By how many linear sigmas two ends may differ, and still agree.
        estimator: That of the trials.
        seed: Of the draws.
        source: The name of the network's file, if there is one.
        alarms: What may make the figures wrong. Each was also given as a warning.
        notes: What else the reader should know.
    """

    value: np.ndarray
    linear_sigma: np.ndarray
    linear_covariance: np.ndarray
    linear_interval: np.ndarray
    mean: np.ndarray
    sigma: np.ndarray
    covariance: np.ndarray
    interval: np.ndarray
    interval_error: np.ndarray
    shortest: np.ndarray
    shortest_error: np.ndarray
    verdicts: np.ndarray
    samples: np.ndarray
    trials: int
    failures: dict[str, int]
    not_finite: int
    probability: float
    tolerance: float
    estimator: str
    seed: int
    source: str | None
    alarms: list[str]
    notes: list[str]

    @property
    def verdict(self) -> Agreement:
        """It is "differ" if any component differs, and "agree" only if all agree."""
        found = set(np.ravel(self.verdicts).tolist())
        return "differ" if "differ" in found else "undecided" if "undecided" in found else "agree"

    def to_dict(self) -> dict[str, object]:
        """Plain data for JSON, with a row for each component and a histogram for its samples."""
        plain = ("source", "trials", "not_finite", "probability", "tolerance", "estimator", "seed")
        return {
            "format": FORMAT,
            "version": VERSION,
            "verdict": self.verdict,
            **{name: getattr(self, name) for name in plain},
            "failures": dict(self.failures),
            "alarms": list(self.alarms),
            "notes": list(self.notes),
            "rows": [self._row(*one) for one in enumerate(component_names(self.value.shape))],
            "covariance": with_none(self.covariance),
            "linear_covariance": with_none(self.linear_covariance),
        }

    def _row(self, index: int, name: str) -> dict[str, object]:
        at = np.unravel_index(index, self.value.shape)
        return {
            "quantity": name,
            "verdict": str(np.asarray(self.verdicts)[at]),
            **{key: with_none(np.asarray(getattr(self, key))[at]) for key in _NUMBERS + _PAIRS},
            "histogram": _histogram(self.samples.reshape(len(self.samples), -1)[:, index]),
        }

    def __repr__(self) -> str:
        return str(self)


def _histogram(sample: np.ndarray) -> dict[str, list[float]]:
    """The share of the trials between each two edges."""
    low, high = np.quantile(sample, [_DRAWN_TAIL, 1 - _DRAWN_TAIL])
    edges = np.linspace(low, high, _BINS + 1)
    shares = np.histogram(sample, edges)[0] / len(sample)
    return {"edges": edges.tolist(), "shares": shares.tolist()}
