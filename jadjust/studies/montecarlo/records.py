"""From the sums of a study to the records of its result."""

import itertools
import math
from collections import defaultdict
from typing import Any

import numpy as np

from jadjust.engine.status import Status
from jadjust.studies.montecarlo import intervals
from jadjust.studies.montecarlo.experiment import (
    MEANS,
    MEASURES,
    NO_TRIAL,
    PAIRED,
    RATES,
    SHARES,
    Experiment,
    Tally,
)
from jadjust.studies.montecarlo.intervals import Entries, Interval, Paired


def rows(experiment: Experiment, tally: Tally) -> list[Entries]:
    """One for each scenario and estimator."""
    with np.errstate(all="ignore"):
        return [_row(experiment, tally, *at) for at in np.ndindex(tally["worst_trial"].shape)]


def differences(experiment: Experiment, tally: Tally) -> list[Entries]:
    """`estimator` less `versus`, on the same draws."""
    names = [one.name for one in experiment.settings.estimators]
    confidence, found = experiment.settings.confidence, []
    for scenario, pairs in zip(experiment.sampler.scenarios, tally["pairs"], strict=True):
        success, square_error, weight_loss = pairs
        for second, first in itertools.combinations(range(len(names)), 2):
            errors, losses = (Paired.of(m, first, second) for m in (square_error, weight_loss))
            with np.errstate(all="ignore"):
                figures = {
                    "success_rate": intervals.rate_difference(success, first, second, confidence),
                    "rmse": errors.difference_of_roots(confidence),
                    "good_weight_loss": losses.difference(confidence),
                }
            record = {"estimator": names[first], "versus": names[second], **scenario.to_dict()}
            found.append(record | {"both_solved": int(errors.trials)} | _entries(figures))
    return found


def breakdown_curves(found: list[dict[str, Any]], observations: int) -> list[Entries]:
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
    }


def _size_of(biases: Interval) -> Interval:
    """The root mean square of the biases. It is off by no more than that of their errors."""
    if not np.size(biases.value):
        return Interval()
    size, half = (math.sqrt(np.mean(v**2)) for v in (biases.value, biases.high - biases.value))
    return Interval(size, size - half, size + half).within(0)


def _entries(figures: dict[str, Interval]) -> Entries:
    return {key: value for name, one in figures.items() for key, value in one.entries(name).items()}
