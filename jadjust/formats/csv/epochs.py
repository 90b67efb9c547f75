"""The epochs in a long CSV file, which has a column for the time or the epoch."""

import math

import numpy as np

from jadjust.errors import InputError, listing
from jadjust.formats.csv.observations import observation
from jadjust.formats.csv.output import unguarded
from jadjust.formats.csv.reader import CsvOptions, CsvReader
from jadjust.formats.csv.scan import EPOCH_LAYOUTS, Scan
from jadjust.formats.csv.table import CsvRow, CsvTable, read_tables
from jadjust.formats.text.dates import Dates
from jadjust.formats.text.values import MAX_MAGNITUDE
from jadjust.network.model.series import Epochs, Unusable, iso

# If most times have no more sights than this, they are the times of sights and not of epochs.
_SIGHTS_OF_ONE_POINTING = 3
# A second copy of an epoch begins where its first row comes again, which is seldom by chance.
_LENGTHS_TRIED = 3


def add_epochs(epochs: Epochs, found: Scan, source: str, options: CsvOptions) -> None:
    """A row with a mistake costs its epoch. A time that cannot be read stops the whole file."""
    tables = [*read_tables(found.skeleton, source, EPOCH_LAYOUTS, options.decimal), *options.points]
    reader = CsvReader(tables, source, options)
    if reader.named("correlations"):
        raise InputError(
            f"{source}: for correlated observations, give each epoch a file of its own"
        )
    lines, samples = np.unique(np.asarray(found.samples), return_inverse=True)
    values, mistakes = _values(found, reader, lines, samples)
    if mistakes and len(mistakes) == len(lines):
        raise InputError(mistakes[0])
    network = reader.read()
    epochs.notes += [f"{source}: {note}" for note in network.notes]
    known = epochs.describe(network.observations)
    places = np.searchsorted(np.array([one.line for one in network.observations]), lines)
    wrong = np.isin(np.arange(len(lines)), list(mistakes))

    names, times, numbers = _epochs_of(found, source, options)
    members = numbers[np.asarray(found.moments)]
    sizes = np.bincount(members)
    by_time_alone = options.gap is None and not any(c.get("epoch") for _, c in found.stamps)
    sights = len({one.points for one in network.observations})
    if by_time_alone and np.median(sizes) <= _SIGHTS_OF_ONE_POINTING < sights:
        raise InputError(
            f"{source}: each sight seems to have a time of its own; add a column epoch, or give "
            "--gap MINUTES, the shortest pause between two epochs"
        )
    doubled = []
    groups = np.split(np.argsort(members, kind="stable"), np.cumsum(sizes)[:-1])
    for name, time, rows in zip(names, times, groups, strict=True):
        if (bad := wrong[samples[rows]]).any():
            epochs.unusable.append(Unusable(name, mistakes[int(samples[rows[bad][0]])]))
            continue
        rows = rows[~np.isnan(values[rows])]
        if (length := _period(known.hashes[places[samples[rows]]], values[rows])) < len(rows):
            doubled.append(name)
        rows = rows[:length]
        epochs.add_rows(name, time, network, known, places[samples[rows]], values[rows])
    if doubled:
        epochs.notes.append(
            f"{source}: listed more than once, and counted once: {listing(doubled, 3)}"
        )


