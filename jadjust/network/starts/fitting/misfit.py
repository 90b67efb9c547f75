"""Misclosures of many ties at once, for one set of coordinates or a batch of them."""

import math
from itertools import chain

import numpy as np

from jadjust.network.starts.observed.ties import NOISE, SLACK, TINY, Tie, TieKind

# Costs that differ by less than this do not tell two solutions apart: five tolerances in one tie.
MARGIN = math.log1p(5.0**2)
CLEAR = 2 * MARGIN  # a lead that one bad tie would not give
SHORT_SIGHT = 1e-3  # of a typical sight: on shorter ones an angle's tolerance stops growing
ON_TARGET = 1e-5  # of a typical sight: any angle fits a point this close to its target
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
        self._groups = [
            (predict, slice(first, last))
            for predict, first, last in zip(_PREDICTIONS, bounds, bounds[1:], strict=False)
            if last > first
        ]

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
