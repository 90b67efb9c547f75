"""The plots of a network design."""

import numpy as np

from jadjust.report.catalog import Document, NothingToDraw
from jadjust.report.plots import base
from jadjust.report.plots.adjustment import redundancies
from jadjust.report.plots.base import AMBER, BLUE, GREY, PALE, Picture
from jadjust.report.plots.maps import Map, placed, sights
from jadjust.report.wording import MM, percent, point_error

_MOST_BARS = 40


def network(document: Document) -> Picture:
    before, after, scale = document["before"], document["after"], document["ellipse_scale"]
    last = after or before
    points = placed(last["points"])
    caption = "Predicted ellipses, magnified; the bar at the lower left gives their scale."
    plan = Map(document, points, "The plan", caption)
    used = sights(last["observations"])
    plan.lines(sights(before["observations"]) - used, "not needed", "#f1dcb4")
    repeated: dict[tuple[str, str], int] = {}
    for row in last["observations"] if document["budget"] else ():
        for pair in sights([row]):
            repeated[pair] = max(repeated.get(pair, 1), row["repetitions"])
    most = max(repeated.values(), default=1)
    half = max(2, (most + 2) // 2)
    plan.lines(
        {p for p in used if repeated.get(p, 1) == 1},
        "measured once" if most > 1 else "to be observed",
    )
    for low, high, width in ((2, half, 1.4), (half + 1, most, 2.8)):
        label = f"{low} times" if low == high else f"{low} to {high} times"
        plan.lines({p for p, n in repeated.items() if low <= n <= high}, label, "#8793a1", width)
    plan.roles(points)
    old = before["points"] if after else []
    plan.fit_ellipses(scale * (point["major"] or 0) for point in [*old, *points])
    name = f"{percent(document['confidence'])} ellipse"
    plan.ellipses(old, scale, f"{name} before", AMBER, filled=False)
    plan.ellipses(points, scale, name + " after" * bool(after), BLUE)
    for move in document["moves"]:
        ends = np.transpose([plan.frame.east_north(*move[end]) for end in ("from", "to")])
        style: base.Style = {"color": GREY, "linestyle": ":", "marker": "x", "markevery": [0]}
        (plan.key["earlier place"],) = plan.axes.plot(*ends, **style)
    return plan.finish(move["id"] for move in document["moves"])


def precision(document: Document) -> Picture:
    parts = {name: document[name] for name in ("before", "after") if document[name]}
    errors = [{p["id"]: point_error(p) / MM for p in part["points"]} for part in parts.values()]
    names = [name for name, error in errors[-1].items() if error]
    if not names:
        raise NothingToDraw("no point is adjusted")
    caption = "A point's error is the root of the sum of its variances."
    if len(names) > _MOST_BARS:
        caption += f" These are the weakest {_MOST_BARS} of {len(names):,}."
        names = sorted(names, key=lambda name: -errors[-1][name])[:_MOST_BARS]
    figure = base.picture("Predicted point errors", caption, 3.4)
    axes, key = figure.subplots(), {}
    width = min(0.76, len(names) / 12) / len(parts)
    for index, (label, own) in enumerate(zip(parts, errors, strict=True)):
        places = np.arange(len(names)) + (index - (len(parts) - 1) / 2) * width
        colour = BLUE if own is errors[-1] else PALE
        key[label] = axes.bar(places, [own.get(name, 0) for name in names], width, color=colour)
    axes.set_ylabel("point error [mm]")
    base.name_ticks(axes, names)
    return base.with_legend(figure, key) if len(parts) > 1 else figure


def reliability(document: Document) -> Picture:
    return redundancies((document["after"] or document["before"])["observations"])
