"""`jadjust convert`"""

import argparse
import os
from pathlib import Path

from jadjust.cli import options
from jadjust.errors import InputError

SUMMARY = "Write any input as one network, in CSV or gama-local XML."
EXAMPLES = """\
  jadjust convert job.gsi job.csv
  jadjust convert day1.sdr day2.sdr --points control.csv --output job.gkf
  jadjust convert job.snproj --output job.csv"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = options.adder(parser)
    add("files FILE", "the files of the network, and then the new file", nargs="+")
    parser.add_argument(
        "--output", "-o", metavar="OUT", help="the file to write, which may exist already"
    )
    add("--planned", "let observations lack their values, as in a plan for design")
    options.add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from jadjust.formats.writing import write
    from jadjust.output import check_writable
    from jadjust.report.wording import count, printable

    if (output := arguments.output) is None:
        *arguments.files, output = arguments.files
        if not arguments.files:
            raise InputError("name the file to write too, such as job.csv or job.gkf")
        # It may as well be a second input, before a forgotten output.
        if os.path.lexists(output):
            raise InputError(f"{output}: it exists; to replace it, name it with --output")
    if Path(output).suffix.lower() not in (".gkf", ".xml", ".csv"):
        raise InputError(f"{output}: end the name with .gkf, .xml or .csv to choose the format")
    check_writable(output, [*arguments.files, *options.other_inputs(arguments)])
    network = options.read_network(arguments, arguments.planned)
    options.warn_of(arguments.network, network.notes if arguments.planned else [])
    write(network, output)
    sizes = count(len(network.points), "point"), count(len(network.observations), "observation")
    print(printable(f"{output}: {' and '.join(sizes)}"))
    return 0
