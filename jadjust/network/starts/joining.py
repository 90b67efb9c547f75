"""Finds the similarity transformation that brings one figure into the frame of another."""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations, compress, islice

import numpy as np

from jadjust.network.starts.figure import Position, SurveyFigure
from jadjust.network.starts.fitting import FROM_AFAR, Misfit, cauchy_loss, levenberg_marquardt
from jadjust.network.starts.ties import Tie
from jadjust.network.starts.tolerances import CONFIRMING_STARTS, MARGIN, ON_TARGET, SLACK

Motion = Callable[[np.ndarray], np.ndarray]

_MAX_TIES = 200  # more add time, but hardly tell placings apart any better
_SUBSET_POINTS, _MAX_SUBSETS = 8, 30  # common points that are tried in pairs or triples
_STARTS, _START_RANGE = 48, (1.5, 1.5, math.pi, 1.5)  # of the shifts, the turn and log(scale)
_MAX_LOG_SCALE, _STEP = 12, 1e-6  # keeps exp finite; the step of differences
_OTHER_PLACING = 0.01  # of the figure's size: a placing that differs by less is the same
_COMMON_SHARE, _COMMON_METRES = 10 * SLACK, 1e-3  # how far two figures may differ on a point
_NO_EXTENT = 1e-5  # of the figure's size: common points this close, or in line, fix no turn


def join(
    base: SurveyFigure[Position], part: SurveyFigure[Position], search: bool = False
) -> list[int] | None:
    """Add the points of `part` to `base` and return the new ones, if just one placing fits.

    It takes as many common points as there are dimensions. With `search`, ties between the
    figures may stand in for them.
    """
    new = [point for point in part.at if point not in base.at or point in base.rough]
    if not new:
        return []
    enough = sum(point in base.at for point in part.at) >= base.geometry.dimensions
    if not enough and not (search and base.geometry.dimensions == 2):
        return None
    link = _Link(base, part, new)
    motions = link.fitted() if enough else link.searched()
    placed = link.only_placing(motions, part.coordinates(new))
    if placed is None:
        return None
    base.place(new, placed)
    base.rough.difference_update(new)
    base.orientations.clear()
    return new


def _extent(xyz: np.ndarray) -> float:
    return float(np.ptp(xyz, axis=0).max())


