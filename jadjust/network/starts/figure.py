"""A figure is a set of points placed in one frame. A geometry knows how to add to it.

It chooses among the positions at which a point's ties cross, and says how sure the choice is.
"""

import math
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from jadjust.network.starts.ties import DirectionSet, Measured, Tie, Ties
from jadjust.network.starts.tolerances import CLEAR, MARGIN

Position = TypeVar("Position")  # a complex number in the plane, an array of three in space

_FITTING = 0.5  # with this cost for each tie a position lies on them all, and no more are sought
_MAX_POLISHED, _HOPELESS = 6, 4 * MARGIN  # polish only so many, and none this far behind the best
# Where the ties fit with this cost, the minimum is found to this share of its error ellipse.
_EXACT_COST, _EXACT_SHARE = 0.1, 0.2
_AGREEING = 2  # a tie that is off by fewer tolerances supports the position
_WEAK_SHARE = 0.01  # of a typical sight: a longer error ellipse marks a glancing intersection


class Grade(IntEnum):
    """How far a position can be trusted. Points are placed in this order."""

    CHECKED, UNCHECKED, WEAK, DISPUTED, AMBIGUOUS = range(5)


class Option(NamedTuple, Generic[Position]):
    """A possible position, and each tie's misclosure there in tolerances.

    `semi_major` belongs to the error ellipse that those tolerances give.
    """

    cost: float
    position: Position
    misfits: list[float]
    semi_major: float = 0.0

    @staticmethod
    def of(position: Position, misfits: list[float], semi_major: float = 0.0) -> "Option[Position]":
        return Option(sum([math.log1p(m * m) for m in misfits]), position, misfits, semi_major)

    def resolution(self) -> float:
        """A minimum further away than this is another solution."""
        return self.semi_major * (_EXACT_SHARE if self.cost < _EXACT_COST else 1.0)

    def fits_like(self, other: "Option[Position]") -> bool:
        """No tie prefers either. Equal costs alone may also mean that two ties contradict."""
        pairs = zip(self.misfits, other.misfits, strict=True)
        return sum(abs(math.log((1 + a * a) / (1 + b * b))) for a, b in pairs) < MARGIN


class Fix(NamedTuple, Generic[Position]):
    """The distinct positions that a point could have, best first. `reach` is a typical sight."""

    grade: Grade
    options: list[Option[Position]]
    reach: float


class SetOrientation(NamedTuple):
    """The bearing of a set's zero, or several if its `targets` placed targets disagree."""

    zeros: list[Measured]
    targets: int


@dataclass(eq=False)
class SurveyFigure(Generic[Position]):
    """The flags say whether the frame has the true scale, the true north and the true sense.

    `held` points are not refined, and `rough` ones give way to a figure that is joined on them.
    `orientations` caches what is known of each direction set's zero.
    """

    geometry: "Geometry[Position]"
    at: MutableMapping[int, Position]
    scaled: bool = True
    oriented: bool = True
    handed: bool = True
    held: frozenset[int] = frozenset()
    rough: set[int] = field(default_factory=set)
    orientations: dict[DirectionSet, SetOrientation] = field(default_factory=dict)

    def coordinates(self, points: Iterable[int]) -> np.ndarray:
        return self.geometry.coordinates([self.at[point] for point in points])

    def place(self, points: list[int], xyz: np.ndarray) -> None:
        self.at.update(zip(points, self.geometry.positions(xyz), strict=True))


class Geometry(Protocol[Position]):
    """The plane or space. `ties` are those that figures grow by; `evidence` may hold more.

    `wasted` counts the positions that were tried while looking ahead in vain, or in a dispute.
    """

    dimensions: int
    ties: Ties
    evidence: Ties
    wasted: int = 0

    def __init__(self, ties: Ties) -> None:
        self.ties = self.evidence = ties

    def locate(self, figure: SurveyFigure[Position], point: int) -> Fix[Position] | None: ...

    def affected(self, figure: SurveyFigure[Position], point: int) -> Iterable[int]:
        """The points that may have become locatable now that `point` is placed."""
        return self.ties.neighbours(point)

    def holds_in(self, figure: SurveyFigure[Position], tie: Tie) -> bool:
        """Whether the figure's frame is true enough for this tie."""

    def seeds(self, point: int) -> Iterator[dict[int, Position]]:
        """The smallest figures that hold `point`."""

    def calibrate(self, figure: SurveyFigure[Position]) -> bool:
        """Take scale, sense or north from the ties inside a figure. True if that gained any."""

    def gap(self, one: Position, other: Position) -> float: ...

    def coordinates(self, positions: list[Position]) -> np.ndarray:
        """An array with three columns."""

    def positions(self, xyz: np.ndarray) -> list[Position]: ...

    def judge(
        self,
        crossings: Iterable[list[Option[Position]]],
        polish: Callable[[Option[Position]], Option[Position]],
        reach: float,
    ) -> Fix[Position] | None:
        """Choose a position. `crossings` yields those of each smallest group of ties, on demand."""
        candidates: list[Option[Position]] = []
        for found in crossings:
            candidates += found
            if any(one.cost < _FITTING * len(one.misfits) for one in found):
                break
        candidates.sort(key=lambda candidate: candidate.cost)
        options: list[Option[Position]] = []

        def is_new(position: Position) -> bool:
            return all(self.gap(position, kept.position) > kept.resolution() for kept in options)

        for candidate in candidates[:_MAX_POLISHED]:
            if options and candidate.cost > candidates[0].cost + _HOPELESS:
                break
            if is_new(candidate.position) and is_new((polished := polish(candidate)).position):
                options.append(polished)
        options.sort(key=lambda candidate: candidate.cost)
        if not options or options[0].semi_major > reach:
            return None
        return Fix(_grade(options, self.dimensions, reach), options, reach)


def _grade(options: list[Option[Position]], needed: int, reach: float) -> Grade:
    best, *rivals = options
    agreeing = sum(abs(misfit) < _AGREEING for misfit in best.misfits)
    lead = rivals[0].cost - best.cost if rivals else math.inf
    if any(best.fits_like(rival) for rival in rivals):
        return Grade.AMBIGUOUS
    if agreeing < len(best.misfits) and (agreeing <= needed or lead < CLEAR):
        return Grade.DISPUTED
    if lead < CLEAR or best.semi_major > _WEAK_SHARE * reach:
        return Grade.WEAK
    return Grade.CHECKED if agreeing > needed else Grade.UNCHECKED
