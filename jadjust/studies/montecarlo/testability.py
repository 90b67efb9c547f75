"""How well the largest standardized residual finds one outlier, and names it."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jadjust.engine.reliability import noncentrality
from jadjust.studies.montecarlo.intervals import Bins, Figure
from jadjust.studies.montecarlo.settings import StudySettings
from jadjust.studies.montecarlo.subject import Subject

LARGEST_TEST = Bins(0.01, 1e4, 2**15)
SHIFTS = Bins(0.1, 1e4, 2**11)
_ALPHAS = (0.1, 0.05, 0.01, 0.001, 0.0001)
_FEWEST_BEYOND = 10
_INSEPARABLE = 0.99
_IDENTICAL = 1 - 1e-9


def critical_values(counts: np.ndarray, settings: StudySettings) -> list[dict[str, Any]]:
    """Only those levels at which enough trials lie beyond the value."""
    found = []
    for alpha in sorted({*_ALPHAS, settings.alpha}, reverse=True):
        if alpha * counts.sum() >= _FEWEST_BEYOND:
            value = LARGEST_TEST.quantile(counts, 1 - alpha, settings.confidence)
            each = math.erfc(value.value / math.sqrt(2)) if math.isfinite(value.value) else None
            found.append({"alpha": alpha, **value.entries("value"), "alpha_each": each})
    return found


def inseparable(correlations: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[dict[str, Any]]:
    """Groups of observations that are linked by tests with a correlation near ±1."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = []
    for rows, block in correlations:
        row, column = np.nonzero(abs(block) >= _INSEPARABLE)
        links.append((rows[row], column, abs(block[row, column])))
    first, second, strength = map(np.concatenate, zip(*links, strict=True))
    graph = coo_array((strength, (first, second)), shape=(block.shape[1],) * 2)
    labels = connected_components(graph, directed=False)[1]
    return [
        {
            "observations": np.flatnonzero(labels == label).tolist(),
            "correlation": min(float(strength[labels[first] == label].min()), 1.0),
        }
        for label in np.flatnonzero(np.bincount(labels) > 1)
    ]


def shift_counts(tests: np.ndarray, correlations: np.ndarray, limit: float) -> np.ndarray:
    """For each observation, histograms of the shift of its w at which it is detected, and named.

    A bias that shifts wᵢ by δ shifts wⱼ by ρᵢⱼδ, so each trial's `tests` give both in closed form.
    """
    counts = np.zeros((len(correlations), 2, SHIFTS.inner + 2), np.int64)
    for row in np.flatnonzero(np.diag(correlations)):
        turned = tests * np.where(correlations[row] < 0, -1.0, 1.0)
        rho = np.clip(abs(correlations[row]), 1e-100, 1.0)
        # No test rings between these two shifts.
        quiet_from, quiet_to = ((-limit - turned) / rho).max(1), ((limit - turned) / rho).min(1)
        quiet = quiet_from < quiet_to
        counts[row, 0] = SHIFTS.counts(quiet_to[quiet]) - SHIFTS.counts(quiet_from[quiet])
        counts[row, 0, 0] += len(tests)

        rho[row], turned[:, row] = 0.0, limit
        if rho.max() > _IDENTICAL:
            counts[row, 1, -1] = len(tests)
            continue
        own = tests[:, row, None]
        ahead = np.maximum((turned - own) / (1 - rho), (-turned - own) / (1 + rho))
        counts[row, 1] = SHIFTS.counts(ahead.max(1))
    return counts


def observation_rows(
    subject: Subject, settings: StudySettings, shifts: Any
) -> list[dict[str, Any]]:
    """Biases are in each observation's own unit, and None where no bias would do."""
    baarda, sigma = noncentrality(settings.alpha, settings.power), subject.sigma
    found = []
    for row in subject.present.tolist():
        scale = float(subject.blunder_sigma[row])
        record = {
            "observation": row,
            **subject.names.observations[row],
            "sigma": float(sigma[row]),
            "redundancy": float(subject.redundancy[row]),
            "mdb": baarda * scale or None,
        }
        if shifts is not None:
            for name, counts in zip(("mdb_simulated", "mib"), shifts[row], strict=True):
                shift = SHIFTS.quantile(counts, settings.power, settings.confidence)
                record |= Figure(*(scale * part for part in shift)).entries(name)
        found.append(record)
    return found
