"""What a monitoring result holds and lists, which is all that its JSON file needs."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jadjust.engine.reliability import ellipse_scale, error_ellipses
from jadjust.errors import InputError
from jadjust.network.adjustment.solution import each_row
from jadjust.network.model.series import Unusable
from jadjust.network.model.times import iso
from jadjust.studies.monitoring.adjustment.recognition import Held
from jadjust.studies.monitoring.analysis.congruence import critical, p_value
from jadjust.studies.monitoring.analysis.deformation import Baseline
from jadjust.studies.monitoring.assessment.gauges import Gauge, LimitLevel
from jadjust.studies.monitoring.assessment.verdicts import Judgement, NotJudged, Verdict
from jadjust.studies.monitoring.criteria import MonitoringCriteria
from jadjust.studies.monitoring.findings import Findings
from jadjust.studies.monitoring.record import CONVERGED, Displacement, EpochResult, Record, Test
from jadjust.studies.monitoring.settings import MonitoringSettings
from jadjust.studies.monitoring.velocity import Velocities


class Awaited(NamedTuple):
    """Why the last epoch of the record may not be the latest, and so decides nothing."""

    reason: str
    time: float  # an epoch from then on settles it; with NaN, any new epoch does


class Stored(NamedTuple):
    """What a state holds."""

    settings: MonitoringSettings
    criteria: MonitoringCriteria
    baseline: Baseline
    record: Record
    held: Held
    awaited: Awaited | None = None


class MonitoringFigures:
    """The attributes and lists of `ja.Monitoring`, which describes them."""

    def __init__(
        self,
        stored: Stored,
        notes: Sequence[str] = (),
        unusable: Sequence[Unusable] = (),
        added: Sequence[str] = (),
    ) -> None:
        self.settings, self.criteria, self.baseline, self.record, self.held = stored[:5]
        self._notes, self.unusable, self.added = list(notes), list(unusable), list(added)
        self.points, self.coordinates = self.baseline.names, self.record.coordinates
        self.converged, self.awaited = self.record.status == CONVERGED, stored.awaited
        self.joint: Velocities | None = None

    @cached_property
    def _findings(self) -> Findings:
        judgement = Judgement(self.settings, self.criteria, self.baseline, self.record)
        return Findings(judgement, self.awaited.reason if self.awaited else None)

    @property
    def _assessment(self) -> Judgement:
        return self._findings.assessment

    @cached_property
    def notes(self) -> list[str]:
        """The warnings."""
        return self._findings.notes + self._notes

    @property
    def verdict(self) -> Verdict:
        """Of the last epoch: "moved" if any point has, "stable" if all are, else "not-judged"."""
        return self._findings.verdict

    @property
    def verdicts(self) -> dict[str, Verdict | None]:
        """The same for each point. One that is held or retired has None."""
        return {name: verdict for name, (verdict, _) in self._findings.points.items()}

    @property
    def not_judged(self) -> list[NotJudged]:
        """The `id` and the `reason` of each point that the last epoch does not judge."""
        return self._findings.not_judged

    @property
    def accelerating(self) -> list[str]:
        """The points that have moved, and speed up."""
        return list(self._findings.accelerations)

    @property
    def gauges(self) -> dict[str, Gauge]:
        """Each point, axis and pair in the last epoch: its change, its recent rate, its limits."""
        return self._findings.gauges

    @property
    def limit_level(self) -> LimitLevel | None:
        """The worst `level` of the gauges; None without limits."""
        return self._findings.level

    @cached_property
    def times(self) -> np.ndarray:
        """Each epoch's time, as NumPy datetimes in UTC; NaT where unknown."""
        return (self.record.times * 1000).round().astype("datetime64[ms]")

    @cached_property
    def sigmas(self) -> np.ndarray:
        """Those of `coordinates`; a posteriori each epoch's own variance factor scales them."""
        record = self.record
        estimated = (record.dof > 0) & self.settings.aposteriori
        factor = np.where(estimated, record.chi_square / np.maximum(record.dof, 1), 1.0)
        factor = np.where(self._assessment.unchecked, self._assessment.level.factor, factor)
        return _sigmas(record.covariance, factor)

    @cached_property
    def displacements(self) -> np.ndarray:
        """The shifts of `coordinates` from the baseline."""
        return self._assessment.shifts.of(self.record)

    @cached_property
    def displacement_sigmas(self) -> np.ndarray:
        """Those of `displacements`, with the errors of both epochs."""
        return _sigmas(self._assessment.shifts.covariance, self._assessment.level.factor)

    @cached_property
    def statistics(self) -> np.ndarray:
        """Each point's test in each epoch, which is F-distributed if it has not moved."""
        return self._assessment.statistics

    @cached_property
    def moved(self) -> np.ndarray:
        """Whether each point is judged and fails its test, in each epoch."""
        return self._assessment.moved

    @cached_property
    def velocities(self) -> Velocities | None:
        """The slopes of the time series; None without times."""
        return self._findings.velocities

    @cached_property
    def epochs(self) -> list[EpochResult]:
        """Each epoch's adjustment and tests."""
        return list(self.each_epoch())

    def each_epoch(self) -> Iterator[EpochResult]:
        """`epochs` one at a time, which takes little memory."""
        from scipy.special import chdtrc

        record, names, alpha = self.record, np.array(self.points, object), self.settings.alpha
        found = self._assessment
        statistic = found.search_level.statistic(record.forms, record.ranks)
        dof = record.test_dof[:, None]
        limit, chance = critical(record.ranks, dof, alpha), p_value(statistic, record.ranks, dof)
        fit = chdtrc(np.where(record.dof > 0, record.dof, np.nan), record.chi_square)
        counts = np.stack([record.iterations, record.observations, record.dof, record.defect], 1)
        for k, variance_test in enumerate(each_row(record.chi_square, fit)):
            columns = (array[k].tolist() for array in (statistic, record.ranks, limit, chance))
            tests = (
                Test(value, rank, most, p, p >= alpha) if rank > 0 else None
                for value, rank, most, p in zip(*columns, strict=True)
            )
            head = (record.names[k], iso(record.times[k]), record.status[k], *counts[k].tolist())
            groups = (names[m[k]].tolist() for m in (record.in_datum, record.released, self.moved))
            notes = record.notes[k].split("\n") if record.notes[k] else []
            judged = (
                found.verdicts[k],
                found.epoch_reason(k),
                bool(found.poor[k]),
                bool(record.weak[k]),
            )
            yield EpochResult._make((*head, *variance_test, *tests, *groups, notes, *judged))

    @cached_property
    def latest(self) -> dict[str, Displacement]:
        """Each point's displacement in the last epoch that compares it with the baseline."""
        compared = np.isfinite(np.einsum("epii->epi", self._assessment.shifts.covariance)).any(2)
        last = len(compared) - 1 - compared[::-1].argmax(0)
        points = np.flatnonzero(compared.any(0))
        return {one.id: one for one in self.shifts(last[points], points)}

    def displacement(self, point: str, epoch: int = -1) -> Displacement:
        """One point's displacement, with its ellipse and its test.

        Args:
            point: Its name.
            epoch: The index of the epoch; by default the last.
        """
        if point not in self.points or not -len(self.record) <= epoch < len(self.record):
            raise InputError(
                f"there is no point {point!r}, or no epoch {epoch} among {len(self.record)}"
            )
        return next(self.shifts(np.array([epoch]), np.array([self.points.index(point)])))

    def detectable(self, epoch: int = -1) -> np.ndarray:
        """The displacement, in any direction, that each point's test finds 999 times in 1,000.

        Args:
            epoch: The index of the epoch; by default the last.
        """
        if not -len(self.record) <= epoch < len(self.record):
            raise InputError(f"there is no epoch {epoch} among {len(self.record)}")
        return self._assessment.detectable(epoch)

    def shifts(self, epochs: np.ndarray, points: np.ndarray) -> Iterator[Displacement]:
        """The displacements for pairs of indices.

        Args:
            epochs: The index of each pair's epoch.
            points: The index of each pair's point in `points`.
        """
        record, found, at = self.record, self._assessment, (epochs, points)
        covariance = found.shifts.covariance[at] * found.level.factor[epochs, None, None]
        chance = p_value(self.statistics[at], found.shifts.ranks[at], found.level.dof[epochs])
        rows = each_row(
            *self.displacements[at].T,
            *np.sqrt(np.einsum("nii->in", covariance).clip(0)),
            *error_ellipses(covariance),
            self.statistics[at],
            found.critical(epochs, found.shifts.ranks[at]),
            chance,
        )
        since, confidence = self.first_epochs, 1 - self.settings.alpha
        for epoch, point, row in zip(epochs, points, rows, strict=True):
            dof, moved = found.level.dof[epoch], bool(self.moved[epoch, point])
            scale = ellipse_scale(confidence, int(dof) if math.isfinite(dof) else None)
            names = (self.points[point], record.names[since[point]], record.names[epoch])
            yield Displacement._make((*names, *row, scale, moved))

    @cached_property
    def first_epochs(self) -> np.ndarray:
        """For each point, the index of the first epoch of its baseline."""
        return self._assessment.shifts.since


def _sigmas(covariance: np.ndarray, factor: np.ndarray) -> np.ndarray:
    variances = np.einsum("epii->epi", covariance) * factor[:, None, None]
    return np.sqrt(np.maximum(variances, 0.0, out=variances), out=variances)
