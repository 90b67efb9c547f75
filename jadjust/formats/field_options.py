"""The options for field files, as users write them, and the settings that they give."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import TypedDict

from jadjust.errors import InputError
from jadjust.formats.csv.numbers import LENGTH_UNITS, unit_name
from jadjust.formats.instruments import Accuracies
from jadjust.formats.starnet.project import StarnetProject
from jadjust.formats.text.values import quote
from jadjust.network.field.instrument import Instrument
from jadjust.network.field.settings import FieldSettings, LineRange
from jadjust.output import FilePath

_LINES = re.compile(r"(?:(.+):)?([0-9]{1,9})(?:-([0-9]{1,9}))?")
_INTERMEDIATE = "intermediate"
# Over water or snow the coefficient reaches a few units. A larger one is a slip.
_LARGEST_REFRACTION = 10


class FieldOptions(TypedDict, total=False):
    """`ja.read` describes them."""

    instrument: FilePath | Mapping[str, str | float] | None
    station: str | None
    length_unit: str | None
    refraction: float | None
    plane: bool
    flat: bool
    plain_means: bool
    turning_points: str | Iterable[str] | None
    leave_out: str | Iterable[int | str] | None


def checked_length_unit(options: FieldOptions) -> str | None:
    if unknown := sorted(options.keys() - FieldOptions.__annotations__.keys()):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    if (text := options.get("length_unit")) is None:
        return None
    if (unit := unit_name(text)) not in LENGTH_UNITS:
        raise InputError(f"{quote(text)} is no unit of length; use m, ft or usft")
    return unit


def field_settings(
    options: FieldOptions, stated: Accuracies, project: StarnetProject | None, as_epoch: bool
) -> FieldSettings:
    """What the user `stated` takes the place of the project's, and that of the defaults."""
    own = project.instruments if project else {}
    usual = own.get(None, {}) | stated[None]
    named = {name: own.get(name, {}) | stated.get(name, {}) for name in own.keys() | stated.keys()}
    instruments = {name: Instrument(**usual | parts) for name, parts in named.items()}
    refraction, station = options.get("refraction"), options.get("station")
    if refraction is not None and not math.fabs(refraction) <= _LARGEST_REFRACTION:
        raise InputError(f"the coefficient of refraction is usually 0.13, and not {refraction}")
    patterns = options.get("turning_points")
    return FieldSettings(
        instruments,
        assumed=frozenset(one.name for one in fields(Instrument) if one.name not in usual),
        station=None if station is None else str(station),
        refraction=refraction,
        plane=bool(options.get("plane") or (project and project.kind == "2D")),
        flat=bool(options.get("flat")),
        heights_only=bool(project and project.kind == "LEVEL"),
        plain_means=bool(options.get("plain_means")),
        turning_points=None if patterns is None else _words(patterns),
        leave_out=line_ranges(options),
        intermediates=_INTERMEDIATE not in _words(options.get("leave_out")),
        as_epoch=as_epoch,
    )


def line_ranges(options: FieldOptions) -> list[LineRange]:
    return [_line_range(w) for w in _words(options.get("leave_out")) if w != _INTERMEDIATE]


def _words(given: str | Iterable[int | str] | None) -> list[str]:
    items = given.split(",") if isinstance(given, str) else given or ()
    return [word for item in items if (word := str(item).strip())]


def _line_range(word: str) -> LineRange:
    if not (found := _LINES.fullmatch(word)):
        raise InputError(
            f"--leave-out takes lines such as 31, 100-120 or day1.gsi:31, or {_INTERMEDIATE}, and "
            f"not {quote(word)}"
        )
    return LineRange(found[1], int(found[2]), int(found[3] or found[2]))
