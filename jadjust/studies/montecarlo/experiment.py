"""Runs chunks of trials, and reduces each to sums whose size does not depend on their number."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jadjust.devices import cores
from jadjust.engine.batch.costs import Outlook, expecting
from jadjust.engine.fit import Fit
from jadjust.engine.jaxtools.dispatch import in_threads
from jadjust.engine.reliability import ellipse_scale, w_critical
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.status import Status
from jadjust.errors import quietly
from jadjust.studies.montecarlo import testability
from jadjust.studies.montecarlo.draws import Sampler
from jadjust.studies.montecarlo.settings import StudySettings
from jadjust.studies.montecarlo.subject import Subject, region_covariances
from jadjust.studies.progress import ReportProgress

# Rates are taken over all trials; the other measures exist only for those that converged.
RATES = ("success", "missed", "wrong", "extra", "false_alarm", "breakdown")
SHARES = ("coverage", "good_excluded", "good_weight_loss")
MEANS = ("chi_square", "iterations", "reweightings")
MEASURES = (*RATES, *SHARES, *MEANS, "square_error")
# These are also summed for each pair of estimators. The last "estimator" is the baseline.
PAIRED = ("success", "square_error", "good_weight_loss")
NO_TRIAL = np.iinfo(np.int64).max
_STATUSES = 16  # more than there are, so that a new one leaves checkpoints readable
_SIDE_BY_SIDE = 4  # adjustments of a chunk; each holds its results in memory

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
            "statuses": np.zeros((*each, _STATUSES), np.int64),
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
        tally, trials = self.empty(), range(first, first + size)
        clean = self.sampler.without_outliers(trials)
        scenarios = len(self.sampler.scenarios)

        def jobs() -> Iterator[_Trials | None]:
            """First the baseline, which None stands for wherever it comes again."""
            yield _Trials(clean, np.zeros((size, 0), int), None)
            for observed, places, _ in self.sampler.with_outliers(trials, clean):
                for _, robust, _ in estimators:
                    is_baseline = robust is None and not places.size
                    yield None if is_baseline else _Trials(observed, places, robust)

        def judge(job: _Trials | None) -> _Judged | None:
            if job is None:
                return None
            fits = self.subject.adjust(job.observed, job.robust)
            if job.observed is clean:
                self._count_tests(tally, fits, kept)
            return self._judge(fits, job.places, kept)

        # Side by side, the estimators of the first chunk compile at the same time.
        threads = _SIDE_BY_SIDE if cores() > 1 and not self._has_begun else 1
        self._has_begun = True
        outlook = Outlook(
            repeats=scenarios * self.settings.trials / size,
            estimators=tuple(robust for _, robust, _ in estimators if robust is not None),
        )
        with quietly(), expecting(outlook), closing(in_threads(judge, jobs(), threads)) as results:
            baseline = next(results)
            assert baseline is not None
            for number in range(scenarios):
                judged = []
                for index in range(len(estimators)):
                    judged.append(next(results) or baseline)
                    _add_up(tally, (number, index), first, judged[-1])
                    report(first + kept * (number + (index + 1) / len(estimators)) / scenarios)
                    judged[-1] = judged[-1]._replace(errors=baseline.errors)  # frees the memory
                _add_pairs(tally["pairs"][number], [*judged, baseline])
        return tally

    def _count_tests(self, tally: Tally, plain: Fit, kept: int) -> None:
        if not self.subject.blunder_sigma.any():
            return
        residuals = np.reshape(np.asarray(plain.residuals), (len(plain.status), -1))[:kept]
        residuals = residuals[np.asarray(plain.status)[:kept] == 0]
        tests = -self.subject.weighted(residuals) * self.subject.blunder_sigma
        tally["largest_test"] += testability.LARGEST_TEST.counts(abs(tests).max(1))
        if self.correlations is not None:
            limit = w_critical(self.settings.alpha)
            tally["shifts"] += testability.shift_counts(tests, self.correlations, limit)

    def _judge(self, fits: Fit, places: np.ndarray, kept: int) -> "_Judged":
        """The measures of the first `kept` trials, whose outliers are in the rows `places`."""
        status = np.asarray(fits.status)[:kept]
        solved = status == Status.CONVERGED
        errors = np.asarray(self.subject.errors(fits))[:kept]
        errors[~solved] = 0
        factors = np.asarray(fits.weight_factors).reshape(len(fits.status), -1)[:kept]
        limits = self.settings.breakdown_sigmas * self.subject.error_scale
        values = {
            **self._exclusions(factors, places[:kept]),
            "breakdown": (abs(errors) > limits).any(1),
            "coverage": self._coverage(fits, errors),
            "square_error": np.einsum("ij,ij->i", errors, errors) / max(errors.shape[1], 1),
            **{name: np.asarray(getattr(fits, name))[:kept] for name in MEANS},
        }
        measures = [np.where(solved, values[name], float(name == "breakdown")) for name in MEASURES]
        return _Judged(status, np.array(measures), errors)

    def _exclusions(self, factors: np.ndarray, places: np.ndarray) -> dict[str, np.ndarray]:
        """What the weight factors did to the outliers, and to the good observations."""
        subject, limit = self.subject, self.settings.excluded_below
        planted = np.take_along_axis(factors, places, axis=1)
        good, missing = len(subject.present) - places.shape[1], np.isnan(subject.exact).sum()
        caught = (planted < limit).sum(1)
        lost = np.count_nonzero(factors < limit, axis=1) - caught - missing
        all_caught = caught == places.shape[1]
        return {
            "success": all_caught & (lost == 0),
            "missed": ~all_caught & (lost == 0),
            "wrong": ~all_caught & (lost > 0),
            "extra": all_caught & (lost > 0),
            "false_alarm": lost > 0,
            "good_excluded": lost / max(good, 1),
            "good_weight_loss": (good - factors.sum(1) + planted.sum(1)) / max(good, 1),
        }

    def _coverage(self, fits: Fit, errors: np.ndarray) -> np.ndarray:
        """The share of each trial's confidence regions that hold the truth."""
        pairs, regions = self.subject.pairs, self.subject.regions[None]
        if self.settings.ellipses == "own":
            regions = region_covariances(fits, pairs)[: len(errors)]
        confidence = self.settings.confidence
        # An interval's error stands twice in its pair.
        interval = 2 * w_critical(1 - confidence) ** 2
        limit = np.where(pairs[:, 0] == pairs[:, 1], interval, ellipse_scale(confidence) ** 2)
        xx, xy, yy = regions[..., 0, 0], regions[..., 0, 1], regions[..., 1, 1]
        x, y = errors[:, pairs[:, 0]], errors[:, pairs[:, 1]]
        inside = (yy * x - 2 * xy * y) * x + xx * y * y <= limit * (xx * yy - xy**2)
        return np.count_nonzero(inside, axis=1) / max(len(pairs), 1)


