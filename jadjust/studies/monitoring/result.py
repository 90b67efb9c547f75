"""The result of `ja.epochs`, and the plain data of its JSON file."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jadjust.engine.reliability import ellipse_scale, error_ellipses
from jadjust.errors import InputError, listing
from jadjust.network.adjustment.solution import each_row, with_none
from jadjust.network.model.series import Unusable, iso
from jadjust.report.displayed import Displayed
from jadjust.studies.monitoring.analysis.congruence import Level, critical, p_value
from jadjust.studies.monitoring.analysis.deformation import Baseline
from jadjust.studies.monitoring.record import CONVERGED, Displacement, EpochResult, Record, Test
from jadjust.studies.monitoring.settings import MonitoringSettings
from jadjust.studies.monitoring.velocity import Velocities, regression

FORMAT, VERSION = "jadjust-epochs", 1
_ELLIPSE = ["major", "minor", "major_angle"]
VELOCITY_KEYS = ["vx", "vy", "vz", "sx", "sy", "sz", *_ELLIPSE, "statistic", "p_value"]
_PLAIN_SETTINGS = ("description", "axes", "clockwise", "method", "alpha", "aposteriori")
_TESTS = ("network_test", "reference_test", "stable_test")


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
            yield EpochResult._make((*head, *variance_test, *tests, *groups, notes))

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

    def _lazy_dict(self) -> dict[str, Any]:
        return document(self, lazy=True)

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


def document(result: Monitoring, lazy: bool = False) -> dict[str, Any]:
    """`series` is an iterator, so that it is written as it is made, and only if it is wanted.

    With `lazy` the epochs are not copied either, which suits a summary but not a JSON file.
    """
    settings, joint = result.settings, result.joint
    displacements = [one._asdict() for one in result.latest.values()]
    return {
        "format": FORMAT,
        "version": VERSION,
        **{key: getattr(settings, key) for key in _PLAIN_SETTINGS},
        "robust": None if settings.robust == "ls" else settings.robust,
        "hold_fixed": settings.hold_fixed,
        "ignore": list(settings.ignore),
        "notes": list(result.notes),
        "moved": [one["id"] for one in displacements if one["moved"]],
        "added": len(result.added),
        "unusable": [one._asdict() for one in result.unusable],
        "points": list(_points(result)),
        "displacements": displacements,
        "velocities": velocity_rows(result, result.velocities),
        "joint": None if joint is None else {"chi_square": joint.chi_square, "dof": joint.dof},
        "joint_velocities": velocity_rows(result, joint),
        "epochs": list(map(_FieldsByKey if lazy else _epoch, result.epochs)),
        "series": _series(result),
    }


def velocity_rows(result: Monitoring, velocities: Velocities | None) -> list[dict[str, Any]]:
    if velocities is None:
        return []
    sigmas = np.sqrt(np.maximum(np.einsum("pii->pi", velocities.covariance), 0))
    ellipses = error_ellipses(velocities.covariance)
    rows = each_row(
        *velocities.values.T, *sigmas.T, *ellipses, velocities.statistic, velocities.p_value
    )
    moves = (velocities.p_value < result.settings.alpha).tolist()
    return [
        {"id": name, **dict(zip(VELOCITY_KEYS, row, strict=True)), "moving": moving}
        for name, row, moving in zip(result.points, rows, moves, strict=True)
        if row[:3] != (None, None, None)
    ]


def _epoch(epoch: NamedTuple) -> dict[str, object]:
    record = epoch._asdict()
    for key in _TESTS:
        record[key] = record[key] and record[key]._asdict()
    return record


class _FieldsByKey:
    """An epoch or one of its tests, to be read like its record."""

    __slots__ = ("_fields",)

    def __init__(self, fields: NamedTuple) -> None:
        self._fields = fields

    def __getitem__(self, key: str) -> object:
        value = getattr(self._fields, key)
        return _FieldsByKey(value) if key in _TESTS and value else value

    get = __getitem__


def _points(result: Monitoring) -> Iterator[dict[str, object]]:
    settings, counts = result.settings, np.isfinite(result.coordinates).any(2).sum(0).tolist()
    rows = zip(result.points, each_row(*result.baseline.coordinates.T), counts, strict=True)
    for number, (name, place, count) in enumerate(rows):
        fixed = settings.fixed.get(name, {})
        yield {
            "id": name,
            **dict(zip("xyz", place, strict=True)),
            **fixed,
            "fixed": "".join(sorted(fixed)),
            "reference": bool(settings.reference_axes(name)),
            "epochs": count,
            "first_epoch": int(result.first_epochs[number]) if count else None,
        }


def _series(result: Monitoring) -> Iterator[dict[str, object]]:
    """For each point, lists that run along the epochs. An axis that it never has is None."""

    def listed(values: np.ndarray) -> list[float | None] | None:
        return with_none(values) if np.isfinite(values).any() else None

    for number, name in enumerate(result.points):
        shifts, sigmas = result.displacements[:, number], result.displacement_sigmas[:, number]
        if np.isfinite(shifts).any():
            yield {
                "id": name,
                **{f"d{axis}": listed(shifts[:, k].round(9)) for k, axis in enumerate("xyz")},
                **{f"s{axis}": listed(sigmas[:, k].round(9)) for k, axis in enumerate("xyz")},
                "statistic": listed(result.statistics[:, number].round(4)),
                "moved": result.moved[:, number].tolist(),
            }
