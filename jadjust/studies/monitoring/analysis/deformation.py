"""The baseline, and the comparison of epochs with it in the datum of the points that stayed."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jadjust.network.model.data import axis_mask
from jadjust.network.model.table import point_slots
from jadjust.network.problem.motions import GENERATORS, DatumMotions
from jadjust.studies.monitoring import similarity
from jadjust.studies.monitoring.analysis import congruence
from jadjust.studies.monitoring.analysis.congruence import Differences, Level
from jadjust.studies.monitoring.record import CONVERGED, NETWORK, REFERENCE, STABLE, Record
from jadjust.studies.monitoring.settings import MonitoringSettings
from jadjust.studies.monitoring.similarity import (
    distinct,
    distinct_rows,
    holds,
    rounded,
    span,
    transformed,
)

_SLIGHT = 1e-4  # a smaller rotation changes no covariance or linear transformation to speak of
_SEARCHES = 4  # the search for stable points is linear, so it is repeated while it turns an epoch
STANDING_IN = "all common points stand in for them"  # states of version 1 have only this note


@dataclass(eq=False)
class EpochCoordinates:
    """Epochs in datums of their own, with points numbered and tracked as in the baseline."""

    coordinates: np.ndarray  # (E, P, 3)
    blocks: np.ndarray  # (E, P, 3, 3)
    cross: np.ndarray  # (E, 3P, 3c)
    motions: np.ndarray  # for each epoch, those that its observations leave open
    given: np.ndarray  # (P, 3): what the very first epoch is fitted onto, or NaN
    # What the comparison leaves here: how far the tracked points are off, and how it turned all.
    misfits: np.ndarray  # (E, c, 3)
    turns: np.ndarray  # (E, 3, 3)

    def pick(self, members: np.ndarray) -> "EpochCoordinates":
        """A run of members shares its arrays with the whole."""
        rows = as_run(members)
        arrays = (self.coordinates, self.blocks, self.cross, self.motions)
        coordinates, blocks, cross, motions = (array[rows] for array in arrays)
        found = self.misfits[rows], self.turns[rows]
        return EpochCoordinates(coordinates, blocks, cross, motions, self.given, *found)


@dataclass(frozen=True, eq=False)
class Baseline:
    """What displacements are measured from: each point's first coordinates, in one datum.

    A coordinate that no epoch has determined is NaN, with a covariance of 0.

    Of the covariance, it keeps each point's block, and the columns of the `tracked` points.
    `motions` are those that its datum settles. `chi_square` and `dof` are the first epoch's.
    """

    names: list[str]
    coordinates: np.ndarray  # (P, 3)
    blocks: np.ndarray  # (P, 3, 3)
    cross: np.ndarray  # (3P, 3c)
    tracked: np.ndarray  # (c,)
    motions: np.ndarray
    space: DatumMotions
    chi_square: float = 0.0
    dof: int = 0

    @classmethod
    def empty(cls) -> "Baseline":
        """The baseline before the first epoch."""
        places, blocks, cross = np.zeros((0, 3)), np.zeros((0, 3, 3)), np.zeros((0, 0))
        tracked, motions = np.zeros(0, int), np.zeros((0, GENERATORS))
        return cls([], places, blocks, cross, tracked, motions, DatumMotions.around(places))

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.coordinates).all())

    @property
    def tracked_rows(self) -> np.ndarray:
        """The rows of `cross` that belong to the tracked points."""
        return point_slots(self.tracked).ravel()

    def with_points(self, new: list[str], settings: MonitoringSettings) -> "Baseline":
        """With room for these new points, which no epoch has determined yet."""
        tracked = [
            number for number, name in enumerate(new, len(self.names)) if settings.tracks(name)
        ]
        return replace(
            self,
            names=self.names + new,
            coordinates=np.pad(self.coordinates, ((0, len(new)), (0, 0)), constant_values=np.nan),
            blocks=np.pad(self.blocks, ((0, len(new)), (0, 0), (0, 0))),
            cross=np.pad(self.cross, ((0, 3 * len(new)), (0, 3 * len(tracked)))),
            tracked=np.array([*self.tracked, *tracked], int),
        )

    def without(self, points: np.ndarray) -> "Baseline":
        """With the points of this mask as if no epoch had determined them."""
        kept = np.repeat(~points, 3)
        return replace(
            self,
            coordinates=np.where(points[:, None], np.nan, self.coordinates),
            blocks=self.blocks * ~points[:, None, None],
            cross=self.cross * np.outer(kept, kept[self.tracked_rows]),
        )

    def extended(self, epoch: EpochCoordinates, fields: np.ndarray, estimator: np.ndarray) -> Self:
        """With the new coordinates of one epoch that has been fitted onto this baseline.

        They carry that epoch's errors, and through the fit (G and H) the baseline's.
        """
        coordinates, blocks, cross = epoch.coordinates[0], epoch.blocks[0], epoch.cross[0]
        new = np.isfinite(coordinates) & np.isnan(self.coordinates)
        rows = self.tracked_rows
        own, old = cross @ estimator.T, self.cross @ estimator.T
        inner, flat = estimator @ (own + old)[rows], fields.reshape(own.shape)
        # A covariance is between two new coordinates, a new and an old one, or two old ones.
        both_new = cross - flat @ own[rows].T + (flat @ inner - own) @ flat[rows].T
        tall, wide = new.reshape(-1, 1), new.ravel()[None, rows]
        cases = [both_new, flat @ old[rows].T, old @ flat[rows].T]
        cross = np.select([tall & wide, tall, wide], cases, self.cross)
        both_new = transformed(blocks, fields, own[None], inner[None])[0]
        mixed, tall, wide = fields @ old.reshape(fields.shape).mT, new[:, :, None], new[:, None]
        blocks = np.select([tall & wide, tall, wide], [both_new, mixed, mixed.mT], self.blocks)
        coordinates = np.where(new, coordinates, self.coordinates)
        known = np.isfinite(coordinates)
        return replace(
            self,
            coordinates=coordinates,
            blocks=blocks * (known[:, :, None] & known[:, None]),
            cross=cross * (known.reshape(-1, 1) & known.ravel()[None, rows]),
        )


def compare(
    baseline: Baseline,
    settings: MonitoringSettings,
    epochs: EpochCoordinates,
    record: Record,
    poor: np.ndarray,
    renewed: np.ndarray,
) -> Baseline:
    """Fill in the record, and return the baseline with the points that are new.

    The record's `factor` and `test_dof` scale the tests. An epoch with a `poor` fit or few
    reference points does not begin the baseline if another can. `renewed` marks the epoch from
    which a point counts as a new one.
    """
    pending = np.flatnonzero(record.status == CONVERGED)
    if baseline.is_empty and len(pending):
        seen = np.isfinite(epochs.coordinates[pending][:, settings.references(baseline.names)]).sum(
            (1, 2)
        )
        first = (poor[pending] | (2 * seen < seen.max())).argmin()
        pending = np.concatenate([pending[first : first + 1], np.delete(pending, first)])
    known = np.isfinite(epochs.coordinates)
    axes = np.column_stack([known[..., axis].any(1) for axis in range(3)])
    motions = {id(own): own for own in epochs.motions}
    projectors = {key: rounded(own.T @ own).tobytes() for key, own in motions.items()}
    alike = distinct(projectors[id(own)] for own in epochs.motions)[1] * 8 + axes @ (1, 2, 4)
    while len(pending):
        # An epoch that brings new points changes the baseline for all later ones.
        brings = np.hstack([known[:, np.isnan(baseline.coordinates)], renewed])[pending].any(1)
        stop = int(brings.argmax()) if brings.any() else len(pending)
        before = pending[:stop]
        groups = [before[alike[before] == number] for number in np.unique(alike[before])]
        for members in filter(len, [*groups, pending[stop : stop + 1]]):
            if renewed[members[0]].any():
                baseline = baseline.without(renewed[members[0]])
            baseline = _EpochGroup(baseline, settings, epochs, record, members).run()
        pending = pending[stop + 1 :]
    return baseline


class _DatumFit(NamedTuple):
    """Each epoch's shifts less G·H of those of the tracked points are its displacements."""

    fields: np.ndarray  # G: (E, P, 3, d), or without E if the epochs are alike enough to share it
    estimator: np.ndarray  # H: (E, d, 3c)
    old_fields: np.ndarray  # G for the baseline's errors, in each different datum
    first: np.ndarray  # the first epoch in each different datum
    same: np.ndarray  # the number of each epoch's datum


