"""The plots of a Monte Carlo study."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jadjust.report.catalog import Document, NothingToDraw
from jadjust.report.plots import base
from jadjust.report.plots.base import Picture
from jadjust.report.wording import MM, count, labels_of, numbers, percent, scenario

_MOST_PANELS = 9
_ALONG = {
    "magnitude": "size of the outliers [σ]",
    "outliers": "number of outliers",
    "observation": "observation that holds the outlier",
}


def power(document: Document) -> Picture:
    caption = "The share of trials in which just the planted outliers were excluded."
    return _curves(document, "success_rate", "Finding the outliers", caption, "success [%]", 0.01)


def rmse(document: Document) -> Picture:
    metres = document["problem"]["unit"] == "m"
    caption = "The root mean square error against the truth, over the trials that converged."
    title = f"Error of the {'coordinates' if metres else 'parameters'}"
    return _curves(document, "rmse", title, caption, "RMSE" + " [mm]" * metres, MM if metres else 1)


def breakdown(document: Document) -> Picture:
    if not document["breakdown"]:
        raise NothingToDraw("a breakdown curve needs at least two numbers of outliers above 0")
    if max(row["breakdown_rate"] for row in document["rows"]) < 0.01:
        raise NothingToDraw("no estimator broke down in as many as 1% of the trials")
    limit = document["settings"]["breakdown_sigmas"]
    caption = f"The share of trials that fail, or end more than {limit:g} sigmas from the truth."
    label = "breakdowns [%]"
    return _curves(document, "breakdown_rate", "Breakdown", caption, label, 0.01, "outliers")


def biases(document: Document) -> Picture:
    if not document["settings"]["minimal_biases"]:
        raise NothingToDraw("the minimal biases were not simulated; ask for --minimal-biases")
    caption = (
        "The smallest blunder in each observation that is detected, and that is also traced to it, "
        f"in {percent(document['settings']['power'])} of the trials."
    )
    figure, rows = base.picture("Minimal biases", caption, 3.8), document["observations"]
    axes, key = figure.subplots(), {}
    names = {"mdb": "detectable (Baarda)", "mdb_simulated": "detectable", "mib": "identifiable"}
    if "mib_snooping" in rows[0]:
        names["mib_snooping"] = "removed alone by snooping"
    for index, (name, label) in enumerate(names.items()):
        sizes = numbers(rows, name) / numbers(rows, "sigma")
        style: base.Style = base.look(index) | {"linestyle": "", "markersize": 6 - 1.1 * index}
        (key[label],) = axes.plot(numbers(rows, "observation"), sizes, **style)
    axes.set(xlabel="observation", ylabel="bias [σ]")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return base.with_legend(figure, key)


def _curves(
    document: Document, key: str, title: str, caption: str, label: str, unit: float, along: str = ""
) -> Picture:
    """Along what the study varies most, with a panel for each value of the rest."""
    rows = [
        row for row in document["rows"] if row[key] is not None and (row["outliers"] or not along)
    ]
    if not rows:
        raise NothingToDraw("no trial gave this figure")
    spoiled = [row for row in rows if row["outliers"]]
    along = along or max(_ALONG, key=lambda name: len({row[name] for row in spoiled}))
    panels = _panels(document, rows, along)
    caption += f" Bands and bars are {percent(document['settings']['confidence'])} intervals."
    if len(panels) > _MOST_PANELS:
        caption += f" These are {_MOST_PANELS} of {len(panels)} cases; the table holds all."
    shown = list(panels.items())[:_MOST_PANELS]
    estimators = list(dict.fromkeys(row["estimator"] for row in document["rows"]))
    height = (
        1.0 + 0.2 * (len(estimators) // 4) + (3.0 if len(shown) < 4 else 2.4 * -(-len(shown) // 3))
    )
    figure = base.picture(title, caption, height)
    curved = [len({row[along] for row in own}) > 1 for _, own in shown]
    ratios = {"width_ratios": [1 + 1.5 * is_curve for is_curve in curved]} if len(shown) < 4 else {}
    every = base.grid(figure, len(shown), 3, sharey=True, **ratios)
    for axes, (name, own), is_curve in zip(every, shown, curved, strict=True):
        axes.set_title(base.short(name, 48))
        _panel(axes, own, estimators, along if is_curve else "", key, unit)
    for axes in every[::3]:
        axes.set_ylabel(label)
    values = numbers(rows, key) / unit
    if key.endswith("_rate"):
        every[0].set_ylim(-3, 103)
    elif values.min() > 0 and values.max() > 15 * values.min():
        base.logarithmic(every[0], "y")
    lines = {name: Line2D([], [], **base.look(k)) for k, name in enumerate(estimators)}
    return base.with_legend(figure, lines)


def _panels(document: Document, rows: Sequence[Document], along: str) -> dict[str, list[Document]]:
    labels = labels_of(document)
    groups: dict[tuple[object, ...], list[Document]] = defaultdict(list)
    for row in rows:
        rest = (row[name] for name in _ALONG if name != along)
        groups[tuple(rest) if row["outliers"] else ()].append(row)

    def name(own: list[Document]) -> str:
        row = own[0]
        if along == "observation":
            return scenario(row | {"observation": None}, labels)
        if len({one[along] for one in own}) == 1:
            return scenario(row, labels)
        if along == "outliers":
            return "outliers of " + scenario(row, labels).partition(" of ")[2]
        place = "" if row["observation"] is None else f" in observation {row['observation']}"
        return count(row["outliers"], "outlier") + place

    return {name(own): own for own in groups.values()}


def _panel(
    axes: Axes, rows: list[Document], estimators: list[str], along: str, key: str, unit: float
) -> None:
    """Each estimator's figure with its interval; without `along`, they stand side by side."""
    joined = along in ("magnitude", "outliers")
    for index, estimator in enumerate(estimators):
        if not (own := [row for row in rows if row["estimator"] == estimator]):
            continue
        own.sort(key=lambda row: row.get(along) or 0)
        places, style = numbers(own, along) if along else np.full(len(own), index), base.look(index)
        low, high = np.array([row[f"{key}_interval"] for row in own], float).T / unit
        if joined:
            axes.fill_between(places, low, high, color=style["color"], alpha=0.18, linewidth=0)
        else:
            axes.vlines(places, low, high, color=style["color"], alpha=0.6, linewidth=1.4)
        axes.plot(places, numbers(own, key) / unit, linestyle="-" if joined else "", **style)
    if along:
        ticks = MaxNLocator(8, steps=[1, 2, 5, 10], integer=along != "magnitude")
        axes.xaxis.set_major_locator(ticks)
        axes.set_xlabel(_ALONG[along])
    else:
        axes.set(xticks=[], xlim=(-1, len(estimators)))
