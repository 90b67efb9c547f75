"""Adds points to a figure one by one, the most trustworthy first."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Generic

from jadjust.network.starts.figures.lookahead import look_ahead
from jadjust.network.starts.figures.refinement import refine
from jadjust.network.starts.geometry.figure import SurveyFigure
from jadjust.network.starts.geometry.fix import Fix, Grade, Position

_STRAINED = 0.5  # a new point that misses a tie by this many tolerances shows that errors add up
# A band is refined at this many new points plus this many times √size, the length of the front.
_LEAST_BAND, _FRONTS = 30, 6
_FAR_RIVAL = 0.05  # of a typical sight: a nearer rival is not worth looking ahead for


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
            refine(self.figure, self.placed[first:], adjust=False)

    @property
    def _fresh(self) -> int:
        return len(self.placed) - self._refined[1]

    def _enqueue(self, points: Iterable[int]) -> None:
        for point in points:
            if point not in self.figure.at:
                self._queue[point] = None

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
            position, decided = look_ahead(figure, point, fix)
            if decided:
                return position
            if len(figure.at) == geometry.dimensions and not figure.held:
                # A seed is its own mirror image, so either side will do until the sense is known.
                figure.handed = figure.oriented = False
                return best
            return None
        if fix.grade == Grade.DISPUTED and any(
            geometry.gap(best, rival) > _FAR_RIVAL * fix.reach for rival in rivals
        ):
            return look_ahead(figure, point, fix)[0]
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
        refine(self.figure, self.placed[max(0, min(older, newer - _LEAST_BAND)) :])
        self._refined = (newer, len(self.placed))
        self._strained = False
