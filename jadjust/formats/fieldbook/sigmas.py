"""The sigmas that a field book states, which are easily written in another unit than is read."""

from jadjust.errors import InputError
from jadjust.formats.csv.numbers import ANGLE_UNITS, split_ppm
from jadjust.formats.csv.observations import stated_sigma
from jadjust.formats.csv.reader import DOUBTFUL_SIGMA
from jadjust.formats.csv.table import CsvRow, CsvTable
from jadjust.formats.text.values import PLAIN_NUMBER, quote
from jadjust.frame import GON

# Nothing is measured to so few mm, cc or arcseconds, but much to so many metres, gon or degrees.
_FINEST = 0.02
_TOO_LARGE = (
    "a sigma is very large; sigma is in the unit of the value, and a column named stdev in mm, cc "
    "or arcseconds"
)


def book_sigma(
    table: CsvTable, row: CsvRow, column: str, unit: str, distance: float | None, notes: list[str]
) -> float:
    """`unit` is that of the value."""
    sigma, angular = stated_sigma(table, row, column, unit, distance), unit in ANGLE_UNITS
    constant = split_ppm(row.cells[column])[0]
    is_bare = PLAIN_NUMBER.fullmatch(constant.replace(",", ".")) and not table.units.get(column)
    if is_bare and column != "sigma" and 0 < table.numbers.number(constant) < _FINEST:
        raise InputError(
            f"the sigma {quote(row.cells[column])} is very small for "
            f"{'cc or arcseconds' if angular else 'millimetres'}; name its unit in the heading, "
            f"as in {column} [{'gon' if angular else 'm'}]"
        )
    note = f"line {table.line}: {_TOO_LARGE}"
    if sigma >= DOUBTFUL_SIGMA * (GON if angular else 1) and note not in notes:
        notes.append(note)
    return sigma
