"""A result as a plot, a page or a data frame. Each also takes `to_dict()` or the JSON file."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from jadjust.errors import InputError
from jadjust.output import FilePath, atomic, check_writable, write_text
from jadjust.report import catalog
from jadjust.report.catalog import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def plot(
    result: Any, name: str | None = None, *, path: FilePath | None = None, **options: Any
) -> Figure:
    """The named plot of a result, or its main one, as a matplotlib figure.

    With a `path` that ends in .png, .svg or .pdf, it is also written there. An adjustment's
    "detail" takes `around=`, a point's name; the "series" of epochs takes `points=`.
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
        with atomic(path, binary=True) as file:
            file.write(figure.encoded(format))
    return figure


def page(result: Any, path: FilePath) -> None:
    """Write the report of a result as one HTML file that needs no other."""
    catalog.require("an HTML page", "jinja2", "matplotlib")
    from jadjust.report.pages.rendering import whole_page

    document = catalog.document_of(result)
    check_writable(path, _inputs(result, document))
    write_text(path, whole_page(document))


def to_pandas(result: Any, table: str | None = None) -> DataFrame:
    """One of the lists in a result's JSON file, or its main one, in metres and radians."""
    catalog.require("a data frame", "pandas")
    from jadjust.report.frames import frame

    return frame(result, table)


def notebook(result: Any) -> str | None:
    """What `_repr_html_` returns. None makes the notebook show the plain `repr`."""
    if catalog.missing("jinja2", "matplotlib"):
        return None
    from jadjust.report.pages.rendering import fragment

    return fragment(catalog.document_of(result))


def _inputs(result: Any, document: Document) -> list[FilePath]:
    named = [result, document.get("source"), document.get("problem", {}).get("source")]
    return [one for one in named if one and isinstance(one, str | os.PathLike)]
