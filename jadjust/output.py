"""Writing result files: whole or not at all, and never over an input."""

import json
import math
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jadjust.errors import InputError

FilePath = str | os.PathLike[str]

_STRICT = json.JSONEncoder(allow_nan=False, ensure_ascii=False, check_circular=False)
_RECORDS_AT_ONCE = 256


def check_writable(path: FilePath, inputs: Iterable[FilePath] = ()) -> None:
    """Refuse, before any work is done, an output path that is an input or cannot be written."""
    target = Path(path)
    try:
        if target.is_dir():
            raise InputError(f"{path}: this is a folder; give the name of a file")
        if target.exists():
            if any(Path(source).exists() and target.samefile(source) for source in inputs):
                raise InputError(f"{path}: this is an input file; choose another name")
            if not os.access(target, os.W_OK):
                raise InputError(f"{path}: the file is read-only; choose another name")
        if not _is_stream(target):
            trial = _beside(target.resolve())
            trial.touch()
            trial.unlink()
    except OSError as error:
        raise cannot_write(path, error) from None


@contextmanager
def atomic(path: FilePath) -> Iterator[BinaryIO]:
    """Open a file for bytes, which takes the place of `path` only once it is complete."""
    try:
        if _is_stream(Path(path)):
            with open(path, "wb") as stream:
                yield stream
            return
        target = Path(path).resolve()
        partial = _beside(target)
        try:
            with open(partial, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                partial.chmod(target.stat().st_mode & 0o777)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None


def write_text(path: FilePath, text: str | Iterable[str]) -> None:
    """Write the text, or its pieces as they come, in UTF-8."""
    with atomic(path) as file:
        for piece in [text] if isinstance(text, str) else text:
            # A file name that is not valid Unicode may be quoted in a result.
            file.write(piece.encode(errors="backslashreplace"))


def write_json(path: FilePath, document: Mapping[str, object]) -> None:
    """Write strict JSON, in which NaN and infinity become null.

    A value that is a list of records, or an iterator, is written as one line for each.
    """
    write_text(path, _json_pieces(document))


def _json_pieces(document: Mapping[str, object]) -> Iterator[str]:
    yield "{"
    for index, (key, value) in enumerate(document.items()):
        yield f"{',' if index else ''}\n {_encode(key)}: "
        if isinstance(value, Iterator) or (
            isinstance(value, list) and value and isinstance(value[0], dict)
        ):
            yield "["
            records, comma = iter(value), ""
            while some := list(islice(records, _RECORDS_AT_ONCE)):
                yield f"{comma}\n  {_lines(some)}"
                comma = ","
            yield "\n ]"
        else:
            yield _encode(value)
    yield "\n}\n"


def _lines(records: list[object]) -> str:
    """One line for each. A call of the encoder costs as much as several numbers do."""
    if all(type(record) is dict for record in records):
        parts = _encode(records)[1:-1].split("}, {")
        # There are more parts if a text, or a list within a record, holds the separator.
        if len(parts) == len(records):
            return "},\n  {".join(parts)
    return ",\n  ".join(map(_encode, records))


def _encode(value: object) -> str:
    try:
        return _STRICT.encode(value)
    except (TypeError, ValueError):
        return _STRICT.encode(_plain(value))


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "__array__"):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def numbered_path(path: FilePath, number: int) -> Path:
    """`name-3.csv` for `name.csv`."""
    stem, suffix = os.path.splitext(path)
    return Path(f"{stem}-{number}{suffix}")


def _is_stream(path: Path) -> bool:
    """A pipe or a device must be written to, not replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:60]}.{secrets.token_hex(4)}.part")


def cannot_write(path: FilePath, error: OSError) -> InputError:
    reason = "its folder does not exist" if isinstance(error, FileNotFoundError) else None
    return InputError(f"{path}: cannot write it: {reason or error.strerror or error}")
