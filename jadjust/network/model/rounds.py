"""Reduces both faces and several rounds to one value for each sight, as ISO 17123-3 does.

The mean of the two faces is free of collimation and index error. Rounds may differ in their
orientation. Nothing is averaged across setups, or across a change of a height. It works on arrays,
since it may serve thousands of epochs.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jadjust.network.model.data import NetworkData, Observation
from jadjust.network.model.faces import in_first_face
from jadjust.network.model.kinds import DISTANCE_KINDS
from jadjust.network.model.misclosures import Locate, wrapped
from jadjust.network.model.revision import Revision, named

OTHER, DIRECTION, ZENITH, DISTANCE = range(4)
_KINDS = {"direction": DIRECTION, "z-angle": ZENITH, **dict.fromkeys(DISTANCE_KINDS, DISTANCE)}
# Chance puts a reading this many sigmas from the others once in a million times, even if the
# sigmas are a third too small.
_DISAGREES = 7.0
SHIFTED = 0.01  # radians between two readings of one target: the circle was turned
_NORMAL_MEDIAN = 0.6745  # the median size of a standard normal error
_FOR_SCATTER = 8  # with fewer repeated readings, their scatter says less than their sigmas
_PASSES = 3  # of fitting the rounds' orientations; complete rounds need one
_FOR_FACE_ERROR = 3  # of fewer pairs of faces, the median may be a blunder
_LARGEST_FACE_ERROR = 5e-4  # radians; 100 seconds is more than an instrument in use has
DISAGREEING = "left out, because the faces or rounds of the sight disagree"


def numbered(keys: Sequence[object]) -> np.ndarray:
    """The same number for equal keys, from 0 on in the order in which they first come."""
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)


class Readings(NamedTuple):
    """An entry for each observation. Equal numbers in `sights` or `lines` mean the same one."""

    kinds: np.ndarray  # OTHER, DIRECTION, ZENITH or DISTANCE
    sights: np.ndarray  # the kind and the points
    lines: np.ndarray  # the points alone
    setups: np.ndarray  # of a direction; -1 for the other kinds
    rises: np.ndarray
    sigmas: np.ndarray

    @classmethod
    def of(cls, observations: Sequence[Observation]) -> "Readings":
        kinds = np.array([_KINDS.get(one.kind, OTHER) for one in observations], int)
        setups = numbered([(one.points[:1], one.setup) for one in observations])
        return cls(
            kinds,
            numbered([(one.kind, one.points, one.unknowns) for one in observations]),
            numbered([one.points for one in observations]),
            np.where(kinds == DIRECTION, setups, -1),
            np.array([one.to_dh - one.from_dh for one in observations], float),
            np.array([one.sigma for one in observations], float),
        )

    def pick(self, rows: np.ndarray) -> "Readings":
        return Readings._make(array[rows] for array in self)


class Means(NamedTuple):
    """Values in face I. `rows` has a reading of each, and `discarded` those that disagreed."""

    rows: np.ndarray
    values: np.ndarray
    sigmas: np.ndarray
    discarded: np.ndarray


def has_raw_rounds(readings: Readings, table: np.ndarray) -> np.ndarray:
    """For each row of values, whether a sight has zenith angles in both faces, or most repeated
    directions show that the circle was turned between rounds."""
    found = np.zeros(len(table), bool)
    with np.errstate(invalid="ignore"):
        for kind in ZENITH, DIRECTION:
            rows = np.flatnonzero(readings.kinds == kind)
            rows = rows[np.lexsort((readings.sights[rows], readings.setups[rows]))]
            again = (np.diff(readings.sights[rows]) == 0) & (np.diff(readings.setups[rows]) == 0)
            if not again.any():
                continue
            first, second = table[:, rows[:-1][again]], table[:, rows[1:][again]]
            if kind == ZENITH:
                found |= (np.sin(first) * np.sin(second) < 0).any(1)
            else:
                turned = (np.abs(np.sin(second - first)) > SHIFTED).sum(1)
                found |= (turned > 1) & (2 * turned > np.isfinite(second - first).sum(1))
    return found


def reduced(
    readings: Readings,
    values: np.ndarray,
    turned: np.ndarray | None = None,
    faces: np.ndarray | None = None,
    plain: bool = False,
) -> Means:
    """NaN values are left out. By default each direction is in the face of its zenith angle.

    Args:
        turned: Marks the directions of face II, if they are in face I already.
        faces: The face of each reading as it was recorded: 1, 2, or 0 if that is not known.
        plain: Keep every reading, and correct none for a face error or a small turn of the circle.
    """
    present = np.flatnonzero(np.isfinite(values))
    own, values = readings.pick(present), values[present]
    directions, zeniths = own.kinds == DIRECTION, own.kinds == ZENITH
    second = zeniths & (values % math.tau > math.pi)
    values = np.where(second, -values % math.tau, values)
    partner = _partners(own, ~directions, directions)
    setups = np.where(partner >= 0, own.setups[partner], own.setups)
    alone = np.where(own.kinds == OTHER, np.arange(len(values)), -1)
    # A height does not change a direction, and an index error is the same in all of a setup.
    groups = _numbered(own.sights, setups, np.where(directions, 0.0, own.rises), alone)
    instruments = _numbered(own.kinds, setups)
    known = np.ones(len(values), bool)
    if turned is None:
        if faces is None:
            partner = _partners(own, directions, zeniths)
            known[directions] = partner[directions] >= 0
            second[directions] = second[partner[directions]] & known[directions]
        else:
            known, second = faces[present] > 0, faces[present] == 2
        values = _in_one_face(values, directions, second, known, groups)
    else:
        second[directions] = turned[present][directions]
    rounds = np.zeros(len(values), int)
    for setup in np.unique(setups[directions]).tolist():
        rows = np.flatnonzero(directions & (setups == setup))
        values[rows], second[rows], count = _oriented_alike(
            values[rows], groups[rows], second[rows], known[rows], SHIFTED * plain
        )
        rounds[rows] = 0 if plain else rounds.max() + 1 + count
    kept = np.ones(len(values), bool)
    if not plain:
        # A distance has no face error.
        reversed_ = second & (own.kinds != DISTANCE)
        values = _without_face_errors(values, _numbered(groups, rounds), reversed_, instruments)
        values = _without_turns(values, groups, rounds)
        kept = _agreeing(values, own.sigmas, groups, own.kinds)
    rows, values, sigmas = _means(*(a[kept] for a in (values, own.sigmas, groups, second, rounds)))
    values = np.where(directions[kept][rows], values % math.tau, values)
    return Means(present[kept][rows], values, sigmas, present[~kept])


def with_reduced_rounds(network: NetworkData, locate: Locate) -> Revision:
    """The network with one observation for each sight of each setup."""
    if network.correlated:
        return Revision(network, {"rounds": "correlated observations are not reduced to means"})
    readings, turned = Readings.of(network.observations), None
    values = np.array([one.value for one in network.observations], float)
    if not has_raw_rounds(readings, values[None])[0]:
        # No zenith angles tell the faces apart, so the order or the geometry must.
        meant = in_first_face(network, locate).network.observations
        own = np.array([one.value for one in meant], float)
        turned = (readings.kinds == DIRECTION) & (own != values)
        values = own
    means = reduced(readings, values, turned)
    figures = zip(means.rows.tolist(), means.values.tolist(), means.sigmas.tolist(), strict=True)
    observations = [replace(network.observations[k], value=v, sigma=s) for k, v, s in figures]
    notes = {"rounds": f"{len(values)} readings were reduced to {len(observations)} means"}
    if len(means.discarded):
        notes["disagreeing"] = f"{named(network, means.discarded.tolist())}: {DISAGREEING}"
    return Revision(replace(network, observations=observations), notes)


def _numbered(*keys: np.ndarray) -> np.ndarray:
    """The same number, from 0 on, for entries that agree in all keys."""
    order = np.lexsort(keys)
    changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    found = np.zeros(len(order), int)
    found[order[1:]] = np.cumsum(changes)
    return found


def _partners(readings: Readings, wanting: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """For each `wanting` row, the `offered` one of the same pointing, or -1.

    They pair off in turn if a sight has as many of both, and else only within one run of rows.
    """
    found, lines = np.full(len(wanting), -1), readings.lines
    others = np.flatnonzero(offered)
    others = others[np.argsort(lines[others], kind="stable")]
    rows = np.flatnonzero(wanting)
    rows = rows[np.argsort(readings.sights[rows], kind="stable")]
    sights = readings.sights[rows]
    begin, end = (np.searchsorted(sights, sights, side) for side in ("left", "right"))
    first, last = (np.searchsorted(lines[others], lines[rows], side) for side in ("left", "right"))
    even = end - begin == last - first
    found[rows[even]] = others[(first + np.arange(len(rows)) - begin)[even]]
    for row, low, high in zip(*(a[~even].tolist() for a in (rows, first, last)), strict=True):
        own = others[low:high]
        # In a pointing the direction comes first. A zenith angle gives its face to no other.
        steps = own - row if readings.kinds[row] == DIRECTION else row - own
        if (near := (steps > 0) & (steps < 3)).any():
            nearest = own[near][steps[near].argmin()]
            between = readings.kinds[min(row, nearest) + 1 : max(row, nearest)]
            if readings.kinds[row] != DIRECTION or DIRECTION not in between:
                found[row] = nearest
        elif len(own) and readings.kinds[row] != DIRECTION:
            found[row] = own[np.abs(steps).argmin()]
    return found


def _in_one_face(
    values: np.ndarray,
    directions: np.ndarray,
    second: np.ndarray,
    known: np.ndarray,
    groups: np.ndarray,
) -> np.ndarray:
    """With the directions of face II turned, unless the instrument has done that already."""
    rows = np.flatnonzero(directions & known)
    rows = rows[np.argsort(groups[rows], kind="stable")]
    # The first change of face of each target lies within one round.
    changes = np.flatnonzero((np.diff(groups[rows]) == 0) & np.diff(second[rows]))
    changes = changes[np.unique(groups[rows[changes]], return_index=True)[1]]
    if np.cos(values[rows[changes + 1]] - values[rows[changes]]).sum() > 0:
        return values
    return np.where(directions & second, values - math.pi, values)


def _oriented_alike(
    values: np.ndarray, targets: np.ndarray, second: np.ndarray, known: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One setup's directions, all near those of its first round; their faces; and their rounds.

    A round ends where a target recurs in the same face. A reading whose face is not `known` gets
    the one in which it agrees with the other readings of its target. A round is not turned by
    less than `least`.
    """
    values, second, rounds = values.copy(), second.copy(), np.zeros(len(values), int)
    targets = np.unique(targets, return_inverse=True)[1]
    seen: set[tuple[int, bool]] = set()
    for row, key in enumerate(zip(targets.tolist(), second.tolist(), strict=True)):
        if key in seen and (known[row] or not known.any()):
            rounds[row:] += 1
            seen.clear()
        if known[row] or not known.any():
            seen.add(key)
    usual, last, turn = np.full(targets.max() + 1, np.nan), 0, 0.0
    for number in range(rounds[-1] + 1):
        rows = np.flatnonzero(rounds == number)
        rows = rows[np.argsort(~known[rows], kind="stable")]
        turns = values[rows] - usual[targets[rows]]
        sure = np.isfinite(turns) & (known[rows] | ~known.any())
        if len(np.unique(targets[rows[sure]])) > 1:
            turns = turns[sure]
            middle = np.arctan2(np.sin(turns).sum(), np.cos(turns).sum())
            last, turn = number, middle + np.median(wrapped(turns - middle))
            turn *= abs(turn) >= least
        # A closing sight to one target cannot show an orientation, and stays with its round.
        rounds[rows] = last
        values[rows] -= turn
        new = rows[np.isnan(usual[targets[rows]])][::-1]
        usual[targets[new]] = values[new]
    offsets = wrapped(values - usual[targets])
    behind = ~known & (np.abs(offsets) > math.pi / 2)
    second |= behind
    return usual[targets] + wrapped(offsets + math.pi * behind), second, rounds


