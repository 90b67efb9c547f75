"""Stable, moved or not judged: for each point in each epoch, with the reason."""

from enum import IntEnum
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from jadjust.studies.monitoring.analysis import noise
from jadjust.studies.monitoring.analysis.congruence import Level, critical
from jadjust.studies.monitoring.analysis.deformation import Baseline
from jadjust.studies.monitoring.assessment import origin
from jadjust.studies.monitoring.assessment.causes import causes
from jadjust.studies.monitoring.assessment.references import doubtful_datums
from jadjust.studies.monitoring.criteria import MonitoringCriteria, matches
from jadjust.studies.monitoring.record import CONVERGED, STABLE, Record
from jadjust.studies.monitoring.settings import MonitoringSettings

Verdict = Literal["stable", "moved", "not-judged"]

POWER = 0.999  # the chance of finding a displacement of the detectable size
_LEAST_JUMP = 0.05  # metres; prisms are larger than this
# A jump ends on another prism within this share of its length, and within so many metres.
_ON_PRISM_SHARE, _ON_PRISM = 0.1, 0.05
_JUMPS_AT_ONCE = 4096


class Doubt(IntEnum):
    """Why a point is not judged in an epoch. The last three are not expected to be."""

    NONE = 0
    NOT_ADJUSTED = 1
    FEW_REFERENCES = 2
    CAUSE = 3
    POOR_FIT = 4
    NO_STABLE_REFERENCE = 5
    MOVED_REFERENCES = 6
    NO_MAJORITY = 7
    MISSING = 8
    PARTLY_MISSING = 9
    BASELINE = 10
    OTHER_PRISM = 11
    HELD = 12
    RETIRED = 13
    UNUSED = 14


# The reasons for a whole epoch that need no figure.
_OF_EPOCH = {
    Doubt.FEW_REFERENCES: (
        "too few reference points were seen to hold the datum, so a movement of all points "
        "together would not show"
    ),
    Doubt.NO_STABLE_REFERENCE: "no set of reference points has kept its shape",
    Doubt.MOVED_REFERENCES: (
        "the datum rests on reference points that had moved before, and those that stayed were "
        "not seen"
    ),
    Doubt.NO_MAJORITY: (
        "the reference points have moved against each other, and no majority shows which stayed"
    ),
}


class NotJudged(NamedTuple):
    """A point without a verdict in the last epoch.

    Attributes:
        id: Its name.
        reason: Why, and what would help.
    """

    id: str
    reason: str


