"""What the field work consists of: which observations one sighting yields, and what it costs."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise, product
from typing import NamedTuple

import numpy as np

from jadjust.network.model.data import NetworkData
from jadjust.network.model.faces import OPPOSITE, is_second_face
from jadjust.network.model.kinds import RAISED_KINDS, SIGHT_KINDS

# A sighting has at most one reading of the horizontal circle, and one of each of these.
_BESIDE_THE_CIRCLE = ("z-angle", "s-distance", "distance")

Sighting = list[int]  # the indices of its observations; a reading of the horizontal circle is first


class Item(NamedTuple):
    """Observations that are measured in one go, such as those of a sighting, or a vector."""

    observations: list[int]  # their indices in the input
    cost: int  # of one repetition
    sighted: bool  # whether that cost is in sightings


def field_items(
    network: NetworkData, used: Sequence[int], readings: Sequence[float], per_observation: bool
) -> list[Item]:
    """The items among the `used` observations, in the order of the input.

    A sighting costs 1, so an angle costs 2, and so does a pair of faces. Any other observation
    costs 1. `readings` are the values as they were given, which alone show the face.
    """
    given = network.observations
    ties: list[Sequence[int]] = [
        (index, index + 1)
        for index, (one, following) in enumerate(pairwise(given))
        if (one.kind, following.kind) in (("dx", "dy"), ("dy", "dz"))
        and one.points == following.points
    ]
    sightings = []
    if not per_observation:
        matcher = _Matcher(network)
        for indices in matcher.lines_of_sight(used):
            found = matcher.sightings(indices)
            sightings += found
            ties += [*found, *matcher.face_pairs(found, readings)]
    labels = tied_together(len(given), ties).tolist()
    sighted = {index for sighting in sightings for index in sighting}
    paid = [sighting[0] for sighting in sightings] + [i for i in used if i not in sighted]
    costs = np.bincount([labels[index] for index in paid]).tolist()
    members = defaultdict(list)
    for index in sorted(used):
        members[labels[index]].append(index)
    return [
        Item(indices, costs[label], indices[0] in sighted) for label, indices in members.items()
    ]


def tied_together(count: int, ties: Iterable[Sequence[int]]) -> np.ndarray:
    """A label for each of `count` observations, shared by those that some chain of ties joins."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = np.array([pair for tie in ties for pair in pairwise(tie)], dtype=int).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


class _Matcher:
    """Tells which observations came from one sighting.

    Files give a set-up for directions only, so heights and the order of the input tell the rest.
    """

    def __init__(self, network: NetworkData) -> None:
        self.given = given = network.observations
        like = {name: kind.like for name, kind in network.kinds.items()}
        self.kinds = [like.get(one.kind, one.kind) for one in given]
        # Observations between the same points that follow each other share a number.
        self.runs = [0, *accumulate(a.points != b.points for a, b in pairwise(given))]

    def lines_of_sight(self, used: Sequence[int]) -> Iterable[list[int]]:
        """The observations from each station to each target. An angle stands in two of them."""
        lines = defaultdict(list)
        for index in sorted(used):
            if self.kinds[index] in SIGHT_KINDS:
                station, *targets = self.given[index].points
                for target in targets:
                    lines[station, target].append(index)
        return lines.values()

    def sightings(self, indices: list[int]) -> list[Sighting]:
        """The sightings that the observations of one line of sight take."""
        found = [[index] for index in indices if self.kinds[index] not in _BESIDE_THE_CIRCLE]
        for kind in _BESIDE_THE_CIRCLE:
            left = [index for index in indices if self.kinds[index] == kind]
            empty = {sighting[0] for sighting in found}
            for sighting, index in self._likeliest_first(found, left):
                if sighting[0] in empty and index in left:
                    empty.remove(sighting[0])
                    left.remove(index)
                    sighting.append(index)
            found = sorted(found + [[index] for index in left])
        return found

    def face_pairs(
        self, sightings: list[Sighting], readings: Sequence[float]
    ) -> Iterator[tuple[int, int]]:
        """Each sighting in face I with one in face II: only equal counts cancel the axis errors."""
        faces: dict[object, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
        first_direction: dict[object, float] = {}
        for sighting in sightings:
            lead = self.given[sighting[0]]
            values = {self.kinds[index]: readings[index] for index in sighting}
            zenith, direction = (values.get(kind, math.nan) for kind in ("z-angle", "direction"))
            if math.isfinite(zenith):
                second = is_second_face(zenith)
            elif math.isfinite(direction):
                turn = direction - first_direction.setdefault(lead.setup, direction)
                second = math.cos(turn) < OPPOSITE
            else:
                continue
            faces[lead.setup][second].append(sighting[0])
        for in_first, in_second in faces.values():
            yield from zip(in_first, in_second, strict=False)

    def _likeliest_first(
        self, sightings: list[Sighting], indices: list[int]
    ) -> list[tuple[Sighting, int]]:
        """Possible partners: in turn if they are as many; else a neighbour, then an earlier one."""

        def possible(pair: tuple[Sighting, int]) -> bool:
            return not any(self._apart(other, pair[1]) for other in pair[0])

        def remoteness(pair: tuple[Sighting, int]) -> tuple[bool, bool, int]:
            lead, index = pair[0][0], pair[1]
            elsewhere = self.runs[lead] != self.runs[index]
            return elsewhere, lead > index, abs(lead - index)

        in_turn = list(zip(sightings, indices, strict=False))
        if len(sightings) == len(indices) and all(map(possible, in_turn)):
            return in_turn
        return sorted(filter(possible, product(sightings, indices)), key=remoteness)

    def _apart(self, first: int, second: int) -> bool:
        """Whether two observations name different set-ups, instrument heights or target heights."""
        one, other = self.given[first], self.given[second]
        if None not in (one.setup, other.setup) and one.setup != other.setup:
            return True
        # For a kind that does not depend on the heights, 0 only means that none was given.
        raised = {self.kinds[first], self.kinds[second]} <= RAISED_KINDS
        heights = (one.from_dh, other.from_dh), (one.to_dh, other.to_dh)
        return any(a != b and (raised or 0 not in (a, b)) for a, b in heights)
