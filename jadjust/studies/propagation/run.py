"""`propagate`: the distribution of a derived quantity, beside its linear approximation."""

import math
import warnings

from numpy.typing import ArrayLike

from jadjust.arrays import PyTree, UserFunction
from jadjust.engine.robust.estimators import Robust
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError
from jadjust.studies.arguments import between, whole
from jadjust.studies.montecarlo.own.draws import NoiseFunction
from jadjust.studies.progress import ReportProgress, reporter
from jadjust.studies.propagation import coverage, remarks
from jadjust.studies.propagation.origin import Adjustable, Origin, origin_of, subject_at
from jadjust.studies.propagation.quantity import quantity_of
from jadjust.studies.propagation.result import Propagation
from jadjust.studies.propagation.summary import summarized
from jadjust.studies.propagation.trials import DrawSettings, VarianceFactor, simulate

# The function's values are kept for the quantiles, and may take 0.5 GB, as may a covariance.
_MOST_VALUES = 2**26


def propagate(
    adjusted: Adjustable,
    function: UserFunction,
    *names: str,
    start: PyTree = None,
    trials: int = 100_000,
    probability: float = 0.95,
    tolerance: float = 0.1,
    period: ArrayLike = 0.0,
    robust: Robust | str | bool | None = None,
    noise: NoiseFunction | None = None,
    aposteriori: bool | None = None,
    seed: int = 0,
    progress: bool | ReportProgress = False,
) -> Propagation:
    """The coverage interval of any function of a result by Monte Carlo, beside the linear one.

    Each trial adds noise with the observations' covariance to the adjusted observations, and
    adjusts them anew. Trials that fail, or give no finite value, are counted and warned of.

    Args:
        adjusted: An `Adjustment` or a `Fit`. A `Network` or a `Problem` is adjusted first.
        function: Pure JAX, returning a number or an array. For a network it takes what `names`
            name, as in `Adjustment.derived`. Otherwise it takes the parameters.
        names: A network's points and unknowns, in the order of the function's arguments.
        start: The first parameters of a `Problem`.
        trials: How many to draw. Four times as many halve the errors of the interval's ends.
        probability: The share of the distribution that an interval covers.
        tolerance: The intervals agree if their ends are within this many linear sigmas.
        period: A full turn for an angle, and 0 for anything else; one number, or one for each
            component. An angle's trials are then taken within half a turn of its value.
        robust: The estimator of the trials, as for `adjust`. By default it is an `Adjustment`'s
            own, and else least squares.
        noise: A pure function `noise(key, shape)` that gives one trial's standardized errors from
            a JAX key. They are then given the sigmas and correlations. By default they are normal.
        aposteriori: Whether the variances are scaled by the estimated variance factor, whose own
            error is then allowed for. By default an `Adjustment`'s are, if its sigmas are.
        seed: The same seed gives the same trials.
        progress: True for a bar, or a function that is told how many trials are done.

    Returns:
        The `mean`, `sigma`, `covariance`, `interval` and `shortest` interval of the trials, the
        `value`, `linear_sigma` and `linear_interval`, and the `verdict`. `print` gives a table.

    Raises:
        InputError: An argument is wrong, or the function is not finite at the solution.
        NotSolvedError: The adjustment did not converge, or too few trials gave a value.

    Example:
        A shift of 1 mm, measured to 1 mm in x and y. Its linear interval holds negative lengths.

        >>> import jadjust as ja, jax.numpy as jnp
        >>> fit = ja.solve(ja.Problem(lambda shift: shift, [1.0, 0.0], sigma=1.0), [0.0, 0.0])
        >>> length = ja.propagate(fit, jnp.linalg.norm)
        >>> print(length.linear_interval.round(1), length.interval.round(1), length.verdict)
        [-1.  3.] [0.3 3.2] differ

    Reference: JCGM 101:2008, Propagation of distributions using a Monte Carlo method.
    """
    probability = between("probability", probability)
    tolerance = between("tolerance", tolerance, 0, math.inf)
    fewest = coverage.fewest_trials(probability)
    trials = whole(f"for a probability of {probability:g}, trials", trials, fewest)
    seed = whole("seed", seed, 0)
    origin = origin_of(adjusted, names, start, robust)
    factor = _variance_factor(origin, aposteriori)
    quantity = quantity_of(function, origin.arguments, period)
    _refuse_too_many(trials, len(quantity.value))
    subject = subject_at(origin)
    draws = DrawSettings(trials, seed, noise, factor)
    with reporter(progress, trials, "trial") as report:
        simulated = simulate(subject, quantity, origin.robust, draws, report)
    if len(simulated.samples) < fewest:
        raise NotSolvedError(
            f"{' and '.join(remarks.losses(simulated, trials))}, which leaves too few for an "
            "interval; check the sigmas, and where the model and the function are defined"
        )
    result = summarized(origin, quantity, draws, simulated, probability, tolerance)
    for number, alarm in enumerate(result.alarms):
        kind = NotConvergedWarning if number == 0 and result.failures else RuntimeWarning
        warnings.warn(alarm, kind, stacklevel=2)
    return result


def _variance_factor(origin: Origin, aposteriori: bool | None) -> VarianceFactor:
    if not (origin.aposteriori if aposteriori is None else aposteriori):
        return VarianceFactor()
    if origin.is_trimmed:
        raise InputError("the variance factor of lts is far too small; leave out aposteriori")
    if (dof := int(origin.fit.dof)) < 1:
        raise InputError("without redundancy there is no variance factor; leave out aposteriori")
    return VarianceFactor(float(origin.fit.chi_square) / dof, dof)


def _refuse_too_many(trials: int, components: int) -> None:
    if max(trials, components) * components > _MOST_VALUES:
        raise InputError(
            f"{trials:,} trials of {components:,} components would take more than 0.5 GB; draw "
            "fewer, or propagate some components at a time with the same seed"
        )
