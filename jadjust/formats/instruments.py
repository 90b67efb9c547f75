"""An instrument's accuracy, from the words of an option or from a small file."""

import math
import os
import re
from collections.abc import Mapping

from jadjust.errors import InputError
from jadjust.formats.csv.numbers import (
    ANGLE_UNITS,
    LENGTH_UNITS,
    Numbers,
    split_ppm,
    split_unit,
)
from jadjust.formats.text.decoding import read_text
from jadjust.formats.text.records import for_each_line
from jadjust.formats.text.values import quote
from jadjust.output import FilePath

# The stated parts of each `Instrument` by its name in capitals, and of the usual one under None.
Accuracies = dict[str | None, dict[str, float]]

_ANGLES = ("direction", "zenith", "angle", "azimuth")
_WITH_PPM = {"distance": "ppm", "height_difference": "height_ppm"}
_LENGTHS = ("centring", "instrument_centring", "target_centring", "height", "levelling", "setup")
_KEYS = (*_ANGLES, *_WITH_PPM, *_LENGTHS)
_SPELLINGS = {"centering": "centring", "leveling": "levelling", "-": "_", " ": "_"}


def stated_accuracies(given: FilePath | Mapping[str, str | float] | None) -> Accuracies:
    """`given` has settings such as direction=2 and names of files, with commas between them."""
    found: Accuracies = {None: {}}
    if isinstance(given, Mapping):
        items = [f"{key}={value}" for key, value in given.items()]
    elif given is None or os.path.exists(given):
        items, found = [], found if given is None else _from_file(given)
    else:
        items = [item.strip() for item in str(given).split(",")]
    for item in items:
        if "=" in item:
            try:
                found[None] |= _setting(item)
            except InputError as error:
                raise InputError(f"--instrument {item}: {error}") from None
        elif os.path.exists(item):
            for name, parts in _from_file(item).items():
                found[name] = found.get(name, {}) | parts
        else:
            raise InputError(
                f"--instrument: {quote(item)} is neither a file nor a setting such as direction=2 "
                "or distance=1.5+2ppm"
            )
    return {name: _completed(parts) for name, parts in found.items()}


def _from_file(path: FilePath) -> Accuracies:
    found: Accuracies = {None: {}}
    current: list[str | None] = [None]

    def read(_: int, line: str) -> None:
        text = line.partition("#")[0].strip()
        if section := re.fullmatch(r"\[(.+)\]", text):
            current[0] = section[1].strip(' "').upper()
            found.setdefault(current[0], {})
        elif text:
            found[current[0]] |= _setting(text)

    for_each_line(read_text(path), str(path), read)
    return found


def _setting(text: str) -> dict[str, float]:
    key, _, value = (part.strip(" \t'") for part in text.partition("="))
    key = key.lower()
    for spelling, meant in _SPELLINGS.items():
        key = key.replace(spelling, meant)
    if key not in _KEYS or not value:
        raise InputError(f"write {quote(text)} as NAME = VALUE, with one of {', '.join(_KEYS)}")
    value = value.strip('"') if value.startswith('"') else value
    constant, share = split_ppm(value.removesuffix("/km"))
    if share is not None and key not in _WITH_PPM:
        raise InputError(f"ppm has no meaning for {key}")
    digits, unit = split_unit(constant)
    units, usual = (ANGLE_UNITS, "arcsec") if key in _ANGLES else (LENGTH_UNITS, "mm")
    if (unit := unit or usual) not in units:
        raise InputError(f"{key} cannot be in {unit}")
    size = Numbers((), ",", "comma" if "," in digits else "point").quantity(digits, unit)
    if size < 0:
        raise InputError(f"{key} must not be negative")
    if key == "centring":
        return {"instrument_centring": size, "target_centring": size}
    return {key: size} | ({_WITH_PPM[key]: 1e6 * (share or 0.0)} if key in _WITH_PPM else {})


def _completed(parts: dict[str, float]) -> dict[str, float]:
    """One angular accuracy serves for all, and one for a setup takes the place of that per km."""
    implied = {"levelling": 0.0} if "setup" in parts else {}
    if (direction := parts.get("direction", parts.get("angle"))) is not None:
        implied |= dict.fromkeys(_ANGLES, direction) | {"angle": math.sqrt(2) * direction}
    return implied | parts
