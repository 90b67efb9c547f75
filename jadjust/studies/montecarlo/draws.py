"""The random numbers of a run of trials. A trial's depend only on the seed and its index."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jadjust.studies.montecarlo.noise import Noise
from jadjust.studies.montecarlo.settings import Scenario
from jadjust.studies.montecarlo.subject import Subject

# Trials are drawn in blocks with a generator each. Changing this changes every study's draws.
_BLOCK = 256
_NOISE, _OUTLIERS = 0, 1


class Source(NamedTuple):
    seed: int
    noise: Noise
    signs: str


class Simulated(NamedTuple):
    observed: np.ndarray
    places: np.ndarray
    sizes: np.ndarray


class Draws(NamedTuple):
    noise: np.ndarray  # (trials, n), in sigmas, before the problem's own correlations
    places: np.ndarray  # (trials, most outliers): the start of a shuffle of the rows
    signs: np.ndarray
    shares: np.ndarray  # of the way through a range of magnitudes

    def outliers(self, scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a scenario's outliers, and their signed sizes in sigmas."""
        places, signs, shares = (values[:, : scenario.outliers] for values in self[1:])
        if scenario.observation is not None:
            places = np.where(places == scenario.observation, places[:, :1], places)
            places[:, 0] = scenario.observation
        return places, signs * (scenario.low + (scenario.high - scenario.low) * shares)


def simulate(
    source: Source, subject: Subject, scenarios: Sequence[Scenario], trials: range
) -> tuple[np.ndarray, Iterator[Simulated]]:
    """The observations without outliers, and then those of each scenario."""
    draws = draw(source, subject, trials, max(scenario.outliers for scenario in scenarios))
    clean = subject.exact + subject.coloured(draws.noise)

    def spoiled(scenario: Scenario) -> Simulated:
        observed, (places, sizes) = clean.copy(), draws.outliers(scenario)
        observed[np.arange(len(clean))[:, None], places] += sizes * subject.sigma[places]
        return Simulated(observed, places, sizes)

    return clean, map(spoiled, scenarios)


def draw(source: Source, subject: Subject, trials: range, most: int) -> Draws:
    """With a larger `most`, the first outliers of each trial stay the same."""

    def blocks(stream: int, make: Callable[[np.random.Generator], np.ndarray]) -> np.ndarray:
        numbers = range(trials.start // _BLOCK, (trials.stop - 1) // _BLOCK + 1)
        seeds = (np.random.SeedSequence(source.seed, spawn_key=(stream, n)) for n in numbers)
        made = np.concatenate([make(np.random.Generator(np.random.PCG64(s))) for s in seeds])
        return made[trials.start % _BLOCK :][: len(trials)]

    noise = blocks(_NOISE, lambda random: source.noise.draw(random, (_BLOCK, len(subject.exact))))
    even = blocks(_OUTLIERS, lambda random: random.random((most, 3, _BLOCK)).T)
    signs = np.where((even[:, 1] < 0.5) & (source.signs == "random"), -1.0, 1.0)
    return Draws(noise, _shuffled(subject.present, even[:, 0]), signs, even[:, 2])


def _shuffled(rows: np.ndarray, even: np.ndarray) -> np.ndarray:
    """The first steps of a Fisher-Yates shuffle for each trial."""
    trials, steps = even.shape
    order, each = np.tile(rows.astype(np.int32), (trials, 1)), np.arange(trials)
    for step in range(steps):
        other = step + (even[:, step] * (len(rows) - step)).astype(int)
        order[each, step], order[each, other] = order[each, other], order[each, step]
    return order[:, :steps].copy()
