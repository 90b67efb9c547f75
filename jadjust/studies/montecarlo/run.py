"""`study`: checks the settings, sets up the experiment, and has its trials run."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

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
from jadjust.studies.arguments import pose
from jadjust.studies.montecarlo import cluster, streaming, testability
from jadjust.studies.montecarlo.device_draws import DeviceSampler
from jadjust.studies.montecarlo.draws import Planting, Sampler
from jadjust.studies.montecarlo.experiment import Experiment
from jadjust.studies.montecarlo.own.draws import NoiseFunction, OutlierFunction
from jadjust.studies.montecarlo.own.estimators import OwnEstimator
from jadjust.studies.montecarlo.own.figures import FigureFunction
from jadjust.studies.montecarlo.per_trial import width
from jadjust.studies.montecarlo.result import Study
from jadjust.studies.montecarlo.settings import StudySettings
from jadjust.studies.montecarlo.streaming import Running, TallyStore, TrialStore
from jadjust.studies.montecarlo.subject import COLUMNS_AT_ONCE, Subject, subject_of
from jadjust.studies.progress import ReportProgress

if TYPE_CHECKING:
    from distributed import Client

_Estimator = str | Robust | WeightFunction | OwnEstimator | None
_USUAL = ("ls", "huber", "qdf", "snooping")
_VALUES_IN_A_CHUNK = 2**21  # 16 MB for each array that spans it
_VALUES_IN_A_TABLE = 2**22  # of the per-trial table, of which a chunk holds a few copies
_ADJUSTMENTS_IN_A_CHUNK = 2**17  # which a killed study loses
_EFFICIENT_CHUNK, _LARGEST_CHUNK = 2**11, 2**14  # trials; each chunk has a fixed cost
# On an accelerator a chunk is as large as fits, so that it refills the lanes many times. Two
# adjustments with about eight arrays each may take a quarter of the memory.
_LARGEST_ON_ACCELERATOR, _BYTES_A_VALUE = 2**18, 8 * 2 * 8 * 4
_SHORT_STUDY = 8  # chunks; with more, filling up the last wastes little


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
    noise: str | NoiseFunction = "normal",
    replace_noise: bool = False,
    outliers_on: Literal["observations", "vectors"] = "observations",
    outlier_model: OutlierFunction | None = None,
    figures: FigureFunction | Iterable[FigureFunction] | Mapping[str, FigureFunction] | None = None,
    positions: Literal["random", "each", "least-redundant"] | int | Iterable[int] = "random",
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
    per_trial: TrialStore | None = None,
    client: "Client | str | None" = None,
    progress: bool | ReportProgress = False,
) -> Study:
    """Simulate a network, or a problem with its `start`, and compare estimators on the same draws.

    The least-squares solution is taken as the truth. docs/studies.md defines every figure.

    Args:
        subject: A network, or a `Problem`.
        start: The start of a `Problem`.
        estimators: Texts such as "qdf:k=5", `Robust`s, weight functions or `OwnEstimator`s; or
            a dict that names them.
        outliers: How many a trial has: numbers, or shares below 1.
        magnitudes: Their sizes in sigmas. A pair inside the list is a range to draw from.
        trials: The trials of each scenario: one number of outliers, magnitude and position.
        seed: With a trial's index, it decides all of that trial's draws.
        draws: The "host" draws with NumPy. The "device" draws other numbers of the same kinds
            with JAX, which keeps an accelerator from waiting for them.
        noise: "normal", "correlated:rho=0.5", "t:dof=3", "laplace" or
            "contaminated:share=0.05:scale=5". Or a pure JAX function `noise(key, shape)`, which
            gives one trial's errors in sigmas.
        replace_noise: Whether an outlier takes the place of the noise, and is not added to it.
        outliers_on: With "vectors", each outlier spoils all components of one vector.
        outlier_model: A pure JAX function `model(key, n, count, magnitude)`, which gives one
            trial's n biases in sigmas, and 0 where there is no outlier.
        figures: Pure JAX functions from a `Trial` to a number or a truth value, or a dict that
            names them. Each row gets their means.
        positions: Where the first outlier lies: at "random", in "each" observation in turn, or in
            these rows. With "least-redundant", all lie in the observations that are checked least.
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
        per_trial: A `ja.TrialFile(path)`, which gets a row for each adjustment.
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
    running = Running.of(chunk, checkpoint, per_trial)
    if isinstance(subject, list | tuple | Mapping):
        raise InputError("study takes one network; for several, call ja.study_many(networks)")
    with cluster.connected(client) as client, enough_memory():
        experiment, inseparable = set_up(subject, start, settings, free, linearizer)
        return carried_out(experiment, inseparable, running, client, progress)


