"""Which rows of a long CSV file form an epoch: by their label, their time, or the pauses."""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from jadjust.errors import InputError
from jadjust.formats.csv.output import unguarded
from jadjust.formats.csv.reader import CsvOptions
from jadjust.formats.csv.scan import Scan
from jadjust.formats.text.dates import Dates, states_zone
from jadjust.network.model.times import DAY, iso
from jadjust.network.model.zones import may_repeat

# If most times have no more rows than this, they are the times of sights and not of epochs.
_ROWS_OF_ONE_POINTING = 3
_MINUTE = 60.0
_LONGEST_STEP = 10 * _MINUTE  # from one sight of an epoch to the next, as a rule
# Rounds take no longer than this, unless they come to each sight less often than this.
_LONGEST_EPOCH, _MOST_VISITS = 30 * _MINUTE, 2.5
_CLEAR_PAUSE = 3.0  # times the next shorter one
_WHOLE = 0.6  # the share of a file's sights that its usual epoch has at least
_REPEATED = 0.75  # if a time repeats this share of the last one's sights, it is a new epoch
_TWICE = 1.5  # times the rows of the usual epoch: two epochs, though some sights may have failed
_GIVE_GAP = (
    "each sight seems to have a time of its own, and no clear pauses show the epochs; add a column "
    "epoch, or give --gap MINUTES, the shortest pause between two epochs"
)


class EpochRows(NamedTuple):
    """The rows of one epoch. `later` is as in `Epoch`, and `refusal` why it cannot be used."""

    name: str
    time: float
    rows: np.ndarray
    labelled: bool = False
    later: float = math.nan
    refusal: str = ""


class Grouping(NamedTuple):
    groups: list[EpochRows]
    gap: float  # seconds
    notes: list[str]


def grouped(found: Scan, sights: np.ndarray, source: str, options: CsvOptions) -> Grouping:
    """`sights` numbers the station and target of each row, and is -1 for a row with a mistake."""
    moments = np.asarray(found.moments)
    needed = np.bincount(moments[sights >= 0], minlength=len(found.stamps)) > 0
    labels, texts, readings = _stamps(found, needed, source, options)
    first, last = readings[moments].T
    if any(labels):
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        members = np.array([numbers[label] for label in labels])[moments]
        times = _unfolded(first, last, members)
        groups = zip(numbers, _rows_of(members), strict=True)
        named = [EpochRows(name, float(np.fmin.reduce(times[k])), k, True) for name, k in groups]
        return Grouping(named, 0.0, [])
    times, gap, notes = _unfolded(first, last, None, sights), _MINUTE * (options.gap or 0), []
    distinct, stamps = np.unique(times, return_inverse=True)
    if not gap and _are_times_of_sights(distinct, stamps, sights):
        if not (gap := _pause(distinct, stamps, sights)):
            raise InputError(f"{source}: {_GIVE_GAP}")
        notes.append(
            f"{source}: the sights have times of their own, so a pause of more than "
            f"{gap / _MINUTE:.3g} minutes begins an epoch; --gap sets another"
        )
    begins = np.diff(distinct, prepend=-np.inf) > gap
    members = (np.cumsum(begins) - 1)[stamps]
    usual, timed = _usual_size(members), []
    for time, rows in zip(distinct[begins].tolist(), _rows_of(members), strict=True):
        start, name, refusal = rows[times[rows].argmin()], str(iso(time)), ""
        local = not options.timezone and not states_zone(texts[moments[start]])
        if local and may_repeat(time) and _has_two(sights[rows], usual):
            refusal = (
                f"{source}: two epochs seem to have the time {texts[moments[start]]}, as when "
                "daylight saving ends; name the zone of the clock with --timezone"
            )
        later = float(last[start]) if last[start] > time else math.nan
        timed.append(EpochRows(name, time, rows, False, later, refusal))
    return Grouping(timed, gap, notes)


def _stamps(
    found: Scan, needed: np.ndarray, source: str, options: CsvOptions
) -> tuple[list[str], list[str], np.ndarray]:
    """Each stamp's label, its time as text, and the first and last time that this may mean.

    One that only rows with mistakes have is not `needed`. If it is garbled, they join a neighbour.
    """
    labels = [unguarded(cells.get("epoch", "")) for _, cells in found.stamps]
    texts = [
        " ".join(unguarded(cells[k]) for k in ("date", "time") if cells.get(k))
        for _, cells in found.stamps
    ]
    if not any(texts) and all(_is_date(label) for label in labels):
        texts, labels = labels, [""] * len(labels)
    dates, readings = (
        Dates(texts, options.date_order, options.timezone),
        np.full((len(texts), 2), np.nan),
    )
    labelled, garbled = any(compress(labels, needed)), []
    for k, (line, _) in enumerate(found.stamps):
        try:
            if not (labels[k] if labelled else texts[k]):
                raise InputError("the row names no epoch or time")
            if texts[k]:
                readings[k] = dates.readings(texts[k])
        except InputError as error:
            if needed[k]:
                raise InputError(f"{source}, line {line}: {error}") from None
            garbled.append(k)
    for k in garbled:
        near = np.flatnonzero(needed)[max(int(needed[:k].sum()) - 1, 0)]
        labels[k], texts[k], readings[k] = labels[near], texts[near], readings[near]
    return labels if labelled else [""] * len(labels), texts, readings


