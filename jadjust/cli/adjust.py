"""`jadjust adjust`"""

import argparse
import sys
import warnings

from jadjust.cli import options, reports
from jadjust.cli.compilation import compile_quickly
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
    options.add_json_option(parser)
    reports.add_options(parser, "adjustment")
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
    parser.add_argument(
        "--alpha",
        type=options.probability,
        default=0.001,
        help="the false-alarm rate of each observation's test (default: 0.001)",
    )
    parser.add_argument(
        "--power",
        type=options.probability,
        default=0.8,
        help="the chance of finding a minimal detectable bias (default: 0.8)",
    )
    options.add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    tables = {"points": arguments.csv, "observations": arguments.csv_observations}
    inputs = filter(None, [arguments.network, arguments.points])
    options.check_outputs([arguments.json, *tables.values(), *reports.outputs(arguments)], inputs)
    network = options.read_network(arguments.network, arguments)
    for note in network.notes:
        options.warn(f"{arguments.network}: {note}")
    if arguments.datum:
        network = network.with_datum(arguments.datum)
    compile_quickly(small=len(network.observations) < (300 if arguments.robust else 5000))

    from jadjust.formats.csv_output import write_csv
    from jadjust.formats.csv_results import TABLES
    from jadjust.formats.output import write_json
    from jadjust.network.document import document
    from jadjust.network.result import adjust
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
    for note in result.layout.notes:
        options.warn(f"{arguments.network}: {note}")
    if arguments.datum and not result.defect:
        options.warn("--datum marks nothing: the observed coordinates already give the datum")
    if result.excluded:
        unused = len(network.observations) - len(result.layout.rows)
        options.warn(
            f"{arguments.network}: left out {unused} of {len(network.observations)} observations "
            f"and {len(result.excluded) - unused} points or heights; the summary says why"
        )
    if arguments.json:
        write_json(arguments.json, document(result))
    for table, path in tables.items():
        if path:
            write_csv(path, TABLES[table](result))
    reports.write(arguments, result)
    sys.stdout.write(summary(result, arguments.full))
    if not result.converged:
        raise NotSolvedError(f"{arguments.network}: {result.advice}")
    return 0
