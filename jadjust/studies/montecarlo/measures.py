"""What is measured in each trial, and its sums. The same code runs in NumPy and on a device."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jadjust import devices
from jadjust.arrays import Values, array_module
from jadjust.engine.fit import Fit
from jadjust.engine.jaxtools.compiling import program
from jadjust.engine.reliability import ellipse_scale, w_critical
from jadjust.engine.status import Status
from jadjust.studies.montecarlo import testability
from jadjust.studies.montecarlo.settings import StudySettings
from jadjust.studies.montecarlo.subject import Mixing, Subject, region_covariances

P = ParamSpec("P")
T = TypeVar("T")

# Rates are taken over all trials; the other measures exist only for those that converged.
RATES = ("success", "missed", "wrong", "extra", "false_alarm", "breakdown")
SHARES = ("coverage", "good_excluded", "good_weight_loss")
MEANS = ("chi_square", "iterations", "reweightings")
MEASURES = (*RATES, *SHARES, *MEANS, "square_error")
# These are also summed for each pair of estimators. The last "estimator" is the baseline.
PAIRED = ("success", "square_error", "good_weight_loss")
STATUSES = 16  # more than there are, so that a new one leaves checkpoints readable


def _where_the_trials_are(function: Callable[P, T]) -> Callable[P, T]:
    """Compiled for an accelerator. On a CPU, NumPy is done before that has compiled."""
    compiled = program()(function)

    @wraps(function)
    def run(*arguments: P.args, **named: P.kwargs) -> T:
        if devices.is_accelerator():
            return compiled(*arguments, **named)
        return function(*jax.tree.map(np.asarray, arguments), **named)

    return run


class Criteria(NamedTuple):
    """What a trial is judged by."""

    error_limits: Values  # beyond which a parameter has broken down
    pairs: Values  # (m, 2): the parameters of each confidence region
    region_limits: Values
    excluded_below: float
    present: int
    missing: int

    @classmethod
    def of(cls, subject: Subject, settings: StudySettings) -> "Criteria":
        pairs, level = subject.pairs, settings.confidence
        # An interval's error stands twice in its pair.
        interval, ellipse = 2 * w_critical(1 - level) ** 2, ellipse_scale(level) ** 2
        return cls(
            error_limits=settings.breakdown_sigmas * subject.error_scale,
            pairs=pairs,
            region_limits=np.where(pairs[:, 0] == pairs[:, 1], interval, ellipse),
            excluded_below=settings.excluded_below,
            present=len(subject.present),
            missing=len(subject.exact) - len(subject.present),
        )


class Trials(NamedTuple):
    """The adjustments of a chunk."""

    status: Values
    errors: Values
    factors: Values
    regions: Values  # (trials or 1, m, 2, 2)
    means: tuple[Values, ...]

    @classmethod
    def of(cls, subject: Subject, fits: Fit, own_regions: bool) -> "Trials":
        regions = region_covariances(fits, subject.pairs) if own_regions else subject.regions[None]
        means = tuple(getattr(fits, name) for name in MEANS)
        return cls(fits.status, subject.errors(fits), fits.weight_factors, regions, means)


class ChunkSums(NamedTuple):
    """Of one estimator in one scenario. Trials are counted from the start of the chunk."""

    measures: Values  # (MEASURES, 2): Σx, Σx²
    errors: Values  # (3, judged): Σe, Σe², Σe⁴
    statuses: Values
    first_failed: Values
    worst_error: Values  # -1 if every trial failed
    worst_trial: Values


class TrialMeasures(NamedTuple):
    solved: Values
    values: Values  # (MEASURES, trials)


@_where_the_trials_are
def judged(
    criteria: Criteria, trials: Trials, places: Values, counted: Values
) -> tuple[ChunkSums, TrialMeasures]:
    """The `counted` trials, whose outliers are in the rows `places`, where -1 is none."""
    xp, status = array_module(trials), trials.status
    solved = counted & (status == int(Status.CONVERGED))
    failed = counted & ~solved
    errors = xp.where(solved[:, None], trials.errors, 0.0)
    squares = errors**2
    values = {
        **_exclusions(criteria, trials.factors.reshape(len(status), -1), places),
        "breakdown": (abs(errors) > criteria.error_limits[None]).any(1),
        "coverage": _coverage(criteria, trials.regions, errors),
        "square_error": squares.sum(1) / max(errors.shape[1], 1),
        **dict(zip(MEANS, trials.means, strict=True)),
    }
    rows = {
        name: xp.where(solved, values[name], failed * float(name == "breakdown"))
        for name in MEASURES
    }
    measures, sizes = xp.stack(list(rows.values())), xp.where(solved, rows["square_error"], -1.0)
    sums = ChunkSums(
        measures=xp.stack([measures.sum(1), (measures**2).sum(1)], axis=1),
        errors=xp.stack([errors.sum(0), squares.sum(0), xp.einsum("ij,ij->j", squares, squares)]),
        statuses=((xp.arange(STATUSES)[:, None] == status[None]) & counted[None]).sum(1),
        first_failed=xp.argmax(failed),
        worst_error=sizes.max(),
        worst_trial=sizes.argmax(),
    )
    return sums, TrialMeasures(solved, measures)


def _exclusions(criteria: Criteria, factors: Values, places: Values) -> dict[str, Values]:
    """What the weight factors did to the outliers, and to the good observations."""
    xp, limit = array_module(factors), criteria.excluded_below
    planted, outliers = xp.take_along_axis(factors, places, axis=1), (places >= 0).sum(1)
    good, caught = criteria.present - outliers, ((planted < limit) & (places >= 0)).sum(1)
    planted = xp.where(places >= 0, planted, 0.0)
    lost = xp.count_nonzero(factors < limit, axis=1) - caught - criteria.missing
    all_caught = caught == outliers
    return {
        "success": all_caught & (lost == 0),
        "missed": ~all_caught & (lost == 0),
        "wrong": ~all_caught & (lost > 0),
        "extra": all_caught & (lost > 0),
        "false_alarm": lost > 0,
        "good_excluded": lost / xp.maximum(good, 1),
        "good_weight_loss": (good - factors.sum(1) + planted.sum(1)) / xp.maximum(good, 1),
    }


def _coverage(criteria: Criteria, regions: Values, errors: Values) -> Values:
    """The share of each trial's confidence regions that hold the truth."""
    pairs, limits = criteria.pairs, criteria.region_limits[None]
    xx, xy, yy = regions[..., 0, 0], regions[..., 0, 1], regions[..., 1, 1]
    x, y = errors[:, pairs[:, 0]], errors[:, pairs[:, 1]]
    inside = (yy * x - 2 * xy * y) * x + xx * y * y <= limits * (xx * yy - xy**2)
    return array_module(errors).count_nonzero(inside, axis=1) / max(len(pairs), 1)


