"""What text, pages and plots say alike: names, units, and what counts as weak or poor."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from jadjust.frame import DEGREE, GON, Frame
from jadjust.network.model.data import ANGULAR_KINDS, Observation
from jadjust.report.catalog import Document

Record = dict[str, Any]
MM = 1e-3
# An observation with less redundancy than this is hardly checked.
WEAK = 0.1
# An epoch whose residuals are less likely than this is called a poor fit.
POOR_FIT = 1e-4
OUTCOMES = "Missed: an outlier is kept. Extra: a good observation is excluded. Wrong: both."
BY_TAU = "A suspect with a smaller |w| stands out from the actual scatter (Pope's test)."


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


def length(record: Record) -> float:
    """Of a displacement or a velocity."""
    return math.hypot(*(record.get(f"{kind}{axis}") or 0 for kind in "dv" for axis in "xyz"))


def ranked(records: Sequence[Record]) -> list[Record]:
    """Those that moved first, and of them the largest movement."""

    def urgency(one: Record) -> tuple[bool, float]:
        moved = bool(one.get("moved") or one.get("moving"))
        return moved, length(one) if moved else one["statistic"] or 0

    return sorted(records, key=urgency, reverse=True)


def labels_of(study: Document) -> dict[int, str]:
    return {one["observation"]: one["label"] for one in study["observations"]}


def case(row: Record) -> tuple[Any, ...]:
    """What the rows of one scenario of a study have in common."""
    return row["outliers"], row["magnitude"], str(row["magnitude_range"]), row["observation"]


def magnitude(row: Record) -> str:
    return " to ".join(f"{end:g}" for end in row["magnitude_range"] or [row["magnitude"]])


def scenario(row: Record, labels: dict[int, str] | list[str], sigma: str = "σ") -> str:
    """What a study planted in the trials of this row."""
    if not row["outliers"]:
        return "no outliers"
    place = "" if row["observation"] is None else f" in {labels[row['observation']]}"
    return f"{count(row['outliers'], 'outlier')} of {magnitude(row)}{sigma}{place}"


class Units:
    """Lengths are m and mm. Angles are gon and cc, or degrees and seconds, as in the input."""

    def __init__(self, frame: Frame, angle_unit: str, angular_kinds: Iterable[str]) -> None:
        self.frame, self._unit = frame, angle_unit
        self._angular = ANGULAR_KINDS | set(angular_kinds)
        in_gon = angle_unit == "gon"
        self.circle, self._large = ("gon", GON) if in_gon else ("deg", DEGREE)
        self._small = ("cc", GON / 1e4) if in_gon else ('"', DEGREE / 3600)

    @classmethod
    def of(cls, document: Document) -> "Units":
        frame = Frame(document["axes"], document["clockwise"])
        return cls(frame, document.get("angle_unit", "gon"), document.get("angular_kinds", ()))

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
        sign = "-" * (value < 0)
        return f"{sign}{minutes // 60}°{minutes % 60:02}'{hundredths / 100:05.2f}\""

    def azimuth(self, angle: float | None, period: float = math.pi) -> float | None:
        """From north and in `circle`, of an angle that runs from +x towards +y."""
        if angle is None:
            return None
        return (self.frame.x_azimuth + self.frame.turn * angle) % period / self._large
