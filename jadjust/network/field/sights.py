"""From the values of sights to observations: curvature, scale, the plane, and the sigmas."""

import math
from collections.abc import Collection, Hashable
from dataclasses import replace

from jadjust.errors import InputError, listing
from jadjust.frame import EARTH_RADIUS
from jadjust.network.field.instrument import Instrument
from jadjust.network.field.lengths import Lengths
from jadjust.network.field.pointings import SightValue
from jadjust.network.field.settings import FieldSettings
from jadjust.network.model.data import Observation, line_of

_VERTICAL_KINDS = ("z-angle", "dh")
# The usual coefficient of refraction in daytime, which a note suggests.
_USUAL_REFRACTION = 0.13


class SightObservations:
    """Turns the values of all books into observations. `notes` says what was done to them.

    `with_height` are the points whose height something other than these sights gives.
    """

    def __init__(
        self,
        values: list[SightValue],
        lengths: Lengths,
        settings: FieldSettings,
        with_height: Collection[str],
        source: str | None,
    ) -> None:
        self._lengths, self._settings, self._source = lengths, settings, source
        self.notes: list[str] = []
        values = list(map(self._scaled, map(self._straightened, values)))
        values = self._in_plane(values, with_height)
        if unused := sum(not one.is_used for one in values):
            self.notes.append(f"{unused} values are marked as free, and so are not used")
        self.observations = [self._weighted(one) for one in values if one.is_used]
        self._note_curvature(values)

    def _refraction(self, one: SightValue) -> float | None:
        if self._settings.refraction is not None or self._settings.flat:
            return self._settings.refraction
        return one.sight.refraction

    def _straightened(self, one: SightValue) -> SightValue:
        """A zenith angle as it would be over a flat Earth without air."""
        coefficient = self._refraction(one)
        if one.observation.kind != "z-angle" or coefficient is None:
            return one
        if (extent := self._lengths.of(one)) is None:
            self.notes.append(
                f"{self._place(one)}: the {one.observation.label} is not reduced for curvature, "
                "since the length of the sight is not known"
            )
            return one
        bend = (1 - coefficient) * extent.level / (2 * EARTH_RADIUS)
        return _with_value(one, one.observation.value - bend)

    def _scaled(self, one: SightValue) -> SightValue:
        """A scale factor stretches the plan, and leaves the heights alone."""
        kind, value, scale = one.observation.kind, one.observation.value, one.sight.scale
        if scale == 1 or self._settings.flat:
            return one
        if kind == "z-angle":
            return _with_value(one, math.atan2(scale * math.sin(value), math.cos(value)))
        if kind == "s-distance":
            level, rise = self._lengths.of(one) or (1.0, 0.0)
            scale = math.hypot(scale * level, rise) / math.hypot(level, rise)
        return _with_value(one, scale * value) if kind in ("distance", "s-distance") else one

    def _in_plane(self, values: list[SightValue], with_height: Collection[str]) -> list[SightValue]:
        """Slope distances become horizontal where no height is wanted, or none can be found."""
        plane, heights = self._settings.plane, set(with_height)
        zeniths: dict[Hashable, float] = {}
        for one in values:
            if one.observation.kind == "z-angle":
                zeniths[one.pointing] = zeniths[one.sight.file, one.sight.line] = (
                    one.observation.value
                )
            if one.observation.kind in _VERTICAL_KINDS and one.is_used:
                heights.update(one.observation.points)
        found, lacking = [], dict[str, None]()
        for one in values:
            kind, flat = one.observation.kind, set(one.observation.points) - heights
            if kind == "s-distance" and (plane or flat):
                zenith = zeniths.get((one.sight.file, one.sight.line), zeniths.get(one.pointing))
                if zenith is not None:
                    one, lacking = _horizontal(one, zenith), lacking | dict.fromkeys(sorted(flat))
                elif plane:
                    self.notes.append(
                        f"{self._place(one)}: the {one.observation.label} is left out, since "
                        "without a zenith angle it gives no horizontal distance"
                    )
                    continue
            if not (plane and kind in _VERTICAL_KINDS):
                found.append(one)
        if lacking and not plane:
            self.notes.append(
                f"no zenith angle in use gives the height of {listing(lacking)}, so the slope "
                "distances there were reduced to horizontal ones"
            )
        return found

    def _weighted(self, one: SightValue) -> Observation:
        observation, sight = one
        if not math.isnan(observation.sigma):
            return observation
        instrument = self._settings.instrument(sight.instrument, sight.file, sight.line)
        extent = self._lengths.of(one)
        if observation.kind == "angle":
            sigma = self._angle_sigma(observation, instrument, extent and extent.level)
        else:
            planned = math.hypot(*extent) if extent else 0.0
            length = planned if math.isnan(observation.value) else observation.value
            sigma = instrument.sigma(observation.kind, length, extent)
        if not sigma > 0:
            raise InputError(
                f"{sight.file}, line {sight.line}: the instrument's accuracy gives the "
                f"{observation.label} a sigma of 0; state one with --instrument"
            )
        return replace(observation, sigma=sigma)

    def _angle_sigma(self, one: Observation, instrument: Instrument, fore: float | None) -> float:
        station, backsight, target = one.points
        if not (behind := self._lengths.between(station, backsight)) or not fore:
            return instrument.angle
        back = behind.level
        square = back**2 + fore**2 - 2 * back * fore * math.cos(one.value)
        across = math.sqrt(max(square, 0.0)) if math.isfinite(square) else math.hypot(back, fore)
        entered = self._lengths.entered(backsight, target)
        leg = self._lengths.entered(station, backsight)
        if entered and leg and leg.level == back:
            across = min(entered.level, back + fore)
        return instrument.angle_sigma(back, fore, across)

    def _note_curvature(self, values: list[SightValue]) -> None:
        """Say so where the curvature that was not asked for exceeds a sight's own sigma."""
        used = (one for one in values if one.is_used)
        longest = 0.0
        for one, observation in zip(used, self.observations, strict=True):
            unreduced = observation.kind == "z-angle" and self._refraction(one) is None
            level = extent.level if unreduced and (extent := self._lengths.of(one)) else 0.0
            if level / (2 * EARTH_RADIUS) > observation.sigma:
                longest = max(longest, level)
        if longest and not self._settings.flat:
            drop = (1 - _USUAL_REFRACTION) * longest**2 / (2 * EARTH_RADIUS)
            self.notes.append(
                f"zenith angles are not reduced for curvature and refraction, which make "
                f"{1e3 * drop:.0f} mm of height on the sight of {longest:.0f} m; "
                f"--refraction {_USUAL_REFRACTION} reduces them"
            )

    def _place(self, one: SightValue) -> str:
        return line_of(one.sight.file, one.sight.line, self._source)


def _with_value(one: SightValue, value: float) -> SightValue:
    return one._replace(observation=replace(one.observation, value=value))


def _horizontal(one: SightValue, zenith: float) -> SightValue:
    level = one.observation.value * abs(math.sin(zenith))
    changed = replace(one.observation, kind="distance", value=level, from_dh=0.0, to_dh=0.0)
    return one._replace(observation=changed)
