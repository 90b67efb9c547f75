"""The table that has a row for each trial, scenario and estimator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jadjust.engine.status import Status
from jadjust.studies.montecarlo.measures import MEASURES, RATES
from jadjust.studies.montecarlo.settings import Scenario, StudySettings
from jadjust.studies.montecarlo.subject import Subject

Columns = dict[str, np.ndarray]
HEAD = ("trial", "row", "estimator", "outliers", "magnitude", "observation", "status")


class TrialNumbers(NamedTuple):
    """Of one estimator in one scenario, with the trials on the first axis."""

    status: np.ndarray
    measures: np.ndarray  # the built-in ones, then the user's figures
    errors: np.ndarray
    residuals: np.ndarray
    factors: np.ndarray
    planted: np.ndarray  # NaN where there is no outlier


def width(subject: Subject, settings: StudySettings) -> int:
    """How many numbers a row of the table holds."""
    measures = len(HEAD) + len(MEASURES) + len(settings.figures)
    return measures + len(subject.deviations) + 3 * len(subject.exact)


def columns(
    subject: Subject,
    settings: StudySettings,
    scenarios: Sequence[Scenario],
    trials: range,
    numbers: Sequence[TrialNumbers],
) -> Columns:
    """Trial after trial. `numbers` has the baseline first, and then follows the study's rows."""
    baseline, *rows = (TrialNumbers(*(part[: len(trials)] for part in one)) for one in numbers)
    found = TrialNumbers(
        *(np.stack(parts, 1).reshape(-1, *parts[0].shape[1:]) for parts in zip(*rows, strict=True))
    )
    table = _head(settings, scenarios, trials, found.status)
    solved = (found.status == Status.CONVERGED)[:, None]
    measures = zip((*MEASURES, *settings.figures), found.measures.T, strict=True)
    for name, values in measures:
        table[name] = values > 0 if name in RATES else np.where(solved[:, 0], values, np.nan)
    own = baseline.measures[:, MEASURES.index("square_error")]
    own = np.where(baseline.status == Status.CONVERGED, own, np.nan)
    table["baseline_square_error"] = own.repeat(len(rows))
    present = subject.present
    for kind, names, values in (
        ("error", subject.names.parameters, np.where(solved, found.errors, np.nan)),
        ("residual", present, np.where(solved, found.residuals[:, present], np.nan)),
        ("weight", present, np.where(solved, found.factors[:, present], np.nan)),
        ("planted", present, found.planted[:, present]),
    ):
        table |= {f"{kind} {name}": own for name, own in zip(names, values.T, strict=True)}
    return table


def _head(
    settings: StudySettings, scenarios: Sequence[Scenario], trials: range, status: np.ndarray
) -> Columns:
    names = np.array([one.name for one in settings.estimators], object)
    row = np.tile(np.arange(len(scenarios) * len(names)), len(trials))
    scenario, estimator = np.divmod(row, len(names))
    described = [one.to_dict() for one in scenarios]
    of_scenario = (
        np.array([one[key] for one in described], kind)[scenario]
        for key, kind in (("outliers", int), ("magnitude", float), ("observation", float))
    )
    labels = np.array([one.label for one in Status], object)
    trial = np.array(trials).repeat(len(scenarios) * len(names))
    return dict(
        zip(HEAD, (trial, row, names[estimator], *of_scenario, labels[status]), strict=True)
    )
