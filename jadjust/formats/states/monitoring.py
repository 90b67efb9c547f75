"""The file that lets later epochs be added to a monitoring result."""

import math
from dataclasses import asdict, astuple, replace
from typing import Any

import numpy as np

from jadjust.formats.states.archive import Archive, write_archive
from jadjust.frame import Frame
from jadjust.network.model.data import Observation, Point
from jadjust.network.model.series import Epoch, HeldEpoch
from jadjust.network.network import Network
from jadjust.network.problem.motions import GENERATORS, DatumMotions
from jadjust.output import FilePath
from jadjust.studies.monitoring.adjustment.recognition import Held
from jadjust.studies.monitoring.analysis.deformation import STANDING_IN, Baseline
from jadjust.studies.monitoring.criteria import Limit, MonitoringCriteria
from jadjust.studies.monitoring.figures import Awaited, Stored
from jadjust.studies.monitoring.record import Record
from jadjust.studies.monitoring.result import Monitoring
from jadjust.studies.monitoring.settings import MonitoringSettings

FORMAT, VERSION = "jadjust-epochs-state", 2
_LAST_OF_VERSION_1 = "founded"  # of the record's columns
Document = dict[str, Any]  # parsed JSON


def write(path: FilePath, result: Monitoring) -> None:
    baseline, record = result.baseline, vars(result.record)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "settings": asdict(result.settings),
        "criteria": asdict(result.criteria),
        "held": _held_as_data(result.held),
        "points": baseline.names,
        "reach": baseline.space.reach,
        "chi_square": baseline.chi_square,
        "dof": baseline.dof,
        **{name: array.tolist() for name, array in record.items() if array.dtype == object},
    }
    if result.awaited:
        header["awaited"] = [result.awaited.reason, repr(float(result.awaited.time))]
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
    settings = _settings(header["settings"])
    record = _record(archive, count, settings)
    if not (baseline.space.reach > 0 and (record.factor > 0).all() and (record.test_dof > 0).all()):
        raise ValueError("a scale or a variance is not positive")
    if header["version"] == 1:
        return Monitoring(Stored(settings, MonitoringCriteria(), baseline, record, {}))
    criteria, held = _criteria(header["criteria"]), _held(header["held"], settings)
    if not {name for pair in criteria.pairs for name in pair} <= set(names):
        raise ValueError("a pair names a point that it does not have")
    awaited = None
    if header.get("awaited"):
        reason, time = _texts(header["awaited"])
        awaited = Awaited(reason, float(time))
    return Monitoring(Stored(settings, criteria, baseline, record, held, awaited))


def _record(archive: Archive, points: int, settings: MonitoringSettings) -> Record:
    """Version 1 lacks the later columns. Of them, only `weak` can be told from what it has."""
    header, arrays, stored = archive.header, dict[str, np.ndarray](), True
    sizes = len(header["names"]), points, len(settings.stations), len(settings.pairs)
    for name, kind, shape, blank in Record.layout(*sizes):
        if not stored:
            arrays[name] = np.full(shape, blank, kind)
        elif kind is object:
            arrays[name] = np.array(_texts(header[name]), object).reshape(shape)
        else:
            arrays[name] = archive.array(name, kind, tuple(shape))
        stored &= header["version"] > 1 or name != _LAST_OF_VERSION_1
    record = Record(**arrays)
    if not stored:
        record.weak[:] = [STANDING_IN in notes for notes in record.notes]
        record.weak |= record.status == "no-datum"
    return record


def _criteria(stored: Document) -> MonitoringCriteria:
    limits = [Limit(**limit) for limit in stored["limits"]]
    given: Document = stored | {"limits": limits, "baseline": stored["baseline"] or None}
    checked = MonitoringCriteria().updated(**given)
    # An axis that is scaled to unit length again may change in its last digit.
    return replace(checked, along={name: tuple(axis) for name, axis in stored["along"].items()})


def _held_as_data(held: Held) -> Document:
    """The epochs repeat their points and the sorts of their observations, which are listed once."""
    points: dict[tuple[object, ...], int] = {}
    sorts: dict[tuple[object, ...], int] = {}

    def part(one: HeldEpoch) -> Document:
        epoch = one.epoch
        declared = (astuple(point)[:-1] for point in epoch.header.points.values())
        figures = zip(one.like, epoch.sigmas.tolist(), epoch.rises.tolist(), strict=True)
        kinds = ((o.kind, o.points, o.setup, o.unknowns, *numbers) for o, *numbers in figures)
        return {
            "name": epoch.name,
            "time": None if math.isnan(epoch.time) else epoch.time,
            "digests": [epoch.identity, epoch.content],
            "notes": epoch.notes,
            "points": [points.setdefault(point, len(points)) for point in declared],
            "sorts": [sorts.setdefault(kind, len(sorts)) for kind in kinds],
            "values": epoch.values.tolist(),
        }

    epochs = [[part(one) for one in parts] for parts in held.values()]
    return {"points": list(points), "sorts": list(sorts), "epochs": epochs}


def _held(stored: Document, settings: MonitoringSettings) -> Held:
    points = [Point(*point) for point in stored["points"]]
    frame = Frame(settings.axes, settings.clockwise)

    sorts = [
        Observation(kind, tuple(_texts(ends)), 0.0, sigma, setup, 0.0, rise, unknowns=tuple(names))
        for kind, ends, setup, names, sigma, rise in stored["sorts"]
    ]

    def part(one: Document) -> HeldEpoch:
        declared, like = (
            {points[k].id: points[k] for k in one["points"]},
            [sorts[k] for k in one["sorts"]],
        )
        header = Network(declared, frame=frame, aposteriori=settings.aposteriori)
        numbers = np.array([one["values"], [o.sigma for o in like], [o.to_dh for o in like]], float)
        time, (identity, content) = (
            math.nan if one["time"] is None else float(one["time"]),
            one["digests"],
        )
        values, sigmas, rises = numbers
        arrays = np.arange(len(like)), values, sigmas, rises
        epoch = Epoch(str(one["name"]), time, header, *arrays, {}, int(identity), int(content))
        return HeldEpoch(epoch._replace(notes=tuple(_texts(one["notes"]))), like)

    epochs = [list(map(part, parts)) for parts in stored["epochs"]]
    return {sum(one.epoch.content for one in parts) % 2**64: parts for parts in epochs}


def _settings(stored: Document) -> MonitoringSettings:
    settings = MonitoringSettings(**stored)
    Frame(settings.axes)
    for name, default in asdict(MonitoringSettings()).items():
        kind = int if isinstance(default, bool) else type(default)
        if default is not None and not isinstance(getattr(settings, name), kind):
            raise ValueError(f"its setting {name} has the wrong type")
    candidates = {} if settings.candidates is None else settings.candidates
    lists = [settings.reference, settings.ignore, settings.corrections, settings.stations]
    for texts in (*lists, settings.unused, *settings.pairs, list(candidates.values())):
        _texts(texts)
    if not all(math.isfinite(v) for point in settings.fixed.values() for v in point.values()):
        raise ValueError("a fixed coordinate is not a number")
    return settings


def _texts(items: object) -> list[str]:
    if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
        raise ValueError("a list of names holds something else")
    return items
