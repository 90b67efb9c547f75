"""`jadjust study`"""

import argparse
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

from jadjust.cli import options, reports
from jadjust.cli.compilation import compile_quickly
from jadjust.errors import InputError, NotSolvedError

SUMMARY = "Compare estimators on a network by Monte Carlo simulation."
EXAMPLES = """\
  jadjust study example:dam
  jadjust study dam.gkf --estimators ls,qdf,tukey --outliers 1 --magnitudes 4,8 --trials 100000
  jadjust study dam.gkf --estimators qdf:gamma=0.99 --sweep k=4,5,6 --noise t:dof=4 --csv rows.csv
  jadjust study dam.gkf --estimators l1,snooping --outliers 5%:30%:5% --magnitudes 20..50
  jadjust study dam.gkf --estimators ls --outliers 0 --minimal-biases --trials 100000"""

_TABLES = {"csv": "rows", "csv_differences": "differences", "csv_observations": "observations"}
_LONGEST_LIST = 10_000
# Up to this many adjusted observations, compiling takes longer than running.
_SMALL_STUDY = 3e6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", metavar="NETWORK", help="the network file, or example:dam")
    add = parser.add_argument_group("what is simulated").add_argument
    add(
        "--estimators",
        type=options.names,
        default="ls,huber,qdf,snooping",
        metavar="A,B,...",
        help="of ls, qdf, hampel-linear, danish, cutoff, huber, hampel, tukey, cauchy, igg3, l1, "
        "snooping and default; settings follow colons, as in qdf:k0=2:k=5 (default: %(default)s)",
    )
    add(
        "--sweep",
        type=_sweep,
        action="append",
        default=[],
        metavar="NAME=A,B,...",
        help="repeat the estimators that have this setting with each value",
    )
    add(
        "--outliers",
        type=_outliers,
        default="0,1",
        metavar="LIST",
        help="how many in a trial: numbers, shares like 5%%, or FROM:TO:STEP (default: 0,1)",
    )
    add(
        "--magnitudes",
        type=_magnitudes,
        default="4,8",
        metavar="LIST",
        help="their size in sigmas: numbers, FROM:TO:STEP, or LOW..HIGH to draw it (default: 4,8)",
    )
    add(
        "--positions",
        type=_positions,
        default="random",
        metavar="WHERE",
        help="random (default), each observation in turn, or a list of rows counted from 0",
    )
    add("--signs", choices=("random", "positive"), default="random", help="(default: random)")
    add(
        "--noise",
        default="normal",
        metavar="KIND",
        help="normal (default), correlated:rho=0.5, t:dof=3, laplace or "
        "contaminated:share=0.05:scale=5",
    )
    add("--trials", type=_number, default=1000, metavar="N", help="a scenario (default: 1000)")
    add("--seed", type=int, default=0, metavar="S", help="(default: 0)")

    add = parser.add_argument_group("how it is judged").add_argument
    for flag, default, text in (
        ("--confidence", 0.95, "the level of the intervals and ellipses"),
        ("--excluded-below", 0.5, "the weight factor that counts as an exclusion"),
        ("--alpha", 0.001, "for minimal biases: the false-alarm rate of each test"),
        ("--power", 0.8, "for minimal biases: the chance of finding one"),
    ):
        text += " (default: %(default)s)"
        add(flag, type=options.probability, default=default, metavar="P", help=text)
    add(
        "--breakdown-sigmas",
        type=float,
        default=10.0,
        metavar="K",
        help="the coordinate error that counts as a breakdown (default: 10)",
    )
    add(
        "--ellipses",
        choices=("nominal", "own"),
        default="nominal",
        help="take coverage of the least-squares ellipses (default), or of each trial's own",
    )
    add(
        "--minimal-biases",
        action="store_true",
        help="simulate each observation's minimal detectable and identifiable bias",
    )

    add = parser.add_argument_group("how it is run").add_argument
    add("--replay", type=int, metavar="TRIAL", help="run only this trial, counted from 0")
    add("--checkpoint", metavar="FILE", help="keep the progress here, and resume from it")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    add("--chunk", type=int, metavar="N", help="trials in memory at once; it changes no figure")

    options.add_json_option(parser)
    reports.add_options(parser, "study")
    for name, section in _TABLES.items():
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(flag, metavar="OUT", help=f"write the {section} as CSV")
    parser.add_argument("--full", action="store_true", help="print every scenario and observation")
    options.add_linearizer_option(parser)
    options.add_free_option(parser)
    options.add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    tables = {section: getattr(arguments, name) for name, section in _TABLES.items()}
    inputs = filter(None, [arguments.network, arguments.points])
    outputs = [*tables.values(), *reports.outputs(arguments)]
    options.check_outputs([arguments.json, arguments.checkpoint, *outputs], inputs)
    if len(dict(arguments.sweep)) < len(arguments.sweep):
        raise InputError("--sweep names a setting twice; list its values with commas")
    network = options.read_network(arguments.network, arguments)
    for note in network.notes:
        options.warn(f"{arguments.network}: {note}")
    if arguments.replay is not None:
        if arguments.checkpoint or arguments.scheduler or any(outputs):
            raise InputError("--replay runs one trial here, and writes only --json")
        return _replay(network, arguments)
    if arguments.trials * len(network.observations) * len(arguments.magnitudes) < _SMALL_STUDY:
        compile_quickly(small=False)

    from jadjust.formats.csv_output import write_csv
    from jadjust.formats.output import write_json
    from jadjust.formats.study_checkpoint import Checkpoint
    from jadjust.formats.study_tables import table
    from jadjust.report.study_text import summary
    from jadjust.studies.montecarlo.running import study

    with _progress_bar(arguments.trials) as progress:
        result = study(
            network,
            **_settings(arguments),
            free=arguments.free,
            linearizer=options.chosen_linearizer(arguments),
            chunk=arguments.chunk,
            checkpoint=Checkpoint(arguments.checkpoint) if arguments.checkpoint else None,
            client=arguments.scheduler,
            progress=progress,
        )
    document = result.to_dict()
    if arguments.json:
        write_json(arguments.json, document)
    for section, path in tables.items():
        if path:
            write_csv(path, table(document[section]))
    reports.write(arguments, document)
    sys.stdout.write(summary(document, arguments.full))
    if all(row["failed"] == row["trials"] for row in result.rows):
        raise NotSolvedError("every trial failed; look at one with --replay 0")
    return 0


