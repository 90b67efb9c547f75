"""`study`: streams the trials through chunks, here or on a cluster, and keeps a checkpoint."""

import math
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, Protocol, runtime_checkable

import numpy as np

from jadjust import devices
from jadjust.arrays import PyTree
from jadjust.engine.jaxtools.stages import enough_memory, power_of_two
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Autodiff, Linearizer
from jadjust.engine.reliability import ALPHA, POWER
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.weight_functions import WeightFunction
from jadjust.errors import InputError, NotConvergedWarning
from jadjust.network.network import Network
from jadjust.studies.arguments import pose, whole
from jadjust.studies.montecarlo import cluster, testability
from jadjust.studies.montecarlo.device_draws import DeviceSampler
from jadjust.studies.montecarlo.draws import Sampler
from jadjust.studies.montecarlo.experiment import Experiment, Tally, merged
from jadjust.studies.montecarlo.identity import Identity
from jadjust.studies.montecarlo.result import Study
from jadjust.studies.montecarlo.settings import StudySettings
from jadjust.studies.montecarlo.subject import COLUMNS_AT_ONCE, Subject, subject_of
from jadjust.studies.progress import ReportProgress, reporter

if TYPE_CHECKING:
    from distributed import Client

_Estimator = str | Robust | WeightFunction | None
_USUAL = ("ls", "huber", "qdf", "snooping")
_SECONDS_BETWEEN_SAVES = 2.0
_VALUES_IN_A_CHUNK = 2**21  # 16 MB for each array that spans it
_ADJUSTMENTS_IN_A_CHUNK = 2**17  # which a killed study loses
_EFFICIENT_CHUNK, _LARGEST_CHUNK = 2**11, 2**14  # trials; each chunk has a fixed cost
# On an accelerator a chunk is as large as fits, so that it refills the lanes many times. Two
# adjustments with about eight arrays each may take a quarter of the memory.
_LARGEST_ON_ACCELERATOR, _BYTES_A_VALUE = 2**18, 8 * 2 * 8 * 4
_SHORT_STUDY = 8  # chunks; with more, filling up the last wastes little


@runtime_checkable
class TallyStore(Protocol):
    """Where the sums of the first trials are kept."""

    def estimators(self) -> list[str]: ...

    def resume(self, identity: Identity, empty: Tally) -> tuple[int, Tally]: ...

    def keep(self, identity: Identity, done: int, tally: Tally) -> None: ...


def study(
    subject: Network | Problem,
    start: PyTree = None,
    *,
    estimators: _Estimator | Iterable[_Estimator] | Mapping[str, _Estimator] = _USUAL,
    outliers: float | Iterable[float] = (0, 1),
    magnitudes: float | Iterable[float | Sequence[float]] = (4, 8),
    trials: int = 1000,
    seed: int = 0,
    draws: Literal["host", "device"] = "host",
    noise: str = "normal",
    positions: Literal["random", "each"] | int | Iterable[int] = "random",
    signs: Literal["random", "positive"] = "random",
    sweep: Mapping[str, object] | None = None,
    confidence: float = 0.95,
    excluded_below: float = 0.5,
    breakdown_sigmas: float = 10.0,
    ellipses: Literal["nominal", "own"] = "nominal",
    minimal_biases: bool = False,
    alpha: float = ALPHA,
    power: float = POWER,
    free: bool = False,
    linearizer: Linearizer | None = None,
    chunk: int | None = None,
    checkpoint: TallyStore | None = None,
    client: "Client | str | None" = None,
    progress: bool | ReportProgress = False,
) -> Study:
    """Simulate a network, or a problem with its `start`, and compare estimators on the same draws.

    The least-squares solution is taken as the truth. docs/studies.md defines every figure.

    Args:
        subject: A network, or a `Problem`.
        start: The start of a `Problem`.
        estimators: Texts such as "qdf:k=5", `Robust`s or weight functions; or a dict that names
            them.
        outliers: How many a trial has: numbers, or shares below 1.
        magnitudes: Their sizes in sigmas. A pair inside the list is a range to draw from.
        trials: The trials of each scenario: one number of outliers, magnitude and position.
        seed: With a trial's index, it decides all of that trial's draws.
        draws: The "host" draws with NumPy. The "device" draws other numbers of the same kinds
            with JAX, which keeps an accelerator from waiting for them.
        noise: "normal", "correlated:rho=0.5", "t:dof=3", "laplace" or
            "contaminated:share=0.05:scale=5".
        positions: Where the first outlier lies: at "random", in "each" observation in turn, or in
            these rows.
        signs: Whether the outliers' signs are "random" or "positive".
        sweep: `{"k": [4, 5, 6]}` repeats each text in `estimators` that has such a setting.
        confidence: That of the intervals and of the ellipses.
        excluded_below: An observation whose weight factor is below this counts as excluded.
        breakdown_sigmas: A trial has broken down if a parameter is this many sigmas off.
        ellipses: Coverage is that of the "nominal" ellipses of least squares, or of each trial's
            "own".
        minimal_biases: Whether to simulate the minimal detectable and identifiable biases.
        alpha: The size of each test for those biases.
        power: The probability with which the test finds them.
        free: Whether a network that lacks a datum gets the minimum-norm one.
        linearizer: `Autodiff()` by default.
        chunk: The trials in memory at once. Like `checkpoint` and `client`, it changes no figure.
        checkpoint: A `ja.Checkpoint(path)`, which keeps the progress and is resumed.
        client: A Dask client or a scheduler's address, whose workers then run the chunks.
        progress: True shows a bar. A function is called with the trials done.

    Returns:
        A `Study`. Trials that fail are counted in it, with a `NotConvergedWarning`.

    Raises:
        InputError: If a setting is wrong, or the checkpoint belongs to another study.
        NotSolvedError: If least squares finds no solution to take as the truth.

    Example:
        The mean of ten readings, one of which is 8 sigmas off:

        >>> import jadjust as ja
        >>> import numpy as np
        >>> mean = ja.Problem(lambda p: p[0] * np.ones(10), np.zeros(10), sigma=0.01)
        >>> result = ja.study(mean, np.zeros(1), estimators="ls,snooping", outliers=1, magnitudes=8)
        >>> {row["estimator"]: round(row["rmse"], 3) for row in result.rows}
        {'ls': 0.009, 'snooping': 0.003}

    Reference: Rofatto, Matsuoka, Klein, Veronez and da Silveira (2020), A Monte Carlo-based
    outlier diagnosis method for sensitivity analysis.
    """
    settings = StudySettings.of(**locals())  # takes the arguments that it has a field for
    chunk = None if chunk is None else whole("chunk", chunk, 1)
    if checkpoint is not None and not isinstance(checkpoint, TallyStore):
        raise InputError(f"write checkpoint=ja.Checkpoint(path), not {checkpoint!r}")
    with cluster.connected(client) as client, enough_memory():
        experiment, inseparable = set_up(subject, start, settings, free, linearizer)
        if checkpoint is not None and experiment.subject.problem.correlations:
            experiment.settings = settings.continuing(checkpoint.estimators())
        _warn_of(inseparable, experiment.subject)
        tally = _stream(experiment, _chunk_size(experiment, chunk), checkpoint, client, progress)
    if failed := int(tally["statuses"][..., 1:].sum()):
        warnings.warn(
            f"{failed} of {tally['statuses'].sum()} adjustments did not converge. They count "
            "against the success rate, but have no part in the RMSE; see `failed` in each row",
            NotConvergedWarning,
            stacklevel=2,
        )
    return Study(experiment, tally, inseparable)


