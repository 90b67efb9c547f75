"""Finds the names that stand for another peg in each levelling line.

A level counts its turning points 1, 2, 3, ..., often anew in every line. Joined by name they would
make false loops. But a benchmark that two lines pass must be joined, so the heights decide.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from jadjust.errors import listing
from jadjust.network.field.records import HeightDifference

# In metres. No line is levelled so badly, and two pegs are seldom so alike.
_SAME_PEG = 0.02
# In metres: by more than this, no two runs of a single setup differ.
_SAME_SETUP = 0.003
# One name that does not fit may as well be a benchmark with a blunder on the way to it.
_NAMES_FOR_PROOF = 3
# What stands before the number in the usual names of turning points.
_USUAL = ("", "TP", "CP", "WP", "Z")
_NUMBERED = re.compile(r"(.*?)([0-9]{0,9})", re.DOTALL)

# Setups, each of which begins where the last one ended.
Chain = Sequence[HeightDifference]
# A chain's number, and that of one of its points, with 0 for its start.
Visit = tuple[int, int]


class TurningPoints(NamedTuple):
    """The visits that are to a peg of their own, and what to tell the user."""

    pegs: set[Visit]
    notes: list[str]


class _Heights:
    """Heights within groups of points that have been joined."""

    def __init__(self) -> None:
        self._above: dict[Hashable, tuple[Hashable, float]] = {}

    def join(self, start: Hashable, end: Hashable, rise: float = 0.0) -> bool | None:
        """Whether the rise agrees, if the two were joined already."""
        (low, first), (high, second) = self._root(start), self._root(end)
        if low == high:
            return abs(second - first - rise) <= _SAME_PEG
        self._above[high] = low, first + rise - second
        return None

    def _root(self, point: Hashable) -> tuple[Hashable, float]:
        path, height = [], 0.0
        while point in self._above:
            path.append(point)
            point = self._above[point][0]
        for step in reversed(path):
            height += self._above[step][1]
            self._above[step] = point, height
        return point, height


def turning_points(
    chains: Sequence[Chain], marks: Collection[str], patterns: Sequence[str] | None
) -> TurningPoints:
    """`marks` are the names that other input has too. `patterns` is the user's own choice."""
    inner = {
        (number, k): step.start
        for number, chain in enumerate(chains)
        for k, step in enumerate(chain)
        if k
    }
    if patterns is not None:
        chosen = (v for v, name in inner.items() if any(fnmatchcase(name, p) for p in patterns))
        return TurningPoints(set(chosen), [])
    marks = {*marks, *(name for chain in chains for name in (chain[0].start, chain[-1].end))}
    counts = Counter(inner.values())
    repeated = {v: name for v, name in inner.items() if counts[name] > 1 or name in marks}
    series, notes = _reused_series(chains, repeated, marks)
    series |= _with_other_setups(chains, repeated, marks)
    pegs = {visit for visit, name in repeated.items() if _parts(name)[0] in series}
    pegs -= _benchmarks(chains, inner, pegs)
    pegs -= _at_marks(chains, repeated, pegs, marks)
    pegs |= _counted_on(inner, pegs, {v for v in inner if v not in repeated})
    if pegs:
        names = listing(dict.fromkeys(inner[visit] for visit in sorted(pegs)))
        notes.append(
            f"the names {names} come again at other heights, so they are taken as turning points "
            "of their own line, and get no heights; --turning-points says which names are"
        )
    return TurningPoints(pegs, notes)


def _parts(name: str) -> tuple[str | None, int]:
    """What stands before a name's number, and that number; None without one, but for a bare TP."""
    if name and name.upper() in _USUAL:
        return name.upper(), 0
    found = _NUMBERED.fullmatch(name)
    return (found[1].upper().strip(" -_."), int(found[2])) if found and found[2] else (None, 0)


def _heights(chains: Sequence[Chain], apart: Collection[Visit]) -> _Heights:
    """With all points joined by their names, but for the visits that stand `apart`."""
    heights = _Heights()
    for number, chain in enumerate(chains):
        for k, step in enumerate(chain):
            heights.join((number, k), (number, k + 1), step.dh)
        for k, name in enumerate([chain[0].start, *(step.end for step in chain)]):
            if (number, k) not in apart:
                heights.join(name, (number, k))
    return heights


