"""Chooses among the positions at which a point's ties cross, and says how sure the choice is."""

import math
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

from jadjust.network.starts.fitting.misfit import CLEAR, MARGIN

# A complex number in the plane, and an array of three in space.
Position = TypeVar("Position")

SINGULAR = 1e-13  # an eigenvalue this far below the largest is a rounded zero
_FITTING = 0.5  # with this cost for each tie a position lies on them all, and no more are sought
_MAX_POLISHED, _HOPELESS = 6, 4 * MARGIN  # polish only so many, and none this far behind the best
# Where the ties fit with this cost, the minimum is found to this share of its error ellipse.
_EXACT_COST, _EXACT_SHARE = 0.1, 0.2
_AGREEING = 2  # a tie that is off by fewer tolerances supports the position
_WEAK_SHARE = 0.01  # of a typical sight: a longer error ellipse marks a glancing intersection


class Grade(IntEnum):
    """How far a position can be trusted. Points are placed in this order."""

    CHECKED = 0
    UNCHECKED = 1
    WEAK = 2
    DISPUTED = 3
    AMBIGUOUS = 4


class Option(NamedTuple, Generic[Position]):
    """A possible position, and each tie's misclosure there in tolerances.

    `semi_major` belongs to the error ellipse that those tolerances give.
    """

    cost: float
    position: Position
    misfits: list[float]
    semi_major: float = 0.0


class Fix(NamedTuple, Generic[Position]):
    """The distinct positions that a point could have, best first. `reach` is a typical sight."""

    grade: Grade
    options: list[Option[Position]]
    reach: float


def option(position: Position, misfits: list[float], semi_major: float = 0.0) -> Option[Position]:
    return Option(sum([math.log1p(m * m) for m in misfits]), position, misfits, semi_major)


def judge(
    crossings: Iterable[list[Option[Position]]],
    polish: Callable[[Option[Position]], Option[Position]],
    gap: Callable[[Position, Position], float],
    needed: int,
    reach: float,
) -> Fix[Position] | None:
    """Choose a position. `crossings` yields those of each group of `needed` ties, on demand."""
    candidates: list[Option[Position]] = []
    for found in crossings:
        candidates += found
        if any(one.cost < _FITTING * len(one.misfits) for one in found):
            break
    candidates.sort(key=lambda candidate: candidate.cost)
    options: list[Option[Position]] = []

    def is_new(position: Position) -> bool:
        return all(gap(position, kept.position) > _resolution(kept) for kept in options)

    for candidate in candidates[:_MAX_POLISHED]:
        if options and candidate.cost > candidates[0].cost + _HOPELESS:
            break
        if is_new(candidate.position) and is_new((polished := polish(candidate)).position):
            options.append(polished)
    options.sort(key=lambda candidate: candidate.cost)
    if not options or options[0].semi_major > reach:
        return None
    return Fix(_grade(options, needed, reach), options, reach)


def _resolution(one: Option[Position]) -> float:
    """A minimum further away than this is another solution."""
    return one.semi_major * (_EXACT_SHARE if one.cost < _EXACT_COST else 1.0)


def _grade(options: list[Option[Position]], needed: int, reach: float) -> Grade:
    best, *rivals = options
    agreeing = sum(abs(misfit) < _AGREEING for misfit in best.misfits)
    lead = rivals[0].cost - best.cost if rivals else math.inf
    if any(_fits_alike(best, rival) for rival in rivals):
        return Grade.AMBIGUOUS
    if agreeing < len(best.misfits) and (agreeing <= needed or lead < CLEAR):
        return Grade.DISPUTED
    if lead < CLEAR or best.semi_major > _WEAK_SHARE * reach:
        return Grade.WEAK
    return Grade.CHECKED if agreeing > needed else Grade.UNCHECKED


def _fits_alike(one: Option[Position], other: Option[Position]) -> bool:
    """No tie prefers either. Equal costs alone may also mean that two ties contradict."""
    pairs = zip(one.misfits, other.misfits, strict=True)
    return sum(abs(math.log((1 + a * a) / (1 + b * b))) for a, b in pairs) < MARGIN
