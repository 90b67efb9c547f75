"""The result of a study: the records that its sums give, and the replay of one of its trials."""

import itertools
import math
import platform
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jadjust import __version__, devices
from jadjust.engine.status import Status
from jadjust.report.displayed import Displayed
from jadjust.studies.arguments import whole
from jadjust.studies.montecarlo import intervals, testability
from jadjust.studies.montecarlo.experiment import NO_TRIAL, Experiment, Tally
from jadjust.studies.montecarlo.intervals import Entries, Interval, Paired
from jadjust.studies.montecarlo.measures import MEANS, MEASURES, PAIRED, RATES, SHARES

_SECTIONS = ("rows", "differences", "breakdown", "critical_values", "observations", "inseparable")


@dataclass(eq=False, repr=False)
class Study(Displayed):
    """The result of `study`: lists of plain records, as in the JSON file.

    A figure `x` comes with its confidence interval `x_interval`, and is None where the trials
    cannot tell. docs/studies.md defines every figure. `print` gives the report.

    Attributes:
        rows: The figures of each estimator in each scenario.
        differences: The paired differences between any two estimators.
        breakdown: The breakdown rate against the number of outliers.
        critical_values: Those of the largest |w| and |τ| of least squares without outliers.
        observations: Each observation's redundancy and minimal biases.
        inseparable: Groups of `observations` whose tests cannot be told apart, with their
            `correlation`.

    Example:
        >>> import jadjust as ja
        >>> import numpy as np
        >>> mean = ja.Problem(lambda p: p[0] * np.ones(10), np.zeros(10), sigma=0.01)
        >>> result = ja.study(mean, np.zeros(1), estimators="ls", outliers=0)
        >>> (row,) = result.rows
        >>> [round(end, 4) for end in row["rmse_interval"]]  # theory says 0.01/√10
        [0.0031, 0.0034]
        >>> round(result.observations[0]["redundancy"], 2)
        0.9
    """

    _experiment: Experiment
    _tally: Tally
    inseparable: list[testability.InseparableGroup]

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The figures of each estimator in each scenario."""
        return _rows(self._experiment, self._tally)

    @cached_property
    def differences(self) -> list[dict[str, Any]]:
        """The paired differences between any two estimators."""
        return _differences(self._experiment, self._tally)

    @cached_property
    def breakdown(self) -> list[dict[str, Any]]:
        """The breakdown rate against the number of outliers, if several numbers were tried."""
        return _breakdown_curves(self.rows, self._experiment.sampler.planting.population)

    @cached_property
    def critical_values(self) -> list[dict[str, Any]]:
        """The critical values of the largest |w| and |τ| of least squares without outliers."""
        experiment, tally = self._experiment, self._tally
        maxima = tally["largest_test"], tally["largest_tau"]
        return testability.critical_values(*maxima, experiment.subject.dof, experiment.settings)

    @cached_property
    def observations(self) -> list[dict[str, Any]]:
        """Each observation's redundancy and minimal biases."""
        subject, settings = self._experiment.subject, self._experiment.settings
        shifts = self._tally.get("shifts")
        if shifts is not None:
            shifts = np.concatenate([shifts, self._tally["snooping_shifts"][:, None]], axis=1)
        return testability.observation_rows(subject, settings, shifts)

    def replay(self, trial: int) -> list[dict[str, Any]]:
        """One trial alone: what was observed, and what each estimator made of it.

        Args:
            trial: Its index from 0, such as a row's `worst_trial`.

        Returns:
            A record for each scenario and estimator, in the order of `rows`.
        """
        return replay(self._experiment, trial)

    def to_dict(self) -> dict[str, Any]:
        """What `jadjust study --json` writes."""
        sections = {name: getattr(self, name) for name in _SECTIONS}
        return heading(self._experiment, "jadjust-study") | sections

    def __repr__(self) -> str:
        lines = [f"Study of {self._experiment.settings.trials} trials"]
        for row in self.rows:
            place = "" if row["observation"] is None else f" at {row['observation']}"
            rmse = "none" if row["rmse"] is None else f"{row['rmse']:.4g}"
            lines.append(
                f"  {row['outliers']} × {row['magnitude']:g}σ{place}, {row['estimator']}: "
                f"success {row['success_rate']:.3f}, rmse {rmse}, failed {row['failed']}"
            )
        return "\n".join(lines)


