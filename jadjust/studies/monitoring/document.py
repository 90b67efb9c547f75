"""A monitoring result as the plain data of its JSON file."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jadjust.engine.reliability import error_ellipses
from jadjust.network.adjustment.solution import each_row
from jadjust.studies.monitoring.analysis.velocity import Velocities

if TYPE_CHECKING:
    from jadjust.studies.monitoring.result import Monitoring

FORMAT, VERSION = "jadjust-epochs", 1
VELOCITY_KEYS = [
    "vx",
    "vy",
    "vz",
    "sx",
    "sy",
    "sz",
    "major",
    "minor",
    "major_angle",
    "statistic",
    "p_value",
]


def document(result: Monitoring) -> dict[str, Any]:
    """The longest lists are iterators, so that they can be written as they are made."""
    settings, joint = result.settings, result.joint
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
        "moved": [name for name, one in result.latest.items() if one.moved],
        "unusable": [one._asdict() for one in result.unusable],
        "points": list(_points(result)),
        "displacements": [one._asdict() for one in result.latest.values()],
        "velocities": velocity_rows(result, result.velocities),
        "joint": None if joint is None else {"chi_square": joint.chi_square, "dof": joint.dof},
        "joint_velocities": velocity_rows(result, joint),
        "epochs": (
            {k: v._asdict() if hasattr(v, "_asdict") else v for k, v in epoch._asdict().items()}
            for epoch in result.each_epoch()
        ),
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


def _points(result: Monitoring) -> Iterator[dict[str, Any]]:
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


def _series(result: Monitoring) -> Iterator[dict[str, Any]]:
    """For each point, lists that run along the epochs. An axis that it never has is None."""

    def listed(values: np.ndarray) -> list[float | None] | None:
        known = np.isfinite(values)
        return np.where(known, values, None).tolist() if known.any() else None  # type: ignore[call-overload]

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
