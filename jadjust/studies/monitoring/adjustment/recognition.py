"""Sorts epochs into new ones, those that are sent again, and further stations of known ones."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jadjust.errors import InputError, listing
from jadjust.network.model.series import Epoch, Epochs, HeldEpoch, joined
from jadjust.network.model.times import iso
from jadjust.network.model.zones import may_repeat
from jadjust.studies.monitoring.record import Record

# The observations of the latest epochs, file by file, under each epoch's `content`.
Held = Mapping[int, Sequence[HeldEpoch]]

# A state holds the observations of so many epochs, or of the last two if these are too large.
_HELD_EPOCHS, _HELD_OBSERVATIONS, _ALWAYS_HELD = 48, 20_000, 2
# Loggers count from 1 again, so a label alone names an epoch only within this many seconds.
_SAME_LABEL = 1800.0
_SHARED = 0.5  # of its values: an epoch that has more of another's is that one again


@dataclass
class _Entry:
    """An epoch of the state, at its `row`, or a new one. `parts` are those of its files."""

    name: str
    time: float
    contents: list[int]  # its own, then those of its files if it has several
    row: int | None = None
    parts: list[Epoch] = field(default_factory=list)
    changed: bool = False


class Sorted(NamedTuple):
    """The epochs to adjust, in order of time, with their files; and the state's rows that stay."""

    new: list[Epoch]
    parts: dict[int, list[Epoch]]  # by the `content` of an epoch that has several
    kept: np.ndarray
    refounded: np.ndarray  # the points whose first epoch is among the new ones again


def sorted_out(given: Epochs, old: Record, held: Held, notes: list[str]) -> Sorted:
    """An epoch is known by its label, else by its time, else by its measured values."""
    known = _Known(given, old, held)
    for epoch in given.epochs:
        known.take(epoch)
    refounded = known.free_baseline()
    notes += [f"{what}: {listing(names, 3)}" for what, names in known.told.items()]
    changed = [entry.parts for entry in known.entries if entry.changed]
    new = [parts[0] if len(parts) == 1 else joined(parts) for parts in changed]
    several = {e.content: parts for e, parts in zip(new, changed, strict=True) if len(parts) > 1}
    kept = np.array([e.row for e in known.entries if not e.changed], int)
    notes += _notes_on_order(new, old.part(kept) if len(kept) < len(old) else old)
    if not any(math.isnan(epoch.time) for epoch in new):
        new.sort(key=lambda epoch: epoch.time)
    return Sorted(new, several, kept, refounded)


def to_hold(given: Epochs, found: Sorted, record: Record, held: Held) -> Held:
    """The observations of the latest epochs, to which another station's file may yet be joined."""
    new, size = {epoch.content: epoch for epoch in found.new}, 0
    kept: dict[int, list[HeldEpoch]] = {}
    for content in record.content[::-1][:_HELD_EPOCHS].tolist():
        if size > _HELD_OBSERVATIONS and len(kept) >= _ALWAYS_HELD:
            break
        parts = list(held.get(content, ()))
        if content in new:
            files = list(map(given.held, found.parts.get(content, [new[content]])))
            parts = [part for part in files if part] if all(files) else []
        if parts:
            kept[content] = parts
            size += sum(len(part.like) for part in parts)
    return kept


