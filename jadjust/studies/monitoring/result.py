"""The result of `ja.epochs`."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jadjust.engine.reliability import ellipse_scale, error_ellipses
from jadjust.errors import InputError
from jadjust.network.adjustment.solution import each_row
from jadjust.network.model.exclusions import listing
from jadjust.network.model.series import Unusable
from jadjust.network.model.times import iso
from jadjust.report.displayed import Displayed
from jadjust.studies.monitoring.analysis.baseline import Baseline
from jadjust.studies.monitoring.analysis.congruence import Level, critical, p_value
from jadjust.studies.monitoring.analysis.deformation import CONVERGED
from jadjust.studies.monitoring.analysis.velocity import Velocities, regression
from jadjust.studies.monitoring.record import TESTS, Record
from jadjust.studies.monitoring.settings import MonitoringSettings


class Test(NamedTuple):
    """A congruence test. `statistic` is dᵀQ⁺d over `rank` and the variance factor."""

    statistic: float
    rank: int
    critical: float
    p_value: float
    passed: bool


class EpochResult(NamedTuple):
    """The tests are those of all common points, of the reference points and of the stable ones.

    `datum` lists the points that the epoch is fitted on, `unstable` the reference points that were
    released, and `moved` all that fail their own test. `variance_p_value` is the chance of a
    larger `chi_square`.
    """

    name: str
    time: str | None
    status: str
    iterations: int
    observations: int
    dof: int
    defect: int
    chi_square: float | None
    variance_p_value: float | None
    network_test: Test | None
    reference_test: Test | None
    stable_test: Test | None
    datum: list[str]
    unstable: list[str]
    moved: list[str]
    notes: list[str]


class Displacement(NamedTuple):
    """A point's shift from the epoch `since` to `epoch`, with its standard ellipse and its test.

    `ellipse_scale` gives the ellipse that a point which stayed leaves with the chance alpha.
    """

    id: str
    since: str
    epoch: str
    dx: float | None
    dy: float | None
    dz: float | None
    sx: float | None
    sy: float | None
    sz: float | None
    major: float | None
    minor: float | None
    major_angle: float | None
    statistic: float | None
    critical: float | None
    p_value: float | None
    ellipse_scale: float
    moved: bool


class Monitoring(Displayed):
    """Epochs in one datum. Arrays run over the epochs in order of time, `points`, and x, y, z.

    They are NaN where a point was not determined. `unusable` lists the epochs that could not be
    read, and `added` names those that this call adjusted.
    """

    def __init__(
        self,
        settings: MonitoringSettings,
        baseline: Baseline,
        record: Record,
        notes: list[str],
        unusable: list[Unusable],
        added: list[str],
    ) -> None:
        self.settings, self.baseline, self.record = settings, baseline, record
        self.notes, self.unusable, self.added = notes, unusable, added
        self.points, self.coordinates = baseline.names, record.coordinates
        self.converged = record.status == CONVERGED
        self.joint: Velocities | None = None

    def __repr__(self) -> str:
        failed = int((~self.converged).sum()) + len(self.unusable)
        trouble = f", {failed} NOT ADJUSTED" if failed else ""
        moved = listing([name for name, one in self.latest.items() if one.moved]) or "none"
        size = f"{len(self.record)} epochs{trouble}, {len(self.points)} points"
        return f"<Monitoring: {size}; moved: {moved}>"

    @cached_property
    def times(self) -> np.ndarray:
        """As NumPy datetimes in UTC; NaT where unknown."""
        return (self.record.times * 1000).round().astype("datetime64[ms]")

    @cached_property
    def sigmas(self) -> np.ndarray:
        """Those of `coordinates`; a posteriori each epoch's own variance factor scales them."""
        record = self.record
        estimated = (record.dof > 0) & self.settings.aposteriori
        factor = np.where(estimated, record.chi_square / np.maximum(record.dof, 1), 1.0)
        return _sigmas(record.covariance, factor)

    @cached_property
    def displacements(self) -> np.ndarray:
        """From each point's first epoch."""
        return self.coordinates - self.baseline.coordinates

    @cached_property
    def displacement_sigmas(self) -> np.ndarray:
        return _sigmas(self.record.shift_covariance, self.record.factor)

    @cached_property
    def statistics(self) -> np.ndarray:
        """Each point's test in each epoch, which is F-distributed if it has not moved."""
        return self._level.statistic(self.record.point_forms, self.record.point_ranks)

    @cached_property
    def moved(self) -> np.ndarray:
        return self.statistics > self._critical

    @cached_property
    def velocities(self) -> Velocities | None:
        """The slopes of the time series; None without times."""
        return regression(self.record, self.baseline, self.settings)

    @cached_property
    def epochs(self) -> list[EpochResult]:
        return list(self.each_epoch())

    def each_epoch(self) -> Iterator[EpochResult]:
        from scipy.special import chdtrc

        record, names, alpha = self.record, np.array(self.points, object), self.settings.alpha
        statistic, dof = self._level.statistic(record.forms, record.ranks), record.test_dof[:, None]
        limit, chance = critical(record.ranks, dof, alpha), p_value(statistic, record.ranks, dof)
        fit = chdtrc(np.where(record.dof > 0, record.dof, np.nan), record.chi_square)
        counts = np.column_stack(
            [record.iterations, record.observations, record.dof, record.defect]
        )
        for k, figures in enumerate(each_row(record.chi_square, fit)):
            columns = (array[k].tolist() for array in (statistic, record.ranks, limit, chance))
            tests = [
                Test(value, rank, most, p, p >= alpha) if rank > 0 else None
                for _, value, rank, most, p in zip(TESTS, *columns, strict=True)
            ]
            lists = (
                names[mask[k]].tolist() for mask in (record.in_datum, record.released, self.moved)
            )
            head = (record.names[k], iso(record.times[k]), record.status[k], *counts[k].tolist())
            notes = record.notes[k].split("\n") if record.notes[k] else []
            yield EpochResult._make((*head, *figures, *tests, *lists, notes))

    @cached_property
    def latest(self) -> dict[str, Displacement]:
        """Each point's displacement in the last epoch that compares it with its first."""
        compared = np.isfinite(self.record.shift_covariance[..., range(3), range(3)]).any(2)
        last = len(compared) - 1 - compared[::-1].argmax(0)
        points = np.flatnonzero(compared.any(0))
        return {one.id: one for one in self.shifts(last[points], points)}

    def displacement(self, point: str, epoch: int = -1) -> Displacement:
        """A point's displacement in the epoch of this index."""
        if point not in self.points or not -len(self.record) <= epoch < len(self.record):
            raise InputError(
                f"there is no point {point!r}, or no epoch {epoch} among {len(self.record)}"
            )
        return next(self.shifts(np.array([epoch]), np.array([self.points.index(point)])))

    def shifts(self, epochs: np.ndarray, points: np.ndarray) -> Iterator[Displacement]:
        """The displacements for pairs of indices."""
        record, at = self.record, (epochs, points)
        covariance = record.shift_covariance[at] * record.factor[epochs, None, None]
        chance = p_value(self.statistics[at], record.point_ranks[at], record.test_dof[epochs])
        rows = each_row(
            *self.displacements[at].T,
            *self.displacement_sigmas[at].T,
            *error_ellipses(covariance),
            self.statistics[at],
            self._critical[at],
            chance,
        )
        since, confidence = self.first_epochs, 1 - self.settings.alpha
        for epoch, point, row, moved in zip(
            epochs, points, rows, self.moved[at].tolist(), strict=True
        ):
            dof = record.test_dof[epoch]
            scale = ellipse_scale(confidence, int(dof) if math.isfinite(dof) else None)
            names = (self.points[point], record.names[since[point]], record.names[epoch])
            yield Displacement._make((*names, *row, scale, moved))

    @cached_property
    def first_epochs(self) -> np.ndarray:
        """For each point, the index of the epoch that its displacements are measured from."""
        return self.record.founded.argmax(0)

    def to_dict(self) -> dict[str, Any]:
        """What `jadjust epochs --json` writes."""
        from jadjust.studies.monitoring.document import document

        return {k: list(v) if isinstance(v, Iterator) else v for k, v in document(self).items()}

    @property
    def _level(self) -> Level:
        return Level(self.record.factor, self.record.test_dof, self.settings.alpha)

    @cached_property
    def _critical(self) -> np.ndarray:
        dofs, inverse = np.unique(self.record.test_dof, return_inverse=True)
        table = critical(np.arange(4)[None], dofs[:, None], self.settings.alpha)
        return table[inverse[:, None], self.record.point_ranks]


def _sigmas(covariance: np.ndarray, factor: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.einsum("epii->epi", covariance), 0.0) * factor[:, None, None])
