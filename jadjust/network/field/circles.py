"""Finds where the horizontal circle was turned, and which sets are only rounds of one."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count
from statistics import median

from jadjust.network.field.records import FieldBook, Sight
from jadjust.network.field.selection import lines_named
from jadjust.network.model.rounds import SHIFTED, numbered

# Two readings of one target differ by less than these radians (41 seconds) and metres together.
_POINTING, _AIMING = 2e-4, 2e-3
_SAME_LENGTH = 0.05  # metres between two distances to one point, even with another prism

# The direction to each target in each face.
_Circle = dict[tuple[str, int | None], float]


def by_round(sights: Sequence[Sight]) -> list[int]:
    """Their indices. A book may list all rounds of one target before the next target."""
    sets, rounds = (numbered([getattr(s, key) for s in sights]) for key in ("set", "round"))
    return sorted(range(len(sights)), key=lambda k: (sets[k], rounds[k]))


def orient_rounds(book: FieldBook, plain: bool) -> None:
    """Turn the rounds of each set onto one circle. What one target alone ties is a set apart."""
    joins = book.sets_may_be_rounds and not plain
    groups: dict[tuple[int, int | None], list[int]] = defaultdict(list)
    for row in by_round(book.sights):
        one = book.sights[row]
        groups[one.setup, None if joins else one.set].append(row)
    numbers = count(1 + max((one.set or 0 for one in book.sights), default=0))
    lines: list[int] = []
    for rows in groups.values():
        sights = [book.sights[row] for row in rows]
        if all(one.set is not None for one in sights):
            for row, one in zip(rows, _oriented(sights, numbers, lines, plain), strict=True):
                book.sights[row] = one
    if lines:
        book.notes.append(
            f"{lines_named(lines)}: the circle reads otherwise than before for this target, so "
            "the directions from here on get an orientation of their own; if the circle was not "
            "turned, leave that reading out"
        )


def _oriented(
    sights: Sequence[Sight], numbers: Iterator[int], lines: list[int], plain: bool
) -> Iterator[Sight]:
    """`numbers` are those of new sets, and `lines` gains the line on which each begins."""
    circle: _Circle = {}
    recorded = number = sights[0].set
    turn = 0.0
    for run in _runs(sights):
        again = [(one, o) for one in run if (o := _offset(_less(one, turn), circle)) is not None]
        tied, more = {one.target for one, _ in again}, _middle([offset for _, offset in again])
        opens, recorded = run[0].set != recorded, run[0].set
        adds = any(one.target not in tied for one in run)
        if len(tied) > 1 and not (opens and adds):
            turn += more * (abs(more) > SHIFTED * plain)
        elif opens:
            circle, number, turn = {}, recorded, 0.0
        elif again and adds and abs(more) > _tolerance(again[0][0]):
            circle, number, turn = {}, next(numbers), 0.0
            lines.append(again[0][0].line)
        for one in (_less(one, turn) for one in run):
            if one.direction is not None:
                circle.setdefault((one.target, one.face), one.direction)
            yield one._replace(set=number)


def _less(one: Sight, turn: float) -> Sight:
    if one.direction is None or not turn:
        return one
    return one._replace(direction=(one.direction - turn) % math.tau)


def _tolerance(one: Sight) -> float:
    """By so many radians two readings of this target may differ on one circle."""
    return _POINTING + _AIMING / (one.slope_distance or one.horizontal_distance or math.inf)


def _runs(sights: Sequence[Sight]) -> Iterator[Sequence[Sight]]:
    """Split where a set or a named round begins, and where the circle was turned."""
    circle: _Circle = {}
    firsts: dict[str, Sight] = {}
    begin = 0
    for k, one in enumerate(sights):
        offset = _offset(one, circle) or 0.0
        if (one.set, one.round) != (sights[begin].set, sights[begin].round):
            yield sights[begin:k]
            begin, circle = k, {}
        elif abs(offset) > _tolerance(one) and _is_turn(sights, k, circle, firsts[one.target]):
            yield sights[begin:k]
            begin, circle = k, {key: value + offset for key, value in circle.items()}
        if one.direction is not None:
            circle.setdefault((one.target, one.face), one.direction)
            firsts.setdefault(one.target, one)
    yield sights[begin:]


def _is_turn(sights: Sequence[Sight], row: int, circle: _Circle, first: Sight) -> bool:
    """Or else a blunder. The next target that comes again decides, and else the distance."""
    one = sights[row]
    own = _offset(one, circle) or 0.0
    for later in map(sights.__getitem__, range(row + 1, len(sights))):
        if (later.set, later.round) != (one.set, one.round):
            break
        if (offset := _offset(later, circle)) is None:
            continue
        apart = abs(math.remainder(offset - own, math.tau))
        if abs(offset) <= min(apart, _tolerance(later)):
            return False
        if later.target != one.target and apart <= _tolerance(one) + _tolerance(later):
            return True
        if later.target != one.target or later.face == one.face:
            break
    if one.slope_distance and first.slope_distance:
        return abs(one.slope_distance - first.slope_distance) <= _SAME_LENGTH
    return True


def _offset(one: Sight, circle: _Circle) -> float | None:
    """From the earlier reading. Without a face, a half turn may be the other face."""
    earlier = circle.get((one.target, one.face))
    if earlier is None or one.direction is None or math.isnan(one.direction - earlier):
        return None
    return math.remainder(one.direction - earlier, math.tau if one.face else math.pi)


def _middle(angles: Sequence[float]) -> float:
    """Their median on the circle, or 0 if they are not mostly alike."""
    mean = math.atan2(sum(map(math.sin, angles)), sum(map(math.cos, angles)))
    offsets = [math.remainder(angle - mean, math.tau) for angle in angles]
    middle = median(offsets or [0.0])
    alike = sum(abs(offset - middle) <= SHIFTED for offset in offsets)
    return math.remainder(mean + middle, math.tau) if 2 * alike > len(angles) else 0.0
