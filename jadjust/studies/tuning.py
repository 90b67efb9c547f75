"""Fits a damping function's settings to a scenario, by gradient over a Monte Carlo batch."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jadjust.engine.problem.linearizers import Autodiff
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.robust import estimators
from jadjust.engine.robust.settings import Robust
from jadjust.engine.robust.weight_functions import Cutoff
from jadjust.engine.solve import solve_batch
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError
from jadjust.studies.arguments import whole
from jadjust.studies.montecarlo.draws import Source, simulate
from jadjust.studies.montecarlo.intervals import normal_factor
from jadjust.studies.montecarlo.noise import Noise
from jadjust.studies.montecarlo.settings import Scenario, magnitude_range
from jadjust.studies.montecarlo.subject import Subject, subject_of

_FRESH_BATCHES = 8
_RATE = 0.15  # in the logarithms of the settings


class Score(NamedTuple):
    """On the fresh draws. A trial that failed counts in `rmse` with its last iterate."""

    rmse: float
    failed: int


@dataclass(frozen=True, repr=False)
class Tuning:
    """`robust` has the tuned `settings`, and `text` names it for `--robust` and `--estimators`.

    `gain` is the share by which tuning lowered the RMSE on `fresh` new trials, and `interval` its
    paired 95 % interval. `history` is the RMSE on the training draws at each step. An RMSE is of
    one coordinate in metres, or for a `Problem` of one parameter in its own sigmas.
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
        return self.interval[0] > 0.001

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
    subject: Any,
    start: Any = None,
    *,
    estimator: Any = "huber",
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

    `estimator` is a text such as "qdf:k=5", a damping function or a `Robust`; its settings are the
    start, and the scheme is the ordinary one. Each of the `trials` has `noise`, and `outliers` at
    random places of `magnitude` sigmas (a number or a range). The result is judged on eight times
    as many fresh trials.
    """
    robust = _ordinary(estimator)
    initial, first, robust_at = _variables(robust)
    trials, steps = whole("trials", trials, 2), whole("steps", steps, 1)
    scenario = Scenario(whole("outliers", outliers, 0), *magnitude_range(magnitude), None)
    source = Source(whole("seed", seed, 0), Noise.parse(noise), "random")
    studied = subject_of(subject, start, free, Autodiff())[0]
    if scenario.outliers > len(studied.present):
        raise InputError(f"{outliers} outliers do not fit into {len(studied.present)} observations")

    def batch(number: int) -> np.ndarray:
        members = range(number * trials, (number + 1) * trials)
        (spoiled,) = simulate(source, studied, [scenario], members)[1]
        return spoiled.observed.reshape(-1, *studied.problem.structure.shape)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)  # failures are counted
        best, history = _descend(studied, batch(0), robust_at, first, steps, progress)
        tuned = jax.tree.map(lambda leaf: np.asarray(leaf).item(), robust_at(best))
        found = [
            [_squared_errors(studied, fresh, one) for one in (tuned, robust, None)]
            for fresh in map(batch, range(1, 1 + _FRESH_BATCHES))
        ]
    squares, converged = np.array(found).transpose(2, 1, 0, 3).reshape(2, 3, -1)
    new, old, plain = (
        Score(math.sqrt(e.mean()), int((c == 0).sum()))
        for e, c in zip(squares, converged, strict=True)
    )
    ratio = squares[0].mean() / squares[1].mean()
    spread = (squares[0] - ratio * squares[1]).std(ddof=1) / squares[1].mean()
    half = normal_factor(0.95) * spread / math.sqrt(squares.shape[1])
    low, gain, high = (1 - math.sqrt(max(ratio + by, 0)) for by in (half, 0, -half))
    settings = dict(zip(initial, jax.tree.leaves(tuned.function), strict=True))
    text = estimators.spelled_out(tuned)
    return Tuning(
        tuned,
        text,
        settings,
        initial,
        new,
        old,
        plain,
        gain,
        (low, high),
        squares.shape[1],
        history,
    )


def _ordinary(given: Any) -> Robust:
    if isinstance(given, str):
        robust = estimators.estimator(given)
        if robust and robust.scheme == "cumulative" and "scheme" not in given.lower():
            given = f"{given}:scheme=ordinary"
        robust = estimators.estimator(given)
    else:
        robust = given if isinstance(given, Robust) else Robust(given, scheme="ordinary")
    if (
        robust is None
        or isinstance(robust.function, Cutoff)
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


def _variables(robust: Robust) -> tuple[dict[str, float], np.ndarray, Callable[[Any], Robust]]:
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

    def robust_at(variables: Any) -> Robust:
        return replace(robust, function=jax.tree.unflatten(tree, list(sums @ jnp.exp(variables))))

    return initial, np.log(np.where(gaps > 0, gaps, 1e-3)), robust_at


def _squared_errors(subject: Subject, observed: np.ndarray, robust: Any) -> tuple[Any, Any]:
    """Each trial's mean squared error, and whether it converged. Only those pass a gradient."""
    truth, deviations = subject.truth, subject.deviations
    fits = solve_batch(subject.problem, truth, observed=observed, robust=robust, own_starts=False)
    layout, units = ParameterLayout.of(truth), np.where(deviations > 0, deviations, np.inf)
    errors = (layout.flatten(fits.params) - layout.flatten(truth)[None])[:, : len(units)]
    squares = ((errors if subject.names.unit else errors / units[None]) ** 2).mean(1)
    return jnp.where(fits.converged, squares, jax.lax.stop_gradient(squares)), fits.converged


def _descend(
    subject: Subject,
    observed: np.ndarray,
    robust_at: Callable[[Any], Robust],
    variables: Any,
    steps: int,
    progress: bool,
) -> tuple[Any, np.ndarray]:
    """The best variables met on the way: a gradient cannot see a trial jump to another minimum."""
    import optax
    from tqdm import tqdm

    def loss(variables: Any) -> Any:
        return jnp.log(_squared_errors(subject, observed, robust_at(variables))[0].mean()) / 2

    method = optax.adam(optax.cosine_decay_schedule(_RATE, steps), b1=0.6, b2=0.9)
    state, update, visited, losses = method.init(variables), jax.jit(method.update), [], []
    for _ in tqdm(range(steps), desc="tuning", leave=False, disable=None if progress else True):
        value, gradient = jax.value_and_grad(loss)(variables)
        if not np.isfinite(value + gradient.sum()):
            raise NotSolvedError(
                "the error has no gradient at these settings; start from others, or raise the floor"
            )
        visited.append(variables)
        losses.append(float(value))
        change, state = update(gradient, state)
        variables = optax.apply_updates(variables, change)
    return visited[int(np.argmin(losses))], np.exp(losses)
