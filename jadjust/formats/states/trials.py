"""The per-trial file of a study, as CSV or Parquet. It grows beside its place until it is whole."""

import csv
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from jadjust.errors import InputError
from jadjust.formats.csv.output import guarded
from jadjust.output import FilePath, atomic, cannot_write, check_writable, numbered_path
from jadjust.studies.montecarlo.per_trial import Columns
from jadjust.studies.montecarlo.streaming import Written

_BYTES_AT_ONCE = 2**20
_CELLS_AT_ONCE = 2**17  # as Python objects, which take four times the room


class TrialFile:
    """The file to which `ja.study(..., per_trial=...)` writes a row for each adjustment.

    Rows are written as they are computed, to a file whose name ends in `.part`, so memory does not
    grow. The file takes its own name when the study is complete. With a checkpoint, a study that
    was interrupted goes on with it. docs/studies.md lists the columns.

    Args:
        path: It ends in `.csv`, or in `.parquet`, which needs pyarrow and is much faster.

    Raises:
        InputError: The name has another ending, or the file cannot be written.

    Example:
        >>> import jadjust as ja, pandas as pd
        >>> mean = ja.Problem(lambda x: x.repeat(5), [1.0] * 5, sigma=0.01)
        >>> plan = {"estimators": ["ls"], "outliers": [0], "trials": 100}
        >>> result = ja.study(mean, [1.0], **plan, per_trial=ja.TrialFile("trials.csv"))
        >>> len(pd.read_csv("trials.csv"))
        100
    """

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self._is_parquet = self.path.suffix.lower() == ".parquet"
        if not self._is_parquet and self.path.suffix.lower() != ".csv":
            raise InputError(f"{path}: end the name with .csv or .parquet to choose the format")
        if self._is_parquet and find_spec("pyarrow") is None:
            raise InputError(f"{path}: Parquet needs pyarrow; run: pip install pyarrow")
        check_writable(path)
        self._part = self.path.with_name(self.path.name + ".part")

    def numbered(self, number: int) -> "TrialFile":
        """The file of one of several networks. `ja.study_many` calls this.

        Args:
            number: The network's place, from 1.
        """
        return TrialFile(numbered_path(self.path, number))

    def begin(self, written: Written | None) -> None:
        """Go on after the rows that a checkpoint knows of. `ja.study` calls this.

        Args:
            written: What it knows, or None if it was made without this file.
        """
        if written is not None and (not written.size or _begins_with(self._part, written)):
            with self._writing(), open(self._part, "ab") as file:
                file.truncate(written.size)
        elif written is None or not self._is_whole(written):
            raise InputError(
                f"{self.path}: the checkpoint has trials done whose rows are not in this file or "
                f"in {self._part.name}. Restore that file, or go on without the per-trial file, or "
                "name a new checkpoint to start again"
            )
        else:
            self._part.unlink(missing_ok=True)

    def append(self, written: Written, columns: Columns) -> Written:
        """Add the rows of some trials, and give the new state. `ja.study` calls this.

        Args:
            written: The state so far.
            columns: The rows.
        """
        size, checksum = written
        pieces = _arrow_stream(columns) if self._is_parquet else _csv_lines(columns, not size)
        with self._writing(), open(self._part, "ab") as file:
            for piece in pieces:
                size, checksum = size + file.write(piece), zlib.crc32(piece, checksum)
            file.flush()
            os.fsync(file.fileno())
        return Written(size, checksum)

    def finish(self, written: Written) -> None:
        """Give the file its name. `ja.study` calls this.

        Args:
            written: The state after the last rows.
        """
        if not self._part.exists():
            return
        with self._writing():
            if self._is_parquet:
                _to_parquet(self._part, self.path, written)
                self._part.unlink()
            else:
                self._part.replace(self.path)

    def _is_whole(self, written: Written) -> bool:
        if not self._is_parquet:
            return _begins_with(self.path, written) and self.path.stat().st_size == written.size
        from pyarrow import ArrowException, parquet

        try:
            return (
                _label(written).items() <= (parquet.read_schema(self.path).metadata or {}).items()
            )
        except (OSError, ArrowException):
            return False

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise cannot_write(self.path, error) from None


def _begins_with(path: Path, written: Written) -> bool:
    left, checksum = written.size, 0
    try:
        with open(path, "rb") as file:
            while piece := file.read(min(left, _BYTES_AT_ONCE)):
                left, checksum = left - len(piece), zlib.crc32(piece, checksum)
    except OSError:
        return False
    return not left and checksum == written.checksum


def _csv_lines(columns: Columns, with_header: bool) -> Iterator[bytes]:
    def encoded(rows: Iterator[tuple[object, ...]]) -> bytes:
        csv.writer(text := io.StringIO()).writerows(rows)
        return text.getvalue().encode()

    def cells(values: np.ndarray) -> list[object]:
        if values.dtype == object:
            texts = {text: guarded(text) for text in set(values.tolist())}
            return [texts[text] for text in values.tolist()]
        is_empty = values != values
        return (np.where(is_empty, np.array(None), values) if is_empty.any() else values).tolist()

    if with_header:
        header = encoded(iter([tuple(map(guarded, columns))]))
        # Without the mark, Excel reads UTF-8 as a legacy code page.
        is_plain = header.isascii() and "".join(columns["estimator"]).isascii()
        yield header if is_plain else "\ufeff".encode() + header
    rows = max(_CELLS_AT_ONCE // len(columns), 1)
    for first in range(0, len(columns["trial"]), rows):
        some = (cells(values[first : first + rows]) for values in columns.values())
        yield encoded(zip(*some, strict=True))


def _arrow_stream(columns: Columns) -> Iterator[bytes]:
    """A Parquet file cannot be continued, so until the end the rows are kept as Arrow streams."""
    import pyarrow

    table = pyarrow.table({name: pyarrow.array(a, from_pandas=True) for name, a in columns.items()})
    sink = pyarrow.BufferOutputStream()
    with pyarrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    yield sink.getvalue()


def _to_parquet(source: Path, target: Path, written: Written) -> None:
    import pyarrow
    from pyarrow import parquet

    with pyarrow.OSFile(str(source)) as streams, atomic(target) as file:
        schema = pyarrow.ipc.open_stream(streams).schema.with_metadata(_label(written))
        streams.seek(0)
        # Random numbers never repeat, so a dictionary of them would only cost time.
        with parquet.ParquetWriter(file, schema, use_dictionary=["estimator", "status"]) as writer:
            while streams.tell() < written.size:
                writer.write_table(pyarrow.ipc.open_stream(streams).read_all())


def _label(written: Written) -> dict[bytes, bytes]:
    """By which a checkpoint knows the finished file."""
    return {b"jadjust-study-trials": f"1 {written.size} {written.checksum}".encode()}
