"""Velocities from one adjustment of all epochs, in which points move as x₀ + v·(t − t₀).

It is an ordinary network whose kinds of observation take velocities as extra unknowns.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadjust.engine.problem.covariance import lowered_correlations
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.errors import InputError, NotSolvedError, quietly
from jadjust.frame import Frame
from jadjust.network.adjustment.result import adjust
from jadjust.network.model.data import Correlated, Observation, Point
from jadjust.network.model.exclusions import by_reason
from jadjust.network.model.kinds import Kind
from jadjust.network.model.series import Epoch
from jadjust.network.model.table import Equation
from jadjust.network.model.times import YEAR
from jadjust.network.network import Network
from jadjust.studies.monitoring.adjustment.problem import SeriesProblem
from jadjust.studies.monitoring.analysis.deformation import Baseline
from jadjust.studies.monitoring.analysis.noise import level
from jadjust.studies.monitoring.record import Record
from jadjust.studies.monitoring.settings import MonitoringSettings
from jadjust.studies.monitoring.similarity import align, moving
from jadjust.studies.monitoring.velocity import Velocities, tested

MOST_OBSERVATIONS = 1_000_000  # each becomes a Python object, and a row of one sparse problem


class JointEpoch(NamedTuple):
    """An epoch with the weight factors and the slot values that its own adjustment gave it."""

    shared: SeriesProblem
    epoch: Epoch
    weight_factors: np.ndarray
    values: np.ndarray


def check_joint(epochs: Sequence[Epoch]) -> None:
    """Refuse epochs that cannot be adjusted as one, before any work is done."""
    if len(epochs) < 2 or any(math.isnan(epoch.time) for epoch in epochs):
        raise InputError("a joint adjustment needs two epochs or more, each with a time")
    if (count := sum(len(epoch.values) for epoch in epochs)) > MOST_OBSERVATIONS:
        raise InputError(
            f"{count} observations are more than the {MOST_OBSERVATIONS} of a joint "
            "adjustment; give fewer epochs, or use the velocities of the time series"
        )


class JointAdjustment:
    """Builds the one network from a finished analysis of its epochs, and adjusts it."""

    def __init__(self, settings: MonitoringSettings, baseline: Baseline, record: Record) -> None:
        self.settings, self.baseline, self.record = settings, baseline, record
        self.network = Network(frame=Frame(settings.axes, settings.clockwise), aposteriori=False)
        self._repeated = np.isfinite(record.coordinates).sum(0) > 1
        self._rates: dict[tuple[str, str], str] = {}  # the unknown of each point's moving axis

    def solve(
        self, epochs: Sequence[JointEpoch], linearizer: Linearizer | None, notes: list[str]
    ) -> Velocities:
        """The velocities of the baseline's points. What is left out is added to `notes`."""
        self._add_points()
        for number, part in enumerate(epochs):
            self._add_epoch(part, number, (part.epoch.time - epochs[0].epoch.time) / YEAR)
        with quietly():
            joint = adjust(self.network, linearizer=linearizer)
        if not joint.converged:
            raise NotSolvedError(f"the joint adjustment did not converge: {joint.advice}")
        notes += [f"left out of the joint adjustment: {line}" for line in by_reason(joint.excluded)]
        shape = self._repeated.shape
        values, covariance = np.full(shape, np.nan), np.zeros((*shape, 3))
        for number, name in enumerate(self.baseline.names):
            rates = [self._rates.get((name, axis), "") for axis in "xyz"]
            values[number, self._repeated[number] & np.array([not rate for rate in rates])] = 0.0
            if axes := [k for k, rate in enumerate(rates) if rate in joint.unknowns]:
                values[number, axes] = [joint.unknowns[rates[k]].value for k in axes]
                covariance[number][np.ix_(axes, axes)] = joint.covariance(*(rates[k] for k in axes))
        scale = level(np.array(joint.chi_square), np.array(joint.dof), None, self.settings)
        return tested(values, covariance * scale.factor, scale.dof, joint.chi_square, joint.dof)

    def _add_points(self) -> None:
        """The points at the baseline. A coordinate that several epochs determine may move."""
        settings, record, points = self.settings, self.record, self.network.points
        # A reference point stands still if it did so in most epochs, and in its last one.
        judged = record.in_datum | record.released
        last = len(record) - 1 - judged[::-1].argmax(0)
        still = record.in_datum[last, np.arange(len(last))]
        still &= 2 * record.in_datum.sum(0) > judged.sum(0)
        for number, name in enumerate(self.baseline.names):
            fixed, place = settings.fixed.get(name, {}), self.baseline.coordinates[number]
            own = {a: v for a, v in zip("xyz", place.tolist(), strict=True) if not math.isnan(v)}
            adjusted = "".join(axis for axis in own if axis not in fixed)
            axes = settings.reference_axes(name) or "xyz"
            datum = "".join(axis for axis in adjusted if still[number] and axis in axes)
            if own or fixed:
                x, y, z = map((own | fixed).get, "xyz")
                points[name] = Point(name, x, y, z, "".join(fixed), adjusted, datum)
            for axis in adjusted:
                if self._repeated[number, "xyz".index(axis)] and axis not in datum:
                    self._rates[name, axis] = f"velocity {axis} of {name}"

    def _add_epoch(self, part: JointEpoch, number: int, years: float) -> None:
        """Its observations, each with a kind that moves the points for these `years`."""
        network, table, series = self.network, part.shared.table, part.shared.series
        used = part.weight_factors > 0
        names, unknowns = self._add_own_unknowns(part, number)
        observations = series.observations(part.epoch, used)
        for stack in table.stacks:
            width = sum(map(len, stack.axes))
            kind = f"moving {getattr(stack.function, '__name__', 'kind')} {id(stack.function)}"
            angular = bool(table.angular[stack.observations[0]])
            network.kinds[kind] = Kind(kind, _moving(stack.function, width), stack.axes, angular)
            for k in np.flatnonzero(used[stack.observations]).tolist():
                row, slots = int(stack.observations[k]), stack.slots[k].tolist()
                one, constants = observations[row], [float(c[k]) for c in stack.constants]
                if stack.has_rise:
                    constants[0] = one.to_dh
                rates = [self._rates.get((names[s // 3], "xyz"[s % 3]), "") for s in slots[:width]]
                points = tuple(names[table.numbers[name]] for name in one.points)
                sigma = one.sigma / math.sqrt(part.weight_factors[row])
                extras = (*(unknowns.get(slot, "") for slot in slots[width:]), *rates)
                observations[row] = Observation(
                    kind, points, one.value, sigma, unknowns=extras, constants=(years, *constants)
                )
        for block in series.correlated(part.epoch):
            if (kept := used[block.first : block.rows.stop]).sum() > 1:
                first = len(network.observations) + int(used[: block.first].sum())
                factors = part.weight_factors[block.first : block.rows.stop]
                lowered = lowered_correlations(block.covariance, factors, self.settings.rule)
                network.correlated.append(
                    Correlated(first, np.asarray(lowered)[np.ix_(kept, kept)])
                )
        network.observations += observations.values()

    def _add_own_unknowns(self, part: JointEpoch, number: int) -> tuple[list[str], dict[int, str]]:
        """Ignored points, orientations and extra unknowns belong to one epoch alone.

        Returns the joint network's names for the table's points, and for its other slots.
        """
        table, start = part.shared.table, self._start(part)
        names, determined = list(table.names), np.isfinite(part.values)
        present = table.names_of((determined | table.fixed)[: table.coordinates])
        if ignored := list(filter(self.settings.ignores, present)):
            points = table.points_at(start)
            for name in ignored:
                names[table.numbers[name]] = own = f"{name} in epoch {number}"
                self.network.points[own] = replace(points[name], id=own)
        slots = [slot for slot in range(table.coordinates, table.size - 1) if determined[slot]]
        unknowns = {slot: f"unknown {slot} of epoch {number}" for slot in slots}
        self.network.unknowns |= {name: float(start[slot]) for slot, name in unknowns.items()}
        return names, unknowns

    def _start(self, part: JointEpoch) -> np.ndarray:
        """The epoch's own solution, moved into the common datum."""
        table, baseline, space = part.shared.table, self.baseline, self.baseline.space
        start = np.where(table.fixed, table.given, part.values)
        if len(baseline.motions) and not self.settings.fixed:
            common = self.record.coordinates[np.searchsorted(self.record.times, part.epoch.time)]
            places = dict(zip(baseline.names, common, strict=True))
            target = np.array([places.get(name, [np.nan] * 3) for name in table.names])
            own, mask = start[: table.coordinates].reshape(1, -1, 3), np.isfinite(target)
            motions = moving(space, baseline.motions, target, mask)[0]
            moved = align(space, own, np.arange(len(target)), target, mask[None], motions)[0]
            start[: table.coordinates] = moved.ravel()
        observed = part.shared.series.table([part.epoch], "values", np.nan)
        return part.shared.oriented(start[None], observed, part.weight_factors[None] > 0)[0]


@cache
def _moving(function: Equation, width: int) -> Equation:
    """`p` holds `width` coordinates, the function's other unknowns, then `width` velocities."""

    def in_motion(p: Array, years: Array, *constants: Array) -> ArrayLike:
        return function(p[: len(p) - width].at[:width].add(years * p[len(p) - width :]), *constants)

    return in_motion