def _reused_series(
    chains: Sequence[Chain], repeated: dict[Visit, str], marks: Collection[str]
) -> tuple[set[str], list[str]]:
    """The beginnings of those numbered names that mostly fail to fit when they are joined."""
    visits: dict[str, list[Visit]] = defaultdict(list)
    for visit, name in repeated.items():
        if (prefix := _parts(name)[0]) is not None:
            visits[prefix].append(visit)
    heights = _heights(chains, {visit for own in visits.values() for visit in own})
    found, notes = set(), []
    for prefix in sorted(visits, key=lambda prefix: prefix in _USUAL):
        own = sorted(visits[prefix], key=lambda visit: repeated[visit] not in marks)
        trials = [(repeated[visit], heights.join(repeated[visit], visit)) for visit in own]
        failing = [name for name, fits in trials if fits is False]
        agreeing = sum(fits is True for _, fits in trials)
        unmarked = {name for name, _ in trials if name not in marks}
        needed = 1 if prefix in _USUAL else _NAMES_FOR_PROOF
        if len(failing) > agreeing and len(unmarked.intersection(failing)) >= needed:
            # A blunder on the way to benchmarks makes them all miss, but all by the same.
            if prefix in _USUAL or not _fit_each_other(chains, {v: repeated[v] for v in own}):
                found.add(prefix)
        elif prefix in _USUAL and unmarked and not failing and not agreeing:
            notes.append(
                f"levelling lines are joined at {listing(sorted(unmarked))}, which nothing checks; "
                "if these are different pegs of one name, say so with --turning-points"
            )
    return found, notes


def _fit_each_other(chains: Sequence[Chain], names: dict[Visit, str]) -> bool:
    """Whether most do so when the chains are joined at these visits alone."""
    every = {(number, k) for number, chain in enumerate(chains) for k in range(len(chain) + 1)}
    heights = _heights(chains, every)
    trials = [heights.join(name, visit) for visit, name in names.items()]
    return trials.count(True) > trials.count(False)


def _with_other_setups(
    chains: Sequence[Chain], repeated: dict[Visit, str], marks: Collection[str]
) -> set[str]:
    """The usual series in which most setups between the same two names disagree.

    On a floor all pegs are at much the same height, and only this tells them apart.
    """
    runs: dict[tuple[str, str], list[float]] = defaultdict(list)
    for number, k in repeated:
        step = chains[number][k]
        if (number, k + 1) in repeated and step.start not in marks and step.end not in marks:
            ends = min(step.start, step.end), max(step.start, step.end)
            runs[ends].append(step.dh if step.start == ends[0] else -step.dh)
    differ: dict[str | None, list[bool]] = defaultdict(list)
    for (start, end), own in runs.items():
        if len(own) > 1 and _parts(start)[0] == _parts(end)[0]:
            differ[_parts(start)[0]].append(max(own) - min(own) > _SAME_SETUP)
    # A single one may be a misreading.
    return {key for key in _USUAL if differ[key].count(True) > max(differ[key].count(False), 1)}


def _benchmarks(chains: Sequence[Chain], names: dict[Visit, str], pegs: set[Visit]) -> set[Visit]:
    """Those of the pegs whose number is no part of the count, and whose visits all fit."""
    counted = set()
    for number, k in pegs:
        prefix, count = _parts(names[number, k])
        near = (_parts(names.get((number, k + step), "")) for step in (-1, 1))
        if any(other == prefix and abs(own - count) <= 1 for other, own in near):
            counted.add(names[number, k])
    heights = _heights(chains, pegs)
    trials: dict[str, set[bool | None]] = defaultdict(set)
    for visit in sorted(visit for visit in pegs if names[visit] not in counted):
        trials[names[visit]].add(heights.join(names[visit], visit))
    return {visit for visit in pegs if trials[names[visit]] - {None} == {True}}


def _at_marks(
    chains: Sequence[Chain], names: dict[Visit, str], pegs: set[Visit], marks: Collection[str]
) -> set[Visit]:
    """Those of the pegs that bear the name of a mark, and are not shown to lie elsewhere."""
    heights = _heights(chains, pegs)
    named = (visit for visit in sorted(pegs) if names[visit] in marks)
    return {visit for visit in named if heights.join(names[visit], visit) is not False}


def _counted_on(names: dict[Visit, str], pegs: Iterable[Visit], single: set[Visit]) -> set[Visit]:
    """Those with a name of their own whose number follows or precedes that of the next peg."""
    found, waiting = set[Visit](), list(pegs)
    while waiting:
        number, k = visit = waiting.pop()
        prefix, count = _parts(names[visit])
        for step in (-1, 1):
            near = number, k + step
            follows = near in single and _parts(names[near]) == (prefix, count + step)
            if follows and near not in found:
                found.add(near)
                waiting.append(near)
    return found