class _EpochGroup:
    """Epochs with the same open motions. Only a group of one may bring new points.

    They are fitted onto `target` by the `motions`; the `unseen` ones move no common point.
    """

    def __init__(
        self,
        baseline: Baseline,
        settings: MonitoringSettings,
        epochs: EpochCoordinates,
        record: Record,
        members: np.ndarray,
    ) -> None:
        self.baseline, self.settings, self.record = baseline, settings, record
        self.members, self.epochs = members, epochs.pick(members)
        self._misfits, self._turns = epochs.misfits, epochs.turns
        own, given, self.first = self.epochs.coordinates[0], epochs.given, baseline.is_empty
        self.target = baseline.coordinates
        if self.first:
            self.target = np.where(np.isnan(own), np.nan, np.where(np.isnan(given), own, given))
        self._given = np.isfinite(given)
        motions = span(np.concatenate([baseline.motions, self.epochs.motions[0]]))
        shared = np.isfinite(self.target) & np.isfinite(own).any(0)
        self.motions, self.unseen = similarity.moving(baseline.space, motions, self.target, shared)
        self.fields = baseline.space.fields(self.target, self.motions)

    def run(self) -> Baseline:
        """Fill in the members' rows of the record, and return the baseline."""
        candidates = self._candidates()
        if not len(self.members):
            return self.baseline
        self.level = Level(self.record.factor, self.record.test_dof, self.settings.alpha).pick(
            self.members
        )
        self._align(candidates)
        datum = candidates if self.first else self._stable(candidates)
        record, rows = self.record, self.members[:, None]
        record.in_datum[rows, self.baseline.tracked] = datum.any(2)
        record.released[rows, self.baseline.tracked] = (candidates & ~datum).any(2)
        tracked = self.baseline.tracked
        misfits = self.epochs.coordinates[:, tracked] - self.baseline.coordinates[None, tracked]
        self._misfits[self.members] = np.nan_to_num(misfits)
        corrected = self.settings.corrections and not self.first and datum.any()
        fit = self._predicted(datum) if corrected else self._by_similarity(datum)
        self._test_points(*self._transformed(fit))
        return self._with_new_points(fit)

    def _candidates(self) -> np.ndarray:
        """The coordinates that may carry each epoch's datum. Epochs without enough are dropped."""
        baseline, tracked = self.baseline, self.baseline.tracked
        fields, common = self.fields[tracked], self._common()[:, tracked]
        mask = common & axis_mask(self.settings.reference_axes(baseline.names[k]) for k in tracked)
        if self.first and holds(fields, mask & self._given[tracked])[0]:
            return mask & self._given[tracked]
        weak = ~holds(fields, mask)
        mask[weak] = common[weak]
        lost = weak & ~holds(fields, mask)
        for member, hopeless in zip(self.members[weak], lost[weak], strict=True):
            text = "too few reference points are determined, here and before, to hold the datum; "
            if hopeless:
                self.record.status[member] = "no-datum"
                text += "name more of them, or hold the fixed points"
            else:
                text += STANDING_IN
            self.record.remark(member, text)
            self.record.weak[member] = True
        if lost.any():
            self.members, self.epochs = self.members[~lost], self.epochs.pick(np.flatnonzero(~lost))
        return mask[~lost]

    def _common(self) -> np.ndarray:
        return np.isfinite(self.epochs.coordinates) & np.isfinite(self.target)

    def _align(self, mask: np.ndarray) -> bool:
        """Fit the epochs onto the target. Returns whether any has turned more than slightly."""
        if not len(self.motions):
            return False
        epochs, space, tracked = self.epochs, self.baseline.space, self.baseline.tracked
        epochs.coordinates, turns = similarity.align(
            space, epochs.coordinates, tracked, self.target[tracked], mask, self.motions
        )
        self._turns[self.members] = turns @ self._turns[self.members]
        turned = np.abs(turns - np.eye(3)).max((1, 2)) > _SLIGHT
        if turned.any():
            turn, cross = turns[turned, None], epochs.cross[turned]
            epochs.cross = np.require(epochs.cross, requirements="W")  # it may be the engine's own
            epochs.blocks[turned] = turn @ epochs.blocks[turned] @ turn.mT
            half = turn @ cross.reshape(len(turn), -1, 3, cross.shape[2])
            whole = half.reshape(len(turn), -1, 3) @ turn[:, 0].mT
            epochs.cross[turned] = whole.reshape(cross.shape)
        return bool(turned.any())

    def _differences(self, points: np.ndarray) -> Differences:
        """Those of some of the tracked points."""
        numbers = self.baseline.tracked[points]
        rows, columns = map(
            as_run, (point_slots(numbers).ravel(), np.flatnonzero(points.repeat(3)))
        )
        shifts = np.nan_to_num(self.epochs.coordinates[:, numbers] - self.target[numbers])
        covariance = (
            self.epochs.cross[:, rows][..., columns] + self.baseline.cross[None, rows][..., columns]
        )
        return Differences(shifts, covariance, self.fields[numbers])

    def _stable(self, candidates: np.ndarray) -> np.ndarray:
        """Make the congruence tests, and leave the epochs fitted on the coordinates returned."""
        record, members, used = self.record, self.members, np.asarray(candidates.any((0, 2)))
        own, datum = candidates[:, used], candidates.copy()
        for _ in range(_SEARCHES):
            differences = self._differences(used)
            test = congruence.group_form(differences, own)
            fails, found = self.level.fails(*test), own.copy()
            if fails.any():
                failed = differences.pick(fails), own[fails], self.level.pick(fails)
                found[fails] = congruence.stable_points(*failed, self.settings.method)
            if (found == datum[:, used]).all():
                break
            datum[:, used] = found
            if not self._align(datum):
                break
        for column in REFERENCE, STABLE:
            record.forms[members, column], record.ranks[members, column] = test
        if (changed := (found != own).any((1, 2))).any():
            last = congruence.group_form(self._differences(used).pick(changed), found[changed])
            record.forms[members[changed], STABLE], record.ranks[members[changed], STABLE] = last
        if self.settings.whole:
            common = self._common()[:, self.baseline.tracked]
            if (common != candidates).any():
                test = congruence.group_form(self._differences(np.ones_like(used)), common)
            record.forms[members, NETWORK], record.ranks[members, NETWORK] = test
        return datum

    def _by_similarity(self, datum: np.ndarray) -> _DatumFit:
        """The S-transformation. H depends only on the datum, which most epochs have in common."""
        first, same = distinct_rows(datum)
        estimator = similarity.motion_estimator(self.fields[self.baseline.tracked], datum[first])
        space, fields, places = self.baseline.space, self.fields, self.epochs.coordinates
        if len(places) == 1 or (np.abs(places - self.target[None]) > _SLIGHT * space.reach).any():
            fields = space.fields(places, self.motions)
        return _DatumFit(fields, estimator[same], self.fields, first, same)

    def _predicted(self, datum: np.ndarray) -> _DatumFit:
        """Takes from each shift what the datum's shifts predict of it, and so the corrections too.

        An epoch alone may not tell its scale or tilt from the shape of the network.
        """
        baseline, epochs, used = self.baseline, self.epochs, np.asarray(datum.any((0, 2)))
        columns, differences = np.flatnonzero(np.repeat(used, 3)), self._differences(used)
        places = np.where(np.isnan(self.target), epochs.coordinates[0], self.target)
        cross = epochs.cross[..., columns] + baseline.cross[None, :, columns]
        fields, points = baseline.space.fields(places, self.motions), baseline.tracked[used]
        gains = congruence.prediction(differences, datum[:, used], cross, fields, points)
        if (new := np.isnan(baseline.coordinates) & np.isfinite(epochs.coordinates[0])).any():
            # A new point must take over the baseline's corrections whole, like the old ones.
            own = epochs.cross[..., columns]
            alone = differences._replace(covariance=own[:, baseline.tracked_rows[columns]])
            gains[:, new] = congruence.prediction(alone, datum[:, used], own, fields, points)[
                :, new
            ]
        shifts = differences.shifts.reshape(len(gains), -1)
        epochs.coordinates = epochs.coordinates - np.einsum("epik,ek->epi", gains, shifts)
        picks = np.tile(np.eye(datum[0].size)[columns], (len(gains), 1, 1))
        return _DatumFit(gains, picks, gains, np.arange(len(gains)), np.arange(len(gains)))

    def _transformed(self, fit: _DatumFit) -> tuple[np.ndarray, np.ndarray]:
        """Each point's covariance in each epoch's datum: the epoch's own, and the baseline's."""
        baseline, epochs, rows = self.baseline, self.epochs, self.baseline.tracked_rows
        mixed = epochs.cross @ np.ascontiguousarray(fit.estimator.mT)
        inner = fit.estimator @ mixed[:, rows]
        self._note_pairs(fit.fields, mixed, inner)
        if not fit.estimator.shape[1]:
            return epochs.blocks, baseline.blocks
        own, estimator = (
            transformed(epochs.blocks, fit.fields, mixed, inner),
            fit.estimator[fit.first],
        )
        mixed = baseline.cross @ estimator.mT
        old = transformed(baseline.blocks, fit.old_fields, mixed, estimator @ mixed[:, rows])
        return own, old[fit.same] if len(old) > 1 else old

    def _note_pairs(self, fields: np.ndarray, mixed: np.ndarray, inner: np.ndarray) -> None:
        """Record the variance of each pair's distance, which needs the covariance of its ends."""
        epochs, names, tracked = self.epochs, self.baseline.names, self.baseline.tracked.tolist()
        for column, ends in enumerate(self.settings.pairs):
            if not set(ends) <= set(names) or names.index(ends[0]) not in tracked:
                continue
            a, b = map(names.index, ends)
            line = np.nan_to_num(epochs.coordinates[:, b] - epochs.coordinates[:, a])
            lengths = np.linalg.norm(line, axis=1)
            along = (line / np.where(lengths > 0, lengths, np.nan)[:, None])[:, None]
            between = epochs.cross[:, 3 * b :, 3 * tracked.index(a) :][:, :3, :3]
            own = epochs.blocks[:, a] + epochs.blocks[:, b] - between - between.mT
            effect = along @ (fields[..., b, :, :] - fields[..., a, :, :])
            shared = along @ (mixed[:, 3 * b : 3 * b + 3] - mixed[:, 3 * a : 3 * a + 3])
            variance = along @ own @ along.mT + (effect @ inner - 2 * shared) @ effect.mT
            self.record.pair_variances[self.members, column] = variance[:, 0, 0]

    def _test_points(self, own: np.ndarray, old: np.ndarray) -> None:
        """Record the coordinates with their covariances, and the test of each point's shift."""
        baseline, epochs, record = self.baseline, self.epochs, self.record
        members, known = as_run(self.members), np.isfinite(epochs.coordinates)
        common = known & np.isfinite(baseline.coordinates)
        shifts, both = epochs.coordinates - baseline.coordinates, own + old
        scale = np.einsum("...ii", epochs.blocks) + np.einsum("...ii", baseline.blocks)
        test = congruence.point_forms(shifts, both, common, scale)
        record.point_forms[members], record.point_ranks[members] = test
        record.coordinates[members] = epochs.coordinates
        _store(record.covariance, self.members, own, known)
        _store(record.shift_covariance, self.members, both, common)
        record.defect[members] = len(epochs.motions[0])

    def _with_new_points(self, fit: _DatumFit) -> Baseline:
        """The baseline, with the coordinates that the one member is the first to determine."""
        baseline, epochs, record, member = self.baseline, self.epochs, self.record, self.members[0]
        places = epochs.coordinates[0]
        if not (new := np.isfinite(places) & np.isnan(baseline.coordinates)).any():
            return baseline
        record.founded[member] = new.any(1)
        grown = baseline.extended(epochs, fit.fields[0], fit.estimator[0])
        if not self.first:
            return replace(grown, motions=span(np.concatenate([baseline.motions, self.unseen])))
        chi_square, dof = float(record.chi_square[member]), int(record.dof[member])
        return replace(grown, motions=self.motions, chi_square=chi_square, dof=dof)


def as_run(members: np.ndarray) -> slice | np.ndarray:
    """Indices, as a slice if they count up one by one: that copies nothing."""
    is_run = len(members) and (np.diff(members) == 1).all()
    return slice(members[0], members[-1] + 1) if is_run else members


def _store(table: np.ndarray, members: np.ndarray, blocks: np.ndarray, known: np.ndarray) -> None:
    """Write the members' blocks, with NaN in the rows and columns that are not known."""
    table[as_run(members)] = blocks
    epoch, point, axis = np.unravel_index(np.flatnonzero(~known), known.shape)
    table[members[epoch], point, axis] = table[members[epoch], point, :, axis] = np.nan
