"""A monitoring result as the plain data of its JSON file."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from jadjust.engine.reliability import error_ellipses
from jadjust.network.adjustment.solution import each_row, with_none
from jadjust.network.model.corrections import LOOSE_SIGMAS, UNKNOWNS
from jadjust.network.model.times import DAY, iso
from jadjust.studies.monitoring.analysis.congruence import p_value
from jadjust.studies.monitoring.assessment.verdicts import POWER, Doubt
from jadjust.studies.monitoring.criteria import matches
from jadjust.studies.monitoring.figures import MonitoringFigures
from jadjust.studies.monitoring.velocity import Velocities

FORMAT, VERSION = "jadjust-epochs", 1
_ELLIPSE = ["major", "minor", "major_angle"]
VELOCITY_KEYS = ["vx", "vy", "vz", "sx", "sy", "sz", *_ELLIPSE, "statistic", "p_value"]
_PLAIN_SETTINGS = ("description", "axes", "clockwise", "method", "alpha", "aposteriori")
_TESTS = ("network_test", "reference_test", "stable_test")
_LAST_FORECAST = 100 * 365.0  # days ahead; a later one says only that the line is level


def document(result: MonitoringFigures, lazy: bool = False) -> dict[str, Any]:
    """`series` is an iterator, so that it is written as it is made, and only if it is wanted.

    With `lazy` the epochs are not copied either, which suits a summary but not a JSON file.
    """
    settings, joint, found = result.settings, result.joint, result._findings
    assessment, criteria = found.assessment, result.criteria
    displacements = [one._asdict() for one in result.latest.values()]
    return {
        "format": FORMAT,
        "version": VERSION,
        **{key: getattr(settings, key) for key in _PLAIN_SETTINGS},
        "robust": None if settings.robust == "ls" else settings.robust,
        "hold_fixed": settings.hold_fixed,
        "ignore": list(settings.ignore),
        "corrections": list(settings.corrections),
        "limits": [asdict(limit) for limit in criteria.limits],
        "resets": [{"id": name, "epoch": when} for name, when in criteria.resets],
        "baseline": result.record.names[assessment.chosen].tolist(),
        "notes": list(result.notes),
        "verdict": result.verdict,
        "moved": [name for name, verdict in result.verdicts.items() if verdict == "moved"],
        "moved_p_value": _moved_p_value(result),
        "not_judged": [one._asdict() for one in result.not_judged],
        "accelerating": result.accelerating,
        "limit_level": result.limit_level,
        "power": POWER,
        "verdicts": list(_verdicts(result)),
        "gauges": [one._asdict() for one in result.gauges.values()],
        "accelerations": list(_accelerations(result)),
        "causes": found.causes,
        "series_factor": assessment.series_noise and assessment.series_noise.factor,
        "added": len(result.added),
        "unusable": [one._asdict() for one in result.unusable],
        "points": list(_points(result)),
        "displacements": displacements,
        "velocities": velocity_rows(result, result.velocities),
        "joint": None if joint is None else {"chi_square": joint.chi_square, "dof": joint.dof},
        "joint_velocities": velocity_rows(result, joint),
        "epochs": list(map(_FieldsByKey if lazy else _epoch, result.epochs)),
        "series": _series(result),
        "gauge_series": _gauge_series(result),
        "station_series": _station_series(result),
    }


def _moved_p_value(result: MonitoringFigures) -> float | None:
    """The chance that noise alone gives any judged point a test as bad as the worst one's."""
    found = result._findings.assessment
    if not (judged := found.doubts[-1] == Doubt.NONE).any():
        return None
    chances = p_value(
        found.statistics[-1, judged], found.shifts.ranks[-1, judged], found.level.dof[-1]
    )
    return min(float(chances.min() * len(chances)), 1.0)


def _verdicts(result: MonitoringFigures) -> Iterator[dict[str, object]]:
    found = result._findings
    sizes = with_none(found.assessment.detectable(found.last))
    for (name, (verdict, reason)), size in zip(found.points.items(), sizes, strict=True):
        judged = verdict in ("stable", "moved")
        yield {
            "id": name,
            "verdict": verdict,
            "reason": reason,
            "retired": matches(name, result.criteria.retired),
            "detectable": size if judged else None,
        }


