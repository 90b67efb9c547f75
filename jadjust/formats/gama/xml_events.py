"""Safe streaming XML: no entity is expanded, and nothing is fetched."""

import re
from typing import NoReturn, Protocol
from xml.parsers import expat

from jadjust.errors import InputError

_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*>")
_EXTERNAL_DTD = re.compile(
    r"""(<!DOCTYPE\s+[^\s>\[]+)(\s+(?:SYSTEM|PUBLIC)(?:\s*(?:"[^"]*"|'[^']*')){1,2})"""
)


class Listener(Protocol):
    """Receives a document. An InputError that it raises is given the file's name and the line."""

    def start(self, tag: str, attributes: dict[str, str], line: int) -> None: ...
    def text(self, text: str) -> None: ...
    def end(self, tag: str) -> None: ...


class LocatedError(InputError):
    """A fault on another line than the one being read."""

    def __init__(self, message: str, line: int | None) -> None:
        super().__init__(message)
        self.line = line


def parse(text: str, name: str, listener: Listener) -> None:
    """Send the elements of `text` to `listener`, without their namespace prefixes."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    depth = 0
    line = 1

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, line
        depth, line = depth + 1, parser.CurrentLineNumber
        listener.start(tag.rpartition(":")[2], attributes, line)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        listener.end(tag.rpartition(":")[2])

    def refuse_entities(*_: object) -> NoReturn:
        raise LocatedError(
            "XML entities are never expanded; write their text in place",
            parser.CurrentLineNumber,
        )

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = listener.text
    parser.EntityDeclHandler = refuse_entities
    parser.NotStandaloneHandler = refuse_entities
    try:
        parser.Parse(_without_prologue(text), True)
    except expat.ExpatError as error:
        raise InputError(
            f"{name}, line {error.lineno}: malformed XML at column {error.offset + 1}: "
            f"{_explain(error, depth)}"
        ) from None
    except InputError as error:
        raise InputError(f"{name}, line {getattr(error, 'line', line)}: {error}") from None


def _without_prologue(text: str) -> str:
    """Blank the declaration, since the text is decoded, and the name of an external DTD.

    With an external DTD, expat would silently drop an undefined entity from an attribute.
    """
    if found := _DECLARATION.match(text):
        text = _blank(found[0]) + text[found.end() :]
    return _EXTERNAL_DTD.sub(lambda found: found[1] + _blank(found[2]), text, count=1)


def _blank(text: str) -> str:
    return re.sub(r"[^\n]", " ", text)


def _explain(error: expat.ExpatError, depth: int) -> str:
    reason = expat.ErrorString(error.code)
    if reason in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN):
        return "the file ends early; is it cut off?" if depth else "there is no complete element"
    if reason == expat.errors.XML_ERROR_INVALID_TOKEN:
        return "a character that may not stand here; check the quotes, and write & as &amp;"
    if reason == expat.errors.XML_ERROR_TAG_MISMATCH:
        return "mismatched tag; an element before it is not closed"
    return reason