def _replay(network: Any, arguments: argparse.Namespace) -> int:
    compile_quickly(small=False)

    from jadjust.formats.output import write_json
    from jadjust.report.study_text import replayed
    from jadjust.studies.montecarlo.result import heading, replay
    from jadjust.studies.montecarlo.running import set_up
    from jadjust.studies.montecarlo.settings import Settings

    settings, linearizer = Settings.of(**_settings(arguments)), options.chosen_linearizer(arguments)
    experiment = set_up(network, None, settings, arguments.free, linearizer)[0]
    document = heading(experiment, "jadjust-study-replay") | {
        "labels": [one["label"] for one in experiment.subject.names.observations],
        "rows": replay(experiment, arguments.replay),
    }
    if arguments.json:
        write_json(arguments.json, document)
    sys.stdout.write(replayed(document))
    return 0


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    from dataclasses import fields

    from jadjust.studies.montecarlo.settings import Settings

    given = {field.name: getattr(arguments, field.name) for field in fields(Settings)}
    return given | {"sweep": dict(arguments.sweep)}


@contextmanager
def _progress_bar(trials: int) -> Iterator[Callable[[float], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    bars: list[Any] = []

    def show(done: float) -> None:
        # A resumed study begins where it stopped, which must not count as speed.
        if not bars:
            bars.append(tqdm(total=trials, initial=int(done), unit=" trials", leave=False))
        bars[0].update(int(done) - bars[0].n)

    try:
        yield show
    finally:
        for bar in bars:
            bar.close()


def _number(text: str) -> Any:
    value = _decimal(text)
    return int(value) if value == int(value) else float(value)


def _decimal(text: str) -> Decimal:
    try:
        value = Decimal(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ArithmeticError:
        value = Decimal("nan")
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number")
    return value


def _numbers(text: str) -> list[Any]:
    """One number, or FROM:TO:STEP with both ends; the step is 1 unless given."""
    if ":" not in text:
        return [_number(text)]
    first, last, step, *rest = *map(_decimal, text.split(":")), Decimal(1)
    if len(rest) > 1 or not (step > 0 and 0 <= last - first <= _LONGEST_LIST * step):
        raise argparse.ArgumentTypeError(f"{text!r}: write a rising range, such as 2:10:2")
    return [_number(str(first + k * step)) for k in range(int((last - first) / step) + 1)]


def _outliers(text: str) -> list[Any]:
    found = []
    for part in options.names(text):
        found += (values := _numbers(part))
        if "%" in part and max(values) >= 1:
            raise argparse.ArgumentTypeError(f"{part!r}: a share must be below 100%")
    return found


def _magnitudes(text: str) -> list[Any]:
    found: list[Any] = []
    for part in options.names(text):
        found += [tuple(map(_number, part.split("..")))] if ".." in part else _numbers(part)
    return found


def _positions(text: str) -> Any:
    if text in ("random", "each"):
        return text
    return [row for part in options.names(text) for row in _numbers(part)]


def _sweep(text: str) -> tuple[str, list[Any]]:
    name, _, listed = text.partition("=")
    if not listed:
        raise argparse.ArgumentTypeError("write a setting and its values, such as k=4,5,6")
    values: list[Any] = []
    for part in options.names(listed):
        values += [part] if part[0].isalpha() or "/" in part else _numbers(part)
    return name.strip().lower(), values