def carried_out(
    experiment: Experiment,
    inseparable: list[testability.InseparableGroup],
    running: Running,
    client: "Client | None",
    progress: bool | ReportProgress,
    where: str = "",
) -> Study:
    """The study of an experiment that has been set up. Its warnings begin with `where`."""
    if running.checkpoint is not None and experiment.subject.problem.correlations:
        experiment.settings = experiment.settings.continuing(running.checkpoint.estimators())
    experiment.keeps_trials = running.per_trial is not None
    # Asking for these checks the user's functions, before a file is touched.
    _ = experiment.adjusters, experiment.figures and experiment.figures.are_events
    _warn_of(inseparable, experiment.subject, where)
    running = running._replace(chunk=_chunk_size(experiment, running.chunk))
    tally = streaming.tally_of(experiment, running, study.__kwdefaults__ or {}, client, progress)
    if failed := int(tally["statuses"][..., 1:].sum()):
        warnings.warn(
            f"{where}{failed} of {tally['statuses'].sum()} adjustments did not converge. They "
            "count against the success rate, but have no part in the RMSE; see each row's `failed`",
            NotConvergedWarning,
            stacklevel=3,
        )
    result = Study(experiment, tally, inseparable)
    for name in experiment.settings.figures:
        if left := sum(
            row["trials"] - row["failed"] - row[f"{name}_trials"] for row in result.rows
        ):
            warnings.warn(
                f"{where}the figure {name!r} is NaN or infinite in {left} adjustments, which have "
                f"no part in its means; see `{name}_trials` in each row",
                stacklevel=3,
            )
    return result


def set_up(
    given: object, start: PyTree, settings: StudySettings, free: bool, linearizer: Linearizer | None
) -> tuple[Experiment, list[testability.InseparableGroup]]:
    """The experiment, and the groups of observations that cannot be told apart."""
    linearizer = linearizer or Autodiff()
    subject, fit = subject_of(pose("study", given, start, free, linearizer), linearizer)
    planting = Planting.of(subject, settings)
    scenarios = settings.scenarios(planting.places, planting.population)
    kind = DeviceSampler if settings.draws == "device" else Sampler
    sampler = kind(subject, scenarios, settings.seed, settings.noise, planting)
    blocks, correlations = testability.correlations_of_tests(subject, fit), None
    if settings.minimal_biases:
        correlations = np.concatenate([block for _, block in blocks])
        blocks = iter([(np.arange(len(correlations)), correlations)])
    return Experiment(subject, settings, sampler, correlations), testability.inseparable(blocks)


def _warn_of(inseparable: list[testability.InseparableGroup], subject: Subject, where: str) -> None:
    if inseparable:
        names = subject.names.observations
        first, second = (names[row]["label"] for row in inseparable[0]["observations"][:2])
        count = sum(len(group["observations"]) for group in inseparable)
        warnings.warn(
            f"{where}the tests of {count} observations cannot be told apart from another's, such "
            f"as {first} and {second}; no estimator can tell which of them holds an outlier",
            stacklevel=4,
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
    if experiment.keeps_trials:
        each = rows * width(subject, experiment.settings)
        most = power_of_two(_VALUES_IN_A_TABLE / each, 1, most)
    # The last chunk is filled up, so a short study is cut into equal parts.
    return most if trials > _SHORT_STUDY * most else math.ceil(trials / math.ceil(trials / most))
