"""The last resort: solves small knots of unknown points together, from many random starts.

A coordinate is taken only if all the best solutions agree on it, so neither a mirror image nor
a freedom that the ties leave is ever settled by chance.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from jadjust.network.starts.descent import descend
from jadjust.network.starts.misfit import MARGIN, Misfit, cost
from jadjust.network.starts.survey import Survey
from jadjust.network.starts.ties import ANGLE, DZ, LENGTH, SLOPE, ZENITH, Tie, connected

_STARTS = 96
_MAX_POINTS = 14
_MAX_TIES = 300
# Searching is slow, and a large network that is not determined would ask for it everywhere.
_MAX_FAILURES = 24


class Search:
    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self._failed: set[frozenset[tuple[int, int]]] = set()

    def run(self) -> None:
        """Try each knot as a whole if it is small, and otherwise the surroundings of its points."""
        points = np.flatnonzero(self.survey.missing.any(axis=1)).tolist()
        links: dict[int, list[int]] = defaultdict(list)
        anchored = set()
        for tie in self._ties(points):
            ends = self._open_ends(tie)
            for end in ends:
                links[end] += ends
            if len(ends) < len(tie.ends):
                anchored.update(ends)
        for knot in connected(list(links), links.__getitem__):
            if len(knot) <= _MAX_POINTS and self._solve(knot):
                continue
            for point in knot:
                if len(self._failed) >= _MAX_FAILURES:
                    return
                if point in anchored and not self._solve([point]) and len(knot) > _MAX_POINTS:
                    self._solve(_around(point, links))

    def _open_axes(self, tie: Tie, point: int) -> list[int]:
        axes = (0, 1, 2) if tie.kind in (SLOPE, ZENITH) else (2,) if tie.kind == DZ else (0, 1)
        return [axis for axis in axes if np.isnan(self.survey.xyz[point, axis])]

    def _open_ends(self, tie: Tie) -> list[int]:
        return [end for end in tie.ends if self._open_axes(tie, end)]

    def _ties(self, points: Iterable[int]) -> list[Tie]:
        """The ties that involve no unknowns but those of `points`, less those of loose ends."""
        xyz, neighbours = self.survey.xyz, self.survey.ties.neighbours
        inside = {p for p in points if len(neighbours(p)) >= np.isnan(xyz[p, :2]).sum()}

        def usable(point: int) -> bool:
            return point in inside or not np.isnan(xyz[point]).all()

        for _ in range(8):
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
        if (unknown.any(axis=0) & np.isnan(known).all(axis=0)).sum() == unknown.any(axis=0).sum():
            return False
        if len(points) == 1 and len(ties) < len(unknowns):
            return False
        found = _agreed(misfit, known, unknown)
        if np.isnan(found).all():
            self._failed.add(unknowns)
            return False
        self.survey.fill(misfit.points, found)
        return True


def _around(point: int, links: dict[int, list[int]]) -> list[int]:
    near = [point]
    for member in near:
        for other in links[member]:
            if len(near) < _MAX_POINTS and other not in near:
                near.append(other)
    return near


def _agreed(misfit: Misfit, known: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """The unknown coordinates that the ties settle; NaN for all others."""
    given = np.ma.masked_invalid(known)
    centre = given.mean(axis=0).filled(0.0)
    lengths = misfit.value[np.isin(misfit.kind, (LENGTH, SLOPE))]
    size = max(given.ptp(axis=0).filled(0.0).max(), lengths.max(initial=0.0)) or 1.0
    base = np.where(unknown, 0.0, (given - centre).filled(0.0))
    units = np.where(misfit.angular, 1.0, size)
    column = np.where(unknown, np.cumsum(unknown).reshape(unknown.shape) - 1, -1)[misfit.ends]
    used = column >= 0
    used[misfit.kind != ANGLE, 2] = False
    rows = np.nonzero(used)[0]

    def coordinates(guesses: np.ndarray) -> np.ndarray:
        xyz = np.repeat(base[None], len(guesses), axis=0)
        xyz[:, unknown] = size * guesses
        return xyz

    def linearize(guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misclosures, slopes = misfit.linearize(coordinates(guesses))
        jacobians = np.zeros((*misclosures.shape, guesses.shape[1]))
        jacobians[:, rows, column[used]] = slopes[:, used] * (size / units[rows])[None]
        return misclosures / units[None], jacobians

    random = np.random.default_rng(0)
    starts = random.normal(size=(_STARTS, unknown.sum())) * random.uniform(0.2, 1.5, (_STARTS, 1))
    guesses = descend(linearize, starts)
    xyz = coordinates(guesses)
    # Any angle fits a point that sits on its target, or one that has run off to infinity.
    sound = (misfit.sights(xyz)[:, misfit.angular] > 1e-4 * size).all(axis=1)
    sound &= np.abs(guesses).max(axis=1) < 1e3
    found = np.full(known.shape, np.nan)
    if not sound.any():
        return found
    xyz, misclosures = xyz[sound], misfit.misclosures(xyz[sound])
    best = np.argmin(((misclosures / units[None]) ** 2).sum(axis=1))
    costs = cost(misclosures / misfit.tolerances(xyz[best])[None])
    equals = xyz[costs < costs[best] + MARGIN]
    if len(equals) < 3 or np.median(np.abs(misclosures[best]) / units) > 0.02:
        return found
    settled = np.ptp(equals, axis=0) < 2e-3 * size
    settled[:, :2] = settled[:, :2].all(axis=1, keepdims=True)
    return np.where(unknown & settled, xyz[best] + centre[None], found)
