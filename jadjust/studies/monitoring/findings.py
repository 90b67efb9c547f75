"""What is found about a monitoring job as of its last epoch."""

from functools import cached_property

import numpy as np

from jadjust.errors import listing
from jadjust.network.model.corrections import NAMES
from jadjust.network.model.times import DAY, YEAR
from jadjust.studies.monitoring.assessment import gauges, origin
from jadjust.studies.monitoring.assessment.acceleration import Acceleration, acceleration
from jadjust.studies.monitoring.assessment.causes import size_text
from jadjust.studies.monitoring.assessment.gauges import Gauge, GaugeSeries, LimitLevel
from jadjust.studies.monitoring.assessment.verdicts import Doubt, Judgement, NotJudged, Verdict
from jadjust.studies.monitoring.velocity import Velocities, allows_annual, regression

_WORST_FIRST: tuple[LimitLevel, ...] = ("alarm", "warning", "not-judged", "within")


class Findings:
    """`unread` is why the record's last epoch may not be the latest."""

    def __init__(self, assessment: Judgement, unread: str | None) -> None:
        self.assessment, self.last = assessment, len(assessment.record) - 1
        self.unread = unread

    @cached_property
    def points(self) -> dict[str, tuple[Verdict | None, str | None]]:
        """Each point's verdict and its reason. A point that is not meant to be judged has none."""
        found, points = self.assessment, dict[str, tuple[Verdict | None, str | None]]()
        for point, name in enumerate(found.names):
            reason = found.reason(self.last, point)
            if found.doubts[self.last, point] >= Doubt.HELD:
                points[name] = None, reason
            elif found.moved[self.last, point]:
                points[name] = "moved", None
            else:
                reason = self.unread or reason
                points[name] = "not-judged" if reason else "stable", reason
        return points

    @property
    def verdict(self) -> Verdict:
        own = {verdict for verdict, _ in self.points.values()}
        return (
            "moved" if "moved" in own else "stable" if own - {None} == {"stable"} else "not-judged"
        )

    @property
    def not_judged(self) -> list[NotJudged]:
        doubts = ((name, why) for name, (own, why) in self.points.items() if own == "not-judged")
        return [NotJudged(name, str(why)) for name, why in doubts]

    @cached_property
    def velocities(self) -> Velocities | None:
        return regression(self.assessment)

    @cached_property
    def derived_series(self) -> list[GaugeSeries]:
        return list(gauges.derived_series(self.assessment))

    @cached_property
    def gauges(self) -> dict[str, Gauge]:
        found = self.assessment
        watched = np.flatnonzero(found.doubts[self.last] <= Doubt.HELD).tolist()
        points = (gauges.point_series(found, point) for point in watched)
        each = (one for group in (points, self.derived_series) for one in group)
        return {one.id: gauges.gauge(found, one, self.unread) for one in each}

    @property
    def level(self) -> LimitLevel | None:
        levels = {one.level for one in self.gauges.values()}
        return next((level for level in _WORST_FIRST if level in levels), None)

    @cached_property
    def accelerations(self) -> dict[str, Acceleration]:
        """Of the points that had moved when they were last judged. A failing slope loses prisms."""
        found, record, speeding = self.assessment, self.assessment.record, {}
        judged = found.doubts == Doubt.NONE
        latest = len(judged) - 1 - judged[::-1].argmax(0)
        moved = found.moved[latest, np.arange(len(latest))] & (not np.isnan(record.times).any())
        for point in np.flatnonzero(moved).tolist():
            shifts = found.shifts.of(record, point)
            axes = np.isfinite(shifts[latest[point]])
            rows = (found.usable(point) | found.moved[:, point]) & np.isfinite(shifts[:, axes]).all(
                1
            )
            # Nothing is known of the motion between an old prism and its new one.
            parts = origin.segments(record, found.criteria, found.names[point])
            rows &= parts == parts[latest[point]]
            own = found.own_covariance(point)[rows][:, axes][:, :, axes]
            own = own * np.median(found.level.factor[rows])
            shifts = (shifts - self._annual(point))[rows][:, axes]
            if one := acceleration(record.times[rows] / DAY, shifts, own, found.settings.alpha):
                speeding[found.names[point]] = one
        return speeding

    def _annual(self, point: int) -> np.ndarray:
        """The fitted yearly wave in each epoch, or else 0."""
        times = self.assessment.record.times
        if (
            not self.assessment.criteria.annual
            or not self.velocities
            or self.velocities.annual is None
        ):
            return np.zeros((len(times), 3))
        turns = 2 * np.pi * times / YEAR
        return (
            np.column_stack([np.cos(turns), np.sin(turns)])
            @ np.nan_to_num(self.velocities.annual[point]).T
        )

    @cached_property
    def causes(self) -> list[dict[str, object]]:
        """For each kind that is named: in how many epochs, its largest size, and where."""
        found, listed = self.assessment, []
        for name, sizes in zip(NAMES, np.moveaxis(found.causes.likely, -1, 0), strict=True):
            if sizes.any():
                epoch, station = np.unravel_index(np.abs(sizes).argmax(), sizes.shape)
                size, where = float(sizes[epoch, station]), found.settings.stations[station]
                listed.append(
                    {
                        "name": name,
                        "epochs": int(sizes.any(1).sum()),
                        "in_last_epoch": bool(sizes[-1].any()),
                        "largest": size,
                        "station": where,
                        "text": f"{name} (up to {size_text(name, abs(size))} at {where})",
                    }
                )
        return listed

    @cached_property
    def notes(self) -> list[str]:
        """The warnings that follow from the record, whichever run made it."""
        found, record, notes = self.assessment, self.assessment.record, []
        if self.causes:
            names = {*found.settings.corrections, *(one["name"] for one in self.causes)}
            sizes = " and ".join(str(one["text"]) for one in self.causes)
            notes.append(
                f"a change of {sizes} is the likely cause of shifts in "
                f"{np.count_nonzero(found.causes.effect)} of {len(record)} epochs, where only "
                "larger ones are judged; analyse all epochs with --corrections "
                + ",".join(name for name in NAMES if name in names)
            )
        if (bare := (record.dof == 0) & found.sound).any():
            where = "" if bare[found.sound].all() else f" in {listing(record.names[bare], 2)}"
            notes.append(
                f"there is no redundancy{where}, so nothing checks the sights and a blunder looks "
                f"like a movement{self._noise}"
            )
        if (doubtful := found.chosen & ~found.sound).any() and found.sound.any():
            notes.append(
                f"the baseline {record.names[doubtful][0]} is kept as it was stored, but would "
                "not be judged; --baseline chooses another"
            )
        times = record.times[found.sound & np.isfinite(record.times)]
        if found.criteria.annual and not allows_annual(times):
            notes.append("no annual term is fitted: it needs a year, and 8 epochs in 3 seasons")
        return notes

    @property
    def _noise(self) -> str:
        if not self.assessment.unchecked.any():
            return ""
        if (noise := self.assessment.series_noise) is None:
            return "; the stated sigmas are trusted until the series shows its own noise"
        ratio = noise.factor**0.5
        return f"; their noise is taken from the series, as {ratio:.2g} times the stated sigmas"
