"""Decides between a point's possible positions by following each a few points further."""

from collections import ChainMap, Counter
from dataclasses import replace
from typing import Any, NamedTuple

from jadjust.network.starts.figure import Figure, Fix, Geometry, Grade
from jadjust.network.starts.misfit import MARGIN

_MAX_BRANCHES = 64
_MAX_POINTS = 24
_MAX_TRIED = 8
# A network that is ambiguous all over would be searched all over; past this, look less far.
_MAX_WASTED = 5000
# One point on top of another may be one mark with two names. This many are a folded figure.
_FOLDED = 3


class _Branch(NamedTuple):
    cost: float
    choice: int
    added: dict[int, Any]
    overlaps: int


def look_ahead(geometry: Geometry, figure: Figure, point: int, fix: Fix) -> tuple[Any, bool]:
    """The position that fits best, and whether the others were ruled out."""
    disputed, thorough = fix.grade == Grade.DISPUTED, geometry.wasted < _MAX_WASTED
    if disputed and geometry.wasted > _MAX_WASTED / 5:
        return fix.options[0].position, False
    branches = [
        _Branch(o.cost, choice, {point: o.position}, _overlaps(geometry, figure, point, o.position))
        for choice, o in enumerate(fix.options)
    ]
    nearby, last = Counter[int](), point
    tried = 0
    for _ in range(_MAX_POINTS if thorough else 4):
        nearby.update(other for other in geometry.ties.neighbours(last) if other not in figure.at)
        step = _next_point(geometry, _extended(figure, branches[0]), nearby)
        if step is None:
            break
        last, tried = step, tried + len(branches)
        grown = [new for old in branches for new in _grow(geometry, figure, old, last)]
        grown.sort(key=_score)
        branches = [branch for branch in grown if _score(branch) < _score(grown[0]) + 5 * MARGIN]
        crowded = len(branches) > (_MAX_BRANCHES if thorough else 4)
        if crowded or len({branch.choice for branch in branches}) == 1:
            break
    best = branches[0]
    rivals = [_score(branch) for branch in branches if branch.choice != best.choice]
    decided = not rivals or rivals[0] > _score(best) + 1.5 * MARGIN
    geometry.wasted += 0 if decided and not disputed else tried
    return best.added[point], decided


def _score(branch: _Branch) -> float:
    return branch.cost + (6 * MARGIN if branch.overlaps >= _FOLDED else 0.0)


def _extended(figure: Figure, branch: _Branch) -> Figure:
    return replace(figure, at=ChainMap(branch.added, figure.at), orientations={})


def _next_point(geometry: Geometry, trial: Figure, nearby: Counter[int]) -> int | None:
    """The locatable point with the most ties, which is the likeliest to contradict a branch."""

    def support(point: int) -> int:
        return sum(other in trial.at for other in geometry.ties.neighbours(point))

    waiting = [point for point, _ in nearby.most_common(100) if point not in trial.at]
    for point in sorted(waiting, key=support, reverse=True)[:_MAX_TRIED]:
        if geometry.locate(trial, point):
            return point
    return None


def _grow(geometry: Geometry, figure: Figure, branch: _Branch, point: int) -> list[_Branch]:
    trial = _extended(figure, branch)
    fix = geometry.locate(trial, point)
    if fix is None:
        # The point was locatable in the best branch, so here its ties fail to meet.
        return [branch._replace(cost=branch.cost + 3 * MARGIN)]
    return [
        _Branch(
            branch.cost + option.cost,
            branch.choice,
            {**branch.added, point: option.position},
            branch.overlaps + _overlaps(geometry, trial, point, option.position),
        )
        for option in fix.options
    ]


def _overlaps(geometry: Geometry, figure: Figure, point: int, position: Any) -> bool:
    at, neighbours = figure.at, geometry.ties.neighbours
    for anchor in [other for other in neighbours(point) if other in at][:2]:
        limit = 2e-3 * geometry.gap(at[anchor], position)
        for other in neighbours(anchor)[:30]:
            if other in at and geometry.gap(at[other], position) < limit:
                return True
    return False
