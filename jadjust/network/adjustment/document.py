"""An adjustment as the plain data of its JSON file."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

from jadjust.engine import reliability
from jadjust.engine.quality.suspects import search_alpha
from jadjust.network.model.data import NetworkData, Observation
from jadjust.network.model.exclusions import Excluded

if TYPE_CHECKING:
    from jadjust.network.adjustment.result import Adjustment

FORMAT, VERSION = "jadjust-adjustment", 1


def conventions(network: NetworkData) -> dict[str, Any]:
    """What a report needs to show a network as its user wrote it."""
    units = Counter(observation.unit for observation in network.observations)
    return {
        "source": network.source,
        "description": network.description,
        "axes": network.frame.axes,
        "clockwise": network.frame.clockwise,
        "angle_unit": max(("gon", "dms", "deg"), key=units.__getitem__),
        "angular_kinds": [name for name, kind in network.kinds.items() if kind.angular],
    }


def document(result: Adjustment) -> dict[str, Any]:
    """The longest lists are iterators, so that they can be written as they are made."""
    network, settings, test = result.network, result.settings, result.global_test
    given = network.observations
    return {
        "format": FORMAT,
        "version": VERSION,
        **conventions(network),
        "status": result.status,
        "advice": "" if result.converged else result.advice,
        "iterations": result.iterations,
        "robust": settings.robust_name,
        "reweightings": int(result.fit.reweightings),
        "scale_groups": settings.scale_groups,
        "dof": result.dof,
        "defect": result.defect,
        "chi_square": _finite(result.chi_square),
        "variance_factor": _finite(result.variance_factor),
        "aposteriori": result.aposteriori,
        "confidence": network.confidence,
        "ellipse_scale": result.ellipse_scale,
        "global_test": None if test is None else test._asdict(),
        "alpha": settings.alpha,
        "power": settings.power,
        "w_critical": reliability.w_critical(settings.alpha),
        "suspect_critical": reliability.w_critical(
            search_alpha(settings.alpha, len(result.layout.rows))
        ),
        "tau_critical": _finite(reliability.tau_critical(result.dof, settings.alpha)),
        "notes": list(result.notes),
        "suspects": [
            {**_record(suspect, given[suspect.observation]), "rivals": list(suspect.rivals)}
            for suspect in result.suspects
        ],
        "excluded": [_excluded(record, given) for record in result.excluded],
        "variance_components": [component._asdict() for component in result.variance_components],
        "unknowns": [{"name": name, **value._asdict()} for name, value in result.unknowns.items()],
        "orientations": [orientation._asdict() for orientation in result.orientations],
        "points": (point._asdict() for point in result.points.values()),
        "observations": (_record(row, given[row.observation]) for row in result.each_observation()),
        "relative_ellipses": (
            {"from": a, "to": b, "major": major, "minor": minor, "major_angle": angle}
            for (a, b), major, minor, angle in result.each_relative_ellipse()
        ),
    }


def _identity(observation: Observation) -> dict[str, Any]:
    points = observation.points
    named: dict[str, Any] = {
        "kind": observation.kind,
        "from": points[0] if points else None,
        "to": points[-1] if len(points) > 1 else None,
    }
    if observation.kind == "angle":
        named["bs"], named["fs"] = points[1:]
    elif len(points) > 2:
        named["points"] = list(points)
    named["extern"], named["line"] = observation.extern, observation.line
    return named


def _record(row: Any, observation: Observation) -> dict[str, Any]:
    record = _identity(observation)
    record["observation"] = row.observation
    record.update(zip(row._fields[3:], row[3:], strict=True))
    return record


def _excluded(record: Excluded, observations: list[Observation]) -> dict[str, Any]:
    if record.observation is not None:
        named = {**_identity(observations[record.observation]), "observation": record.observation}
    else:
        named = {"id": record.name, "axes": record.axes, "line": record.line}
    return {"type": record.type, **named, "reason": record.reason}


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
