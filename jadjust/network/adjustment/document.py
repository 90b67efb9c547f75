"""An adjustment as the plain data of its JSON file."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from jadjust.engine import reliability
from jadjust.engine.quality.suspects import search_alpha
from jadjust.network.adjustment.figures import AdjustmentFigures
from jadjust.network.adjustment.quality import FIGURES, most_suspects
from jadjust.network.adjustment.solution import each_row
from jadjust.network.model.data import NetworkData, Observation
from jadjust.network.model.exclusions import by_reason

FORMAT, VERSION = "jadjust-adjustment", 1
_ANGLE_UNITS = ("gon", "dms", "deg")


def conventions(network: NetworkData) -> dict[str, object]:
    """What a report needs to show a network as its user wrote it."""
    units = Counter([observation.unit for observation in network.observations])
    return {
        "source": network.source,
        "description": network.description,
        "axes": network.frame.axes,
        "clockwise": network.frame.clockwise,
        "angle_unit": max(_ANGLE_UNITS, key=units.__getitem__),
        "angular_kinds": [name for name, kind in network.kinds.items() if kind.angular],
    }


def document(result: AdjustmentFigures, lazy: bool = False) -> dict[str, Any]:
    """The longest lists are iterators, so that they can be written as they are made.

    With `lazy`, the observations are an `ObservationRecords` instead.
    """
    network, settings, test = result.network, result.settings, result.global_test
    shown, used = conventions(network), len(result.layout.rows)
    observations = ObservationRecords(result, shown["angle_unit"])
    return {
        "format": FORMAT,
        "version": VERSION,
        **shown,
        "status": result.status,
        "advice": "" if result.converged else result.advice,
        "unsettled_points": list(result.unsettled_points),
        "iterations": result.iterations,
        "robust": settings.robust_name,
        "reweightings": int(result._solution.fit.reweightings),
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
        "suspect_critical": reliability.w_critical(search_alpha(settings.alpha, used)),
        "tau_critical": _finite(reliability.tau_critical(result.dof, settings.alpha)),
        "most_suspects": None if settings.robust_name else most_suspects(used),
        "notes": list(result.notes),
        **({"field_checks": network.field_checks} if network.field_checks else {}),
        "suspects": [
            observations.identity(suspect.observation)
            | {key: value for key, value in suspect._asdict().items() if key != "points"}
            | {"rivals": list(suspect.rivals)}
            for suspect in result.suspects
        ],
        "suspect_points": [
            point._asdict()
            | {"rivals": list(point.rivals), "other_causes": list(point.other_causes)}
            for point in result.suspect_points
        ],
        "alternatives": [
            {
                "observations": list(one.observations),
                "fixed_points": list(one.fixed_points),
                "chi_square": one.chi_square,
                "moved": [shift._asdict() for shift in one.moved],
            }
            for one in result.alternatives
        ],
        "undecided_points": result.undecided_points,
        "excluded": [
            {"type": one.type}
            | (
                {"id": one.name, "axes": one.axes, "line": one.line}
                if one.observation is None
                else observations.identity(one.observation)
            )
            | {"reason": one.reason}
            for one in result.excluded
        ],
        "excluded_by_reason": by_reason(result.excluded),
        "variance_components": [component._asdict() for component in result.variance_components],
        "unknowns": [{"name": name, **value._asdict()} for name, value in result.unknowns.items()],
        "orientations": [orientation._asdict() for orientation in result.orientations],
        "points": (point._asdict() for point in result.points.values()),
        "observations": observations if lazy else iter(observations),
        "relative_ellipses": (
            {"from": a, "to": b, "major": major, "minor": minor, "major_angle": angle}
            for (a, b), major, minor, angle in result.each_relative_ellipse()
        ),
    }


class ObservationRecords:
    """The records of the observations, each made when it is read, since there may be millions.

    `columns` holds their numbers as arrays, which is nearly all that a summary needs.
    """

    def __init__(self, result: AdjustmentFigures, usual_unit: object) -> None:
        self._given: list[Observation] = result.network.observations
        self._source = result.network.source
        self._other_units = set(_ANGLE_UNITS) - {usual_unit}
        self.columns = result.columns | {"observation": result.layout.rows}

    def __len__(self) -> int:
        return len(self.columns["observation"])

    def __iter__(self) -> Iterator[dict[str, object]]:
        return self._records(slice(None))

    def __getitem__(self, row: int) -> dict[str, object]:
        return next(self._records(slice(row, row + 1)))

    def identity(self, index: int) -> dict[str, object]:
        """What says which of the network's observations a record is about."""
        observation = self._given[index]
        points = observation.points
        named: dict[str, object] = {
            "kind": observation.kind,
            "from": points[0] if points else None,
            "to": points[-1] if len(points) > 1 else None,
        }
        if observation.kind == "angle":
            named["bs"], named["fs"] = points[1:]
        elif len(points) > 2:
            named["points"] = list(points)
        if observation.unit in self._other_units:
            named["angle_unit"] = observation.unit
        named["extern"], named["line"] = observation.extern, observation.line
        if observation.file not in (None, self._source):
            named["file"] = observation.file
        named["observation"] = index
        return named

    def _records(self, rows: slice) -> Iterator[dict[str, object]]:
        figures = each_row(*(self.columns[name][rows] for name in FIGURES))
        for index, row in zip(self.columns["observation"][rows].tolist(), figures, strict=True):
            record = self.identity(index)
            record.update(zip(FIGURES, row, strict=True))
            yield record


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
