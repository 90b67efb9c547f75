"""Adds points to a figure one by one, the most trustworthy first.

Refining the newest points keeps errors from feeding on each other. Looking ahead decides between
a point's possible positions, by following each a few points further.
"""

import math
from collections import ChainMap, Counter, OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Generic, NamedTuple, Self

import numpy as np

from jadjust.network.starts.figure import Fix, Grade, Option, Position, SurveyFigure
from jadjust.network.starts.fitting import FROM_NEARBY, Misfit
from jadjust.network.starts.tolerances import MARGIN, NOISE

_STRAINED = 0.5  # a new point that misses a tie by this many tolerances shows that errors add up
# A band is refined at this many new points plus this many times √size, the length of the front.
_LEAST_BAND, _FRONTS = 30, 6
_FAR_RIVAL = 0.05  # of a typical sight: a nearer rival is not worth looking ahead for
_GROSS = 20  # a tie that is off by this many tolerances casts doubt on its ends

_MAX_BRANCHES, _MAX_POINTS = 64, 24  # in looking ahead, each ambiguous point doubles the branches
_MAX_NEARBY, _MAX_TRIED = 100, 8  # points that are ranked as the next one, and that are located
# A network that is ambiguous all over would be searched all over. After this many positions in
# vain, follow only so many points and branches; disputes are given up sooner.
_MAX_WASTED, _BRIEFLY, _MAX_WASTED_ON_DISPUTES = 5000, 4, 1000
_DROPPED, _DECIDED = 5 * MARGIN, 1.5 * MARGIN  # leads that end a branch, and that settle a choice
_UNLOCATED_COST, _FOLDED_COST = 3 * MARGIN, 6 * MARGIN  # of ties that fail to meet, and of a fold
_FOLDED = 3  # so many points on top of others are a fold; one may be a mark with two names
_ON_TOP, _MAX_COMPARED = 2e-3, 30  # within this share of a sight, of so many of its neighbours


