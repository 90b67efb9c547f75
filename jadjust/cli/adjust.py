"""`jadjust adjust`"""

import argparse
import sys

from jadjust.cli import options
from jadjust.cli.compilation import SMALL_NETWORK, compile_quickly, keep_executables
from jadjust.errors import NotSolvedError, quietly

SUMMARY = "Adjust a survey network and judge its quality."
EXAMPLES = """\
  jadjust adjust dam.gkf
  jadjust adjust dam.gkf --html report.html --plot map.png --plot residuals=residuals.pdf
  jadjust adjust dam.gkf --robust --json result.json
  jadjust adjust sights.csv --points control.csv --angle-unit gon --csv adjusted.csv
  jadjust adjust dam.gkf --datum P1,P2,P3 --full"""
# Reweighting runs the program many times, so optimizing it pays for fewer observations.
_SMALL_IF_ROBUST = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = options.adder(parser)
    add("network NETWORK", "the network file")
    options.add_output_options(parser, "adjustment")
    add("--csv OUT", "write the adjusted points as CSV")
    add("--csv-observations OUT", "write the residuals and their tests as CSV")
    add("--full", "print every point and observation")
    options.add_linearizer_option(add)
    options.add_robust_option(add)
    options.add_free_option(add)
    add(
        "--datum A,B,...",
        "release the fixed points, and use the minimum-norm datum of these points",
        type=options.names,
    )
    add("--scale-groups", "rescale the sigmas of each kind of observation to fit its residuals")
    options.add_test_options(add, "each test", "a minimal detectable bias")
    options.add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    tables = {"points": arguments.csv, "observations": arguments.csv_observations}
    options.check_outputs(arguments, [arguments.network], *tables.values())
    network = options.read_network(arguments)
    if arguments.datum:
        network = network.with_datum(arguments.datum)
    limit = _SMALL_IF_ROBUST if arguments.robust else SMALL_NETWORK
    compile_quickly(small=len(network.observations) < limit)
    keep_executables()

    from jadjust.formats.csv.output import write_csv
    from jadjust.formats.csv.result_tables import TABLES
    from jadjust.network.adjustment.document import document
    from jadjust.network.adjustment.result import adjust
    from jadjust.report.terminal import summary

    settings = options.passed_on(arguments, "robust free scale_groups alpha power")
    with quietly():  # an error below
        result = adjust(network, linearizer=options.chosen_linearizer(arguments), **settings)
    options.warn_of(arguments.network, result.layout.notes)
    if arguments.datum and not result.defect:
        options.warn("--datum marks nothing: the observed coordinates already give the datum")
    if result.excluded:
        unused = len(network.observations) - len(result.layout.rows)
        options.warn(
            f"{arguments.network}: left out {unused} of {len(network.observations)} observations "
            f"and {len(result.excluded) - unused} points or heights; the summary says why"
        )
    options.write_outputs(arguments, result, document)
    for table, path in tables.items():
        if path:
            write_csv(path, TABLES[table](result))
    sys.stdout.write(summary(result, arguments.full))
    if not result.converged:
        raise NotSolvedError(f"{arguments.network}: {result.advice}")
    return 0
