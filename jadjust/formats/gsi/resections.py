"""A free station is stored after the sights that fixed it. This finds those sights."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jadjust.network.field.records import Sight

Place = tuple[float, float]
# In metres: a resection's distances fit its result better, and another station's do not by chance.
_FITS = 0.1
_MOST_TARGETS = 10  # of a resection on board


class SetupBlock(NamedTuple):
    """`before` counts the sights that stand before it, and `turn` is what it adds to the circle."""

    station: str
    place: Place | None
    instrument_height: float | None
    before: int
    turn: float | None


def resection_sights(
    sights: Sequence[Sight],
    blocks: Sequence[SetupBlock],
    places: Mapping[str, Place],
    with_place: set[int],
) -> dict[int, Sight]:
    """Those sights as they were meant, by their index.

    `places` are the first coordinates that the file has of each point, and `with_place` the
    sights for which the instrument computed some. It cannot do so before it knows its station.
    """
    found: dict[int, Sight] = {}
    last = max((one.set or 0 for one in sights), default=0)
    firsts = {one.target: k for k, one in reversed(list(enumerate(sights)))}
    # From the end, since the sights after a setup may themselves belong to the next.
    for previous, block in reversed(list(zip([None, *blocks], blocks, strict=False))):
        sighted = firsts.get(block.station, block.before) < block.before
        if not (tail := _resection(sights, previous, block, places, with_place, sighted)):
            continue
        last += 1
        own, setup, turn = last, -last, 0.0
        after = sights[block.before] if block.before < len(sights) else None
        if block.turn is not None and after and after.station == block.station:
            meant = found.get(block.before, after)
            if meant.station == block.station and meant.set is not None:
                own, setup = meant.set, meant.setup
                turn = block.turn + (meant.direction or 0.0) - (after.direction or 0.0)
        for k in tail:
            direction = sights[k].direction
            found[k] = sights[k]._replace(
                station=block.station,
                instrument_height=block.instrument_height,
                direction=None if direction is None else (direction + turn) % math.tau,
                set=own,
                setup=setup,
            )
    return found


def _resection(
    sights: Sequence[Sight],
    previous: SetupBlock | None,
    block: SetupBlock,
    places: Mapping[str, Place],
    with_place: set[int],
    sighted: bool,
) -> range:
    """The sights between two setups that belong to the second."""
    first, old = (previous.before, previous.place) if previous else (0, None)
    rows, new = range(first, block.before), block.place
    # A whole setup without coordinates may as well have had another recording mask.
    whole = block.before in with_place and (not previous or previous.station == block.station)
    # A station that was `sighted` before is no free one, so a lack of coordinates proves nothing.
    unplaced = range(0) if sighted else _unplaced_tail(sights, rows, with_place, whole)
    tail = max(unplaced, _fitting_tail(sights, rows, places, new, old), key=len)
    stays = any(_fits(sights[k], places, old) and not _fits(sights[k], places, new) for k in tail)
    targets = {sights[k].target for k in tail}
    return tail if 1 < len(targets) <= _MOST_TARGETS and not stays else range(0)


def _unplaced_tail(
    sights: Sequence[Sight], rows: range, with_place: set[int], whole: bool
) -> range:
    """The last sights that have a distance and yet no coordinates; all only if `whole`."""
    for k in reversed(rows):
        if k in with_place:
            return range(k + 1, rows.stop)
        if not sights[k].slope_distance:
            return range(0)
    return rows if whole else range(0)


def _fitting_tail(
    sights: Sequence[Sight],
    rows: range,
    places: Mapping[str, Place],
    new: Place | None,
    old: Place | None,
) -> range:
    """The last sights whose distances fit the new station, and not the old one."""
    for k in reversed(rows):
        if not _fits(sights[k], places, new) or _fits(sights[k], places, old):
            return range(k + 1, rows.stop)
    return rows


def _fits(one: Sight, places: Mapping[str, Place], station: Place | None) -> bool:
    level = one.horizontal_distance
    if one.slope_distance and one.zenith is not None:
        level = one.slope_distance * abs(math.sin(one.zenith))
    if not level or station is None or one.target not in places:
        return False
    return abs(math.dist(station, places[one.target]) - level) <= _FITS
