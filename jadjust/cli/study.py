"""`jadjust study`"""

import argparse
import sys
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any

from jadjust.cli import options, study_values
from jadjust.cli.compilation import set_up_compiling
from jadjust.errors import InputError, NotSolvedError

if TYPE_CHECKING:
    from jadjust.network.network import Network
    from jadjust.report.catalog import Document

SUMMARY = "Compare estimators on a network by Monte Carlo simulation."
EXAMPLES = """\
  jadjust study example:dam
  jadjust study dam.gkf --estimators ls,qdf,tukey --outliers 1 --magnitudes 4,8 --trials 100000
  jadjust study dam.gkf --estimators qdf:gamma=0.99 --sweep k=4,5,6 --noise t:dof=4 --csv rows.csv
  jadjust study dam.gkf --estimators l1,snooping --outliers 5%:30%:5% --magnitudes 20..50
  jadjust study dam.gkf --estimators ls --outliers 0 --minimal-biases --trials 100000
  jadjust study --each dam.gkf example:grid --estimators huber,snooping,tau"""

_TABLES = {"csv": "rows", "csv_differences": "differences", "csv_observations": "observations"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = options.adder(parser)
    add("files NETWORK", "the files of the network, or example:dam", nargs="+")
    add("--each", "each file is a network of its own, and their figures are also pooled")
    add = options.adder(parser, "what is simulated")
    add(
        "--estimators A,B,...",
        "of ls, qdf, hampel-linear, danish, cutoff, huber, hampel, tukey, cauchy, igg3, l1, "
        "snooping, tau, lts, mm and default; settings follow colons, as in qdf:k0=2:k=5",
        type=options.names,
        default="ls,huber,qdf,snooping",
    )
    add(
        "--sweep NAME=A,B,...",
        "repeat the estimators that have this setting with each value",
        type=study_values.sweep,
        action="append",
        default=[],
    )
    add(
        "--outliers LIST",
        "how many in a trial: numbers, shares like 5%%, or FROM:TO:STEP",
        type=study_values.outliers,
        default="0,1",
    )
    add(
        "--magnitudes LIST",
        "their size in sigmas: numbers, FROM:TO:STEP, or LOW..HIGH to draw it",
        type=study_values.magnitudes,
        default="4,8",
    )
    add(
        "--positions WHERE",
        "random, each observation in turn, least-redundant, or a list of rows counted from 0",
        type=study_values.positions,
        default="random",
    )
    add(
        "--outliers-on",
        "an outlier spoils one observation, or all components of a vector",
        choices=("observations", "vectors"),
        default="observations",
    )
    add("--replace-noise", "an outlier takes the place of the noise, and is not added to it")
    add("--signs", "", choices=("random", "positive"), default="random")
    add(
        "--noise KIND",
        "normal, correlated:rho=0.5, t:dof=3, laplace or contaminated:share=0.05:scale=5",
        default="normal",
    )
    add("--trials N", "a scenario", type=study_values.number, default=1000)
    add("--seed S", "", type=int, default=0)
    add(
        "--draws",
        "where random numbers are drawn; a seed gives other ones on the device",
        choices=("host", "device"),
        default="host",
    )

    add = options.adder(parser, "how it is judged")
    share = partial(add, type=options.probability)
    share("--confidence P", "the level of the intervals and ellipses", default=0.95)
    share("--excluded-below P", "the weight factor that counts as an exclusion", default=0.5)
    options.add_test_options(add, "each test, for minimal biases", "a minimal bias")
    add(
        "--breakdown-sigmas K",
        "the coordinate error that counts as a breakdown",
        type=float,
        default=10.0,
    )
    add(
        "--ellipses",
        "take coverage of the least-squares ellipses, or of each trial's own",
        choices=("nominal", "own"),
        default="nominal",
    )
    add("--minimal-biases", "simulate each observation's minimal detectable and identifiable bias")

    add = options.adder(parser, "how it is run")
    add("--replay TRIAL", "run only this trial, counted from 0", type=int)
    add("--checkpoint FILE", "keep the progress here, and resume from it")
    add("--scheduler ADDRESS", "run on the workers of this Dask scheduler")
    add("--chunk N", "trials in memory at once; it changes no figure", type=int)

    options.add_output_options(parser, "study")
    add = options.adder(parser)
    for name, section in _TABLES.items():
        add(f"--{name.replace('_', '-')} OUT", f"write the {section} as CSV")
    add("--per-trial OUT", "write a row for each adjustment, as .csv or .parquet")
    add("--full", "print every scenario and observation")
    options.add_linearizer_option(add)
    options.add_free_option(add)
    options.add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    tables = {section: getattr(arguments, name) for name, section in _TABLES.items()}
    kept = _kept_files(arguments)
    arguments.topic = "pooled" if arguments.each else "study"
    options.check_outputs(arguments, arguments.files, *kept, *tables.values())
    if len(dict(arguments.sweep)) < len(arguments.sweep):
        raise InputError("--sweep names a setting twice; list its values with commas")
    if arguments.replay is not None:
        if arguments.each:
            raise InputError("--replay takes one network; give it alone, with the same settings")
        if any([*kept, arguments.scheduler, arguments.html, arguments.plot, *tables.values()]):
            raise InputError("--replay runs one trial here, and writes only --json")
        return _replay(_network(arguments, arguments.files), arguments)
    document = _studied(arguments)

    from jadjust.formats.csv.output import write_csv
    from jadjust.formats.csv.result_tables import study_table
    from jadjust.report.terminal import summary

    options.write_outputs(arguments, document)
    for section, path in tables.items():
        if path:
            write_csv(path, study_table(_records(document, section)))
    sys.stdout.write(summary(document, arguments.full))
    rows = document["network_rows" if arguments.each else "rows"]
    if all(row["failed"] == row["trials"] for row in rows):
        raise NotSolvedError("every trial failed; look at one with --replay 0")
    return 0


def _kept_files(arguments: argparse.Namespace) -> list[str]:
    """The checkpoint and the per-trial file, of which each network has its own."""
    from jadjust.output import numbered_path

    named = [path for path in (arguments.checkpoint, arguments.per_trial) if path is not None]
    if not arguments.each:
        return named
    numbers = range(1, len(arguments.files) + 1)
    return [str(numbered_path(path, number)) for path in named for number in numbers]


def _network(arguments: argparse.Namespace, files: list[str]) -> "Network":
    return options.read_network(argparse.Namespace(**vars(arguments) | {"files": files}))


def _studied(arguments: argparse.Namespace) -> "Document":
    groups = [[name] for name in arguments.files] if arguments.each else [arguments.files]
    networks = [_network(arguments, files) for files in groups]
    set_up_compiling()

    from jadjust.formats.states.checkpoint import Checkpoint
    from jadjust.formats.states.trials import TrialFile
    from jadjust.studies.montecarlo.run import study
    from jadjust.studies.pooled.run import study_many

    settings: dict[str, Any] = _settings(arguments) | {
        "free": arguments.free,
        "linearizer": options.chosen_linearizer(arguments),
        "chunk": arguments.chunk,
        "checkpoint": Checkpoint(arguments.checkpoint) if arguments.checkpoint else None,
        "per_trial": TrialFile(arguments.per_trial) if arguments.per_trial else None,
        "client": arguments.scheduler,
        "progress": True,
    }
    result = study_many(networks, **settings) if arguments.each else study(*networks, **settings)
    return result.to_dict()


def _records(document: "Document", section: str) -> list["Document"]:
    """With several networks, the pooled records come first, and then those of each network."""
    studies = document.get("studies", [])
    own = [{"network": one["network"]} | record for one in studies for record in one[section]]
    if not studies:
        return list(document[section])
    pooled = [{"network": "all"} | record for record in document.get(section, [])]
    return pooled + (document["network_rows"] if section == "rows" else own)


def _replay(network: "Network", arguments: argparse.Namespace) -> int:
    set_up_compiling()

    from jadjust.output import write_json
    from jadjust.report.content.study import replay_report
    from jadjust.report.terminal import as_text
    from jadjust.studies.montecarlo.result import heading, replay
    from jadjust.studies.montecarlo.run import set_up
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
    from jadjust.studies.montecarlo.settings import StudySettings

    # What takes a function has no flag.
    own = {field.name: getattr(arguments, field.name, None) for field in fields(StudySettings)}
    return own | {"sweep": dict(arguments.sweep)}
