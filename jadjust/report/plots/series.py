"""The plots of a monitored network along time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from jadjust.errors import InputError
from jadjust.report.catalog import Document, NothingToDraw
from jadjust.report.plots import base
from jadjust.report.plots.base import AMBER, GREY, INK, PALE, RED, Picture
from jadjust.report.wording import MM, ranked

_MOST_SERIES = 6
_ON_A_SHEET, _MOST_ON_A_PAGE = 12, 600  # more would make a page too large to send
_DENSE = 30  # with more epochs, a series has no markers
_BINS = 150  # about two pixels each; more epochs than twice this are drawn as their range
_LIMITS = {"warning": AMBER, "alarm": RED}
_SECONDS = np.degrees(1) * 3600
_STATION_UNITS = {
    "scale": ("ppm", 1e6),
    "refraction": ("", 1),
    "tilt_x": ('"', _SECONDS),
    "tilt_y": ('"', _SECONDS),
}


class Timeline(NamedTuple):
    """The epochs' dates, or their numbers where any date is unknown."""

    times: np.ndarray

    @classmethod
    def of(cls, document: Document) -> "Timeline":
        times = [epoch["time"] for epoch in document["epochs"]]
        return cls(np.arange(1, len(times) + 1) if None in times else _dates(times))

    @property
    def is_binned(self) -> bool:
        return len(self.times) > 2 * _BINS

    def draw(
        self, axes: Axes, values: np.ndarray, style: base.Style, sigmas: np.ndarray | None = None
    ) -> Artist:
        """A line with a band of two sigmas. Of very many epochs, the mean with the whole range."""
        seen = np.isfinite(values)
        times, values = self.times[seen], values[seen]
        style = style | {"markersize": 3, "linewidth": 1.1}
        style |= {"marker": ""} if len(self.times) > _DENSE else {}
        spread = None if sigmas is None else 2 * np.nan_to_num(sigmas[seen])
        band = None if spread is None else (values - spread, values + spread)
        if self.is_binned and len(values):
            # The last value is a bin of its own, so that the line ends where the point is now.
            bins = np.flatnonzero(seen) * _BINS // len(seen) + (
                np.arange(len(values)) == len(values) - 1
            )
            begins = np.flatnonzero(np.diff(bins, prepend=-1))
            sizes = np.diff(begins, append=len(values))
            band = np.minimum.reduceat(values, begins), np.maximum.reduceat(values, begins)
            times, values = times[begins + sizes // 2], np.add.reduceat(values, begins) / sizes
        if band:
            axes.fill_between(times, *band, linewidth=0, color=style["color"], alpha=0.14)
        return axes.plot(times, values, **style)[0]

    def label(self, axes: Axes, most_ticks: int = 8) -> None:
        if self.times.dtype.kind == "M":
            locator = AutoDateLocator(minticks=2, maxticks=most_ticks)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        else:
            axes.xaxis.set_major_locator(MaxNLocator(most_ticks, integer=True))
            axes.set_xlabel("epoch")

    def mark(self, axes: Axes, chosen: np.ndarray) -> Artist:
        """Ticks along the lower edge, at most one for each bin."""
        rows = np.flatnonzero(chosen)
        rows = rows[np.unique(rows * _BINS // len(chosen), return_index=True)[1]]
        edge: base.Style = {
            "transform": axes.get_xaxis_transform(),
            "color": AMBER,
            "linestyle": "",
        }
        return axes.plot(
            self.times[rows], np.full(len(rows), 0.03), marker="|", markersize=7, **edge
        )[0]


def _dates(texts: Sequence[str]) -> np.ndarray:
    return np.array([text.removesuffix("Z") for text in texts], "datetime64[ms]")


def _millimetres(values: list[float | None] | None, count: int) -> np.ndarray:
    return np.array(values or [None] * count, float) / MM


def _by_urgency(document: Document) -> list[str]:
    """What is above a limit, what has moved, the axes and pairs, then the others."""
    names = [one["id"] for one in ranked(document["displacements"])]
    others = [one["id"] for one in document.get("gauge_series", ()) if one["value"]]
    moved = set(document["moved"])
    levels = {one["id"]: one["level"] for one in document.get("gauges", ())}
    points, rest = sorted(document["points"], key=lambda one: one["reference"]), set(names) - moved
    given = [one["id"] for one in points if one["id"] in rest]
    listed = [*(name for name in names if name in moved), *others, *given]
    return sorted(
        listed, key=lambda name: {"alarm": 0, "warning": 1}.get(levels.get(name) or "", 2)
    )


def series(document: Document, points: Sequence[str] | None = None) -> Picture:
    """Of the named points, axes or pairs; by default of the points that moved most."""
    remark = ""
    if points is None:
        points = [one["id"] for one in ranked(document["displacements"])][:_MOST_SERIES]
        if len(points) < len(document["displacements"]):
            remark = f" These {len(points)} points moved most, or came nearest to it."
    return _sheet(
        document, [points] if isinstance(points, str) else list(points), 2, "Time series", remark
    )


def all_series(document: Document) -> list[Picture]:
    """Every point's, for a page."""
    names = _by_urgency(document)
    shown, sheets = names[:_MOST_ON_A_PAGE], []
    for first in range(0, len(shown), _ON_A_SHEET):
        own = shown[first : first + _ON_A_SHEET]
        title = "Time series" + f", {first + 1} to {first + len(own)} of {len(names)}" * (
            len(own) < len(names)
        )
        left = first + len(own) == len(shown) < len(names)
        remark = " The JSON file holds the remaining series." * left
        sheets.append(_sheet(document, own, 2 if len(names) <= _MOST_SERIES else 3, title, remark))
    return sheets


def _sheet(document: Document, names: list[str], columns: int, title: str, remark: str) -> Picture:
    known = {one["id"]: one for key in ("series", "gauge_series") for one in document.get(key, ())}
    if not names:
        raise NothingToDraw("no point has been determined twice")
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"the result has no time series of {unknown[0]!r}")
    timeline, key = Timeline.of(document), dict[str, Artist]()
    bands = "the whole range about each mean" if timeline.is_binned else "two standard deviations"
    caption = f"The change since the baseline, with bands of {bands}. Each panel has its own scale."
    figure = base.picture(title, caption + remark, 1.0 + 1.9 * -(-len(names) // columns))
    gauges = {one["id"]: one for one in document.get("gauges", ())}
    verdicts = {one["id"]: one["verdict"] for one in document.get("verdicts", ())}
    verdicts |= dict.fromkeys(document["moved"], "moved")
    panels = base.grid(figure, len(names), columns, sharex=True)
    for name, axes in zip(names, panels, strict=True):
        gauge = gauges.get(name, {})
        key |= _panel(
            axes, timeline, known[name], gauge, bool(verdicts.get(name) or "value" in known[name])
        )
        words = [
            verdicts.get(name),
            gauge.get("level"),
            "accelerating" * (name in document.get("accelerating", ())),
        ]
        told = dict.fromkeys(w.replace("-", " ") for w in words if w and w != "within")
        bad, open_ = told.keys() & {"moved", "alarm"}, told.keys() & {"warning", "not judged"}
        text = base.short(name, 80 // columns - 6) + f" ({', '.join(told)})" * bool(told)
        axes.set_title(text, color=RED if bad else AMBER if open_ else INK, fontsize=9)
    for axes in panels[::columns]:
        axes.set_ylabel("mm")
    for axes in panels[-columns:]:
        timeline.label(axes, 16 // columns)
    return base.with_legend(figure, key)


def _panel(
    axes: Axes, timeline: Timeline, one: Document, gauge: Document, watched: bool
) -> dict[str, Artist]:
    """Draws one series with its limits, and returns what the legend needs."""
    count, key = len(timeline.times), {}
    parts = {f"d{axis}": f"s{axis}" for axis in "xyz"} if "dx" in one else {"value": "sigma"}
    values = {part: _millimetres(one[part], count) for part in parts}
    judged = np.array(one.get("judged", [True] * count)) | (not watched)
    # An epoch without a verdict may be metres off, which must not flatten all the others.
    sizes = np.sqrt(np.nansum(np.square(list(values.values())), axis=0))
    seen = np.asarray(np.isfinite(list(values.values())).any(0))
    trusted: np.ndarray = judged | (seen & (sizes == 0)) if judged.any() else seen
    for index, (part, sigma) in enumerate(parts.items()):
        if one[part] is not None:
            style = base.look(index) if part != "value" else base.look(0) | {"color": INK}
            shown = np.where(trusted, values[part], np.nan)
            key[part if part != "value" else "change"] = timeline.draw(
                axes, shown, style, _millimetres(one[sigma], count)
            )
    limits = {level: gauge[level] / MM for level in _LIMITS if gauge.get(level)}
    is_vector = sum(one[part] is not None for part in parts) > 1
    if limits and is_vector:
        key["length"] = timeline.draw(
            axes, np.where(trusted & seen, sizes, np.nan), {"color": INK, "marker": ""}
        )
    for level, size in limits.items():
        for sign in (1,) if is_vector else (1, -1):
            key[f"{level} limit"] = axes.axhline(
                sign * size, color=_LIMITS[level], linewidth=1, linestyle="--"
            )
    if not trusted.all():
        key["not judged"] = timeline.mark(axes, ~trusted)
    return key


def inverse(document: Document) -> Picture:
    rows = [one for one in document.get("accelerations", ()) if one["speeds"]]
    if not rows:
        raise NothingToDraw("no point is accelerating")
    rows = sorted(rows, key=lambda one: -one["speeds"][-1])
    caption = (
        "Towards a failure, the inverse velocity often falls to 0 along a straight line. The "
        "dashed line is an extrapolation, not a safe time. Bars are two standard deviations."
    )
    if len(rows) > _ON_A_SHEET:
        caption += f" These are the fastest {_ON_A_SHEET} of {len(rows)}."
    rows, key = rows[:_ON_A_SHEET], dict[str, object]()
    figure = base.picture("Inverse velocity", caption, 1.0 + 2.3 * -(-len(rows) // 2))
    for one, axes in zip(rows, base.grid(figure, len(rows), 2), strict=True):
        times, speeds = _dates(one["times"]), np.array(one["speeds"]) / MM
        bars = 2 * np.array(one["sigmas"]) / MM / speeds**2
        key["1 / velocity"] = axes.errorbar(
            times, 1 / speeds, bars, fmt="o", color=INK, ecolor=PALE
        )
        if one["forecast"]:
            ends = np.append(times[-1], _dates([one["forecast"]]))
            (key["extrapolated"],) = axes.plot(
                ends, [1 / speeds[-1], 0], "--", color=RED, marker="x", markevery=[1], clip_on=False
            )
        axes.set(ylabel="days / mm", ylim=(0, 1.15 / speeds.min()))
        axes.set_title(base.short(one["id"], 40), color=RED)
        Timeline(times).label(axes)
    return base.with_legend(figure, key)


def corrections(document: Document) -> Picture:
    named = {*document.get("corrections", ()), *(one["name"] for one in document.get("causes", ()))}
    stations = document["station_series"][:_MOST_SERIES] if named else []
    shown = [k for k in _STATION_UNITS if k.split("_")[0] in named and any(s[k] for s in stations)]
    if not shown:
        raise NothingToDraw("no scale, refraction or tilt was estimated or found")
    caption = "The change at each station since the baseline, from its sights to reference points."
    figure, key = base.picture("Scale, refraction and tilt", caption, 1.0 + 1.5 * len(shown)), {}
    timeline, panels = Timeline.of(document), base.grid(figure, len(shown), 1, sharex=True)
    for name, axes in zip(shown, panels, strict=True):
        unit, size = _STATION_UNITS[name]
        for index, one in enumerate(stations):
            if one[name]:
                key[one["id"]] = timeline.draw(
                    axes, size * np.array(one[name], float), base.look(index)
                )
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set_ylabel(name.replace("_", " ") + f" [{unit}]" * bool(unit))
    timeline.label(panels[-1])
    return base.with_legend(figure, key)
