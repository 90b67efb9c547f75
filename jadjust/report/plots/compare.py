"""The plots of a comparison of linearizers."""

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jadjust.report.catalog import Document, NothingToDraw
from jadjust.report.plots import base
from jadjust.report.plots.base import Picture

_FLOOR, _CEILING = 1e-12, 1e15
_MOST_ITERATIONS = 30


def _style(index: int, row: Document, methods: int) -> base.Style:
    """Methods often coincide, so each is drawn thinner than the one below it."""
    depth = 1 - index / max(methods - 1, 1)
    sizes = {"linewidth": 1.0 + 1.4 * depth, "markersize": 3.5 + 4 * depth}
    return base.look(index) | sizes | {"linestyle": "-" if row["damping"] else "--"}


def convergence(document: Document) -> Picture:
    caption = (
        "The largest error of any parameter, in its own sigmas. A curve that bends down converges "
        "faster than linearly. Dashed methods run without damping."
    )
    figure, rows, key = base.picture("Convergence", caption, 4.4), document["rows"], {}
    left, right = figure.subplots(1, 2, sharey=True)
    # One method that wanders for ever may not squeeze the others against the axis.
    longest = max((row["iterations"] for row in rows if row["status"] == "converged"), default=0)
    steps = max(longest, _MOST_ITERATIONS) + 1
    for index, row in enumerate(rows):
        history, style = row["history"], _style(index, row, len(rows))
        errors = np.array([*history["error_sigmas"], row["error_sigmas"]], float)[:steps]
        if (errors < _FLOOR).any() and "Errors below" not in figure.caption:
            figure.caption += " Errors below 10⁻¹² are drawn at that level."
        errors = errors.clip(_FLOOR, _CEILING)
        name = row["method"] + ("" if row["status"] == "converged" else f" ({row['status']})")
        (key[name],) = left.plot(errors, **style)
        right.plot([0, *history["evaluations"]][:steps], errors, **style)
    if any(row["iterations"] >= steps for row in rows):
        figure.caption += f" Only the first {steps - 1} iterations are shown."
    left.set(xlabel="iterations", ylabel="distance from the minimum [sigmas]")
    right.set(xlabel="evaluations of the model")
    base.logarithmic(left, "y")
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return base.with_legend(figure, key)


def starts(document: Document) -> Picture:
    if not document["starts"]:
        raise NothingToDraw("no scattered starts were tried")
    caption = f"Each method was given the same {document['starts']} starts at each distance."
    figure, rows = base.picture("Starts that reach the minimum", caption, 4.0), document["rows"]
    axes, distances, key = figure.subplots(), document["distances"], {}
    for index, row in enumerate(rows):
        style = _style(index, row, len(rows))
        (key[row["method"]],) = axes.plot(distances, row["at_minimum"], **style)
    axes.set(xlabel=f"scatter of the starts [{document['distance_unit']}]", ylim=(-0.04, 1.04))
    base.logarithmic(axes, "x")
    axes.set_xticks(distances, [f"{distance:g}" for distance in distances])
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return base.with_legend(figure, key)
