"""The result of `ja.epochs`."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jadjust.engine.reliability import ellipse_scale, error_ellipses
from jadjust.errors import InputError, listing
from jadjust.network.adjustment.solution import each_row
from jadjust.network.model.series import Unusable
from jadjust.network.model.times import iso
from jadjust.report.displayed import Displayed
from jadjust.studies.monitoring.analysis.baseline import Baseline
from jadjust.studies.monitoring.analysis.congruence import Level, critical, p_value
from jadjust.studies.monitoring.analysis.velocity import Velocities, regression
from jadjust.studies.monitoring.document import document
from jadjust.studies.monitoring.record import CONVERGED, Record
from jadjust.studies.monitoring.settings import MonitoringSettings


class Test(NamedTuple):
    """A congruence test: whether a group of points has kept its shape since the baseline.

    Attributes:
        statistic: dᵀQ⁺d over `rank` and the variance factor; F-distributed if nothing moved.
        rank: The number of compared coordinates, less the datum defect.
        critical: The largest statistic that passes, at the level alpha.
        p_value: The chance of a larger statistic if nothing moved.
        passed: Whether `p_value` is at least alpha.
    """

    statistic: float
    rank: int
    critical: float
    p_value: float
    passed: bool


class EpochResult(NamedTuple):
    """One epoch's adjustment and its tests. A test is None where nothing could be tested.

    Attributes:
        name: Its label, file or time.
        time: ISO 8601 text in UTC, or None.
        status: "converged", "no-datum", "empty", or the reason why the engine stopped.
        iterations: How many its adjustment took.
        observations: How many of its observations were used.
        dof: Its degrees of freedom.
        defect: How many shifts, rotations and scales its observations leave open.
        chi_square: Its vᵀPv.
        variance_p_value: The chance of a larger `chi_square`.
        network_test: The congruence test of all points that it shares with the baseline.
        reference_test: That of the reference points.
        stable_test: That of the points in `datum`.
        datum: The points that it is fitted on.
        unstable: The reference points that were released.
        moved: The points that fail their own test.
        notes: What was left out or down-weighted, and why.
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
    """A point's shift between two epochs, in metres. What does not exist is None.

    Attributes:
        id: The point's name.
        since: The name of the epoch that first determined it.
        epoch: The name of the epoch that is compared with that one.
        dx, dy, dz: The shift along each axis.
        sx, sy, sz: Its standard deviations.
        major, minor: The half axes of its standard ellipse.
        major_angle: The angle of the major axis from +x towards +y, in radians.
        statistic: dᵀQ⁺d over its rank and the variance factor; F-distributed if the point stayed.
        critical: The largest statistic that passes, at the level alpha.
        p_value: The chance of a larger statistic if the point stayed.
        ellipse_scale: Scales the ellipse to the one that a point which stayed leaves with the
            chance alpha.
        moved: Whether `statistic` exceeds `critical`.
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
    """The result of `ja.epochs`: all epochs in one datum, and what moved.

    Arrays run over the epochs in order of time, then `points`, then x, y and z. They are NaN where
    a point was not determined. `print` gives a summary, and `ja.save_state` keeps the result for
    later epochs.

    Attributes:
        points: The names of the points that are compared.
        coordinates: The adjusted coordinates, in metres.
        converged: For each epoch, whether it was adjusted and compared.
        joint: The velocities from one adjustment of all epochs, if that was asked for.
        added: The names of the epochs that this call adjusted.
        unusable: The `name` and `reason` of each epoch that could not be read.
        notes: The warnings.
        settings, baseline, record: What a saved state holds. Their contents are internal.

    Example:
        >>> import jadjust as ja
        >>> loop = ja.Network(aposteriori=False)
        >>> loop.add_point("B", z=100.0, fix="z")
        >>> loop.add_point("M", adj="z")
        >>> loop.add_point("N", adj="z")
        >>> for start, end in ("BM", "MN", "NB"):
        ...     _ = loop.observe("dh", start, end, value=0.0, sigma=0.001)
        >>> result = ja.epochs(loop, observed=[[1.0, 1.0, -2.0], [0.99, 1.01, -2.0]])
        >>> shift = result.latest["M"]
        >>> round(shift.dz, 4), round(shift.sz, 4), shift.moved
        (-0.01, 0.0012, True)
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
        """Each epoch's time, as NumPy datetimes in UTC; NaT where unknown."""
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
        """The shifts of `coordinates` from each point's first epoch."""
        return self.coordinates - self.baseline.coordinates

    @cached_property
    def displacement_sigmas(self) -> np.ndarray:
        """Those of `displacements`, with the errors of both epochs."""
        return _sigmas(self.record.shift_covariance, self.record.factor)

    @cached_property
    def statistics(self) -> np.ndarray:
        """Each point's test in each epoch, which is F-distributed if it has not moved."""
        return self._level.statistic(self.record.point_forms, self.record.point_ranks)

    @cached_property
    def moved(self) -> np.ndarray:
        """Whether each point fails its test in each epoch."""
        return self.statistics > self._critical

    @cached_property
    def velocities(self) -> Velocities | None:
        """The slopes of the time series; None without times."""
        return regression(self.record, self.baseline, self.settings)

    @cached_property
    def epochs(self) -> list[EpochResult]:
        """Each epoch's adjustment and tests."""
        return list(self.each_epoch())

    def each_epoch(self) -> Iterator[EpochResult]:
        """`epochs` one at a time, which takes little memory."""
        from scipy.special import chdtrc

        record, names, alpha = self.record, np.array(self.points, object), self.settings.alpha
        statistic, dof = self._level.statistic(record.forms, record.ranks), record.test_dof[:, None]
        limit, chance = critical(record.ranks, dof, alpha), p_value(statistic, record.ranks, dof)
        fit = chdtrc(np.where(record.dof > 0, record.dof, np.nan), record.chi_square)
        for k, (chi_square, variance_p_value) in enumerate(each_row(record.chi_square, fit)):
            columns = (array[k].tolist() for array in (statistic, record.ranks, limit, chance))
            network_test, reference_test, stable_test = (
                Test(value, rank, most, p, p >= alpha) if rank > 0 else None
                for value, rank, most, p in zip(*columns, strict=True)
            )
            yield EpochResult(
                name=record.names[k],
                time=iso(record.times[k]),
                status=record.status[k],
                iterations=int(record.iterations[k]),
                observations=int(record.observations[k]),
                dof=int(record.dof[k]),
                defect=int(record.defect[k]),
                chi_square=chi_square,
                variance_p_value=variance_p_value,
                network_test=network_test,
                reference_test=reference_test,
                stable_test=stable_test,
                datum=names[record.in_datum[k]].tolist(),
                unstable=names[record.released[k]].tolist(),
                moved=names[self.moved[k]].tolist(),
                notes=record.notes[k].split("\n") if record.notes[k] else [],
            )

    @cached_property
    def latest(self) -> dict[str, Displacement]:
        """Each point's displacement in the last epoch that compares it with its first."""
        compared = np.isfinite(self.record.shift_covariance[..., range(3), range(3)]).any(2)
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

    def shifts(self, epochs: np.ndarray, points: np.ndarray) -> Iterator[Displacement]:
        """The displacements for pairs of indices.

        Args:
            epochs: The index of each pair's epoch.
            points: The index of each pair's point in `points`.
        """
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
        for epoch, point, row in zip(epochs, points, rows, strict=True):
            dof, moved = record.test_dof[epoch], bool(self.moved[epoch, point])
            scale = ellipse_scale(confidence, int(dof) if math.isfinite(dof) else None)
            names = (self.points[point], record.names[since[point]], record.names[epoch])
            yield Displacement._make((*names, *row, scale, moved))

    @cached_property
    def first_epochs(self) -> np.ndarray:
        """For each point, the index of the epoch that its displacements are measured from."""
        return self.record.founded.argmax(0)

    def to_dict(self) -> dict[str, Any]:
        """What `jadjust epochs --json` writes."""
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
