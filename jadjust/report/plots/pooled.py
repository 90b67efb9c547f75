"""The plots of one study on several networks."""

import numpy as np

from jadjust.report.catalog import Document, NothingToDraw
from jadjust.report.plots import base
from jadjust.report.plots.base import Picture
from jadjust.report.wording import numbers, percent, scenario

_MOST_PANELS = 9


def rmse(document: Document) -> Picture:
    caption = "The RMSE, over that of least squares without outliers."
    return _means(document, "relative_rmse", "Error of the estimators", caption, "relative RMSE", 1)


def power(document: Document) -> Picture:
    caption = "The share of trials in which just the planted outliers were excluded."
    return _means(document, "success_rate", "Finding the outliers", caption, "success [%]", 0.01)


def _means(
    document: Document, key: str, title: str, caption: str, label: str, unit: float
) -> Picture:
    """A panel for each scenario, with each estimator's mean and the networks around it."""
    if all(row[key] is None for row in document["rows"]):
        raise NothingToDraw("no estimator has this figure on every network")
    names = list(document["settings"]["estimators"])
    rows = document["rows"]
    panels = [rows[first : first + len(names)] for first in range(0, len(rows), len(names))]
    caption += (
        f" Dots are networks. Bars are {percent(document['settings']['confidence'])} intervals of "
        "the mean over networks of this kind."
    )
    if len(panels) > _MOST_PANELS:
        caption += f" These are {_MOST_PANELS} of {len(panels)} cases; the table holds all."
    panels = panels[:_MOST_PANELS]
    figure, key_lines = base.picture(title, caption, 1.2 + 2.6 * -(-len(panels) // 3)), {}
    every = base.grid(figure, len(panels), 3, sharey=True)
    for axes, own in zip(every, panels, strict=True):
        for place, row in enumerate(own):
            style, each = base.look(place), np.array(row[f"{key}_each"], float) / unit
            axes.plot(np.full(len(each), place - 0.2), each, ".", color=style["color"], alpha=0.5)
            axes.vlines(place, *np.array(row[f"{key}_between"], float) / unit, color=style["color"])
            (key_lines[row["estimator"]],) = axes.plot(place, numbers([row], key) / unit, **style)
        axes.set(xticks=[], xlim=(-1, len(names)), title=scenario(own[0], []))
    for axes in every[::3]:
        axes.set_ylabel(label)
    return base.with_legend(figure, key_lines)
