"""Figures in space, grown by slope distances alone."""

import math
from collections.abc import Collection, Iterator
from itertools import combinations, islice

import numpy as np

from jadjust.network.starts.figure import Figure, Fix, Option, judge, option
from jadjust.network.starts.ties import SLACK, SLOPE, Tie, Ties

_ENOUGH = 12
_MAX_TRIPLES = 20


class Space:
    """Only an oriented figure knows which way is up, and so can apply instrument heights."""

    dimensions = 3
    wasted = 0

    def __init__(self, evidence: Ties) -> None:
        self.evidence = evidence
        slopes = [tie for tie in evidence.lines if tie.kind == SLOPE]
        self.ties = Ties(len(evidence.lines_at), slopes, [])

    def locate(self, figure: Figure, point: int) -> Fix | None:
        ties = [tie for other, tie in self._sights(point).items() if other in figure.at][:_ENOUGH]
        if len(ties) < 3:
            return None
        centres = self.coordinates(figure, [tie.a + tie.b - point for tie in ties])
        radii, sigmas = np.array([(tie.value, tie.sigma) for tie in ties]).T
        rises = np.array([tie.rise if tie.a == point else -tie.rise for tie in ties])
        reach = float(radii.mean())
        tolerances = 3 * sigmas + SLACK * reach + 1e-9
        if figure.oriented:
            centres[:, 2] += rises
        else:
            tolerances += np.abs(rises)

        def weigh(position: np.ndarray, blur: float = 0.0) -> Option:
            misfits = (np.linalg.norm(centres - position, axis=1) - radii) / tolerances
            return option(position, misfits.tolist(), blur)

        def polish(best: Option) -> Option:
            for _ in range(3):
                legs, misfits = best.position - centres, np.array(best.misfits)
                slopes = legs / ((np.linalg.norm(legs, axis=1) + 1e-12) * tolerances)[:, None]
                weighted = slopes.T / (1 + misfits**2)
                strengths, axes = np.linalg.eigh(weighted @ slopes)
                if strengths[0] <= 1e-13 * strengths[2]:
                    return best._replace(blur=math.inf)
                best = best._replace(blur=strengths[0] ** -0.5)
                step = axes @ (axes.T @ weighted @ misfits / strengths)
                trial = weigh(best.position - step, best.blur)
                if trial.cost > best.cost - 1e-3:
                    break
                best = trial
            return best

        candidates = []
        for triple in map(list, islice(combinations(range(len(ties)), 3), _MAX_TRIPLES)):
            found = [weigh(position) for position in _crossings(centres[triple], radii[triple])]
            candidates += found
            if any(candidate.cost < 0.5 * len(ties) for candidate in found):
                break
        return judge(candidates, polish, self.gap, 3, reach)

    def affected(self, figure: Figure, point: int) -> list[int]:
        return self.ties.neighbours(point)

    def holds_in(self, figure: Figure, tie: Tie) -> bool:
        return figure.oriented or (tie.kind == SLOPE and not tie.rise)

    def seeds(self, point: int) -> Iterator[dict[int, np.ndarray]]:
        sights = self._sights(point)
        for second, third in combinations(islice(sights, _ENOUGH), 2):
            across = self._sights(second).get(third)
            base, side = sights[second].value, sights[third].value
            if across is not None and base:
                x = (base**2 + side**2 - across.value**2) / (2 * base)
                if abs(x) < 0.98 * side:
                    corners = [(0, 0, 0), (base, 0, 0), (x, math.sqrt(side**2 - x**2), 0)]
                    yield dict(zip((point, second, third), np.array(corners), strict=True))

    def calibrate(self, figure: Figure) -> bool:
        gained, figure.scaled = not figure.scaled, True
        return gained

    def gap(self, one: np.ndarray, other: np.ndarray) -> float:
        return math.dist(one, other)

    def coordinates(self, figure: Figure, points: Collection[int]) -> np.ndarray:
        return np.array([figure.at[point] for point in points]).reshape(-1, 3)

    def positions(self, xyz: np.ndarray) -> list[np.ndarray]:
        return list(xyz)

    def _sights(self, point: int) -> dict[int, Tie]:
        return {tie.a + tie.b - point: tie for tie in self.ties.lines_at[point]}


def _crossings(centres: np.ndarray, radii: np.ndarray) -> list[np.ndarray]:
    """The two points on three spheres, mirror images in the plane of the centres."""
    sides = centres[1:] - centres[0]
    gram = sides @ sides.T
    area = gram[0, 0] * gram[1, 1] - gram[0, 1] ** 2
    if area <= 1e-10 * gram[0, 0] * gram[1, 1]:
        return []
    foot = np.linalg.solve(gram, (gram.diagonal() + radii[0] ** 2 - radii[1:] ** 2) / 2) @ sides
    (ax, ay, az), (bx, by, bz) = sides.tolist()
    normal = np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])
    lift = normal * math.sqrt(max(radii[0] ** 2 - foot @ foot, 0.0) / area)
    return [centres[0] + foot + lift, centres[0] + foot - lift]
