"""`jadjust adjust --each`: every file is a network of its own."""

from __future__ import annotations

import argparse
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jadjust.cli import options
from jadjust.cli.compilation import set_up_compiling
from jadjust.errors import InputError, NotSolvedError, listing

if TYPE_CHECKING:
    from jadjust.network.adjustment.result import Adjustment
    from jadjust.network.network import Network

FAILURE_FORMAT, FAILURE_VERSION = "jadjust-failure", 1
# The options that `adjust` takes under the same names.
SETTINGS = "robust free scale_groups alpha power corrections reduce_rounds"
_BAD_INPUT, _NOT_SOLVED = "bad input", "not solved"


def run(
    arguments: argparse.Namespace,
    warnings_of: Callable[[Adjustment], list[str]],
) -> int:
    for option in ("html", "plot", "csv_observations"):
        if getattr(arguments, option):
            raise InputError(
                f"--{option.replace('_', '-')} is for one network; with --each, --json FOLDER "
                "writes each result, and --csv OUT the summary"
            )
    job = _EachFile(arguments, warnings_of)
    try:
        networks = job.read()
        if networks:
            set_up_compiling()
            job.adjust(networks)
    finally:
        # Held back until now, since they would tear the progress bar.
        for path in job.paths:
            for message in job.messages[path]:
                print(f"jadjust: {message}", file=sys.stderr)
    job.summarize()
    return 0


class _EachFile:
    """Keeps a row of the summary for each file, and what is to be said of it."""

    def __init__(
        self, arguments: argparse.Namespace, warnings_of: Callable[[Adjustment], list[str]]
    ) -> None:
        self.arguments, self.warnings_of = arguments, warnings_of
        self.paths = _each_once(arguments.files)
        self.outputs = _checked_outputs(arguments, self.paths)
        self.rows: dict[str, dict[str, object]] = {
            path: {"file": path, "json": self.outputs.get(path)} for path in self.paths
        }
        self.messages: dict[str, list[str]] = {path: [] for path in self.paths}
        self.reports: dict[str, str] = {}

    def read(self) -> dict[str, Network]:
        from tqdm import tqdm

        from jadjust.formats.reading import read

        networks, reading = {}, options.passed_on(self.arguments, options.READING)
        with tqdm(self.paths, desc="reading", unit=" files", leave=False, disable=None) as paths:
            for path in paths:
                try:
                    network = read(path, **reading)
                    self._warn(path, network.notes)
                    datum = self.arguments.datum
                    networks[path] = network.with_datum(datum) if datum else network
                except InputError as error:
                    self._fail(path, error)
        return networks

    def adjust(self, networks: dict[str, Network]) -> None:
        from jadjust.network.adjustment.many import each_adjustment
        from jadjust.network.adjustment.solution import AdjustmentSettings
        from jadjust.studies.progress import reporter

        given = options.passed_on(self.arguments, SETTINGS)
        settings = AdjustmentSettings(options.chosen_linearizer(self.arguments), **given)
        paths, outcomes = list(networks), each_adjustment(list(networks.values()), settings)
        with reporter(True, len(paths), " networks") as report:
            for done, (index, outcome) in enumerate(outcomes, 1):
                if isinstance(outcome, Exception):
                    self._fail(paths[index], outcome)
                else:
                    self._keep(paths[index], outcome)
                report(done)

    def summarize(self) -> None:
        """Write the table, and raise the error that gives the exit status."""
        from jadjust.formats.csv.output import write_csv
        from jadjust.report.content.many import KEYS, report
        from jadjust.report.terminal import as_text

        rows = list(self.rows.values())
        if self.arguments.csv:
            write_csv(self.arguments.csv, [KEYS, *(map(row.get, KEYS) for row in rows)])
        reports = [self.reports[path] for path in self.paths if path in self.reports]
        sys.stdout.write("\n".join([*reports, as_text(report(rows))]))
        if failed := [path for path, row in self.rows.items() if row["status"] != "converged"]:
            error = InputError if any(r["status"] == _BAD_INPUT for r in rows) else NotSolvedError
            raise error(f"no result for {len(failed)} of {len(rows)} files: {listing(failed)}")

    def _keep(self, path: str, result: Adjustment) -> None:
        from jadjust.network.adjustment.document import document
        from jadjust.output import write_json
        from jadjust.report.content.many import row_of
        from jadjust.report.terminal import summary

        self._warn(path, self.warnings_of(result))
        self.rows[path] |= row_of(document(result, lazy=True))
        if not result.converged:
            self.rows[path]["error"] = result.advice
            self.messages[path].append(f"{_NOT_SOLVED}: {path}: {result.advice}")
        if path in self.outputs:
            write_json(self.outputs[path], document(result))
        if self.arguments.full:
            self.reports[path] = summary(result, full=True)

    def _fail(self, path: str, error: Exception) -> None:
        from jadjust.output import write_json

        bad = isinstance(error, InputError)
        text = str(error) if str(error).startswith(path) else f"{path}: {error}"
        failure = {"status": _BAD_INPUT if bad else _NOT_SOLVED, "error": text}
        self.rows[path] |= failure
        self.messages[path].append(f"{'error' if bad else _NOT_SOLVED}: {text}")
        if path in self.outputs:
            # The result of an earlier run must not pass for this one's.
            head = {"format": FAILURE_FORMAT, "version": FAILURE_VERSION, "source": path}
            write_json(self.outputs[path], head | failure)

    def _warn(self, path: str, notes: Iterable[str]) -> None:
        self.messages[path] += [f"warning: {path}: {note}" for note in notes]


