"""The plots of a monitored network."""

import math

import numpy as np

from jadjust.report.catalog import Document, NothingToDraw
from jadjust.report.plots import base
from jadjust.report.plots.base import AMBER, BLUE, GREY, INK, RED, Picture
from jadjust.report.plots.maps import Map, placed
from jadjust.report.plots.series import Timeline, all_series, corrections, inverse, series
from jadjust.report.wording import MM, numbers, percent, ranked, velocity_source

__all__ = [
    "all_series",
    "corrections",
    "displacements",
    "heights",
    "inverse",
    "series",
    "tests",
    "velocities",
]

_MOST_BARS = 60


def displacements(document: Document) -> Picture:
    caption = (
        "From the baseline to each point's last epoch. The arrow of a point that stayed keeps "
        "within its ellipse, but for chance. The bar at the lower left is the scale of both."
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
    if shifts and document.get("not_judged"):
        caption += " The arrow of a point that is not judged may be old, or wrong."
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
    states = _states(document, rows, flag)
    for label, colour in (("not significant", GREY), ("not judged", AMBER), (flag, RED)):
        plan.arrows({name: vectors[name] for name in states[label]}, label, colour)
    moved = states[flag]
    plan.points(moved, flag, "o", RED, 4.5)
    return plan.finish([*moved, *(reference if len(reference) <= 20 else [])])


def _states(document: Document, rows: list[Document], flag: str) -> dict[str, list[str]]:
    """The names of the rows with the flag, of those that are not judged, and of the rest."""
    open_ = {one["id"] for one in document.get("not_judged", ())} if flag == "moved" else set()
    found: dict[str, list[str]] = {"not significant": [], "not judged": [], flag: []}
    for row in rows:
        found[
            "not judged" if row["id"] in open_ else flag if row[flag] else "not significant"
        ].append(row["id"])
    return found


def heights(document: Document) -> Picture:
    rows = [row for row in document["displacements"] if row["dz"] is not None]
    if not rows:
        raise NothingToDraw("no height has been determined twice")
    caption = "From the baseline to each point's last epoch, with bars of two standard deviations."
    if len(rows) > _MOST_BARS:
        caption += f" These are the largest {_MOST_BARS} of {len(rows):,}."
        rows = sorted(rows, key=lambda row: -abs(row["dz"]))[:_MOST_BARS]
    figure = base.picture("Changes in height", caption, 3.6)
    axes, key = figure.subplots(), {}
    shifts, sigmas = numbers(rows, "dz") / MM, numbers(rows, "sz") / MM
    axes.axhline(0, color=INK, linewidth=0.8)
    states = _states(document, rows, "moved")
    for state, ink in (("not significant", GREY), ("not judged", AMBER), ("moved", RED)):
        if own := [k for k, row in enumerate(rows) if row["id"] in states[state]]:
            label = state + ", in any direction" * (state == "moved")
            key[label] = axes.errorbar(own, shifts[own], 2 * sigmas[own], fmt="o", color=ink, lw=1)
    axes.set_ylabel("dz [mm]")
    base.name_ticks(axes, [row["id"] for row in rows])
    return base.with_legend(figure, key)


def tests(document: Document) -> Picture:
    epochs, timeline = document["epochs"], Timeline.of(document)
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
            key[label] = timeline.draw(upper, ratios.clip(0.01), base.look(index))
    upper.axhline(1, color=RED, linewidth=0.9, linestyle="--")
    upper.set(title="Congruence", ylabel="test / critical value")
    base.logarithmic(upper, "y")
    good = [e["status"] == "converged" and e["dof"] > 0 for e in epochs]
    factors = numbers(epochs, "chi_square") / np.where(good, numbers(epochs, "dof"), np.nan)
    timeline.draw(lower, factors, base.look(0) | {"color": INK})
    lower.axhline(1, color=GREY, linewidth=0.9)
    lower.set(title="Fit of each epoch", ylabel="variance factor", ylim=(0, None))
    timeline.label(lower)
    return base.with_legend(figure, key) if key else figure
