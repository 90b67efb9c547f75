"""`study`: streams the trials through chunks, here or on a cluster, and keeps a checkpoint."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from jadjust.engine.jaxtools.dispatch import power_of_two
from jadjust.engine.problem.linearizers import Autodiff
from jadjust.errors import InputError, NotConvergedWarning
from jadjust.studies.arguments import whole
from jadjust.studies.montecarlo import cluster, testability
from jadjust.studies.montecarlo.experiment import Experiment, Tally, merged
from jadjust.studies.montecarlo.identity import Identity
from jadjust.studies.montecarlo.result import Study
from jadjust.studies.montecarlo.settings import StudySettings
from jadjust.studies.montecarlo.subject import correlations_of_tests, subject_of
from jadjust.studies.progress import reporter

_SECONDS_BETWEEN_SAVES = 2.0
_VALUES_IN_A_CHUNK = 2**21


@runtime_checkable
class Store(Protocol):
    """Where the sums of the first trials are kept."""

    def resume(self, identity: Identity, empty: Tally) -> tuple[int, Tally]: ...

    def keep(self, identity: Identity, done: int, tally: Tally) -> None: ...


def study(
    subject: Any,
    start: Any = None,
    *,
    estimators: Any = ("ls", "huber", "qdf", "snooping"),
    outliers: Any = (0, 1),
    magnitudes: Any = (4, 8),
    trials: int = 1000,
    seed: int = 0,
    noise: str = "normal",
    positions: Any = "random",
    signs: str = "random",
    sweep: Mapping[str, Any] | None = None,
    confidence: float = 0.95,
    excluded_below: float = 0.5,
    breakdown_sigmas: float = 10.0,
    ellipses: str = "nominal",
    minimal_biases: bool = False,
    alpha: float = 0.001,
    power: float = 0.8,
    free: bool = False,
    linearizer: Any = None,
    chunk: int | None = None,
    checkpoint: Store | None = None,
    client: Any = None,
    progress: bool | Callable[[float], Any] = False,
) -> Study:
    """Simulate a network, or a problem with its `start`, and compare estimators on the same draws.

    The least-squares solution is taken as the truth. docs/studies.md defines every figure.

    - `estimators`: texts such as "qdf:k=5", `Robust`s or damping functions; or a dict of them.
      `sweep={"k": [4, 5, 6]}` repeats each text that has such a setting.
    - `outliers`: numbers, or shares below 1. `magnitudes`: sigmas; a pair inside the list is a
      range to draw from. `positions`: "random", "each" or a list of rows. `signs`: or "positive".
    - `noise`: "normal", "correlated:rho=0.5", "t:dof=3", "laplace" or
      "contaminated:share=0.05:scale=5".
    - `confidence` is that of the intervals and of the `ellipses`: the "nominal" ones of least
      squares, or each trial's "own". An observation counts as excluded if its weight factor is
      `excluded_below`, and a trial as broken down if a parameter is `breakdown_sigmas` off.
    - `minimal_biases` simulates those that a test of size `alpha` finds with `power`.
    - `chunk`, `checkpoint=ja.Checkpoint(path)` and `client`, a Dask Client or an address, change
      no figure. `progress=True` shows a bar; a function is called with the trials done.
    """
    settings = StudySettings.of(
        estimators=estimators,
        sweep=sweep,
        outliers=outliers,
        magnitudes=magnitudes,
        positions=positions,
        signs=signs,
        noise=noise,
        trials=trials,
        seed=seed,
        confidence=confidence,
        excluded_below=excluded_below,
        breakdown_sigmas=breakdown_sigmas,
        ellipses=ellipses,
        minimal_biases=minimal_biases,
        alpha=alpha,
        power=power,
    )
    chunk = None if chunk is None else whole("chunk", chunk, 1)
    if checkpoint is not None and not isinstance(checkpoint, Store):
        raise InputError(f"write checkpoint=ja.Checkpoint(path), not {checkpoint!r}")
    with cluster.connected(client) as client:
        experiment, inseparable = set_up(subject, start, settings, free, linearizer)
        _warn_of(inseparable, experiment.subject.names.observations)
        with reporter(progress, settings.trials, " trials") as report:
            tally = _stream(experiment, _chunk_size(experiment, chunk), checkpoint, client, report)
    if failed := int(tally["statuses"][..., 1:].sum()):
        warnings.warn(
            f"{failed} of {tally['statuses'].sum()} adjustments did not converge. They count "
            "against the success rate, but have no part in the RMSE; see `failed` in each row",
            NotConvergedWarning,
            stacklevel=2,
        )
    return Study(experiment, tally, inseparable)


def set_up(
    given: Any, start: Any, settings: StudySettings, free: bool, linearizer: Any
) -> tuple[Experiment, list[dict[str, Any]]]:
    """The experiment, and the groups of observations that cannot be told apart."""
    subject, fit = subject_of(given, start, free, linearizer or Autodiff())
    scenarios = settings.scenarios(subject.present)
    blocks: Any = correlations_of_tests(subject, fit)
    correlations = None
    if settings.minimal_biases:
        blocks = list(blocks)
        correlations = np.concatenate([block for _, block in blocks])
    inseparable = testability.inseparable(blocks)
    return Experiment(subject, settings, scenarios, correlations), inseparable


def _warn_of(inseparable: list[dict[str, Any]], observations: list[dict[str, Any]]) -> None:
    if inseparable:
        first, second = (observations[row]["label"] for row in inseparable[0]["observations"][:2])
        count = sum(len(group["observations"]) for group in inseparable)
        warnings.warn(
            f"the tests of {count} observations cannot be told apart from another's, such as "
            f"{first} and {second}; no estimator can tell which of them holds an outlier",
            stacklevel=3,
        )


def _chunk_size(experiment: Experiment, given: int | None) -> int:
    trials, subject = experiment.settings.trials, experiment.subject
    if given is not None:
        return min(given, trials)
    judged = len(subject.deviations)
    values = len(subject.exact) + judged
    if experiment.settings.ellipses == "own":
        values += judged * min(judged, 128) // 4
    rows = len(experiment.scenarios) * len(experiment.settings.estimators)
    # A chunk is also what a killed study loses.
    most = power_of_two(min(_VALUES_IN_A_CHUNK / values, max(2**17 / rows, 2048)), 1, 2**14)
    # The last chunk is filled up, so a short study is cut into equal parts.
    return most if trials > 8 * most else math.ceil(trials / math.ceil(trials / most))


def _stream(
    experiment: Experiment, size: int, store: Store | None, client: Any, report: Any
) -> Tally:
    trials, done, tally = experiment.settings.trials, 0, experiment.empty()
    if store is not None:
        identity = Identity(experiment, study.__kwdefaults__ or {})
        done, tally = store.resume(identity, tally)
    report(done)
    firsts, saved = range(done, trials, size), -math.inf
    here = (experiment.run(first, size, report) for first in firsts)
    for part in here if client is None else cluster.tallies(client, experiment, firsts):
        done, tally = min(done + size, trials), merged(tally, part)
        is_due = done == trials or time.monotonic() - saved > _SECONDS_BETWEEN_SAVES
        if store is not None and is_due:
            store.keep(identity, done, tally)
            saved = time.monotonic()
        report(done)
    return tally
