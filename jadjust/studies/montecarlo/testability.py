"""How well the largest standardized residual finds one outlier, and names it."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypedDict

import numpy as np
from jax import lax

from jadjust.arrays import Scalar, Values, array_module
from jadjust.engine.fit import Fit
from jadjust.engine.problem.conditions import Conditions
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.quality.defect import design_matrix
from jadjust.engine.reliability import INSEPARABLE, noncentrality, tau_alpha
from jadjust.studies.montecarlo.intervals import Bins, Entries, Interval
from jadjust.studies.montecarlo.settings import StudySettings
from jadjust.studies.montecarlo.subject import COLUMNS_AT_ONCE, Subject

LARGEST_TEST = Bins(0.01, 1e4, 2**15)
SHIFTS = Bins(0.1, 1e4, 2**11)
_ALPHAS = (0.1, 0.05, 0.01, 0.001, 0.0001)
_FEWEST_BEYOND = 10  # trials; fewer do not show where a quantile lies
_BELOW_BOUND = 0.02  # about twenty bins
_IDENTICAL = 1 - 1e-9  # with this correlation, two tests are one but for rounding
_UNCORRELATED = 1e-100  # stands for a correlation of 0 as a divisor
_DIFFERENCE_STEP = 0.1  # sigmas: far above rounding, and the model is still linear


class InseparableGroup(TypedDict):
    """The rows of observations whose tests are linked, and the weakest of those links."""

    observations: list[int]
    correlation: float


def critical_values(
    tests: np.ndarray, taus: np.ndarray, dof: int, settings: StudySettings
) -> list[Entries]:
    """From the histograms of both maxima, at those levels that enough trials lie beyond."""
    found = []
    for alpha in sorted({*_ALPHAS, settings.alpha}, reverse=True):
        if alpha * tests.sum() >= _FEWEST_BEYOND:
            w, tau = (
                LARGEST_TEST.quantile(c, 1 - alpha, settings.confidence) for c in (tests, taus)
            )
            each = math.erfc(w.value / math.sqrt(2)) if math.isfinite(w.value) else None
            # With little redundancy the values crowd below √dof, where the bins are too coarse.
            is_clear = tau.value**2 < dof * (1 - _BELOW_BOUND)
            found.append(
                {"alpha": alpha, **w.entries("value"), "alpha_each": each}
                | tau.entries("tau")
                | {"tau_alpha_each": tau_alpha(float(tau.value), dof) if is_clear else None}
            )
    return found


def correlations_of_tests(subject: Subject, fit: Fit) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some rows at a time, the correlations of their w with every w: 0 where there is no test."""
    count = len(subject.exact)
    width = min(COLUMNS_AT_ONCE, count)
    response = _residual_response(subject, fit)
    for first in range(0, count, width):
        rows = np.arange(first, min(first + width, count))
        covariances = -subject.weighted(response(np.eye(width, count, first)))[: len(rows)]
        yield rows, covariances * subject.blunder_sigma * subject.blunder_sigma[rows, None]


def _residual_response(subject: Subject, fit: Fit) -> Callable[[np.ndarray], np.ndarray]:
    """The function from rows of observation errors to the residuals that they leave."""
    from scipy.sparse import coo_array

    def by_differences(errors: np.ndarray) -> np.ndarray:
        steps = _DIFFERENCE_STEP * abs(errors) @ subject.sigma
        moves = errors * steps[:, None]
        both = subject.adjust(subject.exact + np.concatenate([moves, -moves])).residuals
        ahead, behind = np.asarray(both).reshape(2, *errors.shape)
        return (ahead - behind) / np.where(steps > 0, 2 * steps, 1.0)[:, None]

    if isinstance(subject.problem, Conditions):
        return by_differences
    rows, columns, values = design_matrix(subject.problem, subject.truth, subject.linearizer)
    shape = len(subject.exact), ParameterLayout.of(subject.truth).size
    design = coo_array((values, (rows, columns)), shape=shape).tocsr()

    def by_design(errors: np.ndarray) -> np.ndarray:
        shifts = np.asarray(fit.covariance_times(design.T @ subject.weighted(errors).T))
        return (design @ shifts).T - errors

    return by_design


def inseparable(correlations: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[InseparableGroup]:
    """Groups of observations that are linked by tests with a correlation near ±1."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = []
    for rows, block in correlations:
        row, column = np.nonzero(abs(block) >= INSEPARABLE)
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


def shift_counts(tests: Values, counted: Values, correlations: Values, limit: Scalar) -> Values:
    """For each observation, histograms of the shift of its w at which it is detected, is named,
    and is the only one that iterative snooping removes.

    A bias that shifts wᵢ by δ shifts wⱼ by ρᵢⱼδ, and after the removal of i it shifts none. So each
    trial's `tests` give all three in closed form.
    """
    xp = array_module(tests)
    rows, bins = xp.arange(len(correlations)), xp.arange(SHIFTS.inner + 2)

    def of(row: Values) -> Values:
        turned = tests * xp.where(correlations[row] < 0, -1.0, 1.0)[None]
        rho = xp.clip(abs(correlations[row]), _UNCORRELATED, 1.0)[None]
        # No test exceeds the limit between these two shifts.
        quiet_from, quiet_to = ((-limit - turned) / rho).max(1), ((limit - turned) / rho).min(1)
        quiet = counted & (quiet_from < quiet_to)
        detected = SHIFTS.counts(quiet_to, quiet) - SHIFTS.counts(quiet_from, quiet)

        is_own, own = (rows == row)[None], tests[:, row][:, None]
        rho, turned = xp.where(is_own, 0.0, rho), xp.where(is_own, limit, turned)
        apart = 1 - xp.minimum(rho, _IDENTICAL)
        ahead = xp.maximum((turned - own) / apart, (-turned - own) / (1 + rho)).max(1)
        ahead = xp.where(rho.max() > _IDENTICAL, xp.inf, ahead)
        later = abs(xp.where(is_own, 0.0, turned) - rho * own) / xp.sqrt(apart * (1 + rho))
        alone = xp.where(later.max(1) > limit, xp.inf, ahead)
        named = [SHIFTS.counts(shift, counted) for shift in (ahead, alone)]
        return xp.stack([detected + (bins == 0) * counted.sum(), *named]) * (
            correlations[row, row] != 0
        )

    return np.stack([of(row) for row in rows]) if xp is np else lax.map(of, rows)


def observation_rows(
    subject: Subject, settings: StudySettings, shifts: np.ndarray | None
) -> list[Entries]:
    """Biases are in each observation's own unit, and None where no bias would do."""
    baarda, sigma = noncentrality(settings.alpha, settings.power), subject.sigma
    found = []
    for row in subject.present.tolist():
        scale = float(subject.blunder_sigma[row])
        record: Entries = {
            "observation": row,
            **subject.names.observations[row],
            "sigma": float(sigma[row]),
            "redundancy": float(subject.redundancy[row]),
            "mdb": baarda * scale or None,
        }
        if shifts is not None:
            for name, counts in zip(
                ("mdb_simulated", "mib", "mib_snooping"), shifts[row], strict=True
            ):
                shift = SHIFTS.quantile(counts, settings.power, settings.confidence)
                record |= Interval(*(scale * part for part in shift)).entries(name)
        found.append(record)
    return found