def heading(experiment: Experiment, name: str) -> Entries:
    """What is needed to repeat the study."""
    subject, settings = experiment.subject, experiment.settings
    return {
        "format": name,
        "version": 1,
        "seed": settings.seed,
        "settings": settings.to_dict() | {"linearizer": repr(subject.linearizer)},
        "versions": {
            "jadjust": __version__,
            "jax": jax.__version__,
            "numpy": np.__version__,
            "python": platform.python_version(),
            "backend": devices.platform(),
        },
        "problem": {
            "source": subject.names.source,
            "sha256": subject.digest,
            "observations": len(subject.present),
            "dof": subject.dof,
            "free": subject.is_free,
            "unit": subject.names.unit,
            "parameters": subject.names.parameters,
            "parameter_sigmas": subject.deviations.tolist(),
        },
    }


def replay(experiment: Experiment, trial: int) -> list[Entries]:
    subject, settings, sampler = experiment.subject, experiment.settings, experiment.sampler
    trial, found = whole("the trial", trial, 0), []
    trials = range(trial, trial + 1)
    spoiled = sampler.with_outliers(trials, sampler.without_outliers(trials))
    for scenario, (observed, places, sizes) in zip(sampler.scenarios, spoiled, strict=True):
        is_planted = np.asarray(places)[0] >= 0
        for (name, *_), adjust in zip(settings.estimators, experiment.adjusters, strict=True):
            fits = adjust(observed)
            errors = np.asarray(subject.errors(fits))[0]
            factors = np.asarray(fits.weight_factors).ravel()
            excluded = subject.present[factors[subject.present] < settings.excluded_below]
            found.append(
                {
                    "trial": trial,
                    "estimator": name,
                    **scenario.to_dict(),
                    "status": Status(np.asarray(fits.status)[0]).label,
                    "planted": np.asarray(places)[0, is_planted].tolist(),
                    "planted_sigmas": np.asarray(sizes)[0, is_planted].tolist(),
                    "excluded": excluded.tolist(),
                    "rmse": float(np.sqrt(np.mean(errors**2))) if len(errors) else None,
                    "errors": errors.tolist(),
                    "observed": observed[0].tolist(),
                    "weight_factors": factors.tolist(),
                }
            )
    return found


def _rows(experiment: Experiment, tally: Tally) -> list[Entries]:
    """One for each scenario and estimator."""
    with np.errstate(all="ignore"):
        return [_row(experiment, tally, *at) for at in np.ndindex(tally["worst_trial"].shape)]


def _differences(experiment: Experiment, tally: Tally) -> list[Entries]:
    """`estimator` less `versus`, on the same draws."""
    names = [one.name for one in experiment.settings.estimators]
    confidence, found = experiment.settings.confidence, []
    for number, scenario in enumerate(experiment.sampler.scenarios):
        success, square_error, weight_loss = tally["pairs"][number]
        for second, first in itertools.combinations(range(len(names)), 2):
            errors, losses = (Paired.of(m, first, second) for m in (square_error, weight_loss))
            with np.errstate(all="ignore"):
                figures = {
                    "success_rate": intervals.rate_difference(success, first, second, confidence),
                    "rmse": errors.difference_of_roots(confidence),
                    "good_weight_loss": losses.difference(confidence),
                } | _own_differences(experiment, tally, number, first, second)
            record = {"estimator": names[first], "versus": names[second], **scenario.to_dict()}
            found.append(record | {"both_solved": int(errors.trials)} | _entries(figures))
    return found


def _breakdown_curves(found: list[dict[str, Any]], observations: int) -> list[Entries]:
    """The breakdown rate against the number of outliers, where several numbers were tried."""
    keys = ("estimator", "magnitude", "magnitude_range", "observation")
    groups = defaultdict(list)
    for row in sorted(found, key=lambda row: row["outliers"]):
        if row["outliers"]:
            groups[repr([row[key] for key in keys])].append(row)
    return [
        {key: curve[0][key] for key in keys}
        | {
            key: [row[key] for row in curve]
            for key in ("outliers", "breakdown_rate", "breakdown_rate_interval")
        }
        | {
            "shares": [row["outliers"] / observations for row in curve],
            "breaks_at": next((r["outliers"] for r in curve if r["breakdown_rate"] > 0.5), None),
        }
        for curve in groups.values()
        if len(curve) > 1
    ]


