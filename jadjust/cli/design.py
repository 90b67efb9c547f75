"""`jadjust design`"""

import argparse
import sys
from pathlib import Path

from jadjust.cli import options
from jadjust.cli.compilation import set_up_compiling
from jadjust.errors import InputError, NotSolvedError, quietly

SUMMARY = "Predict the quality of a planned network, and choose repetitions and places."
EXAMPLES = """\
  jadjust design dam.gkf
  jadjust design dam.gkf --budget 200 --min-redundancy 0.2 --plan plan.gkf
  jadjust design dam.gkf --move P4:40 --move P5:880,930,2120,2180 --criterion worst"""
_ITEM_COLUMNS = ("from", "setup", "to", "kinds", "cost", "repetitions")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = options.adder(parser)
    add("files NETWORK", "the files of the network; it needs no measured values", nargs="+")
    options.add_output_options(parser, "design")
    add("--plan OUT", "write the plan as a network file (.gkf, .xml or .csv)")
    add("--csv OUT", "write each sighting or other item, with its repetitions, as CSV")
    add("--full", "print every point and observation")
    options.add_free_option(add)
    options.add_test_options(add, "each test", "a detectable bias or displacement")
    add = options.adder(parser, "optimisation")
    add("--budget N", "spread N sightings, or other measurements, in all", type=int)
    add(
        "--move POINT:BOUNDS",
        "let a point move within a radius, or within XMIN,XMAX,YMIN,YMAX; once for each",
        type=_bounds,
        action="append",
        default=[],
    )
    add(
        "--criterion",
        "the rms point error, the mean semi-axis, or the largest point error",
        type=lambda text: text.upper() if len(text) == 1 else text,
        choices=("A", "D", "worst"),
        default="A",
    )
    add("--targets A,B,...", "the points that count", type=options.names)
    add("--min-redundancy R", "for every observation", type=float, default=0.0)
    add("--min-repetitions N", "0 lets the plan do without observations", type=int, default=1)
    add("--max-repetitions N", "of any one observation", type=int)
    add("--whole-sets", "repeat the sightings of a set of directions together")
    add("--per-observation", "count and repeat each observation of a sighting on its own")
    add(
        "--min-sight METRES",
        "for points that move (default: 10, or their shortest sight if that is less)",
        type=float,
    )
    options.add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    options.check_outputs(arguments, arguments.files, arguments.plan, arguments.csv)
    if arguments.plan and Path(arguments.plan).suffix.lower() not in (".gkf", ".xml", ".csv"):
        raise InputError(f"{arguments.plan}: end the name with .gkf, .xml or .csv")
    move = dict(arguments.move)
    if len(move) < len(arguments.move):
        raise InputError("--move names one point twice")
    network = options.read_network(arguments, planned=True)
    set_up_compiling()

    from jadjust.formats.csv.output import write_csv
    from jadjust.formats.writing import write
    from jadjust.report.terminal import summary
    from jadjust.studies.design.run import design

    goal = options.passed_on(arguments, "budget criterion targets per_observation free alpha power")
    limits = options.passed_on(
        arguments, "min_redundancy min_repetitions max_repetitions whole_sets min_sight"
    )
    with quietly():  # an error below
        result = design(network, move=move, progress=True, **goal, **limits)
    options.warn_of(arguments.network, result.notes)
    if result.before.excluded:
        options.warn(f"{arguments.network}: parts were left out; the summary lists them")
    document = result.to_dict()
    options.write_outputs(arguments, document)
    sys.stdout.write(summary(document, arguments.full))
    withheld = (arguments.plan or arguments.csv) and result.status == "limits-not-met"
    if arguments.plan and not withheld:
        write(result.plan, arguments.plan)
    if arguments.csv and not withheld:
        rows = ([_cell(item[key]) for key in _ITEM_COLUMNS] for item in document["items"])
        write_csv(arguments.csv, [_ITEM_COLUMNS, *rows])
    if not result.succeeded:
        unwritten = "; no plan was written" if withheld else ""
        raise NotSolvedError(f"{arguments.network}: {result.advice}{unwritten}")
    return 0


def _cell(value: object) -> object:
    return "; ".join(value) if isinstance(value, list) else value


def _bounds(text: str) -> tuple[str, list[float]]:
    name, _, bounds = text.rpartition(":")
    try:
        numbers = [float(word) for word in bounds.split(",")]
    except ValueError:
        numbers = []
    if not name or len(numbers) not in (1, 4):
        raise argparse.ArgumentTypeError(
            f"write POINT:RADIUS or POINT:XMIN,XMAX,YMIN,YMAX, not {text}"
        )
    return name, numbers
