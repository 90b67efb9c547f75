"""The coordinates in field files: control, and stored ones that may serve as start values."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations

from jadjust.errors import InputError, listing
from jadjust.frame import Frame
from jadjust.network.field.lengths import measured_extents
from jadjust.network.field.pointings import SightValue
from jadjust.network.field.records import FieldBook, StoredPoint
from jadjust.network.model.data import NetworkData, Observation, Point

_AXES = {"n": (0, 1), "s": (0, -1), "e": (1, 1), "w": (1, -1)}
# Approximate coordinates fit a sight within so many metres and this share of it; dummies do not.
_NEAR, _NEAR_SHARE = 0.5, 2e-3
# Of a set with more stored points than this, the first suffice to tell dummies.
_MOST_COMPARED = 30

# Where the points of one set lie from its station: in plan as a complex number, and in height.
_Figure = dict[str, tuple[complex, float]]


def _by_axis(point: StoredPoint, frame: Frame) -> list[tuple[str, float | None, float | None]]:
    """The value and the sigma of x, y and z."""
    values, found = (point.north, point.east, point.height), []
    for axis, (index, sign) in zip(
        "xyz", [*map(_AXES.__getitem__, frame.axes), (2, 1)], strict=True
    ):
        value = values[index]
        found.append((axis, None if value is None else sign * value, point.sigmas[index]))
    return found


def add_given(network: NetworkData, books: Sequence[FieldBook], axes: str) -> list[Observation]:
    """Declare the points that the user entered, and return the coordinates that have a sigma.

    Of `axes`, one that the network holds fixed already stays as it is.
    """
    held = {name: point.fixed for name, point in network.points.items()}
    observed = []
    for book, entered in ((own, point) for own in books for point in own.given):
        point = network.points.get(entered.name) or Point(entered.name, line=entered.line)
        for axis, value, sigma in _by_axis(entered, network.frame):
            if value is None or axis not in axes or axis in held.get(point.id, ""):
                continue
            if axis in point.fixed and sigma is not None and getattr(point, axis) != value:
                raise InputError(
                    f"{book.file}, line {entered.line}: point {point.id} is fixed at other "
                    "coordinates already; keep one of the two records"
                )
            if axis not in point.fixed:
                point = _with_coordinate(point, axis, value)
            if sigma == 0:
                fixed = "".join(sorted({*point.fixed, axis}))
                point = replace(point, fixed=fixed, adjusted=point.adjusted.replace(axis, ""))
            elif sigma is not None:
                one = Observation(axis, (point.id,), value, sigma)
                observed.append(replace(one, line=entered.line, file=book.file))
        network.points[point.id] = point
    return observed


def _with_coordinate(point: Point, axis: str, value: float | None) -> Point:
    x, y, z = (value if axis == own else getattr(point, own) for own in "xyz")
    return replace(point, x=x, y=y, z=z)


def add_start_values(
    network: NetworkData, books: Sequence[FieldBook], values: Sequence[SightValue]
) -> None:
    """Take the stored coordinates that agree with the sights, unless others are given."""
    stored = {p.name: p for book in books for p in book.stored if p.name in network.points}
    figures, taken = _figures(values, stored), dict[str, list[str]]()
    for axes, agree in (("xy", _agree_in_plan), ("z", _agree_in_height)):
        if all(getattr(point, axes[0]) is None for point in network.points.values()):
            taken[axes] = _agreeing(figures, stored, agree)
        for name in taken.get(axes, ()):
            for axis, value, _ in _by_axis(stored[name], network.frame):
                if axis in axes:
                    network.points[name] = _with_coordinate(network.points[name], axis, value)
    what = {"xy": "plane coordinates", "z": "heights"}
    if used := [f"{what[axes]} of {listing(own, 3)}" for axes, own in taken.items() if own]:
        network.notes.append(
            f"the stored {' and the '.join(used)} fit the sights, and serve as start values; no "
            "stored point is control, which comes from --points"
        )
    elif stored:
        network.notes.append(
            f"the stored coordinates of {listing(stored, 3)} are not used; control comes from "
            "--points"
        )
    _add_start_height(network, books)


def _add_start_height(network: NetworkData, books: Sequence[FieldBook]) -> None:
    """Most start heights are 0 for every line, so only the first can count."""
    run = next((run for book in books for run in book.level_lines if run.setups), None)
    if run and all(point.z is None for point in network.points.values()):
        name = (run.setups[0].of("back") or run.setups[0].readings)[0].point
        if name in network.points:
            network.points[name] = replace(network.points[name], z=run.start_height)


def _figures(values: Sequence[SightValue], stored: dict[str, StoredPoint]) -> list[_Figure]:
    extents = measured_extents(values)
    figures: dict[Hashable, _Figure] = defaultdict(dict)
    for one in values:
        observation, sight = one
        if observation.kind == "direction" and (extent := extents.get(one.pointing)):
            own = figures[sight.file, sight.set]
            own[observation.points[0]] = 0j, 0.0
            rise = extent.rise + (sight.instrument_height or 0) - (sight.target_height or 0)
            own[sight.target] = cmath.rect(extent.level, observation.value), rise
    return [{name: own[name] for name in own if name in stored} for own in figures.values()]


def _agree_in_plan(a: StoredPoint, b: StoredPoint, step: complex, _: float) -> bool | None:
    if a.north is None or a.east is None or b.north is None or b.east is None:
        return None
    length = math.hypot(b.north - a.north, b.east - a.east)
    return length > 0 and abs(length - abs(step)) <= _NEAR + _NEAR_SHARE * length


def _agree_in_height(a: StoredPoint, b: StoredPoint, _: complex, rise: float) -> bool | None:
    if a.height is None or b.height is None:
        return None
    return a.height != b.height and abs(b.height - a.height - rise) <= _NEAR


def _agreeing(
    figures: Iterable[_Figure],
    stored: dict[str, StoredPoint],
    agree: Callable[[StoredPoint, StoredPoint, complex, float], bool | None],
) -> list[str]:
    """All points if none contradicts another; else those that agree once the worst are gone."""
    pairs = []
    for figure in figures:
        for a, b in combinations(list(figure)[:_MOST_COMPARED], 2):
            step, rise = figure[b][0] - figure[a][0], figure[b][1] - figure[a][1]
            if (fits := agree(stored[a], stored[b], step, rise)) is not None:
                pairs.append((a, b, fits))
    if pairs and all(fits for *_, fits in pairs):
        return [name for name, point in stored.items() if agree(point, point, 0j, 0.0) is not None]
    compared = {name for a, b, _ in pairs for name in (a, b)}
    while against := Counter(name for *ends, fits in pairs if not fits for name in ends):
        totals = Counter(name for *ends, _ in pairs for name in ends)
        worst = max(count / totals[name] for name, count in against.items())
        gone = {name for name, count in against.items() if count / totals[name] == worst}
        pairs = [pair for pair in pairs if gone.isdisjoint(pair[:2])]
    agreeing = list(dict.fromkeys(name for a, b, _ in pairs for name in (a, b)))
    # Among dummies, one pair may fit by chance.
    return agreeing if len(agreeing) > 2 or 2 * len(agreeing) > len(compared) else []
