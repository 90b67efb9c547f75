"""Fits a weight function's settings to a scenario, by gradient over a Monte Carlo batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jadjust.arrays import PyTree, Values
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Autodiff
from jadjust.engine.robust import estimators
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.pope import Tau
from jadjust.engine.robust.weight_functions import Cutoff, Snooping, WeightFunction
from jadjust.errors import InputError, NotSolvedError
from jadjust.network.network import Network
from jadjust.studies.arguments import pose, whole
from jadjust.studies.montecarlo.draws import Planting, Sampler
from jadjust.studies.montecarlo.intervals import normal_factor
from jadjust.studies.montecarlo.noise import Noise
from jadjust.studies.montecarlo.settings import Scenario, magnitude_range
from jadjust.studies.montecarlo.subject import Subject, subject_of
from jadjust.studies.progress import reporter

_FRESH_BATCHES = 8
_RATE = 0.15  # in the logarithms of the settings
_LEAST_GAIN = 0.001  # a smaller one is no reason to leave the usual settings
_LEAST_GAP = 1e-3  # stands for the gap between equal settings, which has no logarithm


class Score(NamedTuple):
    """How an estimator did on the fresh trials.

    Attributes:
        rmse: Of one coordinate in metres, or for a `Problem` of one parameter in its own sigmas.
        failed: The trials that did not converge. They count in `rmse` with their last iterate.
    """

    rmse: float
    failed: int


@dataclass(frozen=True, repr=False)
class Tuning:
    """The result of `tune`. `print` gives the three scores and the gain.

    Attributes:
        robust: The estimator with the tuned settings.
        text: The same as a text, for `--robust` and `--estimators`.
        settings: The tuned settings by name.
        initial: The settings from which tuning began.
        tuned: The score with the tuned settings.
        usual: The score with the initial ones.
        least_squares: The score without reweighting.
        gain: The share by which tuning lowered the RMSE on the fresh trials.
        interval: Its paired 95 % interval.
        fresh: The number of fresh trials.
        history: The RMSE on the training trials at each step.
    """

    robust: Robust
    text: str
    settings: dict[str, float]
    initial: dict[str, float]
    tuned: Score
    usual: Score
    least_squares: Score
    gain: float
    interval: tuple[float, float]
    fresh: int
    history: np.ndarray

    @property
    def gained(self) -> bool:
        """Whether the fresh draws show a gain of at least 0.1 %, beyond their noise."""
        return self.interval[0] > _LEAST_GAIN

    def __repr__(self) -> str:
        def told(settings: dict[str, float]) -> str:
            return ", ".join(f"{name}={value:.3g}" for name, value in settings.items())

        rows = [
            ("least squares", self.least_squares),
            (f"usual ({told(self.initial)})", self.usual),
            (f"tuned ({told(self.settings)})", self.tuned),
        ]
        width, (low, high) = max(len(name) for name, _ in rows), self.interval
        return "\n".join(
            [
                f"RMSE on {self.fresh} fresh trials",
                *(f"  {name:{width}}  {s.rmse:.4g}  ({s.failed} failed)" for name, s in rows),
                f"Gain {self.gain:.1%} (95 % interval {low:.1%} to {high:.1%})"
                + ("." if self.gained else ": no gain is shown; keep the usual settings."),
            ]
        )


def tune(
    subject: Network | Problem,
    start: PyTree = None,
    *,
    estimator: str | Robust | WeightFunction = "huber",
    outliers: int = 1,
    magnitude: float | tuple[float, float] = (3.0, 10.0),
    noise: str = "normal",
    trials: int = 1024,
    steps: int = 40,
    seed: int = 0,
    free: bool = False,
    progress: bool = False,
) -> Tuning:
    """Tune an estimator for the least squared error on a network, or a `Problem` with its `start`.

    Adam follows the gradient of the error over one batch of trials. The result is then judged on
    eight times as many fresh ones.

    Args:
        subject: A network, or a `Problem`.
        start: The start of a `Problem`.
        estimator: A text such as "qdf:k=5", a weight function or a `Robust`. Tuning begins at its
            settings, and the scheme is the ordinary one.
        outliers: How many each trial has, at random places.
        magnitude: Their size in sigmas, or a range to draw it from.
        noise: As in `study`.
        trials: The size of the training batch.
        steps: The steps of Adam.
        seed: Of the draws.
        free: Whether a network that lacks a datum gets the minimum-norm one.
        progress: Whether to show a bar.

    Returns:
        A `Tuning`. Use its `robust` if it has `gained`.

    Raises:
        InputError: If the estimator has no setting that moves the result smoothly.
        NotSolvedError: If least squares finds no solution, or the error has no gradient.

    Example:
        >>> import jadjust as ja
        >>> import numpy as np
        >>> mean = ja.Problem(lambda p: p[0] * np.ones(10), np.zeros(10))
        >>> tuning = ja.tune(mean, np.zeros(1), estimator="huber:k0=4", trials=128, steps=10)
        >>> tuning.gained, round(tuning.settings["k0"])
        (True, 2)
    """
    robust = _ordinary(estimator)
    initial, first, robust_at = _variables(robust)
    trials, steps = whole("trials", trials, 2), whole("steps", steps, 1)
    scenario = Scenario(whole("outliers", outliers, 0), *magnitude_range(magnitude), None)
    studied = subject_of(pose("tune", subject, start, free), Autodiff())[0]
    sampler = Sampler(
        studied, [scenario], whole("seed", seed, 0), Noise.parse(noise), Planting.anywhere(studied)
    )

    def batch(number: int) -> np.ndarray:
        members = range(number * trials, (number + 1) * trials)
        spoiled = sampler.with_outliers(members, sampler.without_outliers(members))
        return np.asarray(next(spoiled)[0])

    best, history = _descend(studied, batch(0), robust_at, first, steps, progress)
    tuned = jax.tree.map(lambda leaf: np.asarray(leaf).item(), robust_at(best))
    fresh = [
        [_squared_errors(studied, observed, one) for one in (tuned, robust, None)]
        for observed in map(batch, range(1, 1 + _FRESH_BATCHES))
    ]
    # Each is (estimator, trial).
    squares, converged = np.concatenate(fresh, axis=-1).swapaxes(0, 1)
    new, old, plain = (
        Score(math.sqrt(errors.mean()), int((solved == 0).sum()))
        for errors, solved in zip(squares, converged, strict=True)
    )
    low, gain, high = _gain(squares[0], squares[1])
    return Tuning(
        robust=tuned,
        text=estimators.spelled_out(tuned),
        settings=dict(zip(initial, jax.tree.leaves(tuned.function), strict=True)),
        initial=initial,
        tuned=new,
        usual=old,
        least_squares=plain,
        gain=gain,
        interval=(low, high),
        fresh=squares.shape[1],
        history=history,
    )


def _ordinary(given: str | Robust | WeightFunction) -> Robust:
    if isinstance(given, str):
        robust = estimators.estimator(given)
        schemes = getattr(robust and robust.function, "schemes", ())
        if "ordinary" in schemes and "scheme" not in given.lower():
            robust = estimators.estimator(f"{given}:scheme=ordinary")
    else:
        robust = given if isinstance(given, Robust) else Robust(given, scheme="ordinary")
    if (
        robust is None
        or isinstance(robust.function, Cutoff | Snooping | Tau)
        or not jax.tree.leaves(robust.function)
    ):
        raise InputError(
            "the estimator has no setting that moves the result smoothly; tune another, or give "
            "your own function its settings with jax.tree_util.Partial"
        )
    if robust.scheme != "ordinary":
        raise InputError(
            f"the {robust.scheme} scheme has no gradient; tune with scheme='ordinary', or sweep "
            "the settings with ja.study"
        )
    return robust


def _variables(robust: Robust) -> tuple[dict[str, float], np.ndarray, Callable[[Values], Robust]]:
    """The settings, their variables, and the way back. Any variables keep 0 < k0 < k1 < k."""
    leaves, tree = jax.tree.flatten_with_path(robust.function)
    if any(np.ndim(leaf) or not leaf > 0 for _, leaf in leaves):
        raise InputError("every setting that is tuned must be one positive number")
    initial = {jax.tree_util.keystr(path).lstrip("."): float(leaf) for path, leaf in leaves}
    names, sums = list(initial), np.eye(len(initial))
    for row, name in enumerate(names):
        below = {"k1": ("k0",), "k": ("k0", "k1")}.get(name.partition("[")[0], ())
        sums[row] += [other in below for other in names]
    gaps = np.linalg.solve(sums, list(initial.values()))

    def robust_at(variables: Values) -> Robust:
        return replace(robust, function=jax.tree.unflatten(tree, list(sums @ jnp.exp(variables))))

    return initial, np.log(np.where(gaps > 0, gaps, _LEAST_GAP)), robust_at


def _squared_errors(
    subject: Subject, observed: np.ndarray, robust: Robust | None
) -> tuple[Values, Values]:
    """Each trial's mean squared error, and whether it converged. Only those pass a gradient."""
    fits = subject.adjust(observed, robust, path=None)
    errors = subject.errors(fits)
    squares = ((errors if subject.names.unit else errors / subject.error_scale[None]) ** 2).mean(1)
    return jnp.where(fits.converged, squares, jax.lax.stop_gradient(squares)), fits.converged


