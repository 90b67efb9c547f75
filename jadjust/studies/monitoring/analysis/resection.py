"""Each station's scale, refraction and tilt, from its sights to the reference points alone.

It is a linear resection on the baseline's coordinates, which works with or without redundancy in
the epoch. What it finds in one epoch less what it finds in the baseline is the change that matters.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jadjust.frame import EARTH_RADIUS
from jadjust.network.model.corrections import LOOSE_SIGMAS
from jadjust.network.model.data import Observation
from jadjust.network.model.misclosures import wrapped
from jadjust.network.model.table import NetworkTable, point_slots
from jadjust.studies.monitoring.record import CONVERGED, Record
from jadjust.studies.monitoring.similarity import distinct_rows

_KINDS = ("direction", "z-angle", "s-distance", "distance")
_DIRECTION, _ZENITH, _SLOPE, _LEVEL = range(4)
_CORRECTIONS = len(LOOSE_SIGMAS)
_LOOSE_SHIFT, _LOOSE_TURN = 10.0, 0.1  # metres and radians: they hold only what no sight sees
_FEWEST_TARGETS = 3
# A misclosure has the errors of its own epoch, and at most as much again from the baseline.
_BOTH_EPOCHS = 2.0
_MOVED = 3.5  # sigmas: a reference point with such a residual has moved, and is left out
_UNCHECKED = 1e-3  # the redundancy below which a residual says nothing
_SAME_PLACE = 0.1  # metres: setups so near share a design matrix


class Sights(NamedTuple):
    """A batch of epochs, with a column for each of the table's observations or slots."""

    observed: np.ndarray
    sigmas: np.ndarray  # one row may serve all
    rises: np.ndarray  # likewise
    weight_factors: np.ndarray
    values: np.ndarray  # in each epoch's own datum
    misfits: np.ndarray  # how far each reference point is from the baseline, in the common datum
    turns: np.ndarray  # from the one datum into the other: (E, 3, 3)


def resect(resections: Sequence["Resection"], sights: Sights, record: Record) -> None:
    """Fill in the record's corrections."""
    chi_square, dof = np.sum([one.run(sights, record) for one in resections], axis=0)
    record.resection_factor[:] = chi_square / np.where(dof >= 1, dof, np.nan)


def resected_stations(
    observations: Sequence[Observation], reference: Collection[str]
) -> dict[str, np.ndarray]:
    """The rows of each station's sights to reference points, if these are enough."""
    rows = defaultdict(list)
    for row, one in enumerate(observations):
        if one.kind in _KINDS and one.points[1] in reference:
            rows[one.points[0]].append(row)
    return {
        station: np.array(own)
        for station, own in rows.items()
        if len({observations[row].points for row in own}) >= _FEWEST_TARGETS
    }


