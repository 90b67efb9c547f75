"""From sights to single values, and to the means of their faces and rounds."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jadjust.network.field.checks.faces import collimations, steepness
from jadjust.network.field.circles import by_round
from jadjust.network.field.records import UNUSED, FieldBook, Sight
from jadjust.network.field.selection import lines_named
from jadjust.network.field.settings import FieldSettings
from jadjust.network.model.data import Observation, omitted_heights
from jadjust.network.model.faces import in_other_face
from jadjust.network.model.kinds import ANGULAR_KINDS, RAISED_KINDS
from jadjust.network.model.rounds import DISAGREEING, DISTANCE, OTHER, Readings, numbered, reduced

# The kind of observation that each attribute of a sight gives.
KINDS = {
    "direction": "direction",
    "angle": "angle",
    "azimuth": "azimuth",
    "zenith": "z-angle",
    "slope_distance": "s-distance",
    "horizontal_distance": "distance",
    "height_difference": "dh",
}
_MOST_NAMED = 5  # sights whose readings disagree, each in a note of its own


class SightValue(NamedTuple):
    """One value in face I, and the first sight that it comes from.

    The sigma of `observation` is NaN unless the file states it.
    """

    observation: Observation
    sight: Sight

    @property
    def pointing(self) -> Hashable:
        """What the values share that belong together, such as a distance and its zenith angle."""
        one = self.sight
        return one.file, one.setup, one.set, one.target, one.instrument_height, one.target_height

    @property
    def is_used(self) -> bool:
        return self.observation.sigma != UNUSED


class Reduction(NamedTuple):
    """`discarded` has the line and the kind of each reading that disagreed with the others."""

    values: list[SightValue]
    discarded: set[tuple[int, str]]


def reduction(book: FieldBook, settings: FieldSettings) -> Reduction:
    """The values of a book. What is left out goes into its notes."""
    sights = book.sights if book.every_reading else [book.sights[k] for k in by_round(book.sights)]
    values = [one for sight in (*book.azimuths, *sights) for one in _values(sight, book.angle_unit)]
    if book.every_reading or not values:
        return Reduction(list(map(_in_first_face, values)), set())
    raw = np.array(list(_on_one_turn(values)))
    faces = np.array([one.sight.face or 0 for one in values])
    if not settings.plain_means:
        raw -= _of_steep_sights(values, collimations(sights))
    means = reduced(_readings(values, settings), raw, faces=faces, plain=settings.plain_means)
    discarded = [values[row].observation for row in means.discarded.tolist()]
    book.notes += _of_discarded(discarded)
    found = [
        values[row]._replace(observation=replace(values[row].observation, value=mean))
        for row, mean in zip(means.rows.tolist(), means.values.tolist(), strict=True)
    ]
    return Reduction(found, {(one.line or 0, one.kind) for one in discarded})


def _of_steep_sights(values: list[SightValue], errors: dict[int, float]) -> np.ndarray:
    """What the collimation `errors` add to each value, beyond what they add to a level sight."""
    found = np.zeros(len(values))
    for row, (observation, sight) in enumerate(values):
        if observation.kind == "direction" and sight.setup in errors:
            excess = errors[sight.setup] * (steepness(sight.zenith) - 1)
            found[row] = -excess if sight.face == 2 else excess
    return found


def _of_discarded(discarded: list[Observation]) -> list[str]:
    sights: dict[tuple[str, ...], list[Observation]] = defaultdict(list)
    for one in discarded:
        sights[one.points].append(one)
    notes, listed = [], list(sights.items())
    for points, own in listed[:_MOST_NAMED]:
        kinds = " and ".join(dict.fromkeys(one.kind for one in own))
        where = lines_named(one.line or 0 for one in own)
        notes.append(f"{where}: the {kinds} from {points[0]} to {points[-1]}: {DISAGREEING}")
    if rest := [one.line or 0 for _, own in listed[_MOST_NAMED:] for one in own]:
        notes.append(f"{lines_named(rest, len(rest))}: further readings, {DISAGREEING}")
    return notes


def _values(sight: Sight, unit: str) -> Iterator[SightValue]:
    heights = sight.instrument_height, sight.target_height
    for name, kind in KINDS.items():
        value = getattr(sight, name)
        # An instrument computes the last two from the slope distance and the zenith angle.
        computed = kind in ("distance", "dh") and None not in (sight.slope_distance, sight.zenith)
        if value is None or computed:
            continue
        ends = (sight.station, sight.backsight if kind == "angle" else None, sight.target)
        raised = kind in RAISED_KINDS or kind == "dh"
        observation = Observation(
            kind,
            tuple(name for name in ends if name is not None),
            value,
            sight.sigmas.get(name, math.nan),
            setup=sight.set if kind == "direction" else None,
            from_dh=(heights[0] or 0.0) if raised else 0.0,
            to_dh=(heights[1] or 0.0) if raised else 0.0,
            unit=unit if kind in ANGULAR_KINDS else None,
            line=sight.line,
            omitted=omitted_heights(heights[0] is None, heights[1] is None),
            file=sight.file,
        )
        yield SightValue(observation, sight)


def _in_first_face(one: SightValue) -> SightValue:
    if one.sight.face == 2 and one.observation.kind in ("direction", "z-angle"):
        return one._replace(observation=in_other_face(one.observation))
    return one


def _on_one_turn(values: list[SightValue]) -> Iterator[float]:
    """Repeated angles and azimuths lie beside the first of them, even across 0."""
    firsts: dict[Hashable, float] = {}
    for one, _ in values:
        first = firsts.setdefault((one.kind, one.points), one.value)
        is_turn = one.kind in ("angle", "azimuth")
        yield first + math.remainder(one.value - first, math.tau) if is_turn else one.value


def _readings(values: list[SightValue], settings: FieldSettings) -> Readings:
    """Here the set of every value is known, and need not be found from the directions."""
    sets = [(one.sight.setup, one.sight.set) for one in values]
    observations = [one.observation for one in values]
    readings = Readings.of(observations)
    return readings._replace(
        # Like a distance, an angle, an azimuth and a height difference have no face error.
        kinds=np.where(readings.kinds == OTHER, DISTANCE, readings.kinds),
        sights=numbered([(s, o.kind, o.points) for s, o in zip(sets, observations, strict=True)]),
        lines=numbered([(s, o.points) for s, o in zip(sets, observations, strict=True)]),
        setups=numbered(sets),
        sigmas=np.array(list(_reading_sigmas(values, settings))),
    )


def _reading_sigmas(values: Iterable[SightValue], settings: FieldSettings) -> Iterator[float]:
    """All readings of a sight take the length of its first, so that they weigh the same."""
    lengths: dict[Hashable, float | None] = {}
    for observation, sight in values:
        own = sight.slope_distance or sight.horizontal_distance
        length = lengths.setdefault((sight.setup, sight.set, sight.target), own)
        instrument = settings.instrument(sight.instrument, sight.file, sight.line)
        usual = instrument.reading_sigma(observation.kind, length)
        yield observation.sigma if observation.sigma > usual else usual
