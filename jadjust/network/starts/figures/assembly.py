"""Grows the figure of the known points, and builds local figures where it cannot go on."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Generic, Self

from jadjust.network.starts.figures.growth import Growth
from jadjust.network.starts.figures.joining import join
from jadjust.network.starts.geometry.figure import Geometry, SurveyFigure
from jadjust.network.starts.geometry.fix import Position

# A local figure that shares this many points with another is joined, not grown over it.
_OVERLAP = 8
_MAX_DEAD_ENDS = 8  # a seed at each stray sight of a station would be slow


class Assembly(Generic[Position]):
    """`main` is the figure in the file's frame; `loose` holds those that are not joined to it."""

    def __init__(self, geometry: Geometry[Position], known: dict[int, Position]) -> None:
        self.geometry = geometry
        self.main = SurveyFigure(geometry, known, held=frozenset(known))
        self.loose: dict[SurveyFigure[Position], Growth[Position]] = {}
        self._growth = Growth(self.main)
        self._owners: dict[int, list[SurveyFigure[Position]]] = defaultdict(list)

    def build(self, points: Iterable[int], local_first: bool = False) -> Self:
        """Place as many of `points` as possible. `local_first` starts with the first of them."""
        if not local_first:
            self._growth.run()
        neighbours = self.geometry.ties.neighbours
        dead_ends = []
        for point in points:
            if point not in self.main.at and len(neighbours(point)) < 2:
                dead_ends.append(point)
            else:
                self._start_figures(point)
        for point in dead_ends[:_MAX_DEAD_ENDS]:
            self._start_figures(point)
        self._growth.run()
        for search in (False, True):
            while sum(self._join_main(figure, search) for figure in self._largest_first()):
                pass
        return self

    def with_approximations(self, rough: dict[int, Position], points: Iterable[int]) -> Self:
        """Go on with approximate places for the points that the observations have not placed."""
        main = self.main
        main.rough = rough.keys() - main.at.keys()
        main.at.update({point: rough[point] for point in main.rough})
        waiting = list(main.rough)
        for figure in self._largest_first():
            if len(figure.at) > 2 and (new := join(main, figure)) is not None:
                del self.loose[figure]
                waiting += new
        main.held, main.rough = main.held | main.rough, set()
        self._growth.announce(dict.fromkeys(waiting))
        return self.build(points)

    def _largest_first(self) -> list[SurveyFigure[Position]]:
        return sorted(self.loose, key=lambda figure: -len(figure.at))

    def _start_figures(self, point: int) -> None:
        """Develop each smallest figure at `point` that no local figure holds yet."""
        if point in self.main.at:
            return
        for seed in self.geometry.seeds(point):
            if point in self.main.at:
                return
            owners = [figure for figure in self._owners[point] if figure in self.loose]
            if not any(seed.keys() <= figure.at.keys() for figure in owners):
                figure = SurveyFigure(self.geometry, seed, scaled=False, oriented=False)
                self.geometry.calibrate(figure)
                self.loose[figure] = Growth(figure)
                self._develop(figure)

    def _develop(self, figure: SurveyFigure[Position]) -> None:
        """Grow a figure, and merge it with each that it comes to overlap."""
        counted = 0
        while figure in self.loose:
            shared = self._grow(figure, counted)
            growth = self.loose[figure]
            counted = len(growth.placed)
            if self._join_main(figure, search=False):
                return
            for other, count in shared.most_common():
                if other in self.loose and count >= self.geometry.dimensions:
                    small, large = sorted((figure, other), key=lambda one: len(one.at))
                    before = len(self.loose[large].placed)
                    if (new := join(large, small)) is not None:
                        del self.loose[small]
                        self.loose[large].announce(new)
                        figure, counted = large, before
                        break
            else:
                growth.run()
                if self.geometry.calibrate(figure):
                    growth.reconsider()
                elif len(growth.placed) == counted:
                    return

    def _grow(
        self, figure: SurveyFigure[Position], counted: int
    ) -> Counter[SurveyFigure[Position]]:
        """Grow until a wide overlap, and count the new points that other figures have too."""
        shared: Counter[SurveyFigure[Position]] = Counter()
        growth, wide = self.loose[figure], False

        def overlaps() -> bool:
            nonlocal counted, wide
            for point in growth.placed[counted:]:
                others = [other for other in self._owners[point] if other in self.loose]
                self._owners[point] = [*others, figure]
                for other in [*others, self.main] if point in self.main.at else others:
                    shared[other] += 1
                    wide |= shared[other] >= _OVERLAP
            counted = len(growth.placed)
            return wide

        growth.run(overlaps)
        overlaps()
        return shared

    def _join_main(self, figure: SurveyFigure[Position], search: bool) -> bool:
        # Two points are one line, which the main figure has already used if it can.
        if search and len(figure.at) < 3:
            return False
        new = join(self.main, figure, search)
        if new is None:
            return False
        del self.loose[figure]
        self._growth.announce(new)
        self._growth.run()
        return True
