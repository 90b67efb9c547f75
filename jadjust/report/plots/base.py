"""Figures in one style. They need no pyplot, and leave the user's settings alone."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from jadjust.report.catalog import PLOTS, Document, NothingToDraw, topic_of
from jadjust.report.wording import printable

# Keyword arguments for matplotlib, which checks them itself.
Style = dict[str, Any]

WIDTH = 9.0
INK, GREY, PALE = "#1c2530", "#66717e", "#c3cbd4"
BLUE, RED, AMBER = "#0b6aa8", "#c8301c", "#d98a00"
# After Okabe and Ito, whose colours stay apart for the colour-blind. Markers do so in print.
_COLOURS = (BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a5195", "#8c6d31", "#444444")
_MARKERS = "os^DvPX"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# With more elements than this, a layer of an SVG or PDF is a bitmap, which keeps the file small.
MANY = 5000

_STYLE: dict[Any, Any] = {
    # A name with two dollar signs in it is no formula.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "font.size": 9,
    "text.color": INK,
    "figure.facecolor": "white",
    "figure.titlesize": 11,
    "figure.titleweight": "bold",
    "axes.facecolor": "white",
    "axes.edgecolor": PALE,
    "axes.labelcolor": INK,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9edf1",
    "xtick.color": PALE,
    "ytick.color": PALE,
    "xtick.labelcolor": GREY,
    "ytick.labelcolor": GREY,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "savefig.dpi": 160,
    "svg.fonttype": "none",
    "svg.hashsalt": "jadjust",
    "pdf.fonttype": 42,
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # It comes for each letter at each measurement; `Picture.encoded` says it once.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class Picture(Figure):
    """A matplotlib figure that shows itself in a notebook. `caption` says how to read it."""

    title = caption = ""

    # Ticks are made as late as this, and must be in the style too.
    def draw(self, renderer: RendererBase) -> None:
        with styled():
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with styled():
            super().savefig(*args, **kwargs)

    def encoded(self, format: str) -> bytes:
        """The same result gives the same bytes."""
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format)
        buffer = io.BytesIO()
        self.savefig(buffer, format=format, metadata=undated)
        if format != "svg" and (lost := self._letters_without_glyph()):
            warnings.warn(f"the plot's font lacks {lost[:10]}; use .svg to see them", stacklevel=2)
        return buffer.getvalue()

    def _letters_without_glyph(self) -> str:
        from matplotlib.font_manager import findfont, get_font
        from matplotlib.text import Text

        known = get_font(findfont("DejaVu Sans")).get_charmap()
        used = {letter for text in self.findobj(Text) for letter in text.get_text()}
        return "".join(sorted(c for c in used if c.isprintable() and ord(c) not in known))

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return self.encoded("png"), {"width": round(96 * self.get_figwidth())}


def picture(title: str, caption: str, height: float, layout: Any = "constrained") -> Picture:
    figure = Picture(figsize=(WIDTH, height), layout=layout)
    FigureCanvasAgg(figure)
    figure.title, figure.caption = title, caption
    placed = {} if layout == "constrained" else {"y": 1 - 0.06 / height}
    figure.suptitle(title, x=0.008, ha="left", **placed)
    return figure


def draw(document: Document, name: str | None = None, **options: object) -> Picture:
    """The named plot, or the first that has something to show."""
    topic = topic_of(document)
    module, reasons = import_module(f"jadjust.report.plots.{topic}"), []
    for candidate in [name] if name else PLOTS[topic]:
        try:
            with styled():
                return getattr(module, candidate)(document, **options)
        except NothingToDraw as reason:
            reasons.append(reason)
    raise reasons[0]


def draw_for_page(document: Document, name: str | None) -> list[Picture]:
    """The same, unless the plot's module has `all_NAME`, which shows all on several sheets."""
    module = import_module(f"jadjust.report.plots.{topic_of(document)}")
    if not hasattr(module, f"all_{name}"):
        return [draw(document, name)]
    with styled():
        return getattr(module, f"all_{name}")(document)


def notice(text: str) -> Picture:
    with styled():
        figure = picture("Nothing to draw", text, 1.0, layout="none")
        figure.text(0.008, 0.4, text)
    return figure


def short(name: str, most: int = 24) -> str:
    """A user's name on one line, with its middle left out if it is too long."""
    text = printable(name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def look(index: int) -> Style:
    """The colour and marker of the series with this index."""
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def with_legend(figure: Picture, entries: dict[str, Any]) -> Picture:
    """Below the axes. Labels are given outright, since matplotlib hides any that start with _."""
    labels = [short(text, 56) for text in entries]
    widths = sorted((len(text) + 8 for text in labels), reverse=True)
    columns = max(1, int((np.cumsum(widths) <= 125).sum()))
    place: Any = "outside lower center" if figure.get_layout_engine() else "lower center"
    figure.legend(list(entries.values()), labels, loc=place, ncols=columns, columnspacing=1.6)
    return figure


def grid(figure: Figure, panels: int, columns: int, **shared: Any) -> list[Axes]:
    columns = min(columns, panels)
    axes = list(figure.subplots(-(-panels // columns), columns, squeeze=False, **shared).flat)
    for spare in axes[panels:]:
        spare.remove()
    for last in axes[panels - columns : panels]:
        last.tick_params(labelbottom=True)
    return axes[:panels]


def name_ticks(axes: Axes, names: Sequence[str]) -> None:
    """Names along x at 0, 1, ..., thinned where they would collide."""
    every = -(-len(names) // 60)
    shown = [short(name, 16) for name in names[::every]]
    crowded = (max(map(len, shown)) + 1) * len(shown) > 100
    axes.set_xticks(range(0, len(names), every), shown, rotation=90 * crowded)
    axes.set_xlim(-0.7, len(names) - 0.3)
    axes.grid(False, axis="x")


def logarithmic(axes: Axes, which: str) -> None:
    """matplotlib's own labels for such an axis are formulas, which are turned off."""

    def text(value: float, _: int) -> str:
        power = round(math.log10(value)) if value > 0 else 0
        return f"{value:g}" if abs(power) < 4 else "10" + str(power).translate(_SUPERSCRIPTS)

    axes.set(**{f"{which}scale": "log"})
    axis: Axis = getattr(axes, f"{which}axis")
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter(FuncFormatter(text))
    axis.set_minor_formatter("{x:g}" if high < 10 * low else NullFormatter())


def round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max(step for step in (1, 2, 5) if step * power <= value * (1 + 1e-9))
