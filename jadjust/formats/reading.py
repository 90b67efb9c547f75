"""Reads a network from a file of any supported format."""

import os

from jadjust.errors import InputError
from jadjust.formats.decoding import read_text
from jadjust.formats.gama_reader import parse_gama
from jadjust.network.model import Network


def read(path: str | os.PathLike[str], *, encoding: str | None = None) -> Network:
    """The network in a gama-local XML file.

    `encoding` is needed only for a legacy code page that the file does not declare.
    """
    text = read_text(path, encoding)
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    return parse_gama(text, str(path))
