"""A monitoring result as text: what moved first, then the epochs and the points."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jadjust.network.model.exclusions import listing
from jadjust.report.terminal import cut, fixed, headline, joined, table
from jadjust.report.wording import MM, POOR_FIT
from jadjust.studies.monitoring.document import velocity_rows

if TYPE_CHECKING:
    from jadjust.studies.monitoring.result import EpochResult, Monitoring, Test

_EPOCHS, _POINTS, _NOTES = 12, 40, 12


def summary(result: Monitoring, full: bool = False) -> str:
    """With `full`, no list is cut short."""
    sections = [
        headline(result.settings.description),
        _verdict(result),
        _failures(result, full),
        _epochs(result, full),
        _displacements(result, full),
        _velocities(result, full),
        _notes(result, full),
    ]
    return joined(sections)


def _verdict(result: Monitoring) -> list[str]:
    settings, good = result.settings, [e for e in result.epochs if e.status == "converged"]
    total, last = len(result.epochs) + len(result.unusable), good[-1]
    span = f" from {good[0].time} to {last.time}" if good[0].time and last.time else ""
    new = f" ({len(result.added)} in this run)" if len(result.added) != len(result.epochs) else ""
    lines = [f"{len(good)} of {total} epochs adjusted{new}{span if len(good) > 1 else ''}."]
    if poor := [e.name for e in good if (e.variance_p_value or 0) < POOR_FIT and e.dof > 0]:
        lines.append(f"POOR FIT, so look for blunders or try --robust: {listing(poor, 3)}.")
    if not result.latest:
        return [*lines, "No point has been determined twice, so there is nothing to compare yet."]
    moved = [name for name, one in result.latest.items() if one.moved]
    level, tested = f"at alpha = {settings.alpha:g}", len(result.latest)
    lines.append(
        f"MOVED {level}: {listing(moved, 20)} ({len(moved)} of {tested} points; "
        f"chance alone gives {settings.alpha * tested:.2g})."
        if moved
        else f"None of {tested} points has moved {level}."
    )
    if last.network_test:
        kept = "kept" if last.network_test.passed else "changed"
        lines.append(f"In the last epoch the network as a whole has {kept} its shape.")
    if last.stable_test and not last.stable_test.passed:
        lines.append(
            "NO STABLE REFERENCE was found in the last epoch: its displacements are doubtful."
        )
    if last.unstable:
        lines.append(
            f"Reference points that moved, and were released: {listing(last.unstable, 20)}."
        )
    if settings.fixed:
        lines.append(f"Held fixed, and so not tested: {listing(list(settings.fixed), 10)}.")
    if last.datum and last.defect:
        untested = "" if last.stable_test else " (too few to be tested)"
        lines.append(f"Datum of the last epoch: {listing(last.datum, 10)}{untested}.")
    return lines


def _failures(result: Monitoring, full: bool) -> list[str]:
    lines = [
        f"  {reason}" if reason.startswith(name) else f"  {name}: {reason}"
        for name, reason in result.unusable
    ]
    lines += [f"  {e.name}: {e.notes[-1]}" for e in result.epochs if e.status != "converged"]
    return ["NOT ADJUSTED", *_cut(lines, _NOTES, full)] if lines else []


def _epochs(result: Monitoring, full: bool) -> list[str]:
    def row(epoch: EpochResult) -> list[str]:
        good = epoch.status == "converged"
        factor = (
            f"{epoch.chi_square / epoch.dof:.2f}"
            if good and epoch.dof and epoch.chi_square is not None
            else ""
        )
        return [
            epoch.name,
            "" if epoch.time in (None, epoch.name) else str(epoch.time),
            "" if good else epoch.status.upper(),
            *map(str, (epoch.observations, epoch.dof)),
            factor,
            *map(_test, (epoch.network_test, epoch.reference_test)),
            listing(epoch.unstable, 3),
            str(len(epoch.moved)) if good else "",
        ]

    shown = result.epochs if full else result.epochs[-_EPOCHS:]
    title = "Epochs" if len(shown) == len(result.epochs) else f"The last {len(shown)} epochs"
    header = ["epoch", "time", "status", "obs", "dof", "variance"]
    header += ["network", "reference", "unstable", "moved"]
    return [
        f"{title} (a congruence test shows F/critical, and * if it fails)",
        *table(header, map(row, shown), 3),
    ]


def _displacements(result: Monitoring, full: bool) -> list[str]:
    points = sorted(result.latest.values(), key=lambda one: (not one.moved, -(one.statistic or 0)))
    spans = len({(one.since, one.epoch) for one in points}) > 1
    number = {name: k + 1 for k, name in enumerate(result.record.names)}
    rows = [
        [
            one.id,
            f"{number[one.since]}-{number[one.epoch]}" if spans else "",
            *map(_millimetres, (one.dx, one.dy, one.dz, one.sx, one.sy, one.sz)),
            "" if one.statistic is None else f"{_ratio(one.statistic)}/{one.critical:.2f}",
            "moved" if one.moved else "",
        ]
        for one in points
    ]
    header = ["point", "epochs", "dx", "dy", "dz", "sx", "sy", "sz", "F/critical", ""]
    title = "Displacements from each point's first epoch to its last (mm)"
    return [title, *_cut(table(header, rows), _POINTS + 1, full)] if rows else []


def _velocities(result: Monitoring, full: bool) -> list[str]:
    joint = result.joint
    if joint is None and result.velocities is None:
        undated = result.latest and np.isnan(result.record.times).any()
        return (
            ["There are no velocities, for want of times; --times gives them."] if undated else []
        )
    found = velocity_rows(result, joint or result.velocities)
    found.sort(key=lambda row: (not row["moving"], -(row["statistic"] or 0)))
    keys = ["vx", "vy", "vz", "sx", "sy", "sz"]
    rows = [
        [row["id"], *(_millimetres(row[key]) for key in keys), "moving" if row["moving"] else ""]
        for row in found
        if full or row["moving"]
    ]
    lines = [f"Velocities from the {'joint adjustment' if joint else 'time series'} (mm a year)"]
    if joint and joint.dof:
        lines.append(
            f"  Variance factor {joint.chi_square / joint.dof:.3g} "
            f"on {joint.dof} degrees of freedom."
        )
    return lines + (
        _cut(table(["point", *keys, ""], rows), _POINTS + 1, full)
        if rows
        else ["  None is significant."]
    )


def _notes(result: Monitoring, full: bool) -> list[str]:
    epochs = defaultdict(list)
    for epoch in result.epochs:
        for note in epoch.notes if epoch.status == "converged" else epoch.notes[:-1]:
            epochs[note].append(epoch.name)
    lines = [f"  {listing(names, 2)}: {note}" for note, names in epochs.items()]
    counts = np.isfinite(result.coordinates).any(2).sum(0)
    for count, text in ((1, "Determined in one epoch only"), (0, "Never determined")):
        own = [name for name, n in zip(result.points, counts, strict=True) if n == count]
        if (own := [name for name in own if name not in result.settings.fixed]) and result.latest:
            lines.insert(0, f"  {text}: {listing(own, 10**6 if full else 10)}")
    return ["Notes", *_cut(lines, _NOTES, full)] if lines else []


def _cut(lines: Sequence[str], most: int, full: bool) -> list[str]:
    shown, rest = cut(lines, most, full)
    return [*shown, *rest]


def _test(test: Test | None) -> str:
    return (
        ""
        if test is None
        else f"{_ratio(test.statistic)}/{test.critical:.2f}{' *'[not test.passed]}"
    )


def _ratio(statistic: float) -> str:
    return f"{statistic:.2f}" if statistic < 1000 else f"{statistic:.3g}"


def _millimetres(value: float | None) -> str:
    return fixed(value, 2, MM)
