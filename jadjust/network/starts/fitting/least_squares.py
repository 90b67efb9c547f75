"""Levenberg-Marquardt on the host, from one start or from many at once.

The engine would compile a program for each shape of problem, and here nearly each has its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jadjust.linalg.host import factorize
from jadjust.network.starts.fitting.misfit import Misfit, cauchy_loss

CONFIRMING_STARTS = 3  # if fewer random starts reach a minimum, they may have missed a rival
_DENSE_UNKNOWNS = 240  # beyond this a sparse factor is faster
_LEAST_RIDGE, _ROUNDING = 1e-12, 1e-13  # keep N regular: absolute, and of its largest entry


class DampingRule(NamedTuple):
    """How the damping changes, and when to stop.

    Attributes:
        first: The damping of the first step.
        after_success: Its factor after a step that lowered the cost.
        after_failure: Its factor after a step that did not, and is taken back.
        marquardt: Whether it is relative to the diagonal of the normal matrix.
        iterations: The most steps.
        least_step: A start is finished when no unknown moves by more than this,
        least_gain: or when the cost changes by less than this for each residual.
    """

    first: float
    after_success: float
    after_failure: float
    marquardt: bool
    iterations: int
    least_step: float = 0.0
    least_gain: float = 0.0


# From random starts, with unknowns and residuals of about one: cautious, and to full convergence.
FROM_AFAR = DampingRule(
    first=0.1, after_success=0.2, after_failure=6, marquardt=False, iterations=60, least_step=1e-7
)
# From good starts: Gauss-Newton, only until the rest is well within the tolerances.
FROM_NEARBY = DampingRule(
    first=1e-9, after_success=1, after_failure=1e3, marquardt=True, iterations=6, least_gain=0.01
)


def levenberg_marquardt(
    linearize: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    columns: np.ndarray,
    starts: np.ndarray,
    rule: DampingRule,
    tolerances: np.ndarray | None = None,
) -> np.ndarray:
    """The minimum nearest to each row of `starts`.

    Args:
        linearize: For a batch of unknowns, the residuals (batch, n) and slopes (batch, n, ...).
        columns: The unknown that each slope belongs to, (n, ...), or -1 for none.
        starts: (batch, unknowns).
        rule: How to damp, and when to stop.
        tolerances: If given, the cost is the Cauchy loss at this scale, not the sum of squares.
    """

    def cost(values: np.ndarray) -> np.ndarray:
        return (values**2).sum(axis=1) if tolerances is None else cauchy_loss(values / tolerances)

    used = columns >= 0
    places = np.nonzero(used)[0], columns[used]
    found, damping = starts.copy(), np.full((len(starts), 1), rule.first)
    residuals, slopes = linearize(found)
    slopes, active = slopes[:, used], np.arange(len(found))
    for _ in range(rule.iterations):
        entries, right = slopes[active], residuals[active]
        if tolerances is not None:
            weights = 1 / np.hypot(tolerances, right)
            entries, right = entries * weights[:, places[0]], right * weights
        step = _damped_step(entries, places, right, found.shape[1], damping[active], rule.marquardt)
        trial = found[active] - step
        new_residuals, new_slopes = linearize(trial)
        gain = cost(residuals[active]) - cost(new_residuals)
        better = gain > 0
        moved = active[better]
        found[moved] = trial[better]
        residuals[moved], slopes[moved] = new_residuals[better], new_slopes[:, used][better]
        damping[active, 0] *= np.where(better, rule.after_success, rule.after_failure)
        settled = np.abs(gain) < rule.least_gain * len(columns)
        active = active[(np.abs(step).max(axis=1) > rule.least_step) & ~settled]
        if not len(active):
            break
    return found


def _damped_step(
    entries: np.ndarray,
    places: tuple[np.ndarray, np.ndarray],
    residuals: np.ndarray,
    unknowns: int,
    damping: np.ndarray,
    marquardt: bool,
) -> np.ndarray:
    """Solve the normal equations of each start. Entries at the same row and column add up."""

    def ridge(diagonal: np.ndarray) -> np.ndarray:
        if marquardt:
            return damping * (diagonal + np.median(entries**2, axis=1)[:, None]) + _LEAST_RIDGE
        return damping + _ROUNDING * diagonal.max(axis=1, keepdims=True)

    batch, count = residuals.shape
    if batch == 1 and unknowns > _DENSE_UNKNOWNS:
        from scipy import sparse

        matrix = sparse.csr_array((entries[0], places), (count, unknowns))
        normal = matrix.T @ matrix
        solve = factorize(normal + sparse.diags_array(ridge(normal.diagonal()[None])[0]))
        return solve(matrix.T @ residuals[0])[None]
    flat = (np.arange(batch)[:, None] * count + places[0]) * unknowns + places[1]
    design = np.bincount(flat.ravel(), entries.ravel(), residuals.size * unknowns)
    transposed = design.reshape(batch, count, unknowns).mT
    normal, each = transposed @ transposed.mT, np.arange(unknowns)
    normal[:, each, each] += ridge(normal[:, each, each])
    return np.linalg.solve(normal, transposed @ residuals[..., None])[..., 0]


def fit_coordinates(
    misfit: Misfit,
    xyz: np.ndarray,
    unknown: np.ndarray,
    starts: np.ndarray,
    rule: DampingRule,
    size: float = 1.0,
    tolerances: np.ndarray | None = None,
) -> np.ndarray:
    """A copy of `xyz` for each start, with those in the mask `unknown` fitted to the ties.

    Both the starts and the misclosures of lengths are in units of `size`.
    """
    units = np.where(misfit.angular, 1.0, size)

    def coordinates(guesses: np.ndarray) -> np.ndarray:
        copies = np.repeat(xyz[None], len(guesses), axis=0)
        copies[:, unknown] = size * guesses
        return copies

    def linearize(guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misclosures, slopes = misfit.linearize(coordinates(guesses))
        return misclosures / units, slopes * (size / units)[:, None, None]

    columns = np.where(unknown, np.cumsum(unknown).reshape(unknown.shape) - 1, -1)[misfit.ends]
    return coordinates(levenberg_marquardt(linearize, columns, starts, rule, tolerances))
