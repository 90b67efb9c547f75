"""The one problem that all epochs of a series solve, and what each of them determines in it.

Its rows are the series' observations, then a pseudo-observation of each slot. An epoch uses those
of the parameters that it does not determine, and just enough others for a datum, so no member of
the batch is singular.

A null space for every epoch would cost many times its adjustment. So a whole batch is screened at
once for the two usual cases: a point that can move alone, and a motion of the whole network. Only
an epoch that still fails gets the full analysis of `network.problem.rigidity`.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jadjust.engine.problem.definition import Problem, minimum_norm
from jadjust.engine.problem.linearizers import Autodiff, Linearizer, Secant
from jadjust.engine.quality.defect import design_matrix
from jadjust.linalg.nullspace import null_space
from jadjust.network.model import equations
from jadjust.network.model.corrections import LOOSE_SIGMAS, with_corrections
from jadjust.network.model.data import NetworkData, axis_mask
from jadjust.network.model.series import Epoch, Series
from jadjust.network.model.table import NetworkTable
from jadjust.network.problem.definition import diagonal_blocks, lay_out
from jadjust.network.problem.motions import GENERATORS, ROTATION, DatumMotions
from jadjust.network.problem.rigidity import coordinate_motions, moving_parts, outside_main_figure
from jadjust.network.starts import approximation
from jadjust.studies.monitoring.similarity import distinct_rows, moving, rounded, span

_SCATTER = 0.01  # of the reach: enough to take points off a line, too little to change the shape
# Eigenvalues below these shares of the largest are rounded zeros: of a point's normal equations,
# and of those of the datum's motions.
_ZERO_FOR_POINT, _ZERO_FOR_DATUM = 1e-12, 1e-13
_CLEARLY_REGULAR = 1e-10  # far above both, so that a cheap test can spare most the eigenvalues
_AXIS_MOVES = 1e-8  # the squared part of a unit null vector that is more than rounding
_MOST_REMEMBERED = 4096  # defects; it bounds the memory when every epoch lacks other points
_VOTES = 24  # directions whose median orients a set, in spite of a few blunders
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


class SeriesProblem:
    """A series whose points are all adjusted, but for the coordinates in `fixed`.

    Attributes:
        count: The number of observations, which come before the pseudo-observations.
        slots, unknown: The slots of the parameters, as numbers and as a mask.
        given: The given value of each slot that is in use, or NaN.
        raised: The observations whose rise differs between epochs. Their rises end the argument.
        loose: For each slot that is a station's correction, the sigma that holds it near 0; else 0.
            That is far too wide to matter, but for what the epoch alone cannot determine.
    """

    def __init__(
        self,
        series: Series,
        fixed: Mapping[str, dict[str, float]],
        corrections: Collection[str] = (),
    ) -> None:
        from scipy.sparse import csr_array

        network, added = (
            with_corrections(series.network, corrections) if corrections else (series.network, {})
        )
        self.series = replace(series, network=network)
        self.table = table = NetworkTable(_with_fixed(network, fixed))
        self.loose = np.zeros(table.size)
        for name, unknown in added.items():
            self.loose[table.extras[name]] = LOOSE_SIGMAS[unknown.role]
        self.count = len(table.values)
        every = np.ones(self.count, bool)
        in_use = table.slots_in_use(every) > 0
        self.unknown, self.given = in_use & table.adjusted, np.where(in_use, table.given, np.nan)
        self.slots, self.raised = np.flatnonzero(self.unknown), self._with_varying_rises()
        self.problem = lay_out(table, every, np.nan_to_num(table.given), None, self.raised).problem
        entries = (np.ones(len(table.touched), np.float32), (table.touching, table.touched))
        self._touches = csr_array(entries, shape=(self.count, table.size))

    def correlated_as(self, epoch: Epoch) -> Problem:
        """The problem with this epoch's correlations."""
        ones = np.ones(self.problem.observed.size)
        blocks = diagonal_blocks(self.series.correlated(epoch), ones, ones > 0)
        return self.problem.replace(covariance=blocks) if blocks else self.problem

    def touched(self, present: np.ndarray) -> np.ndarray:
        """How many of each epoch's observations touch each slot."""
        return present.astype(np.float32) @ self._touches

    def touching(self, slots: np.ndarray) -> np.ndarray:
        """Which observations touch any of each epoch's slots."""
        return slots.astype(np.float32) @ self._touches.T > 0

    def undeclared(self, header: NetworkData) -> np.ndarray:
        """The observations that need a coordinate which is neither fixed nor adjusted here."""
        points = map(header.points.get, self.table.names)
        declared = axis_mask(point.fixed + point.adjusted if point else "" for point in points)
        return self.table.observations_of(self.table.mask(np.flatnonzero(~declared)))

    def oriented(self, starts: np.ndarray, values: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Slot values, one row or one for each epoch, with each epoch's own orientations."""
        found = np.broadcast_to(starts, (len(values), self.table.size)).copy()
        for stack in self.table.stacks:
            if stack.function in equations.DIRECTIONS:
                rows, (bearings, orientations) = stack.observations, stack.bearings(starts)
                for slot in np.unique(orientations):
                    own = np.flatnonzero(orientations == slot)
                    # An even sample of a large set's directions starts it as well as all do.
                    some = own[:: -(-len(own) // _VOTES)]
                    for chosen in some, own:
                        votes = bearings[:, chosen] - values[:, rows[chosen]]
                        if (usable := present[:, rows[chosen]]).sum(1).min() > _VOTES // 4:
                            break
                    found[:, slot] = _median_angle(np.where(usable, votes, np.nan))
        return found

    def _with_varying_rises(self) -> np.ndarray:
        """The observations of each stack in which some epoch has another rise than the first."""
        series, varies = self.series, np.zeros(self.count, bool)
        rises = np.array([one.to_dh - one.from_dh for one in series.network.observations])
        for epoch in {id(epoch.rises): epoch for epoch in series.epochs}.values():
            rows = series.row_of[epoch.columns]
            varies[rows] |= epoch.rises != rises[rows]
        stacks = [s for s in self.table.stacks if s.has_rise and varies[s.observations].any()]
        return np.array([row for stack in stacks for row in stack.observations], int)


def _with_fixed(network: NetworkData, fixed: Mapping[str, dict[str, float]]) -> NetworkData:
    points = dict(network.points)
    for name in points.keys() & fixed.keys():
        x, y, z = (fixed[name].get(axis, getattr(points[name], axis)) for axis in "xyz")
        points[name] = replace(points[name], x=x, y=y, z=z, fixed="".join(sorted(fixed[name])))
    return replace(network, points=points, correlated=[])


def _median_angle(votes: np.ndarray) -> np.ndarray:
    """Each row's median on the circle, leaving out NaN; 0 for a row of nothing else."""
    rows, counts = np.arange(len(votes)), np.isfinite(votes).sum(1)
    # The first median may be cut in two at 0; the second is taken around it.
    guess = np.sort(votes - math.tau * np.floor(votes / math.tau), axis=1)[rows, counts // 2]
    offsets = votes - guess[:, None]
    offsets -= math.tau * np.rint(offsets / math.tau)
    return np.nan_to_num(guess + np.sort(offsets, axis=1)[rows, counts // 2])


class DatumDefect(NamedTuple):
    """The motions that an epoch leaves open, and slots that would stop them."""

    motions: np.ndarray
    pins: np.ndarray


class Determinacy:
    """Judges the observations at slightly scattered places, where no coincidence misleads.

    `present` marks the observations of each epoch, and `broken` those without a derivative.
    """

    def __init__(
        self, shared: SeriesProblem, space: DatumMotions, linearizer: Linearizer | None
    ) -> None:
        from scipy.sparse import csr_array

        self.shared, self.table, self.space = shared, shared.table, space
        table, count = shared.table, shared.count
        self.linearizer, self._places = linearizer or Autodiff(), self._scattered()
        # Rank needs exact derivatives. Only a user's own kind may have none.
        rough = table.network.kinds and self.linearizer != Autodiff()
        self._for_rank = Secant(central=True) if rough else Autodiff()
        params = self._places[shared.slots]
        rows, columns, entries = design_matrix(shared.problem, params, self._for_rank)
        self.broken = np.isin(np.arange(count), rows[~np.isfinite(entries)])
        real = (rows < count) & np.isfinite(entries)
        rows, slots, entries = rows[real], shared.slots[columns[real]], entries[real]
        lengths = np.bincount(rows, entries**2 * (slots < table.coordinates), count) ** 0.5
        entries = entries / np.where(lengths > 0, lengths, 1.0)[rows]
        self._design = csr_array((entries, (rows, slots)), shape=(count, table.size))
        # Each observation's terms in the normal equations of each point, and of the motions.
        by_axis = [self._design[:, axis : table.coordinates : 3] for axis in range(3)]
        self._point_terms = [(by_axis[i] * by_axis[j]).T.tocsr() for i, j in _PAIRS]
        seen = self._design @ self._generators()
        self._motion_terms = (seen[:, :, None] * seen[:, None]).reshape(count, -1)
        self._defects: dict[bytes, DatumDefect] = {}
        self._figures: dict[bytes, np.ndarray] = {}

    def determining(self, present: np.ndarray) -> np.ndarray:
        """`present` without the sights of points that could move on their own."""
        table, present, left = self.table, present.copy(), np.arange(len(present))
        orientations = slice(table.coordinates, table.coordinates + len(table.setups))
        while len(left):
            counts = self.shared.touched(present[left])
            lost = np.zeros(counts.shape, bool)
            lost[:, : table.coordinates] = self._lone(present[left], counts)
            lost[:, orientations] = counts[:, orientations] == 1  # one direction says nothing
            lost &= counts > 0
            left, lost = left[lost.any(1)], lost[lost.any(1)]
            present[left] &= ~self.shared.touching(lost)
        return present

    def main_figure(self, present: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """One epoch's sights within its largest rigid figure. `reference` marks slots."""
        table, key = self.table, present.tobytes() + reference.tobytes()
        while key not in self._figures and present.any():
            slots = np.flatnonzero((table.slots_in_use(present) > 0) & table.adjusted)
            slots = slots[self.shared.loose[slots] == 0]
            design = self._design[np.flatnonzero(present)][:, slots].tocoo()
            entries = (design.row, design.col, design.data)
            null = null_space(*entries, design.shape, self._for_rank.accuracy)
            motions = coordinate_motions(table, slots, null)
            parts = list(moving_parts(table, present, self._places, motions))
            if not (lost := outside_main_figure(table, present, parts, reference)).any():
                break
            present = self.determining(present[None] & ~table.observations_of(lost))[0]
        return self._figures.setdefault(key, present.copy())

    def defects(
        self, present: np.ndarray, active: np.ndarray, start: np.ndarray
    ) -> list[DatumDefect]:
        """For each epoch, whose determined slots are `active`. Equal ones are the same object."""
        size = math.isqrt(self._motion_terms.shape[1])
        normal = (present.astype(float) @ self._motion_terms).reshape(-1, size, size)
        projectors, different = _null_projectors(normal), []
        # Projectors without a stride are one for all.
        roughs = rounded(projectors if projectors.strides[0] else projectors[:1])
        numbers = np.resize(distinct_rows(roughs)[1], len(active))
        first, same = distinct_rows(np.column_stack([numbers, distinct_rows(active)[1]]))
        for k in first.tolist():
            key = roughs[k % len(roughs)].tobytes() + active[k].tobytes()
            defect = self._defects.get(key) or self._defect(projectors[k], active[k], start)
            different.append(self._defects.setdefault(key, defect))
        found = [different[number] for number in same.tolist()]
        if len(self._defects) > _MOST_REMEMBERED:
            self._defects.clear()
        return found

    def _scattered(self) -> np.ndarray:
        """A value for every slot. Coordinates that are observed directly stay as they are."""
        table, slots = self.table, self.shared.slots
        values = np.nan_to_num(approximation.scattered(table, self.shared.given))
        observed = [stack.slots.ravel() for stack in table.stacks if len(stack.axes) == 1]
        loose = np.setdiff1d(slots[slots < table.coordinates], np.concatenate([[], *observed]))
        values[loose] += np.random.default_rng(0).normal(0, _SCATTER * self.space.reach, len(loose))
        return values

    def _generators(self) -> np.ndarray:
        """What each generator, then each extra unknown, does to every slot."""
        table, end = self.table, self.table.coordinates
        points = np.where(self.shared.unknown | table.fixed, self._places, np.nan)[:end]
        fields = self.space.fields(points.reshape(-1, 3), np.eye(GENERATORS))
        extras = [slot for slot in table.extras.values() if not self.shared.loose[slot]]
        found = np.zeros((table.size, GENERATORS + len(extras)))
        found[:end, :GENERATORS] = fields.reshape(-1, GENERATORS)
        found[end : end + len(table.setups), ROTATION] = table.network.frame.turn / self.space.reach
        for column, slot in enumerate(extras, GENERATORS):
            found[slot, column] = 1 / (abs(self._design[:, [slot]]).max() or 1.0)
        return found

    def _defect(self, projector: np.ndarray, active: np.ndarray, start: np.ndarray) -> DatumDefect:
        points, mask = (slots[: self.table.coordinates].reshape(-1, 3) for slots in (start, active))
        motions = moving(self.space, span(span(projector)[:, :GENERATORS]), points, mask)[0]
        if not len(motions):
            return DatumDefect(motions, np.zeros(0, int))
        slots, effects = np.flatnonzero(mask), self.space.fields(points, motions)[mask]
        pins = minimum_norm(effects, np.ones(len(slots)), np.zeros(len(slots))).pins
        return DatumDefect(motions, slots[pins])

    def _lone(self, present: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The coordinates of points whose own normal equations are singular."""
        end, weights = self.table.coordinates, np.ascontiguousarray(present.T, float)
        unknown = self.shared.unknown[:end]
        xx, yy, zz, xy, xz, yz = (terms @ weights for terms in self._point_terms)
        idle = ((counts[:, :end] == 0) | ~unknown).T.reshape(-1, 3, len(present))
        size = np.where(xx + yy + zz > 0, xx + yy + zz, 1.0)
        xx, yy, zz = (np.where(idle[:, k], size, own) for k, own in enumerate((xx, yy, zz)))
        volume = xx * (yy * zz - yz * yz) + xy * (xz * yz - zz * xy) + xz * (xy * yz - yy * xz)
        doubtful = volume < _CLEARLY_REGULAR * size**3
        blocks = np.stack([k[doubtful] for k in (xx, xy, xz, xy, yy, yz, xz, yz, zz)], -1)
        sizes, axes = np.linalg.eigh(blocks.reshape(-1, 3, 3))
        moves = (axes**2 * (sizes < _ZERO_FOR_POINT * sizes[:, -1:])[:, None]).sum(2) > _AXIS_MOVES
        moves[:, :2] = moves[:, :2].any(1, keepdims=True)
        lone = np.zeros((*doubtful.shape, 3), bool)
        lone[doubtful] = moves
        return lone.swapaxes(0, 1).reshape(len(present), end) & unknown


def _null_projectors(normal: np.ndarray) -> np.ndarray:
    """For a stack of semidefinite matrices, the projectors onto what each leaves open."""

    def exactly(matrices: np.ndarray) -> np.ndarray:
        sizes, axes = np.linalg.eigh(matrices)
        unseen = axes * (sizes < _ZERO_FOR_DATUM * np.maximum(sizes[:, -1:], 1.0))[:, None]
        return unseen @ unseen.mT

    # Mostly all leave just the same open, which a Cholesky factor shows at a tenth of the cost.
    common = exactly(normal.sum(0, keepdims=True))
    scale = np.maximum(np.einsum("eii->e", normal), 1.0)[:, None, None]
    margin = _CLEARLY_REGULAR * np.eye(normal.shape[1])[None]
    try:
        np.linalg.cholesky(normal / scale + common - margin)
    except np.linalg.LinAlgError:
        return exactly(normal)
    return np.broadcast_to(common, normal.shape)
