"""The last resort: solves small clusters of unknown points together, from many random starts.

A coordinate is taken only if all the best solutions agree on it, so neither a mirror image nor
a freedom that the ties leave is ever settled by chance.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import islice

import numpy as np

from jadjust.network.starts.fitting.least_squares import (
    CONFIRMING_STARTS,
    FROM_AFAR,
    fit_coordinates,
)
from jadjust.network.starts.fitting.misfit import MARGIN, Misfit, cauchy_loss
from jadjust.network.starts.observed.survey import Survey
from jadjust.network.starts.observed.ties import Tie, TieKind, connected, reached

_STARTS, _START_SPREAD = 96, (0.2, 1.5)  # normal, with a sigma of these shares of the cluster
_MAX_POINTS, _MAX_TIES = 14, 300  # random starts seldom find the solution of a larger cluster
_PRUNINGS = 8  # rounds of dropping loose ends, each of which may leave another
# As shares of the cluster's size. Any angle fits a point on its target, or one far away.
_ON_TARGET, _FAR_AWAY = 1e-4, 1e3
_POOR_FIT, _SAME_PLACE = 0.02, 2e-3  # likewise: a median misclosure, and a scatter of solutions
# Searching is slow, and a large network that is not determined would ask for it everywhere.
_MAX_FAILURES = 24
_AXES = {TieKind.SLOPE: (0, 1, 2), TieKind.ZENITH: (0, 1, 2), TieKind.DZ: (2,)}  # else x and y


class ClusterSearch:
    """A cluster is a connected part of the points that still lack coordinates."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self._failed: set[frozenset[tuple[int, int]]] = set()

    def run(self) -> None:
        """Try each small cluster as a whole, and otherwise the surroundings of its points."""
        points = np.flatnonzero(self.survey.missing.any(axis=1)).tolist()
        links: dict[int, list[int]] = defaultdict(list)
        anchored = set()
        for tie in self._ties(points):
            ends = self._open_ends(tie)
            for end in ends:
                links[end] += ends
            if len(ends) < len(tie.ends):
                anchored.update(ends)
        for cluster in connected(list(links), links.__getitem__):
            if len(cluster) <= _MAX_POINTS and self._solve(cluster):
                continue
            for point in cluster:
                if len(self._failed) >= _MAX_FAILURES:
                    return
                if point in anchored and not self._solve([point]) and len(cluster) > _MAX_POINTS:
                    self._solve(list(islice(reached(point, links.__getitem__), _MAX_POINTS)))

    def _open_axes(self, tie: Tie, point: int) -> list[int]:
        axes = _AXES.get(tie.kind, (0, 1))
        return [axis for axis in axes if np.isnan(self.survey.xyz[point, axis])]

    def _open_ends(self, tie: Tie) -> list[int]:
        return [end for end in tie.ends if self._open_axes(tie, end)]

    def _ties(self, points: Iterable[int]) -> list[Tie]:
        """The ties that involve no unknowns but those of `points`, less those of loose ends."""
        xyz, neighbours = self.survey.xyz, self.survey.ties.neighbours
        inside = {p for p in points if len(neighbours(p)) >= np.isnan(xyz[p, :2]).sum()}

        def usable(point: int) -> bool:
            return point in inside or not np.isnan(xyz[point]).all()

        for _ in range(_PRUNINGS):
            ties = self.survey.ties.touching(inside, usable)
            ties = [t for t in ties if (ends := self._open_ends(t)) and inside.issuperset(ends)]
            counts = Counter(end for tie in ties for end in self._open_ends(tie))
            loose = {p for p in inside if counts[p] < max(1, np.isnan(xyz[p, :2]).sum())}
            if not loose:
                break
            inside -= loose
        return ties

    def _solve(self, points: list[int]) -> bool:
        ties = self._ties(points)[:_MAX_TIES]
        unknowns = frozenset(
            (end, axis) for tie in ties for end in tie.ends for axis in self._open_axes(tie, end)
        )
        if not ties or unknowns in self._failed or len(self._failed) >= _MAX_FAILURES:
            return False
        misfit = Misfit(ties)
        unknown = np.array([[(p, axis) in unknowns for axis in range(3)] for p in misfit.points])
        known = self.survey.xyz[misfit.points]
        floating = np.isnan(known[:, unknown.any(axis=0)]).all()
        if floating or (len(points) == 1 and len(ties) < len(unknowns)):
            return False
        found = _agreed(misfit, known, unknown)
        if np.isnan(found).all():
            self._failed.add(unknowns)
            return False
        self.survey.fill(misfit.points, found)
        return True


def _agreed(misfit: Misfit, known: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """The unknown coordinates that the ties settle; NaN for all others."""
    given = np.ma.masked_invalid(known)
    centre = given.mean(axis=0).filled(0.0)
    lengths = misfit.value[np.isin(misfit.kind, (TieKind.LENGTH, TieKind.SLOPE))]
    size = max(given.ptp(axis=0).filled(0.0).max(), lengths.max(initial=0.0)) or 1.0
    random = np.random.default_rng(0)
    starts = random.normal(size=(_STARTS, unknown.sum()))
    starts *= random.uniform(*_START_SPREAD, (_STARTS, 1))
    xyz = fit_coordinates(misfit, (given - centre).filled(0.0), unknown, starts, FROM_AFAR, size)
    sound = (misfit.sights(xyz)[:, misfit.angular] > _ON_TARGET * size).all(axis=1)
    sound &= np.abs(xyz[:, unknown]).max(axis=1) < _FAR_AWAY * size
    if not sound.any():
        return np.full(known.shape, np.nan)
    return np.where(unknown, _common_to_best(misfit, xyz[sound], size) + centre, np.nan)


def _common_to_best(misfit: Misfit, xyz: np.ndarray, size: float) -> np.ndarray:
    """The best of the solutions `xyz`, with NaN wherever those that fit as well differ."""
    misclosures = misfit.misclosures(xyz)
    relative = np.abs(misclosures) / np.where(misfit.angular, 1.0, size)
    best = np.argmin((relative**2).sum(axis=1))
    costs = cauchy_loss(misclosures / misfit.tolerances(xyz[best]))
    equals = xyz[costs < costs[best] + MARGIN]
    if len(equals) < CONFIRMING_STARTS or np.median(relative[best]) > _POOR_FIT:
        return np.full_like(xyz[best], np.nan)
    settled = np.ptp(equals, axis=0) < _SAME_PLACE * size
    settled[:, :2] = settled[:, :2].all(axis=1, keepdims=True)
    return np.where(settled, xyz[best], np.nan)
