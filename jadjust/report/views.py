"""A result as a plot, a page or a data frame. Each also takes `to_dict()` or the JSON file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jadjust.errors import InputError
from jadjust.output import FilePath, atomic, check_writable, write_text
from jadjust.report import catalog
from jadjust.report.catalog import Document, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from jadjust.report.frames import FitFigures


def plot(
    result: Result,
    name: str | None = None,
    *,
    path: FilePath | None = None,
    **options: str | Sequence[str] | None,
) -> Figure:
    """Draw one plot of a result. It needs matplotlib, but no screen and no pyplot.

    Args:
        result: That of `adjust`, `study`, `epochs`, `compare` or `design`, its `to_dict()`, or
            the path of its JSON file.
        name: Which plot; by default the first of these that has something to show.
            An adjustment has "network", "detail", "heights", "residuals" and "reliability".
            A study has "power", "rmse", "breakdown" and "biases".
            Epochs have "displacements", "heights", "series", "inverse", "velocities",
            "corrections" and "tests".
            A comparison has "convergence" and "starts".
            A design has "network", "precision" and "reliability".
            The result of `propagate` has "distribution".
        path: A file to write it to, whose name ends in .png, .svg or .pdf.
        options: "detail" takes `around=`, a point's name, and "series" takes `points=`.

    Returns:
        A matplotlib figure, which shows itself in a notebook.

    Raises:
        InputError: There is no such plot, it has nothing to show, or matplotlib is missing.

    Example:
        >>> import jadjust as ja
        >>> result = ja.adjust(ja.read("example:dam"))
        >>> ja.plot(result, "detail", around="D4", path="crest.svg").get_suptitle()
        'Around D4'
    """
    catalog.require("a plot", "matplotlib")
    from jadjust.report.plots.base import draw

    document = catalog.document_of(result)
    catalog.check_plot(catalog.topic_of(document), name)
    if options and name is None:
        raise InputError(f"name the plot that {', '.join(options)} is meant for")
    format = None if path is None else catalog.picture_format(path)
    figure = draw(document, name, **options)
    if path is not None and format is not None:
        check_writable(path, _inputs(result, document))
        with atomic(path) as file:
            file.write(figure.encoded(format))
    return figure


def page(result: Result, path: FilePath) -> None:
    """Write the report of a result as one HTML file that needs no other.

    It opens with the verdict, then shows every plot that applies, then the tables.

    Args:
        result: That of `adjust`, `study`, `epochs`, `compare` or `design`, its `to_dict()`, or
            the path of its JSON file.
        path: The file to write. It is replaced only once the new one is complete.

    Returns:
        None.

    Raises:
        InputError: `path` is an input or cannot be written, or jinja2 or matplotlib is missing.

    Example:
        >>> import jadjust as ja
        >>> from pathlib import Path
        >>> ja.page(ja.adjust(ja.read("example:dam")), "report.html")
        >>> "Global test at 95%" in Path("report.html").read_text(encoding="utf-8")
        True
    """
    catalog.require("an HTML page", "jinja2", "matplotlib")
    from jadjust.report.page import whole_page

    document = catalog.document_of(result)
    check_writable(path, _inputs(result, document))
    write_text(path, whole_page(document))


def to_pandas(result: Result | FitFigures, table: str | None = None) -> DataFrame:
    """One of the lists in a result's JSON file as a data frame, in metres and radians.

    Args:
        result: That of `adjust`, `study`, `epochs`, `compare` or `design`, its `to_dict()`, or
            the path of its JSON file. A `Fit` gives its observations, and a batch its members.
        table: The key of the list, such as "observations". The default is "points" for an
            adjustment or a design, "displacements" for epochs, and otherwise "rows".

    Returns:
        A row for each record. Points are indexed by name, and an interval becomes the columns
        `_low` and `_high`.

    Raises:
        InputError: The result has no such list, or pandas is missing.

    Example:
        >>> import jadjust as ja
        >>> observations = ja.to_pandas(ja.adjust(ja.read("example:dam")), "observations")
        >>> len(observations), round(observations["redundancy"].sum())
        (84, 61)
    """
    catalog.require("a data frame", "pandas")
    from jadjust.report.frames import frame

    return frame(result, table)


def _inputs(result: Result, document: Document) -> list[FilePath]:
    named = [result, document.get("source"), document.get("problem", {}).get("source")]
    return [one for one in named if one and isinstance(one, str | os.PathLike)]