class _Known:
    def __init__(self, given: Epochs, old: Record, held: Held) -> None:
        self.given, self.old, self.held = given, old, held
        self.entries: list[_Entry] = []
        self.told: dict[str, list[str]] = {}
        self._by_name: dict[str, _Entry] = {}
        self._by_time: dict[float, _Entry] = {}
        self._by_values: dict[int, _Entry] = {}
        self._times: list[float] = []
        columns = (old.names, old.times, old.identity, old.content, old.parts)
        for row, figures in enumerate(zip(*(c.tolist() for c in columns), strict=True)):
            name, time, identity, content, parts = figures
            self._add(_Entry(name, time, [content, *map(int, parts.split())], row), identity)

    def take(self, epoch: Epoch) -> None:
        entry = self._match(epoch)
        if entry is None:
            self._add(
                _Entry(epoch.name, epoch.time, [epoch.content], None, [epoch], True), epoch.identity
            )
        elif epoch.content in entry.contents:
            self._tell("already counted, and so skipped", epoch.name)
        elif not math.isnan(epoch.later) and self._is_another(epoch, entry):
            self.take(epoch._replace(name=str(iso(epoch.later)), time=epoch.later, later=math.nan))
        else:
            self._change(entry, epoch)

    def free_baseline(self) -> np.ndarray:
        """An epoch that gains a station may have given points their first coordinates.

        These are returned, to be determined anew. If later epochs rest on them, all are redone.
        """
        old, stored = self.old, self.entries[: len(self.old)]
        rows = [row for row, entry in enumerate(stored) if entry.changed and old.founded[row].any()]
        if rows and rows != [len(old) - 1]:
            if not all(self._parts(entry) for entry in stored):
                raise InputError(
                    f"displacements are measured from the epoch {old.names[rows[0]]}, so no "
                    "station can join it any more; begin a new state with all epochs"
                )
            for entry in stored:
                entry.changed = True
            rows = list(range(len(old)))
        return np.asarray(old.founded[rows].any(0))

    def _add(self, entry: _Entry, identity: int) -> None:
        self.entries.append(entry)
        self._by_name[entry.name] = self._by_values[identity] = entry
        if not math.isnan(entry.time):
            self._by_time[entry.time] = entry
            insort(self._times, entry.time)

    def _tell(self, what: str, name: str) -> None:
        self.told.setdefault(what, []).append(name)

    def _match(self, epoch: Epoch) -> _Entry | None:
        if (
            epoch.labelled
            and (entry := self._by_name.get(epoch.name))
            and self._is_meant(epoch, entry)
        ):
            return entry
        if entry := self._by_time.get(epoch.time):
            return entry
        if (twin := self._by_values.get(epoch.identity)) and math.isnan(epoch.time + twin.time):
            return twin
        place = bisect_left(self._times, epoch.time)
        near = self._times[max(place - 1, 0) : place + 1] if self.given.gap else []
        for time in sorted(near, key=lambda time: abs(time - epoch.time)):
            # The gap has told the epochs of one file apart, so this one comes from another.
            if abs(time - epoch.time) <= self.given.gap:
                entry = self._by_time[time]
                if epoch.content in entry.contents or not self._is_another(epoch, entry):
                    return entry
        return None

    def _is_meant(self, epoch: Epoch, entry: _Entry) -> bool:
        """Whether the epoch of the same label is the same epoch."""
        apart = abs(epoch.time - entry.time)
        if math.isnan(apart):
            # Two files of one run may each number their epochs from 1.
            return entry.row is not None or not self._is_another(epoch, entry)
        if epoch.content in entry.contents or self._shares_values(epoch, entry):
            return True
        return apart <= _SAME_LABEL

    def _parts(self, entry: _Entry) -> list[Epoch]:
        """None at all if the state no longer holds them."""
        if not entry.parts:
            entry.parts = list(map(self.given.restored, self.held.get(entry.contents[0], ())))
        return entry.parts

    def _stations(self, entry: _Entry) -> frozenset[str]:
        if parts := self._parts(entry):
            return frozenset().union(*map(self.given.stations, parts))
        return frozenset(str(self.old.stations[entry.row]).splitlines())

    def _shares_values(self, epoch: Epoch, entry: _Entry) -> bool:
        values = epoch.values[~np.isnan(epoch.values)]
        shared = (np.isin(values, part.values).sum() for part in self._parts(entry))
        return any(count > _SHARED * len(values) for count in shared)

    def _is_another(self, epoch: Epoch, entry: _Entry) -> bool:
        """Whether one of its stations has measured the entry too, with other results."""
        again = self.given.stations(epoch) & self._stations(entry)
        return bool(again) and not self._shares_values(epoch, entry)

    def _change(self, entry: _Entry, epoch: Epoch) -> None:
        """Join the epoch to the entry, in place of any file that has one of its stations."""
        own, before, parts = self.given.stations(epoch), self._stations(entry), self._parts(entry)
        others = [part for part in parts if not own & self.given.stations(part)]
        joins = bool(before and own) and not own & before
        if not parts and (joins or (len(entry.contents) > 1 and not own >= before)):
            raise InputError(
                f"{epoch.name} is a part of the epoch {entry.name}, whose other observations the "
                "state does not hold; give the files of all its stations in one run"
            )
        if not joins:
            self._check_replaceable(entry, epoch)
        what = (
            "joined to the epoch of another station" if joins else "replaced by a changed version"
        )
        self._tell(what, epoch.name if joins else entry.name)
        entry.parts, entry.changed = [*others, epoch], True
        entry.contents = [part.content for part in entry.parts]
        entry.contents.insert(0, sum(entry.contents) % 2**64)

    def _check_replaceable(self, entry: _Entry, epoch: Epoch) -> None:
        if entry.row is not None and self.old.founded[entry.row].any():
            remedy = "displacements are measured from it, so begin a new state with all epochs"
        elif epoch.labelled and epoch.name == entry.name:
            return
        elif entry.row is None:
            remedy = "give each epoch once, with a time of its own"
        elif self.given.timezone or not may_repeat(epoch.time) or not entry.parts:
            return
        elif self._is_another(epoch, entry):
            remedy = (
                "if daylight saving has ended, write its time with an offset, as in 02:00+01:00"
            )
        else:
            return
        raise InputError(
            f"{epoch.name} is the epoch {entry.name}, but with other numbers; {remedy}"
        )


def _notes_on_order(new: list[Epoch], old: Record) -> Iterator[str]:
    begun = old.times[old.founded.sum(1).argmax()] if len(old) else math.nan
    if earlier := [epoch.name for epoch in new if epoch.time < begun]:
        names = listing(earlier, 3)
        yield f"before the state's baseline, and so measured from {iso(begun)} backward: {names}"
    undated = [*old.names[np.isnan(old.times)], *(e.name for e in new if math.isnan(e.time))]
    if 0 < len(undated) < len(old) + len(new):
        yield f"no time is known for {listing(undated, 3)}, so the epochs stay as given"