def _accelerations(result: MonitoringFigures) -> Iterator[dict[str, object]]:
    for name, one in result._findings.accelerations.items():
        days, speeds, sigmas = one.speeds
        near = len(days) and one.failure < days[-1] + _LAST_FORECAST
        yield {
            "id": name,
            "acceleration": one.value,
            "sigma": one.sigma,
            "p_value": one.p_value,
            "forecast": iso(60 * round(one.failure * DAY / 60)) if near else None,
            "times": [iso(round(day * DAY)) for day in days.tolist()],
            "speeds": speeds.tolist(),
            "sigmas": sigmas.tolist(),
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
        {"id": name, **dict(zip(VELOCITY_KEYS, row, strict=True)), "moving": moves[point]}
        | _line_figures(velocities, point, result.settings.alpha)
        for point, (name, row) in enumerate(zip(result.points, rows, strict=True))
        if row[:3] != (None, None, None)
    ]


def _line_figures(velocities: Velocities, point: int, alpha: float) -> dict[str, object]:
    """What only a line through a series has."""
    found: dict[str, object] = {}
    if velocities.fit_p_value is not None:
        chance = float(velocities.fit_p_value[point])
        found |= {"fit_p_value": chance, "fits": chance >= alpha}
    if velocities.annual is not None:
        for wave, amplitudes in zip(("cos", "sin"), velocities.annual[point].T, strict=True):
            found |= dict(
                zip((f"{wave}_{axis}" for axis in "xyz"), with_none(amplitudes), strict=True)
            )
    return found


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
    rows = zip(
        result.points, each_row(*result._findings.assessment.shifts.origin.T), counts, strict=True
    )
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
    doubts = result._findings.assessment.doubts
    for number, name in enumerate(result.points):
        shifts, sigmas = result.displacements[:, number], result.displacement_sigmas[:, number]
        if np.isfinite(shifts).any():
            yield {
                "id": name,
                **{f"d{axis}": _listed(shifts[:, k].round(9)) for k, axis in enumerate("xyz")},
                **{f"s{axis}": _listed(sigmas[:, k].round(9)) for k, axis in enumerate("xyz")},
                "statistic": _listed(result.statistics[:, number].round(4)),
                "moved": result.moved[:, number].tolist(),
                "judged": (doubts[:, number] == Doubt.NONE).tolist(),
            }


def _gauge_series(result: MonitoringFigures) -> Iterator[dict[str, object]]:
    """The same for each displacement along an axis, and each pair's change of distance."""
    found = result._findings.assessment
    for one in result._findings.derived_series:
        sigmas = np.sqrt(one.covariance[:, 0, 0].clip(0) * found.level.factor)
        doubts = found.doubts[:, one.points]
        yield {
            "id": one.id,
            "value": _listed(one.values[:, 0].round(9)),
            "sigma": _listed(sigmas.round(9)),
            "judged": ((doubts == Doubt.NONE) | (doubts == Doubt.HELD)).all(1).tolist(),
        }


def _station_series(result: MonitoringFigures) -> Iterator[dict[str, object]]:
    """The change of each station's scale, refraction and tilt since the baseline."""
    causes = result._findings.assessment.causes
    for number, name in enumerate(result.settings.stations):
        record: dict[str, object] = {"id": name}
        for k, role in enumerate(UNKNOWNS):
            values, sigmas = causes.changes[:, number, k], causes.sigmas[:, number, k]
            # A sigma near the loose one means that no sight shows this.
            seen = sigmas < LOOSE_SIGMAS[role] / 2
            key = role.replace(" ", "_")
            record[key] = _listed(np.where(seen, values, np.nan).round(10))
            record[f"{key}_sigma"] = _listed(np.where(seen, sigmas, np.nan).round(10))
        yield record


def _listed(values: np.ndarray) -> list[float | None] | None:
    return with_none(values) if np.isfinite(values).any() else None
