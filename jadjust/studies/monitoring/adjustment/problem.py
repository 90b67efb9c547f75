"""The one problem that all epochs of a series solve, each with its own numbers.

Its rows are the series' observations, then a pseudo-observation of each slot. An epoch uses those
of the parameters that it does not determine, and just enough others for a datum, so no member of
the batch is singular.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jadjust.engine.problem.definition import Problem
from jadjust.network.model import equations
from jadjust.network.model.data import NetworkData, axis_mask
from jadjust.network.model.series import Epoch, Series
from jadjust.network.model.table import NetworkTable
from jadjust.network.problem.definition import build_problem, diagonal_blocks


class SeriesProblem:
    """A series whose points are all adjusted, but for the coordinates in `fixed`.

    Attributes:
        count: The number of observations, which come before the pseudo-observations.
        slots, unknown: The slots of the parameters, as numbers and as a mask.
        given: The given value of each slot that is in use, or NaN.
        raised: The observations whose rise differs between epochs. Their rises end the argument.
    """

    def __init__(self, series: Series, fixed: Mapping[str, dict[str, float]]) -> None:
        from scipy.sparse import csr_array

        self.series = series
        self.table = table = NetworkTable(_with_fixed(series.network, fixed))
        self.count = len(table.values)
        every = np.ones(self.count, bool)
        in_use = table.slots_in_use(every) > 0
        self.unknown, self.given = in_use & table.adjusted, np.where(in_use, table.given, np.nan)
        self.slots, known = np.flatnonzero(self.unknown), np.flatnonzero(~self.unknown)
        self.raised, values = self._with_varying_rises(), np.nan_to_num(table.given)
        self.problem = build_problem(
            table, every, table.stacks, self.slots, known, values, self.raised, pinnable=True
        )
        entries = (np.ones(len(table.touched), np.float32), (table.touching, table.touched))
        self._touches = csr_array(entries, shape=(self.count, table.size))

    def correlated_as(self, epoch: Epoch) -> Problem:
        """The problem with this epoch's correlations."""
        ones = np.ones(self.problem.observed.size)
        blocks = diagonal_blocks(self.series.correlated(epoch), ones, ones > 0)
        return self.problem.replace(covariance=blocks) if blocks else self.problem

    def touched(self, present: np.ndarray) -> np.ndarray:
        """How many of each epoch's observations touch each slot."""
        return present.astype(np.float32) @ self._touches

    def touching(self, slots: np.ndarray) -> np.ndarray:
        """Which observations touch any of each epoch's slots."""
        return slots.astype(np.float32) @ self._touches.T > 0

    def undeclared(self, header: NetworkData) -> np.ndarray:
        """The observations that need a coordinate which is neither fixed nor adjusted here."""
        points = map(header.points.get, self.table.names)
        declared = axis_mask(point.fixed + point.adjusted if point else "" for point in points)
        return self.table.observations_of(self.table.mask(np.flatnonzero(~declared)))

    def oriented(self, starts: np.ndarray, values: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Slot values, one row or one for each epoch, with each epoch's own orientations."""
        found = np.broadcast_to(starts, (len(values), self.table.size)).copy()
        for stack in self.table.stacks:
            if stack.function is equations.direction:
                rows, (*ends, orientations) = stack.observations, stack.slots.T
                xa, ya, xb, yb = (starts[:, slots] for slots in ends)
                bearings = stack.constants[0] * np.arctan2(yb - ya, xb - xa)
                votes = np.where(present[:, rows], bearings - values[:, rows], np.nan)
                for slot in np.unique(orientations):
                    found[:, slot] = _median_angle(votes[:, orientations == slot])
        return found

    def _with_varying_rises(self) -> np.ndarray:
        """The observations of each stack in which some epoch has another rise than the first."""
        series, varies = self.series, np.zeros(self.count, bool)
        rises = np.array([one.to_dh - one.from_dh for one in series.network.observations])
        for epoch in {id(epoch.rises): epoch for epoch in series.epochs}.values():
            rows = series.row_of[epoch.columns]
            varies[rows] |= epoch.rises != rises[rows]
        stacks = [s for s in self.table.stacks if s.has_rise and varies[s.observations].any()]
        return np.array([row for stack in stacks for row in stack.observations], int)


def _with_fixed(network: NetworkData, fixed: Mapping[str, dict[str, float]]) -> NetworkData:
    points = dict(network.points)
    for name in points.keys() & fixed.keys():
        x, y, z = (fixed[name].get(axis, getattr(points[name], axis)) for axis in "xyz")
        points[name] = replace(points[name], x=x, y=y, z=z, fixed="".join(sorted(fixed[name])))
    return replace(network, points=points, correlated=[])


def _median_angle(votes: np.ndarray) -> np.ndarray:
    """Each row's median on the circle, leaving out NaN; 0 for a row of nothing else."""
    rows, counts = np.arange(len(votes)), np.isfinite(votes).sum(1)
    # The first median may be cut in two at 0; the second is taken around it.
    guess = np.sort(votes - math.tau * np.floor(votes / math.tau), axis=1)[rows, counts // 2]
    offsets = votes - guess[:, None]
    offsets -= math.tau * np.rint(offsets / math.tau)
    return np.nan_to_num(guess + np.sort(offsets, axis=1)[rows, counts // 2])
