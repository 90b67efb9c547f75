"""Sets a page. All text passes through the template's escaping, and plots are inert images."""

import base64
import contextlib
import hashlib
from functools import cache
from importlib import import_module
from typing import Any

import jinja2

from jadjust import __version__
from jadjust.report.catalog import PLOTS, Document, NothingToDraw, topic_of
from jadjust.report.pages.content import Page
from jadjust.report.plots.base import Picture, draw

_NOTEBOOK_ROWS = 10


def whole_page(document: Document) -> str:
    plots = []
    for name in PLOTS[topic_of(document)]:
        with contextlib.suppress(NothingToDraw):
            plots.append(_embedded(draw(document, name)))
    script = _templates().get_template("tables.js").render()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    values = {"script": script, "digest": digest, "version": __version__, "plots": plots}
    return _set("page.html", _content(document), values)


def fragment(document: Document) -> str:
    """For a notebook: the verdict, the main plot and the top of the main tables."""
    plots = []
    with contextlib.suppress(NothingToDraw):
        plots.append(_embedded(draw(document)))
    return _set("fragment.html", _content(document), {"plots": plots, "most": _NOTEBOOK_ROWS})


def _content(document: Document) -> Page:
    page: Page = import_module(f"jadjust.report.pages.{topic_of(document)}").page(document)
    page.leading, page.tables = (
        [t for t in part if t.rows] for part in (page.leading, page.tables)
    )
    return page


def _set(template: str, page: Page, values: dict[str, Any]) -> str:
    text = _templates().get_template(template).render(page=page, **values)
    # A file's name may hold bytes that are no letters.
    return text.encode(errors="replace").decode()


def _embedded(figure: Picture) -> dict[str, str]:
    data = base64.b64encode(figure.encoded("svg")).decode()
    return {"title": figure.title, "caption": figure.caption.strip(), "data": data}


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("jadjust.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