def _medians(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Of each of `count` groups; NaN for an empty one."""
    sizes = np.bincount(groups, minlength=count)
    ordered = np.append(values[np.lexsort((values, groups))], np.nan)
    begins = np.cumsum(sizes) - sizes
    middle = (ordered[begins + (sizes - 1) // 2] + ordered[begins + sizes // 2]) / 2
    return np.where(sizes > 0, middle, np.nan)


def _without_face_errors(
    values: np.ndarray, groups: np.ndarray, second: np.ndarray, instruments: np.ndarray
) -> np.ndarray:
    """Takes the collimation and the index error out of each reading.

    That changes no mean of both faces. It serves to compare them, and for a target in one face.
    """
    count = groups.max(initial=0) + 1
    faces = _medians(values, 2 * groups + second, 2 * count).reshape(count, 2)
    halves, owners = (faces[:, 0] - faces[:, 1]) / 2, np.zeros(count, int)
    owners[groups] = instruments
    paired, total = np.isfinite(halves), instruments.max(initial=0) + 1
    errors = _medians(halves[paired], owners[paired], total)
    errors[np.bincount(owners[paired], minlength=total) == 0] = 0.0
    few = np.bincount(owners[paired], minlength=total) < _FOR_FACE_ERROR
    errors[few & (np.abs(errors) > _LARGEST_FACE_ERROR)] = 0.0
    return values - np.where(second, -1.0, 1.0) * errors[instruments]


def _without_turns(values: np.ndarray, groups: np.ndarray, rounds: np.ndarray) -> np.ndarray:
    """Once the faces agree, the rounds can be turned onto each other to within the noise."""
    for _ in range(_PASSES):
        offsets = values - _medians(values, groups, len(values))[groups]
        turns = _medians(offsets, rounds, rounds.max(initial=0) + 1)
        values = values - (rounds > 0) * turns[rounds]
    return values


def _agreeing(
    values: np.ndarray, sigmas: np.ndarray, groups: np.ndarray, kinds: np.ndarray
) -> np.ndarray:
    """Which readings lie near their sight's median. Of two that disagree, neither does."""
    counts = np.bincount(groups)[groups]
    sizes = np.abs(values - _medians(values, groups, groups.max(initial=0) + 1)[groups]) / sigmas
    sizes[counts == 2] *= math.sqrt(2)
    scatter = np.ones(len(values))
    for kind in DIRECTION, ZENITH, DISTANCE:
        if (repeated := (kinds == kind) & (counts > 1)).sum() >= _FOR_SCATTER:
            scatter[repeated] = max(np.median(sizes[repeated]) / _NORMAL_MEDIAN, 1.0)
    return sizes <= _DISAGREES * scatter


def _means(
    values: np.ndarray,
    sigmas: np.ndarray,
    groups: np.ndarray,
    second: np.ndarray,
    rounds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A row of each sight, in face I if it has one; the mean of its faces' means; its sigma."""
    groups = np.unique(groups, return_inverse=True)[1]
    weights, faces = sigmas**-2.0, 2 * groups + second
    totals = np.bincount(faces, weights, 2 * groups.max(initial=0) + 2)
    shares = weights / totals[faces] / (totals.reshape(-1, 2) > 0).sum(1)[groups]
    sizes = np.maximum(np.bincount(rounds), 1)
    for _ in range(_PASSES):
        means = np.bincount(groups, shares * values)
        turns = np.bincount(rounds, values - means[groups]) / sizes
        values = values - np.where(rounds > 0, turns[rounds], 0.0)
    order = np.lexsort((second, groups))
    rows = np.sort(order[np.unique(groups[order], return_index=True)[1]])
    means, variances = (np.bincount(groups, a) for a in (shares * values, (shares * sigmas) ** 2))
    return rows, means[groups[rows]], np.sqrt(variances[groups[rows]])