class Growth(Generic[Position]):
    """A doubtful point waits until nothing better is left, and by then often has more ties."""

    def __init__(self, figure: SurveyFigure[Position]) -> None:
        self.geometry, self.figure = figure.geometry, figure
        self.placed: list[int] = []
        self._queue: OrderedDict[int, None] = OrderedDict()
        self._waiting: dict[Grade, dict[int, None]] = {grade: {} for grade in Grade}
        self._refined = (0, 0)  # how many were placed at the last two refinements
        self._strained = False
        self._patience = 1  # how many new points it takes before a dispute calls for refining
        self.announce(list(figure.at))

    def announce(self, points: Iterable[int]) -> None:
        """Take up points that have been put into the figure."""
        for point in points:
            self.placed.append(point)
            self._enqueue(self.geometry.affected(self.figure, point))

    def reconsider(self) -> None:
        """Try every neighbour again, because the frame has come to admit more kinds of tie."""
        for point in self.placed:
            self._enqueue(self.geometry.ties.neighbours(point))

    def run(self, enough: Callable[[], bool] = lambda: False) -> None:
        """Place points until none is left that can be, or until `enough()`."""
        first = len(self.placed)
        while not enough():
            if self._queue:
                self._consider(self._queue.popitem(last=False)[0], Grade.CHECKED)
            elif not self._take_doubtful():
                break
            band = _LEAST_BAND + _FRONTS * math.sqrt(len(self.figure.at))
            if self._strained and self._fresh >= band:
                self._refine()
        if self._strained:
            _refine_points(self.figure, self.placed[first:], adjust=False)

    @property
    def _fresh(self) -> int:
        return len(self.placed) - self._refined[1]

    def _enqueue(self, points: Iterable[int]) -> None:
        self._queue.update((point, None) for point in points if point not in self.figure.at)

    def _consider(self, point: int, worst: Grade) -> None:
        """Place the point if its grade is no worse than `worst`, or else let it wait."""
        for waiting in self._waiting.values():
            waiting.pop(point, None)
        fix = None if point in self.figure.at else self.geometry.locate(self.figure, point)
        if fix is None:
            return
        self._strained |= max(map(abs, fix.options[0].misfits), default=0.0) > _STRAINED
        if fix.grade > worst:
            self._waiting[fix.grade][point] = None
        elif (position := self._choose(point, fix)) is not None:
            self.figure.at[point] = position
            self.announce([point])

    def _choose(self, point: int, fix: Fix[Position]) -> Position | None:
        figure, geometry = self.figure, self.geometry
        best, *rivals = (option.position for option in fix.options)
        if fix.grade == Grade.AMBIGUOUS:
            position, decided = _look_ahead(figure, point, fix)
            if decided:
                return position
            if len(figure.at) == geometry.dimensions and not figure.held:
                # A seed is its own mirror image, so either side will do until the sense is known.
                figure.handed = figure.oriented = False
                return best
            return None
        far = (geometry.gap(best, rival) > _FAR_RIVAL * fix.reach for rival in rivals)
        if fix.grade == Grade.DISPUTED and any(far):
            return _look_ahead(figure, point, fix)[0]
        return best

    def _take_doubtful(self) -> bool:
        grade = next((grade for grade, points in self._waiting.items() if points), None)
        if grade is None:
            return False
        waiting = self._waiting[grade]
        if grade == Grade.UNCHECKED:
            # All at once, so that the next station finds all its targets, not the first two.
            for point in list(waiting):
                self._consider(point, grade)
        elif grade == Grade.DISPUTED and self._fresh >= self._patience:
            # Drift is cured by refining. A dispute that outlasts it calls for it less often.
            self._refine()
            before = len(self.placed)
            for point in list(waiting):
                self._consider(point, Grade.CHECKED)
            self._patience = 1 if len(self.placed) > before else 2 * self._patience
        else:
            self._consider(next(iter(waiting)), grade)
        return True

    def _refine(self) -> None:
        """Adjust the new points together with the band before, which is their foundation."""
        older, newer = self._refined
        _refine_points(self.figure, self.placed[max(0, min(older, newer - _LEAST_BAND)) :])
        self._refined = (newer, len(self.placed))
        self._strained = False


def _refine_points(figure: SurveyFigure[Position], points: list[int], adjust: bool = True) -> None:
    """Place again those of `points` that later ties contradict, then adjust them together."""
    geometry = figure.geometry
    moving = dict.fromkeys(point for point in points if point not in figure.held)
    ties = geometry.ties.touching(moving, figure.at.__contains__)
    ties = [tie for tie in ties if geometry.holds_in(figure, tie)]
    if not ties:
        return
    misfit = Misfit(ties)
    free = np.array([point in moving for point in misfit.points])
    xyz = figure.coordinates(misfit.points)
    gross = np.abs(misfit.misclosures(xyz)) > _GROSS * misfit.tolerances(xyz)
    blame = np.bincount(misfit.ends[gross].ravel(), minlength=len(free)) * free
    for index in np.argsort(-blame, kind="stable")[: np.count_nonzero(blame)]:
        _place_again(figure, misfit.points[index])
    if adjust:
        unknown = np.outer(free, np.arange(3) < geometry.dimensions)
        xyz = figure.coordinates(misfit.points)
        tolerances = misfit.tolerances(xyz)
        # Rough given coordinates strain every tie; only what stands out from that is a blunder.
        tolerances *= max(1.0, NOISE * np.median(np.abs(misfit.misclosures(xyz)) / tolerances))
        rule = FROM_NEARBY._replace(tolerances=tolerances)
        figure.place(misfit.points, misfit.fit(xyz, unknown, xyz[None, unknown], rule, size=1)[0])
    figure.orientations.clear()


def _place_again(figure: SurveyFigure[Position], point: int) -> None:
    geometry, old = figure.geometry, figure.at.pop(point)
    for directions in geometry.ties.sets_to[point] + geometry.ties.sets_at[point]:
        figure.orientations.pop(directions, None)
    fix = geometry.locate(figure, point)
    figure.at[point] = fix.options[0].position if fix and fix.grade == Grade.CHECKED else old


