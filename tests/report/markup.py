"""Reads pages and SVG files back, with parsers that know nothing of how they were made."""

import base64
from collections import Counter
from html.parser import HTMLParser
from xml.etree import ElementTree


def svg_texts(data):
    texts = ElementTree.fromstring(data).iter("{http://www.w3.org/2000/svg}text")
    return ["".join(element.itertext()) for element in texts]


class Markup(HTMLParser):
    """`tables` holds the rows under each section's id, and `findings` each topic's answer."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.plots = Counter(), [], {}
        self.tables, self._cards, self._open = {}, [], None
        self.feed(text)
        self.findings = {topic: answer for topic, answer, _ in self._cards}

    def handle_starttag(self, tag, attrs):
        named = dict(attrs)
        self.tags[tag] += 1
        self.attributes += attrs
        if tag == "section":
            self._rows = self.tables.setdefault(named["id"], [])
        elif tag == "tr":
            self._rows.append([])
        elif tag == "img":
            self.plots[named["alt"]] = base64.b64decode(named["src"].partition(",")[2])
        elif named.get("class", "").startswith("finding "):
            self._cards.append([])
        elif tag in ("td", "th") or named.get("class") in ("topic", "answer", "detail"):
            self._open = self._cards[-1] if tag == "div" else self._rows[-1]
            self._open.append("")

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        if self._open is not None:
            self._open[-1] += data

    def records(self, table):
        header, *rows = self.tables[table]
        return [dict(zip(header, row, strict=True)) for row in rows]
