"""All checks of the readings, with a note of each kind that fails."""

import math
from collections.abc import Collection, Sequence

from jadjust.errors import listing
from jadjust.network.field.checks.faces import face_checks
from jadjust.network.field.checks.levelling import LevelNet, Misnamed
from jadjust.network.field.checks.limits import CheckRecord, share_of
from jadjust.network.field.checks.reciprocal import forward_and_back, legs_of, repeated_runs
from jadjust.network.field.checks.traverses import Traverses
from jadjust.network.field.records import FieldBook, HeightDifference
from jadjust.network.field.settings import FieldSettings
from jadjust.network.model.data import NetworkData, Observation, line_of

_TOPICS = {
    "face_differences": "face differences",
    "forward_and_back": "forward against back",
    "levelling_loops": "levelling loops",
    "traverses": "traverses",
}
_MOST_NAMED = 3


def add_checks(
    network: NetworkData,
    books: Sequence[FieldBook],
    discarded: Sequence[Collection[tuple[int, str]]],
    sights: Sequence[Observation],
    differences: Sequence[HeightDifference],
    levelling: Sequence[Observation],
    settings: FieldSettings,
) -> None:
    """`discarded` is that of each book's reduction; `levelling` are the `differences`."""
    if any(math.isnan(one.value) for one in (*sights, *levelling)):
        return  # a plan has nothing to check
    faces = [face_checks(*pair, settings) for pair in zip(books, discarded, strict=True)]
    levels, rises = legs_of(sights)
    lengths = {frozenset((one.start, one.end)): one.length for one in differences if one.length}
    points = network.points.values()
    fixed = {point.id: point.z for point in points if "z" in point.fixed and point.z is not None}
    net = LevelNet(levelling, lengths, fixed)
    network.field_checks = {
        "setups": [record for setups, _ in faces for record in setups],
        "face_differences": [record for _, failures in faces for record in failures],
        "forward_and_back": [
            *forward_and_back(levels, "distance", 1),
            *forward_and_back(rises, "height", -1),
            *forward_and_back(net.legs, "levelling", -1),
            *repeated_runs(net.legs, "levelling"),
        ],
        "levelling_loops": list(net.loops()),
        "traverses": list(Traverses(network, sights, levels, rises).records()),
    }
    for key, topic in _TOPICS.items():
        if failed := [record for record in network.field_checks[key] if not record["passed"]]:
            failed.sort(key=share_of, reverse=True)
            names = listing((_named(record, network.source) for record in failed), _MOST_NAMED)
            network.notes.append(f"over the limit in the check of {topic}: {names}")
    if scattered := [one for one in network.field_checks["setups"] if not one["rounds_passed"]]:
        names = listing((_named(record, network.source) for record in scattered), _MOST_NAMED)
        network.notes.append(f"the rounds disagree, and yet their mean is used, at {names}")
    network.notes += _of_misnamed(list(net.misnamed()), network.source)


def _named(record: CheckRecord, source: str | None) -> str:
    if isinstance(way := record.get("points"), list):
        return " - ".join(way if len(way) <= 6 else [*way[:3], "...", *way[-2:]])
    file = f" of {record['file']}" * (record["file"] != source)
    if isinstance(lines := record.get("lines"), list):
        return f"{record['station']} to {record['target']} (line {lines[0]}{file})"
    if "station" in record:
        return f"{record['station']} (line {record['line']}{file})"
    return f"{record['kind']} from {record['from']} to {record['to']} (line {record['line']}{file})"


def _of_misnamed(found: Sequence[Misnamed], source: str | None) -> list[str]:
    """One note. Of several lines that would each explain the misfit, none is preferred."""
    if len(found) != 1:
        places = (line_of(one.observation.file, one.observation.line, source) for one in found)
        note = f"one misnamed point would explain the levelling, as on {listing(places)}; the "
        return [note + "data cannot tell which, nor that it is no misreading"] * bool(found)
    one, misclosure, starts, ends = found[0]
    other = [f"began at {' or '.join(starts)}"] * bool(starts)
    other += [f"ended at {' or '.join(ends)}"] * bool(ends)
    return [
        f"{line_of(one.file, one.line, source)}: the levelling from {one.points[0]} to "
        f"{one.points[1]} misses by {1e3 * abs(misclosure):.1f} mm, and all else fits; it may be "
        f"misnamed, since it would close if it {' or '.join(other)}"
    ]
