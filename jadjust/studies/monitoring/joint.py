"""All epochs as one adjustment, in which points move uniformly: x(t) = x₀ + v·(t − t₀).

It is an ordinary network whose kinds of observation take velocities as extra unknowns.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError
from jadjust.frame import Frame
from jadjust.network.adjustment.result import adjust
from jadjust.network.model.data import Correlated, Observation, Point
from jadjust.network.model.exclusions import by_reason
from jadjust.network.model.kinds import Kind
from jadjust.network.model.series import Epoch
from jadjust.network.model.times import YEAR
from jadjust.network.network import Network
from jadjust.studies.monitoring.adjustment.determinacy import Design
from jadjust.studies.monitoring.adjustment.problem import RISING
from jadjust.studies.monitoring.analysis.deformation import CONVERGED
from jadjust.studies.monitoring.analysis.velocity import Velocities
from jadjust.studies.monitoring.similarity import moving

if TYPE_CHECKING:
    from jadjust.studies.monitoring.adjustment.batch import Solved
    from jadjust.studies.monitoring.record import Record
    from jadjust.studies.monitoring.result import Monitoring

MOST_OBSERVATIONS = 1_000_000


@cache
def _moving(function: Callable[..., Any], width: int) -> Callable[..., Any]:
    """`p` holds `width` coordinates, the function's other unknowns, then `width` velocities."""

    def in_motion(p: Any, years: Any, *constants: Any) -> Any:
        return function(p[: len(p) - width].at[:width].add(years * p[len(p) - width :]), *constants)

    return in_motion


