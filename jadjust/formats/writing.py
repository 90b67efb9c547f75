"""Writes a network, or a table of an adjustment, in the format that the file's name asks for."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from jadjust.errors import InputError
from jadjust.formats.csv.adjustment_tables import TABLES
from jadjust.formats.csv.output import write_csv
from jadjust.formats.csv.writer import network_rows
from jadjust.formats.gama.writer import gama_text
from jadjust.network.network import Network
from jadjust.output import FilePath, check_writable, write_text

if TYPE_CHECKING:
    from jadjust.network.adjustment.result import Adjustment


def write(content: Network | Adjustment, path: FilePath, *, table: str | None = None) -> None:
    """Write a network as gama-local XML (.gkf, .xml) or as CSV (.csv), whole or not at all.

    The result of `adjust` is written as CSV: its `table` of "points" (the default) or of
    "observations".
    """
    suffix = Path(path).suffix.lower()
    if isinstance(content, Network):
        if table is not None:
            raise InputError(
                "table= chooses among the tables of a result; a network is written whole"
            )
        if suffix == ".csv":
            write_csv(path, network_rows(content))
        elif suffix in (".gkf", ".xml"):
            write_text(path, gama_text(content))
        else:
            raise InputError(f"{path}: end the name with .gkf, .xml or .csv to choose the format")
    elif not isinstance(getattr(content, "network", None), Network):
        raise InputError(
            f"write takes a network or an adjustment first, not {type(content).__name__}"
        )
    elif suffix != ".csv":
        raise InputError(f"{path}: a result is written as .csv; for JSON use result.to_dict()")
    elif (table := table or "points") not in TABLES:
        raise InputError(f"unknown table {table!r}; use {' or '.join(TABLES)}")
    else:
        check_writable(path, filter(None, [content.network.source]))
        write_csv(path, TABLES[table](content))
