"""Draws observations about the adjusted ones and adjusts them, a chunk at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadjust.engine.batch.costs import Outlook, expecting
from jadjust.engine.jaxtools.closures import Closure, capture
from jadjust.engine.jaxtools.compiling import Effort, effort, program
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.status import Status
from jadjust.errors import InputError
from jadjust.studies.montecarlo.subject import Subject
from jadjust.studies.progress import ReportProgress
from jadjust.studies.propagation.quantity import DerivedQuantity

NoiseFunction = Callable[[Array, tuple[int, ...]], ArrayLike]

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
    own = None if draws.noise is None else _captured(draws.noise, observations)
    while True:
        if own is None:
            unit = random.standard_normal((size, observations))
        else:
            keys = random.integers(2**32, size=(size, 2), dtype=np.uint32)
            with effort(Effort.MEDIUM):
                unit = np.array(_own_noise(own, keys))
            # The solver would take a NaN for a missing observation, and say nothing.
            if not np.isfinite(unit).all():
                raise InputError("noise gave NaN or infinity; it must give finite errors")
        unit *= draws.factor.roots(for_factor, size)[:, None]
        yield unit


def _captured(noise: NoiseFunction, observations: int) -> Closure:
    shape = (observations,)
    if not callable(noise):
        raise InputError(
            f"noise must be a function noise(key, shape), such as jax.random.normal, not {noise!r}"
        )

    def of_one_trial(words: Array) -> Array:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return jnp.asarray(noise(key, shape), float)

    closure = capture(of_one_trial, "noise(key, shape)", np.zeros(2, np.uint32))
    if closure.trace.shape != shape:
        raise InputError(
            f"noise(key, shape) must return the shape {shape} that it is given, one error for "
            f"each observation, not {closure.trace.shape}"
        )
    return closure


@program()
def _own_noise(noise: Closure, keys: np.ndarray) -> Array:
    return jnp.asarray(jax.vmap(noise)(keys))