class _Link:
    """What two figures share: common points, and the ties that depend on how they are joined."""

    def __init__(
        self, base: SurveyFigure[Position], part: SurveyFigure[Position], new: list[int]
    ) -> None:
        geometry, common = base.geometry, [point for point in part.at if point in base.at]
        self.dimensions, self.oriented = geometry.dimensions, part.oriented
        self.rigid = base.scaled and part.scaled
        self.senses = (1,) if base.handed and part.handed and self.dimensions == 2 else (1, -1)
        self.source, self.target = part.coordinates(common), base.coordinates(common)
        self.whole = part.coordinates(part.at)

        def informative(tie: Tie) -> bool:
            inside = all(end in part.at for end in tie.ends) and geometry.holds_in(part, tie)
            return geometry.holds_in(base, tie) and not inside

        ties = geometry.evidence.touching(set(new), lambda p: p in base.at or p in part.at)
        ties = list(filter(informative, ties))
        outward = [tie for tie in ties if any(end not in part.at for end in tie.ends)]
        inward = [tie for tie in ties if all(end in part.at for end in tie.ends)]
        self.outward = len(outward)
        self.misfit = Misfit(outward[:_MAX_TIES] + inward[:_MAX_TIES]) if ties else None
        if self.misfit:
            points = self.misfit.points
            self.moving = np.array([point not in base.at for point in points])
            self.ends = np.empty((len(points), 3))
            for figure, mask in ((part, self.moving), (base, ~self.moving)):
                self.ends[mask] = figure.coordinates(compress(points, mask))

    def only_placing(self, motions: list[Motion], xyz: np.ndarray) -> np.ndarray | None:
        """Where the best motion puts `xyz`, unless one that fits as well puts it elsewhere."""
        costs = [self._cost(motion) for motion in motions]
        if not math.isfinite(least := min(costs, default=math.inf)):
            return None
        best = motions[costs.index(least)]
        placed, limit = best(xyz), _OTHER_PLACING * _extent(best(self.whole))
        rivals = (m for m, cost in zip(motions, costs, strict=True) if cost < least + MARGIN)
        return None if any(np.abs(one(xyz) - placed).max() > limit for one in rivals) else placed

    def _cost(self, motion: Motion) -> float:
        total = self._mismatch(motion)
        if self.misfit:
            xyz = np.where(self.moving[:, None], motion(self.ends), self.ends)
            sights = self.misfit.sights(xyz)
            if (sights[self.misfit.angular] < ON_TARGET * sights.max()).any():
                return math.inf
            total += self.misfit.cost(xyz)
        return total

    def fitted(self) -> list[Motion]:
        """For each sense, the fit to all common points or, if one is astray, to a few of them."""
        count, motions = len(self.source), []
        subsets = [list(range(count))]
        if count > self.dimensions:
            spread = range(0, count, 1 + count // _SUBSET_POINTS)
            subsets += map(list, islice(combinations(spread, self.dimensions), _MAX_SUBSETS))
        for sense in self.senses:
            fits = [fit for subset in subsets if (fit := self._procrustes(subset, sense))]
            if fits:
                # A few points always fit themselves, so they must do clearly better than all.
                best = min(fits, key=self._mismatch)
                clearly = self._mismatch(best) < self._mismatch(fits[0]) - MARGIN
                motions.append(best if clearly else fits[0])
        return motions

    def searched(self) -> list[Motion]:
        """Placings from many starts. They differ from each other if the ties leave any freedom."""
        if len(self.source) == 1 and self.rigid and self.oriented:
            return [lambda xyz: xyz + (self.target - self.source)]
        freedoms = 2 + (not self.rigid) + (not self.oriented) - 2 * len(self.source)
        anchored = len(self.source) or self.outward > 1
        if not (self.misfit and anchored and len(self.misfit.kind) >= freedoms):
            return []
        motions = [motion for sense in self.senses for motion in self._minima(self.misfit, sense)]
        costs = np.array([self._cost(motion) for motion in motions])
        confirmed = np.count_nonzero(costs < costs.min() + MARGIN) >= CONFIRMING_STARTS
        return motions if confirmed else []

    def _minima(self, misfit: Misfit, sense: int) -> list[Motion]:
        """The best shifts, turn and scale from each random start."""
        pivot = self.source[0] if len(self.source) else self.whole.mean(axis=0)
        anchors = np.concatenate([self.target, self.ends[~self.moving]])
        home = complex(*(self.target[0] if len(self.target) else anchors.mean(axis=0))[:2])
        own = _extent(self.whole)
        size = max(_extent(anchors), own if self.rigid else 0.0) or own
        shifts, turns = not len(self.source), not self.oriented

        def move(guesses: np.ndarray, xyz: np.ndarray) -> np.ndarray:
            x, y, angle, log_scale = guesses.T[..., None]
            log_scale = np.clip(log_scale, -_MAX_LOG_SCALE, _MAX_LOG_SCALE)
            scale = 1.0 if self.rigid else size / own * np.exp(log_scale)
            local = xyz[:, 0] - pivot[0] + 1j * sense * (xyz[:, 1] - pivot[1])
            z = home + shifts * size * (x + 1j * y) + scale * np.exp(1j * turns * angle) * local
            return np.stack([z.real, z.imag, np.zeros(z.shape)], axis=-1)

        def residuals(guesses: np.ndarray) -> np.ndarray:
            xyz = np.where(self.moving[:, None], move(guesses, self.ends), self.ends)
            return misfit.misclosures(xyz) / np.where(misfit.angular, 1.0, size)

        def linearize(guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            base = residuals(guesses)
            moved = [residuals(guesses + step) - base for step in _STEP * np.eye(4)]
            return base, np.stack(moved, axis=-1) / _STEP

        starts = np.random.default_rng(0).uniform(-1, 1, (_STARTS, 4)) * _START_RANGE
        columns = np.tile(np.arange(4), (len(misfit.kind), 1))
        guesses = levenberg_marquardt(linearize, columns, starts, FROM_AFAR)
        return [partial(move, guess) for guess in guesses]

    def _mismatch(self, motion: Motion) -> float:
        if not len(self.source):
            return 0.0
        tolerance = _COMMON_SHARE * _extent(self.target) + _COMMON_METRES
        gaps = np.linalg.norm(motion(self.source) - self.target, axis=1)
        return float(cauchy_loss(gaps / tolerance))

    def _procrustes(self, subset: list[int], sense: int) -> Motion | None:
        """The least-squares similarity transformation of some common points, if they fix one."""
        size = self.dimensions
        source, target = self.source[subset], self.target[subset]
        origin, goal = source.mean(axis=0), target.mean(axis=0)
        source, target = (source - origin)[:, :size], (target - goal)[:, :size]
        left, spreads, right = np.linalg.svd(source.T @ target)
        extent = np.linalg.svd(source, compute_uv=False)[size - 2]
        if extent < _NO_EXTENT * _extent(self.whole) or spreads[size - 2] <= 0:
            return None
        signs = np.ones(size)
        signs[-1] = sense * np.sign(np.linalg.det(left @ right))
        scale = 1.0 if self.rigid else (spreads @ signs) / (source**2).sum()
        matrix = np.zeros((3, 3))
        matrix[:size, :size] = scale * left @ np.diag(signs) @ right
        return lambda xyz: (xyz - origin) @ matrix + goal
