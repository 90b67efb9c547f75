"""Simulated observations. A trial's random numbers depend only on the seed and its index."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jadjust.arrays import Values, array_module
from jadjust.engine.equations.vectors import vectors_in
from jadjust.errors import InputError
from jadjust.studies.montecarlo.noise import Noise
from jadjust.studies.montecarlo.own.draws import OwnNoise, OwnOutliers, seed_words
from jadjust.studies.montecarlo.settings import Scenario, StudySettings
from jadjust.studies.montecarlo.subject import Subject

# Trials are drawn in blocks with a generator each. Changing this changes every study's draws.
_BLOCK = 256
# The independent streams of a seed. Each further component of a vector takes the next one.
NOISE, OUTLIERS = 0, 1
_SAME_REDUNDANCY = 6  # decimals; rounding must not choose between equal observations


class Planting(NamedTuple):
    """Where outliers can lie, and how they are put there."""

    places: np.ndarray  # rows; of a vector, its first
    components: np.ndarray  # (n, 1 or 3): for each of those, all its rows, and -1 for none
    population: int  # how many observations or vectors there are
    in_order: bool = False  # whether the first places are taken, and not random ones
    random_signs: bool = True
    replaces_noise: bool = False
    model: OwnOutliers | None = None

    @classmethod
    def anywhere(cls, subject: Subject) -> "Planting":
        return cls(subject.present, np.arange(len(subject.exact))[:, None], len(subject.present))

    @classmethod
    def of(cls, subject: Subject, settings: StudySettings) -> "Planting":
        places, components, *_ = cls.anywhere(subject)
        if settings.outliers_on == "vectors":
            table = vectors_in(subject.problem, "outliers_on='vectors'")
            table = np.where(np.isin(table, places), table, -1)
            table = np.take_along_axis(table, np.argsort(table < 0, kind="stable"), 1)
            table = table[table[:, 0] >= 0]
            places, components = table[:, 0], np.full((len(components), table.shape[1]), -1)
            components[places] = table
        population = len(places)
        if in_order := settings.positions == "least-redundant":
            rows = components[places]
            redundancy = np.mean(subject.redundancy[rows], 1, where=rows >= 0)
            order = np.argsort(redundancy.round(_SAME_REDUNDANCY), kind="stable")
            places = places[order[subject.blunder_sigma[rows].any(1, where=rows >= 0)[order]]]
        how = settings.signs == "random", settings.replace_noise, settings.outlier_model
        return cls(places, components, population, in_order, *how)


class Spoiled(NamedTuple):
    """Observations with outliers, with the trials on the first axis."""

    observed: Values
    rows: Values  # of the outliers, among which -1 stands for none
    sizes: Values  # in sigmas

    def each_observation(self, otherwise: float) -> Values:
        """The sizes as (trials, n)."""
        trials, count = self.observed.shape
        xp = array_module(self.sizes)
        return _set(xp.full((trials, count + 1), otherwise), self.rows, self.sizes)[:, :count]


class Drawn(NamedTuple):
    order: Values  # (trials, most): the places of the outliers
    even: tuple[Values, ...]  # (trials, 3, most) for each component: for place, sign and size


@dataclass(eq=False)
class Sampler:
    """Draws the trials of a subject. All scenarios share the noise and their first outliers."""

    subject: Subject
    scenarios: list[Scenario]
    seed: int
    noise: Noise | OwnNoise
    planting: Planting

    def __post_init__(self) -> None:
        self._most = max(scenario.outliers for scenario in self.scenarios)
        planting, rows = self.planting, len(self.subject.exact)
        if self._most > len(planting.places):
            kind = "observations" if planting.components.shape[1] == 1 else "vectors"
            checked = " that others check" * planting.in_order
            raise InputError(
                f"{self._most} outliers do not fit into {len(planting.places)} {kind}{checked}"
            )
        if isinstance(self.noise, OwnNoise):
            self.noise.check(rows)
        if planting.model is not None:
            if not self._most:
                raise InputError("an outlier_model is not called for 0 outliers; give outliers=1")
            planting.model.check(rows, self._most)

    def unit_noise(self, trials: range) -> Values:
        """(trials, n), in sigmas, before the problem's own correlations."""
        if isinstance(self.noise, Noise):
            return self._built_in(self.noise, trials)
        words = seed_words(self.seed, NOISE)
        return self._placed(self.noise.draw(words, trials, len(self.subject.exact)))

    def without_outliers(self, trials: range) -> Values:
        return self.subject.exact + self.subject.coloured(self.unit_noise(trials))

    def with_outliers(self, trials: range, clean: Values) -> Iterator[Spoiled]:
        """One for each scenario."""
        subject, planting = self.subject, self.planting
        drawn = self._drawn(trials)
        if planting.in_order:
            first = planting.places[: self._most]
            drawn = drawn._replace(order=np.broadcast_to(first, (len(trials), self._most)))
        for count, low, high, row in self.scenarios:
            if planting.model is None or not count:
                numbers = np.array([low, high]), np.array(-1 if row is None else row)
                rows, sizes = self._chosen(
                    drawn, planting.components, numbers, count, planting.random_signs
                )
            else:
                words, size = seed_words(self.seed, OUTLIERS), len(subject.exact)
                biases = self._placed(planting.model.draw(words, trials, size, count, (low, high)))
                sizes = biases[:, subject.present]
                rows = array_module(sizes).where(sizes != 0, subject.present[None], -1)
            under = subject.exact[None] if planting.replaces_noise else clean
            yield Spoiled(self._planted(clean, under, subject.sigma, rows, sizes), rows, sizes)

    def _placed(self, values: Values) -> Values:
        return np.asarray(values)

    def _built_in(self, noise: Noise, trials: range) -> Values:
        shape = _BLOCK, len(self.subject.exact)
        return self._in_blocks(NOISE, trials, lambda random: noise.draw(random, shape))

    def _drawn(self, trials: range) -> Drawn:
        shape = self._most, 3, _BLOCK
        streams = range(OUTLIERS, OUTLIERS + self.planting.components.shape[1])
        even = tuple(self._in_blocks(s, trials, lambda r: r.random(shape).T) for s in streams)
        return Drawn(_shuffled(self.planting.places, even[0][:, 0]), even)

    def _in_blocks(
        self, stream: int, trials: range, make: Callable[[np.random.Generator], Values]
    ) -> np.ndarray:
        numbers = range(trials.start // _BLOCK, (trials.stop - 1) // _BLOCK + 1)
        seeds = (np.random.SeedSequence(self.seed, spawn_key=(stream, n)) for n in numbers)
        made = np.concatenate([make(np.random.Generator(np.random.PCG64(s))) for s in seeds])
        return made[trials.start % _BLOCK :][: len(trials)]

    @staticmethod
    def _chosen(
        drawn: Drawn, components: Values, numbers: tuple[Values, Values], count: int, signs: bool
    ) -> tuple[Values, Values]:
        """The rows of `count` outliers, and their sizes. A first row of -1 is random too."""
        xp, order, ((low, high), first) = array_module(drawn), drawn.order[:, :count], numbers
        is_first = (xp.arange(count)[None] == 0) & (first >= 0)
        places = xp.where(is_first, first, xp.where(order == first, order[:, :1], order))
        even = xp.stack(drawn.even, axis=-1)[:, :, :count]
        sizes = xp.where((even[:, 1] < 0.5) & signs, -1.0, 1.0) * (low + (high - low) * even[:, 2])
        shape = len(order), count * components.shape[1]
        return components[places].reshape(shape), sizes.reshape(shape)

    @staticmethod
    def _planted(
        clean: Values, under: Values, sigma: Values, rows: Values, sizes: Values
    ) -> Values:
        """`clean`, in which those rows hold `under` and the outliers."""
        xp = array_module(clean, rows)
        values = xp.take_along_axis(xp.broadcast_to(under, clean.shape), rows, 1)
        spare = xp.concatenate([clean, clean[:, :1]], axis=1)
        return _set(spare, rows, values + sizes * sigma[rows])[:, :-1]


def _set(table: Values, rows: Values, values: Values) -> Values:
    """Each trial's values at its rows. The last column is spare, and takes those of row -1."""
    trials = np.arange(len(table))[:, None]
    if not isinstance(table, np.ndarray):
        return table.at[trials, rows].set(values)
    table[trials, rows] = values
    return table


def _shuffled(rows: np.ndarray, even: np.ndarray) -> np.ndarray:
    """The first steps of a Fisher-Yates shuffle for each trial."""
    trials, steps = even.shape
    order, each = np.tile(rows.astype(np.int32), (trials, 1)), np.arange(trials)
    for step in range(steps):
        other = step + (even[:, step] * (len(rows) - step)).astype(int)
        order[each, step], order[each, other] = order[each, other], order[each, step]
    return order[:, :steps].copy()
