"""Adjusts new epochs batch by batch, and compares each batch with the growing baseline."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jadjust.engine.batch.costs import Outlook, within
from jadjust.engine.jaxtools.dispatch import in_threads
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.status import Status
from jadjust.errors import InputError, NotSolvedError, listing
from jadjust.network.model.data import axis_mask
from jadjust.network.model.series import Epoch, Epochs, Series, headers
from jadjust.network.model.table import NetworkTable, point_slots
from jadjust.network.problem.motions import DatumMotions
from jadjust.network.problem.preparation import NO_UNKNOWNS
from jadjust.studies.monitoring.adjustment.batch import Adjuster, Solved
from jadjust.studies.monitoring.adjustment.problem import Determinacy, SeriesProblem
from jadjust.studies.monitoring.analysis import noise
from jadjust.studies.monitoring.analysis.deformation import (
    Baseline,
    EpochCoordinates,
    as_run,
    compare,
)
from jadjust.studies.monitoring.analysis.resection import (
    Resection,
    Sights,
    resect,
    resected_stations,
)
from jadjust.studies.monitoring.assessment.gauges import check_names
from jadjust.studies.monitoring.criteria import MonitoringCriteria, matches
from jadjust.studies.monitoring.joint import JointEpoch
from jadjust.studies.monitoring.record import CONVERGED, Record
from jadjust.studies.monitoring.settings import MonitoringSettings

MOST_POSITIONS = 30_000_000  # epochs times points in one result; each takes about 180 bytes
_MOST_STATIONS = 64  # each takes as much of every epoch as a point does
_USUAL_REACH = 100.0  # metres; it stands in for the size of a network that lacks coordinates
_AT_ONCE = 2  # while one batch is in the engine, the next is prepared
_ANY_NOISE = 1e12  # a variance factor with which every test passes


class _SolvedBatch(NamedTuple):
    """Adjusted epochs, with what they observed."""

    observed: np.ndarray
    solved: Solved


@dataclass
class Monitor:
    """`settings` and `baseline` grow with the epochs."""

    settings: MonitoringSettings
    criteria: MonitoringCriteria
    baseline: Baseline
    robust: Robust | None
    linearizer: Linearizer | None
    joint: bool
    for_joint: list[JointEpoch] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def run(
        self, given: Epochs, new: list[Epoch], old: Record, report: Callable[[float], object]
    ) -> Record:
        """The record of the `old` epochs and the `new` ones, in order of time."""
        all_series = list(given.series(new))
        self.record, done = self._room_for(new, all_series, old), len(old)
        report(0)
        for series in all_series:
            shared = SeriesProblem(series, self.settings.fixed, self.settings.corrections)
            adjuster, resections = self._adjuster(shared), self._resections(shared.table)
            begins = range(0, len(series.epochs), adjuster.size)
            parts = [(done + k, series.epochs[k : k + adjuster.size]) for k in begins]
            batches = within(Outlook(repeats=len(parts)), self._solved(adjuster, parts))
            for (first, part), batch in zip(parts, batches, strict=True):
                rows = self.record.part(slice(first, done := first + len(part)))
                self._note_adjustments(part, rows, batch.solved)
                adjusted = self._renumbered(adjuster, batch.solved)
                self._compare(adjusted, first, done)
                if resections:
                    resect(resections, self._sights(adjuster, part, batch, adjusted), rows)
                for k in np.flatnonzero(rows.status == CONVERGED).tolist() if self.joint else ():
                    own = part[k], batch.solved.weight_factors[k], batch.solved.values[k]
                    self.for_joint.append(JointEpoch(shared, *own))
                del adjusted  # the largest arrays, whose room the next batch can take
                report(done - len(old))
        record = self.record
        in_order = np.isnan(record.times).any() or (np.diff(record.times) >= 0).all()
        return record if in_order else record.part(np.argsort(record.times, kind="stable"))

    def _room_for(self, new: list[Epoch], all_series: list[Series], old: Record) -> Record:
        """Give the baseline the new points, and return `old` with room for them and the epochs."""
        settings = self.settings
        declared = dict.fromkeys(name for header in headers(new) for name in header.points)
        known = set(self.baseline.names)
        names = [n for n in declared if n not in known and not settings.ignores(n)]
        points, count = len(known) + len(names), len(old) + len(new)
        if points * count > MOST_POSITIONS:
            raise InputError(
                f"{count} epochs of {points} points are more than the limit of {MOST_POSITIONS} "
                "positions; ignore the points that are set up only once, or split the job"
            )
        self.baseline = self.baseline.with_points(names, settings)
        check_names(self.criteria, self.baseline.names)
        self._staying = {*settings.fixed, *filter(settings.reference_axes, self.baseline.names)}
        sighting = (resected_stations(s.network.observations, self._staying) for s in all_series)
        stations = list(dict.fromkeys([*settings.stations, *(n for own in sighting for n in own)]))
        if untested := stations[_MOST_STATIONS:]:
            self.notes.append(
                f"only {_MOST_STATIONS} stations are tested for scale, refraction and tilt, and "
                f"so not {listing(untested, 3)}"
            )
        self.settings = settings = replace(settings, stations=stations[:_MOST_STATIONS])
        record = old.enlarged(count, points, len(settings.stations), len(settings.pairs))
        rows = record.part(slice(len(old), None))
        rows.names[:], rows.times[:] = [e.name for e in new], [e.time for e in new]
        rows.notes[:] = ["\n".join(epoch.notes) for epoch in new]
        rows.parts[:] = [" ".join(map(str, epoch.parts)) for epoch in new]
        return record

    def _adjuster(self, shared: SeriesProblem) -> Adjuster:
        """Also sets `_slots`: this series' slot for each coordinate of the baseline."""
        table, names = shared.table, self.baseline.names
        if not len(shared.slots):
            raise NotSolvedError(NO_UNKNOWNS)
        if self.baseline.is_empty:
            least = _USUAL_REACH if np.isnan(shared.given[shared.slots]).any() else 1.0
            given = shared.given[: table.coordinates].reshape(-1, 3)
            # The start values of an ignored station may be in a frame of their own.
            compared = given[[not self.settings.ignores(name) for name in table.names]]
            placed = (np.isfinite(compared).any(0) == np.isfinite(given).any(0)).all()
            space = DatumMotions.around(compared if placed else given, least)
            self.baseline = replace(self.baseline, space=space)
        # The last slot stands for a point that the series lacks.
        numbers = np.array([table.numbers.get(name, -1) for name in names])
        self._slots = np.where(numbers[:, None] >= 0, point_slots(numbers), table.size - 1)
        candidates = axis_mask((self.settings.candidates or {}).get(name, "") for name in names)
        tracked, reference = self._slots[self.baseline.tracked], table.mask(self._slots[candidates])
        determinacy = Determinacy(shared, self.baseline.space, self.linearizer)
        return Adjuster(determinacy, self.robust, tracked.ravel(), reference)

    def _resections(self, table: NetworkTable) -> list[Resection]:
        found, stations = (
            resected_stations(table.network.observations, self._staying),
            self.settings.stations,
        )
        return [
            Resection(table, found[name], k) for k, name in enumerate(stations) if name in found
        ]

    def _solved(
        self, adjuster: Adjuster, parts: list[tuple[int, Sequence[Epoch]]]
    ) -> Iterator[_SolvedBatch]:
        """Batches start from the baseline. Once that has every point, they need not wait for it."""

        def adjusted(job: tuple[int, Sequence[Epoch]]) -> _SolvedBatch:
            first, part = job
            observed = adjuster.series.table(part, "values", np.nan)
            rows = self.record.part(slice(first, first + len(part)))
            return _SolvedBatch(observed, adjuster.adjust(part, observed, rows))

        unknown = adjuster.shared.unknown[self._slots]
        for number, job in enumerate(parts):
            known = np.isfinite(self.baseline.coordinates) & unknown
            adjuster.start[self._slots[known]] = self.baseline.coordinates[known]
            if number and (known == unknown).all() and adjuster.has_starts:
                yield from in_threads(adjusted, parts[number:], _AT_ONCE)
                return
            yield adjusted(job)

    def _note_adjustments(self, part: Sequence[Epoch], record: Record, solved: Solved) -> None:
        """Record what these epochs held, and how their own adjustments went."""
        record.identity[:] = np.array([epoch.identity for epoch in part], np.uint64)
        record.content[:] = np.array([epoch.content for epoch in part], np.uint64)
        record.iterations[:], record.dof[:] = solved.iterations, solved.dof
        record.observations[:] = np.count_nonzero(solved.weight_factors, axis=1)
        record.chi_square[:], record.status[:] = solved.chi_square, CONVERGED
        for member in np.flatnonzero(solved.status).tolist():
            status = Status(int(solved.status[member]))
            record.status[member] = status.label
            record.remark(member, status.message)
        for member in np.flatnonzero(np.isnan(solved.values)[:, self._slots].all((1, 2))).tolist():
            record.status[member] = "empty"
            record.remark(member, "no point is determined")

    def _renumbered(self, adjuster: Adjuster, solved: Solved) -> EpochCoordinates:
        """The solutions, with the points of the baseline in place of those of the series."""
        shared, cross = adjuster.shared, adjuster.columns.expanded(solved.cross, solved.blocks)
        slots, unknown = self._slots, shared.unknown[self._slots]
        blocks = solved.blocks.take(slots[:, 0] // 3, axis=1, mode="clip")
        blocks[:, ~unknown.any(1)] = 0.0
        rows, columns = np.flatnonzero(unknown), np.flatnonzero(unknown[self.baseline.tracked])
        cross = cross[:, as_run(np.searchsorted(shared.slots, slots[unknown]))]
        if cross.shape[1:] != self.baseline.cross.shape:
            whole = np.zeros((len(blocks), *self.baseline.cross.shape))
            whole[:, rows[:, None], columns] = cross
            cross = whole
        places, given = solved.values.take(slots, 1), np.where(unknown, shared.given[slots], np.nan)
        misfits = np.zeros((len(blocks), len(self.baseline.tracked), 3))
        turns = np.tile(np.eye(3), (len(blocks), 1, 1))
        return EpochCoordinates(places, blocks, cross, solved.motions, given, misfits, turns)

    def _compare(self, adjusted: EpochCoordinates, first: int, end: int) -> None:
        """Compare the record's epochs from `first` to `end` with the baseline."""
        settings, known = self.settings, self.record.part(slice(end))
        poor = noise.poor_fits(known, settings.aposteriori)
        good = (known.status == CONVERGED) & ~poor
        order = np.arange(end)
        founding = good & (order >= np.count_nonzero(known.founded, axis=1).argmax())
        chi_square, dof = noise.pooled(
            known, order == (founding if founding.any() else good).argmax(), poor
        )
        rows, renewed = known.part(slice(first, end)), self._renewed(good, first)
        unchecked = None
        if (good & (dof == 0))[first:].any():
            # The series shows its noise only once it is in one datum.
            begin = max(first - noise.NOISE_EPOCHS, 0)
            trial = known.part(np.arange(begin, end))
            own = trial.part(slice(first - begin, None))
            own.factor[:] = _ANY_NOISE
            compare(self.baseline, settings, deepcopy(adjusted), own, poor[first:], renewed)
            unchecked = noise.series_noise(
                trial, settings.references(self.baseline.names), settings
            )
        rows.factor[:], rows.test_dof[:], _ = noise.level(
            chi_square[first:], dof[first:], unchecked, settings
        )
        self.baseline = compare(self.baseline, settings, adjusted, rows, poor[first:], renewed)

    def _renewed(self, good: np.ndarray, first: int) -> np.ndarray:
        """Of the `good` epochs from `first` on, the one that begins a new reference prism.

        It would otherwise never hold the datum again.
        """
        record, renewed = self.record, np.zeros((len(good) - first, len(self.baseline.names)), bool)
        for pattern, when in self.criteria.resets:
            after = self.criteria.from_on(record, when)
            for point, name in enumerate(self.baseline.names):
                replaced = name in self._staying and matches(name, [pattern])
                if replaced and not record.founded[after, point].any():
                    waiting = (after[: len(good)] & good)[first:]
                    renewed[waiting.argmax(), point] |= waiting.any()
        return renewed

    def _sights(
        self,
        adjuster: Adjuster,
        part: Sequence[Epoch],
        batch: _SolvedBatch,
        adjusted: EpochCoordinates,
    ) -> Sights:
        table, solved = adjuster.table, batch.solved
        values = np.where(table.fixed[None], table.given[None], solved.values)
        misfits = np.zeros(values.shape)
        misfits[:, self._slots[self.baseline.tracked]] = adjusted.misfits
        numbers = adjuster.numbers(part, "sigmas", 1.0), adjuster.numbers(part, "rises", 0.0)
        return Sights(
            batch.observed, *numbers, solved.weight_factors, values, misfits, adjusted.turns
        )
