"""A figure is a set of points placed in one frame. A geometry knows how to add to it."""

from collections.abc import Iterable, Iterator, MutableMapping
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol

import numpy as np

from jadjust.network.starts.geometry.fix import Fix, Position
from jadjust.network.starts.observed.ties import DirectionSet, Measured, Tie, Ties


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
