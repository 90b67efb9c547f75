"""Assembles the network again in other ways if a blunder has bent the first result."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from jadjust.network.starts.figures.assembly import Assembly
from jadjust.network.starts.fitting.misfit import Misfit, cauchy_loss
from jadjust.network.starts.geometry.figure import Geometry, SurveyFigure
from jadjust.network.starts.geometry.fix import Position
from jadjust.network.starts.observed.ties import DirectionSet, Ties

_ORDERS = 4  # random orders in which the points are tried
# Further attempts may place about this many points in all; each costs a few more to set up.
_BUDGET, _OVERHEAD = 4000, 10
# A misclosure of this many radians, or this share of its sight, is more than rough starts cause.
_GROSS = 0.03
_ROUGH_SHARE = 4  # building again without the rough points may place this many for each new one
_STRAINED_EACH, _STRAINED_EXTRA = 2, 50  # with a higher cost, for each tie and in all, most are off


def best_assembly(
    geometry: Geometry[Position], known: dict[int, Position], rough: set[int], points: list[int]
) -> Assembly[Position]:
    """The first attempt in which at most one line is grossly off, or else the best fitting.

    `rough` are those of the known points whose coordinates may be mere approximations.
    """
    ranked: list[tuple[int, float, int, Assembly[Position]]] = []
    attempts = _attempts(geometry, known, rough, points)
    for assembly in islice(attempts, 2 + _BUDGET // (len(points) + _OVERHEAD)):
        # An attempt that left out a sight is judged with it.
        total, bent, strained = _strain(assembly.main, geometry.ties)
        attempt = (-len(assembly.main.at), total, len(ranked), assembly)
        ranked.append(attempt)
        if strained and rough and len(ranked) == 1:
            continue
        if not bent and attempt is min(ranked):
            break
    return min(ranked)[-1]


def _attempts(
    geometry: Geometry[Position], known: dict[int, Position], rough: set[int], points: list[int]
) -> Iterator[Assembly[Position]]:
    """From the known points; from the fixed ones; from random places; without each sight."""
    yield Assembly(geometry, dict(known)).build(points)
    if 0 < len(rough) < _BUDGET + _ROUGH_SHARE * len(points):
        firm = {point: place for point, place in known.items() if point not in rough}
        shape = Assembly(geometry, firm).build([*points, *sorted(rough)])
        yield shape.with_approximations({point: known[point] for point in rough}, points)
    random = np.random.default_rng(0)
    for _ in range(_ORDERS):
        order = random.permutation(points).tolist()
        yield Assembly(geometry, dict(known)).build(order, local_first=True)
    if geometry.dimensions == 2 and len(points) < _BUDGET**0.5:
        for ties in _all_but_one(geometry.ties):
            yield Assembly(type(geometry)(ties), dict(known)).build(points)


def _all_but_one(ties: Ties) -> Iterator[Ties]:
    """The ties without each direction, and then without each line, in turn."""
    for directions in ties.sets:
        others = [other for other in ties.sets if other is not directions]
        for left_out in list(directions.readings)[len(directions.readings) == 2 :]:
            rest = {target: r for target, r in directions.readings.items() if target != left_out}
            yield Ties(ties.count, ties.lines, [*others, DirectionSet(directions.station, rest)])
    for line in ties.lines:
        yield Ties(ties.count, [other for other in ties.lines if other is not line], ties.sets)


def _strain(figure: SurveyFigure[Position], every: Ties) -> tuple[float, bool, bool]:
    """The cost of the new points' ties; whether several are grossly off; whether most are off."""
    ties = every.touching(figure.at.keys() - figure.held, figure.at.__contains__)
    if not ties:
        return 0.0, False, False
    misfit = Misfit(ties)
    xyz = figure.coordinates(misfit.points)
    misclosures, tolerances = np.abs(misfit.misclosures(xyz)), misfit.tolerances(xyz)
    limits = _GROSS * np.where(misfit.angular, 1.0, misfit.sights(xyz)) + tolerances
    rows = np.flatnonzero(misclosures > limits)
    gross = [set(ends) for ends in misfit.ends[rows].tolist()]
    # One bad direction spoils the two angles on either side of it.
    one_sight = len(gross) == 2 and len(gross[0] & gross[1]) > 1 and misfit.angular[rows].all()
    total = float(cauchy_loss(misclosures / tolerances))
    strained = total > _STRAINED_EACH * len(ties) + _STRAINED_EXTRA
    return total, len(gross) > 1 and not one_sight, strained
