"""The plot of a Monte Carlo propagation."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from jadjust.report.catalog import Document, NothingToDraw
from jadjust.report.plots import base
from jadjust.report.plots.base import Picture
from jadjust.report.wording import percent

_MOST_PANELS, _COLUMNS = 6, 2
_INTERVALS = {
    "linear": ("linear_interval", base.RED, "--"),
    "symmetric": ("interval", base.BLUE, "-"),
    "shortest": ("shortest", base.INK, ":"),
}


def distribution(document: Document) -> Picture:
    rows = [row for row in document["rows"] if row["interval"][0] < row["interval"][1]]
    if not rows:
        raise NothingToDraw("the quantity is the same in nearly all trials")
    caption = f"The trials, and the ends of the {percent(document['probability'])} intervals."
    if len(rows) > _MOST_PANELS:
        caption += f" Only the first {_MOST_PANELS} components that vary are shown."
    rows = rows[:_MOST_PANELS]
    key: dict[str, object] = {}
    height = 1.0 + 2.4 * -(-len(rows) // _COLUMNS)
    figure = base.picture("Distribution of the derived quantity", caption, height)
    for axes, row in zip(base.grid(figure, len(rows), _COLUMNS), rows, strict=True):
        edges = np.subtract(row["histogram"]["edges"], row["value"])
        key["trials"] = axes.stairs(row["histogram"]["shares"], edges, fill=True, color=base.PALE)
        for method, (name, colour, style) in _INTERVALS.items():
            for end in row[name] if None not in row[name] else ():
                key[method] = axes.axvline(end - row["value"], color=colour, linestyle=style)
        axes.set(xlabel=f"{row['quantity']} less its value {row['value']:.10g}", yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(5))
    return base.with_legend(figure, key)
