"""The file that lets later epochs be added to a monitoring result."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from jadjust.formats.states.archive import Archive, write_archive
from jadjust.frame import Frame
from jadjust.network.problem.motions import GENERATORS, DatumMotions
from jadjust.output import FilePath
from jadjust.studies.monitoring.analysis.deformation import Baseline
from jadjust.studies.monitoring.record import Record
from jadjust.studies.monitoring.result import Monitoring
from jadjust.studies.monitoring.settings import MonitoringSettings

FORMAT, VERSION = "jadjust-epochs-state", 1


def write(path: FilePath, result: Monitoring) -> None:
    baseline, record = result.baseline, vars(result.record)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "settings": asdict(result.settings),
        "points": baseline.names,
        "reach": baseline.space.reach,
        "chi_square": baseline.chi_square,
        "dof": baseline.dof,
        **{name: array.tolist() for name, array in record.items() if array.dtype == object},
    }
    arrays = {
        "baseline": baseline.coordinates,
        "baseline_blocks": baseline.blocks,
        "baseline_cross": baseline.cross,
        "tracked": baseline.tracked.astype(np.int64),
        "motions": baseline.motions,
        "centre": baseline.space.centre,
        **{name: array for name, array in record.items() if array.dtype != object},
    }
    write_archive(path, header, arrays)


def read(archive: Archive) -> Monitoring:
    header = archive.header
    names, tracked = _texts(header["points"]), archive.array("tracked", np.int64, (-1,))
    count = len(names)
    if not np.isin(tracked, np.arange(count)).all():
        raise ValueError("it tracks points that it does not have")
    baseline = Baseline(
        names=names,
        coordinates=archive.array("baseline", float, (count, 3)),
        blocks=archive.array("baseline_blocks", float, (count, 3, 3)),
        cross=archive.array("baseline_cross", float, (3 * count, 3 * len(tracked))),
        tracked=tracked,
        motions=archive.array("motions", float, (-1, GENERATORS)),
        space=DatumMotions(archive.array("centre", float, (3,)), float(header["reach"])),
        chi_square=float(header["chi_square"]),
        dof=int(header["dof"]),
    )
    arrays = {
        name: np.array(_texts(header[name]), object).reshape(shape)
        if kind is object
        else archive.array(name, kind, tuple(shape))
        for name, kind, shape, _ in Record.layout(len(header["names"]), count)
    }
    record = Record(**arrays)
    if not (baseline.space.reach > 0 and (record.factor > 0).all() and (record.test_dof > 0).all()):
        raise ValueError("a scale or a variance is not positive")
    return Monitoring(_settings(header["settings"]), baseline, record, [], [], [])


def _settings(stored: dict[str, Any]) -> MonitoringSettings:
    settings = MonitoringSettings(**stored)
    Frame(settings.axes)
    for name, default in asdict(MonitoringSettings()).items():
        kind = int if isinstance(default, bool) else type(default)
        if default is not None and not isinstance(getattr(settings, name), kind):
            raise ValueError(f"its setting {name} has the wrong type")
    candidates = {} if settings.candidates is None else settings.candidates
    for texts in (settings.reference, settings.ignore, list(candidates.values())):
        _texts(texts)
    if not all(math.isfinite(v) for point in settings.fixed.values() for v in point.values()):
        raise ValueError("a fixed coordinate is not a number")
    return settings


def _texts(items: object) -> list[str]:
    if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
        raise ValueError("a list of names holds something else")
    return items
