"""`ja.epochs`: adjusts many epochs of one network, and finds what moved."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.robust.estimators import Robust, estimator, spelled_out
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError, listing, quietly
from jadjust.frame import Frame
from jadjust.linalg.threads import one_blas_thread
from jadjust.network.model.corrections import chosen_corrections
from jadjust.network.model.series import Epoch, Epochs, Unusable, headers
from jadjust.network.model.times import DAY, Time
from jadjust.network.network import Network
from jadjust.studies.monitoring.adjustment.intake import as_epochs
from jadjust.studies.monitoring.adjustment.recognition import sorted_out, to_hold
from jadjust.studies.monitoring.analysis.deformation import Baseline
from jadjust.studies.monitoring.criteria import Limit, MonitoringCriteria, matches
from jadjust.studies.monitoring.figures import Awaited, Stored
from jadjust.studies.monitoring.joint import JointAdjustment, check_joint
from jadjust.studies.monitoring.monitor import Monitor
from jadjust.studies.monitoring.record import CONVERGED, Record
from jadjust.studies.monitoring.result import Monitoring
from jadjust.studies.monitoring.settings import Method, MonitoringSettings
from jadjust.studies.progress import reporter
from jadjust.studies.stored_settings import continued


def epochs(
    source: Epochs | Network | Iterable[Network],
    *,
    times: Iterable[Time] | Time | None = None,
    observed: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    reference: str | Iterable[str] | None = None,
    ignore: str | Iterable[str] | None = None,
    method: Method | None = None,
    alpha: float | None = None,
    hold_fixed: bool | None = None,
    robust: Robust | str | bool | None = None,
    linearizer: Linearizer | None = None,
    joint: bool = False,
    previous: Monitoring | None = None,
    progress: bool | Callable[[float], object] = False,
    corrections: str | Iterable[str] | None = None,
    limits: Limit | Iterable[Limit] | None = None,
    baseline: Time | int | tuple[Time, Time] | None = None,
    resets: Mapping[str, Time] | Iterable[tuple[str, Time]] | None = None,
    retired: str | Iterable[str] | None = None,
    along: Mapping[str, Sequence[float]] | None = None,
    pairs: Iterable[tuple[str, str]] | None = None,
    recent: float | None = None,
    annual: bool | None = None,
) -> Monitoring:
    """Adjust every epoch, bring all into one datum, and judge what moved since the baseline.

    An epoch that cannot be adjusted gives a `NotConvergedWarning`, and the others go on. The
    arguments from `limits` on are kept with the result, and a later call may change them.

    Args:
        source: The result of `ja.read_epochs`, a list of networks, or one network with `observed`.
        times: A date, ISO 8601 text or decimal year for each epoch. Without them the epochs stay
            in the order given, and there are no velocities.
        observed: A row for each epoch, which replaces the network's values; NaN where missing.
        sigma: The sigmas of `observed`, in a shape that broadcasts to it.
        reference: The points that are expected to stay: names, patterns such as "R*", or "all".
            By default they are the fixed ones. They are released, and tested.
        ignore: Names or patterns of points that are adjusted but not compared, like free stations.
            By default they are the stations of field files that nothing sights or declares.
        method: How the stable reference points are found. "stepwise", the default, releases the
            worst one until the rest pass; "iwst" fits the least sum of shift lengths.
        alpha: The false-alarm rate of each test; by default 0.01.
        hold_fixed: Trust the fixed points, which are then not tested.
        robust: Down-weight outliers within each epoch: True, an estimator's name, or a `Robust`.
        linearizer: How derivatives are taken; by default `Autodiff`.
        joint: Also adjust all epochs as one, with velocities as unknowns.
        previous: An earlier result or its saved state. Its settings hold, and only new epochs are
            adjusted.
        progress: True shows a bar; a function is called with the number of epochs done.
        corrections: Those of "scale", "refraction" and "tilt" to estimate for each station and
            epoch. The others are tested for.
        limits: Warning and alarm limits, each a `Limit`.
        baseline: What displacements are measured from: an epoch's name or time, the mean of the
            epochs between a pair of these, or the mean of so many first epochs. By default it is
            the first epoch that can be trusted.
        resets: For a prism that was replaced, its name and the first epoch or time of the new one.
            Its series goes on from its last value. They are added to those of `previous`.
        retired: Names or patterns of points that are gone for good, and get no verdict.
        along: For a name or pattern, the dx, dy and dz of an axis to measure displacement along.
        pairs: Pairs of points whose change of distance is wanted.
        recent: The days over which the recent rate is taken. By default it is one day, or three
            epochs if that is more.
        annual: Fit a yearly wave beside each velocity.

    Returns:
        The verdict, and the displacements, tests and velocities of all epochs, earlier ones too.

    Raises:
        InputError: If an argument is wrong, or differs from the settings of `previous`.
        NotSolvedError: If no epoch can be adjusted.

    Example:
        >>> import jadjust as ja
        >>> loop = ja.Network(aposteriori=False)
        >>> loop.add_point("B", z=100.0, fix="z")
        >>> loop.add_point("M", adj="z")
        >>> loop.add_point("N", adj="z")
        >>> for start, end in ("BM", "MN", "NB"):
        ...     _ = loop.observe("dh", start, end, value=0.0, sigma=0.001)
        >>> observed = [[1.0, 1.0, -2.0], [0.99, 1.01, -2.0]]
        >>> ja.epochs(loop, observed=observed, times=["2023-05-02", "2024-05-06"])
        <Monitoring: 2 epochs, 3 points; moved: M>
    """
    if previous is not None and not isinstance(previous, Monitoring):
        raise InputError("previous must be an earlier result of ja.epochs, or its saved state")
    hold_fixed = None if hold_fixed is None else bool(hold_fixed)
    options = {"reference": _names(reference), "ignore": _names(ignore), "method": method}
    options["corrections"] = None if corrections is None else chosen_corrections(corrections)
    settings, robust = _settings(previous, robust, **options, alpha=alpha, hold_fixed=hold_fixed)
    given = as_epochs(source, times, observed, sigma)
    if ignore is None:
        settings, given = _without_free_stations(
            settings, given, previous.points if previous else ()
        )
    criteria = (previous.criteria if previous else MonitoringCriteria()).updated(
        limits=limits,
        baseline=baseline,
        resets=resets,
        retired=_names(retired),
        along=along,
        pairs=pairs,
        recent=recent,
        annual=annual,
        timezone=given.timezone,
    )
    if previous is None:
        stored = Stored(settings, criteria, Baseline.empty(), Record.blank(0, 0), {})
    else:
        stored = Stored(
            settings, criteria, previous.baseline, previous.record, previous.held, previous.awaited
        )
    result = _extended(stored, given, robust, linearizer, joint, progress)
    _ = result.verdict  # a baseline or a reset that names no epoch is an error now
    return result


def _without_free_stations(
    settings: MonitoringSettings, given: Epochs, compared: Sequence[str]
) -> tuple[MonitoringSettings, Epochs]:
    """A free station has the same name in each epoch, but not the same place."""
    settled = [*settings.ignore, *(settings.reference or ())]
    names = sorted(n for n in given.free_stations.difference(compared) if not matches(n, settled))
    if not names:
        return settings, given
    given = copy(given)
    note = (
        f"{listing(names)}: taken as free stations or pegs, and so not compared; to compare a "
        "pillar, list it in the file of points"
    )
    given.notes = [note, *given.notes]
    return replace(settings, ignore=sorted([*settings.ignore, *names])), given


def _extended(
    stored: Stored,
    given: Epochs,
    robust: Robust | None,
    linearizer: Linearizer | None,
    joint: bool,
    progress: bool | Callable[[float], object],
) -> Monitoring:
    """The result of the stored epochs and the given ones."""
    settings, criteria, baseline, old, held, awaited = stored
    notes, unusable = list(given.notes), list(given.unusable)
    found = sorted_out(given, old, held, notes)
    new, kept, unread = found.new, found.kept, dict(given.unread)
    if not len(old):
        if not new:
            raise InputError(unusable[0].reason if unusable else "there are no epochs")
        settings = settings.completed(headers(new), len(new))
    new = _in_frame(new, Frame(settings.axes, settings.clockwise), unusable, unread)
    if joint:
        if len(kept):
            raise InputError("a joint adjustment needs all epochs' observations, and so no state")
        if criteria.resets:
            raise InputError("a joint adjustment knows no resets; leave out one of the two")
        check_joint(new)
    if found.refounded.any():
        baseline = baseline.without(found.refounded) if len(kept) else Baseline.empty()
    tracked = [baseline.names[point] for point in baseline.tracked]
    settings = settings.with_fixed(headers(new), notes).with_points(
        headers(new), set(baseline.names), tracked
    )
    more = [
        list(pair) for pair in dict.fromkeys(criteria.pairs) if list(pair) not in settings.pairs
    ]
    settings = replace(settings, pairs=settings.pairs + more)

    monitor = Monitor(settings, criteria, baseline, robust, linearizer, joint)
    old = old.part(kept) if len(kept) < len(old) else old
    # Idle BLAS threads spin, and would take cores from the engine.
    with one_blas_thread(), quietly(), reporter(progress, len(new), " epochs") as report:
        record = monitor.run(given, new, old if len(kept) else Record.blank(0, 0), report)
    notes += monitor.notes
    _report_failures(record, unusable)
    joint_velocities = None
    if joint:
        adjustment = JointAdjustment(monitor.settings, monitor.baseline, record)
        joint_velocities = adjustment.solve(monitor.for_joint, linearizer, notes)
    held = to_hold(given, found, record, held)
    awaited = _awaited(awaited, record, new, unread)
    if new and len(kept) and record.times[-1] > max(epoch.time for epoch in new):
        notes.append(f"the verdict is still that of {record.names[-1]}, which is dated later")
    stored = Stored(monitor.settings, criteria, monitor.baseline, record, held, awaited)
    result = Monitoring(stored, notes, unusable, [e.name for e in new])
    result.joint = joint_velocities
    return result


def _awaited(
    before: Awaited | None, record: Record, new: list[Epoch], unread: dict[str, float]
) -> Awaited | None:
    last = record.times[-1]
    for name, moment in unread.items():
        if not moment <= last:
            return Awaited(f"{name} could not be read, and may be the last epoch", moment)
    # A day allows for a clock in any zone.
    if new and last > time.time() + DAY > max(epoch.time for epoch in new):
        reason = f"{record.names[-1]} is dated in the future, and so hides the epochs after it"
        return Awaited(f"{reason}; analyse the series anew with its right date", math.nan)
    return before if before and (not new or before.time > last) else None


def _settings(
    previous: Monitoring | None, robust: Robust | str | bool | None, **options: Any
) -> tuple[MonitoringSettings, Robust | None]:
    """The settings and the estimator of this run. An option that is None was not given."""
    if isinstance(robust, bool):
        robust = "default" if robust else "ls"
    if not isinstance(robust, Robust | str | None):
        raise InputError(f"robust must be a ja.Robust, an estimator's name or True, not {robust!r}")
    reweighting = estimator(robust) if isinstance(robust, str) else robust
    options["robust"] = None if robust is None else spelled_out(reweighting)
    chosen = {name: value for name, value in options.items() if value is not None}
    settings = MonitoringSettings(**chosen) if previous is None else previous.settings
    if previous is not None:
        reweighting = continued(reweighting, settings.robust)
        settings.check_same(chosen, reweighting)
    reweighting = settings.estimator() if robust is None else reweighting
    # The pseudo-observations that hold an epoch's datum and absent points would enter the median.
    if reweighting is not None and (reweighting.scale, reweighting.residuals) == ("mad", "sigma"):
        raise InputError(
            "epochs take scale=mad only of standardized residuals; write it like "
            "huber:scale=mad:residuals=standardized"
        )
    if reweighting is not None and reweighting._trims:
        raise InputError(
            "lts is far less precise than its sigmas say, so stable points would seem to move; "
            "use lts:k0=3, which takes back the observations that fit, or snooping"
        )
    return settings, reweighting


def _names(names: str | Iterable[str] | None) -> list[str] | None:
    if isinstance(names, Iterable) and not isinstance(names, str):
        return sorted(map(str, names))
    return None if names is None else [str(names)]


def _in_frame(
    new: list[Epoch], frame: Frame, unusable: list[Unusable], unread: dict[str, float]
) -> list[Epoch]:
    """The epochs that have this frame. The others are added to `unusable` and `unread`."""
    for epoch in new:
        if epoch.header.frame != frame:
            reason = f"its axes and angles are {epoch.header.frame}, but the first epoch's {frame}"
            unusable.append(Unusable(epoch.name, f"{epoch.name}: {reason}"))
            unread[epoch.name] = epoch.time
    return [epoch for epoch in new if epoch.header.frame == frame]


def _report_failures(record: Record, unusable: list[Unusable]) -> None:
    """Warn of the epochs that were not adjusted, or raise if none was."""
    failed = record.names[record.status != CONVERGED].tolist()
    if len(failed) == len(record):
        reasons = record.notes[0].replace("\n", "\n  ")
        raise NotSolvedError(f"no epoch could be adjusted; of {failed[0]}:\n  {reasons}")
    if failed := failed + [name for name, _ in unusable]:
        text = f"epochs that could not be adjusted: {listing(failed)}; the result says why"
        warnings.warn(text, NotConvergedWarning, stacklevel=4)
