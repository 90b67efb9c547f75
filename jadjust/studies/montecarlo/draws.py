"""Simulated observations. A trial's random numbers depend only on the seed and its index."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from jadjust.arrays import Scalar, Values, array_module
from jadjust.errors import InputError
from jadjust.studies.montecarlo.settings import Noise, Scenario
from jadjust.studies.montecarlo.subject import Subject

# Trials are drawn in blocks with a generator each. Changing this changes every study's draws.
_BLOCK = 256
NOISE, OUTLIERS = 0, 1  # the two independent streams of a seed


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

    def unit_noise(self, trials: range) -> Values:
        """(trials, n), in sigmas, before the problem's own correlations."""
        shape = _BLOCK, len(self.subject.exact)
        return self._in_blocks(NOISE, trials, lambda random: self.noise.draw(random, shape))

    def without_outliers(self, trials: range) -> Values:
        return self.subject.exact + self.subject.coloured(self.unit_noise(trials))

    def with_outliers(
        self, trials: range, clean: Values
    ) -> Iterator[tuple[Values, Values, Values]]:
        """For each scenario: `clean` with outliers, their rows, and their sizes in sigmas."""
        shape = self._most, 3, _BLOCK  # for each outlier: its row, its sign and its size
        even = self._in_blocks(OUTLIERS, trials, lambda random: random.random(shape).T)
        order = _shuffled(self.subject.present, even[:, 0])
        for count, low, high, first_row in self.scenarios:
            row = -1 if first_row is None else first_row
            rows, sizes = planted(order[:, :count], even[..., :count], low, high, row, self.signs)
            observed = np.array(clean)
            observed[np.arange(len(clean))[:, None], rows] += sizes * self.subject.sigma[rows]
            yield observed, rows, sizes

    def _in_blocks(
        self, stream: int, trials: range, make: Callable[[np.random.Generator], Values]
    ) -> np.ndarray:
        numbers = range(trials.start // _BLOCK, (trials.stop - 1) // _BLOCK + 1)
        seeds = (np.random.SeedSequence(self.seed, spawn_key=(stream, n)) for n in numbers)
        made = np.concatenate([make(np.random.Generator(np.random.PCG64(s))) for s in seeds])
        return made[trials.start % _BLOCK :][: len(trials)]


def planted(
    order: Values, even: Values, low: Scalar, high: Scalar, first_row: int | Values, signs: str
) -> tuple[Values, Values]:
    """The rows of the outliers, and their sizes in sigmas. A `first_row` of -1 is random too."""
    xp = array_module(order)
    is_first = (xp.arange(order.shape[1])[None] == 0) & (first_row >= 0)
    rows = xp.where(is_first, first_row, xp.where(order == first_row, order[:, :1], order))
    sign = xp.where((even[:, 1] < 0.5) & (signs == "random"), -1.0, 1.0)
    return rows, sign * (low + (high - low) * even[:, 2])


def _shuffled(rows: np.ndarray, even: np.ndarray) -> np.ndarray:
    """The first steps of a Fisher-Yates shuffle for each trial."""
    trials, steps = even.shape
    order, each = np.tile(rows.astype(np.int32), (trials, 1)), np.arange(trials)
    for step in range(steps):
        other = step + (even[:, step] * (len(rows) - step)).astype(int)
        order[each, step], order[each, other] = order[each, other], order[each, step]
    return order[:, :steps].copy()
