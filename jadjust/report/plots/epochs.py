"""The plots of a monitored network."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from jadjust.errors import InputError
from jadjust.report.catalog import Document, NothingToDraw
from jadjust.report.plots import base
from jadjust.report.plots.base import BLUE, GREY, INK, RED, Picture
from jadjust.report.plots.maps import Map, placed
from jadjust.report.wording import MM, numbers, percent, ranked, velocity_source

_MOST_SERIES, _MOST_BARS = 6, 60
_DENSE = 30  # with more epochs, a series has no markers


def displacements(document: Document) -> Picture:
    caption = (
        "From each point's first epoch to its last. The arrow of a point that stayed keeps within "
        "its ellipse, but for chance. The bar at the lower left is the scale of both."
    )
    return _vectors(document, document["displacements"], "Displacements", caption, "d", "moved")


def velocities(document: Document) -> Picture:
    if not (rows := document["joint_velocities"] or document["velocities"]):
        raise NothingToDraw("velocities need epochs with times")
    return _vectors(document, rows, "Velocities", velocity_source(document), "v", "moving")


def _vectors(
    document: Document, rows: list[Document], title: str, caption: str, prefix: str, flag: str
) -> Picture:
    points, shifts = placed(document["points"]), prefix == "d"
    vectors = {row["id"]: (row[f"{prefix}x"], row[f"{prefix}y"]) for row in rows}
    rows = ranked([row for row in rows if None not in vectors[row["id"]]])
    if not rows:
        raise NothingToDraw("no point has been determined twice in x and y")
    if any(row[f"{prefix}z"] is not None for row in rows):
        caption += " A point may also be red for its height."
    plan = Map(document, points, title, caption)
    fixed = [p["id"] for p in points if "x" in p["fixed"]]
    reference = [p["id"] for p in points if p["reference"] and p["id"] not in fixed]
    plan.points(sorted(plan.at.keys() - {*fixed, *reference}), "point", "o", INK, 3)
    plan.points(reference, "reference point", "^", INK, 7, face="white")
    plan.points(fixed, "fixed point", "^", INK, 7)
    longest = max(math.hypot(*vectors[row["id"]]) for row in rows)
    widest = np.median([(row["major"] or 0) * row.get("ellipse_scale", 1) for row in rows])
    plan.magnify(max(longest / 0.95, float(widest) / 0.3), "mm" if shifts else "mm a year")
    name = f"{percent(1 - document['alpha'])} ellipse" if shifts else "standard ellipse"
    plan.ellipses(rows, None if shifts else 1.0, name, BLUE)
    for label, colour, wanted in (("not significant", GREY, False), (flag, RED, True)):
        plan.arrows({r["id"]: vectors[r["id"]] for r in rows if r[flag] == wanted}, label, colour)
    moved = [row["id"] for row in rows if row[flag]]
    plan.points(moved, flag, "o", RED, 4.5)
    return plan.finish([*moved, *(reference if len(reference) <= 20 else [])])


def heights(document: Document) -> Picture:
    rows = [row for row in document["displacements"] if row["dz"] is not None]
    if not rows:
        raise NothingToDraw("no height has been determined twice")
    caption = "From each point's first epoch to its last, with bars of two standard deviations."
    if len(rows) > _MOST_BARS:
        caption += f" These are the largest {_MOST_BARS} of {len(rows):,}."
        rows = sorted(rows, key=lambda row: -abs(row["dz"]))[:_MOST_BARS]
    figure = base.picture("Changes in height", caption, 3.6)
    axes, key = figure.subplots(), {}
    shifts, sigmas = numbers(rows, "dz") / MM, numbers(rows, "sz") / MM
    axes.axhline(0, color=INK, linewidth=0.8)
    for label, ink, moved in (("not significant", GREY, 0), ("moved, in any direction", RED, 1)):
        if len(own := np.flatnonzero(numbers(rows, "moved") == moved)):
            key[label] = axes.errorbar(own, shifts[own], 2 * sigmas[own], fmt="o", color=ink, lw=1)
    axes.set_ylabel("dz [mm]")
    base.name_ticks(axes, [row["id"] for row in rows])
    return base.with_legend(figure, key)


def series(document: Document, points: Sequence[str] | None = None) -> Picture:
    """Of the named points; by default of those that moved most."""
    known = {one["id"]: one for one in document["series"]}
    caption = "The shift from the first epoch, with bands of two standard deviations."
    if points is None:
        points = [one["id"] for one in ranked(document["displacements"])][:_MOST_SERIES]
        if len(points) < len(document["displacements"]):
            caption += f" These {len(points)} points moved most, or came nearest to it."
    points = [points] if isinstance(points, str) else list(points)
    if not points:
        raise NothingToDraw("no point has been determined twice")
    if unknown := [name for name in points if name not in known]:
        raise InputError(f"the result has no time series of {unknown[0]!r}")
    figure = base.picture("Time series", caption, 1.0 + 1.9 * -(-len(points) // 2))
    times, key, moved = _times(document), {}, set(document["moved"])
    panels = base.grid(figure, len(points), 2, sharex=True, sharey=True)
    for name, axes in zip(points, panels, strict=True):
        title = base.short(name, 40) + " (moved)" * (name in moved)
        axes.set_title(title, color=RED if name in moved else INK)
        for index, axis in enumerate("xyz"):
            if known[name][f"d{axis}"] is None:
                continue
            shifts, sigmas = (
                np.array(known[name][f"{part}{axis}"] or np.nan, float) / MM for part in "ds"
            )
            seen, style = np.isfinite(shifts), _series_style(index, len(times))
            low, high = ((shifts + 2 * sign * np.nan_to_num(sigmas))[seen] for sign in (-1, 1))
            band = {"color": style["color"], "alpha": 0.15, "rasterized": style["rasterized"]}
            axes.fill_between(times[seen], low, high, linewidth=0, **band)
            (key[f"d{axis}"],) = axes.plot(times[seen], shifts[seen], **style)
        axes.set_ylabel("mm")
    for axes in panels[-2:]:
        _time_axis(axes, times)
    return base.with_legend(figure, key)


def tests(document: Document) -> Picture:
    epochs, times = document["epochs"], _times(document)
    if len(epochs) < 3:
        raise NothingToDraw("there are fewer than three epochs")
    caption = (
        "Above the dashed line, a group of points has changed its shape since the first epoch. "
        "A variance factor far above 1 points to a blunder."
    )
    figure, key = base.picture("Tests of the epochs", caption, 4.6), {}
    upper, lower = figure.subplots(2, sharex=True)
    groups = {"network": "all points", "reference": "reference points", "stable": "stable points"}
    for index, (group, label) in enumerate(groups.items()):
        found = [epoch[f"{group}_test"] or {} for epoch in epochs]
        repeats = group == "stable" and not any(epoch["unstable"] for epoch in epochs)
        if any(found) and not repeats:
            ratios = numbers(found, "statistic") / numbers(found, "critical")
            (key[label],) = upper.plot(times, ratios.clip(0.01), **_series_style(index, len(times)))
    upper.axhline(1, color=RED, linewidth=0.9, linestyle="--")
    upper.set(title="Congruence", ylabel="test / critical value")
    base.logarithmic(upper, "y")
    good = [e["status"] == "converged" and e["dof"] > 0 for e in epochs]
    factors = numbers(epochs, "chi_square") / np.where(good, numbers(epochs, "dof"), np.nan)
    lower.plot(times, factors, **_series_style(0, len(times)) | {"color": INK})
    lower.axhline(1, color=GREY, linewidth=0.9)
    lower.set(title="Fit of each epoch", ylabel="variance factor", ylim=(0, None))
    _time_axis(lower, times)
    return base.with_legend(figure, key) if key else figure


def _series_style(index: int, epochs: int) -> base.Style:
    style = base.look(index) | {"markersize": 3, "linewidth": 1.2, "rasterized": epochs > 1000}
    return style | {"marker": "", "linewidth": 0.8} if epochs > _DENSE else style


def _times(document: Document) -> np.ndarray:
    """The dates, or the epochs' numbers where any date is unknown."""
    times = [epoch["time"] for epoch in document["epochs"]]
    if None in times:
        return np.arange(1, len(times) + 1)
    return np.array([time.removesuffix("Z") for time in times], "datetime64[ms]")


def _time_axis(axes: Axes, times: np.ndarray) -> None:
    if times.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel("epoch")
