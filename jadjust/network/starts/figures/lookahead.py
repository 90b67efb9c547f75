"""Decides between a point's possible positions by following each a few points further."""

from collections import ChainMap, Counter
from dataclasses import replace
from typing import Generic, NamedTuple

from jadjust.network.starts.fitting.misfit import MARGIN
from jadjust.network.starts.geometry.figure import SurveyFigure
from jadjust.network.starts.geometry.fix import Fix, Grade, Position

_MAX_BRANCHES, _MAX_POINTS = 64, 24  # each ambiguous point doubles the branches
_MAX_NEARBY, _MAX_TRIED = 100, 8  # points that are ranked as the next one, and that are located
# A network that is ambiguous all over would be searched all over. After this many positions in
# vain, follow only so many points and branches; disputes are given up sooner.
_MAX_WASTED, _BRIEFLY, _MAX_WASTED_ON_DISPUTES = 5000, 4, 1000
_DROPPED, _DECIDED = 5 * MARGIN, 1.5 * MARGIN  # leads that end a branch, and that settle a choice
_UNLOCATED_COST, _FOLDED_COST = 3 * MARGIN, 6 * MARGIN  # of ties that fail to meet, and of a fold
# One point on top of another may be one mark with two names. This many are a folded figure.
_FOLDED = 3
_ON_TOP, _MAX_COMPARED = 2e-3, 30  # within this share of a sight, of so many of its neighbours


class _Branch(NamedTuple, Generic[Position]):
    """The points that follow from one choice, and how many of them lie on top of others."""

    cost: float
    choice: int
    added: dict[int, Position]
    overlaps: int


def look_ahead(
    figure: SurveyFigure[Position], point: int, fix: Fix[Position]
) -> tuple[Position, bool]:
    """The position that fits best, and whether the others were ruled out."""
    geometry = figure.geometry
    disputed, thorough = fix.grade == Grade.DISPUTED, geometry.wasted < _MAX_WASTED
    if disputed and geometry.wasted > _MAX_WASTED_ON_DISPUTES:
        return fix.options[0].position, False
    branches = [
        _Branch(o.cost, choice, {point: o.position}, _overlaps(figure, point, o.position))
        for choice, o in enumerate(fix.options)
    ]
    nearby, last, tried = Counter[int](), point, 0
    for _ in range(_MAX_POINTS if thorough else _BRIEFLY):
        nearby.update(other for other in geometry.ties.neighbours(last) if other not in figure.at)
        step = _next_point(_extended(figure, branches[0]), nearby)
        if step is None:
            break
        last, tried = step, tried + len(branches)
        grown = [new for old in branches for new in _grow(figure, old, last)]
        grown.sort(key=_score)
        branches = [branch for branch in grown if _score(branch) < _score(grown[0]) + _DROPPED]
        crowded = len(branches) > (_MAX_BRANCHES if thorough else _BRIEFLY)
        if crowded or len({branch.choice for branch in branches}) == 1:
            break
    best = branches[0]
    rivals = [_score(branch) for branch in branches if branch.choice != best.choice]
    decided = not rivals or rivals[0] > _score(best) + _DECIDED
    geometry.wasted += 0 if decided and not disputed else tried
    return best.added[point], decided


def _score(branch: _Branch[Position]) -> float:
    return branch.cost + (_FOLDED_COST if branch.overlaps >= _FOLDED else 0.0)


def _extended(figure: SurveyFigure[Position], branch: _Branch[Position]) -> SurveyFigure[Position]:
    return replace(figure, at=ChainMap(branch.added, figure.at), orientations={})


def _next_point(trial: SurveyFigure[Position], nearby: Counter[int]) -> int | None:
    """The locatable point with the most ties, which is the likeliest to contradict a branch."""

    def support(point: int) -> int:
        return sum(other in trial.at for other in trial.geometry.ties.neighbours(point))

    waiting = [point for point, _ in nearby.most_common(_MAX_NEARBY) if point not in trial.at]
    for point in sorted(waiting, key=support, reverse=True)[:_MAX_TRIED]:
        if trial.geometry.locate(trial, point):
            return point
    return None


def _grow(
    figure: SurveyFigure[Position], branch: _Branch[Position], point: int
) -> list[_Branch[Position]]:
    trial = _extended(figure, branch)
    fix = trial.geometry.locate(trial, point)
    if fix is None:
        # The point was locatable in the best branch, so here its ties fail to meet.
        return [branch._replace(cost=branch.cost + _UNLOCATED_COST)]
    return [
        _Branch(
            cost=branch.cost + option.cost,
            choice=branch.choice,
            added={**branch.added, point: option.position},
            overlaps=branch.overlaps + _overlaps(trial, point, option.position),
        )
        for option in fix.options
    ]


def _overlaps(figure: SurveyFigure[Position], point: int, position: Position) -> bool:
    at, gap, neighbours = figure.at, figure.geometry.gap, figure.geometry.ties.neighbours
    for anchor in [other for other in neighbours(point) if other in at][:2]:
        limit = _ON_TOP * gap(at[anchor], position)
        for other in neighbours(anchor)[:_MAX_COMPARED]:
            if other in at and gap(at[other], position) < limit:
                return True
    return False
