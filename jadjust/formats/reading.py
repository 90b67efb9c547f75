"""Reads a network from a file of any supported format."""

import os
from collections.abc import Callable
from typing import Literal

from jadjust.errors import InputError
from jadjust.formats.csv.reader import CsvOptions, parse_csv, point_tables
from jadjust.formats.gama.reader import is_gama, parse_gama
from jadjust.formats.text.decoding import read_text
from jadjust.network.generate import dam_network, grid_network
from jadjust.network.network import Network
from jadjust.output import FilePath


def read(
    path: FilePath,
    *,
    encoding: str | None = None,
    points: FilePath | None = None,
    angle_unit: str | None = None,
    axes: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    planned: bool = False,
) -> Network:
    r"""Read the network in a gama-local XML file or a CSV file.

    `points`, `angle_unit`, `axes` and `decimal` are for CSV that does not say these things itself.

    Args:
        path: The file. In its place, "example:dam" and "example:grid" name generated networks.
        encoding: A legacy code page that the file does not declare, such as "cp1250".
        points: A second CSV file, which holds the points.
        angle_unit: "gon", "deg", "dms", "dd.mmss" or "rad".
        axes: Where x and y point, such as "en". By default x is north and y east.
        decimal: The decimal mark, where the numbers leave it open.
        planned: Whether observations may lack their values, as in a plan for `ja.design`.

    Returns:
        The network, in metres and radians. Its `notes` say what was ignored or assumed.

    Raises:
        InputError: The file cannot be read, or is wrong or ambiguous. The message names the line.

    Example:
        >>> import jadjust as ja
        >>> from pathlib import Path
        >>> _ = Path("levels.csv").write_text("kind,from,to,value,stdev\ndh,A,B,1.25,2\n")
        >>> sight = ja.read("levels.csv").observations[0]
        >>> sight.points, sight.value, sight.sigma
        (('A', 'B'), 1.25, 0.002)
    """
    source = str(path)
    if source.startswith("example:") and not os.path.exists(path):
        return _example(source)
    text = read_text(path, encoding)
    if parse := parser_for(text, source):
        if points or angle_unit or axes or decimal:
            raise InputError(
                f"{path}: XML states its own points, units and axes; those options are for CSV"
            )
        return parse(text, source, planned)
    options = CsvOptions(point_tables(points, encoding, decimal), angle_unit, axes, decimal)
    return parse_csv(text, source, options, planned)


def parser_for(text: str, source: str) -> Callable[[str, str, bool], Network] | None:
    """The `parse(text, source, planned)` of the file's format. What no format claims is CSV."""
    return parse_gama if is_gama(text, source) else None


def _example(name: str) -> Network:
    examples = {"example:dam": dam_network, "example:grid": lambda: grid_network(5)}
    if name not in examples:
        raise InputError(f"{name}: there is no such example; choose {' or '.join(examples)}")
    network = examples[name]()
    network.source = name
    return network
