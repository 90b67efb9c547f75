"""Options that several commands share. Importing this does not import JAX."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jadjust.engine.problem.linearizers import Linearizer
    from jadjust.network.network import Network

# The `add_argument` of a parser, or of one of its groups.
AddArgument = Callable[..., object]
# The options of `add_reading_options`.
READING = "encoding points angle_unit axes decimal"


def passed_on(arguments: argparse.Namespace, names: str) -> dict[str, Any]:
    """The options with these names, as the keyword arguments of the same names."""
    return {name: getattr(arguments, name) for name in names.split()}


def warn(message: str) -> None:
    print(f"jadjust: warning: {message}", file=sys.stderr)


def warn_of(path: str, notes: Iterable[str]) -> None:
    for note in notes:
        warn(f"{path}: {note}")


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--encoding", metavar="NAME", help="the input's code page, if not Unicode (e.g. cp1250)"
    )
    csv = parser.add_argument_group("CSV input")
    csv.add_argument("--points", metavar="FILE", help="the points, if in a file of their own")
    csv.add_argument(
        "--angle-unit", metavar="UNIT", help="gon, deg, dms, dd.mmss or rad, if the file has none"
    )
    csv.add_argument("--axes", metavar="XY", help="where x and y point: ne (default), en, sw, ...")
    csv.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark, if unclear")


def read_network(arguments: argparse.Namespace, planned: bool = False) -> Network:
    """Read the network, and warn of what its file holds amiss. A design gives its own warnings."""
    from jadjust.formats.reading import read

    network = read(arguments.network, planned=planned, **passed_on(arguments, READING))
    warn_of(arguments.network, [] if planned else network.notes)
    return network


def add_free_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--free", action="store_true", help="where a datum is missing, use the minimum-norm one"
    )


def add_linearizer_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--linearizer",
        choices=("autodiff", "secant"),
        default="autodiff",
        help="how derivatives are taken (default: autodiff)",
    )


def chosen_linearizer(arguments: argparse.Namespace) -> Linearizer:
    from jadjust.engine.problem.linearizers import Autodiff, Secant

    # One-sided differences settle 0.05 mm beside the minimum on a long, weak corridor.
    return Secant(central=True) if arguments.linearizer == "secant" else Autodiff()


def add_robust_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--robust",
        nargs="?",
        const="default",
        metavar="NAME",
        help="reduce the weights of outliers, with the default estimator or the one named",
    )


def add_test_options(add: AddArgument, tests: str, finding: str) -> None:
    add_probability(add, "--alpha", 0.001, f"the false-alarm rate of {tests}")
    add_probability(add, "--power", 0.8, f"the chance of finding {finding}")


def add_probability(add: AddArgument, flag: str, default: float, text: str) -> None:
    add(flag, type=probability, default=default, metavar="P", help=f"{text} (default: {default})")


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
