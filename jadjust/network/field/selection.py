"""The records of a field book that take part. A note names all that do not."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby

from jadjust.errors import InputError, listing
from jadjust.network.field.records import FieldBook, LevelLine, LevelSetup, Sight
from jadjust.network.field.settings import FieldSettings, LineRange


def lines_named(lines: Iterable[int], most: int = 6) -> str:
    """Such as "lines 3 to 9, 12"."""
    numbers = sorted(set(lines))
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0])]
    spans = (f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)
    return f"line{'s' * (len(numbers) > 1)} {listing(spans, most)}"


def selected(books: Sequence[FieldBook], settings: FieldSettings) -> list[FieldBook]:
    """Copies in which every sight has its station, and whose notes say what is gone."""
    ranges = _ranges_by_book(books, settings.leave_out, settings.as_epoch)
    chosen = [_selected(book, own, settings) for book, own in zip(books, ranges, strict=True)]
    if any(one.side_shot for book in chosen for one in book.sights):
        located = {name for book in chosen for name in _located(book)}
        for book in chosen:
            _leave_out_checking_shots(book, located)
    return chosen


def _ranges_by_book(
    books: Sequence[FieldBook], ranges: Sequence[LineRange], as_epoch: bool
) -> list[list[LineRange]]:
    found: list[list[LineRange]] = [[] for _ in books]
    for one in ranges:
        owners = [number for number, book in enumerate(books) if one.is_in(book.file)]
        if not owners and as_epoch:
            continue
        if len(owners) != 1:
            raise InputError(
                f"--leave-out must say which file line {one.first} is in, as in "
                f"{books[0].file}:{one.first}; the files are {listing(b.file for b in books)}"
            )
        found[owners[0]].append(one)
    return found


def _selected(book: FieldBook, ranges: Sequence[LineRange], settings: FieldSettings) -> FieldBook:
    meant = [book.resections.get(k, one) for k, one in enumerate(book.sights)]
    book = replace(book, sights=meant, resections={}, notes=list(book.notes))
    if ranges:
        _leave_out_lines(book, ranges)
    if settings.heights_only and (gone := [*book.sights, *book.azimuths]):
        where = lines_named(one.line for one in gone)
        book.notes.append(f"{where}: left out, because the project adjusts only the levelling")
        book.sights, book.azimuths = [], []
    if settings.plane and (book.level_lines or book.differences):
        lines = [run.line for run in book.level_lines] + [one.line for one in book.differences]
        where = lines_named(lines)
        book.notes.append(f"{where}: the levelling is left out of a plane adjustment")
        book.level_lines, book.differences = [], []
    book.sights = _with_stations(book, settings.station)
    if not settings.plane:
        book.notes += _of_missing_heights(book.sights)
    return book


def _leave_out_lines(book: FieldBook, ranges: Sequence[LineRange]) -> None:
    gone: list[int] = []

    def stays(line: int) -> bool:
        if hit := any(one.first <= line <= one.last for one in ranges):
            gone.append(line)
        return not hit

    def remaining(run: LevelLine) -> LevelLine:
        own = (LevelSetup([r for r in setup.readings if stays(r.line)]) for setup in run.setups)
        return replace(run, setups=[setup for setup in own if setup.readings])

    book.sights = [one for one in book.sights if stays(one.line)]
    book.azimuths = [one for one in book.azimuths if stays(one.line)]
    book.differences = [one for one in book.differences if stays(one.line)]
    book.level_lines = [remaining(run) for run in book.level_lines if stays(run.line)]
    for one in ranges:
        if not any(one.first <= line <= one.last for line in gone):
            raise InputError(
                f"{book.file}, line {one.first}: --leave-out finds no sight, reading or start of "
                "a levelling line here"
            )
    book.notes.append(f"{lines_named(gone)}: left out, as you asked")


def _with_stations(book: FieldBook, station: str | None) -> list[Sight]:
    if not (lacking := [one for one in book.sights if one.station is None]):
        if station and book.sights:
            book.notes.append(f"--station {station} is not used: every sight has its station")
        return book.sights
    where, remedy = lines_named(one.line for one in lacking), "name it with --station"
    if station is None and len(lacking) == len(book.sights):
        raise InputError(f"{book.file}: no setup says where the instrument stood; {remedy}")
    if station is None:
        book.notes.append(f"{where}: left out, because no setup names their station; {remedy}")
        return [one for one in book.sights if one.station is not None]
    if len(setups := {one.setup: one.line for one in reversed(lacking)}) > 1:
        raise InputError(
            f"{book.file}, {lines_named(setups.values())}: {len(setups)} setups begin that have no "
            "name, and --station names only one; take the others out with --leave-out"
        )
    return [one._replace(station=one.station or station) for one in book.sights]


def _of_missing_heights(sights: Sequence[Sight]) -> list[str]:
    """With one of its two heights, a sight does not run from mark to mark."""
    raised = [one for one in sights if one.zenith is not None]
    lacking = {
        "an instrument": [
            s.line for s in raised if s.target_height and s.instrument_height is None
        ],
        "a target": [s.line for s in raised if s.instrument_height and s.target_height is None],
    }
    return [
        f"{lines_named(lines)}: recorded without {which} height, so heights may be off by that"
        for which, lines in lacking.items()
        if lines
    ]


def _located(book: FieldBook) -> Iterable[str | None]:
    """The points that something other than a side shot observes."""
    for one in (*book.sights, *book.azimuths):
        if not one.side_shot:
            yield from (one.backsight, one.target)
    yield from (name for one in book.differences for name in (one.start, one.end))
    yield from (point.name for point in book.given if point.sigmas != (None, None, None))


def _leave_out_checking_shots(book: FieldBook, located: set[str | None]) -> None:
    """The first side shot to a point of its own moves nothing else. Any other would."""
    gone = set()
    for one in book.sights:
        if one.side_shot and one.target in located:
            gone.add(one.line)
        elif one.side_shot:
            located.add(one.target)
    if gone:
        book.sights = [one for one in book.sights if one.line not in gone]
        book.notes.append(
            f"{lines_named(gone)}: side shots to points that other records have too, which stay "
            "out of the adjustment"
        )
