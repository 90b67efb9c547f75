"""`jadjust study`"""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from jadjust.cli import options, outputs, study_values
from jadjust.cli.compilation import compile_quickly
from jadjust.errors import InputError, NotSolvedError

if TYPE_CHECKING:
    from jadjust.network.network import Network

SUMMARY = "Compare estimators on a network by Monte Carlo simulation."
EXAMPLES = """\
  jadjust study example:dam
  jadjust study dam.gkf --estimators ls,qdf,tukey --outliers 1 --magnitudes 4,8 --trials 100000
  jadjust study dam.gkf --estimators qdf:gamma=0.99 --sweep k=4,5,6 --noise t:dof=4 --csv rows.csv
  jadjust study dam.gkf --estimators l1,snooping --outliers 5%:30%:5% --magnitudes 20..50
  jadjust study dam.gkf --estimators ls --outliers 0 --minimal-biases --trials 100000"""

_TABLES = {"csv": "rows", "csv_differences": "differences", "csv_observations": "observations"}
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
        type=study_values.sweep,
        action="append",
        default=[],
        metavar="NAME=A,B,...",
        help="repeat the estimators that have this setting with each value",
    )
    add(
        "--outliers",
        type=study_values.outliers,
        default="0,1",
        metavar="LIST",
        help="how many in a trial: numbers, shares like 5%%, or FROM:TO:STEP (default: 0,1)",
    )
    add(
        "--magnitudes",
        type=study_values.magnitudes,
        default="4,8",
        metavar="LIST",
        help="their size in sigmas: numbers, FROM:TO:STEP, or LOW..HIGH to draw it (default: 4,8)",
    )
    add(
        "--positions",
        type=study_values.positions,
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
    add(
        "--trials",
        type=study_values.number,
        default=1000,
        metavar="N",
        help="a scenario (default: 1000)",
    )
    add("--seed", type=int, default=0, metavar="S", help="(default: 0)")

    add = parser.add_argument_group("how it is judged").add_argument
    options.add_probability(add, "--confidence", 0.95, "the level of the intervals and ellipses")
    options.add_probability(
        add, "--excluded-below", 0.5, "the weight factor that counts as an exclusion"
    )
    options.add_test_options(add, "each test, for minimal biases", "a minimal bias")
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

    outputs.add_options(parser, "study")
    for name, section in _TABLES.items():
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(flag, metavar="OUT", help=f"write the {section} as CSV")
    parser.add_argument("--full", action="store_true", help="print every scenario and observation")
    options.add_linearizer_option(parser)
    options.add_free_option(parser)
    options.add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    tables = {section: getattr(arguments, name) for name, section in _TABLES.items()}
    outputs.check(arguments, [arguments.network], arguments.checkpoint, *tables.values())
    if len(dict(arguments.sweep)) < len(arguments.sweep):
        raise InputError("--sweep names a setting twice; list its values with commas")
    network = options.read_network(arguments)
    if arguments.replay is not None:
        more = [arguments.checkpoint, arguments.scheduler, arguments.html, arguments.plot]
        if any(more) or any(tables.values()):
            raise InputError("--replay runs one trial here, and writes only --json")
        return _replay(network, arguments)
    if arguments.trials * len(network.observations) * len(arguments.magnitudes) < _SMALL_STUDY:
        compile_quickly(small=False)

    from jadjust.formats.csv.output import write_csv
    from jadjust.formats.csv.study_tables import table
    from jadjust.formats.states.checkpoint import Checkpoint
    from jadjust.report.terminal import summary
    from jadjust.studies.montecarlo.running import study

    result = study(
        network,
        **_settings(arguments),
        free=arguments.free,
        linearizer=options.chosen_linearizer(arguments),
        chunk=arguments.chunk,
        checkpoint=Checkpoint(arguments.checkpoint) if arguments.checkpoint else None,
        client=arguments.scheduler,
        progress=True,
    )
    document = result.to_dict()
    outputs.write(arguments, document)
    for section, path in tables.items():
        if path:
            write_csv(path, table(document[section]))
    sys.stdout.write(summary(document, arguments.full))
    if all(row["failed"] == row["trials"] for row in result.rows):
        raise NotSolvedError("every trial failed; look at one with --replay 0")
    return 0


def _replay(network: "Network", arguments: argparse.Namespace) -> int:
    compile_quickly(small=False)

    from jadjust.output import write_json
    from jadjust.report.content.study import replay_report
    from jadjust.report.terminal import as_text
    from jadjust.studies.montecarlo.result import heading, replay
    from jadjust.studies.montecarlo.running import set_up
    from jadjust.studies.montecarlo.settings import StudySettings

    settings = StudySettings.of(**_settings(arguments))
    linearizer = options.chosen_linearizer(arguments)
    experiment = set_up(network, None, settings, arguments.free, linearizer)[0]
    document = heading(experiment, "jadjust-study-replay") | {
        "labels": [one["label"] for one in experiment.subject.names.observations],
        "rows": replay(experiment, arguments.replay),
    }
    if arguments.json:
        write_json(arguments.json, document)
    sys.stdout.write(as_text(replay_report(document)))
    return 0


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    from dataclasses import fields

    from jadjust.studies.montecarlo.settings import StudySettings

    names = " ".join(field.name for field in fields(StudySettings))
    return options.passed_on(arguments, names) | {"sweep": dict(arguments.sweep)}
