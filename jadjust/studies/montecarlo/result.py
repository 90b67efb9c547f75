"""The result of a study, and the replay of one of its trials."""

import platform
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jadjust import __version__
from jadjust.engine.status import Status
from jadjust.report.displayed import Displayed
from jadjust.studies.arguments import whole
from jadjust.studies.montecarlo import records, testability
from jadjust.studies.montecarlo.experiment import Experiment, Tally
from jadjust.studies.montecarlo.intervals import Entries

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
        critical_values: Those of the largest |w| of least squares without outliers.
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
        return records.rows(self._experiment, self._tally)

    @cached_property
    def differences(self) -> list[dict[str, Any]]:
        """The paired differences between any two estimators."""
        return records.differences(self._experiment, self._tally)

    @cached_property
    def breakdown(self) -> list[dict[str, Any]]:
        """The breakdown rate against the number of outliers, if several numbers were tried."""
        return records.breakdown_curves(self.rows, len(self._experiment.subject.present))

    @cached_property
    def critical_values(self) -> list[dict[str, Any]]:
        """The critical values of the largest |w| of least squares without outliers."""
        return testability.critical_values(self._tally["largest_test"], self._experiment.settings)

    @cached_property
    def observations(self) -> list[dict[str, Any]]:
        """Each observation's redundancy and minimal biases."""
        subject, settings = self._experiment.subject, self._experiment.settings
        return testability.observation_rows(subject, settings, self._tally.get("shifts"))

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
            "backend": jax.default_backend(),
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
        for name, robust, _ in settings.estimators:
            fits = subject.adjust(observed, robust)
            errors, factors = subject.errors(fits)[0], np.ravel(fits.weight_factors)
            excluded = subject.present[factors[subject.present] < settings.excluded_below]
            found.append(
                {
                    "trial": trial,
                    "estimator": name,
                    **scenario.to_dict(),
                    "status": Status(np.asarray(fits.status)[0]).label,
                    "planted": places[0].tolist(),
                    "planted_sigmas": sizes[0].tolist(),
                    "excluded": excluded.tolist(),
                    "rmse": float(np.sqrt(np.mean(errors**2))) if len(errors) else None,
                    "errors": errors.tolist(),
                    "observed": observed[0].tolist(),
                    "weight_factors": factors.tolist(),
                }
            )
    return found
