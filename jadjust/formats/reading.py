"""Reads a network, its sights, or the epochs of one, from files of any supported format."""

import math
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Literal, Unpack

from jadjust.errors import InputError
from jadjust.formats.csv.epochs import add_epochs
from jadjust.formats.csv.scan import scan
from jadjust.formats.field_options import FieldOptions, line_ranges
from jadjust.formats.fieldbook.epochs import epoch_tables
from jadjust.formats.inputs import InputFile, NetworkInputs, ReadingOptions
from jadjust.formats.text.dates import Dates, time_of_file
from jadjust.network.field.records import Sight
from jadjust.network.model.series import Epochs, Unusable
from jadjust.network.model.times import Time, seconds
from jadjust.network.model.zones import zone_named
from jadjust.network.network import Network
from jadjust.output import FilePath


def read(
    path: FilePath | Iterable[FilePath],
    *,
    encoding: str | None = None,
    points: FilePath | None = None,
    angle_unit: str | None = None,
    axes: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    planned: bool = False,
    **field: Unpack[FieldOptions],
) -> Network:
    r"""Read one network from one file or several, whose formats are told by their content.

    They may be gama-local XML, CSV, a field book, Leica GSI, Sokkia SDR or a STAR*NET job.
    `angle_unit`, `axes` and `decimal` are for CSV that does not say these things itself.

    Args:
        path: The file, or a list of them. "example:dam" and "example:grid" name generated
            networks. Data files beside a STAR*NET project take the place of its own list.
        encoding: A legacy code page that the file does not declare, such as "cp1250".
        points: A CSV file or a PNEZD list, which holds the control points.
        angle_unit: "gon", "deg", "dms", "dd.mmss" or "rad".
        axes: Where x and y point, such as "en". By default x is north and y east.
        decimal: The decimal mark, where the numbers leave it open.
        planned: Whether observations may lack their values, as in a plan for `ja.design`.
        **field: For field files, these options:

            instrument: The accuracy, such as "direction=2,distance=1+1.5ppm", or a file of it.
            station: The station of the sights that no setup names.
            length_unit: "ft" or "usft", for CSV lengths without a unit, and an instrument's feet.
            refraction: Reduce zenith angles for curvature and this coefficient of refraction.
            plane: Reduce the sights to horizontal distances, and adjust no heights.
            flat: Take a STAR*NET job without its map grid, scale factor and curvature.
            plain_means: Average all readings of a sight, even those that disagree.
            turning_points: Patterns of the names that are another peg in each levelling line.
            leave_out: Lines that are not to be used, such as "31,100-120", or "intermediate".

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
    options = ReadingOptions(encoding, points, angle_unit, axes, decimal, field)
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    return NetworkInputs([options.load(one) for one in paths], options, planned).network()


def read_sights(
    path: FilePath | Iterable[FilePath],
    *,
    encoding: str | None = None,
    angle_unit: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    length_unit: str | None = None,
) -> list[Sight]:
    r"""Read the total-station sights of a field file as they were recorded.

    Nothing is reduced: face II is not turned, and no mean is taken. Other records are passed over.

    Args:
        path: A GSI, SDR or STAR*NET file or a field book, or a list of them.
        encoding: A legacy code page that the file does not declare, such as "cp1250".
        angle_unit: "gon", "deg", "dms", "dd.mmss" or "rad", for a field book that names none.
        decimal: The decimal mark of a field book, where the numbers leave it open.
        length_unit: "ft" or "usft", for lengths without a unit and for an instrument's feet.

    Returns:
        The sights in their order, in metres and radians. Each has `station`, `target`, `direction`,
        `zenith`, `slope_distance`, `instrument_height`, `target_height`, `face`, `file` and `line`,
        with None for what was not recorded. `help` of a sight lists the rest.

    Raises:
        InputError: The file cannot be read, is wrong, or is no field file.

    Example:
        >>> import jadjust as ja
        >>> from pathlib import Path
        >>> _ = Path("book.csv").write_text("Station,Target,Hz,V,SD\nA,B,200,300,51.2\n")
        >>> sight = ja.read_sights("book.csv", angle_unit="gon")[0]
        >>> sight.target, round(sight.direction, 4), sight.face, sight.target_height, sight.line
        ('B', 3.1416, 2, None, 2)
    """
    options = ReadingOptions(
        encoding, None, angle_unit, None, decimal, {"length_unit": length_unit}
    )
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    return NetworkInputs([options.load(one) for one in paths], options).sights()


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
    **field: Unpack[FieldOptions],
) -> Epochs:
    r"""Read the epochs in files of any format, one each, or in CSV with a time or epoch column.

    Args:
        files: One file, or several. A STAR*NET project is an epoch of its own data files, unless
            data files follow it; then it only gives those its settings.
        times: A date, text or decimal year for each network file. By default a file's time is
            taken from its description, or else from its name.
        encoding: A legacy code page that the files do not declare, such as "cp1250".
        points: A CSV file that holds the points of all CSV files and field files.
        angle_unit: "gon", "deg", "dms", "dd.mmss" or "rad", for CSV that names none.
        axes: Where x and y point, such as "en", for CSV that does not say.
        decimal: The decimal mark of CSV, where the numbers leave it open.
        date_order: Settles dates such as 01/02/2024.
        gap: Where each sight has its own time, a pause of more than this many minutes begins a
            new epoch. By default the pauses in the file tell.
        timezone: The zone of times that state none, such as "Europe/Prague" or "+01:00"; by
            default UTC.
        **field: The options for field files, as in `ja.read`.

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
    zone_named(timezone)  # a wrong name is no fault of any one file
    moments = []
    if times is not None:
        dates = Dates([time for time in times if isinstance(time, str)], date_order, timezone)
        moments = [dates.seconds(t) if isinstance(t, str) else seconds(t) for t in times]
    options = ReadingOptions(encoding, points, angle_unit, axes, decimal, field)
    options.csv = options.csv._replace(date_order=date_order, gap=gap, timezone=timezone)
    epochs, count, unmatched = Epochs(), 0, line_ranges(field)
    epochs.gap, epochs.timezone = 60 * (gap or 0.0), timezone
    for count, (path, loaded) in enumerate(_each_epoch(paths, options), 1):
        unmatched = [one for one in unmatched if not (one.file and one.is_in(path))]
        time = moments[count - 1] if count <= len(moments) else None
        try:
            if isinstance(loaded, InputError):
                raise loaded
            _add_file(epochs, loaded, time, options)
        except InputError as error:
            epochs.unusable.append(Unusable(path, str(error)))
            named = time_of_file(Path(path).name, "", date_order, timezone)
            epochs.unread[path] = named if time is None else time
    if times is not None and len(moments) != count:
        raise InputError(f"there are {count} files, but {len(moments)} times")
    if count and unmatched and (count > 1 or unmatched[0].file):
        line = unmatched[0].first
        raise InputError(f"--leave-out must name the epoch's file, as in {Path(path).name}:{line}")
    if not epochs.epochs:
        raise InputError(epochs.unusable[0].reason if epochs.unusable else "there are no files")
    return epochs