def _each_once(paths: Sequence[str]) -> list[str]:
    first: dict[str, str] = {}
    for path in paths:
        if (place := os.path.abspath(path)) in first:
            options.warn(f"{path}: named more than once, and adjusted once")
        first.setdefault(place, path)
    return list(first.values())


def _checked_outputs(arguments: argparse.Namespace, paths: Sequence[str]) -> dict[str, str]:
    """The JSON file of each input. What could only fail after the work is refused now."""
    from jadjust.output import check_writable

    # By the file's identity, since comparing each output with each input would take long.
    inputs = {_identity(path): path for path in [*paths, *options.other_inputs(arguments)]}

    def check(output: str) -> None:
        source = inputs.get(_identity(output))
        check_writable(output, [source] if source else [])

    outputs = {}
    if (folder := arguments.json) is not None:
        if not os.path.isdir(folder) and (os.path.exists(folder) or folder.endswith(".json")):
            raise InputError(f"{folder}: with --each, --json names a folder for the results")
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot make this folder: {error.strerror}") from None
        names = zip(paths, result_names(paths), strict=True)
        outputs = {path: os.path.join(folder, f"{name}.json") for path, name in names}
    for output in [*outputs.values(), *filter(None, [arguments.csv])]:
        check(output)
    if arguments.csv and os.path.realpath(arguments.csv) in map(os.path.realpath, outputs.values()):
        raise InputError(f"{arguments.csv}: named for two outputs; give each its own file")
    return outputs


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def result_names(paths: Sequence[str]) -> list[str]:
    """A name for each path that no other has, even where case does not count.

    It is the file's stem. Names that are equal get the folders in which they differ before them,
    then their suffixes, and at last a number.
    """
    files = [Path(os.path.abspath(path.replace("example:", "example-"))) for path in paths]
    names = [file.stem for file in files]
    for group in _equal(names):
        shared = len(os.path.commonprefix([files[k].parent.parts for k in group]))
        for k in group:
            names[k] = "-".join([*files[k].parent.parts[max(shared, 1) :], names[k]])
    for group in _equal(names):
        for k in group:
            names[k] += files[k].suffix
    taken = Counter[str]()
    for k, name in enumerate(names):
        while taken[names[k].casefold()]:
            taken[name.casefold()] += 1
            names[k] = f"{name}-{taken[name.casefold()]}"
        taken[names[k].casefold()] = 1
    return names


def _equal(names: Sequence[str]) -> list[list[int]]:
    """The indices of each name that occurs more than once."""
    places: dict[str, list[int]] = {}
    for k, name in enumerate(names):
        places.setdefault(name.casefold(), []).append(k)
    return [group for group in places.values() if len(group) > 1]