class Resection:
    """That of one station. `column` is its place in the record."""

    def __init__(self, table: NetworkTable, rows: np.ndarray, column: int) -> None:
        own = [table.network.observations[row] for row in rows.tolist()]
        self.rows, self.column, self.turn = rows, column, table.network.frame.turn
        self.station = np.array(table.numbers[own[0].points[0]])
        self.targets = np.array([table.numbers[one.points[1]] for one in own])
        self.kinds = np.array([_KINDS.index(one.kind) for one in own])
        setups = [table.setups.get((one.points[0], one.setup), 0) for one in own]
        self.orientations = table.coordinates + np.array(setups) * (self.kinds == _DIRECTION)
        slots = np.unique(self.orientations[self.kinds == _DIRECTION])
        self.sets = (self.orientations[:, None] == slots[None]) & (self.kinds == _DIRECTION)[
            :, None
        ]
        loose = [*LOOSE_SIGMAS.values(), *[_LOOSE_SHIFT] * 3, *[_LOOSE_TURN] * len(slots)]
        self.loose = np.array(loose)
        self.same_target = self.targets[:, None] == np.unique(self.targets)[None]

    def run(self, sights: Sights, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """Fill in the record, and return each epoch's vᵀPv and redundancy."""
        points, each = np.unique(self.targets, return_inverse=True)
        station, slots = sights.values[:, point_slots(self.station)], point_slots(points)
        lines = sights.values[:, slots] - station[:, None]
        turned = np.where(np.isnan(lines), 0.0, lines) @ np.ascontiguousarray(sights.turns.mT)
        lines += turned - lines - sights.misfits[:, slots]  # what is unknown stays so
        lines[record.status != CONVERGED] = np.nan
        lines = lines.take(each, axis=1)
        lines[..., 2] += sights.rises[:, self.rows]
        misclosures = self._misclosures(sights, lines)
        weights = sights.weight_factors[:, self.rows] / sights.sigmas[:, self.rows] ** 2
        weights = np.where(np.isfinite(misclosures), weights / _BOTH_EPOCHS, 0.0)
        misclosures[weights == 0], lines[np.isnan(lines)] = 0.0, 0.0
        chi_square, dof, left = np.zeros(len(lines)), np.zeros(len(lines)), np.arange(len(lines))
        while len(left := left[((weights[left] > 0) @ self.same_target).sum(1) >= _FEWEST_TARGETS]):
            fit = self._fit(station[left], lines[left], misclosures[left], weights[left])
            estimates, covariance, sizes, squares, redundancy = fit
            good = sizes.max(1) ** 2 <= _MOVED**2 * np.maximum(record.factor[left], 1.0)
            done = left[good]
            record.corrections[done, self.column] = estimates[good]
            record.correction_covariance[done, self.column] = covariance[good]
            lengths = np.einsum("eni,eni->en", lines, lines) * (weights > 0)
            record.sight_lengths[done, self.column] = np.sqrt(lengths.max(1)[done])
            chi_square[done], dof[done] = squares[good], redundancy[good]
            left, worst = left[~good], self.targets[sizes[~good].argmax(1)]
            weights[left] *= self.targets[None] != worst[:, None]
        return chi_square, dof

    def _misclosures(self, sights: Sights, lines: np.ndarray) -> np.ndarray:
        """Observed less computed, with zenith angles in face I."""
        dx, dy, dz = np.moveaxis(lines, -1, 0)
        level, found = np.sqrt(dx * dx + dy * dy), sights.observed[:, self.rows]
        own = self.kinds == _DIRECTION
        turns = np.arctan2(sights.turns[:, 1, :1], sights.turns[:, 0, :1])
        zeros = sights.values[:, self.orientations[own]] + self.turn * turns
        found[:, own] = wrapped(
            found[:, own] + zeros - self.turn * np.arctan2(dy[:, own], dx[:, own])
        )
        own = self.kinds == _ZENITH
        first_face = math.pi - np.abs(found[:, own] - math.pi)
        found[:, own] = first_face - np.arctan2(level[:, own], dz[:, own])
        own = self.kinds >= _SLOPE
        rise = np.where(self.kinds[None, own] == _SLOPE, dz[:, own], 0.0)
        found[:, own] -= np.sqrt(level[:, own] ** 2 + rise**2)
        return found

    def _design(self, lines: np.ndarray) -> np.ndarray:
        """By the corrections, the station's shift and the orientations; in their loose sigmas."""
        dx, dy, dz = np.moveaxis(lines, -1, 0)
        level = np.hypot(dx, dy)
        level = np.where(level > 0, level, 1.0)
        slope, none = np.hypot(level, dz), 0 * dx
        east, north, steep = dx / level, dy / level, dz / level
        bend, lean = -level / (2 * EARTH_RADIUS), dz / slope**2
        by_kind = [
            self.turn
            * np.stack(
                [none, none, steep * north, -steep * east, north / level, -east / level, none], -1
            ),
            np.stack(
                [none, bend, -east, -north, -east * lean, -north * lean, level / slope**2], -1
            ),
            np.stack([slope, none, none, none, -dx / slope, -dy / slope, -dz / slope], -1),
            np.stack([level, none, none, none, -east, -north, none], -1),
        ]
        design = np.choose(self.kinds[None, :, None], by_kind)
        sets = np.broadcast_to(self.sets, (len(lines), *self.sets.shape))
        return np.concatenate([design, sets], axis=2) * self.loose[None, None]

    def _fit(
        self, station: np.ndarray, lines: np.ndarray, misclosures: np.ndarray, weights: np.ndarray
    ) -> Sequence[np.ndarray]:
        """The corrections, their covariance, standardized residuals, vᵀPv and the redundancy."""
        roots = np.sqrt(weights)
        first, same = distinct_rows(np.hstack([roots, (station / _SAME_PLACE).round()]))
        design = self._design(lines[first]) * roots[first, :, None]
        # The loose sigmas keep the normal equations regular, whatever is missing.
        stacked = np.concatenate([design, np.tile(np.eye(len(self.loose)), (len(first), 1, 1))], 1)
        inverse = np.linalg.inv(np.linalg.qr(stacked, mode="r"))
        basis = design @ inverse
        redundancy = ((weights[first] > 0) - (basis**2).sum(2))[same]
        whitened, basis = misclosures * roots, basis[same]
        parts = (whitened[:, None] @ basis)[:, 0]
        residuals = whitened - (basis @ parts[..., None])[..., 0]
        wanted = inverse[:, :_CORRECTIONS] * self.loose[None, :_CORRECTIONS, None]
        estimates = np.einsum("eck,ek->ec", wanted[same], parts)
        sizes = np.abs(residuals) / np.sqrt(np.where(redundancy > _UNCHECKED, redundancy, np.inf))
        covariance = (wanted @ wanted.mT)[same]
        return estimates, covariance, sizes, (residuals**2).sum(1), redundancy.sum(1)
