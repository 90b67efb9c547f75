"""`--html` and `--plot`, which every command has. Importing this imports nothing heavy."""

import argparse
from typing import Any

from jadjust.cli.options import warn
from jadjust.report import catalog


def add_options(parser: argparse.ArgumentParser, topic: str) -> None:
    parser.add_argument("--html", metavar="OUT", help="write a report with plots, as one HTML file")
    parser.add_argument(
        "--plot",
        type=_named_path,
        action="append",
        default=[],
        metavar="[NAME=]OUT",
        help="write the main plot as .png, .svg or .pdf, or the one named: "
        f"{', '.join(catalog.PLOTS[topic])}; once for each",
    )
    parser.set_defaults(topic=topic)


def outputs(arguments: argparse.Namespace) -> list[str | None]:
    """The files to be written. It refuses now what could only fail after the work."""
    if arguments.html is not None:
        catalog.require("--html", "jinja2", "matplotlib")
    for name, path in arguments.plot:
        catalog.require("--plot", "matplotlib")
        catalog.check_plot(arguments.topic, name)
        catalog.picture_format(path)
    return [arguments.html, *(path for _, path in arguments.plot)]


def write(arguments: argparse.Namespace, result: Any) -> None:
    """`result` may be its own `to_dict()`."""
    if not (arguments.html or arguments.plot):
        return
    from jadjust.formats.output import atomic
    from jadjust.report import views
    from jadjust.report.plots.base import notice

    document = catalog.document_of(result)
    if arguments.html:
        views.page(document, arguments.html)
    for name, path in arguments.plot:
        try:
            views.plot(document, name, path=path)
        except catalog.NothingToDraw as reason:
            # The plot of an earlier run must not pass for this one's.
            warn(f"{path}: nothing to draw: {reason}")
            with atomic(path, binary=True) as file:
                file.write(notice(str(reason)).encoded(catalog.picture_format(path)))


def _named_path(text: str) -> tuple[str | None, str]:
    name, equals, path = text.partition("=")
    return (name, path) if equals and name.isalpha() else (None, text)
