"""What text, pages and plots say alike: names, units, and what counts as weak."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jadjust.frame import DEGREE, GON, Frame
from jadjust.report.catalog import Document

MM = 1e-3
# An observation with less redundancy than this is hardly checked.
WEAK = 0.1
# A document's `angular_kinds` lists only the user's own.
ANGULAR_KINDS = frozenset({"direction", "angle", "z-angle", "azimuth"})
_CC, _SECOND = GON / 1e4, DEGREE / 3600


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def printable(text: str) -> str:
    """Control characters in a user's names must not steer a terminal, and SVG forbids them."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def numbers(records: Iterable[Document], key: str) -> np.ndarray:
    """One figure of each record, with NaN for None. A lazy list has them ready as `columns`."""
    if hasattr(records, "columns"):
        return records.columns[key]
    return np.array([record.get(key) for record in records], float)


def ends(observation: Document) -> tuple[str, ...]:
    """The points of an observation, its station first."""
    keys = ("from", "bs", "fs") if "bs" in observation else ("from", "to")
    return tuple(filter(None, observation.get("points") or map(observation.get, keys)))


def label(record: Document) -> str:
    """What messages call an observation, or a point or an unknown that was left out."""
    if "kind" not in record:
        return f"{record['type']} {record['id']}" + f" ({record['axes']})" * bool(record["axes"])
    kind, (first, *others) = record["kind"], ends(record) or ("",)
    if "bs" in record:
        return f"angle at {first} from {record['bs']} to {record['fs']}"
    if not others:
        return f"{kind} of {first}" if first else kind
    return f"{kind} from {first} to {', '.join(others)}"


def suspect_limit(adjustment: Document) -> float:
    """The |w| that makes a suspect. The earliest files have only that of a single test."""
    return adjustment.get("suspect_critical") or adjustment["w_critical"]


def point_error(point: Document) -> float:
    return math.hypot(point["sx"] or 0, point["sy"] or 0, point["sz"] or 0)


def length(record: Document) -> float:
    """Of a displacement or a velocity."""
    return math.hypot(*(record.get(f"{kind}{axis}") or 0 for kind in "dv" for axis in "xyz"))


def ranked(records: Iterable[Document]) -> list[Document]:
    """Those that moved first, and of them the largest movement."""

    def urgency(one: Document) -> tuple[bool, float]:
        moved = bool(one.get("moved") or one.get("moving"))
        return moved, length(one) if moved else one["statistic"] or 0

    return sorted(records, key=urgency, reverse=True)


def velocity_source(epochs: Document) -> str:
    joint = epochs["joint_velocities"]
    return f"From {'one adjustment of all epochs' if joint else 'a line through each time series'}."


def labels_of(study: Document) -> dict[int, str]:
    return {one["observation"]: one["label"] for one in study["observations"]}


def magnitude(row: Document) -> str:
    return " to ".join(f"{end:g}" for end in row["magnitude_range"] or [row["magnitude"]])


def scenario(row: Document, labels: Mapping[int, str] | Sequence[str], sigma: str = "σ") -> str:
    """What a study planted in the trials of this row."""
    if not row["outliers"]:
        return "no outliers"
    place = "" if row["observation"] is None else f" in {labels[row['observation']]}"
    number = row["outliers"]
    outliers = f"{percent(number)} outliers" if number < 1 else count(number, "outlier")
    return f"{outliers} of {magnitude(row)}{sigma}{place}"


class Units:
    """Lengths are m and mm. Angles are gon and cc, or degrees and seconds, as each was given."""

    def __init__(self, document: Document) -> None:
        self._frame = Frame(document["axes"], document["clockwise"])
        self._usual = document.get("angle_unit", "gon")
        self._angular = ANGULAR_KINDS | set(document.get("angular_kinds", ()))
        self.circle = "gon" if self._usual == "gon" else "deg"

    def small(self, observation: Document) -> tuple[str, float]:
        """The name and size of the unit for its sigma and residual."""
        if observation["kind"] not in self._angular:
            return "mm", MM
        in_gon = observation.get("angle_unit", self._usual) == "gon"
        return ("cc", _CC) if in_gon else ('"', _SECOND)

    def value(self, observation: Document) -> str:
        value, unit = observation["value"], observation.get("angle_unit", self._usual)
        if observation["kind"] not in self._angular:
            return f"{value:z.5f} m"
        if unit == "gon":
            return f"{value / GON:z.5f} gon"
        if unit != "dms":
            return f"{value / DEGREE:z.6f}°"
        minutes, hundredths = divmod(round(abs(value) / DEGREE * 360_000), 6000)
        sign = "-" * (value < 0)
        return f"{sign}{minutes // 60}°{minutes % 60:02}'{hundredths / 100:05.2f}\""

    def azimuth(self, ellipse: Document) -> float | None:
        """That of its major axis, from north and in `circle`."""
        if (angle := ellipse["major_angle"]) is None:
            return None
        turned = (self._frame.x_azimuth + self._frame.turn * angle) % math.pi
        return turned / (GON if self.circle == "gon" else DEGREE)
