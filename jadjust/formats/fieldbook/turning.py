"""What the horizontal readings of a book are turned from: the circle's zero, or a backsight."""

import math

from jadjust.formats.csv.table import CsvTable
from jadjust.network.field.records import Sight
from jadjust.network.field.selection import lines_named

# A circle that was zeroed on its backsight reads it within a minute of arc, in either face.
_ZEROED = math.radians(1 / 60)


def with_angles(sights: list[Sight], table: CsvTable, notes: list[str]) -> list[Sight]:
    """A set that never reads its backsight has angles from it. Only angles keep their backsight."""
    zeros = [
        (one.set, one.direction)
        for one in sights
        if one.target == one.backsight and one.direction is not None
    ]
    read = {number for number, _ in zeros}
    named_hz = "hz" in table.columns
    zeroed = all(abs(math.remainder(value, math.pi)) < _ZEROED for _, value in zeros)
    may_turn = not named_hz or (zeroed and "angle" not in table.columns)
    found = []
    for one in sights:
        if may_turn and one.backsight and one.set not in read and one.direction is not None:
            sigmas = {"angle" if k == "direction" else k: own for k, own in one.sigmas.items()}
            one = one._replace(direction=None, angle=one.direction, sigmas=sigmas)
        if one.angle is None or one.target == one.backsight:
            one = one._replace(backsight=None, angle=None)
        found.append(one)
    if named_hz and may_turn and any(one.backsight for one in found):
        notes.append(f"line {table.line}: Hz is taken as the angle from the backsight")
    return found


def in_first_face(sights: list[Sight], notes: list[str]) -> list[Sight]:
    """An angle or azimuth of face II may be written reduced or not. Its face I tells which."""
    found, alone = list(sights), []
    for name in ("angle", "azimuth"):
        own = [(k, one, v) for k, one in enumerate(found) if (v := getattr(one, name)) is not None]
        firsts = {_ends(one): value for _, one, value in own if one.face != 2}
        for k, one, value in own:
            if one.face == 2 and _ends(one) not in firsts:
                alone.append(one.line)
            elif one.face == 2 and math.cos(value - firsts[_ends(one)]) < 0:
                turned = (value + math.pi) % math.tau
                found[k] = (
                    one._replace(angle=turned) if name == "angle" else one._replace(azimuth=turned)
                )
    if alone:
        notes.append(
            f"{lines_named(alone)}: angles or azimuths in face II alone are taken as they stand, "
            "and not turned by half a circle"
        )
    return found


def _ends(one: Sight) -> tuple[str | None, str | None, str]:
    return one.station, one.backsight, one.target