class JointAdjustment:
    def __init__(self, epochs: Sequence[Epoch]) -> None:
        if len(epochs) < 2 or any(math.isnan(epoch.time) for epoch in epochs):
            raise InputError("a joint adjustment needs two epochs or more, each with a time")
        if (count := sum(len(epoch.values) for epoch in epochs)) > MOST_OBSERVATIONS:
            raise InputError(
                f"{count} observations are more than the {MOST_OBSERVATIONS} of a joint "
                "adjustment; give fewer epochs, or use the velocities of the time series"
            )
        self._epochs: list[tuple[Design, Epoch, np.ndarray, np.ndarray]] = []
        self._rates: dict[tuple[str, str], str] = {}

    def add(self, design: Design, epochs: Sequence[Epoch], solved: Solved, record: Record) -> None:
        """The observations come in with the weights that their own epoch gave them."""
        for member in np.flatnonzero(record.status == CONVERGED).tolist():
            self._epochs.append(
                (design, epochs[member], solved.weights[member], solved.values[member])
            )

    def solve(self, result: Monitoring, linearizer: Any) -> Velocities:
        often = np.isfinite(result.coordinates).sum(0) > 1
        network = self._points(result, often)
        for number, parts in enumerate(self._epochs):
            self._observe(network, result, number, *parts)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotConvergedWarning)
            joint = adjust(network, linearizer=linearizer)
        if not joint.converged:
            raise NotSolvedError(f"the joint adjustment did not converge: {joint.advice}")
        left_out = by_reason(joint.excluded)
        result.notes += [f"left out of the joint adjustment: {line}" for line in left_out]
        values, covariance = np.full(often.shape, np.nan), np.zeros((*often.shape, 3))
        for number, name in enumerate(result.points):
            rates = [self._rates.get((name, axis), "") for axis in "xyz"]
            axes = [k for k, rate in enumerate(rates) if rate in joint.unknowns]
            values[number, often[number] & np.array([not rate for rate in rates])] = 0.0
            if axes:
                values[number, axes] = [joint.unknowns[rates[k]].value for k in axes]
                covariance[number][np.ix_(axes, axes)] = joint.covariance(*(rates[k] for k in axes))
        figures = (joint.chi_square, joint.dof, result.settings.aposteriori)
        return Velocities.tested(values, covariance, *figures)

    def _points(self, result: Monitoring, often: np.ndarray) -> Network:
        """The points at the baseline. A coordinate that is `often` determined may move."""
        settings, record = result.settings, result.record
        # A reference point stands still if it did so in most epochs, and in its last one.
        judged = record.in_datum | record.released
        last = len(record) - 1 - judged[::-1].argmax(0)
        still = record.in_datum[last, np.arange(len(last))]
        still &= 2 * record.in_datum.sum(0) > judged.sum(0)
        network = Network(frame=Frame(settings.axes, settings.clockwise), aposteriori=False)
        for number, name in enumerate(result.points):
            fixed, place = settings.fixed.get(name, {}), result.baseline.coordinates[number]
            own = {a: v for a, v in zip("xyz", place.tolist(), strict=True) if not math.isnan(v)}
            adjusted = "".join(axis for axis in own if axis not in fixed)
            axes = settings.reference_axes(name) or "xyz"
            datum = "".join(axis for axis in adjusted if still[number] and axis in axes)
            if own or fixed:
                x, y, z = map((own | fixed).get, "xyz")
                network.points[name] = Point(name, x, y, z, "".join(fixed), adjusted, datum)
            for axis in adjusted:
                if often[number, "xyz".index(axis)] and axis not in datum:
                    self._rates[name, axis] = f"velocity {axis} of {name}"
        return network

    def _observe(
        self,
        network: Network,
        result: Monitoring,
        number: int,
        design: Design,
        epoch: Epoch,
        weights: np.ndarray,
        values: np.ndarray,
    ) -> None:
        """Orientations, extra unknowns and ignored points belong to this epoch alone."""
        table, series, used = design.table, design.series, weights > 0
        start, names = self._start(result, design, epoch, used, values), list(table.names)
        for point, name in enumerate(table.names):
            slots = 3 * point + np.arange(3)
            if (
                result.settings.ignores(name)
                and (np.isfinite(values[slots]) | table.fixed[slots]).any()
            ):
                names[point] = f"{name} in epoch {number}"
                x, y, z = (None if v != v else v for v in start[slots].tolist())
                network.points[names[point]] = replace(
                    table.network.points[name], id=names[point], x=x, y=y, z=z
                )
        own = {
            slot: f"unknown {slot} of epoch {number}"
            for slot in range(table.coordinates, table.size - 1)
            if np.isfinite(values[slot])
        }
        network.unknowns |= {name: float(start[slot]) for slot, name in own.items()}
        years = (epoch.time - self._epochs[0][1].time) / YEAR
        observations = series.observations(epoch, used)
        for stack in table.stacks:
            width = sum(map(len, stack.axes))
            label = f"moving {getattr(stack.function, '__name__', 'kind')} {id(stack.function)}"
            angular = bool(table.angular[stack.observations[0]])
            network.kinds[label] = Kind(label, _moving(stack.function, width), stack.axes, angular)
            for k in np.flatnonzero(used[stack.observations]).tolist():
                row, slots = int(stack.observations[k]), stack.slots[k].tolist()
                one, constants = observations[row], [float(c[k]) for c in stack.constants]
                if stack.function in RISING:
                    constants[0] = one.to_dh
                rates = [self._rates.get((names[s // 3], "xyz"[s % 3]), "") for s in slots[:width]]
                observations[row] = Observation(
                    label,
                    tuple(names[table.numbers[name]] for name in one.points),
                    one.value,
                    one.sigma / math.sqrt(weights[row]),
                    unknowns=(*(own.get(slot, "") for slot in slots[width:]), *rates),
                    constants=(years, *constants),
                )
        for block in series.correlated(epoch):
            if (kept := used[block.first : block.rows.stop]).sum() > 1:
                first = len(network.observations) + int(used[: block.first].sum())
                network.correlated.append(Correlated(first, block.covariance[np.ix_(kept, kept)]))
        network.observations += observations.values()

    def _start(
        self, result: Monitoring, design: Design, epoch: Epoch, used: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """The epoch's own solution, moved into the common datum."""
        table, baseline = design.table, result.baseline
        start = np.where(table.fixed, table.given, values)
        common = result.record.coordinates[np.searchsorted(result.record.times, epoch.time)]
        target = np.full((len(table.names), 3), np.nan)
        for name, place in zip(baseline.names, common, strict=True):
            if name in table.numbers:
                target[table.numbers[name]] = place
        if len(baseline.motions) and not result.settings.fixed:
            own, mask = start[None, : table.coordinates].reshape(1, -1, 3), np.isfinite(target)
            motions = moving(
                baseline.motions, baseline.space.fields(target, baseline.motions)[mask]
            )[0]
            moved = baseline.space.align(own, np.arange(len(target)), target, mask[None], motions)
            start[: table.coordinates] = moved[0].ravel()
        observed = design.series.table([epoch], "values", np.nan)
        return design.oriented(start[None], observed, used[None])[0]
