"""Misclosures of many ties at once, and Levenberg-Marquardt on them from one start or many.

The engine would compile a program for each shape of problem, and here nearly each has its own.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from jadjust.linalg.host import factorize
from jadjust.network.starts.ties import Tie, TieKind
from jadjust.network.starts.tolerances import NOISE, SHORT_SIGHT, SLACK, TINY

_Linearize = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_Ridge = Callable[[np.ndarray], np.ndarray]
_Places = tuple[np.ndarray, np.ndarray]  # rows and columns

SINGULAR = 1e-13  # an eigenvalue this far below the largest is a rounded zero
_LEAST_RIDGE = 1e-12  # keeps the normal matrix regular
_DENSE_UNKNOWNS = 240  # beyond this a sparse factor is faster
_STEP, _LEAST_STEP = 1e-7, 1e-10  # of differences: as a share of the leg, and in metres

# By TieKind. Each takes the legs from the first point to the second (x, y, z) and third (p, q).
_PREDICTIONS = (
    lambda x, y, z, p, q: np.hypot(x, y),
    lambda x, y, z, p, q: np.arctan2(y, x),
    lambda x, y, z, p, q: np.arctan2(x * q - y * p, x * p + y * q),
    lambda x, y, z, p, q: np.sqrt(x * x + y * y + z * z),
    lambda x, y, z, p, q: np.arctan2(np.hypot(x, y), z),
    lambda x, y, z, p, q: x,
    lambda x, y, z, p, q: y,
    lambda x, y, z, p, q: z,
)


class FitRule(NamedTuple):
    """How the damping changes, when to stop, and what the cost is.

    Attributes:
        first: The damping of the first step.
        after_success: Its factor after a step that lowered the cost.
        after_failure: Its factor after a step that did not, and is taken back.
        marquardt: Whether it is relative to the diagonal of the normal matrix.
        iterations: The most steps.
        least_step: A start is finished when no unknown moves by more than this,
        least_gain: or when the cost changes by less than this for each residual.
        tolerances: If given, the cost is the Cauchy loss at this scale, not the sum of squares.
    """

    first: float
    after_success: float
    after_failure: float
    marquardt: bool
    iterations: int
    least_step: float = 0.0
    least_gain: float = 0.0
    tolerances: np.ndarray | None = None

    def ridge(self, damping: np.ndarray, entries: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """What is added to the diagonal of the normal matrix."""
        if self.marquardt:
            return damping * (diagonal + np.median(entries**2, axis=1)[:, None]) + _LEAST_RIDGE
        return damping + SINGULAR * diagonal.max(axis=1, keepdims=True)


# From random starts, with unknowns and residuals of about one: cautious, and to full convergence.
FROM_AFAR = FitRule(
    first=0.1, after_success=0.2, after_failure=6, marquardt=False, iterations=60, least_step=1e-7
)
# From good starts: Gauss-Newton, only until the rest is well within the tolerances.
FROM_NEARBY = FitRule(
    first=1e-9, after_success=1, after_failure=1e3, marquardt=True, iterations=6, least_gain=0.01
)


def cauchy_loss(misfits: np.ndarray) -> np.ndarray:
    """The cost of misclosures in tolerances, summed over the last axis."""
    return np.log1p(misfits**2).sum(axis=-1)


class Misfit:
    """Coordinates come as an array (..., len(points), 3) in the order of `points`."""

    def __init__(self, ties: list[Tie]) -> None:
        table = np.fromiter(chain(*sorted(ties)), float).reshape(len(ties), -1)
        self.kind = table[:, 0].astype(int)
        self.value, self.sigma, self.rise = table[:, 3:6].T
        ends = table[:, [1, 2, 6]].astype(int)
        ends[:, 2] = np.where(ends[:, 2] < 0, ends[:, 1], ends[:, 2])
        points, inverse = np.unique(ends, return_inverse=True)
        self.points: list[int] = points.tolist()
        self.ends = inverse.reshape(ends.shape)
        self._level = (self.kind == TieKind.BEARING) | (self.kind == TieKind.ANGLE)
        self.angular = self._level | (self.kind == TieKind.ZENITH)
        bounds = np.searchsorted(self.kind, range(len(_PREDICTIONS) + 1))
        groups = zip(_PREDICTIONS, map(slice, bounds, bounds[1:]), strict=True)
        self._groups = [(predict, rows) for predict, rows in groups if rows.stop > rows.start]

    def misclosures(self, xyz: np.ndarray) -> np.ndarray:
        return self._misclosures(self._legs(xyz))

    def sights(self, xyz: np.ndarray) -> np.ndarray:
        """The length of each tie's shorter leg."""
        x, y, z, p, q = self._legs(xyz)
        return np.hypot(np.minimum(np.hypot(x, y), np.hypot(p, q)), z * ~self._level)

    def tolerances(self, xyz: np.ndarray) -> np.ndarray:
        """The misclosures that are no cause for doubt, near one set of coordinates."""
        sights = self.sights(xyz)
        reach = np.median(sights) + TINY
        slack = np.where(self.angular, 1 + reach / (sights + SHORT_SIGHT * reach), reach)
        return NOISE * self.sigma + SLACK * slack

    def cost(self, xyz: np.ndarray) -> float:
        return float(cauchy_loss(self.misclosures(xyz) / self.tolerances(xyz)))

    def linearize(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Misclosures (..., ties), and their slopes (..., ties, end, axis) by differences."""
        legs = self._legs(xyz)
        base = self._misclosures(legs)
        step = _STEP * np.abs(legs).max(axis=0) + _LEAST_STEP
        slopes = np.zeros((*base.shape, 3, 3))
        for leg in range(5):
            moved = legs.copy()
            moved[leg] += step
            slopes[..., 1 + leg // 3, leg % 3] = (self._misclosures(moved) - base) / step
        slopes[..., 0, :] = -slopes[..., 1, :] - slopes[..., 2, :]
        return base, slopes

    def fit(
        self, xyz: np.ndarray, unknown: np.ndarray, starts: np.ndarray, rule: FitRule, size: float
    ) -> np.ndarray:
        """A copy of `xyz` for each start, with those in the mask `unknown` fitted to the ties.

        Both the starts and the misclosures of lengths are in units of `size`.
        """
        units = np.where(self.angular, 1.0, size)

        def coordinates(guesses: np.ndarray) -> np.ndarray:
            copies = np.repeat(xyz[None], len(guesses), axis=0)
            copies[:, unknown] = size * guesses
            return copies

        def linearize(guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            misclosures, slopes = self.linearize(coordinates(guesses))
            return misclosures / units, slopes * (size / units)[:, None, None]

        columns = np.where(unknown, np.cumsum(unknown).reshape(unknown.shape) - 1, -1)[self.ends]
        return coordinates(levenberg_marquardt(linearize, columns, starts, rule))

    def _legs(self, xyz: np.ndarray) -> np.ndarray:
        axes = np.moveaxis(xyz, -1, 0)
        a, b, c = (axes[..., end] for end in self.ends.T)
        legs = np.concatenate([b - a, (c - a)[:2]])
        legs[2] += self.rise
        return legs

    def _misclosures(self, legs: np.ndarray) -> np.ndarray:
        gap = np.concatenate([f(*legs[..., rows]) for f, rows in self._groups], axis=-1)
        gap -= self.value
        return gap - self.angular * math.tau * np.rint(gap / math.tau)


def levenberg_marquardt(
    linearize: _Linearize, columns: np.ndarray, starts: np.ndarray, rule: FitRule
) -> np.ndarray:
    """The minimum nearest to each row of `starts`.

    Args:
        linearize: For a batch of unknowns, the residuals (batch, n) and slopes (batch, n, ...).
        columns: The unknown that each slope belongs to, (n, ...), or -1 for none.
        starts: (batch, unknowns).
        rule: How to damp, when to stop, and what the cost is.
    """
    tolerances = rule.tolerances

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
        ridge = partial(rule.ridge, damping[active], entries)
        step = _damped_step(entries, places, right, found.shape[1], ridge)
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
    entries: np.ndarray, places: _Places, residuals: np.ndarray, unknowns: int, ridge: _Ridge
) -> np.ndarray:
    """Solve the normal equations of each start. Entries at the same row and column add up."""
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