def _values(
    found: Scan, reader: CsvReader, lines: np.ndarray, samples: np.ndarray
) -> tuple[np.ndarray, dict[int, str]]:
    """Each row's value, and what is wrong with each sample. The tables keep the sound samples.

    A sample is read with the value 1, which gives the unit of all rows of its sort.
    """
    numbers = np.asarray(found.numbers)
    numbers = np.where(np.abs(numbers) >= MAX_MAGNITUDE, math.inf, numbers)
    units, packed = np.ones(len(lines)), []
    own, mistakes = np.zeros(len(lines), bool), {}
    number_of = {line: number for number, line in enumerate(lines.tolist())}
    for table in reader.named("observations"):
        rows, table.rows = table.rows, []
        for row in rows:
            number = number_of.pop(row.line)
            own[number] = row.line in found.unusual
            # Each epoch has its own orientations, whether or not the file counts setups.
            cells = {"setup": "1"} | {k: cell for k, cell in row.cells.items() if k != "number"}
            sample = CsvRow(row.line, cells if own[number] else cells | {"value": "1"})
            try:
                with table.at(row.line):
                    one = observation(table, sample, reader.angle_unit)
                    if not own[number]:
                        _check_mark(table, CsvRow(row.line, cells), reader.angle_unit)
            except InputError as error:
                mistakes[number] = str(error)
                continue
            table.rows.append(sample)
            units[number] = one.value
            if one.unit == "dms" and not own[number]:
                packed.append(number)
    for line, number in number_of.items():
        mistakes[number] = f"{reader.network.source}, line {line}: the row is incomplete"
    values = np.where(own[samples], 1.0, numbers) * units[samples]
    if packed:
        sexagesimal = np.isin(samples, packed)
        values[sexagesimal] = _unpacked(numbers[sexagesimal])
    return values, dict(sorted(mistakes.items()))


def _check_mark(table: CsvTable, row: CsvRow, angle_unit: str | None) -> None:
    """Refuse the decimal mark of a sample's value, but not its size, which is this row's alone."""
    for mark in set(row.cells["value"]) & set(".,"):
        try:
            observation(table, CsvRow(row.line, row.cells | {"value": f"1{mark}5"}), angle_unit)
        except InputError:
            observation(table, row, angle_unit)
            raise


def _unpacked(numbers: np.ndarray) -> np.ndarray:
    """Radians from dd.mmss. More than 60 minutes or seconds gives infinity."""
    with np.errstate(invalid="ignore"):
        degrees, rest = np.divmod((np.abs(numbers) * 1e4).round(7), 1e4)
        minutes, seconds = np.divmod(rest, 100)
    angles = np.radians(degrees + minutes / 60 + seconds / 3600)
    wrong = np.isinf(numbers) | (minutes > 60) | (seconds > 60)
    return np.where(wrong, math.inf, np.copysign(angles, numbers))


def _epochs_of(
    found: Scan, source: str, options: CsvOptions
) -> tuple[list[str], list[float], np.ndarray]:
    """The names and times of the epochs, and the epoch of each of the file's stamps."""
    labels = [unguarded(cells.get("epoch", "")) for _, cells in found.stamps]
    texts = [
        " ".join(unguarded(cells[k]) for k in ("date", "time") if cells.get(k))
        for _, cells in found.stamps
    ]
    if not any(texts) and all(_is_date(label) for label in labels):
        texts, labels = labels, [""] * len(labels)
    dates, times = Dates(texts, options.date_order), []
    for (line, _), label, text in zip(found.stamps, labels, texts, strict=True):
        try:
            if not label and (any(labels) or not text):
                raise InputError("the row names no epoch or time")
            times.append(dates.seconds(text) if text else math.nan)
        except InputError as error:
            raise InputError(f"{source}, line {line}: {error}") from None
    if any(labels):
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        members = np.array([numbers[label] for label in labels])
        earliest = np.full(len(numbers), np.nan)
        np.fmin.at(earliest, members, times)
        return list(numbers), earliest.tolist(), members
    distinct, members = np.unique(times, return_inverse=True)
    begins = np.diff(distinct, prepend=-np.inf) > 60 * (options.gap or 0)
    firsts = distinct[begins].tolist()
    return [str(iso(time)) for time in firsts], firsts, (np.cumsum(begins) - 1)[members]


def _is_date(label: str) -> bool:
    """Whether an epoch's label is a date, though perhaps an ambiguous one. A number is a label."""
    for order in ("dmy", "mdy"):
        try:
            return not label.isdigit() and math.isfinite(Dates((), order).seconds(label))
        except InputError:
            continue
    return False


def _period(samples: np.ndarray, values: np.ndarray) -> int:
    """The length of the rows' first copy, where they are several copies of the same."""
    again = np.flatnonzero((samples == samples[:1]) & (values == values[:1]))[1:]
    for length in again[:_LENGTHS_TRIED].tolist():
        if len(values) % length == 0 and all(
            (a[length:] == a[:-length]).all() for a in (samples, values)
        ):
            return int(length)
    return len(values)
