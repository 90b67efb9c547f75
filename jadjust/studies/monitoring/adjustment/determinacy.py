"""What each epoch of a series determines, and what it leaves open.

Every parameter has a pseudo-observation of itself. An epoch uses those of the parameters that it
does not determine, and just enough others for a datum, so no member of the batch is singular.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jadjust.engine.problem.datum import minimum_norm
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Autodiff, Secant
from jadjust.engine.quality.defect import design_matrix
from jadjust.linalg.nullspace import null_space
from jadjust.network.model import equations
from jadjust.network.model.data import Correlated, NetworkData
from jadjust.network.model.series import Series
from jadjust.network.model.table import NetworkTable
from jadjust.network.problem.rigidity import connected_parts, moving_parts, orthonormal
from jadjust.network.starts import approximation
from jadjust.studies.monitoring.adjustment.problem import series_problem
from jadjust.studies.monitoring.similarity import GENERATORS, TURN, DatumMotions, moving, span

HOLDING_SIGMA = 1e-3
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


class Freedom(NamedTuple):
    """The motions that an epoch leaves open, and slots that would stop them."""

    motions: np.ndarray
    pins: np.ndarray


class Design:
    """`slots` are the parameters, and `known` the other slots, which lead the problem's argument.

    The instrument and target heights of the observations `raised` follow them.
    """

    def __init__(
        self, series: Series, fixed: Mapping[str, Mapping[str, float]], linearizer: Any
    ) -> None:
        from scipy.sparse import csr_array

        self.series, self.linearizer = series, linearizer
        self.table = table = NetworkTable(_holding(series.network, fixed))
        self.count = len(table.values)
        in_use = table.slots_in_use(np.ones(self.count, bool)) > 0
        self.unknown = in_use & table.adjusted
        self.slots, self.known = np.flatnonzero(self.unknown), np.flatnonzero(~self.unknown)
        self.position = np.argsort(np.concatenate([self.slots, self.known]))
        known = np.nan_to_num(table.given[self.known])
        self.problem, self.raised = series_problem(series, table, self.position, known)
        entries = (np.ones(len(table.touched), np.float32), (table.touching, table.touched))
        self._touches = csr_array(entries, shape=(self.count, table.size))
        self.given = np.where(in_use, table.given, np.nan)
        self._freedoms: dict[bytes, Freedom] = {}

    def analyse(self, space: DatumMotions) -> None:
        """Judge the observations at slightly scattered places, where no coincidence misleads."""
        from scipy.sparse import csr_array

        table, self.space = self.table, space
        values = np.nan_to_num(approximation.scattered(table, self.given))
        anchors = [s.slots.ravel() for s in table.stacks if len(s.axes) == 1]
        loose = np.setdiff1d(
            self.slots[self.slots < table.coordinates], np.concatenate([[], *anchors])
        )
        values[loose] += np.random.default_rng(0).normal(0, 0.01 * space.reach, len(loose))
        self._generic = values
        exact = (
            Secant(central=True) if table.network.kinds and self.linearizer != Autodiff() else None
        )
        rows, columns, entries = design_matrix(self.problem, values[self.slots], exact)
        self.broken = np.isin(np.arange(self.count), rows[~np.isfinite(entries)])
        real = (rows < self.count) & np.isfinite(entries)
        rows, slots, entries = rows[real], self.slots[columns[real]], entries[real]
        lengths = np.bincount(rows, entries**2 * (slots < table.coordinates), self.count) ** 0.5
        entries = entries / np.where(lengths > 0, lengths, 1.0)[rows]
        self._matrix = matrix = csr_array((entries, (rows, slots)), shape=(self.count, table.size))
        by_axis = [matrix[:, axis : table.coordinates : 3] for axis in range(3)]
        self._point_terms = [(by_axis[i] * by_axis[j]).T.tocsr() for i, j in _PAIRS]
        seen = matrix @ self._generators(np.where(self.unknown | table.fixed, values, np.nan))
        self._motion_terms = (seen[:, :, None] * seen[:, None]).reshape(self.count, -1)

    def with_correlations(self, blocks: list[Correlated]) -> Problem:
        parts, done = [], 0
        for block in blocks:
            parts += [np.ones(block.first - done), block.covariance]
            done = block.rows.stop
        parts.append(np.ones(self.problem.observed.size - done))
        return (
            self.problem.replace(covariance=[p for p in parts if len(p)])
            if blocks
            else self.problem
        )

    def touched(self, present: np.ndarray) -> np.ndarray:
        """How many of each epoch's observations touch each slot."""
        return present.astype(np.float32) @ self._touches

    def touching(self, slots: np.ndarray) -> np.ndarray:
        """Which observations touch any of each epoch's slots."""
        return slots.astype(np.float32) @ self._touches.T > 0

    def undeclared(self, header: NetworkData) -> np.ndarray:
        """The observations that need a coordinate which is neither fixed nor adjusted here."""
        absent = np.zeros(self.table.size, bool)
        points = map(header.points.get, self.table.names)
        absent[: self.table.coordinates] = [
            point is None or axis not in point.fixed + point.adjusted
            for point in points
            for axis in "xyz"
        ]
        return self.table.observations_of(absent)

    def determining(self, present: np.ndarray) -> np.ndarray:
        """`present` without the sights of points that could move on their own."""
        present, left = present.copy(), np.arange(len(present))
        table = self.table
        while len(left):
            counts = self.touched(present[left])
            lost = np.zeros(counts.shape, bool)
            lost[:, : table.coordinates] = self._lone(present[left], counts)
            # A set of one direction says nothing.
            orientations = slice(table.coordinates, table.coordinates + len(table.setups))
            lost[:, orientations] = counts[:, orientations] == 1
            lost &= counts > 0
            left, lost = left[lost.any(1)], lost[lost.any(1)]
            present[left] &= ~self.touching(lost)
        return present

    def rigid_part(self, present: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """One epoch's sights within its largest rigid figure. `reference` marks coordinates."""
        table, present = self.table, present.copy()
        while present.any():
            slots = np.flatnonzero((table.slots_in_use(present) > 0) & self.unknown)
            matrix = self._matrix[np.flatnonzero(present)][:, slots].tocoo()
            null = null_space(matrix.row, matrix.col, matrix.data, matrix.shape)
            motions = np.zeros((table.size, null.shape[1]))
            motions[slots] = null
            if (
                not null.shape[1]
                or not (own := orthonormal(motions[: table.coordinates], 1e-9)).size
            ):
                break
            parts = list(moving_parts(table, present, self._generic, own))
            lost = np.zeros(table.size, bool)
            for part in (part for part in parts if not part.rigid):
                lost[part.loose_slots(table, present)] = True
            if not (lost & self.unknown).any():
                lost = self._adrift(present, [part.slots for part in parts], reference)
            if not (lost & self.unknown).any():
                break
            present &= ~table.observations_of(lost & self.unknown)
            present = self.determining(present[None])[0]
        return present

    def freedoms(self, present: np.ndarray, active: np.ndarray, start: np.ndarray) -> list[Freedom]:
        """For each epoch, whose determined slots are `active`. Equal ones are the same object."""
        size = math.isqrt(self._motion_terms.shape[1])
        normal = (present.astype(float) @ self._motion_terms).reshape(-1, size, size)
        projectors = _null_projectors(normal)
        found = []
        for projector, rounded, own in zip(
            projectors, projectors.round(6) + 0.0, active, strict=True
        ):
            key = rounded.tobytes() + own.tobytes()
            if (freedom := self._freedoms.get(key)) is None:
                freedom = self._freedom(span(projector)[:, :GENERATORS], own, start)
            found.append(self._freedoms.setdefault(key, freedom))
        if len(self._freedoms) > 4096:
            self._freedoms.clear()
        return found

    def oriented(self, starts: np.ndarray, values: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Slot values, one row or one for each epoch, with each epoch's own orientations."""
        found = np.broadcast_to(starts, (len(values), self.table.size)).copy()
        for stack in self.table.stacks:
            if stack.function is equations.direction:
                xa, ya, xb, yb = (starts[:, slots] for slots in stack.slots.T[:4])
                bearings = stack.constants[0] * np.arctan2(yb - ya, xb - xa)
                votes = np.where(
                    present[:, stack.observations], bearings - values[:, stack.observations], np.nan
                )
                for slot in np.unique(stack.slots[:, 4]):
                    found[:, slot] = _middle_angle(votes[:, stack.slots[:, 4] == slot])
        return found

    def _generators(self, values: np.ndarray) -> np.ndarray:
        """What each generator, then each extra unknown, does to every slot."""
        table = self.table
        found = np.zeros((table.size, GENERATORS + len(table.extras)))
        fields = self.space.fields(values[: table.coordinates].reshape(-1, 3), np.eye(GENERATORS))
        found[: table.coordinates, :GENERATORS] = fields.reshape(-1, GENERATORS)
        found[table.coordinates :][: len(table.setups), TURN] = (
            table.network.frame.turn / self.space.reach
        )
        for column, slot in enumerate(table.extras.values(), GENERATORS):
            found[slot, column] = 1 / (abs(self._matrix[:, [slot]]).max() or 1.0)
        return found

    def _freedom(self, motions: np.ndarray, active: np.ndarray, start: np.ndarray) -> Freedom:
        end = self.table.coordinates
        slots = np.flatnonzero(active[:end])

        def effects(motions: np.ndarray) -> np.ndarray:
            fields = self.space.fields(start[:end].reshape(-1, 3), motions)
            return fields.reshape(end, len(motions))[slots]

        motions = span(motions)
        motions = moving(motions, effects(motions))[0]
        if not len(motions):
            return Freedom(motions, np.zeros(0, int))
        pins = minimum_norm(effects(motions), np.ones(len(slots)), np.zeros(len(slots))).pins
        return Freedom(motions, slots[pins])

    def _lone(self, present: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The coordinates of points whose own normal equations are singular."""
        end, weights = self.table.coordinates, np.ascontiguousarray(present.T, float)
        a, b, c, d, e, f = (terms @ weights for terms in self._point_terms)
        idle = ((counts[:, :end] == 0) | ~self.unknown[:end]).T.reshape(-1, 3, len(present))
        size = np.where(a + b + c > 0, a + b + c, 1.0)
        a, b, c = (np.where(idle[:, k], size, own) for k, own in enumerate((a, b, c)))
        determinant = a * (b * c - f * f) + d * (e * f - c * d) + e * (d * f - b * e)
        doubtful = determinant < 1e-10 * size**3
        blocks = np.stack([k[doubtful] for k in (a, d, e, d, b, f, e, f, c)], -1).reshape(-1, 3, 3)
        sizes, axes = np.linalg.eigh(blocks)
        moves = (axes**2 * (sizes < 1e-12 * sizes[:, -1:])[:, None]).sum(2) > 1e-8
        moves[:, :2] = moves[:, :2].any(1, keepdims=True)
        lone = np.zeros((*doubtful.shape, 3), bool)
        lone[doubtful] = moves
        return lone.swapaxes(0, 1).reshape(len(present), end) & self.unknown[:end]

    def _adrift(
        self, present: np.ndarray, free: list[np.ndarray], reference: np.ndarray
    ) -> np.ndarray:
        """The free parts other than the best one in plan and the best one in height."""
        labels = connected_parts(self.table, present)
        loose = {int(labels[slots[0]]) for slots in free}
        lost = np.zeros(self.table.size, bool)

        def worth(label: int) -> tuple[bool, int, int]:
            return (
                label not in loose,
                int(reference[labels == label].sum()),
                int((labels == label).sum()),
            )

        for axis in (0, 2):
            parts = sorted(set(labels[axis::3].tolist()) - {-1}, key=worth)
            lost[: len(labels)] |= np.isin(labels, list(loose.intersection(parts[:-1])))
        return lost


def _null_projectors(normal: np.ndarray) -> np.ndarray:
    """For a stack of semidefinite matrices, the projectors onto what each leaves open."""

    def exactly(matrices: np.ndarray) -> np.ndarray:
        sizes, axes = np.linalg.eigh(matrices)
        unseen = axes * (sizes < 1e-13 * np.maximum(sizes[:, -1:], 1.0))[:, None]
        return unseen @ unseen.mT

    # Mostly all leave just the same open, which a Cholesky factor shows at a tenth of the cost.
    common = exactly(normal.sum(0, keepdims=True))
    scale = np.maximum(np.einsum("eii->e", normal), 1.0)[:, None, None]
    try:
        np.linalg.cholesky(normal / scale + common - 1e-10 * np.eye(normal.shape[1])[None])
    except np.linalg.LinAlgError:
        return exactly(normal)
    return np.broadcast_to(common, normal.shape)


def _holding(network: NetworkData, fixed: Mapping[str, Mapping[str, float]]) -> NetworkData:
    points = dict(network.points)
    for name in points.keys() & fixed.keys():
        own: dict[str, Any] = dict(fixed[name])
        points[name] = replace(points[name], fixed="".join(sorted(own)), **own)
    return replace(network, points=points, correlated=[])


def _middle_angle(votes: np.ndarray) -> np.ndarray:
    """Each row's median on the circle, leaving out NaN; 0 for a row of nothing else."""
    rows, counts = np.arange(len(votes)), np.isfinite(votes).sum(1)
    # The first median may be cut in two at 0; the second is taken around it.
    guess = np.sort(votes - math.tau * np.floor(votes / math.tau), axis=1)[rows, counts // 2]
    offsets = votes - guess[:, None]
    offsets -= math.tau * np.rint(offsets / math.tau)
    return np.nan_to_num(guess + np.sort(offsets, axis=1)[rows, counts // 2])
