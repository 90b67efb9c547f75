"""The one place where the bytes of an input file become text."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path

from jadjust.errors import InputError
from jadjust.output import FilePath

MAX_FILE_BYTES = 512 * 2**20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARATION = re.compile(rb"\s*<\?xml[^>]*?encoding\s*=\s*[\"']\s*([\w.:-]+)\s*[\"']")
_CODE_PAGE = re.compile(r"^cp[-_ ]", re.IGNORECASE)  # Python knows cp1250, but not cp-1250


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """The text of a file, with every line end as a newline. An empty file is refused."""
    return read_any_text(path, encoding, lambda _: False)[0]


def read_any_text(
    path: FilePath, encoding: str | None, tolerates: Callable[[str], bool]
) -> tuple[str, bool]:
    """The same, and whether the code page is unknown, so that each byte was taken as a letter.

    That happens only to a text that `tolerates` it, as an instrument's notes do.
    """
    data, unknown = _read_bytes(path), False
    try:
        text = _decoded(data, str(path), encoding)
    except InputError:
        if encoding or b"\0" in data.rstrip(b"\x1a\0"):
            raise
        text = _decoded(data.removeprefix(codecs.BOM_UTF8), str(path), "latin-1")
        if not (unknown := tolerates(text)):
            raise
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    return text, unknown


def _read_bytes(path: FilePath) -> bytes:
    try:
        if Path(path).stat().st_size <= MAX_FILE_BYTES:
            with open(path, "rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)  # a pipe has no size to ask for
            if len(data) <= MAX_FILE_BYTES:
                return data
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None
    raise InputError(
        f"{path}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB; split the network"
    )


def _decoded(data: bytes, name: str, encoding: str | None) -> str:
    """Decode by the byte-order mark, else `encoding`, else the XML declaration, else as UTF-8.

    A legacy code page cannot be told from the bytes, so it is never guessed.
    """
    chosen = _marked(data) or encoding or _declared(data) or "utf-8"
    try:
        text = data.decode(_CODE_PAGE.sub("cp", chosen))
    except LookupError:
        raise InputError(
            f"{name}: unknown encoding {chosen!r}; name it with --encoding, such as cp1250"
        ) from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = len((data[:start] + b".").splitlines())
        raise InputError(
            f"{name}, line {line}: byte 0x{data[start]:02x} is not valid {chosen}; save the file "
            "as UTF-8, or name its encoding with --encoding, such as cp1250 or cp1252"
        ) from None
    # Editors leave a second mark at the start, and DOS programs a Ctrl-Z at the end.
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{name}: this is not a text file; export the network as XML or CSV")
    return re.sub(r"\r\r\n|\r\n|\r", "\n", text) if "\r" in text else text


def _marked(data: bytes) -> str | None:
    """By the mark, or by the zero in every other byte of UTF-16 that lacks one."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:64]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return None


def _declared(data: bytes) -> str | None:
    found = _DECLARATION.match(data)
    if found is None:
        return None
    name = found[1].decode("ascii")
    # A declaration that reads as ASCII is not in UTF-16, whatever it says.
    if name.lower().startswith(("utf-16", "utf-32")):
        return None
    # Editors save as UTF-8 and leave the declaration; legacy text is next to never valid UTF-8.
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return name
    return None