@_where_the_trials_are
def pair_sums(estimators: Sequence[TrialMeasures], counted: Values) -> Values:
    """(PAIRED, 4, estimators, estimators), over the trials in which both have the measure."""
    xp, found = array_module(estimators), []
    solved = 1.0 * xp.stack([one.solved for one in estimators])
    for name in PAIRED:
        values = xp.stack([one.values[MEASURES.index(name)] for one in estimators])
        found.append(
            _moments(values, xp.ones_like(solved) * counted[None] if name in RATES else solved)
        )
    return xp.stack(found)


@_where_the_trials_are
def figure_sums(figures: Sequence[Values], solved: Sequence[Values], origins: Values) -> Values:
    """The same for each estimator's (figures, trials) of the user, where these are finite."""
    xp = array_module(figures)
    values = xp.stack(figures, axis=1) - origins[:, None, None]
    counts = xp.isfinite(values) & xp.stack(solved)[None]
    pairs = zip(xp.where(counts, values, 0.0), 1.0 * counts, strict=True)
    return xp.stack([_moments(*pair) for pair in pairs])


def _moments(values: Values, counts: Values) -> Values:
    xp = array_module(values)
    factors = (counts, counts), (values, counts), (values**2, counts), (values, values)
    return xp.stack([xp.einsum("it,jt->ij", *two) for two in factors])


class Tests(NamedTuple):
    """What turns residuals into Baarda's w. `correlations` are there only for minimal biases."""

    weights: Mixing
    sigma: Values
    blunder_sigma: Values
    correlations: Values | None
    limit: float
    dof: int


@_where_the_trials_are
def counted_tests(
    tests: Tests, residuals: Values, chi_square: Values, status: Values, counted: Values
) -> dict[str, Values]:
    """The histograms of least squares without outliers, by their names in a tally."""
    xp, solved = array_module(residuals), counted & (status == int(Status.CONVERGED))
    residuals = residuals.reshape(len(status), -1)
    scaled = xp.where(solved[:, None] & ~xp.isnan(residuals), residuals, 0.0) / tests.sigma[None]
    w = tests.weights.applied(scaled) * (-tests.blunder_sigma / tests.sigma)[None]
    largest, has_scale = xp.abs(w).max(1), solved & (chi_square > 0) & (tests.dof > 1)
    tau = largest * xp.sqrt(tests.dof / xp.where(has_scale, chi_square, 1.0))
    found = {
        "largest_test": testability.LARGEST_TEST.counts(largest, solved),
        "largest_tau": testability.LARGEST_TEST.counts(tau, has_scale),
    }
    if tests.correlations is not None:
        shifts = testability.shift_counts(w, solved, tests.correlations, tests.limit)
        found["shifts"], found["snooping_shifts"] = shifts[:, :2], shifts[:, 2]
    return found