def _each_epoch(
    paths: Iterable[FilePath], options: ReadingOptions
) -> Iterator[tuple[str, list[InputFile] | InputError]]:
    """Each file, after the project that gives it its settings; or why it cannot be read."""
    project: InputFile | None = None
    waiting = False  # whether no data file has followed the project yet
    for path in map(str, paths):
        try:
            one = options.load(path)
        except InputError as error:
            yield path, error
            continue
        if one.format == "project":
            if project and waiting:
                yield project.source, [project]
            project, waiting = one, True
        elif one.format == "starnet" and project:
            waiting = False
            yield path, [project, one]
        else:
            files = [one]
            del one  # so that the text of a long file can be freed while it is worked on
            yield path, files
    if project and waiting:
        yield project.source, [project]


def _add_file(
    epochs: Epochs, files: list[InputFile], time: float | None, options: ReadingOptions
) -> None:
    one, csv = files[-1], options.csv
    found = scan(one.text, one.source) if one.format == "csv" else None
    parts = epoch_tables(one.text, one.source, csv, epochs) if one.format == "book" else []
    if (found or parts) and time is not None:
        raise InputError(f"{one.source}: the file has its own times, so give none for it")
    if found:
        files.clear()
        source = one.source
        del one  # the text of a long file is no longer needed
        return add_epochs(epochs, found, source, csv)
    for group, tables in parts:
        try:
            inputs = NetworkInputs([one._replace(tables=tables)], options)
            _add_network(epochs, inputs, group.name, group.time)
            epochs.epochs[-1] = epochs.epochs[-1]._replace(labelled=group.labelled)
        except InputError as error:
            epochs.unusable.append(Unusable(group.name, str(error)))
            epochs.unread[group.name] = group.time
    if not parts:
        _add_network(epochs, NetworkInputs(files, options), one.source, time)


def _add_network(epochs: Epochs, inputs: NetworkInputs, name: str, time: float | None) -> None:
    network, csv = inputs.network(as_epoch=True), inputs.options.csv
    if not network.observations:
        raise InputError(f"{name}: there are no observations")
    # What every epoch would say alike, such as the accuracy that was assumed, is said once.
    told = {note.partition(": ")[2] for note in epochs.notes} if inputs.books else set()
    epochs.notes += [f"{name}: {note}" for note in network.notes if note not in told]
    if time is None:
        time = time_of_file(Path(name).name, network.description, csv.date_order, csv.timezone)
    epochs.free_stations |= inputs.free_stations(network)
    epochs.add_network(inputs.with_recorded_faces(network), [name], [time])
