"""Tells the formats apart, and makes one network of what several files hold."""

import os
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jadjust.errors import InputError, listing
from jadjust.formats.csv.layouts import POINTS
from jadjust.formats.csv.point_lists import point_tables, with_all_fixed
from jadjust.formats.csv.reader import CsvOptions, CsvReader, note_assumed_axes
from jadjust.formats.csv.table import CsvTable, header_layouts, read_tables
from jadjust.formats.field_options import FieldOptions, checked_length_unit, field_settings
from jadjust.formats.fieldbook.layouts import all_layouts, is_book
from jadjust.formats.fieldbook.reader import book_of, is_in_feet
from jadjust.formats.gama.reader import is_gama, parse_gama
from jadjust.formats.gsi.reader import is_gsi, parse_gsi
from jadjust.formats.instruments import stated_accuracies
from jadjust.formats.sdr.reader import is_sdr, parse_sdr
from jadjust.formats.starnet.modes import Modes
from jadjust.formats.starnet.project import StarnetProject, is_project, parse_project
from jadjust.formats.starnet.reader import is_starnet, parse_starnet, without_remarks
from jadjust.formats.text.decoding import read_any_text, read_text
from jadjust.frame import FOOT, US_SURVEY_FOOT, Frame
from jadjust.network.field.building import add_books
from jadjust.network.field.instrument import Instrument
from jadjust.network.field.records import FieldBook, Sight
from jadjust.network.generate import dam_network, grid_network
from jadjust.network.joining import joined_networks, repeated_surveys
from jadjust.network.model.faces import in_other_face
from jadjust.network.network import Network
from jadjust.output import FilePath

FileFormat = Literal["example", "gama", "gsi", "sdr", "project", "starnet", "book", "csv"]
_INSTRUMENTS = {"gsi": parse_gsi, "sdr": parse_sdr}
_EXAMPLES = {"example:dam": dam_network, "example:grid": lambda: grid_network(5)}
# In metres. Local coordinates are seldom so large, and those of a map grid nearly always.
_LIKE_A_GRID = 1e5
_MOST_NAMED = 3  # files, at the start of every message


class InputFile(NamedTuple):
    """`tables` take the place of the text, if only some of its rows are meant."""

    source: str
    format: FileFormat
    text: str = ""
    unknown_code_page: bool = False
    tables: Sequence[CsvTable] = ()


def _format_of(text: str, source: str) -> FileFormat:
    """What no format claims is CSV, whose reader says what it lacks."""
    if not text.lstrip().startswith("<STX>") and is_gama(text, source):
        return "gama"
    if is_project(text):
        return "project"
    if is_sdr(text):
        return "sdr"
    if is_gsi(text):
        return "gsi"
    # A book's stations may be named like its codes, and a job's comments may read like a header.
    like_job = is_starnet(text)
    try:
        layouts = header_layouts(without_remarks(text) if like_job else text, source, all_layouts())
    except InputError:
        return "starnet" if like_job and not _has_cells(without_remarks(text)) else "csv"
    return "book" if any(map(is_book, layouts)) else "csv"


def _has_cells(records: str) -> bool:
    """Whether they are rows under a header, which is no record of a job."""
    lines = records.split("\n")
    return not is_starnet(lines[0]) and all("," in line or ";" in line for line in lines[-2:])


class ReadingOptions:
    """The options of `ja.read`, checked, and with the files that they name read once."""

    def __init__(
        self,
        encoding: str | None,
        points: FilePath | None,
        angle_unit: str | None,
        axes: str | None,
        decimal: str | None,
        field: FieldOptions,
    ) -> None:
        self.encoding, self.field = encoding, field
        unit = checked_length_unit(field)
        self.accuracies = stated_accuracies(field.get("instrument"))
        usual, tables = self.accuracies[None], []
        if points is not None:
            if is_gsi(text := read_text(points, encoding)) or is_sdr(text):
                raise InputError(
                    f"{points}: an instrument's stored coordinates are not taken as control; "
                    "export the control points as a PNEZD list, or as CSV"
                )
            tables = point_tables(text, str(points), axes, decimal)
        level = Instrument(**usual) if "levelling" in usual else None
        self.csv = CsvOptions(tables, angle_unit, axes, decimal, length_unit=unit, level=level)

    def load(self, path: FilePath) -> InputFile:
        source = str(path)
        if source.startswith("example:") and not os.path.exists(path):
            return InputFile(source, "example")
        # The notes of an instrument, and the comments of a job, may be in any code page.
        text, unknown = read_any_text(
            path,
            self.encoding,
            lambda text: _format_of(text, source) not in ("gama", "book", "csv"),
        )
        return InputFile(source, _format_of(text, source), text, unknown)


