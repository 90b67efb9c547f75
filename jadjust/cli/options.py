"""Options that several commands share. Importing this does not import JAX."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from jadjust.errors import InputError
from jadjust.report import catalog

if TYPE_CHECKING:
    from jadjust.engine.problem.linearizers import Linearizer
    from jadjust.network.network import Network

# `add(words, text, ...)`, as `adder` returns it.
AddArgument = Callable[..., None]
# The options of `add_reading_options`.
READING = (
    "encoding points angle_unit axes decimal instrument station length_unit refraction plane flat "
    "plain_means turning_points leave_out"
)
SomeResult = TypeVar("SomeResult", bound=catalog.Result)


def adder(parser: argparse.ArgumentParser, group: str | None = None) -> AddArgument:
    """A function that adds an option, written as the help shows it, such as "--seed N".

    An option with no value, type or choices is a switch. A default is added to the text.
    """
    target = parser.add_argument_group(group) if group else parser

    def add(words: str, text: str, **settings: Any) -> None:
        name, _, value = words.partition(" ")
        if value:
            settings["metavar"] = value
        elif not {"type", "choices"} & set(settings):
            settings["action"] = "store_true"
        if isinstance(default := settings.get("default"), str | float | int):
            text += f" (default: {default if isinstance(default, str) else format(default, 'g')})"
        target.add_argument(name, help=text.strip(), **settings)

    return add


def passed_on(arguments: argparse.Namespace, names: str) -> dict[str, Any]:
    """The options with these names, as the keyword arguments of the same names."""
    return {name: getattr(arguments, name) for name in names.split()}


def warn(message: str) -> None:
    print(f"jadjust: warning: {message}", file=sys.stderr)


def warn_of(path: str, notes: Iterable[str]) -> None:
    for note in notes:
        warn(f"{path}: {note}")


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    adder(parser)("--encoding NAME", "the input's code page, if not Unicode (e.g. cp1250)")
    add = adder(parser, "CSV input")
    add("--points FILE", "the control points, as CSV or a PNEZD list; for field files too")
    add("--angle-unit UNIT", "gon, deg, dms, dd.mmss or rad, if the file has none")
    add("--axes XY", "where x and y point: ne (default), en, sw, ...")
    add("--decimal", "the decimal mark, if unclear", choices=("point", "comma"))
    add("--length-unit UNIT", "ft or usft, for lengths without a unit and an instrument's feet")
    add = adder(parser, "field files: GSI, SDR, STAR*NET and field books")
    add(
        "--instrument SPEC",
        "the accuracy, or a file of it; in arcseconds and mm, the defaults are "
        "direction=3,distance=2+2ppm,centring=0.5,height=1,levelling=1",
    )
    add("--station NAME", "the station of the sights that no setup names")
    add("--refraction K", "reduce for curvature, and for refraction such as 0.13", type=float)
    add("--plane", "reduce to horizontal distances, and adjust no heights")
    add("--flat", "take a STAR*NET job without its map grid, scale factor and curvature")
    add("--plain-means", "average all readings of a sight, even those that disagree")
    add("--turning-points A,B*", "the names that are another peg in each levelling line, or none")
    add("--leave-out LINES", "such as 31,100-120 or day1.gsi:31; intermediate for those sights")


def read_network(arguments: argparse.Namespace, planned: bool = False) -> Network:
    """Read the network, and warn of what its file holds amiss. A design gives its own warnings.

    `arguments.network` becomes what messages call its files.
    """
    from jadjust.formats.reading import read

    network = read(arguments.files, planned=planned, **passed_on(arguments, READING))
    arguments.network = network.source
    warn_of(arguments.network, [] if planned else network.notes)
    return network


def other_inputs(arguments: argparse.Namespace) -> list[str]:
    """The files that the reading options may name."""
    named = [arguments.points, arguments.instrument, *(arguments.instrument or "").split(",")]
    return [name for name in named if name and os.path.exists(name)]


def add_free_option(add: AddArgument) -> None:
    add("--free", "where a datum is missing, use the minimum-norm one")


def add_linearizer_option(add: AddArgument) -> None:
    add(
        "--linearizer",
        "how derivatives are taken",
        choices=("autodiff", "secant"),
        default="autodiff",
    )


def chosen_linearizer(arguments: argparse.Namespace) -> Linearizer:
    from jadjust.engine.problem.linearizers import Autodiff, Secant

    # One-sided differences settle 0.05 mm beside the minimum on a long, weak corridor.
    return Secant(central=True) if arguments.linearizer == "secant" else Autodiff()


def add_robust_option(add: AddArgument) -> None:
    add(
        "--robust NAME",
        "reduce the weights of outliers, with the default estimator or the one named; settings "
        "follow colons, as in huber:k0=1.5 or igg3:correlated=bifactor",
        nargs="?",
        const="default",
    )


def add_test_options(add: AddArgument, tests: str, finding: str) -> None:
    add("--alpha P", f"the false-alarm rate of {tests}", type=probability, default=0.001)
    add("--power P", f"the chance of finding {finding}", type=probability, default=0.8)


def probability(text: str) -> float:
    value = float(text)
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"{text} must lie between 0 and 1")
    return value


def names(text: str) -> list[str]:
    """A list such as A,B,C."""
    found = [name.strip() for name in text.split(",") if name.strip()]
    if not found:
        raise argparse.ArgumentTypeError("give names with commas between them")
    return found


def add_output_options(parser: argparse.ArgumentParser, topic: str) -> None:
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


def check_outputs(arguments: argparse.Namespace, inputs: Sequence[str], *more: str | None) -> None:
    """Refuse now what could only fail after the work. `more` are the command's own outputs."""
    from jadjust.output import check_writable

    if arguments.html is not None:
        catalog.require("--html", "jinja2", "matplotlib")
    for name, path in arguments.plot:
        catalog.require("--plot", "matplotlib")
        catalog.check_plot(arguments.topic, name)
        catalog.picture_format(path)
    sources, seen = [*inputs, *other_inputs(arguments)], set()
    for path in (arguments.json, arguments.html, *(path for _, path in arguments.plot), *more):
        if path is None:
            continue
        check_writable(path, sources)
        if Path(path).resolve() in seen:
            raise InputError(f"{path}: named for two outputs; give each its own file")
        seen.add(Path(path).resolve())


def write_outputs(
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