def _gain(new: np.ndarray, old: np.ndarray) -> list[float]:
    """The share by which the RMSE fell, between the ends of its interval by the delta method."""
    ratio = new.mean() / old.mean()
    spread = (new - ratio * old).std(ddof=1) / old.mean()
    half = normal_factor(0.95) * spread / math.sqrt(len(new))
    return [1 - math.sqrt(max(ratio + by, 0)) for by in (half, 0, -half)]


def _descend(
    subject: Subject,
    observed: np.ndarray,
    robust_at: Callable[[Values], Robust],
    variables: Values,
    steps: int,
    progress: bool,
) -> tuple[Values, np.ndarray]:
    """The best variables met on the way: a gradient cannot see a trial jump to another minimum."""
    import optax

    def loss(variables: Values) -> Values:
        return jnp.log(_squared_errors(subject, observed, robust_at(variables))[0].mean()) / 2

    method = optax.adam(optax.cosine_decay_schedule(_RATE, steps), b1=0.6, b2=0.9)
    state, update, visited, losses = method.init(variables), jax.jit(method.update), [], []
    with reporter(progress, steps, " steps") as report:
        for step in range(steps):
            value, gradient = jax.value_and_grad(loss)(variables)
            if not np.isfinite(value + gradient.sum()):
                raise NotSolvedError(
                    "the error has no gradient at these settings; start from others, "
                    "or raise the floor"
                )
            visited.append(variables)
            losses.append(float(value))
            change, state = update(gradient, state)
            variables = optax.apply_updates(variables, change)
            report(step + 1)
    return visited[int(np.argmin(losses))], np.exp(losses)
