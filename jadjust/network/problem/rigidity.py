"""What the motions that no observation notices mean for the points.

A connected part may move as a whole, which a datum settles, or some of its points may move
against the others, which only more observations can settle.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jadjust.network.model.table import NetworkTable
from jadjust.network.problem.motions import GENERATORS, DatumMotions

_STILL = 1e-6  # a motion counts from this share of the largest; null vectors are not exact
_DEPENDENT = 1e-9  # among columns of about unit size, a smaller singular value is a rounded zero
_SEEDS = 60  # how often the search for the largest rigid figure starts from random observations
_PROBES = 12  # random mixtures that stand for all motions: more than any similarity has
# What the generators are called, and how many of them there are up to each name.
_MOTIONS = (("shift", 2), ("shift in height", 3), ("rotate", 4), ("change scale", 6), ("tilt", 8))


@dataclass(frozen=True)
class Part:
    """A connected part that can move. The arrays have a row for each of its coordinate `slots`.

    `motions` is orthonormal, and zero in the rows of fixed coordinates. `similarities` has a
    column for each generator of a datum's motions.
    """

    slots: np.ndarray
    motions: np.ndarray
    similarities: np.ndarray

    @property
    def rigid(self) -> bool:
        """Whether it can move only as a whole."""
        return _explains(self.similarities, self.motions)

    def held_by(self, selected: np.ndarray) -> bool:
        """Whether no motion leaves all the selected slots in place."""
        return self.motions_despite(selected).shape[1] == 0

    def motions_despite(self, selected: np.ndarray) -> np.ndarray:
        """The motions that leave the selected slots in place."""
        return _keeping_still(self.motions, selected[self.slots])

    def moved_by(self, motions: np.ndarray) -> np.ndarray:
        return self.slots[_moving(self.slots, motions)]

    def describe(self, motions: np.ndarray) -> str:
        """Such as "shift and rotate"."""
        found, explained = [], 0
        for name, columns in _MOTIONS:
            rest = _beyond(self.similarities[:, :columns], motions)
            count = int((np.linalg.svd(rest, compute_uv=False) < 100 * _STILL).sum())
            if count > explained:
                found.append(name)
            explained = count
        *others, last = found or ["move"]
        return f"{', '.join(others)} and {last}" if others else last

    def lone_slots(self) -> np.ndarray:
        """The slots of points that can move while all others stand still."""
        points, rows = np.unique(self.slots // 3, return_inverse=True)
        own = np.zeros((len(points), 3, self.motions.shape[1]))
        own[rows, self.slots % 3] = self.motions
        shares, directions = np.linalg.eigh(own @ own.transpose(0, 2, 1))
        alone = directions * (shares > 1 - _STILL)[:, None, :]
        return self.moved_by(alone[rows, self.slots % 3])

    def loose_slots(self, table: NetworkTable, usable: np.ndarray) -> np.ndarray:
        """The slots outside the largest figure that is rigid, fixed points included.

        Holding a few observations' points still holds the whole figure that they lie in.
        """
        random = np.random.default_rng(0)
        count = self.motions.shape[1]
        probes = self.motions
        if count > _PROBES:
            probes = probes @ np.linalg.qr(random.normal(size=(count, _PROBES)))[0]
        row_of = np.full(table.size, -1)
        row_of[self.slots] = np.arange(len(self.slots))
        inside = usable[table.touching] & (row_of[table.touched] >= 0)
        touching, rows = table.touching[inside], row_of[table.touched[inside]]
        candidates = np.unique(touching)
        best = _moving(self.slots, probes)
        for attempt in range(_SEEDS):
            held = np.zeros(len(self.slots), dtype=bool)
            held[rows[np.isin(touching, random.choice(candidates, 1 + attempt % 4))]] = True
            loose = _moving(self.slots, _keeping_still(probes, held))
            if loose.sum() < best.sum() and _explains(self.similarities[~loose], probes[~loose]):
                best = loose
        return self.slots[best]


def connected_parts(table: NetworkTable, usable: np.ndarray) -> np.ndarray:
    """The number of each coordinate slot's part, or -1. Plan and height may be in two parts."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = usable[table.touching] & (table.touched < table.coordinates)
    slots = table.touched[links]
    size = table.coordinates + len(usable)
    edges = (_places(slots), table.coordinates + table.touching[links])
    graph = coo_array((np.ones(len(slots), dtype=bool), edges), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    parts = np.full(table.coordinates, -1)
    parts[slots] = labels[_places(slots)]
    return parts


def coordinate_motions(table: NetworkTable, slots: np.ndarray, null: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what a null space over `slots` does to the coordinate slots."""
    is_coordinate = slots < table.coordinates
    own = _orthonormal(null[is_coordinate], _DEPENDENT)
    motions = np.zeros((table.coordinates, own.shape[1]))
    motions[slots[is_coordinate]] = own
    return motions


def moving_parts(
    table: NetworkTable, usable: np.ndarray, values: np.ndarray, motions: np.ndarray
) -> Iterator[Part]:
    """The parts that `motions`, orthonormal columns over the coordinate slots, move."""
    parts = connected_parts(table, usable)
    order = np.argsort(parts, kind="stable")
    # A coordinate that nothing observes, such as a height in a plan network, must lend no lever.
    positions = np.where(parts >= 0, values[: table.coordinates], np.nan).reshape(-1, 3)
    for slots in np.split(order, np.flatnonzero(np.diff(parts[order])) + 1):
        if parts[slots[0]] >= 0 and np.abs(motions[slots]).max(initial=0) > _STILL:
            own = _orthonormal(motions[slots], 100 * _STILL)
            if own.shape[1]:
                here = positions[slots // 3]
                fields = DatumMotions.around(here).fields(here, np.eye(GENERATORS))
                yield Part(slots, own, fields[np.arange(len(slots)), slots % 3])


def outside_main_figure(
    table: NetworkTable, usable: np.ndarray, parts: list[Part], preferred: np.ndarray
) -> np.ndarray:
    """The mask of adjusted slots that must go, so that one datum can hold the moving `parts`.

    These are the loose points of parts that are not rigid. If there are none, they are the moving
    parts other than the best one in plan and the best one in height: a part that cannot move, or
    else the one with the most `preferred` slots, or else the largest.
    """
    lost = np.zeros(table.size, bool)
    for part in parts:
        if not part.rigid:
            lost[part.loose_slots(table, usable)] = True
    if not (lost & table.adjusted).any():
        labels = connected_parts(table, usable)
        moving = {int(labels[part.slots[0]]) for part in parts}

        def worth(label: int) -> tuple[bool, int, int]:
            slots = np.flatnonzero(labels == label)
            return label not in moving, preferred[slots].sum(), len(slots)

        for axis in (0, 2):
            ranked = sorted(set(labels[axis::3].tolist()) - {-1}, key=worth)
            lost[: len(labels)] |= np.isin(labels, list(moving.intersection(ranked[:-1])))
    return lost & table.adjusted


def _orthonormal(columns: np.ndarray, least: float) -> np.ndarray:
    """A basis of the directions in which `columns` reach further than `least`."""
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, sizes > least]


def _places(slots: np.ndarray) -> np.ndarray:
    """x and y of a point stand or fall together, so y counts as x."""
    return slots - (slots % 3 == 1)


def _moving(slots: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """Which slots the motions move; x and y go together."""
    sizes = np.linalg.norm(motions, axis=1)
    return np.isin(_places(slots), _places(slots[sizes > _STILL * sizes.max()]))


def _keeping_still(motions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The mixtures of the motions that move none of these rows."""
    padded = np.vstack([motions[rows], np.zeros((motions.shape[1],) * 2)])
    _, sizes, mixtures = np.linalg.svd(padded, full_matrices=False)
    return motions @ mixtures[sizes < _STILL * np.linalg.norm(motions, axis=1).max()].T


def _beyond(columns: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """What is left of the motions after all that the columns can give."""
    basis = _orthonormal(columns, _DEPENDENT)
    return motions - basis @ (basis.T @ motions)


def _explains(similarities: np.ndarray, motions: np.ndarray) -> bool:
    return not len(motions) or bool(np.abs(_beyond(similarities, motions)).max() < 10 * _STILL)
