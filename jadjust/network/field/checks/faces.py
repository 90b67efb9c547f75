"""Compares the two faces of each sight, and the rounds of each setup as ISO 17123-3 does."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from jadjust.errors import InputError
from jadjust.network.field.checks.limits import CheckRecord, judged, share_of, with_verdict
from jadjust.network.field.records import FieldBook, Sight
from jadjust.network.field.settings import FieldSettings
from jadjust.network.model.faces import OPPOSITE, is_second_face
from jadjust.network.model.misclosures import wrapped

_FOR_MEDIAN = 3  # of fewer pairs, the median may be a blunder
# No instrument has a face error of a degree. Angles in gon that are read as degrees give twenty.
_IMPOSSIBLE = math.radians(2.0)
# In radians: 100 seconds is more than an instrument in use has, so a larger one is a blunder.
_LARGEST_COLLIMATION = 5e-4
_STEEPEST = 0.01  # the sine of a zenith angle; nearer to the plumb line a direction means little
_KINDS = {"direction": "direction", "zenith": "z-angle", "distance": "s-distance"}


class _Pair(NamedTuple):
    """A sight in both faces: face I less face II by each of `_KINDS`, and their means."""

    first: Sight
    second: Sight
    differences: dict[str, float]
    direction: float
    zenith: float

    @property
    def lines(self) -> list[int]:
        return sorted({self.first.line, self.second.line})

    def steepness(self, name: str) -> float:
        return steepness(self.zenith) if name == "direction" else 1.0


def steepness(zenith: float | None) -> float:
    """A collimation error turns this sight so many times as much as a level one."""
    if zenith is None or math.isnan(zenith):
        return 1.0
    return 1 / max(abs(math.sin(zenith)), _STEEPEST)


def collimations(sights: Sequence[Sight]) -> dict[int, float]:
    """Of each setup whose faces show a credible one."""
    setups: dict[int, list[_Pair]] = defaultdict(list)
    for pair in _pairs(sights):
        setups[pair.first.setup].append(pair)
    found = {setup: _medians(own, 1).get("direction", 0.0) / 2 for setup, own in setups.items()}
    return {setup: own for setup, own in found.items() if abs(own) <= _LARGEST_COLLIMATION}


def face_checks(
    book: FieldBook, discarded: Collection[tuple[int, str]], settings: FieldSettings
) -> tuple[list[CheckRecord], list[CheckRecord]]:
    """A record for each setup that has both faces, and one for each pair that differs too much."""
    setups: dict[int, list[_Pair]] = defaultdict(list)
    for pair in sorted(_pairs(book.sights), key=lambda pair: pair.lines):
        setups[pair.first.setup].append(pair)
    usual = _medians([pair for pairs in setups.values() for pair in pairs], 2)
    if any(abs(usual.get(name, 0.0)) > _IMPOSSIBLE for name in ("direction", "zenith")):
        raise InputError(
            f"{book.file}, line {next(iter(setups.values()))[0].second.line}: here and at most "
            "sights the two faces are degrees apart; check the unit of the angles, such as "
            "--angle-unit gon for a circle of 400"
        )
    records, failures = [], []
    for pairs in setups.values():
        own = usual | _medians(pairs, _FOR_MEDIAN)
        tested = [_tested(pair, own, settings) for pair in pairs]
        failures += [record for record in tested if not record["passed"]]
        sound = [
            pair
            for pair in pairs
            if not any((n, kind) in discarded for n in pair.lines for kind in _KINDS.values())
        ]
        record = _of_setup(pairs, sound)
        scatter = _of_scatter(record, pairs, settings)
        share = max(map(share_of, [*tested, scatter]))
        verdict = {"share": share, "passed": share <= 1, "rounds_passed": scatter["passed"]}
        records.append(record | scatter | verdict)
    return records, failures


def _pairs(sights: Sequence[Sight]) -> Iterator[_Pair]:
    """Each reading pairs off with the latest one of its target that waits in the other face."""
    waiting: dict[Hashable, Sight] = {}
    for one in sights:
        key = one.setup, one.set, one.round, one.target, one.instrument_height, one.target_height
        earlier = waiting.pop(key, None)
        if earlier is not None and _are_opposite(earlier, one):
            yield _pair(one, earlier) if earlier.face == 2 else _pair(earlier, one)
        else:
            waiting[key] = one


def _are_opposite(a: Sight, b: Sight) -> bool:
    if a.face and b.face:
        return a.face != b.face
    if a.direction is None or b.direction is None:
        return False
    return math.cos(a.direction - b.direction) < OPPOSITE


def _pair(first: Sight, second: Sight) -> _Pair:
    differences, direction, zenith = {}, math.nan, math.nan
    if first.direction is not None and second.direction is not None:
        # Within a quarter turn, since the instrument may have turned face II itself.
        differences["direction"] = math.remainder(first.direction - second.direction, math.pi)
        direction = first.direction - differences["direction"] / 2
    if first.zenith is not None and second.zenith is not None:
        other = math.tau - second.zenith if is_second_face(second.zenith) else second.zenith
        differences["zenith"], zenith = first.zenith - other, (first.zenith + other) / 2
    lengths = [one.slope_distance or one.horizontal_distance for one in (first, second)]
    if lengths[0] and lengths[1]:
        differences["distance"] = lengths[0] - lengths[1]
    return _Pair(first, second, differences, direction, zenith)


def _differences(pairs: Sequence[_Pair], name: str) -> list[float]:
    return [pair.differences[name] for pair in pairs if name in pair.differences]


def _as_if_level(pairs: Sequence[_Pair], name: str) -> list[float]:
    return [p.differences[name] / p.steepness(name) for p in pairs if name in p.differences]


def _medians(pairs: Sequence[_Pair], least: int) -> dict[str, float]:
    found = {name: _as_if_level(pairs, name) for name in ("direction", "zenith")}
    return {name: median(own) for name, own in found.items() if len(own) >= least}


def _tested(pair: _Pair, usual: dict[str, float], settings: FieldSettings) -> CheckRecord:
    """The differences less what collimation and index error make of every pair."""
    one = pair.first
    instrument = settings.instrument(one.instrument, one.file, one.line)
    record: CheckRecord = {"station": one.station, "target": one.target, "file": one.file}
    record["lines"] = pair.lines
    for name, kind in _KINDS.items():
        own = pair.differences.get(name)
        # The stated sigma is that of the mean of both faces, and so half that of their difference.
        sigma = 2 * instrument.reading_sigma(kind, one.slope_distance or one.horizontal_distance)
        expected = usual.get(name, 0.0) * pair.steepness(name)
        record |= judged(name, None if own is None else own - expected, sigma)
    return with_verdict(record)


def _of_setup(pairs: Sequence[_Pair], sound: Sequence[_Pair]) -> CheckRecord:
    first = pairs[0].first
    record: CheckRecord = {"station": first.station, "file": first.file}
    record |= {"line": pairs[0].lines[0], "pairs": len(pairs)}
    for error, name in (("collimation", "direction"), ("index_error", "zenith")):
        record[error] = fmean(own) / 2 if (own := _as_if_level(sound, name)) else None
    for name in _KINDS:
        record[f"largest_{name}"] = max(_differences(pairs, name), key=abs, default=None)
    return record | _repeatability(sound)


def _of_scatter(setup: CheckRecord, pairs: Sequence[_Pair], settings: FieldSettings) -> CheckRecord:
    """The repeatability against the sigma of the shortest sight, since only it compares rounds."""
    one = min((pair.first for pair in pairs), key=lambda one: one.slope_distance or math.inf)
    instrument = settings.instrument(one.instrument, one.file, one.line)
    record: CheckRecord = {}
    for name in "direction", "zenith":
        own, sigma = setup[f"s_{name}"], instrument.reading_sigma(_KINDS[name], one.slope_distance)
        record |= judged(f"s_{name}", own if isinstance(own, float) else None, sigma)
    return with_verdict(record)


def _repeatability(pairs: Sequence[_Pair]) -> CheckRecord:
    """Of one direction and one zenith angle from both faces, by the complete rounds."""
    rounds = _rounds(pairs)
    usual = Counter(frozenset(own) for own in rounds if len(own) > 1).most_common(1)
    targets = sorted(usual[0][0]) if usual else []
    table = [[own[name] for name in targets] for own in rounds if usual and usual[0][0] <= set(own)]
    n, t = len(table), len(targets)
    if n < 2:
        return {"rounds": n, "targets": t, "s_direction": None, "s_zenith": None}
    directions = np.array([[pair.direction for pair in own] for own in table])
    angles = directions - directions[:, :1]
    angles = wrapped(angles - angles[0])
    residuals = angles - angles.mean(0)
    residuals -= residuals.mean(1, keepdims=True)
    zeniths = np.array([[pair.zenith for pair in own] for own in table])
    s_direction = math.sqrt((residuals**2).sum() / ((n - 1) * (t - 1)))
    s_zenith = math.sqrt(((zeniths - zeniths.mean(0)) ** 2).sum() / ((n - 1) * t))
    figures = {"s_direction": s_direction, "s_zenith": s_zenith}
    return {"rounds": n, "targets": t} | {k: None if s != s else s for k, s in figures.items()}


def _rounds(pairs: Sequence[_Pair]) -> list[dict[str, _Pair]]:
    """Unless the file names the rounds, a new one starts where a target comes again."""
    named: dict[Hashable, list[dict[str, _Pair]]] = {}
    for pair in pairs:
        own = named.setdefault((pair.first.set, pair.first.round), [{}])
        if pair.first.target in own[-1]:
            own.append({})
        own[-1][pair.first.target] = pair
    return [one for own in named.values() for one in own]
