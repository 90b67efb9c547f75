"""Reads a network from a file of any supported format."""

import os

from jadjust.errors import InputError
from jadjust.formats.csv.layouts import LAYOUTS, PLANNED_LAYOUTS
from jadjust.formats.csv.reader import network_of_tables
from jadjust.formats.csv.table import read_tables
from jadjust.formats.gama.reader import parse_gama
from jadjust.formats.text.decoding import read_text
from jadjust.network.generate import dam_network, grid_network
from jadjust.network.network import Network


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    points: str | os.PathLike[str] | None = None,
    angle_unit: str | None = None,
    axes: str | None = None,
    decimal: str | None = None,
    planned: bool = False,
) -> Network:
    """The network in a gama-local XML file or a CSV file.

    `encoding` is needed only for a legacy code page that the file does not declare. The rest is
    for CSV that does not say it itself: a second file with the `points`, the `angle_unit` ("gon",
    "deg", "dms", "dd.mmss" or "rad"), where the `axes` x and y point (such as "en"), and the
    `decimal` mark ("point" or "comma"). A `planned` network, for `design`, may lack values.

    In place of a file, `example:dam` and `example:grid` name generated networks.
    """
    if str(path).startswith("example:") and not os.path.exists(path):
        return _example(str(path))
    text = _content(path, encoding)
    if is_xml(text, path):
        if points or angle_unit or axes or decimal:
            raise InputError(
                f"{path}: XML states its own points, units and axes; those options are for CSV"
            )
        return parse_gama(text, str(path), planned)
    tables = read_tables(text, str(path), PLANNED_LAYOUTS if planned else LAYOUTS, decimal)
    if points is not None:
        tables += read_tables(_content(points, encoding), str(points), LAYOUTS, decimal)
    return network_of_tables(tables, str(path), angle_unit, axes, planned)


def is_xml(text: str, path: str | os.PathLike[str]) -> bool:
    return text[:4096].lstrip().startswith("<") or str(path).lower().endswith((".gkf", ".xml"))


def _example(name: str) -> Network:
    examples = {"example:dam": dam_network, "example:grid": lambda: grid_network(5)}
    if name not in examples:
        raise InputError(f"{name}: there is no such example; choose {' or '.join(examples)}")
    network = examples[name]()
    network.source = name
    return network


def _content(path: str | os.PathLike[str], encoding: str | None) -> str:
    text = read_text(path, encoding)
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    return text
