"""Assembles the network again in other ways if a blunder has bent the first result."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from jadjust.network.starts.assembly import Assembly
from jadjust.network.starts.figure import Figure, Geometry
from jadjust.network.starts.misfit import Misfit, cost
from jadjust.network.starts.plane import Plane
from jadjust.network.starts.ties import Bundle, Ties

_ORDERS = 4
# Further attempts may place about this many points in all.
_BUDGET = 4000
# A misclosure of this many radians, or this share of its sight, is more than rough starts cause.
_GROSS = 0.03


def best_assembly(
    geometry: Geometry, known: dict[int, Any], rough: set[int], points: list[int]
) -> Assembly:
    """The first attempt in which at most one line is grossly off, or else the best fitting.

    `rough` are those of the known points whose coordinates may be mere approximations.
    """
    ranked: list[tuple[int, float, int, Assembly]] = []
    attempts = _attempts(geometry, known, rough, points)
    for assembly in islice(attempts, 2 + _BUDGET // (len(points) + 10)):
        total, bent, strained = _strain(geometry, assembly.main)
        attempt = (-len(assembly.main.at), total, len(ranked), assembly)
        ranked.append(attempt)
        if strained and rough and len(ranked) == 1:
            continue
        if not bent and attempt is min(ranked):
            break
    return min(ranked)[-1]


def _attempts(
    geometry: Geometry, known: dict[int, Any], rough: set[int], points: list[int]
) -> Iterator[Assembly]:
    """From the known points; from the fixed ones; from random places; without each sight."""
    yield Assembly(geometry, dict(known)).build(points)
    if 0 < len(rough) < _BUDGET + 4 * len(points):
        firm = {point: place for point, place in known.items() if point not in rough}
        shape = Assembly(geometry, firm).build([*points, *sorted(rough)])
        yield shape.lean_on({point: known[point] for point in rough}, points)
    random = np.random.default_rng(0)
    for _ in range(_ORDERS):
        order = random.permutation(points).tolist()
        yield Assembly(geometry, dict(known)).build(order, local_first=True)
    if isinstance(geometry, Plane) and len(points) < _BUDGET**0.5:
        for ties in _all_but_one(geometry.ties):
            yield Assembly(Plane(ties), dict(known)).build(points)


def _all_but_one(ties: Ties) -> Iterator[Ties]:
    count = len(ties.lines_at)
    for bundle in ties.bundles:
        others = [other for other in ties.bundles if other is not bundle]
        for left_out in list(bundle.readings)[len(bundle.readings) == 2 :]:
            rest = {target: r for target, r in bundle.readings.items() if target != left_out}
            yield Ties(count, ties.lines, [*others, Bundle(bundle.station, rest)])
    for line in ties.lines:
        yield Ties(count, [other for other in ties.lines if other is not line], ties.bundles)


def _strain(geometry: Geometry, figure: Figure) -> tuple[float, bool, bool]:
    """The cost of the new points' ties; whether several are grossly off; whether most are off."""
    ties = geometry.ties.touching(figure.at.keys() - figure.held, figure.at.__contains__)
    if not ties:
        return 0.0, False, False
    misfit = Misfit(ties)
    xyz = geometry.coordinates(figure, misfit.points)
    misclosures, tolerances = np.abs(misfit.misclosures(xyz)), misfit.tolerances(xyz)
    limits = _GROSS * np.where(misfit.angular, 1.0, misfit.sights(xyz)) + tolerances
    rows = np.flatnonzero(misclosures > limits)
    gross = [set(ends) for ends in misfit.ends[rows].tolist()]
    # One bad direction spoils the two angles on either side of it.
    one_sight = len(gross) == 2 and len(gross[0] & gross[1]) > 1 and misfit.angular[rows].all()
    total = float(cost(misclosures / tolerances))
    return total, len(gross) > 1 and not one_sight, total > 2 * len(ties) + 50
