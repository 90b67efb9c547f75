"""`jadjust epochs`"""

from __future__ import annotations

import argparse
import re
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from jadjust.cli import options
from jadjust.cli.compilation import set_up_compiling
from jadjust.errors import InputError, quietly

if TYPE_CHECKING:
    from jadjust.network.model.series import Epochs
    from jadjust.network.network import Network
    from jadjust.studies.monitoring.criteria import Limit
    from jadjust.studies.monitoring.result import Monitoring

SUMMARY = "Adjust many epochs of one network, and find what moved."
EXAMPLES = """\
  jadjust epochs dam-2023-05-02.gkf dam-2024-05-06.gkf
  jadjust epochs sights.csv --reference "R*" --robust --csv series.csv
  jadjust epochs tonight.csv --state slope.state --json slope.json
  jadjust epochs sights.csv --corrections scale,refraction --warning 5mm --alarm "P*=10mm,2mm/day"
  jadjust epochs tonight.csv --state slope.state --fail-on alarm,not-judged --html slope.html"""
# The exit statuses that --fail-on asks for.
FOUND, NO_VERDICT = 4, 5
_FAILURES = ("alarm", "warning", "moved", "accelerating", "not-judged")
_LIMIT = re.compile(r"([-+.\de]+) *(mm|cm|m)? *(/ *(?:d|day))?", re.IGNORECASE)
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0}
_MOST_WARNINGS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = options.adder(parser)
    add("files FILE", "a file of any format for each epoch, or CSV with a time column", nargs="*")
    add("--state FILE", "add the epochs to those in this file, and save it")
    options.add_output_options(parser, "epochs")
    add("--csv OUT", "write every point's time series as CSV")
    add("--csv-points OUT", "write each point's displacement and velocity as CSV")
    add("--csv-gauges OUT", "write each point, axis and pair with its rate and limits as CSV")
    add("--full", "print every epoch and point")
    add(
        "--reference A,B,...",
        "the points expected to stay: names, patterns or all (default: the fixed points)",
        type=options.names,
    )
    add("--ignore A,B,...", "points not to compare, such as free stations", type=options.names)
    add("--hold-fixed", "trust the fixed points, and do not test them", default=None)
    add("--method", "how stable points are found (default: stepwise)", choices=("stepwise", "iwst"))
    add("--alpha", "the false-alarm rate of each test (default: 0.01)", type=options.probability)
    add("--joint", "also adjust all epochs as one, with velocities")
    add(
        "--corrections A,B,...",
        "estimate these for each station and epoch: scale, refraction, tilt",
        type=options.names,
    )
    options.add_robust_option(add)
    options.add_linearizer_option(add)
    add("--free", "changes nothing: epochs that lack a datum always get the minimum-norm one")
    add("--times T1,T2,...", "the date of each network file", type=options.names)
    add("--date-order", "how to read a date such as 01/02/2024", choices=("dmy", "mdy", "ymd"))
    add(
        "--gap MINUTES",
        "the pause that begins an epoch, if sights have their own times (default: as they show)",
        type=float,
    )
    add("--timezone ZONE", "of times that state none, like Europe/Prague or +01:00 (default: UTC)")
    add = options.adder(parser, "what to judge by; a state keeps these until they are given again")
    for level in ("warning", "alarm"):
        add(
            f"--{level} [NAME=]LIMIT",
            f"{level} limits such as 5mm or 5mm,2mm/day, for all or a pattern; once for each",
            type=_limit,
            action="append",
        )
    add("--baseline EPOCHS", "measure from this epoch or time, or the mean of FROM..TO or first:N")
    add(
        "--reset NAME=EPOCH",
        "this prism was replaced before this epoch or time",
        type=_reset,
        action="append",
    )
    add("--retire A,B,...", "points that are gone for good, and get no verdict", type=options.names)
    add(
        "--along [NAME=]DX,DY[,DZ]",
        "also give the displacement along this axis",
        type=_axis,
        action="append",
    )
    add("--pairs A:B,...", "also give the change of these distances", type=options.names)
    add("--recent DAYS", "the span of the recent rate (default: a day, or 3 epochs)", type=float)
    add("--annual", "fit a yearly wave beside each velocity", default=None)
    options.adder(parser)(
        "--fail-on A,B,...",
        f"exit with {FOUND} on {', '.join(_FAILURES[:-1])}; with {NO_VERDICT} on not-judged",
        type=_failures,
        default=[],
    )
    options.add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from jadjust.formats.states.lock import lock_state

    state, tables = arguments.state, (arguments.csv, arguments.csv_points, arguments.csv_gauges)
    options.check_outputs(arguments, arguments.files, state, *tables)
    if not arguments.files and not (state and Path(state).exists()):
        raise InputError("name the files of the epochs, or a --state that exists")
    set_up_compiling()

    def waiting() -> None:
        options.warn(f"{state}: another run is using it; waiting for that to end")

    # The outputs are written under the lock too, so that those of the later run stay.
    with lock_state(state, waiting) if state else nullcontext():
        previous = _earlier(state) if state and Path(state).exists() else None
        result = _analysed(arguments, previous)
        if state and (result.added or (previous and previous.criteria != result.criteria)):
            from jadjust.formats.states.files import save_state

            save_state(state, result)
        del previous
        _report(arguments, result)
    return _status(arguments.fail_on, result)


