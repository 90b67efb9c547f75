"""A figure is a set of points placed in one frame. A geometry knows how to add to it."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, MutableMapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from jadjust.network.starts.misfit import MARGIN
from jadjust.network.starts.ties import Bundle, Tie, Ties


@dataclass(eq=False)
class Figure:
    """The flags say whether the frame has the true scale, the true north and the true sense.

    `held` points are not refined, and `rough` ones give way to a figure that is joined on them.
    `orientations` caches what is known of each bundle's zero.
    """

    at: MutableMapping[int, Any]
    scaled: bool = True
    oriented: bool = True
    handed: bool = True
    held: frozenset[int] = frozenset()
    rough: set[int] = field(default_factory=set)
    orientations: dict[Bundle, Any] = field(default_factory=dict)


class Grade(IntEnum):
    """How far a position can be trusted. Points are placed in this order."""

    CHECKED = 0
    UNCHECKED = 1
    WEAK = 2
    DISPUTED = 3
    AMBIGUOUS = 4


class Option(NamedTuple):
    """A possible position, each tie's misclosure there in tolerances, and how vague it is."""

    cost: float
    position: Any
    misfits: list[float]
    blur: float = 0.0


class Fix(NamedTuple):
    """The distinct positions that a point could have, best first. `reach` is a typical sight."""

    grade: Grade
    options: list[Option]
    reach: float


class Geometry(Protocol):
    """The plane or space. `ties` are those that figures grow by; `evidence` may hold more.

    `wasted` counts the positions that were tried while looking ahead in vain, or in a dispute.
    """

    dimensions: int
    ties: Ties
    evidence: Ties
    wasted: int

    def locate(self, figure: Figure, point: int) -> Fix | None: ...

    def affected(self, figure: Figure, point: int) -> Iterable[int]:
        """The points that may have become locatable now that `point` is placed."""

    def holds_in(self, figure: Figure, tie: Tie) -> bool:
        """Whether the figure's frame is true enough for this tie."""

    def seeds(self, point: int) -> Iterator[dict[int, Any]]:
        """The smallest figures that hold `point`."""

    def calibrate(self, figure: Figure) -> bool:
        """Take scale, sense or north from the ties inside a figure. True if that gained any."""

    def gap(self, one: Any, other: Any) -> float: ...

    def coordinates(self, figure: Figure, points: Collection[int]) -> np.ndarray:
        """An array with three columns."""

    def positions(self, xyz: np.ndarray) -> list[Any]: ...


def option(position: Any, misfits: list[float], blur: float = 0.0) -> Option:
    return Option(sum([math.log1p(misfit * misfit) for misfit in misfits]), position, misfits, blur)


def judge(
    candidates: list[Option],
    polish: Callable[[Option], Option],
    gap: Callable[[Any, Any], float],
    needed: int,
    reach: float,
) -> Fix | None:
    """Choose among the intersections of a point's ties, of which it takes `needed` to fix it."""
    candidates.sort(key=lambda candidate: candidate.cost)
    options: list[Option] = []

    def is_new(one: Option) -> bool:
        # Where the ties fit, the minimum is found sharply, and a near one is another solution.
        return all(
            gap(one.position, kept.position) > kept.blur * (0.2 if kept.cost < 0.1 else 1.0)
            for kept in options
        )

    for candidate in candidates[:6]:
        if options and candidate.cost > candidates[0].cost + 4 * MARGIN:
            break
        if is_new(candidate) and is_new(polished := polish(candidate)):
            options.append(polished)
    options.sort(key=lambda candidate: candidate.cost)
    if not options or options[0].blur > reach:
        return None
    best, *rivals = options
    agreeing = sum(abs(misfit) < 2 for misfit in best.misfits)
    lead = rivals[0].cost - best.cost if rivals else math.inf
    if any(_fits_alike(best, rival) for rival in rivals):
        grade = Grade.AMBIGUOUS
    elif agreeing < len(best.misfits) and (agreeing <= needed or lead < 2 * MARGIN):
        grade = Grade.DISPUTED
    elif lead < 2 * MARGIN or best.blur > 0.01 * reach:
        grade = Grade.WEAK
    else:
        grade = Grade.CHECKED if agreeing > needed else Grade.UNCHECKED
    return Fix(grade, options, reach)


def _fits_alike(one: Option, other: Option) -> bool:
    """No tie prefers either. Equal costs alone may also mean that two ties contradict."""
    pairs = zip(one.misfits, other.misfits, strict=True)
    return sum(abs(math.log((1 + a * a) / (1 + b * b))) for a, b in pairs) < MARGIN