def _is_date(label: str) -> bool:
    """Whether an epoch's label is a date, though perhaps an ambiguous one. A number is a label."""
    for order in ("dmy", "mdy"):
        try:
            return not label.isdigit() and math.isfinite(Dates((), order).seconds(label))
        except InputError:
            continue
    return False


def _rows_of(members: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(members, kind="stable"), np.cumsum(np.bincount(members))[:-1])


def _unfolded(
    first: np.ndarray, last: np.ndarray, labels: np.ndarray | None, sights: np.ndarray | None = None
) -> np.ndarray:
    """Each row's time. In the hour that repeats, the order of the rows tells which one it is.

    The second hour begins where the clock goes back: for a sight, or else among the labels. If
    the hour has only one epoch, it begins where that epoch's readings come a second time.
    """
    times, doubtful = first.copy(), np.flatnonzero(last > first)
    if not len(doubtful):
        return times
    clocks, numbers = np.unique(first[doubtful], return_inverse=True)
    nights = (np.cumsum(np.diff(clocks, prepend=-np.inf) > DAY) - 1)[numbers]
    for night in _rows_of(nights):
        rows = doubtful[night]
        if labels is not None:
            begins = rows[np.sort(np.unique(labels[rows], return_index=True)[1])]
            second = labels[begins[1:][np.cumsum(np.diff(first[begins]) <= 0) > 0]]
            rows = rows[np.isin(labels[rows], second)]
        elif sights is not None:
            rows = rows[_second_pass(first, sights, rows, first == last)]
        times[rows] = last[rows]
    return times


def _second_pass(
    times: np.ndarray, sights: np.ndarray, rows: np.ndarray, certain: np.ndarray
) -> np.ndarray:
    """Which of one night's doubtful `rows` belong to the second hour."""
    found = np.zeros(len(rows), bool)
    stamps = np.unique(times, return_inverse=True)[1]
    each = _rows_of(np.unique(sights[rows], return_inverse=True)[1])
    for own in each:
        found[own[1:]] = np.cumsum(np.diff(times[rows[own]]) < 0) > 0
    if found.any():
        # A sight that failed in one of the hours shows no step back, but its neighbours do.
        return np.maximum.accumulate(found) if _steps_back(times[rows]) == 1 else found
    pairs = stamps[certain] * (sights.max() + 2) + sights[certain]
    usual = np.median(np.unique(pairs, return_counts=True)[1]) if certain.any() else np.inf
    if np.median([len(own) for own in each]) >= _TWICE * usual:
        for own in each:
            found[own[int(usual) :]] = True
    return found


def _steps_back(times: np.ndarray) -> int:
    return int((np.diff(times) < 0).sum())


def _usual_size(members: np.ndarray) -> float:
    sizes = np.sort(np.bincount(members))
    return float(sizes[(len(sizes) - 1) // 2])


def _has_two(sights: np.ndarray, usual: float) -> bool:
    """Whether an epoch is much longer than usual, and goes through its sights again."""
    half = len(sights) // 2
    return (
        len(sights) >= _TWICE * usual and np.isin(sights[half:], sights[:half]).mean() > _REPEATED
    )


def _sights_in(members: np.ndarray, sights: np.ndarray) -> np.ndarray:
    """Each group's different sights, as group times `sights.max() + 1` plus sight."""
    return np.unique((members * (sights.max() + 1) + sights)[sights >= 0])


def _are_times_of_sights(times: np.ndarray, stamps: np.ndarray, sights: np.ndarray) -> bool:
    if len(times) < 2:
        return False
    total, width = np.count_nonzero(np.bincount(sights[sights >= 0])), sights.max() + 1
    if np.median(np.bincount(stamps)) <= _ROWS_OF_ONE_POINTING < total:
        return True
    if np.median(np.diff(times)) > _LONGEST_STEP:
        return False
    seen = _sights_in(stamps, sights)
    few = 2 * np.median(np.bincount(seen // width)) < total
    return bool(few and np.isin(seen + width, seen).mean() < _REPEATED)


def _pause(times: np.ndarray, stamps: np.ndarray, sights: np.ndarray) -> float:
    """The shortest clear pause that leaves whole epochs, in seconds; 0 if there is none."""
    steps = np.diff(times, prepend=-np.inf)
    sizes = np.unique(np.append(np.maximum(steps, _MINUTE), _MINUTE))
    total, width = np.count_nonzero(np.bincount(sights[sights >= 0])), sights.max() + 1
    for shorter, longer in zip(sizes[:-1].tolist(), sizes[1:].tolist(), strict=True):
        if shorter > _CLEAR_PAUSE * _LONGEST_STEP:
            break
        if longer < _CLEAR_PAUSE * shorter:
            continue
        gap = min(math.sqrt(shorter * longer), max(2 * shorter, _LONGEST_STEP))
        begins = steps > gap
        seen = _sights_in((np.cumsum(begins) - 1)[stamps], sights)
        if np.median(np.bincount(seen // width)) <= _WHOLE * total:
            continue
        # An instrument that never rests would make one epoch of all, with every sight many times.
        length = np.median(np.maximum.reduceat(times, np.flatnonzero(begins)) - times[begins])
        visits = len(_sights_in(stamps, sights)) / len(seen)
        rests = begins.sum() > 1 and 2 * length < np.median(np.diff(times[begins]))
        return gap if rests or length <= _LONGEST_EPOCH or visits < _MOST_VISITS else 0.0
    return 0.0
