"""`jadjust adjust`"""

import argparse
import sys
import warnings

from jadjust.cli import options, outputs
from jadjust.cli.compilation import compile_quickly, keep_executables
from jadjust.errors import NotConvergedWarning, NotSolvedError

SUMMARY = "Adjust a survey network and judge its quality."
EXAMPLES = """\
  jadjust adjust dam.gkf
  jadjust adjust dam.gkf --html report.html --plot map.png --plot residuals=residuals.pdf
  jadjust adjust dam.gkf --robust --json result.json
  jadjust adjust sights.csv --points control.csv --angle-unit gon --csv adjusted.csv
  jadjust adjust dam.gkf --datum P1,P2,P3 --full"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", metavar="NETWORK", help="the network file")
    outputs.add_options(parser, "adjustment")
    parser.add_argument("--csv", metavar="OUT", help="write the adjusted points as CSV")
    parser.add_argument(
        "--csv-observations", metavar="OUT", help="write the residuals and their tests as CSV"
    )
    parser.add_argument("--full", action="store_true", help="print every point and observation")
    options.add_linearizer_option(parser)
    options.add_robust_option(parser)
    options.add_free_option(parser)
    parser.add_argument(
        "--datum",
        type=options.names,
        metavar="A,B,...",
        help="release the fixed points, and use the minimum-norm datum of these points",
    )
    parser.add_argument(
        "--scale-groups",
        action="store_true",
        help="rescale the sigmas of each kind of observation to fit its residuals",
    )
    options.add_test_options(parser.add_argument, "each test", "a minimal detectable bias")
    options.add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    tables = {"points": arguments.csv, "observations": arguments.csv_observations}
    outputs.check(arguments, [arguments.network], *tables.values())
    network = options.read_network(arguments)
    options.warn_of(arguments.network, network.notes)
    if arguments.datum:
        network = network.with_datum(arguments.datum)
    compile_quickly(small=len(network.observations) < (300 if arguments.robust else 5000))
    keep_executables()

    from jadjust.formats.csv.adjustment_tables import TABLES
    from jadjust.formats.csv.output import write_csv
    from jadjust.network.adjustment.document import document
    from jadjust.network.adjustment.result import adjust
    from jadjust.report.text import summary

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)  # it becomes the error below
        result = adjust(
            network,
            linearizer=options.chosen_linearizer(arguments),
            robust=arguments.robust,
            free=arguments.free,
            scale_groups=arguments.scale_groups,
            alpha=arguments.alpha,
            power=arguments.power,
        )
    options.warn_of(arguments.network, result.layout.notes)
    if arguments.datum and not result.defect:
        options.warn("--datum marks nothing: the observed coordinates already give the datum")
    if result.excluded:
        unused = len(network.observations) - len(result.layout.rows)
        options.warn(
            f"{arguments.network}: left out {unused} of {len(network.observations)} observations "
            f"and {len(result.excluded) - unused} points or heights; the summary says why"
        )
    outputs.write(arguments, result, document)
    for table, path in tables.items():
        if path:
            write_csv(path, TABLES[table](result))
    sys.stdout.write(summary(result, arguments.full))
    if not result.converged:
        raise NotSolvedError(f"{arguments.network}: {result.advice}")
    return 0
