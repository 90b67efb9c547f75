"""The flat tables of a monitoring result."""

import numpy as np

from jadjust.formats.csv.output import Rows
from jadjust.frame import DEGREE
from jadjust.network.adjustment.solution import each_row
from jadjust.network.model.times import iso
from jadjust.studies.monitoring.assessment.gauges import Gauge
from jadjust.studies.monitoring.assessment.verdicts import Doubt
from jadjust.studies.monitoring.document import VELOCITY_KEYS, velocity_rows
from jadjust.studies.monitoring.record import Displacement
from jadjust.studies.monitoring.result import Monitoring


def series_rows(result: Monitoring) -> Rows:
    """A row for each epoch and each point that it determined, and for each epoch that failed."""
    record, judged = result.record, result._assessment.doubts == Doubt.NONE
    figures = ["x", "y", "z", "sx", "sy", "sz", "dx", "dy", "dz", "sdx", "sdy", "sdz", "statistic"]
    yield "epoch", "time", "status", "id", *figures, "moved", "role", "judged"
    arrays = (result.coordinates, result.sigmas, result.displacements, result.displacement_sigmas)
    for k, name in enumerate(record.names):
        head = (name, iso(record.times[k]), record.status[k])
        if not result.converged[k]:
            yield head
        points = np.flatnonzero(np.isfinite(result.coordinates[k]).any(1))
        numbers = np.column_stack([*(a[k, points] for a in arrays), result.statistics[k, points]])
        roles = np.where(record.in_datum[k], "datum", np.where(record.released[k], "unstable", ""))
        for point, row in zip(points.tolist(), each_row(*numbers.round(7).T), strict=True):
            flags = int(result.moved[k, point]), str(roles[point]), int(judged[k, point])
            yield *head, result.points[point], *row, *flags
    for name, _ in result.unusable:
        yield name, None, "unusable"


def point_rows(result: Monitoring) -> Rows:
    """Each point's last displacement, and its velocity: the joint one, where there is one."""
    rates = {row["id"]: row for row in velocity_rows(result, result.joint or result.velocities)}
    shown = [key for key in VELOCITY_KEYS if not key.startswith(("major", "minor"))]
    names = [field.replace("angle", "angle_deg") for field in Displacement._fields]
    yield (
        *names,
        *(key if key[0] == "v" else f"velocity_{key}" for key in shown),
        "line_fits",
        "verdict",
        "reason",
    )
    for name, one in result.latest.items():
        angle = None if one.major_angle is None else one.major_angle / DEGREE
        velocity = map(rates.get(name, {}).get, shown)
        fits = rates.get(name, {}).get("fits")
        judged = fits if fits is None else int(fits), *result._findings.points[name]
        yield *one._replace(major_angle=angle)[:-1], int(one.moved), *velocity, *judged


def gauge_rows(result: Monitoring) -> Rows:
    """Each point, axis and pair in the last epoch, with its recent rate and its limits."""
    yield Gauge._fields
    yield from result.gauges.values()
