"""The lines of a file that has a record on each, and a note of those that are not used."""

from collections.abc import Callable

from jadjust.errors import InputError
from jadjust.network.field.selection import lines_named

# No record is nearly so long. A file whose line ends were lost has one such line.
MAX_LINE = 10_000
_HEAD_CHARACTERS = 100_000


def head(text: str) -> list[str]:
    """The first lines that are not empty, from which a format can be told."""
    return [line for line in map(str.strip, text[:_HEAD_CHARACTERS].split("\n")) if line]


def for_each_line(text: str, source: str, read: Callable[[int, str], None]) -> None:
    """Call `read(number, line)` for each line that is not empty. Errors get the file and line."""
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if len(line) > MAX_LINE:
                raise InputError(f"longer than the limit of {MAX_LINE} characters for a record")
            # Files that were joined have a byte-order mark at the start of each part.
            if line := line.lstrip("\ufeff").strip():
                read(number, line)
        except InputError as error:
            raise InputError(f"{source}, line {number}: {error}") from None


class Remarks:
    """Collects the lines of which the same is to be said."""

    def __init__(self) -> None:
        self._lines: dict[str, list[int]] = {}

    def add(self, line: int, remark: str) -> None:
        self._lines.setdefault(remark, []).append(line)

    def notes(self) -> list[str]:
        return [f"{lines_named(lines)}: {remark}" for remark, lines in self._lines.items()]
