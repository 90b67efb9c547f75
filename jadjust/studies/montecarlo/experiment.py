"""Runs chunks of trials, and reduces each to sums whose size does not depend on their number."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jadjust import devices
from jadjust.arrays import Values
from jadjust.engine.batch.costs import Outlook, expecting
from jadjust.engine.jaxtools.dispatch import in_threads
from jadjust.engine.reliability import w_critical
from jadjust.engine.robust.estimators import Robust
from jadjust.errors import quietly
from jadjust.studies.montecarlo import measures, testability
from jadjust.studies.montecarlo.draws import Sampler
from jadjust.studies.montecarlo.measures import (
    MEASURES,
    PAIRED,
    STATUSES,
    ChunkSums,
    Criteria,
    ForPairs,
    Trials,
)
from jadjust.studies.montecarlo.settings import StudySettings
from jadjust.studies.montecarlo.subject import Subject
from jadjust.studies.progress import ReportProgress

NO_TRIAL = np.iinfo(np.int64).max
_SIDE_BY_SIDE = 4  # adjustments of a chunk; each holds its results in memory
_ON_ACCELERATOR = 2  # the device works on one while the host prepares the other

Tally = dict[str, np.ndarray]


@dataclass(eq=False)
class Experiment:
    """All that a worker needs. `correlations` of the tests are there only for minimal biases."""

    subject: Subject
    settings: StudySettings
    sampler: Sampler
    correlations: np.ndarray | None
    _has_begun = False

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
        }
        if self.correlations is not None:
            shape = (len(self.correlations), 2, testability.SHIFTS.inner + 2)
            tally["shifts"] = np.zeros(shape, np.int64)
        return tally

    def run(self, first: int, size: int, report: ReportProgress = lambda _: None) -> Tally:
        """`report` is told the trials done so far, in fractions.

        The last chunk is adjusted at full size too, which saves compiling another program.
        """
        kept, estimators = min(size, self.settings.trials - first), self.settings.estimators
        tally, trials, counted = self.empty(), range(first, first + size), np.arange(size) < kept
        clean = self.sampler.without_outliers(trials)
        scenarios, criteria = len(self.sampler.scenarios), Criteria.of(self.subject, self.settings)

        def jobs() -> Iterator[_Simulated | None]:
            """First the baseline, which None stands for wherever it comes again."""
            yield _Simulated(clean, np.zeros((size, 0), int), None)
            for observed, places, _ in self.sampler.with_outliers(trials, clean):
                for _, robust, _ in estimators:
                    is_baseline = robust is None and not places.size
                    yield None if is_baseline else _Simulated(observed, places, robust)

        def judge(job: _Simulated | None) -> tuple[ChunkSums, ForPairs] | None:
            if job is None:
                return None
            fits = self.subject.adjust(job.observed, job.robust)
            if job.observed is clean and self.subject.blunder_sigma.any():
                counts = measures.counted_tests(self._tests, fits.residuals, fits.status, counted)
                tally.update(jax.device_get(counts))
            adjusted = Trials.of(self.subject, fits, self.settings.ellipses == "own")
            return measures.judged(criteria, adjusted, job.places, counted)

        # Side by side, the estimators of the first chunk compile at the same time.
        threads = _SIDE_BY_SIDE if devices.cores() > 1 and not self._has_begun else 1
        if devices.is_accelerator():
            threads = _ON_ACCELERATOR
        self._has_begun = True
        outlook = Outlook(
            repeats=scenarios * self.settings.trials / size,
            estimators=tuple(robust for _, robust, _ in estimators if robust is not None),
        )
        with quietly(), expecting(outlook), closing(in_threads(judge, jobs(), threads)) as results:
            baseline = next(results)
            assert baseline is not None
            for number in range(scenarios):
                paired = []
                for index in range(len(estimators)):
                    sums, for_pairs = next(results) or baseline
                    _enter(tally, (number, index), first, jax.device_get(sums))
                    report(first + kept * (number + (index + 1) / len(estimators)) / scenarios)
                    paired.append(for_pairs)
                tally["pairs"][number] = measures.pair_sums([*paired, baseline[1]], counted)
        return tally

    @property
    def _tests(self) -> measures.Tests:
        subject, limit = self.subject, w_critical(self.settings.alpha)
        sigmas = subject.sigma, subject.blunder_sigma
        return measures.Tests(subject.inverses, *sigmas, self.correlations, limit)


class _Simulated(NamedTuple):
    observed: Values
    places: Values  # the rows of its outliers
    robust: Robust | None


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