class NetworkInputs:
    """The files of one network. `books` are filled when it or its sights are asked for."""

    def __init__(
        self, files: Sequence[InputFile], options: ReadingOptions, planned: bool = False
    ) -> None:
        _check_distinct(files)
        self.options, self.planned = options, planned
        self.source = listing((one.source for one in files), _MOST_NAMED)
        self.books: list[FieldBook] = []
        self._declared: set[str] = set()
        self._assumed_axes = False
        self._point_tables: list[CsvTable] = []  # unless the user gave a unit for all lengths
        projects = [parse_project(one.text, one.source) for one in files if one.format == "project"]
        if len(projects) > 1:
            raise InputError(f"{self.source}: one network can have only one STAR*NET project")
        self.project: StarnetProject | None = projects[0] if projects else None
        self.files = [one for one in files if one.format != "project"]
        if self.project and not any(one.format == "starnet" for one in files):
            loaded = map(options.load, self.project.data_files())
            self.files += [one._replace(format="starnet") for one in loaded]
            _check_distinct(self.files)

    def sights(self) -> list[Sight]:
        self._parts(only_sights=True)
        if not self.books:
            raise InputError(
                f"{self.source}: this is no field file, so it has no raw sights; read its "
                "observations with jadjust.read"
            )
        return [one for book in self.books for one in book.sights]

    def network(self, as_epoch: bool = False) -> Network:
        project, options = self.project, self.options
        if project and project.grid and not options.field.get("flat"):
            raise InputError(
                f"{project.source}: the job is on the map grid {project.grid}, and jadjust works "
                "in a local frame; --flat adjusts it without the grid's scale and without "
                "curvature, which can be centimetres off"
            )
        parts = self._parts()
        self._check_options()
        network = parts[0] if len(self.files) == len(parts) == 1 else joined_networks(parts)
        network.source, self._declared = self.source, set(network.points)
        if self.books:
            self._prepare(network)
            settings = field_settings(options.field, options.accuracies, project, as_epoch)
            add_books(network, self.books, settings)
        if self._assumed_axes:
            note_assumed_axes(network)
        network.notes += repeated_surveys(network)
        if not network.observations and any(one.format != "gama" for one in self.files):
            raise InputError(
                f"{self.source}: there are no observations; name the file that has them, and give "
                "a file of points with --points"
            )
        return network

    def free_stations(self, network: Network) -> set[str]:
        """The stations of the books that no other station sights, and that are no control.

        Points that were named after their line are among them, since that name means nothing in
        another epoch.
        """
        stations = {one.station for book in self.books for one in book.sights if one.station}
        entered = {point.name for book in self.books for point in book.given}
        targets = {n for one in network.observations for n in one.points[one.kind != "dh" :]}
        unnamed = {name for name in network.points if "(line " in name} if self.books else set()
        return (stations - targets | unnamed) - entered - self._declared

    def with_recorded_faces(self, network: Network) -> Network:
        """Readings that were not averaged go back to their own face, for epochs to average them."""
        sights = (one for book in self.books if book.every_reading for one in book.sights)
        second = {(one.file, one.line) for one in sights if one.face == 2}
        for row, one in enumerate(network.observations):
            if one.kind in ("direction", "z-angle") and (one.file, one.line) in second:
                network.observations[row] = in_other_face(one)
        return network

    def _parts(self, only_sights: bool = False) -> list[Network]:
        """The networks in the files, and that of the control. It fills `books`."""
        csv, layouts = self.options.csv, all_layouts(self.planned)
        tables = {
            one.source: one.tables or read_tables(one.text, one.source, layouts, csv.decimal)
            for one in self.files
            if one.format in ("csv", "book")
        }
        # Among other files, one that has only points is as if it were named by --points.
        lists = [s for s, own in tables.items() if all(table.layout is POINTS for table in own)]
        points = [*csv.points]
        if len(self.files) > len(lists):
            points += [with_all_fixed(table) for source in lists for table in tables.pop(source)]
        parts = []
        for one in self.files:
            if one.source in tables:
                parts.append(self._from_tables(tables[one.source], points))
            elif one.format in ("gama", "example"):
                parts.append(_whole_network(one, self.planned))
            elif one.source not in lists:
                self.books.append(self._book(one, only_sights))
        if not tables and (points or not parts):
            parts.insert(0, self._read(CsvReader(points, self.source, csv), alone=False))
        return parts

    def _from_tables(self, tables: Sequence[CsvTable], points: Sequence[CsvTable]) -> Network:
        books = [table for table in tables if is_book(table.layout)]
        others = [table for table in tables if not is_book(table.layout)]
        reader = CsvReader([*others, *points], tables[0].source, self.options.csv)
        for table in books:
            table.length_unit = self.options.csv.length_unit
        if books:
            self.books.append(book_of(books, reader.angle_unit))
        return self._read(reader, alone=not books and len(self.files) == 1)

    def _read(self, reader: CsvReader, alone: bool) -> Network:
        network = reader.read(self.planned, alone)
        self._assumed_axes |= reader.assumes_axes
        if not self.options.csv.length_unit:
            self._point_tables += reader.named("points")
        return network

    def _book(self, one: InputFile, only_sights: bool) -> FieldBook:
        if one.format == "starnet":
            modes = self.project.modes if self.project else Modes()
            book = parse_starnet(one.text, one.source, modes, self.planned, only_sights)
        else:
            foot = US_SURVEY_FOOT if self.options.csv.length_unit == "usft" else FOOT
            book = _INSTRUMENTS[one.format](one.text, one.source, foot)
        names = {name for sight in book.sights for name in (sight.station or "", sight.target)}
        if one.unknown_code_page and (odd := sorted(n for n in names if not n.isascii())):
            book.notes.append(
                f"the names {listing(odd, 3)} are in a code page that is not known, and may be "
                "misspelt; name it with --encoding, such as cp1250"
            )
        return book

    def _check_options(self) -> None:
        """An option that nothing would heed must not pass for one that was applied."""
        csv, formats = self.options.csv, {one.format for one in self.files}
        if formats == {"gama"} and (csv.points or csv.angle_unit or csv.axes or csv.decimal):
            raise InputError(
                f"{self.source}: XML states its own points, units and axes; those options are "
                "for CSV"
            )
        heeded = ("length_unit", "instrument") if "csv" in formats else ()
        given = [k for k, v in self.options.field.items() if v is not None and v is not False]
        if not self.books and (idle := [name for name in given if name not in heeded]):
            option = idle[0].replace("_", "-")
            raise InputError(f"{self.source}: --{option} is for field files, and this is none")

    def _prepare(self, network: Network) -> None:
        """What the project says of the whole network, and what is to be said of the job."""
        project, csv, notes = self.project, self.options.csv, network.notes
        if any(one.format == "starnet" for one in self.files):
            network.aposteriori = False
        if project:
            network.confidence = project.confidence
            notes += [f"{project.source}, {note}" for note in project.notes]
            if project.modes.east_first and not network.points and not csv.axes:
                network.frame = Frame("en")
            if project.grid:
                notes.append(f"the job is on the map grid {project.grid}, but is adjusted flat")
        elif any(one.format == "starnet" for one in self.files):
            notes.append(self._without_project())
        tables, in_feet = self._point_tables, any(book.in_feet for book in self.books)
        if in_feet and tables and not any(unit for t in tables for unit in t.units.values()):
            notes.append(
                "the field file is in feet, but the points are taken as metres; give "
                "--length-unit ft or usft"
            )
        elif not in_feet and any(map(is_in_feet, tables)):
            notes.append(
                "the points are in feet, but the field file is taken as metres; if it is in feet "
                "too, give --length-unit ft or usft"
            )

    def _without_project(self) -> str:
        note = (
            "there is no project file, so unless the data say otherwise they are taken as metres, "
            "north before east, and in a local frame; name the .snproj file too"
        )
        sizes = (abs(point.north or 0.0) for book in self.books for point in book.given)
        if any(book.sights for book in self.books) and max(sizes, default=0.0) > _LIKE_A_GRID:
            note += "; the coordinates look like those of a map grid, whose scale is not applied"
        return note


def _check_distinct(files: Sequence[InputFile]) -> None:
    if not files:
        raise InputError("there are no files")
    first: dict[str, InputFile] = {}
    for one in files:
        if (other := first.setdefault(one.text or one.source, one)) is not one:
            raise InputError(
                f"{one.source}: it is the same as {other.source}, so its observations would count "
                "twice; name it once"
            )


def _whole_network(one: InputFile, planned: bool) -> Network:
    if one.format == "gama":
        return parse_gama(one.text, one.source, planned)
    if one.source not in _EXAMPLES:
        raise InputError(f"{one.source}: there is no such example; choose {' or '.join(_EXAMPLES)}")
    network = _EXAMPLES[one.source]()
    network.source = one.source
    return network
