"""A plan view with north up and east to the right, whichever way the input's axes point."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from jadjust.frame import Frame
from jadjust.report.catalog import Document, NothingToDraw
from jadjust.report.plots import base
from jadjust.report.plots.base import GREY, INK, MANY, PALE, Style
from jadjust.report.wording import MM, ends, numbers

# The margins around the map, in inches.
_LEFT, _RIGHT, _TOP, _BOTTOM = 1.0, 0.15, 0.38, 1.05
_COMPASS = {"n": "north", "e": "east", "s": "south", "w": "west"}
_LABEL_SIZE, _MOST_LABELS = 8, 150
_CROWDED = 150  # with more points in view, markers shrink and ellipses are thinned
_BADGE_OFFSETS = ((-26, -8), (26, -12), (-8, -32), (-24, 22), (10, 34), (-46, -26), (30, -40))


def placed(points: Iterable[Document]) -> list[Document]:
    found = [point for point in points if point["x"] is not None and point["y"] is not None]
    if not found:
        raise NothingToDraw("no point has x and y, so there is no map")
    return found


def sights(observations: Iterable[Document]) -> set[tuple[str, str]]:
    """The pairs of points that the observations join."""
    named = map(ends, observations)
    return {(min(own[0], end), max(own[0], end)) for own in named for end in own[1:]}


def spacing(places: ArrayLike) -> float:
    """The median distance to the nearest neighbour, from a sample of the places."""
    places = np.array(places)
    if len(places) < 2:
        return np.inf
    gaps = (np.hypot(*(places - one).T) for one in places[:: len(places) // 50 + 1])
    return float(np.median([np.partition(own, 1)[1] for own in gaps]))


class Map:
    """Everything is drawn in metres east and north. `view` names the points that must fit in."""

    def __init__(
        self,
        document: Document,
        points: Sequence[Document],
        title: str,
        caption: str,
        view: Iterable[str] | None = None,
    ) -> None:
        self.frame = Frame(document["axes"], document["clockwise"])
        self.at = {p["id"]: np.array(self.frame.east_north(p["x"], p["y"])) for p in points}
        self.key: dict[str, Artist] = {}
        self.magnified = 1.0
        self._badges: list[list[float]] = []
        places = np.array([self.at[name] for name in view or self.at])
        low, high = places.min(0), places.max(0)
        needed = (high - low) + 0.2 * (max(high - low) or 1.0)
        width = base.WIDTH - _LEFT - _RIGHT
        height = float(np.clip(width * needed[1] / needed[0], 3.0, 6.4))
        self._per_inch = max(needed / (width, height))
        self._size = self._per_inch * np.array([width, height])
        self._corner = (low + high - self._size) / 2
        self._shown = [name for name, place in self.at.items() if self._inside(place)]
        self._crowded = len(self._shown) > _CROWDED

        whole = height + _TOP + _BOTTOM
        self.figure = base.picture(title, caption, whole, layout="none")
        box = (_LEFT / base.WIDTH, _BOTTOM / whole, width / base.WIDTH, height / whole)
        self.axes = self.figure.add_axes(box)
        self._frame_axes()

    def lines(
        self, pairs: Iterable[tuple[str, str]], label: str, color: str = PALE, width: float = 0.7
    ) -> None:
        segments = [(self.at[a], self.at[b]) for a, b in sorted(pairs) if {a, b} <= self.at.keys()]
        if segments:
            layer = LineCollection(segments, colors=color, linewidths=width)
            layer.set_zorder(3 if color == base.RED else 1)
            layer.set_rasterized(len(segments) > MANY)
            self.axes.add_collection(layer, autolim=False)
            self.key[label] = Line2D([], [], color=color, linewidth=max(width, 1))

    def points(
        self,
        names: Iterable[str],
        label: str,
        marker: str,
        color: str,
        size: float = 4.5,
        face: str | None = None,
    ) -> None:
        if places := [self.at[name] for name in names if name in self.at]:
            style: Style = {"marker": marker, "color": color, "linestyle": "", "markersize": size}
            style["markerfacecolor"] = face or color
            self.key[label] = Line2D([], [], **style)
            if self._crowded and len(places) > 20:
                style.update(markersize=size * 0.45, markeredgewidth=0.4)
            self.axes.plot(*np.transpose(places), zorder=4, rasterized=len(places) > MANY, **style)

    def roles(self, points: Sequence[Document]) -> None:
        fixed = [p["id"] for p in points if "x" in p["fixed"]]
        datum = [p["id"] for p in points if "x" in p.get("datum", "")]
        self.points(sorted(self.at.keys() - {*fixed, *datum}), "adjusted point", "o", INK, 3.5)
        self.points(datum, "datum point", "s", INK, face="white")
        self.points(fixed, "fixed point", "^", INK, 7.5)

    def fit_ellipses(self, semi_axes: Iterable[float]) -> None:
        """Magnify so that most ellipses are seen, and none covers the map."""
        if sizes := [size for size in semi_axes if size]:
            apart = spacing([self.at[name] for name in self._shown]) / self._per_inch
            inches = np.clip(0.7 * apart, 0.13, 0.42)
            self.magnify(max(np.quantile(sizes, 0.9) / inches, max(sizes) / 1.2))

    def magnify(self, per_inch: float, unit: str = "mm") -> None:
        """Draw ellipses and arrows at so many metres to the inch, and show that scale."""
        if not per_inch > 0:
            return
        self.magnified = self._per_inch / per_inch
        bar = base.round_down(0.9 * self._per_inch / self.magnified)
        east, north = self._corner + 0.18 * self._per_inch
        line: Style = {"color": INK, "linewidth": 1.2, "marker": "|", "markersize": 6, "zorder": 6}
        self.axes.plot([east, east + bar * self.magnified], [north, north], gid="scale", **line)
        text = f"{bar / MM:g} {unit}"
        self.axes.annotate(text, (east, north), (0, 6), textcoords="offset points", zorder=6)

    def ellipses(
        self,
        records: Iterable[Document],
        scale: float | None,
        label: str,
        color: str,
        filled: bool = True,
    ) -> None:
        """Around the points. Without a `scale`, each record has its own `ellipse_scale`."""
        drawn = [one for one in records if one["major"] and one["id"] in self.at]
        if not drawn:
            return
        if self._crowded:
            drawn = self._thinned(drawn)
            label += " (a selection)"
        factors = 2 * self.magnified * np.array([scale or one["ellipse_scale"] for one in drawn])
        turns = numbers(drawn, "major_angle")
        east, north = self.frame.east_north(np.cos(turns), np.sin(turns))
        style: Style = {"facecolor": to_rgba(color, 0.13 * filled), "edgecolor": color}
        layer = EllipseCollection(
            factors * numbers(drawn, "major"),
            factors * numbers(drawn, "minor"),
            np.degrees(np.arctan2(north, east)),
            units="xy",
            offsets=[self.at[one["id"]] for one in drawn],
            offset_transform=self.axes.transData,
            linewidth=0.6 if self._crowded else 1.0,
            zorder=2,
            **style,
        )
        self.axes.add_collection(layer, autolim=False)
        self.key[label] = Patch(**style)

    def arrows(self, vectors: dict[str, tuple[float, float]], label: str, color: str) -> None:
        """From the points, along vectors in the input's x and y."""
        if names := [name for name in vectors if name in self.at]:
            starts = np.transpose([self.at[name] for name in names])
            along = np.transpose([self.frame.east_north(*vectors[name]) for name in names])
            scale: Style = {"angles": "xy", "scale_units": "xy", "scale": 1 / self.magnified}
            shape: Style = {"units": "inches", "width": 0.02, "headwidth": 4, "minlength": 0}
            self.axes.quiver(
                *starts, *along, color=color, zorder=5, clip_on=False, **scale, **shape
            )
            self.key[label] = Line2D([], [], color=color, marker=">", markevery=[1])

    def badge(self, names: Iterable[str], text: str) -> None:
        """A number in a red disc that points between the named points, however close they are."""
        places = [self.at[name] for name in names if name in self.at]
        if places and self._inside(middle := np.mean(places, axis=0)):
            disc = {"boxstyle": "circle,pad=0.25", "facecolor": base.RED, "linewidth": 0}
            stem = {"arrowstyle": "-", "color": base.RED, "shrinkA": 0, "shrinkB": 0}
            font: Style = {"color": "white", "weight": "bold", "size": 8}
            placing: Style = {"textcoords": "offset points", "arrowprops": stem, "zorder": 8}
            placing |= {"ha": "center", "va": "center"}
            others = np.reshape(self._badges, (-1, 4))[:, :2] + 7
            for offset in _BADGE_OFFSETS:
                centre = self._in_points(middle) + offset
                if (np.hypot(*(others - centre).T) > 16).all():
                    break
            self.axes.annotate(text, tuple(middle), offset, bbox=disc, **placing, **font)
            self._badges.append([*(centre - 7), *(centre + 7)])

    def finish(self, first: Iterable[str] = ()) -> base.Picture:
        """Name as many points as find room, beginning with `first`, and add the legend."""
        shown, urgent = set(self._shown), dict.fromkeys(first)
        names = [name for name in urgent | dict.fromkeys(self._shown) if name in shown]
        dots = np.array([self._in_points(self.at[name]) for name in names])
        taken, limit = np.reshape(self._badges, (-1, 4)), 72 * self._size / self._per_inch
        named = 0
        for name, dot in list(zip(names, dots, strict=True))[: 20 * _MOST_LABELS]:
            text, gap = base.short(name), 16 if self._crowded and name not in urgent else 1
            size = np.array([0.66 * _LABEL_SIZE * len(text), _LABEL_SIZE])
            for side in ((1, 1), (-1, 1), (1, -1), (-1, -1)):
                offset = np.where(np.array(side) > 0, 4.0, -4.0 - size)
                low, high = dot + offset, dot + offset + size
                covers = name not in urgent and ((dots > low - 2) & (dots < high + 2)).all(1).any()
                collides = ((taken[:, :2] < high + gap) & (taken[:, 2:] > low - gap)).all(1).any()
                if not (covers or collides or (low < 0).any() or (high > limit).any()):
                    self._name(text, self.at[name], side)
                    taken = np.vstack([taken, [*low, *high]])
                    named += 1
                    break
            if named == _MOST_LABELS:
                break
        if named < len(names):
            self.figure.caption += f" There is room for {named} of the {len(names):,} names."
        return base.with_legend(self.figure, self.key)

    def _thinned(self, records: list[Document]) -> list[Document]:
        """The largest ellipse in each small square, since hundreds on end hide each other."""
        rising = sorted(records, key=lambda one: one["major"])
        squares = (tuple(self._in_points(self.at[one["id"]]) // 12) for one in rising)
        return list(dict(zip(squares, rising, strict=True)).values())

    def _name(self, text: str, place: np.ndarray, side: tuple[int, int]) -> None:
        self.axes.annotate(
            text,
            tuple(place),
            (4 * side[0], 3 * side[1]),
            textcoords="offset points",
            ha="left" if side[0] > 0 else "right",
            va="bottom" if side[1] > 0 else "top",
            fontsize=_LABEL_SIZE,
            zorder=7,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
        )

    def _in_points(self, place: np.ndarray) -> np.ndarray:
        return 72 * (place - self._corner) / self._per_inch

    def _inside(self, place: np.ndarray) -> bool:
        return bool((place >= self._corner).all() and (place <= self._corner + self._size).all())

    def _frame_axes(self) -> None:
        axes, (west, south), (east, north) = self.axes, self._corner, self._corner + self._size
        axes.set(xlim=(west, east), ylim=(south, north), aspect="equal")
        axes.spines[:].set_visible(True)
        axes.grid(color="#f1f3f6")
        for name, letter in zip("xy", self.frame.axes, strict=True):
            axis = axes.xaxis if letter in "ew" else axes.yaxis
            sign = 1 if letter in "en" else -1
            axis.set_label_text(f"{name} [m], growing to the {_COMPASS[letter]}", color=GREY)
            axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(lambda v, _, s=sign: f"{round(s * v, 6):z.10g}"))
        arrow = {"arrowstyle": "<|-", "color": INK, "linewidth": 1.2}
        foot = (east - 0.25 * self._per_inch, north - 0.68 * self._per_inch)
        text: Style = {"textcoords": "offset points", "ha": "center", "weight": "bold"}
        axes.annotate("N", foot, (0, 32), arrowprops=arrow, **text)