def _report(arguments: argparse.Namespace, result: Monitoring) -> None:
    from jadjust.formats.csv import epoch_tables
    from jadjust.formats.csv.output import write_csv
    from jadjust.report.terminal import summary
    from jadjust.studies.monitoring.document import document

    for note in result.notes[:_MOST_WARNINGS]:
        options.warn(note)
    if len(result.notes) > _MOST_WARNINGS:
        options.warn(f"and {len(result.notes) - _MOST_WARNINGS} more, which --json lists")
    if failed := int((~result.converged).sum()) + len(result.unusable):
        options.warn(f"{failed} of the epochs could not be adjusted; the summary says why")
    options.write_outputs(arguments, result, document)
    for path, rows in (
        (arguments.csv, epoch_tables.series_rows),
        (arguments.csv_points, epoch_tables.point_rows),
        (arguments.csv_gauges, epoch_tables.gauge_rows),
    ):
        if path:
            write_csv(path, rows(result))
    sys.stdout.write(summary(document(result, lazy=True), arguments.full))


def _status(failures: list[str], result: Monitoring) -> int:
    """A finding counts for more than a missing verdict, and an alarm is also a warning."""
    if not failures:
        return 0
    levels = {one.level for one in result.gauges.values()}
    found = {
        "alarm": "alarm" in levels,
        "warning": bool(levels & {"alarm", "warning"}),
        "moved": result.verdict == "moved",
        "accelerating": bool(result.accelerating),
    }
    if any(found.get(name) for name in failures):
        return FOUND
    open_ = result.not_judged or result.verdict == "not-judged" or "not-judged" in levels
    return NO_VERDICT if open_ and "not-judged" in failures else 0


def _analysed(arguments: argparse.Namespace, previous: Monitoring | None) -> Monitoring:
    from tqdm import tqdm

    from jadjust.formats.reading import read_epochs
    from jadjust.studies.monitoring.run import epochs

    limits = _limits(arguments, previous.criteria.limits if previous else [])
    if {"alarm", "warning"} & set(arguments.fail_on) and not limits:
        raise InputError(
            "--fail-on asks for an alarm or a warning, but there is no --alarm or --warning"
        )
    reading = options.passed_on(arguments, f"{options.READING} times date_order gap")
    zone = arguments.timezone or (previous.criteria.timezone if previous else None)
    source: Epochs | list[Network] = []
    if paths := arguments.files:
        with tqdm(paths, desc="reading", unit=" files", leave=False, disable=None) as files:
            source = read_epochs(files, timezone=zone, **reading)
    names = (
        "reference ignore method alpha hold_fixed robust joint corrections baseline recent annual"
    )
    settings = options.passed_on(arguments, names)
    settings |= {"limits": limits, "resets": arguments.reset, "retired": arguments.retire}
    settings["along"] = arguments.along and dict(arguments.along)
    settings["pairs"] = arguments.pairs and list(map(_pair, arguments.pairs))
    linearizer = options.chosen_linearizer(arguments)
    with quietly():  # in the summary
        return epochs(source, linearizer=linearizer, previous=previous, progress=True, **settings)


def _limits(arguments: argparse.Namespace, stored: list[Limit]) -> list[Limit]:
    """--warning replaces the stored warnings, and --alarm the stored alarms."""
    from jadjust.studies.monitoring.criteria import Limit

    if not (arguments.warning or arguments.alarm):
        return stored
    warnings = arguments.warning or [(one.points, one.warning, one.warning_rate) for one in stored]
    alarms = arguments.alarm or [(one.points, one.alarm, one.alarm_rate) for one in stored]
    found = [Limit(name, warning=size, warning_rate=rate) for name, size, rate in warnings]
    found += [Limit(name, alarm=size, alarm_rate=rate) for name, size, rate in alarms]
    return [one for one in found if one != Limit(one.points)]


def _limit(text: str) -> tuple[str, float | None, float | None]:
    """The pattern, the displacement in metres and the rate in metres a day."""
    name, _, sizes = text.rpartition("=")
    found: dict[bool, float] = {}
    for size in sizes.split(","):
        parts = _LIMIT.fullmatch(size.strip())
        value = _number(parts[1]) if parts else None
        if not parts or not value or value < 0 or bool(parts[3]) in found:
            raise argparse.ArgumentTypeError(f"write {text} like 5mm, 2.5mm/day or D*=5mm,2mm/day")
        found[bool(parts[3])] = value * _METRES[(parts[2] or "mm").lower()]
    return name or "*", found.get(False), found.get(True)


def _axis(text: str) -> tuple[str, list[float | None]]:
    name, _, vector = text.rpartition("=")
    parts = list(map(_number, vector.split(",")))
    if None in parts or len(parts) not in (2, 3):
        raise argparse.ArgumentTypeError(f"write {text} like D*=0.6,0.8 or 0,0,-1")
    return name or "*", parts


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _reset(text: str) -> tuple[str, str]:
    name, _, when = text.rpartition("=")
    if not (name and when):
        raise argparse.ArgumentTypeError(f"write {text} like P7=2024-05-17T08:00")
    return name, when


def _pair(text: str) -> tuple[str, str]:
    if text.count(":") != 1:
        raise InputError(f"--pairs takes two names with a colon between them, not {text}")
    first, second = text.split(":")
    return first, second


def _failures(text: str) -> list[str]:
    if unknown := [name for name in options.names(text) if name not in _FAILURES]:
        raise argparse.ArgumentTypeError(f"{unknown[0]} is none of {', '.join(_FAILURES)}")
    return options.names(text)


def _earlier(path: str) -> Monitoring:
    from jadjust.formats.states.files import load_state
    from jadjust.studies.monitoring.result import Monitoring

    state = load_state(path)
    if not isinstance(state, Monitoring):
        raise InputError(f"{path}: this is the state of a sequential adjustment, not of epochs")
    return state
