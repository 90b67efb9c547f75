"""Writes a network, or a table of an adjustment, in the format that the file's name asks for."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from jadjust.errors import InputError
from jadjust.formats.csv.output import csv_text, write_csv
from jadjust.formats.csv.result_tables import TABLES
from jadjust.formats.csv.writer import network_rows
from jadjust.formats.gama.writer import gama_text
from jadjust.network.network import Network
from jadjust.output import FilePath, check_writable, write_text

if TYPE_CHECKING:  # writing a network loads no JAX
    from jadjust.network.adjustment.result import Adjustment

# By suffix: what messages call the format, and what gives a network's text in it.
_WRITERS = {
    ".gkf": ("gama-local XML", gama_text),
    ".xml": ("gama-local XML", gama_text),
    ".csv": ("CSV", lambda network: csv_text(network_rows(network))),
}


def write(
    content: "Network | Adjustment",
    path: FilePath,
    *,
    table: Literal["points", "observations"] | None = None,
) -> None:
    """Write a network, or a table of an adjustment, whole or not at all.

    Args:
        content: A network, or the result of `ja.adjust`.
        path: Its suffix chooses the format: .gkf or .xml for gama-local XML, .csv for CSV.
            A result is written only as CSV.
        table: Which table of a result; by default the points.

    Returns:
        Nothing. An older file of that name stays in place until the new one is complete.

    Raises:
        InputError: The format cannot hold the content, or the file cannot be written.

    Example:
        >>> import jadjust as ja
        >>> ja.write(ja.read("example:dam"), "dam.gkf")
        >>> len(ja.read("dam.gkf").points)
        12
    """
    suffix = Path(path).suffix.lower()
    if isinstance(content, Network):
        if table is not None:
            raise InputError(
                "table= chooses among the tables of a result; a network is written whole"
            )
        if suffix not in _WRITERS:
            raise InputError(f"{path}: end the name with .gkf, .xml or .csv to choose the format")
        format_name, text_of = _WRITERS[suffix]
        _check_reads_back(content, format_name)
        write_text(path, text_of(content))
    elif not isinstance(getattr(content, "network", None), Network):
        raise InputError(
            f"write takes a network or an adjustment first, not {type(content).__name__}"
        )
    elif suffix != ".csv":
        raise InputError(f"{path}: a result is written as .csv; for JSON use result.to_dict()")
    elif (table := table or "points") not in TABLES:
        raise InputError(f"unknown table {table!r}; use {' or '.join(TABLES)}")
    else:
        files = {content.network.source, *(one.file for one in content.network.observations)}
        check_writable(path, filter(None, files))
        write_csv(path, TABLES[table](content))


def _check_reads_back(network: Network, format_name: str) -> None:
    for one in network.observations:
        if one.kind in network.kinds or any(one.unknowns):
            raise InputError(
                f"{one.label}: {format_name} cannot hold a kind or an unknown of one's own; "
                "keep the script that builds this network"
            )
        if len(one.points) == 1 and math.isnan(one.value):
            raise InputError(f"{one.label}: {format_name} needs its value, even in a plan")
