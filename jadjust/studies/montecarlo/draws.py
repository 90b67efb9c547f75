"""Simulated observations. A trial's random numbers depend only on the seed and its index."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from jadjust.errors import InputError
from jadjust.studies.montecarlo.settings import Noise, Scenario
from jadjust.studies.montecarlo.subject import Subject

# Trials are drawn in blocks with a generator each. Changing this changes every study's draws.
_BLOCK = 256
_NOISE, _OUTLIERS = 0, 1  # the two independent streams of a seed


@dataclass(eq=False)
class Sampler:
    """Draws the trials of a subject. All scenarios share the noise and their first outliers."""

    subject: Subject
    scenarios: list[Scenario]
    seed: int
    noise: Noise
    signs: str = "random"

    def __post_init__(self) -> None:
        self._most = max(scenario.outliers for scenario in self.scenarios)
        if self._most > (count := len(self.subject.present)):
            raise InputError(f"{self._most} outliers do not fit into {count} observations")

    def unit_noise(self, trials: range) -> np.ndarray:
        """(trials, n), in sigmas, before the problem's own correlations."""
        shape = _BLOCK, len(self.subject.exact)
        return self._in_blocks(_NOISE, trials, lambda random: self.noise.draw(random, shape))

    def without_outliers(self, trials: range) -> np.ndarray:
        return self.subject.exact + self.subject.coloured(self.unit_noise(trials))

    def with_outliers(
        self, trials: range, clean: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each scenario: `clean` with outliers, their rows, and their sizes in sigmas."""
        shape = self._most, 3, _BLOCK  # for each outlier: its row, its sign and its size
        even = self._in_blocks(_OUTLIERS, trials, lambda random: random.random(shape).T)
        order = _shuffled(self.subject.present, even[:, 0])
        signs = np.where((even[:, 1] < 0.5) & (self.signs == "random"), -1.0, 1.0)
        for count, low, high, first_row in self.scenarios:
            rows = order[:, :count]
            if first_row is not None:
                rows = np.where(rows == first_row, rows[:, :1], rows)
                rows[:, 0] = first_row
            sizes = signs[:, :count] * (low + (high - low) * even[:, 2, :count])
            observed = clean.copy()
            observed[np.arange(len(clean))[:, None], rows] += sizes * self.subject.sigma[rows]
            yield observed, rows, sizes

    def _in_blocks(
        self, stream: int, trials: range, make: Callable[[np.random.Generator], np.ndarray]
    ) -> np.ndarray:
        numbers = range(trials.start // _BLOCK, (trials.stop - 1) // _BLOCK + 1)
        seeds = (np.random.SeedSequence(self.seed, spawn_key=(stream, n)) for n in numbers)
        made = np.concatenate([make(np.random.Generator(np.random.PCG64(s))) for s in seeds])
        return made[trials.start % _BLOCK :][: len(trials)]


def _shuffled(rows: np.ndarray, even: np.ndarray) -> np.ndarray:
    """The first steps of a Fisher-Yates shuffle for each trial."""
    trials, steps = even.shape
    order, each = np.tile(rows.astype(np.int32), (trials, 1)), np.arange(trials)
    for step in range(steps):
        other = step + (even[:, step] * (len(rows) - step)).astype(int)
        order[each, step], order[each, other] = order[each, other], order[each, step]
    return order[:, :steps].copy()