class Judgement:
    """Arrays run over the record's epochs, then the baseline's points.

    Attributes:
        poor, sound: The epochs with a poor fit, and those whose coordinates can be trusted.
        origins, chosen: The epochs that a point may be measured from, and those of the baseline.
        unchecked: Those whose tests have no residuals to go by, and so take `series_noise`.
        doubts: A `Doubt` for each point in each epoch, and in `epoch_doubts` for a whole epoch.
    """

    def __init__(
        self,
        settings: MonitoringSettings,
        criteria: MonitoringCriteria,
        baseline: Baseline,
        record: Record,
    ) -> None:
        self.settings, self.criteria = settings, criteria
        self.baseline, self.record, self.names = baseline, record, baseline.names
        self.poor = noise.poor_fits(record, settings.aposteriori)
        self.search_level = Level(record.factor, record.test_dof, settings.alpha)
        unstable = self.search_level.fails(record.forms[:, STABLE], record.ranks[:, STABLE])
        failed = record.status != CONVERGED
        self.sound = ~(failed | record.weak | self.poor | unstable)
        datums = doubtful_datums(record, baseline, self.sound)
        self.sound &= ~(datums.on_moved | datums.no_majority)
        # A state of version 1 keeps the baseline that its displacements were reported from.
        kept = record.from_version_1 & record.founded.any(1) & (not criteria.baseline)
        self.origins = self.sound | kept
        self.chosen = origin.baseline_epochs(record, self.origins, criteria)
        chi_square, dof = noise.pooled(record, self.chosen, self.poor)
        self.unchecked, self.series_noise = (dof == 0) & ~failed & ~self.poor, None
        if self.unchecked.any():
            self.series_noise = noise.series_noise(
                record, settings.references(self.names), settings
            )
        self.level = noise.level(chi_square, dof, self.series_noise, settings)
        corrected = bool(settings.corrections)
        self.shifts = origin.shifts(
            record, baseline, criteria, self.origins, self.chosen, corrected
        )
        self.causes = causes(record, settings, self.chosen, self.level.factor)
        self.epoch_doubts = np.select(
            [record.weak, failed, self.causes.effect > 0, self.poor, unstable, *datums],
            [
                Doubt.FEW_REFERENCES,
                Doubt.NOT_ADJUSTED,
                Doubt.CAUSE,
                Doubt.POOR_FIT,
                Doubt.NO_STABLE_REFERENCE,
                Doubt.MOVED_REFERENCES,
                Doubt.NO_MAJORITY,
            ],
        ).astype(np.int8)
        self.statistics = self.level.statistic(self.shifts.forms, self.shifts.ranks)
        dofs, self._dof_numbers = np.unique(self.level.dof, return_inverse=True)
        self._criticals = critical(np.arange(4)[None], dofs[:, None], settings.alpha)
        self.other_prisms: dict[tuple[int, int], int] = {}
        fails = self.statistics > self.critical(np.arange(len(record))[:, None], self.shifts.ranks)
        self.doubts = self._doubts(fails)
        self.moved = fails & (self.doubts == Doubt.NONE)

    def critical(self, epochs: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        return self._criticals[self._dof_numbers[epochs], ranks]

    @cached_property
    def verdicts(self) -> list[Verdict]:
        """Each epoch's. It is stable only if all that should be judged is, and something is."""
        open_ = ((self.doubts > Doubt.NONE) & (self.doubts < Doubt.HELD)).any(1)
        open_ |= (self.doubts > Doubt.NONE).all(1)
        pairs = zip(np.asarray(self.moved.any(1)), np.asarray(open_), strict=True)
        return ["moved" if moved else "not-judged" if some else "stable" for moved, some in pairs]

    def usable(self, point: int) -> np.ndarray:
        """The epochs whose coordinates of this point belong in a trend."""
        known = np.isfinite(self.record.coordinates[:, point]).any(1)
        return self.sound & known & (self.doubts[:, point] != Doubt.OTHER_PRISM)

    def own_covariance(self, point: int) -> np.ndarray:
        """Each epoch's own share in the point's displacements, a priori."""
        record, corrected = self.record, bool(self.settings.corrections)
        return origin.own_errors(record.covariance[:, point], record.founded[:, point], corrected)

    def detectable(self, epoch: int) -> np.ndarray:
        """For each point, the displacement in its weakest direction that is found with `POWER`."""
        from scipy.special import chndtrinc, ncfdtrinc

        ranks, dof = np.arange(1, 4), self.level.dof[epoch]
        limits = self.critical(np.array(epoch), ranks)
        if np.isfinite(dof):
            needed = ncfdtrinc(ranks, dof, 1 - POWER, limits)
        else:
            needed = chndtrinc(ranks * limits, ranks, 1 - POWER)
        weakest = np.linalg.eigvalsh(np.nan_to_num(self.shifts.covariance[epoch]))[:, -1]
        needed = np.append(np.nan, needed)[self.shifts.ranks[epoch]]
        return np.sqrt(needed * np.maximum(weakest, 0) * self.level.factor[epoch])

    def epoch_reason(self, epoch: int) -> str | None:
        """Why the epoch as a whole is not judged."""
        record, doubt = self.record, self.epoch_doubts[epoch]
        if doubt == Doubt.NOT_ADJUSTED:
            why = record.notes[epoch].rpartition("\n")[2] or record.status[epoch]
            return f"the epoch was not adjusted: {why}"
        if doubt == Doubt.CAUSE:
            named = self.causes.described(epoch, self.settings.stations)
            return f"a change of {named} is the likely cause of any shift; see --corrections"
        if doubt == Doubt.POOR_FIT:
            factor = record.chi_square[epoch] / record.dof[epoch]
            remedy = "look for a blunder" + ", or try --robust" * (self.settings.robust == "ls")
            return f"the epoch fits poorly, with a variance factor of {factor:.3g}; {remedy}"
        return _OF_EPOCH.get(doubt)

    def reason(self, epoch: int, point: int) -> str | None:
        """Why the point is not judged in this epoch."""
        record, doubt = self.record, Doubt(self.doubts[epoch, point])
        if doubt == Doubt.MISSING:
            seen = np.flatnonzero(np.isfinite(record.coordinates[:epoch, point]).any(1))
            if not len(seen):
                return "no epoch has determined it"
            return (
                f"it is missing from the last epoch, and was last seen in {record.names[seen[-1]]}"
            )
        if doubt == Doubt.PARTLY_MISSING:
            lost = np.isnan(record.coordinates[epoch, point]) & np.isfinite(
                self.shifts.origin[point]
            )
            return f"the last epoch does not determine its {' and '.join(np.array([*'xyz'])[lost])}"
        if doubt == Doubt.OTHER_PRISM:
            other = self.names[self.other_prisms[epoch, point]]
            return f"it has jumped to or from the place of {other}, so the wrong prism was sighted"
        texts = {
            Doubt.NONE: None,
            Doubt.BASELINE: "this epoch is its baseline, so there is nothing to compare yet",
            Doubt.HELD: "it is fixed or holds the datum, and so is taken to stay",
            Doubt.RETIRED: "it is retired",
            Doubt.UNUSED: "no observation names it",
        }
        return texts[doubt] if doubt in texts else self.epoch_reason(epoch)

    def _doubts(self, fails: np.ndarray) -> np.ndarray:
        record, shifts, settings = self.record, self.shifts, self.settings
        x, y, z = (~np.isnan(record.coordinates[..., axis]) for axis in range(3))
        axes, wanted = x.astype(np.int8) + y + z, np.isfinite(shifts.origin).sum(1)[None]
        doubts = np.zeros(fails.shape, np.int8)
        doubts[(axes < wanted) & ~fails] = Doubt.PARTLY_MISSING
        untested = np.nonzero((shifts.ranks == 0) & (axes > 0))
        compared = np.isfinite(shifts.covariance[untested]).any((1, 2))
        doubts[untested] = np.where(compared, Doubt.HELD, Doubt.BASELINE)
        for point in shifts.offsets:
            # The first epoch of a new prism only repeats the last of the old one.
            rows, parts = np.flatnonzero(axes[:, point] * self.sound), self._segments(point)
            firsts = rows[1:][np.diff(parts[rows]) > 0]
            doubts[firsts[~fails[firsts, point]], point] = Doubt.BASELINE
        doubts[axes == 0] = Doubt.MISSING
        rows = np.flatnonzero(self.epoch_doubts)
        clear = self._beyond_causes(rows) & (doubts[rows] == Doubt.NONE)
        lost = (doubts[rows] == Doubt.MISSING) & (record.status[rows] == CONVERGED)[:, None]
        doubts[rows] = np.where(clear | lost, doubts[rows], self.epoch_doubts[rows, None])
        self._mark_other_prisms(fails & (doubts == Doubt.NONE), doubts)
        # A point that comes later was not missing before.
        doubts[np.arange(len(doubts))[:, None] < (axes > 0).argmax(0)[None]] = Doubt.UNUSED
        never = wanted[0] == 0
        for point, name in enumerate(self.names):
            if matches(name, self.criteria.retired):
                doubts[:, point] = Doubt.RETIRED
            elif never[point] and (name in settings.fixed or name in settings.unused):
                doubts[:, point] = Doubt.HELD if name in settings.fixed else Doubt.UNUSED
        return doubts

    def _segments(self, point: int) -> np.ndarray:
        return origin.segments(self.record, self.criteria, self.names[point])

    def _beyond_causes(self, rows: np.ndarray) -> np.ndarray:
        """In these epochs, the points that have moved farther than the causes can explain."""
        places = self.record.coordinates[rows] - self.shifts.origin[None]
        for point, offsets in self.shifts.offsets.items():
            places[:, point] -= offsets[rows]
        lengths = np.sqrt(np.nansum(places**2, axis=2))
        variances = np.einsum("epii->epi", self.shifts.covariance[rows])
        limits = self.critical(rows[:, None], self.shifts.ranks[rows]) * self.shifts.ranks[rows]
        # A fit that the causes cannot explain holds a blunder, which is as large as its residuals.
        record = self.record
        factor = np.fmax(
            self.level.factor, np.where(self.poor, record.chi_square / np.maximum(record.dof, 1), 0)
        )
        margin = np.sqrt(limits * np.nansum(variances, axis=2) * factor[rows, None])
        explained = self.epoch_doubts[rows] == Doubt.CAUSE
        return explained[:, None] & (lengths > self.causes.effect[rows, None] + margin)

    def _mark_other_prisms(self, moved: np.ndarray, doubts: np.ndarray) -> None:
        """Jumps that end where another point is or was, or that begin where another stayed."""
        from scipy.spatial import KDTree

        places, origins = self.record.coordinates, self.shifts.origin
        plan = np.flatnonzero(np.isfinite(origins[:, :2]).all(1))
        if len(plan) < 2:
            return
        nearest = np.full(len(origins), np.inf)
        nearest[plan] = KDTree(origins[plan, :2]).query(origins[plan, :2], 2)[0][:, 1]
        epochs, points = np.nonzero(moved)
        jumps = np.sqrt(np.nansum((places[epochs, points] - origins[points]) ** 2, axis=1))
        far = np.flatnonzero(jumps > np.maximum(nearest[points] / 2, _LEAST_JUMP))
        for first in range(0, len(far), _JUMPS_AT_ONCE):
            some = far[first : first + _JUMPS_AT_ONCE]
            rows, own, now = epochs[some], points[some], places[epochs[some]]
            within = np.minimum(_ON_PRISM_SHARE * jumps[some], _ON_PRISM)[:, None]
            here, before = places[rows, own][:, None], origins[own][:, None]
            began = _near(before, origins[None], within)
            hits = (_near(here, now, within) | _near(here, origins[None], within)) & ~began
            hits |= began & _near(now, origins[None], within)
            hits[np.arange(len(own)), own] = False
            for k in np.flatnonzero(hits.any(1)).tolist():
                doubts[rows[k], own[k]] = Doubt.OTHER_PRISM
                self.other_prisms[int(rows[k]), int(own[k])] = int(hits[k].argmax())


def _near(first: np.ndarray, second: np.ndarray, within: np.ndarray) -> np.ndarray:
    """In plan, and in height if both have one."""
    gaps = first - second
    return gaps[..., 0] ** 2 + gaps[..., 1] ** 2 + np.nan_to_num(gaps[..., 2]) ** 2 < within**2
