"""A station's scale, refraction and tilt, as extra unknowns of the sights from it."""

from bisect import bisect_right
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

from jadjust.errors import InputError
from jadjust.network.model.data import NetworkData, Observation
from jadjust.network.model.kinds import DISTANCE_KINDS

NAMES = ("scale", "refraction", "tilt")
# The unknowns of one station, each with the correction that it belongs to.
UNKNOWNS = {"scale": "scale", "refraction": "refraction", "tilt x": "tilt", "tilt y": "tilt"}
# Sigmas far above what weather or a knock does: 100 ppm, a coefficient of 5, and 100 seconds.
LOOSE_SIGMAS = {"scale": 1e-4, "refraction": 5.0, "tilt x": 5e-4, "tilt y": 5e-4}

SomeNetwork = TypeVar("SomeNetwork", bound=NetworkData)


class StationUnknown(NamedTuple):
    """One of `UNKNOWNS` at a station. `setup` counts from 1; it is 0 if there is only one."""

    role: str
    station: str
    setup: int = 0

    @property
    def name(self) -> str:
        return f"{self.role} of {self.station}" + f" (setup {self.setup})" * bool(self.setup)


def chosen_corrections(given: str | Iterable[str] | None) -> list[str]:
    """The argument `corrections`, checked and in the order of `NAMES`."""
    if not isinstance(given, Iterable | None):
        raise InputError(f"corrections must list some of {', '.join(NAMES)}, not {given!r}")
    words = given.split(",") if isinstance(given, str) else given or ()
    names = {str(word).strip().lower() for word in words} - {""}
    if unknown := sorted(names.difference(NAMES)):
        raise InputError(f"there is no correction {unknown[0]!r}; choose from {', '.join(NAMES)}")
    return [name for name in NAMES if name in names]


def with_corrections(
    network: SomeNetwork, corrections: Collection[str], without: Collection[str] = ()
) -> tuple[SomeNetwork, dict[str, StationUnknown]]:
    """A copy whose sights take these corrections of their station, and the new unknowns by name.

    An unknown that a sight names already stays. Those named in `without` are left out.
    """
    observations, added = network.observations, {}
    setups = _setups(observations)
    numbers: dict[str, dict[object, int]] = {}
    for one, setup in zip(observations, setups, strict=True):
        if one.kind == "direction":
            own = numbers.setdefault(one.points[0], {})
            own.setdefault(setup, len(own) + 1)
    # The tilt turns a direction only on a sloping sight, whose slope must be known.
    sloping = {one.points for one in observations if one.kind == "z-angle"}

    def unknown(role: str, one: Observation, setup: object) -> str:
        own = numbers.get(one.points[0], {})
        # The air is the same for all setups of a station, but each is levelled anew.
        number = own.get(setup, 1) if UNKNOWNS[role] == "tilt" and len(own) > 1 else 0
        found = StationUnknown(role, one.points[0], number)
        if UNKNOWNS[role] not in corrections or found.name in without:
            return ""
        added[found.name] = found
        return found.name

    corrected = []
    for one, setup in zip(observations, setups, strict=True):
        names = list(one.unknowns)
        if one.kind in DISTANCE_KINDS:
            scale, offset = names or ("", "")
            names = [scale or unknown("scale", one, setup), offset]
        elif one.kind == "z-angle" or (one.kind == "direction" and one.points in sloping):
            bent = []
            if one.kind == "z-angle":
                bent = [names[0] if any(names[:1]) else unknown("refraction", one, setup)]
            tilt = names[len(bent) :] or [unknown(f"tilt {axis}", one, setup) for axis in "xy"]
            names = bent + tilt * any(tilt)
        corrected.append(replace(one, unknowns=tuple(names)) if any(names) else one)
    return replace(network, observations=corrected), added


def _setups(observations: Iterable[Observation]) -> list[int | str | None]:
    """Each observation's setup. Only directions state it; the rest follow their direction."""
    listed = list(observations)
    directions: dict[tuple[str, ...], list[int]] = {}
    for row, one in enumerate(listed):
        if one.kind == "direction":
            directions.setdefault(one.points, []).append(row)
    found = []
    for row, one in enumerate(listed):
        own = directions.get(one.points, [row])
        found.append(listed[own[max(bisect_right(own, row) - 1, 0)]].setup)
    return found