class _Branch(NamedTuple, Generic[Position]):
    """The points that follow from one choice, and how many of them lie on top of others."""

    choice: int
    added: dict[int, Position]
    cost: float = 0.0
    overlaps: int = 0

    def score(self) -> float:
        return self.cost + (_FOLDED_COST if self.overlaps >= _FOLDED else 0.0)

    def plus(self, trial: SurveyFigure[Position], point: int, option: Option[Position]) -> Self:
        overlaps = self.overlaps + _overlaps(trial, point, option.position)
        added = {**self.added, point: option.position}
        return type(self)(self.choice, added, self.cost + option.cost, overlaps)

    def trial(self, figure: SurveyFigure[Position]) -> SurveyFigure[Position]:
        return replace(figure, at=ChainMap(self.added, figure.at), orientations={})

    def fork(self, figure: SurveyFigure[Position], point: int) -> list[Self]:
        """A branch for each position that `point` may have in this one."""
        trial = self.trial(figure)
        fix = trial.geometry.locate(trial, point)
        if fix is None:
            # The point was locatable in the best branch, so here its ties fail to meet.
            return [self._replace(cost=self.cost + _UNLOCATED_COST)]
        return [self.plus(trial, point, option) for option in fix.options]


def _look_ahead(
    figure: SurveyFigure[Position], point: int, fix: Fix[Position]
) -> tuple[Position, bool]:
    """The position that fits best, and whether the others were ruled out."""
    geometry = figure.geometry
    disputed, thorough = fix.grade == Grade.DISPUTED, geometry.wasted < _MAX_WASTED
    if disputed and geometry.wasted > _MAX_WASTED_ON_DISPUTES:
        return fix.options[0].position, False
    branches = [_Branch[Position](k, {}).plus(figure, point, o) for k, o in enumerate(fix.options)]
    nearby, last, tried = Counter[int](), point, 0
    for _ in range(_MAX_POINTS if thorough else _BRIEFLY):
        nearby.update(other for other in geometry.ties.neighbours(last) if other not in figure.at)
        step = _next_point(branches[0].trial(figure), nearby)
        if step is None:
            break
        last, tried = step, tried + len(branches)
        grown = [new for old in branches for new in old.fork(figure, last)]
        grown.sort(key=_Branch.score)
        branches = [branch for branch in grown if branch.score() < grown[0].score() + _DROPPED]
        crowded = len(branches) > (_MAX_BRANCHES if thorough else _BRIEFLY)
        if crowded or len({branch.choice for branch in branches}) == 1:
            break
    best = branches[0]
    rivals = [branch.score() for branch in branches if branch.choice != best.choice]
    decided = not rivals or rivals[0] > best.score() + _DECIDED
    geometry.wasted += 0 if decided and not disputed else tried
    return best.added[point], decided


def _next_point(trial: SurveyFigure[Position], nearby: Counter[int]) -> int | None:
    """The locatable point with the most ties, which is the likeliest to contradict a branch."""

    def support(point: int) -> int:
        return sum(other in trial.at for other in trial.geometry.ties.neighbours(point))

    waiting = [point for point, _ in nearby.most_common(_MAX_NEARBY) if point not in trial.at]
    likeliest = sorted(waiting, key=support, reverse=True)[:_MAX_TRIED]
    return next((point for point in likeliest if trial.geometry.locate(trial, point)), None)


def _overlaps(figure: SurveyFigure[Position], point: int, position: Position) -> bool:
    at, gap, neighbours = figure.at, figure.geometry.gap, figure.geometry.ties.neighbours
    for anchor in [other for other in neighbours(point) if other in at][:2]:
        limit = _ON_TOP * gap(at[anchor], position)
        for other in neighbours(anchor)[:_MAX_COMPARED]:
            if other in at and gap(at[other], position) < limit:
                return True
    return False
