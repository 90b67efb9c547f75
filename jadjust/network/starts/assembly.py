"""Grows the figure of the known points, and builds local figures where it cannot go on."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, Self

from jadjust.network.starts.figure import Figure, Geometry
from jadjust.network.starts.growth import Growth
from jadjust.network.starts.joining import join

# A local figure that shares this many points with another is joined, not grown over it.
_OVERLAP = 8


class Assembly:
    """`main` is the figure in the file's frame; `loose` holds those that are not joined to it."""

    def __init__(self, geometry: Geometry, known: dict[int, Any]) -> None:
        self.geometry = geometry
        self.main = Figure(known, held=frozenset(known))
        self.loose: dict[Figure, Growth] = {}
        self._growth = Growth(geometry, self.main)
        self._owners: dict[int, list[Figure]] = defaultdict(list)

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
                self._sow(point)
        # Only for the smallest networks: a seed at each stray sight of a station would be slow.
        for point in dead_ends[:_OVERLAP]:
            self._sow(point)
        self._growth.run()
        for search in (False, True):
            while sum(self._join_main(figure, search) for figure in self._largest_first()):
                pass
        return self

    def lean_on(self, rough: dict[int, Any], points: Iterable[int]) -> Self:
        """Go on with approximate places for the points that the observations have not placed."""
        main = self.main
        main.rough = rough.keys() - main.at.keys()
        main.at.update({point: rough[point] for point in main.rough})
        waiting = list(main.rough)
        for figure in self._largest_first():
            if len(figure.at) > 2 and (new := join(self.geometry, main, figure)) is not None:
                del self.loose[figure]
                waiting += new
        main.held, main.rough = main.held | main.rough, set()
        self._growth.announce(dict.fromkeys(waiting))
        return self.build(points)

    def _largest_first(self) -> list[Figure]:
        return sorted(self.loose, key=lambda figure: -len(figure.at))

    def _sow(self, point: int) -> None:
        if point in self.main.at:
            return
        for seed in self.geometry.seeds(point):
            if point in self.main.at:
                return
            owners = [figure for figure in self._owners[point] if figure in self.loose]
            if not any(seed.keys() <= figure.at.keys() for figure in owners):
                figure = Figure(seed, scaled=False, oriented=False)
                self.geometry.calibrate(figure)
                self.loose[figure] = Growth(self.geometry, figure)
                self._develop(figure)

    def _develop(self, figure: Figure, counted: int = 0) -> None:
        """Grow a figure, and merge it with each that it comes to overlap."""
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
                    if (new := join(self.geometry, large, small)) is not None:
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

    def _grow(self, figure: Figure, counted: int) -> Counter[Figure]:
        """Grow until a wide overlap, and count the new points that other figures have too."""
        growth, shared = self.loose[figure], Counter[Figure]()
        wide = False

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

    def _join_main(self, figure: Figure, search: bool) -> bool:
        # Two points are one line, which the main figure has already used if it can.
        if search and len(figure.at) < 3:
            return False
        new = join(self.geometry, self.main, figure, search)
        if new is None:
            return False
        del self.loose[figure]
        self._growth.announce(new)
        self._growth.run()
        return True
