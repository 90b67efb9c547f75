"""`jadjust compare`"""

import argparse

from jadjust.cli import options
from jadjust.cli.compilation import set_up_compiling

SUMMARY = "Compare automatic differentiation with the secant methods on a network."
EXAMPLES = """\
  jadjust compare dam.gkf
  jadjust compare dam.gkf --methods autodiff,secant --starts 200 --distances 1,10,100
  jadjust compare dam.gkf --starts 0 --json comparison.json"""


def _lengths(text: str) -> list[float]:
    try:
        return [float(name) for name in options.names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text} is not a list of numbers like 1,10,100") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = options.adder(parser)
    add("files NETWORK", "the files of the network", nargs="+")
    options.add_output_options(parser, "compare")
    add(
        "--methods A,B,...",
        "of autodiff, secant, secant-central, secant-broyden, autodiff-undamped, "
        "secant-residual, secant-weighted and secant-previous (default: all)",
        type=options.names,
    )
    add(
        "--beta",
        "the published step's share of the residuals' norm",
        type=options.probability,
        default=0.5,
    )
    add("--starts N", "scattered starts at each distance; 0 for none", type=int, default=32)
    add(
        "--distances M,M,...",
        "the sigmas of their scatter, in metres (default: up to the network's extent)",
        type=_lengths,
    )
    add("--seed", "of the scatter", type=int, default=0)
    options.add_free_option(add)
    options.add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    options.check_outputs(arguments, arguments.files)
    network = options.read_network(arguments)
    set_up_compiling()

    from jadjust.studies.comparison.run import compare

    settings = options.passed_on(arguments, "methods beta distances starts seed free")
    result = compare(network, progress=True, **settings)
    options.write_outputs(arguments, result)
    print(result)
    return 0
