"""Reads epochs from network files and from long CSV files."""

import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jadjust.errors import InputError
from jadjust.formats.csv.epochs import Reading, add_epochs
from jadjust.formats.csv.layouts import LAYOUTS
from jadjust.formats.csv.reader import network_of_tables
from jadjust.formats.csv.scan import scan
from jadjust.formats.csv.table import read_tables
from jadjust.formats.gama.reader import parse_gama
from jadjust.formats.reading import is_xml
from jadjust.formats.text.dates import Dates, time_of_file
from jadjust.formats.text.decoding import read_text
from jadjust.network.model.series import Epochs, Unusable
from jadjust.network.model.times import seconds
from jadjust.output import FilePath


def read_epochs(
    files: FilePath | Iterable[FilePath],
    *,
    times: Sequence[Any] | None = None,
    encoding: str | None = None,
    points: FilePath | None = None,
    angle_unit: str | None = None,
    axes: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    gap: float | None = None,
) -> Epochs:
    """The epochs in network files, one each, or in CSV files with a time or epoch column.

    A network file's time is taken from `times`, its description, or its name. `date_order` ("dmy",
    "mdy" or "ymd") settles dates such as 01/02/2024. Where each sight has its own time, a pause of
    more than `gap` minutes begins a new epoch. The other options are those of `ja.read`.

    A file that cannot be read is listed in `unusable`. If none can, that is an error.
    """
    paths = [files] if isinstance(files, str | os.PathLike) else files
    if gap is not None and not 0 < gap < math.inf:
        raise InputError(f"gap must be a positive number of minutes, not {gap}")
    moments = None
    if times is not None:
        dates = Dates([time for time in times if isinstance(time, str)], date_order)
        moments = [dates.seconds(t) if isinstance(t, str) else seconds(t) for t in times]
        paths = paths if hasattr(paths, "__len__") else list(paths)
        if len(moments) != len(paths):  # type: ignore[arg-type]
            raise InputError(f"there are {len(paths)} files, but {len(moments)} times")  # type: ignore[arg-type]
    tables = (
        []
        if points is None
        else read_tables(read_text(points, encoding), str(points), LAYOUTS, decimal)
    )
    reading = Reading(tables, angle_unit, axes, decimal, date_order, gap)
    epochs = Epochs()
    for number, path in enumerate(paths):
        try:
            _add_file(epochs, str(path), moments and moments[number], encoding, reading)  # type: ignore[arg-type]
        except InputError as error:
            epochs.unusable.append(Unusable(str(path), str(error)))
    if not epochs.epochs:
        raise InputError(epochs.unusable[0].reason if epochs.unusable else "there are no files")
    return epochs


def _add_file(
    epochs: Epochs, path: str, time: float | None, encoding: str | None, reading: Reading
) -> None:
    text = read_text(path, encoding)
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    if is_xml(text, path):
        network = parse_gama(text, path)
    elif found := scan(text, path):
        if time is not None:
            raise InputError(f"{path}: the file has its own times, so give none for it")
        del text
        return add_epochs(epochs, found, path, reading)
    else:
        tables = [*read_tables(text, path, LAYOUTS, reading.decimal), *reading.points]
        network = network_of_tables(tables, path, reading.angle_unit, reading.axes)
    if not network.observations:
        raise InputError(f"{path}: there are no observations")
    epochs.notes += [f"{path}: {note}" for note in network.notes]
    if time is None:
        time = time_of_file(Path(path).name, network.description, reading.date_order)
    epochs.add_network(network, [path], [time])
