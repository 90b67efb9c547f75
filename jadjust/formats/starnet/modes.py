"""The settings by which a STAR*NET record is read, and the inline options that change them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from jadjust.errors import InputError, listing
from jadjust.formats.text.values import plain_number, quote
from jadjust.frame import FOOT, US_SURVEY_FOOT
from jadjust.network.field.instrument import ARCSECOND

LINEAR_UNITS = {
    "METERS": 1.0,
    "METRES": 1.0,
    "FEETUS": US_SURVEY_FOOT,
    "FEETINT": FOOT,
    "CENTIMETERS": 0.01,
    "MILLIMETERS": 0.001,
    "KILOMETERS": 1000.0,
}
# STAR*NET's coefficient of refraction is half the usual one: curvature counts 1 - 2c, not 1 - k.
TO_USUAL_REFRACTION = 2
# These change only a listing, or records that are refused anyway.
_HARMLESS = ["COPYINPUT", "ELEVATION", "GPS", "LONGITUDE", "LOSTSTATIONS", "PTOLERANCE", "RELATIVE"]
# With this word, each of these asks for what is done anyway.
_USUAL = {"EDM": "ADDITIVE", "MAPMODE": "OFF", "REDUCE": "OFF", "PRISM": "OFF", "CURVE": "OFF"}
_REFUSED = {
    "INCLUDE": "name both data files on the command line",
    "ALIAS": "give each point one name",
}


@dataclass(frozen=True)
class Modes:
    """`spatial` is whether records are laid out for 3D, and None if nothing has said so.

    `fixed_length` and `fixed_angle` are the sigmas of an observation that is marked as fixed.
    """

    spatial: bool | None = None
    delta: bool = False
    east_first: bool = False
    station_second: bool = False
    unit: float = 1.0
    multiplier: float = 1.0
    gon: bool = False
    separator: str = "-"
    reading: bool = True
    by_turns: bool = False
    instrument: str | None = None
    refraction: float | None = None
    scale: float = 1.0
    fixed_length: float = 1e-7
    fixed_angle: float = 1e-3 * ARCSECOND


def completed(word: str, choices: Iterable[str]) -> str:
    """STAR*NET lets every keyword be cut short, as long as it stays clear."""
    listed = list(choices)
    found = [choice for choice in listed if choice.startswith(word.upper())]
    if word.upper() in listed:
        return word.upper()
    if len(found) != 1 and set(found) != {"METERS", "METRES"}:
        raise InputError(f"{quote(word)} is not one of {listing(found or listed, 12)}")
    return found[0]


def with_option(modes: Modes, usual: Modes, words: Sequence[str]) -> Modes | None:
    """The modes after an inline option, or None if it changes no result.

    An option without a value goes back to the `usual` modes, which are the project's.
    """
    known = [*_OPTIONS, *_HARMLESS, *_USUAL, *_REFUSED]
    if not any(name.startswith(words[0][1:].upper()) for name in known):
        raise InputError(f"the option {quote(words[0])} is not supported; take it out")
    name, values = completed(words[0][1:], known), words[1:]
    if name == "DATA":
        return _data(modes, usual, values)
    if not modes.reading:
        return modes
    if name in _OPTIONS:
        return _OPTIONS[name](modes, usual, values)
    if name in _HARMLESS or (values and _USUAL.get(name, "?").startswith(values[0].upper())):
        return None
    remedy = _REFUSED.get(name, "apply it to the data, and take it out")
    raise InputError(f"the option .{name} is not supported; {remedy}")


def _is_on(values: Sequence[str], otherwise: bool) -> bool:
    return completed(values[0], ("ON", "OFF")) == "ON" if values else otherwise


def _positive(values: Sequence[str], otherwise: float) -> float:
    if (number := plain_number(values[0]) if values else otherwise) <= 0:
        raise InputError("the factor must be positive")
    return number


def _data(modes: Modes, _: Modes, values: Sequence[str]) -> Modes:
    return replace(modes, reading=_is_on(values, not modes.reading))


def _units(modes: Modes, usual: Modes, values: Sequence[str]) -> Modes:
    if not values:
        return replace(modes, unit=usual.unit, gon=usual.gon)
    for word in values:
        # "Meters" is far more likely than the others that begin with its letter.
        name = "METERS" if word.upper() == "M" else completed(word, [*LINEAR_UNITS, "DMS", "GONS"])
        if name in LINEAR_UNITS:
            modes = replace(modes, unit=LINEAR_UNITS[name])
        else:
            modes = replace(modes, gon=name == "GONS")
    return modes


def _order(modes: Modes, usual: Modes, values: Sequence[str]) -> Modes:
    if not values:
        return replace(modes, east_first=usual.east_first, station_second=usual.station_second)
    for word in values:
        name = completed(word.replace("-", ""), ("NE", "EN", "ATFROMTO", "FROMATTO"))
        if name in ("NE", "EN"):
            modes = replace(modes, east_first=name == "EN")
        else:
            modes = replace(modes, station_second=name == "FROMATTO")
    return modes


def _refraction(modes: Modes, usual: Modes, values: Sequence[str]) -> Modes:
    stated = TO_USUAL_REFRACTION * plain_number(values[0]) if values else usual.refraction
    return replace(modes, refraction=stated)


def _level_weights(modes: Modes, usual: Modes, values: Sequence[str]) -> Modes:
    if len(values) > 1:
        raise InputError("a sigma in .LWEIGHT is not supported; give it with --instrument")
    turns = completed(values[0], ("LENGTH", "TURNS")) == "TURNS" if values else usual.by_turns
    return replace(modes, by_turns=turns)


_OPTIONS = {
    "2D": lambda modes, _, __: replace(modes, spatial=False),
    "3D": lambda modes, _, __: replace(modes, spatial=True),
    "DATA": _data,
    "DELTA": lambda modes, _, values: replace(modes, delta=_is_on(values, not modes.delta)),
    "INSTRUMENT": lambda modes, _, values: replace(modes, instrument=" ".join(values) or None),
    "LWEIGHT": _level_weights,
    "MULTIPLIER": lambda modes, _, values: replace(modes, multiplier=_positive(values, 1.0)),
    "ORDER": _order,
    "REFRACTION": _refraction,
    "SCALE": lambda modes, usual, values: replace(modes, scale=_positive(values, usual.scale)),
    "SEPARATOR": lambda modes, _, values: replace(modes, separator=values[0] if values else "-"),
    "UNITS": _units,
}
