"""Sets a report as HTML. All text passes through the template's escaping, and plots are inert."""

import base64
import contextlib
import hashlib
from collections.abc import Iterable
from functools import cache

import jinja2

from jadjust import __version__
from jadjust.report.catalog import PLOTS, Document, NothingToDraw, topic_of
from jadjust.report.content.parts import Table, report_of
from jadjust.report.plots.base import draw_for_page

# A browser becomes slow to sort and filter a longer table.
MOST_ROWS = 5000
_NOTEBOOK_ROWS = 10


def whole_page(document: Document) -> str:
    script = _templates().get_template("tables.js").render()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    values = {"script": script, "digest": digest, "version": __version__}
    return _rendered("page.html", document, PLOTS[topic_of(document)], **values)


def fragment(document: Document) -> str:
    """For a notebook: the verdict, the main plot and the top of the main tables."""
    return _rendered("fragment.html", document, [None], most=_NOTEBOOK_ROWS)


def _rendered(
    template: str, document: Document, plot_names: Iterable[str | None], **values: object
) -> str:
    plots = []
    for name in plot_names:
        with contextlib.suppress(NothingToDraw):
            for figure in draw_for_page(document, name):
                data, caption = (
                    base64.b64encode(figure.encoded("svg")).decode(),
                    figure.caption.strip(),
                )
                plots.append({"title": figure.title, "caption": caption, "data": data})
    report = report_of(document, "page")
    for part in ("leading", "tables"):
        values[part] = [shown for shown in map(_Listing, getattr(report, part)) if shown.rows]
    text = _templates().get_template(template).render(report=report, plots=plots, **values)
    # A file's name may hold bytes that are no letters.
    return text.encode(errors="replace").decode()


class _Listing:
    """A table's cells, for the template. Each row is whether it is marked, and its cells."""

    def __init__(self, table: Table) -> None:
        records = list(table.records)
        self.title, self.length = table.title, len(records)
        self.note = " ".join([table.note, *table.remarks]).strip()
        if len(records) > MOST_ROWS:
            if urgent := table.urgent:
                records.sort(key=lambda one: (not table.marked(one), -urgent(one)))
            which = "worst" if table.urgent else "first"
            self.note += f" These are the {which} {MOST_ROWS:,}; the JSON file holds them all."
            del records[MOST_ROWS:]
        self.columns = [column for column in table.columns if any(map(column.text, records))]
        self.rows = [(table.marked(one), self._cells(one)) for one in records]

    def _cells(self, record: Document) -> list[tuple[bool, str, float | None]]:
        """Whether each is numeric, its text without the padding for a terminal, and its order."""
        cells = []
        for column in self.columns:
            text = column.text(record).rstrip() if column.numeric else column.text(record)
            order = column.order(record) if text and column.order else None
            cells.append((column.numeric, text, order))
        return cells


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("jadjust.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
