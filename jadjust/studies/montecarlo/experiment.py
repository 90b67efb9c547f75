"""Runs chunks of trials, and reduces each to sums whose size does not depend on their number."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from jadjust import devices
from jadjust.arrays import Values
from jadjust.engine.batch.costs import Outlook, expecting
from jadjust.engine.fit import Fit
from jadjust.engine.jaxtools.dispatch import in_threads
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.reliability import w_critical
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.solve import calibrated
from jadjust.errors import quietly
from jadjust.studies.montecarlo import measures, per_trial, testability
from jadjust.studies.montecarlo.draws import Sampler, Spoiled
from jadjust.studies.montecarlo.measures import (
    MEASURES,
    PAIRED,
    STATUSES,
    ChunkSums,
    Criteria,
    TrialMeasures,
    Trials,
)
from jadjust.studies.montecarlo.own.estimators import EstimatorRunner, OwnEstimator
from jadjust.studies.montecarlo.own.figures import OwnFigures, TrialArrays
from jadjust.studies.montecarlo.per_trial import Columns, TrialNumbers
from jadjust.studies.montecarlo.settings import Method, StudySettings
from jadjust.studies.montecarlo.subject import Subject
from jadjust.studies.progress import ReportProgress

NO_TRIAL = np.iinfo(np.int64).max
_SIDE_BY_SIDE = 4  # adjustments of a chunk; each holds its results in memory
_ON_ACCELERATOR = 2  # the device works on one while the host prepares the other

Tally = dict[str, np.ndarray]
Adjust = Callable[[Values], Fit]


class Chunk(NamedTuple):
    tally: Tally
    columns: Columns | None  # of the per-trial table, if that is wanted


class _Simulated(NamedTuple):
    spoiled: Spoiled
    adjust: Adjust


class _Judged(NamedTuple):
    sums: ChunkSums
    measured: TrialMeasures
    figures: Values | None
    numbers: TrialNumbers | None


@dataclass(eq=False)
class Experiment:
    """All that a worker needs. `correlations` of the tests are there only for minimal biases."""

    subject: Subject
    settings: StudySettings
    sampler: Sampler
    correlations: np.ndarray | None
    keeps_trials: bool = False
    networks: int = 1  # in the whole study
    _has_begun = False

    @cached_property
    def adjusters(self) -> list[Adjust]:
        """One for each estimator."""
        return [self._adjuster(one.method) for one in self.settings.estimators]

    @cached_property
    def figures(self) -> OwnFigures | None:
        return OwnFigures(self.settings.figures, self.subject) if self.settings.figures else None

    @cached_property
    def _criteria(self) -> Criteria:
        return Criteria.of(self.subject, self.settings)

    def _adjuster(self, method: Method) -> Adjust:
        subject = self.subject
        if isinstance(method, OwnEstimator):
            (runner := EstimatorRunner(method, subject)).check()
            return runner
        robust = calibrated(method, subject.problem, subject.truth, subject.linearizer)
        return partial(subject.adjust, robust=robust)

    def empty(self) -> Tally:
        scenarios, estimators = len(self.sampler.scenarios), len(self.settings.estimators)
        each = (scenarios, estimators)
        tally = {
            "sums": np.zeros((*each, len(MEASURES), 2)),
            "pairs": np.zeros((scenarios, len(PAIRED), 4, estimators + 1, estimators + 1)),
            "errors": np.zeros((*each, 3, len(self.subject.deviations))),  # Σe, Σe², Σe⁴
            "statuses": np.zeros((*each, STATUSES), np.int64),
            "first_failed": np.full(each, NO_TRIAL),
            "worst_trial": np.full(each, NO_TRIAL),
            "worst_error": np.full(each, -1.0),
            "largest_test": np.zeros(testability.LARGEST_TEST.inner + 2, np.int64),
            "largest_tau": np.zeros(testability.LARGEST_TEST.inner + 2, np.int64),
        }
        if self.correlations is not None:
            rows, bins = len(self.correlations), testability.SHIFTS.inner + 2
            tally["shifts"] = np.zeros((rows, 2, bins), np.int64)
            tally["snooping_shifts"] = np.zeros((rows, bins), np.int64)
        if figures := len(self.settings.figures):
            tally["figures"] = np.zeros((scenarios, figures, 4, estimators, estimators))
        return tally

    def run(self, first: int, size: int, report: ReportProgress = lambda _: None) -> Chunk:
        """`report` is told the trials done so far, in fractions.

        The last chunk is adjusted at full size too, which saves compiling another program.
        """
        kept, scenarios = min(size, self.settings.trials - first), self.sampler.scenarios
        tally, trials, counted = self.empty(), range(first, first + size), np.arange(size) < kept
        clean = self.sampler.without_outliers(trials)

        def judge(job: _Simulated | None) -> _Judged | None:
            if job is None:
                return None
            fits = job.adjust(job.spoiled.observed)
            if job.spoiled.observed is clean:
                tally.update(self._histograms(fits, counted))
            return self._judged(job.spoiled, fits, counted)

        results = in_threads(judge, self._jobs(trials, clean), self._threads())
        with quietly(), expecting(self._outlook(size)), closing(results):
            baseline = next(results)
            assert baseline is not None
            numbers, estimators = [baseline.numbers], len(self.adjusters)
            for number in range(len(scenarios)):
                own = []
                for index in range(estimators):
                    own.append(next(results) or baseline)
                    _enter(tally, (number, index), first, jax.device_get(own[-1].sums))
                    report(first + kept * (number + (index + 1) / estimators) / len(scenarios))
                self._compare(tally, number, own, baseline, counted)
                numbers += [one.numbers for one in own]
        if not (each := [one for one in numbers if one is not None]):
            return Chunk(tally, None)
        return Chunk(
            tally, per_trial.columns(self.subject, self.settings, scenarios, trials[:kept], each)
        )

    def histograms(self, trials: range, size: int) -> Tally:
        """Those of least squares without outliers alone, for at most `size` trials."""
        clean = self.sampler.without_outliers(range(trials.start, trials.start + size))
        with expecting(self._outlook(size)):
            return self._histograms(self.subject.adjust(clean), np.arange(size) < len(trials))

    def _jobs(self, trials: range, clean: Values) -> Iterator[_Simulated | None]:
        """First the baseline, which None stands for wherever it comes again."""
        none = np.zeros((len(trials), 0))
        yield _Simulated(Spoiled(clean, none.astype(int), none), self.subject.adjust)
        for spoiled in self.sampler.with_outliers(trials, clean):
            for one, adjust in zip(self.settings.estimators, self.adjusters, strict=True):
                is_baseline = one.method is None and not spoiled.rows.size
                yield None if is_baseline else _Simulated(spoiled, adjust)

    def _threads(self) -> int:
        """Side by side, the estimators of the first chunk compile at the same time."""
        is_first, self._has_begun = not self._has_begun, True
        methods = (one.method for one in self.settings.estimators)
        if any(isinstance(method, OwnEstimator) and not method.jit for method in methods):
            return 1  # a user's plain Python need not be safe in threads
        if devices.is_accelerator():
            return _ON_ACCELERATOR
        return _SIDE_BY_SIDE if devices.cores() > 1 and is_first else 1

    def _outlook(self, size: int) -> Outlook:
        methods = (one.method for one in self.settings.estimators)
        return Outlook(
            repeats=len(self.sampler.scenarios) * self.settings.trials / size,
            problems=self.networks,
            estimators=tuple(method for method in methods if isinstance(method, Robust)),
        )

    def _judged(self, spoiled: Spoiled, fits: Fit, counted: np.ndarray) -> _Judged:
        subject, size, figures, numbers = self.subject, len(counted), None, None
        adjusted = Trials.of(subject, fits, self.settings.ellipses == "own")
        sums, measured = measures.judged(self._criteria, adjusted, spoiled.rows, counted)
        if self.figures is None and not self.keeps_trials:
            return _Judged(sums, measured, None, None)
        each = fits.residuals.reshape(size, -1), adjusted.factors.reshape(size, -1)
        if self.figures is not None:
            params = ParameterLayout.of(subject.truth).flatten(fits.params)
            planted = spoiled.each_observation(0.0)
            figures = self.figures(
                TrialArrays(params, spoiled.observed, *each, planted, fits.chi_square)
            )
        if self.keeps_trials:
            values = np.concatenate(
                [part for part in (measured.values, figures) if part is not None]
            )
            parts = fits.status, values.T, adjusted.errors, *each, spoiled.each_observation(np.nan)
            numbers = TrialNumbers(*map(np.asarray, parts))
        return _Judged(sums, measured, figures, numbers)

    def _compare(
        self, tally: Tally, scenario: int, own: list[_Judged], baseline: _Judged, counted: Values
    ) -> None:
        measured = [one.measured for one in (*own, baseline)]
        tally["pairs"][scenario] = measures.pair_sums(measured, counted)
        if self.figures is not None:
            figures = [one.figures for one in own if one.figures is not None]
            solved = [one.measured.solved for one in own]
            tally["figures"][scenario] = measures.figure_sums(figures, solved, self.figures.origins)

    def _histograms(self, fits: Fit, counted: np.ndarray) -> Tally:
        subject, limit = self.subject, w_critical(self.settings.alpha)
        if not subject.blunder_sigma.any():
            return {}
        sigmas = subject.sigma, subject.blunder_sigma
        tests = measures.Tests(subject.inverses, *sigmas, self.correlations, limit, subject.dof)
        found = measures.counted_tests(tests, fits.residuals, fits.chi_square, fits.status, counted)
        return dict(jax.device_get(found))


def merged(earlier: Tally, later: Tally) -> Tally:
    worse = later["worst_error"] > earlier["worst_error"]
    picked = {
        name: np.where(worse, later[name], earlier[name]) for name in ("worst_error", "worst_trial")
    }
    picked["first_failed"] = np.minimum(earlier["first_failed"], later["first_failed"])
    return {name: picked[name] if name in picked else earlier[name] + later[name] for name in later}


def _enter(tally: Tally, at: tuple[int, int], first: int, sums: ChunkSums) -> None:
    tally["sums"][at], tally["errors"][at], tally["statuses"][at] = sums[:3]
    if sums.statuses[1:].any():
        tally["first_failed"][at] = first + sums.first_failed
    if sums.statuses[0]:
        tally["worst_error"][at] = sums.worst_error
        tally["worst_trial"][at] = first + sums.worst_trial
