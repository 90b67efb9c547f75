"""A monitoring result as the plain data of its JSON file."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jadjust.engine.reliability import error_ellipses
from jadjust.network.adjustment.solution import each_row, with_none
from jadjust.network.model.series import Unusable
from jadjust.studies.monitoring.analysis.baseline import Baseline
from jadjust.studies.monitoring.analysis.velocity import Velocities
from jadjust.studies.monitoring.settings import MonitoringSettings

FORMAT, VERSION = "jadjust-epochs", 1
_ELLIPSE = ["major", "minor", "major_angle"]
VELOCITY_KEYS = ["vx", "vy", "vz", "sx", "sy", "sz", *_ELLIPSE, "statistic", "p_value"]
_TESTS = ("network_test", "reference_test", "stable_test")


class MonitoringFigures(Protocol):
    """What is read of a `Monitoring`, which describes each."""

    settings: MonitoringSettings
    baseline: Baseline
    points: list[str]
    added: list[str]
    notes: list[str]
    unusable: list[Unusable]
    joint: Velocities | None
    coordinates: np.ndarray

    @property
    def latest(self) -> Mapping[str, NamedTuple]: ...
    @property
    def epochs(self) -> Sequence[NamedTuple]: ...
    @property
    def velocities(self) -> Velocities | None: ...
    @property
    def first_epochs(self) -> np.ndarray: ...
    @property
    def displacements(self) -> np.ndarray: ...
    @property
    def displacement_sigmas(self) -> np.ndarray: ...
    @property
    def statistics(self) -> np.ndarray: ...
    @property
    def moved(self) -> np.ndarray: ...


def document(result: MonitoringFigures, lazy: bool = False) -> dict[str, Any]:
    """`series` is an iterator, so that it is written as it is made, and only if it is wanted.

    With `lazy` the epochs are not copied either, which suits a summary but not a JSON file.
    """
    settings, joint = result.settings, result.joint
    displacements = [one._asdict() for one in result.latest.values()]
    return {
        "format": FORMAT,
        "version": VERSION,
        "description": settings.description,
        "axes": settings.axes,
        "clockwise": settings.clockwise,
        "method": settings.method,
        "alpha": settings.alpha,
        "aposteriori": settings.aposteriori,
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


def velocity_rows(result: MonitoringFigures, velocities: Velocities | None) -> list[dict[str, Any]]:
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


def _points(result: MonitoringFigures) -> Iterator[dict[str, object]]:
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


def _series(result: MonitoringFigures) -> Iterator[dict[str, object]]:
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
