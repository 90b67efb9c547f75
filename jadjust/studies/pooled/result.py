"""The studies of several networks, and the means of their figures."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jadjust.report.displayed import Displayed
from jadjust.studies.montecarlo import intervals
from jadjust.studies.montecarlo.intervals import Entries, Interval
from jadjust.studies.montecarlo.result import Study
from jadjust.studies.montecarlo.settings import StudySettings, outlier_count

_OF_ROWS = (
    "success_rate",
    "false_alarm_rate",
    "breakdown_rate",
    "failed_rate",
    "efficiency",
    "coverage",
    "relative_rmse",
)
_SAME_RMSE = 1e-6  # a smaller difference of relative RMSEs is rounding
_OF_DIFFERENCES = ("success_rate", "relative_rmse")


@dataclass(eq=False, repr=False)
class PooledStudy(Displayed):
    """The result of `study_many`. Each network counts the same in every mean.

    A figure `x` comes with `x_interval`, which holds the mean of these networks, and `x_between`,
    which holds that of all networks of their kind. `x_each` lists the networks' own values.

    Attributes:
        studies: The `Study` of each network, by its name.
        rows: The mean figures of each estimator in each scenario.
        differences: The mean paired differences between any two estimators, and on how many
            networks the first `wins` and `losses` by its RMSE.
        network_rows: The `rows` of all studies, with their `network` and `relative_rmse`.

    Example:
        >>> import jadjust as ja, numpy as np
        >>> def mean_of(count):
        ...     return ja.Problem(lambda x: x.repeat(count), np.zeros(count)), np.zeros(1)
        >>> result = ja.study_many([mean_of(5), mean_of(9)], estimators="ls", outliers=0)
        >>> list(result.studies), round(result.rows[0]["relative_rmse"], 1)
        (['network 1', 'network 2'], 1.0)
    """

    studies: dict[str, Study]
    _settings: StudySettings

    @cached_property
    def rows(self) -> list[Entries]:
        """The mean figures of each estimator in each scenario."""
        return [
            {"estimator": own[0]["estimator"], **scenario} | self._pooled(own, _OF_ROWS)
            for scenario, own in self._alike("rows")
        ]

    @cached_property
    def differences(self) -> list[Entries]:
        """The mean paired differences between any two estimators."""
        found = []
        for scenario, own in self._alike("differences"):
            _, low, high = _numbers(own, "relative_rmse")
            names = {key: own[0][key] for key in ("estimator", "versus")}
            counts = {
                "wins": int((high < -_SAME_RMSE).sum()),
                "losses": int((low > _SAME_RMSE).sum()),
            }
            found.append(names | scenario | counts | self._pooled(own, _OF_DIFFERENCES))
        return found

    @cached_property
    def network_rows(self) -> list[Entries]:
        """The rows of every network."""
        return [
            {"network": name} | _with_relative_rmse(row, study)
            for name, study in self.studies.items()
            for row in study.rows
        ]

    def to_dict(self) -> Entries:
        """What `jadjust study --each --json` writes."""
        each = [{"network": name} | study.to_dict() for name, study in self.studies.items()]
        return {
            "format": "jadjust-pooled",
            "version": 1,
            **{key: each[0][key] for key in ("seed", "settings", "versions")},
            "rows": self.rows,
            "differences": self.differences,
            "network_rows": self.network_rows,
            "studies": each,
        }

    def __repr__(self) -> str:
        return f"<PooledStudy of {len(self.studies)} networks, {self._settings.trials} trials each>"

    def _alike(self, section: str) -> Iterator[tuple[Entries, Sequence[Entries]]]:
        """Each scenario as it was asked for, with each network's record of an estimator or pair."""
        settings = self._settings
        asked = itertools.product(settings.outliers, settings.magnitudes)
        for outliers, (low, high) in dict.fromkeys(one if one[0] else (0, (0, 0)) for one in asked):
            scenario: Entries = {
                "outliers": outliers,
                "magnitude": (low + high) / 2,
                "magnitude_range": None if low == high else [low, high],
                "observation": None,
            }
            each = [_records(one, section, scenario, outliers) for one in self.studies.values()]
            yield from ((scenario, own) for own in zip(*each, strict=True))

    def _pooled(self, records: Sequence[Entries], names: Sequence[str]) -> Entries:
        found: Entries = {}
        for name in (*names, *self._settings.figures):
            values, *ends = _numbers(records, name)
            # The networks share their random numbers. The mean of the ends holds even so.
            mean, low, high = (float(np.mean(part)) for part in (values, *ends))
            spread = ((values - mean) ** 2).sum()
            half = intervals.mean(len(values), 0.0, spread, self._settings.confidence).high
            wider = mean - math.hypot(half, mean - low), mean + math.hypot(half, high - mean)
            between = Interval(mean, *wider)
            if "versus" not in records[0] and name in _OF_ROWS:
                between = between.within(
                    0, math.inf if name in ("efficiency", "relative_rmse") else 1
                )
            found |= Interval(mean, low, high).entries(name)
            found[f"{name}_between"] = between.entries(name)[f"{name}_interval"]
            found[f"{name}_each"] = [one[name] for one in records]
        return found


def _records(study: Study, section: str, scenario: Entries, outliers: float) -> list[Entries]:
    """A share of outliers is another number of them in each network."""
    population = study._experiment.sampler.planting.population
    wanted = scenario | {"outliers": outlier_count(outliers, population)}
    records = getattr(study, section)
    return [_with_relative_rmse(one, study) for one in records if wanted.items() <= one.items()]


def _with_relative_rmse(record: Entries, study: Study) -> Entries:
    """In units of the RMSE that theory gives least squares, so that networks can be compared."""
    deviations = study._experiment.subject.deviations
    unit = math.sqrt(np.mean(deviations**2)) if deviations.any() else math.nan
    return record | Interval(*_numbers([record], "rmse")[:, 0] / unit).entries("relative_rmse")


def _numbers(records: Sequence[Entries], name: str) -> np.ndarray:
    """The values, the lower ends and the upper ends, with NaN for what is not known."""
    values = np.array([one[name] for one in records], float)
    return np.vstack([values, np.array([one[f"{name}_interval"] for one in records], float).T])