class _Trials(NamedTuple):
    observed: np.ndarray
    places: np.ndarray  # the rows of their outliers
    robust: Robust | None


class _Judged(NamedTuple):
    status: np.ndarray
    measures: np.ndarray  # (MEASURES, trials)
    errors: np.ndarray


def merged(earlier: Tally, later: Tally) -> Tally:
    worse = later["worst_error"] > earlier["worst_error"]
    picked = {
        name: np.where(worse, later[name], earlier[name]) for name in ("worst_error", "worst_trial")
    }
    picked["first_failed"] = np.minimum(earlier["first_failed"], later["first_failed"])
    return {name: picked[name] if name in picked else earlier[name] + later[name] for name in later}


def _add_up(tally: Tally, at: tuple[int, int], first: int, judged: _Judged) -> None:
    status, measures, errors = judged
    squares = errors**2
    tally["sums"][at] = np.column_stack([measures.sum(1), (measures**2).sum(1)])
    tally["errors"][at] = errors.sum(0), squares.sum(0), np.einsum("ij,ij->j", squares, squares)
    tally["statuses"][at] = np.bincount(status, minlength=_STATUSES)
    if status.any():
        tally["first_failed"][at] = first + np.argmax(status != 0)
    if not status.all():
        size = np.where(status == 0, measures[MEASURES.index("square_error")], -1.0)
        tally["worst_error"][at], tally["worst_trial"][at] = size.max(), first + size.argmax()


def _add_pairs(pairs: np.ndarray, judged: list[_Judged]) -> None:
    solved = np.array([one.status == 0 for one in judged], float)
    for moments, name in zip(pairs, PAIRED, strict=True):
        values = np.array([one.measures[MEASURES.index(name)] for one in judged])
        counts = np.ones_like(solved) if name in RATES else solved
        factors = (counts, counts), (values, counts), (values**2, counts), (values, values)
        moments[:] = [np.einsum("it,jt->ij", *two) for two in factors]
