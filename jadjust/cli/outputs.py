"""`--json`, `--html` and `--plot`, which every command has. It imports nothing heavy."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from jadjust.cli.options import adder, warn
from jadjust.errors import InputError
from jadjust.report import catalog

SomeResult = TypeVar("SomeResult", bound=catalog.Result)


def add_options(parser: argparse.ArgumentParser, topic: str) -> None:
    add = adder(parser)
    add("--json OUT", "write the whole result as JSON")
    add("--html OUT", "write a report with plots, as one HTML file")
    add(
        "--plot [NAME=]OUT",
        "write the main plot as .png, .svg or .pdf, or the one named: "
        f"{', '.join(catalog.PLOTS[topic])}; once for each",
        type=_named_path,
        action="append",
        default=[],
    )
    parser.set_defaults(topic=topic)


def check(arguments: argparse.Namespace, inputs: Sequence[str], *more: str | None) -> None:
    """Refuse now what could only fail after the work. `more` are the command's own outputs."""
    from jadjust.output import check_writable

    if arguments.html is not None:
        catalog.require("--html", "jinja2", "matplotlib")
    for name, path in arguments.plot:
        catalog.require("--plot", "matplotlib")
        catalog.check_plot(arguments.topic, name)
        catalog.picture_format(path)
    sources, seen = [*inputs, *filter(None, [arguments.points])], set()
    for path in (arguments.json, arguments.html, *(path for _, path in arguments.plot), *more):
        if path is None:
            continue
        check_writable(path, sources)
        if Path(path).resolve() in seen:
            raise InputError(f"{path}: named for two outputs; give each its own file")
        seen.add(Path(path).resolve())


def write(
    arguments: argparse.Namespace,
    result: SomeResult,
    streamed: Callable[[SomeResult], catalog.Document] = catalog.document_of,
) -> None:
    """`streamed(result)` is what the JSON file holds, and may have iterators for long lists."""
    from jadjust.output import atomic, write_json

    if arguments.json:
        write_json(arguments.json, streamed(result))
    if not (arguments.html or arguments.plot):
        return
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
            with atomic(path) as file:
                file.write(notice(str(reason)).encoded(catalog.picture_format(path)))


def _named_path(text: str) -> tuple[str | None, str]:
    name, equals, path = text.partition("=")
    return (name, path) if equals and name.isalpha() else (None, text)
