"""`ja.epochs`: adjusts many epochs of one network, and finds what moved."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from jadjust.engine.jaxtools.dispatch import in_threads
from jadjust.engine.robust.estimators import estimator, spelled_out
from jadjust.engine.robust.settings import Robust
from jadjust.engine.status import Status
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError
from jadjust.frame import Frame
from jadjust.network.model.exclusions import listing
from jadjust.network.model.series import Epoch, Epochs, Unusable, headers
from jadjust.network.network import Network
from jadjust.studies.monitoring.adjustment.batch import Adjuster, Solved
from jadjust.studies.monitoring.adjustment.determinacy import Design
from jadjust.studies.monitoring.adjustment.intake import collected, fresh
from jadjust.studies.monitoring.analysis.baseline import Baseline
from jadjust.studies.monitoring.analysis.deformation import CONVERGED, Adjusted, compare
from jadjust.studies.monitoring.joint import JointAdjustment
from jadjust.studies.monitoring.record import Record
from jadjust.studies.monitoring.result import Monitoring
from jadjust.studies.monitoring.settings import MonitoringSettings
from jadjust.studies.monitoring.similarity import DatumMotions
from jadjust.studies.progress import reporter

# The most epochs times points that a result may hold. Each takes about 180 bytes.
MOST_POSITIONS = 30_000_000
# Metres; it stands in for the size of a network that lacks coordinates.
_USUAL_REACH = 100.0

# While one batch is in the engine, the next is prepared.
_AT_ONCE = 2


def epochs(
    source: Epochs | Network | Iterable[Network],
    *,
    times: Sequence[Any] | None = None,
    observed: Any = None,
    sigma: Any = None,
    reference: str | Sequence[str] | None = None,
    ignore: str | Sequence[str] | None = None,
    method: str | None = None,
    alpha: float | None = None,
    hold_fixed: bool | None = None,
    robust: Any = None,
    linearizer: Any = None,
    joint: bool = False,
    previous: Monitoring | None = None,
    progress: bool | Callable[[float], Any] = False,
) -> Monitoring:
    """Adjust every epoch, bring all into one datum, and test what moved since the first.

    `source` comes from `ja.read_epochs`, or is a list of networks, or one network whose values are
    replaced by each row of `observed` (NaN where missing) and `sigma`. `times` are dates.

    The `reference` points ("all", names or patterns; by default the fixed ones) are released and
    tested, by the `method` "stepwise" or "iwst" at the level `alpha` (0.01), unless `hold_fixed`.
    Points in `ignore` are adjusted but not compared. `joint` adds one adjustment of all epochs with
    velocities as unknowns. With a `previous` result, its settings hold and only new epochs are
    adjusted. `progress=True` shows a bar; a function is called with the epochs done.
    """
    if previous is not None and not isinstance(previous, Monitoring):
        raise InputError("previous must be an earlier result of ja.epochs, or its saved state")
    robust = "default" if robust is True else "ls" if robust is False else robust
    if not isinstance(robust, Robust | str | None):
        raise InputError(f"robust must be a ja.Robust, an estimator's name or True, not {robust!r}")
    reweighting = estimator(robust) if isinstance(robust, str) else robust
    chosen = {
        "reference": _names(reference),
        "ignore": _names(ignore),
        "method": method,
        "alpha": alpha,
        "hold_fixed": None if hold_fixed is None else bool(hold_fixed),
        "robust": None if robust is None else spelled_out(reweighting),
    }
    chosen = {name: value for name, value in chosen.items() if value is not None}
    settings = MonitoringSettings(**chosen) if previous is None else previous.settings  # type: ignore[arg-type]
    if previous is not None:
        settings.check_same(chosen, reweighting)
    robust = settings.estimator() if robust is None else reweighting
    # The pseudo-observations that hold an epoch's datum and absent points would enter the median.
    if robust is not None and (robust.scale, robust.residuals) == ("mad", "sigma"):
        raise InputError(
            "epochs take scale=mad only of standardized residuals; write it like "
            "huber:scale=mad:residuals=standardized"
        )

    given = collected(source, times, observed, sigma)
    notes, unusable = list(given.notes), list(given.unusable)
    old = Record.blank(0, 0) if previous is None else previous.record
    new, kept = fresh(given.epochs, old, notes)
    if previous is None:
        if not new:
            raise InputError(unusable[0].reason if unusable else "there are no epochs")
        settings = settings.begun(headers(new), len(new))
    new = _in_frame(new, Frame(settings.axes, settings.clockwise), unusable)
    if joint and len(kept):
        raise InputError("a joint adjustment needs all epochs' observations, and so no state")
    settings = settings.holding(headers(new), notes)
    job = _Job(settings, None if previous is None else previous.baseline, robust, linearizer)
    job.joint = JointAdjustment(new) if joint else None
    quietly = warnings.catch_warnings(action="ignore", category=NotConvergedWarning)
    # Idle BLAS threads spin, and would take cores from the engine.
    one_thread = threadpool_limits(1, "blas")
    with one_thread, quietly, reporter(progress, len(new), " epochs") as report:
        record = job.run(given, new, old.part(kept), report)

    result = Monitoring(settings, job.baseline, record, notes, unusable, [e.name for e in new])
    failed = [
        name
        for name, status in zip(record.names, record.status, strict=True)
        if status != CONVERGED
    ]
    if len(failed) == len(record):
        reasons = record.notes[0].replace("\n", "\n  ")
        raise NotSolvedError(f"no epoch could be adjusted; of {failed[0]}:\n  {reasons}")
    if failed := failed + [name for name, _ in unusable]:
        text = f"epochs that could not be adjusted: {listing(failed)}; the result says why"
        warnings.warn(text, NotConvergedWarning, stacklevel=2)
    if job.joint is not None:
        result.joint = job.joint.solve(result, linearizer)
    return result


class _Job:
    def __init__(
        self, settings: MonitoringSettings, baseline: Baseline | None, robust: Any, linearizer: Any
    ) -> None:
        self.settings, self.robust, self.linearizer = settings, robust, linearizer
        self.baseline = baseline or Baseline.empty(DatumMotions(np.zeros(3), 1.0))
        self.joint: JointAdjustment | None = None

    def run(self, given: Epochs, new: list[Epoch], old: Record, report: Any) -> Record:
        declared = [name for header in headers(new) for name in header.points]
        names = {n for n in dict.fromkeys(declared) if not self.settings.ignores(n)}
        points, count = len(names.union(self.baseline.names)), len(old) + len(new)
        if points * count > MOST_POSITIONS:
            raise InputError(
                f"{count} epochs of {points} points are more than the limit of {MOST_POSITIONS} "
                "positions; ignore the points that are set up only once, or split the job"
            )
        self.baseline = self.baseline.with_points(list(dict.fromkeys(declared)), self.settings)
        record = Record.blank(count, points)
        record.put(np.arange(len(old)), old)
        done = len(old)
        report(0)
        for series in given.series(new):
            adjuster = self._adjuster(Design(series, self.settings.fixed, self.linearizer))
            batches = []
            for first in range(0, len(series.epochs), adjuster.size):
                part = series.epochs[first : first + adjuster.size]
                batches.append((part, record.part(slice(done + first, done + first + len(part)))))
            for (part, rows), solved in zip(batches, self._solved(adjuster, batches), strict=True):
                self._compare(adjuster, part, rows, solved)
                done += len(part)
                report(done - len(old))
        in_order = np.isnan(record.times).any() or (np.diff(record.times) >= 0).all()
        return record if in_order else record.part(np.argsort(record.times, kind="stable"))

    def _adjuster(self, design: Design) -> Adjuster:
        table, settings = design.table, self.settings
        if not len(design.slots):
            raise NotSolvedError(
                'nothing is to be adjusted; mark the unknown points, such as adj="xy"'
            )
        if self.baseline.is_empty:
            places = design.given[: table.coordinates].reshape(-1, 3)
            centre, reach = DatumMotions.around(places)
            if np.isnan(design.given[design.slots]).any():
                reach = max(reach, _USUAL_REACH)
            self.baseline = replace(self.baseline, space=DatumMotions(centre, reach))
        design.analyse(self.baseline.space)
        # The slot of each of the baseline's coordinates; the last slot stands for none.
        numbers = np.array([table.numbers.get(name, -1) for name in self.baseline.names])[:, None]
        self._slots = np.where(numbers >= 0, 3 * numbers + np.arange(3), table.size - 1)
        anchors = np.zeros(table.size, bool)
        for name, slots in zip(self.baseline.names, self._slots, strict=True):
            anchors[slots] = [axis in (settings.candidates or {}).get(name, "") for axis in "xyz"]
        return Adjuster(design, self.robust, self._slots[self.baseline.tracked].ravel(), anchors)

    def _solved(self, adjuster: Adjuster, batches: list[Any]) -> Iterator[Solved]:
        """Batches start from the baseline. Once that has every point, they need not wait for it."""
        unknown = adjuster.design.unknown[self._slots]
        for number, batch in enumerate(batches):
            known = np.isfinite(self.baseline.coordinates) & unknown
            adjuster.start[self._slots[known]] = self.baseline.coordinates[known]
            if number and (known == unknown).all() and adjuster.has_starts:
                yield from in_threads(lambda b: adjuster.adjust(*b), batches[number:], _AT_ONCE)
                return
            yield adjuster.adjust(*batch)

    def _compare(
        self, adjuster: Adjuster, part: Sequence[Epoch], record: Record, solved: Solved
    ) -> None:
        design, slots = adjuster.design, self._slots
        for name in ("identity", "content"):
            getattr(record, name)[:] = np.array([getattr(epoch, name) for epoch in part], np.uint64)
        record.names[:], record.times[:] = [e.name for e in part], [e.time for e in part]
        record.iterations[:], record.dof[:] = solved.iterations, solved.dof
        record.chi_square[:], record.observations[:] = (
            solved.chi_square,
            (solved.weights > 0).sum(1),
        )
        record.status[:] = CONVERGED
        for member in np.flatnonzero(solved.status).tolist():
            status = Status(int(solved.status[member]))
            record.status[member] = status.label
            record.remark(member, status.message)
        for member in np.flatnonzero(np.isnan(solved.values[:, slots]).all((1, 2))).tolist():
            record.status[member] = "empty"
            record.remark(member, "no point is determined")
        given = np.where(design.unknown[slots], design.given[slots], np.nan)
        adjusted = self._renumbered(adjuster, solved)
        self.baseline = compare(self.baseline, self.settings, adjusted, record, given)
        if self.joint is not None:
            self.joint.add(design, part, solved, record)

    def _renumbered(self, adjuster: Adjuster, solved: Solved) -> Adjusted:
        design, slots = adjuster.design, self._slots
        unknown = design.unknown[slots]
        blocks = solved.blocks.take(slots[:, 0] // 3, axis=1, mode="clip")
        blocks[:, ~unknown.any(1)] = 0.0
        rows, columns = np.flatnonzero(unknown), np.flatnonzero(unknown[self.baseline.tracked])
        cross = solved.cross.take(design.position[slots[unknown]], axis=1)
        if cross.shape[1:] != self.baseline.cross.shape:
            whole = np.zeros((len(blocks), *self.baseline.cross.shape))
            whole[:, rows[:, None], columns] = cross
            cross = whole
        return Adjusted(solved.values.take(slots, axis=1), blocks, cross, solved.motions)


def _names(names: Any) -> list[str] | None:
    if names is None:
        return None
    is_one = isinstance(names, str) or not isinstance(names, Iterable)
    return [str(names)] if is_one else sorted(map(str, names))


def _in_frame(new: list[Epoch], frame: Frame, unusable: list[Unusable]) -> list[Epoch]:
    for epoch in new:
        if epoch.header.frame != frame:
            reason = f"its axes and angles are {epoch.header.frame}, but the first epoch's {frame}"
            unusable.append(Unusable(epoch.name, f"{epoch.name}: {reason}"))
    return [epoch for epoch in new if epoch.header.frame == frame]
