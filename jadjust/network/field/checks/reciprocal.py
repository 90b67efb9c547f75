"""Lines that were measured forward and back."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import product
from statistics import fmean
from typing import NamedTuple

from jadjust.network.field.checks.limits import CheckRecord, judged, with_verdict
from jadjust.network.model.data import Observation


class Leg(NamedTuple):
    """A horizontal distance or a height difference between two marks, and where it stands."""

    value: float
    sigma: float
    file: str | None
    line: int | None


Legs = Mapping[tuple[str, str], Sequence[Leg]]


def legs_of(observations: Iterable[Observation]) -> tuple[Legs, Legs]:
    """The horizontal distances and the height differences, by the start and the end of each."""
    levels: dict[tuple[str, str], list[Leg]] = defaultdict(list)
    rises: dict[tuple[str, str], list[Leg]] = defaultdict(list)
    zeniths: dict[Hashable, Observation] = {}
    for one in observations:
        ends = one.points[0], one.points[-1]
        sight = ends, one.from_dh, one.to_dh
        if one.kind == "z-angle":
            zeniths[sight] = one
        elif one.kind == "dh":
            rise = one.value + one.from_dh - one.to_dh
            rises[ends].append(Leg(rise, one.sigma, one.file, one.line))
        elif one.kind == "distance":
            levels[ends].append(Leg(one.value, one.sigma, one.file, one.line))
        # A sight's zenith angle stands before its distance.
        elif one.kind == "s-distance" and sight in zeniths:
            zenith = zeniths.pop(sight)
            sine, cosine = abs(math.sin(zenith.value)), math.cos(zenith.value)
            across, place = one.value * zenith.sigma, (one.file, one.line)
            level = Leg(one.value * sine, math.hypot(one.sigma * sine, across * cosine), *place)
            rise = one.value * cosine + one.from_dh - one.to_dh
            levels[ends].append(level)
            rises[ends].append(Leg(rise, math.hypot(one.sigma * cosine, across * sine), *place))
    return dict(levels), dict(rises)


def mean_leg(legs: Sequence[Leg]) -> Leg:
    """Its sigma is not made smaller, since repeated sights share their centring and heights."""
    value, sigma = fmean(leg.value for leg in legs), fmean(leg.sigma for leg in legs)
    return legs[0]._replace(value=value, sigma=sigma)


def both_ways(legs: Legs, start: str, end: str, sign: float) -> list[Leg]:
    """All from start to end, with those the other way multiplied by `sign`."""
    back = (leg._replace(value=sign * leg.value) for leg in legs.get((end, start), ()))
    return [*legs.get((start, end), ()), *back]


def forward_and_back(legs: Legs, kind: str, sign: float) -> Iterator[CheckRecord]:
    """`sign` is what a value is multiplied by when its line is reversed."""
    seen = set()
    for start, end in legs:
        seen.add((start, end))
        if start != end and (end, start) in legs and (end, start) not in seen:
            there, here = legs[start, end], legs[end, start]
            # Each run meets the mean of the other way, so that a mean hides no blunder.
            pairs = [*product(there, [mean_leg(here)]), *product([mean_leg(there)], here)]
            forward, back = max(pairs, key=lambda pair: abs(pair[0].value - sign * pair[1].value))
            yield _compared(kind, (start, end), forward, back, sign)


def repeated_runs(legs: Legs, kind: str) -> Iterator[CheckRecord]:
    """Of a line that was only run one way, but several times: its highest and its lowest run."""
    for (start, end), runs in legs.items():
        if len(runs) > 1 and (end, start) not in legs:
            order = sorted(range(len(runs)), key=lambda k: runs[k].value)
            first, second = sorted((order[0], order[-1]))
            yield _compared(kind, (start, end), runs[first], runs[second], 1)


def _compared(kind: str, ends: tuple[str, str], one: Leg, other: Leg, sign: float) -> CheckRecord:
    record: CheckRecord = {"kind": kind, "from": ends[0], "to": ends[1], "value": one.value}
    record |= {"file": one.file, "line": one.line, "back_file": other.file, "back_line": other.line}
    sigma = math.hypot(one.sigma, other.sigma)
    return with_verdict(record | judged("difference", one.value - sign * other.value, sigma))
