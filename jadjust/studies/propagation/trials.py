"""Draws observations about the adjusted ones and adjusts them, a chunk at a time."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jadjust.engine.batch.costs import Outlook, expecting
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.status import Status
from jadjust.studies.montecarlo.own.draws import NoiseFunction, OwnNoise
from jadjust.studies.montecarlo.subject import Subject
from jadjust.studies.progress import ReportProgress
from jadjust.studies.propagation.quantity import DerivedQuantity

# A chunk's observations take 16 MB, unless that would leave it too few trials to vectorize.
VALUES_AT_ONCE, _FEWEST_AT_ONCE = 2**21, 64
# Nothing shows how much memory the user's function needs for a trial.
_MOST_AT_ONCE = 2**15


class VarianceFactor(NamedTuple):
    """What multiplies the stated variances. One that was estimated has degrees of freedom."""

    value: float = 1.0
    dof: int | None = None

    def roots(self, random: np.random.Generator, trials: int) -> np.ndarray:
        """One for each trial. They make normal noise Student's, as an estimated sigma requires."""
        if self.dof is None:
            return np.full(trials, np.sqrt(self.value))
        return np.sqrt(self.value * self.dof / random.chisquare(self.dof, trials))


class DrawSettings(NamedTuple):
    trials: int
    seed: int
    noise: NoiseFunction | None
    factor: VarianceFactor


class PropagatedSample(NamedTuple):
    samples: np.ndarray  # (kept trials, components)
    failures: dict[str, int]  # the adjustments that failed, by status
    not_finite: int  # of the others, those in which the function is not finite


def simulate(
    subject: Subject,
    quantity: DerivedQuantity,
    robust: Robust | None,
    draws: DrawSettings,
    report: ReportProgress,
) -> PropagatedSample:
    widest = max(len(subject.exact), len(quantity.value))
    chunks = -(-draws.trials // min(max(VALUES_AT_ONCE // widest, _FEWEST_AT_ONCE), _MOST_AT_ONCE))
    size = -(-draws.trials // chunks)  # the same for all, so that they share their programs
    samples, kept = np.empty((draws.trials, len(quantity.value))), 0
    failures: Counter[str] = Counter()
    flatten = ParameterLayout.of(subject.truth).flatten
    errors = _standardized_errors(draws, size, len(subject.exact))
    for first, unit in zip(range(0, draws.trials, size), errors, strict=False):
        with expecting(Outlook(repeats=chunks)):
            fits = subject.adjust(subject.exact + subject.coloured(unit), robust)
        status = np.asarray(fits.status)[: draws.trials - first]
        values = quantity.at(np.asarray(flatten(fits.params)))[: len(status)]
        converged = status == int(Status.CONVERGED)
        failures.update(Status(code).label for code in status[~converged].tolist())
        values = values[converged & np.isfinite(values).all(axis=1)]
        samples[kept : kept + len(values)] = values
        kept += len(values)
        report(first + len(status))
    return PropagatedSample(samples[:kept], dict(failures), draws.trials - kept - failures.total())


def _standardized_errors(draws: DrawSettings, size: int, observations: int) -> Iterator[np.ndarray]:
    """Chunks without end. A trial's numbers do not depend on the size of the chunks."""
    of_noise, of_factor = np.random.SeedSequence(draws.seed).spawn(2)
    random, for_factor = np.random.default_rng(of_noise), np.random.default_rng(of_factor)
    if (own := None if draws.noise is None else OwnNoise(draws.noise)) is not None:
        own.check(observations)
    for first in itertools.count(0, size):
        if own is None:
            unit = random.standard_normal((size, observations))
        else:
            trials = range(first, first + size)
            unit = np.array(own.draw(of_noise.generate_state(2), trials, observations))
        unit *= draws.factor.roots(for_factor, size)[:, None]
        yield unit
