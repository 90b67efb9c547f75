"""Figures in space, grown by slope distances alone."""

import math
from collections.abc import Iterator
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from jadjust.network.starts.figure import Fix, Geometry, Option, SurveyFigure
from jadjust.network.starts.fitting import SINGULAR
from jadjust.network.starts.ties import Tie, TieKind, Ties
from jadjust.network.starts.tolerances import NOISE, SLACK, TINY

_ENOUGH, _MAX_TRIPLES = 12, 20  # more distances add time, but nothing that a start needs
_POLISH_STEPS, _LEAST_GAIN = 3, 1e-3  # a crossing is nearly right already
_FLAT_SEED = 0.98  # a triangle with an angle of a larger cosine is too flat to build on
_IN_LINE = 1e-10  # three centres at an angle of a smaller squared sine fix no point
_NO_LEG = 1e-12  # keeps the slope finite at a centre


class SpaceGeometry(Geometry[np.ndarray]):
    """Only an oriented figure knows which way is up, and so can apply instrument heights."""

    dimensions = 3

    def __init__(self, ties: Ties) -> None:
        self.evidence = ties
        self.ties = Ties(ties.count, [tie for tie in ties.lines if tie.kind == TieKind.SLOPE], [])

    def locate(self, figure: SurveyFigure[np.ndarray], point: int) -> Fix[np.ndarray] | None:
        ties = [tie for other, tie in self._sights(point).items() if other in figure.at][:_ENOUGH]
        if len(ties) < 3:
            return None
        centres = figure.coordinates([tie.other(point) for tie in ties])
        radii, sigmas = np.array([(tie.value, tie.sigma) for tie in ties]).T
        rises = np.array([tie.rise if tie.a == point else -tie.rise for tie in ties])
        reach = float(radii.mean())
        tolerances = NOISE * sigmas + SLACK * reach + TINY
        if figure.oriented:
            centres[:, 2] += rises
        else:
            tolerances += np.abs(rises)
        spheres = _Spheres(centres, radii, tolerances)
        triples = islice(combinations(range(len(ties)), 3), _MAX_TRIPLES)
        return self.judge(map(spheres.crossings, triples), spheres.polish, reach)

    def holds_in(self, figure: SurveyFigure[np.ndarray], tie: Tie) -> bool:
        return figure.oriented or (tie.kind == TieKind.SLOPE and not tie.rise)

    def seeds(self, point: int) -> Iterator[dict[int, np.ndarray]]:
        sights = self._sights(point)
        for second, third in combinations(islice(sights, _ENOUGH), 2):
            across = self._sights(second).get(third)
            base, side = sights[second].value, sights[third].value
            if across is not None and base:
                x = (base**2 + side**2 - across.value**2) / (2 * base)
                if abs(x) < _FLAT_SEED * side:
                    corners = [(0, 0, 0), (base, 0, 0), (x, math.sqrt(side**2 - x**2), 0)]
                    yield dict(zip((point, second, third), np.array(corners), strict=True))

    def calibrate(self, figure: SurveyFigure[np.ndarray]) -> bool:
        gained, figure.scaled = not figure.scaled, True
        return gained

    def gap(self, one: np.ndarray, other: np.ndarray) -> float:
        return math.dist(one, other)

    def coordinates(self, positions: list[np.ndarray]) -> np.ndarray:
        return np.array(positions).reshape(-1, 3)

    def positions(self, xyz: np.ndarray) -> list[np.ndarray]:
        return list(xyz)

    def _sights(self, point: int) -> dict[int, Tie]:
        return {tie.other(point): tie for tie in self.ties.lines_at[point]}


class _Spheres(NamedTuple):
    """The slope distances from placed points to a new one."""

    centres: np.ndarray
    radii: np.ndarray
    tolerances: np.ndarray

    def weigh(self, position: np.ndarray, semi_major: float = 0.0) -> Option[np.ndarray]:
        misfits = (np.linalg.norm(self.centres - position, axis=1) - self.radii) / self.tolerances
        return Option.of(position, misfits.tolist(), semi_major)

    def crossings(self, triple: tuple[int, int, int]) -> list[Option[np.ndarray]]:
        """The two points on three spheres, mirror images in the plane of the centres."""
        centres, radii = self.centres[list(triple)], self.radii[list(triple)]
        sides = centres[1:] - centres[0]
        gram = sides @ sides.T
        area = gram[0, 0] * gram[1, 1] - gram[0, 1] ** 2
        if area <= _IN_LINE * gram[0, 0] * gram[1, 1]:
            return []
        foot = np.linalg.solve(gram, (gram.diagonal() + radii[0] ** 2 - radii[1:] ** 2) / 2) @ sides
        (ax, ay, az), (bx, by, bz) = sides.tolist()
        normal = np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])
        lift = normal * math.sqrt(max(radii[0] ** 2 - foot @ foot, 0.0) / area)
        return [self.weigh(centres[0] + foot + lift), self.weigh(centres[0] + foot - lift)]

    def polish(self, best: Option[np.ndarray]) -> Option[np.ndarray]:
        """Reweighted Gauss-Newton steps, which also tell how sharply the spheres cross."""
        for _ in range(_POLISH_STEPS):
            legs, misfits = best.position - self.centres, np.array(best.misfits)
            slopes = legs / ((np.linalg.norm(legs, axis=1) + _NO_LEG) * self.tolerances)[:, None]
            weighted = slopes.T / (1 + misfits**2)
            strengths, axes = np.linalg.eigh(weighted @ slopes)
            if strengths[0] <= SINGULAR * strengths[2]:
                return best._replace(semi_major=math.inf)
            best = best._replace(semi_major=strengths[0] ** -0.5)
            step = axes @ (axes.T @ weighted @ misfits / strengths)
            trial = self.weigh(best.position - step, best.semi_major)
            if trial.cost > best.cost - _LEAST_GAIN:
                break
            best = trial
        return best
