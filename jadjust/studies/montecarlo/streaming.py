"""Streams the trials through chunks, here or on a cluster, into a tally and the user's files."""

import math
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np

from jadjust.errors import InputError
from jadjust.studies.arguments import whole
from jadjust.studies.montecarlo import cluster
from jadjust.studies.montecarlo.experiment import Experiment, Tally, merged
from jadjust.studies.montecarlo.identity import Identity
from jadjust.studies.montecarlo.per_trial import Columns
from jadjust.studies.progress import ReportProgress, reporter

if TYPE_CHECKING:
    from distributed import Client

_SECONDS_BETWEEN_SAVES = 2.0
# The entry of a stored tally that tells how far the per-trial file had come.
WRITTEN = "per_trial"


@runtime_checkable
class TallyStore(Protocol):
    """Where the sums of the first trials are kept."""

    def numbered(self, number: int) -> "TallyStore": ...

    def estimators(self) -> list[str]: ...

    def resume(self, identity: Identity, empty: Tally) -> tuple[int, Tally]: ...

    def keep(self, identity: Identity, done: int, tally: Tally) -> None: ...


class Written(NamedTuple):
    """How much of the per-trial file there is, in bytes, and their CRC-32."""

    size: int = 0
    checksum: int = 0


@runtime_checkable
class TrialStore(Protocol):
    """Where the rows of all trials go."""

    def numbered(self, number: int) -> "TrialStore": ...

    def begin(self, written: Written | None) -> None: ...

    def append(self, written: Written, columns: Columns) -> Written: ...

    def finish(self, written: Written) -> None: ...


class Running(NamedTuple):
    """The arguments of `study` that change no figure."""

    chunk: int | None
    checkpoint: TallyStore | None
    per_trial: TrialStore | None

    @classmethod
    def of(cls, chunk: object, checkpoint: object, per_trial: object) -> "Running":
        if checkpoint is not None and not isinstance(checkpoint, TallyStore):
            raise InputError(f"write checkpoint=ja.Checkpoint(path), not {checkpoint!r}")
        if per_trial is not None and not isinstance(per_trial, TrialStore):
            raise InputError(f"write per_trial=ja.TrialFile(path), not {per_trial!r}")
        return cls(None if chunk is None else whole("chunk", chunk, 1), checkpoint, per_trial)

    def numbered(self, number: int) -> "Running":
        """With the files of one of several networks."""
        chunk, checkpoint, per_trial = self
        return Running(
            chunk,
            checkpoint and checkpoint.numbered(number),
            per_trial and per_trial.numbered(number),
        )


def tally_of(
    experiment: Experiment,
    running: Running,
    usual: Mapping[str, object],
    client: "Client | None",
    progress: bool | ReportProgress,
) -> Tally:
    """The sums of all trials. `usual` holds the default of each of the study's settings."""
    size, store, file = running
    assert size is not None
    trials, done, tally = experiment.settings.trials, 0, experiment.empty()
    if store is not None:
        identity = Identity(experiment, usual)
        done, tally = store.resume(identity, tally)
    written = Written(*tally.pop(WRITTEN, np.zeros(2, int)).tolist())
    if file is not None:
        file.begin(None if done and not written.size else written)
    tally = _with_all_histograms(experiment, tally, done, size)
    firsts, saved = range(done, trials, size), -math.inf
    with reporter(progress, trials, " trials", done) as report:
        report(done)
        here = (experiment.run(first, size, report) for first in firsts)
        for part, columns in here if client is None else cluster.chunks(client, experiment, firsts):
            done, tally = min(done + size, trials), merged(tally, part)
            written = file.append(written, columns) if file and columns else Written()
            is_due = done == trials or time.monotonic() - saved > _SECONDS_BETWEEN_SAVES
            if store is not None and is_due:
                store.keep(identity, done, tally | {WRITTEN: np.array(written, np.int64)})
                saved = time.monotonic()
            report(done)
    if file is not None:
        file.finish(written)
    return tally


def _with_all_histograms(experiment: Experiment, tally: Tally, done: int, size: int) -> Tally:
    """A checkpoint of version 1 lacks some, which least squares alone can count again."""
    lacking = {name: zeros for name, zeros in experiment.empty().items() if name not in tally}
    for first in range(0, done if lacking else 0, size):
        counts = experiment.histograms(range(first, min(first + size, done)), size)
        lacking = {name: sums + counts.get(name, 0) for name, sums in lacking.items()}
    return tally | lacking