def set_up(
    given: object, start: PyTree, settings: StudySettings, free: bool, linearizer: Linearizer | None
) -> tuple[Experiment, list[testability.InseparableGroup]]:
    """The experiment, and the groups of observations that cannot be told apart."""
    linearizer = linearizer or Autodiff()
    subject, fit = subject_of(pose("study", given, start, free, linearizer), linearizer)
    scenarios = settings.scenarios(subject.present)
    kind = DeviceSampler if settings.draws == "device" else Sampler
    sampler = kind(subject, scenarios, settings.seed, settings.noise, settings.signs)
    blocks, correlations = testability.correlations_of_tests(subject, fit), None
    if settings.minimal_biases:
        correlations = np.concatenate([block for _, block in blocks])
        blocks = iter([(np.arange(len(correlations)), correlations)])
    return Experiment(subject, settings, sampler, correlations), testability.inseparable(blocks)


def _warn_of(inseparable: list[testability.InseparableGroup], subject: Subject) -> None:
    if inseparable:
        names = subject.names.observations
        first, second = (names[row]["label"] for row in inseparable[0]["observations"][:2])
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
        values += judged * min(judged, COLUMNS_AT_ONCE) // 4
    rows = len(experiment.sampler.scenarios) * len(experiment.settings.estimators)
    by_time = max(_ADJUSTMENTS_IN_A_CHUNK / rows, _EFFICIENT_CHUNK)
    most = power_of_two(min(_VALUES_IN_A_CHUNK / values, by_time), 1, _LARGEST_CHUNK)
    if devices.is_accelerator():
        most = power_of_two(devices.memory() / _BYTES_A_VALUE / values, 1, _LARGEST_ON_ACCELERATOR)
    # The last chunk is filled up, so a short study is cut into equal parts.
    return most if trials > _SHORT_STUDY * most else math.ceil(trials / math.ceil(trials / most))


def _stream(
    experiment: Experiment,
    size: int,
    store: TallyStore | None,
    client: "Client | None",
    progress: bool | ReportProgress,
) -> Tally:
    trials, done, tally = experiment.settings.trials, 0, experiment.empty()
    if store is not None:
        identity = Identity(experiment, study.__kwdefaults__ or {})
        done, tally = store.resume(identity, tally)
    firsts, saved = range(done, trials, size), -math.inf
    with reporter(progress, trials, " trials", done) as report:
        report(done)
        here = (experiment.run(first, size, report) for first in firsts)
        for part in here if client is None else cluster.tallies(client, experiment, firsts):
            done, tally = min(done + size, trials), merged(tally, part)
            is_due = done == trials or time.monotonic() - saved > _SECONDS_BETWEEN_SAVES
            if store is not None and is_due:
                store.keep(identity, done, tally)
                saved = time.monotonic()
            report(done)
    return tally
