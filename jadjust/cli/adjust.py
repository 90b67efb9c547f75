"""`jadjust adjust`"""

from __future__ import annotations

import argparse
import sys
from functools import partial
from typing import TYPE_CHECKING

from jadjust.cli import adjust_each, options
from jadjust.cli.compilation import set_up_compiling
from jadjust.errors import NotSolvedError, quietly

if TYPE_CHECKING:
    from jadjust.network.adjustment.result import Adjustment

SUMMARY = "Adjust a survey network and judge its quality."
EXAMPLES = """\
  jadjust adjust dam.gkf
  jadjust adjust dam.gkf --html report.html --plot map.png --plot residuals=residuals.pdf
  jadjust adjust dam.gkf --robust --json result.json
  jadjust adjust sights.csv --points control.csv --angle-unit gon --csv adjusted.csv
  jadjust adjust day1.gsi day2.gsi --points control.csv --instrument direction=1,distance=1+1ppm
  jadjust adjust job.snproj
  jadjust adjust dam.gkf --datum P1,P2,P3 --full
  jadjust adjust --each jobs/*.gkf --json results --csv summary.csv"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = options.adder(parser)
    add("files NETWORK", "the files of one network; with --each, a network each", nargs="+")
    add(
        "--each",
        "adjust each file on its own; --json then names a folder, and --csv gets the summary",
    )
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
    add(
        "--corrections A,B,...",
        "estimate these for each station: scale, refraction, tilt",
        type=options.names,
    )
    add("--reduce-rounds", "adjust the mean of each sight's faces and rounds, not every reading")
    options.add_test_options(add, "each test", "a minimal detectable bias")
    options.add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.each:
        return adjust_each.run(arguments, partial(_warnings, arguments))
    tables = {"points": arguments.csv, "observations": arguments.csv_observations}
    options.check_outputs(arguments, arguments.files, *tables.values())
    network = options.read_network(arguments)
    if arguments.datum:
        network = network.with_datum(arguments.datum)
    set_up_compiling()

    from jadjust.formats.csv.output import write_csv
    from jadjust.formats.csv.result_tables import TABLES
    from jadjust.network.adjustment.document import document
    from jadjust.network.adjustment.result import adjust
    from jadjust.report.terminal import summary

    settings = options.passed_on(arguments, adjust_each.SETTINGS)
    with quietly():  # an error below
        result = adjust(network, linearizer=options.chosen_linearizer(arguments), **settings)
    options.warn_of(arguments.network, _warnings(arguments, result))
    options.write_outputs(arguments, result, document)
    for table, path in tables.items():
        if path:
            write_csv(path, TABLES[table](result))
    sys.stdout.write(summary(result, arguments.full))
    if not result.converged:
        raise NotSolvedError(f"{arguments.network}: {result.advice}")
    return 0


def _warnings(arguments: argparse.Namespace, result: Adjustment) -> list[str]:
    """Those of the adjustment. The reader's were given before it."""
    from jadjust.network.model.exclusions import counted

    notes = result.notes[len(result.network.notes) :]
    if arguments.datum and not result.defect:
        notes.append("--datum marks nothing: the observed coordinates already give the datum")
    if result.excluded:
        things = counted(result.excluded, len(result.network.observations))
        notes.append(f"left out {things}; {'--full' if arguments.each else 'the summary'} says why")
    return notes
