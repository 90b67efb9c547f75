"""Finds the similarity transformation that brings one figure into the frame of another."""

import math
from collections.abc import Callable
from itertools import combinations, islice

import numpy as np

from jadjust.network.starts.descent import descend
from jadjust.network.starts.figure import Figure, Geometry
from jadjust.network.starts.misfit import MARGIN, Misfit, cost
from jadjust.network.starts.ties import SLACK, Tie

Motion = Callable[[np.ndarray], np.ndarray]

_MAX_TIES = 200
_MAX_SUBSETS = 30
_STARTS = 48


def join(geometry: Geometry, base: Figure, part: Figure, search: bool = False) -> list[int] | None:
    """Add the points of `part` to `base` and return the new ones, if just one placing fits.

    It takes as many common points as there are dimensions. With `search`, ties between the
    figures may stand in for them.
    """
    common = [point for point in part.at if point in base.at]
    new = [point for point in part.at if point not in base.at or point in base.rough]
    if not new:
        return []
    enough = len(common) >= geometry.dimensions
    if not enough and not (search and geometry.dimensions == 2):
        return None
    link = _Link(geometry, base, part, common, new)
    motions = link.fitted() if enough else link.searched()
    own = geometry.coordinates(part, new)
    ranked = sorted(((link.cost(motion), motion) for motion in motions), key=lambda pair: pair[0])
    if not ranked or not math.isfinite(ranked[0][0]):
        return None
    placed = ranked[0][1](own)
    size = np.ptp(ranked[0][1](geometry.coordinates(part, part.at)), axis=0).max()
    for rival_cost, rival in ranked[1:]:
        if rival_cost < ranked[0][0] + MARGIN and np.abs(rival(own) - placed).max() > 0.01 * size:
            return None
    base.at.update(zip(new, geometry.positions(placed), strict=True))
    base.rough.difference_update(new)
    base.orientations.clear()
    return new


class _Link:
    """What two figures share: common points, and the ties that depend on how they are joined."""

    def __init__(
        self, geometry: Geometry, base: Figure, part: Figure, common: list[int], new: list[int]
    ) -> None:
        self.dimensions, self.part = geometry.dimensions, part
        self.rigid = base.scaled and part.scaled
        self.senses = (1,) if base.handed and part.handed and self.dimensions == 2 else (1, -1)
        self.source = geometry.coordinates(part, common)
        self.target = geometry.coordinates(base, common)
        self.whole = geometry.coordinates(part, part.at)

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
            self.ends[self.moving] = geometry.coordinates(
                part, [point for point in points if point not in base.at]
            )
            self.ends[~self.moving] = geometry.coordinates(
                base, [point for point in points if point in base.at]
            )

    def cost(self, motion: Motion) -> float:
        total = self._mismatch(motion)
        if self.misfit:
            xyz = np.where(self.moving[:, None], motion(self.ends), self.ends)
            sights = self.misfit.sights(xyz)
            if (sights[self.misfit.angular] < 1e-5 * sights.max()).any():
                return math.inf
            total += float(cost(self.misfit.misclosures(xyz) / self.misfit.tolerances(xyz)))
        return total

    def fitted(self) -> list[Motion]:
        """For each sense, the fit to all common points or, if one is astray, to a few of them."""
        count, motions = len(self.source), []
        subsets = [list(range(count))]
        if count > self.dimensions:
            spread = range(0, count, 1 + count // 8)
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
        if len(self.source) == 1 and self.rigid and self.part.oriented:
            return [lambda xyz: xyz + (self.target - self.source)]
        freedoms = 2 + (not self.rigid) + (not self.part.oriented)
        if self.misfit is None or 2 * len(self.source) + self.outward < 2:
            return []
        if 2 * len(self.source) + len(self.misfit.kind) < freedoms:
            return []
        motions = [motion for sense in self.senses for motion in self._descend(self.misfit, sense)]
        costs = np.array([self.cost(motion) for motion in motions])
        return motions if np.count_nonzero(costs < costs.min() + MARGIN) > 2 else []

    def _descend(self, misfit: Misfit, sense: int) -> list[Motion]:
        pivot = self.source[0] if len(self.source) else self.whole.mean(axis=0)
        anchors = np.concatenate([self.target, self.ends[~self.moving]])
        home = complex(*(self.target[0] if len(self.target) else anchors.mean(axis=0))[:2])
        own = float(np.ptp(self.whole, axis=0).max())
        size = max(float(np.ptp(anchors, axis=0).max()), own if self.rigid else 0.0) or own
        shifts, turns = not len(self.source), not self.part.oriented

        def move(guesses: np.ndarray, xyz: np.ndarray) -> np.ndarray:
            x, y, angle, growth = guesses.T[..., None]
            scale = 1.0 if self.rigid else size / own * np.exp(np.clip(growth, -12, 12))
            local = (xyz[:, 0] - pivot[0] + 1j * sense * (xyz[:, 1] - pivot[1]))[None]
            z = home + shifts * size * (x + 1j * y) + scale * np.exp(1j * turns * angle) * local
            return np.stack([z.real, z.imag, np.zeros(z.shape)], axis=-1)

        def residuals(guesses: np.ndarray) -> np.ndarray:
            xyz = np.where(self.moving[None, :, None], move(guesses, self.ends), self.ends[None])
            return misfit.misclosures(xyz) / np.where(misfit.angular, 1.0, size)[None]

        def linearize(guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            base = residuals(guesses)
            moved = [residuals(guesses + step[None]) - base for step in 1e-6 * np.eye(4)]
            return base, np.stack(moved, axis=-1) / 1e-6

        starts = np.random.default_rng(0).uniform(-1, 1, (_STARTS, 4)) * [[1.5, 1.5, math.pi, 1.5]]

        def motion(guess: np.ndarray) -> Motion:
            return lambda xyz: move(guess[None], xyz)[0]

        return [motion(guess) for guess in descend(linearize, starts)]

    def _mismatch(self, motion: Motion) -> float:
        if not len(self.source):
            return 0.0
        tolerance = 10 * SLACK * np.ptp(self.target, axis=0).max() + 1e-3
        return float(cost(np.linalg.norm(motion(self.source) - self.target, axis=1) / tolerance))

    def _procrustes(self, subset: list[int], sense: int) -> Motion | None:
        size = self.dimensions
        source, target = self.source[subset], self.target[subset]
        origin, goal = source.mean(axis=0), target.mean(axis=0)
        source, target = (source - origin)[:, :size], (target - goal)[:, :size]
        left, spreads, right = np.linalg.svd(source.T @ target)
        extent = np.linalg.svd(source, compute_uv=False)[size - 2]
        if extent < 1e-5 * np.ptp(self.whole, axis=0).max() or spreads[size - 2] <= 0:
            return None
        signs = np.ones(size)
        signs[-1] = sense * np.sign(np.linalg.det(left @ right))
        scale = 1.0 if self.rigid else (spreads @ signs) / (source**2).sum()
        matrix = np.zeros((3, 3))
        matrix[:size, :size] = scale * left @ np.diag(signs) @ right
        return lambda xyz: (xyz - origin) @ matrix + goal
