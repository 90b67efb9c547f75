"""The epochs in a long CSV file, which has a column for the time or the epoch."""

import math

import numpy as np

from jadjust.errors import InputError, listing
from jadjust.formats.csv.grouping import grouped
from jadjust.formats.csv.observations import observation
from jadjust.formats.csv.reader import CsvOptions, CsvReader
from jadjust.formats.csv.scan import EPOCH_LAYOUTS, NO_VALUE, Scan
from jadjust.formats.csv.table import CsvRow, CsvTable, read_tables
from jadjust.formats.text.values import MAX_MAGNITUDE
from jadjust.network.model.series import Epochs, Unusable

# A second copy of an epoch begins where its first row comes again, which is seldom by chance.
_LENGTHS_TRIED = 3
_MISTAKES_SHOWN = 3


def add_epochs(epochs: Epochs, found: Scan, source: str, options: CsvOptions) -> None:
    """A row with a mistake costs one observation. A time that cannot be read stops the file."""
    tables = [*read_tables(found.skeleton, source, EPOCH_LAYOUTS, options.decimal), *options.points]
    reader = CsvReader(tables, source, options)
    if reader.named("correlations"):
        raise InputError(
            f"{source}: for correlated observations, give each epoch a file of its own"
        )
    lines, samples = np.unique(np.asarray(found.samples), return_inverse=True)
    values, mistakes = _values(found, reader, lines, samples)
    empty = lines == NO_VALUE
    if len(lines) and len(mistakes) + empty.sum() == len(lines):
        raise InputError(next(iter(mistakes.values()), f"{source}: every value is empty"))
    network = reader.read()
    epochs.notes += [f"{source}: {note}" for note in network.notes]
    known = epochs.describe(network.observations)
    places = np.searchsorted(np.array([one.line for one in network.observations]), lines)
    wrong = np.isin(np.arange(len(lines)), list(mistakes))

    bad = wrong[samples]
    lines_of_sight = known.readings.lines[np.minimum(places, len(known.hashes) - 1)]
    sights = np.where(wrong | empty, -1, lines_of_sight)[samples]
    grouping = grouped(found, sights, source, options)
    epochs.notes += grouping.notes
    epochs.gap = max(epochs.gap, grouping.gap)
    if mistakes:
        first = "; ".join(list(mistakes.values())[:_MISTAKES_SHOWN])
        epochs.notes.append(f"{bad.sum()} of the rows left out: {first}")
    if found.cut_line:
        epochs.notes.append(f"{source}, line {found.cut_line}: left out, as it is half written")
    doubled = []
    for group in grouping.groups:
        name, rows = group.name, group.rows
        lost = [mistakes[sample] for sample in dict.fromkeys(samples[rows[bad[rows]]].tolist())]
        rows = rows[~bad[rows] & ~np.isnan(values[rows])]
        if (length := _period(known.hashes[places[samples[rows]]], values[rows])) < len(rows):
            doubled.append(name)
        elif group.refusal or not len(rows):
            reason = group.refusal or next(iter(lost), f"{source}: {name} has no value")
            epochs.unusable.append(Unusable(name, reason))
            epochs.unread[name] = group.time
            continue
        rows = rows[:length]
        epochs.add_rows(name, group.time, network, known, places[samples[rows]], values[rows])
        added = epochs.epochs[-1]
        notes = (*(f"left out: {mistake}" for mistake in lost[:_MISTAKES_SHOWN]), *added.notes)
        epochs.epochs[-1] = added._replace(labelled=group.labelled, later=group.later, notes=notes)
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
    number_of = {line: number for number, line in enumerate(lines.tolist()) if line != NO_VALUE}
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
                    one = observation(table, sample, reader.angle_unit, level=reader.level)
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


def _period(samples: np.ndarray, values: np.ndarray) -> int:
    """The length of the rows' first copy, where they are several copies of the same."""
    again = np.flatnonzero((samples == samples[:1]) & (values == values[:1]))[1:]
    for length in again[:_LENGTHS_TRIED].tolist():
        if len(values) % length == 0 and all(
            (a[length:] == a[:-length]).all() for a in (samples, values)
        ):
            return int(length)
    return len(values)
