"""The length and the rise of each line, which sigmas and the Earth's curvature depend on."""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property

from jadjust.network.field.instrument import Extent
from jadjust.network.field.pointings import SightValue
from jadjust.network.model.misclosures import Places

# Start coordinates whose length is off by more than this share are dummies, not approximations.
_ROUGH = 0.25
# A plumb sight has no horizontal length. A millimetre keeps its sigmas finite.
_SHORTEST = 1e-3


def measured_extents(values: Iterable[SightValue]) -> dict[Hashable, Extent]:
    """Of each pointing that has a distance, from the instrument to the target."""
    figures: dict[Hashable, dict[str, float]] = {}
    for one in values:
        if not math.isnan(one.observation.value):
            figures.setdefault(one.pointing, {})[one.observation.kind] = one.observation.value
    found = {}
    for pointing, own in figures.items():
        zenith = own.get("z-angle", math.pi / 2)
        sine, cosine = abs(math.sin(zenith)), math.cos(zenith)
        if "s-distance" in own:
            found[pointing] = Extent(own["s-distance"] * sine, own["s-distance"] * cosine)
        elif "distance" in own:
            rise = own["distance"] * cosine / sine if sine else 0.0
            found[pointing] = Extent(own["distance"], own.get("dh", rise))
    return found


class Lengths:
    """Takes a line from the `given` coordinates, from the sights, or from `locate()`.

    STAR*NET takes them from the start coordinates, and so these come first.
    """

    def __init__(
        self, values: list[SightValue], given: Places, locate: Callable[[], Places]
    ) -> None:
        self._given, self._locate = given, locate
        self._own = measured_extents(values)
        self._lines: dict[tuple[str, str], Extent] = {}
        for one in values:
            if extent := self._own.get(one.pointing):
                start, end = one.observation.points[0], one.observation.points[-1]
                self._lines.setdefault((start, end), extent)
                self._lines.setdefault((end, start), Extent(extent.level, -extent.rise))

    def of(self, one: SightValue) -> Extent | None:
        """From its station to its target."""
        start, end = one.observation.points[0], one.observation.points[-1]
        return self.between(start, end, self._own.get(one.pointing))

    def between(self, start: str, end: str, measured: Extent | None = None) -> Extent | None:
        measured = measured or self._lines.get((start, end))
        found = self.entered(start, end)
        if found and measured:
            fits = abs(found.level - measured.level) <= _ROUGH * measured.level
            found = Extent(found.level, found.rise or measured.rise) if fits else None
        found = found or measured or _extent(self._computed, start, end)
        return found and found._replace(level=max(found.level, _SHORTEST))

    def entered(self, start: str, end: str) -> Extent | None:
        """By the given coordinates alone."""
        return _extent(self._given, start, end)

    @cached_property
    def _computed(self) -> Places:
        return self._locate()


def _extent(places: Places, start: str, end: str) -> Extent | None:
    if start not in places or end not in places:
        return None
    dx, dy, dz = (b - a for a, b in zip(places[start], places[end], strict=True))
    level = math.hypot(dx, dy)
    return Extent(level, 0.0 if math.isnan(dz) else dz) if level > 0 else None