def _row(experiment: Experiment, tally: Tally, scenario: int, index: int) -> Entries:
    settings, subject = experiment.settings, experiment.subject
    confidence, at = settings.confidence, (scenario, index)
    statuses = tally["statuses"][at].tolist()
    trials, solved = sum(statuses), statuses[0]
    sums: dict[str, tuple[float, float]] = dict(zip(MEASURES, tally["sums"][at], strict=True))
    errors, squares, fourths = tally["errors"][at]
    biases = intervals.mean(solved, errors, squares, confidence)
    against_baseline = Paired.of(tally["pairs"][scenario, PAIRED.index("square_error")], -1, index)

    figures = {f"{name}_rate": intervals.rate(sums[name][0], trials, confidence) for name in RATES}
    figures["failed_rate"] = intervals.rate(trials - solved, trials, confidence)
    figures["rmse"] = intervals.mean(solved, *sums["square_error"], confidence).root()
    figures["bias"] = _size_of(biases)
    figures["efficiency"] = against_baseline.ratio(confidence)
    for names, estimate in ((SHARES, intervals.share), (MEANS, intervals.mean)):
        figures |= {name: estimate(solved, *sums[name], confidence) for name in names}
    if not len(subject.pairs):
        figures["coverage"] = Interval()
    if not len(errors):
        figures["rmse"] = Interval()
    figures["parameter_bias"] = biases
    figures["parameter_rmse"] = intervals.mean(solved, squares, fourths, confidence).root()
    return {
        "estimator": settings.estimators[index].name,
        "swept": settings.estimators[index].swept,
        **experiment.sampler.scenarios[scenario].to_dict(),
        "trials": trials,
        "failed": trials - solved,
        "failures": {Status(code).label: n for code, n in enumerate(statuses) if code and n},
        **{
            name: None if tally[name][at] == NO_TRIAL else int(tally[name][at])
            for name in ("first_failed", "worst_trial")
        },
        **_entries(figures),
        **_own_entries(experiment, tally, scenario, index),
    }


def _own_entries(experiment: Experiment, tally: Tally, scenario: int, index: int) -> Entries:
    """Each figure of the user, and the number of trials in which it was finite."""
    if (own := experiment.figures) is None:
        return {}
    found: Entries = {}
    each = zip(own.functions, own.are_events, own.origins, tally["figures"][scenario], strict=True)
    for name, is_event, origin, moments in each:
        count, total, squares, _ = moments[:, index, index]
        figure = intervals.mean(count, total, squares, experiment.settings.confidence)
        if is_event and count:
            figure = intervals.rate(total, count, experiment.settings.confidence)
        found |= Interval(*(part + origin for part in figure)).entries(name) | {
            f"{name}_trials": int(count)
        }
    return found


def _own_differences(
    experiment: Experiment, tally: Tally, scenario: int, first: int, second: int
) -> dict[str, Interval]:
    if (own := experiment.figures) is None:
        return {}
    confidence = experiment.settings.confidence
    each = zip(own.functions, own.are_events, tally["figures"][scenario], strict=True)
    return {
        name: intervals.rate_difference(moments, first, second, confidence)
        if is_event and moments[0, first, second]
        else Paired.of(moments, first, second).difference(confidence)
        for name, is_event, moments in each
    }


def _size_of(biases: Interval) -> Interval:
    """The root mean square of the biases. It is off by no more than that of their errors."""
    if not np.size(biases.value):
        return Interval()
    size, half = (math.sqrt(np.mean(v**2)) for v in (biases.value, biases.high - biases.value))
    return Interval(size, size - half, size + half).within(0)


def _entries(figures: dict[str, Interval]) -> Entries:
    return {key: value for name, one in figures.items() for key, value in one.entries(name).items()}
