"""Reads a network, or the epochs of one, from files of any supported format."""

import math
import os
from collections.abc import Callable, Collection, Iterable, Sized
from pathlib import Path
from typing import Literal

from jadjust.errors import InputError
from jadjust.formats.csv.epochs import add_epochs
from jadjust.formats.csv.reader import CsvOptions, parse_csv, point_tables
from jadjust.formats.csv.scan import scan
from jadjust.formats.gama.reader import is_gama, parse_gama
from jadjust.formats.text.dates import Dates, time_of_file
from jadjust.formats.text.decoding import read_text
from jadjust.network.generate import dam_network, grid_network
from jadjust.network.model.series import Epochs, Time, Unusable, seconds
from jadjust.network.model.zones import zone_named
from jadjust.network.network import Network
from jadjust.output import FilePath


def read(
    path: FilePath,
    *,
    encoding: str | None = None,
    points: FilePath | None = None,
    angle_unit: str | None = None,
    axes: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    planned: bool = False,
) -> Network:
    r"""Read the network in a gama-local XML file or a CSV file.

    `points`, `angle_unit`, `axes` and `decimal` are for CSV that does not say these things itself.

    Args:
        path: The file. In its place, "example:dam" and "example:grid" name generated networks.
        encoding: A legacy code page that the file does not declare, such as "cp1250".
        points: A second CSV file, which holds the points.
        angle_unit: "gon", "deg", "dms", "dd.mmss" or "rad".
        axes: Where x and y point, such as "en". By default x is north and y east.
        decimal: The decimal mark, where the numbers leave it open.
        planned: Whether observations may lack their values, as in a plan for `ja.design`.

    Returns:
        The network, in metres and radians. Its `notes` say what was ignored or assumed.

    Raises:
        InputError: The file cannot be read, or is wrong or ambiguous. The message names the line.

    Example:
        >>> import jadjust as ja
        >>> from pathlib import Path
        >>> _ = Path("levels.csv").write_text("kind,from,to,value,stdev\ndh,A,B,1.25,2\n")
        >>> sight = ja.read("levels.csv").observations[0]
        >>> sight.points, sight.value, sight.sigma
        (('A', 'B'), 1.25, 0.002)
    """
    source = str(path)
    if source.startswith("example:") and not os.path.exists(path):
        return _example(source)
    text = read_text(path, encoding)
    if parse := _parser_for(text, source):
        if points or angle_unit or axes or decimal:
            raise InputError(
                f"{path}: XML states its own points, units and axes; those options are for CSV"
            )
        return parse(text, source, planned)
    options = CsvOptions(point_tables(points, encoding, decimal), angle_unit, axes, decimal)
    return parse_csv(text, source, options, planned)


def _parser_for(text: str, source: str) -> Callable[[str, str, bool], Network] | None:
    """The `parse(text, source, planned)` of the file's format. What no format claims is CSV."""
    return parse_gama if is_gama(text, source) else None


def _example(name: str) -> Network:
    examples = {"example:dam": dam_network, "example:grid": lambda: grid_network(5)}
    if name not in examples:
        raise InputError(f"{name}: there is no such example; choose {' or '.join(examples)}")
    network = examples[name]()
    network.source = name
    return network


def read_epochs(
    files: FilePath | Iterable[FilePath],
    *,
    times: Collection[Time] | None = None,
    encoding: str | None = None,
    points: FilePath | None = None,
    angle_unit: str | None = None,
    axes: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    gap: float | None = None,
    timezone: str | None = None,
) -> Epochs:
    r"""Read the epochs in network files, one each, or in CSV files with a time or epoch column.

    Args:
        files: One file, or several.
        times: A date, text or decimal year for each network file. By default a file's time is
            taken from its description, or else from its name.
        encoding: A legacy code page that the files do not declare, such as "cp1250".
        points: A CSV file that holds the points of all CSV files.
        angle_unit: "gon", "deg", "dms", "dd.mmss" or "rad", for CSV that names none.
        axes: Where x and y point, such as "en", for CSV that does not say.
        decimal: The decimal mark of CSV, where the numbers leave it open.
        date_order: Settles dates such as 01/02/2024.
        gap: Where each sight has its own time, a pause of more than this many minutes begins a
            new epoch. By default the pauses in the file tell.
        timezone: The zone of times that state none, such as "Europe/Prague" or "+01:00"; by
            default UTC.

    Returns:
        The epochs, for `ja.epochs`. What could not be read is listed in their `unusable`.

    Raises:
        InputError: Not one epoch could be read.

    Example:
        >>> import jadjust as ja
        >>> from pathlib import Path
        >>> rows = ["epoch,kind,from,to,value,stdev", "May,dh,A,B,1.250,2", "June,dh,A,B,1.247,2"]
        >>> _ = Path("levels.csv").write_text("\n".join(rows))
        >>> [epoch.name for epoch in ja.read_epochs("levels.csv").epochs]
        ['May', 'June']
    """
    paths = [files] if isinstance(files, str | os.PathLike) else files
    if gap is not None and not 0 < gap < math.inf:
        raise InputError(f"gap must be a positive number of minutes, not {gap}")
    moments, _ = [], zone_named(timezone)  # a wrong name is no fault of any one file
    if times is not None:
        dates = Dates([time for time in times if isinstance(time, str)], date_order, timezone)
        moments = [dates.seconds(t) if isinstance(t, str) else seconds(t) for t in times]
        if not isinstance(paths, Sized):  # a progress bar has a length, and must not run out here
            paths = list(paths)
        if len(moments) != len(paths):
            raise InputError(f"there are {len(paths)} files, but {len(moments)} times")
    tables = point_tables(points, encoding, decimal)
    options = CsvOptions(tables, angle_unit, axes, decimal, date_order, gap, timezone)
    epochs = Epochs()
    epochs.gap, epochs.timezone = 60 * (gap or 0.0), timezone
    for number, path in enumerate(map(str, paths)):
        try:
            _add_file(epochs, path, moments[number] if moments else None, encoding, options)
        except InputError as error:
            epochs.unusable.append(Unusable(path, str(error)))
            named = time_of_file(Path(path).name, "", date_order, timezone)
            epochs.unread[path] = moments[number] if moments else named
    if not epochs.epochs:
        raise InputError(epochs.unusable[0].reason if epochs.unusable else "there are no files")
    return epochs


def _add_file(
    epochs: Epochs, path: str, time: float | None, encoding: str | None, options: CsvOptions
) -> None:
    text = read_text(path, encoding)
    if parse := _parser_for(text, path):
        network = parse(text, path, False)
    elif found := scan(text, path):
        if time is not None:
            raise InputError(f"{path}: the file has its own times, so give none for it")
        del text
        return add_epochs(epochs, found, path, options)
    else:
        network = parse_csv(text, path, options)
    if not network.observations:
        raise InputError(f"{path}: there are no observations")
    epochs.notes += [f"{path}: {note}" for note in network.notes]
    if time is None:
        time = time_of_file(
            Path(path).name, network.description, options.date_order, options.timezone
        )
    epochs.add_network(network, [path], [time])
