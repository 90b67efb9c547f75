"""Names, units and angles as surveyors read them, from a result's plain data."""

import math
from collections.abc import Iterable
from typing import Any

from jadjust.network.frame import DEGREE, GON, Frame
from jadjust.network.model import ANGULAR_KINDS, Observation
from jadjust.report.catalog import Document

Record = dict[str, Any]
MM = 1e-3


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(names: Iterable[str], most: int = 8) -> str:
    listed = list(names)
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:].rstrip('.')}." if text else ""


def ends(observation: Record) -> tuple[str, ...]:
    """The points of an observation, its station first."""
    keys = ("from", "bs", "fs") if "bs" in observation else ("from", "to")
    return tuple(filter(None, observation.get("points") or map(observation.get, keys)))


def label(record: Record) -> str:
    """What messages call an observation, or a point or an unknown that was left out."""
    if "kind" not in record:
        return f"{record['type']} {record['id']}"
    return Observation(record["kind"], ends(record), 0.0, 1.0).label


def point_error(point: Record) -> float:
    return math.hypot(*(point[key] or 0 for key in ("sx", "sy", "sz")))


def scenario(row: Record, labels: dict[int, str]) -> str:
    """What a study planted in the trials of this row."""
    if not row["outliers"]:
        return "no outliers"
    size = " to ".join(f"{end:g}" for end in row["magnitude_range"] or [row["magnitude"]])
    place = "" if row["observation"] is None else f" in {labels[row['observation']]}"
    return f"{count(row['outliers'], 'outlier')} of {size}σ{place}"


class Units:
    """Lengths are m and mm. Angles are gon and cc, or degrees and seconds, as in the input."""

    def __init__(self, document: Document) -> None:
        self.frame = Frame(document["axes"], document["clockwise"])
        self._unit = document.get("angle_unit", "gon")
        self._angular = ANGULAR_KINDS | set(document.get("angular_kinds", ()))
        in_gon = self._unit == "gon"
        self.circle, self._large = ("gon", GON) if in_gon else ("°", DEGREE)
        self._small = ("cc", GON / 1e4) if in_gon else ("″", DEGREE / 3600)

    def small(self, kind: str) -> tuple[str, float]:
        """The name and size of the unit for sigmas and residuals."""
        return self._small if kind in self._angular else ("mm", MM)

    def value(self, kind: str, value: float) -> str:
        if kind not in self._angular:
            return f"{value:z.5f} m"
        if self._unit == "gon":
            return f"{value / GON:z.5f} gon"
        if self._unit != "dms":
            return f"{value / DEGREE:z.6f}°"
        minutes, hundredths = divmod(round(abs(value) / DEGREE * 360_000), 6000)
        return f"{'-' * (value < 0)}{minutes // 60}°{minutes % 60:02}′{hundredths / 100:05.2f}″"

    def azimuth(self, angle: float | None, period: float = math.pi) -> float | None:
        """From north and in `circle`, of an angle that runs from +x towards +y."""
        if angle is None:
            return None
        return (self.frame.x_azimuth + self.frame.turn * angle) % period / self._large
