"""The numbers of gama-local XML: lengths, angles and banded covariances."""

import math
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from jadjust.errors import InputError
from jadjust.formats.text.values import (
    MAX_CORRELATED,
    MAX_MAGNITUDE,
    check_definite,
    from_sexagesimal,
    quote,
)
from jadjust.frame import DEGREE, GON

# What one unit of `stdev` is in metres or radians, by the unit of the value.
STDEV_UNIT = {None: 1e-3, "gon": 1e-4 * GON, "dms": DEGREE / 3600}

_DMS = re.compile(r"([+-]?)\s*([0-9]{1,9})-([0-9]{1,2})-([0-9]{1,2}(?:\.[0-9]*)?)")


def number(text: str, name: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if abs(value) < MAX_MAGNITUDE and "_" not in text:
        return value
    if math.isfinite(value) and "_" not in text:
        raise InputError(f"{name}={quote(text)} is beyond the limit of {MAX_MAGNITUDE:g}")
    hint = "; write a decimal point, and no thousands separator" if "," in text else ""
    raise InputError(f"{name}={quote(text)} is not a number{hint}")


def positive(text: str, name: str) -> float:
    value = number(text, name)
    if value <= 0:
        raise InputError(f"{name}={quote(text)} must be positive")
    return value


def angle(text: str) -> tuple[float, str]:
    """Radians, and the unit that the angle was written in."""
    found = _DMS.fullmatch(text.strip())
    if found is None:
        try:
            return number(text, "val") * GON, "gon"
        except InputError as error:
            raise InputError(f"{error}; an angle is gon (63.9347) or degrees (57-32-28)") from None
    degrees, minutes, seconds = (float(part) for part in found.groups()[1:])
    value = from_sexagesimal(degrees, minutes, seconds, f"val={quote(text)}")
    return -value if found[1] == "-" else value, "dms"


def whole_number(text: str, name: str) -> int:
    value = number(text, name)
    if value < 0 or value != int(value):
        raise InputError(f"{name}={quote(text)} must be a whole number, 0 or more")
    return int(value)


def covariance_blocks(text: str, dim: int, band: int) -> Iterator[np.ndarray]:
    """The independent diagonal blocks of a matrix that is given as its upper band."""
    widths = [min(band + 1, dim - row) for row in range(dim)]
    words = text.split()
    if len(words) != sum(widths):
        raise InputError(
            f'<cov-mat dim="{dim}" band="{band}"> needs {sum(widths)} numbers, but has {len(words)}'
        )
    entries = (number(word, "<cov-mat> entry") for word in words)
    rows: list[list[float]] = []
    reach = 0
    for index, width in enumerate(widths):
        rows.append(row := list(islice(entries, width)))
        if row[0] <= 0:
            raise InputError(f"the variance in row {index + 1} of <cov-mat> must be positive")
        while not row[-1]:
            row.pop()
        reach = max(reach, index + len(row) - 1)
        if reach == index:
            yield _dense(rows, index + 1 - len(rows))
            rows = []


def _dense(rows: list[list[float]], first: int) -> np.ndarray:
    size = len(rows)
    if size > MAX_CORRELATED:
        raise InputError(f"<cov-mat> correlates {size} observations; the limit is {MAX_CORRELATED}")
    block = np.zeros((size, size))
    for k, row in enumerate(rows):
        block[k, k : k + len(row)] = block[k : k + len(row), k] = row
    where = f"rows {first + 1} to {first + size} of <cov-mat>"
    check_definite(block, f"{where} are not positive definite; give the upper band, row by row")
    return block
