"""What is said of the checks that the readings of a field file had before the adjustment."""

from collections.abc import Sequence

from jadjust.report.catalog import Document
from jadjust.report.content import columns as c
from jadjust.report.content.columns import Column
from jadjust.report.content.parts import Conclusion, Form, Table, cut
from jadjust.report.wording import Units, count

_MOST_ROWS, _MOST_POINTS = 5, 6  # in a summary, of each check and of each way
# What each check counts, as one thing and as several.
_COUNTED = {
    "face_differences": ("pair of faces", "pairs of faces"),
    "setups": ("setup in rounds", "setups in rounds"),
    "forward_and_back": ("line measured both ways", "lines measured both ways"),
    "levelling_loops": ("levelling loop", "levelling loops"),
    "traverses": ("traverse", "traverses"),
}
_LIMITS = "A limit is 3.29 times the sigma that the stated accuracy gives; rows over it are red."


def verdict(document: Document) -> list[Conclusion]:
    if (checks := document.get("field_checks")) is None:
        return []
    totals = {key: len(checks[key]) for key in _COUNTED}
    totals["face_differences"] = sum(setup["pairs"] for setup in checks["setups"])
    failed = {key: sum(not one["passed"] for one in checks[key]) for key in _COUNTED}
    totals["setups"] = sum(setup["rounds"] > 1 for setup in checks["setups"])
    failed["setups"] = sum(not setup["rounds_passed"] for setup in checks["setups"])
    names = {key: f"{totals[key]:,} {_COUNTED[key][totals[key] != 1]}" for key in totals}
    topic = "Field checks"
    if any(failed.values()):
        parts = ", ".join(f"{failed[key]:,} of {names[key]}" for key in totals if totals[key])
        return [Conclusion(topic, f"{sum(failed.values()):,} over the limit", f"{parts}.", "bad")]
    if any(totals.values()):
        parts = ", ".join(names[key] for key in totals if totals[key])
        return [Conclusion(topic, "Passed", f"{parts}.", "good", lead=f"{topic}: passed, on ")]
    detail = "Nothing was read in both faces, both ways or in a loop."
    return [Conclusion(topic, "None possible", detail, "warn", lead=f"{topic}: none. ")]


def tables(document: Document, units: Units, form: Form) -> list[Table]:
    if (checks := document.get("field_checks")) is None:
        return []
    angle = _Angles(units)
    files = {one[key] for own in checks.values() for one in own for key in one if "file" in key}
    file = [c.text("file")] * (len(files) > 1)
    pairs = [c.text("station"), c.text("target"), *file]
    pairs.append(c.text("lines", lambda one: ", ".join(map(str, one["lines"]))))
    pairs += [*angle.judged("direction"), *angle.judged("zenith"), *_judged("distance")]
    both_ways = [c.text("kind"), c.text("from"), c.text("to"), *file, c.number("line", "line")]
    both_ways += [
        *(c.text("back file", "back_file") for _ in file),
        c.number("back line", "back_line"),
    ]
    both_ways += [c.number("forward", "value", ".4f", "m"), *_judged("difference")]
    way = [c.text("points", lambda one: _way(one, form)), c.number("length", "length", ".0f", "m")]
    closures = [
        *way,
        *angle.judged("angular"),
        *_judged("linear"),
        c.number("1 in", _ratio, ",.0f"),
    ]
    less_usual = "Face I less face II, and less what the setup's other sights show."
    return [
        _table("Faces and rounds", checks["setups"], _of_setups(angle, file), _SETUPS, form),
        _table("Face differences", checks["face_differences"], pairs, less_usual, form),
        _table("Forward against back", checks["forward_and_back"], both_ways, _BOTH_WAYS, form),
        _table(
            "Levelling loops", checks["levelling_loops"], way + _judged("misclosure"), _WAYS, form
        ),
        _table("Traverses", checks["traverses"], closures + _judged("height"), _WAYS, form),
    ]


_SETUPS = (
    "The largest differences are face I less face II. Each s is the repeatability of one value "
    "from both faces, by ISO 17123-3; it leaves out centring, and so is no accuracy."
)
_BOTH_WAYS = "Distances are horizontal, and height differences run from mark to mark."
_WAYS = "Each is a loop, or runs between fixed points."


class _Angles:
    """Columns of small angles, in cc or seconds."""

    def __init__(self, units: Units) -> None:
        self._unit, self._size = units.small({"kind": "direction"})

    def column(self, heading: str, key: str) -> Column:
        return Column(heading, lambda one: c.figure(one[key], ".1f", self._size), self._unit)

    def judged(self, key: str) -> list[Column]:
        return [self.column(key, key), self.column("limit", f"{key}_limit")]


def _judged(key: str) -> list[Column]:
    return [c.number(key, key, ".1f", "mm"), c.number("limit", f"{key}_limit", ".1f", "mm")]


def _of_setups(angle: _Angles, file: list[Column]) -> list[Column]:
    return [
        c.text("station"),
        *file,
        c.number("line", "line"),
        c.number("pairs", "pairs"),
        angle.column("collimation", "collimation"),
        angle.column("index", "index_error"),
        angle.column("max Hz", "largest_direction"),
        angle.column("max V", "largest_zenith"),
        c.number("max SD", "largest_distance", ".1f", "mm"),
        c.number("rounds", lambda one: one["rounds"] or None),
        angle.column("s Hz", "s_direction"),
        angle.column("s V", "s_zenith"),
    ]


def _way(record: Document, form: Form) -> str:
    points = record["points"]
    if form != "page" and len(points) > _MOST_POINTS:
        return (
            f"{' '.join(points[:2])} ... {' '.join(points[-2:])} ({count(len(points) - 1, 'leg')})"
        )
    return (" " if form != "page" else " – ").join(points)


def _ratio(record: Document) -> float | None:
    return float(f"{record['length'] / record['linear']:.3g}") if record["linear"] else None


def _table(
    title: str, records: Sequence[Document], columns: list[Column], note: str, form: Form
) -> Table:
    """A summary has the worst first, and the other forms those over their limit."""
    records = sorted(records, key=lambda one: -one["share"] if form == "summary" else one["passed"])
    shown, rest = cut(records, _MOST_ROWS, form)
    over = Column("", lambda one: "" if one["passed"] else "OVER", numeric=False)
    heading = f"{title}, before the adjustment{', worst first' * (form == 'summary')}:"
    return Table(
        title,
        shown,
        [*columns, over],
        f"{note} {_LIMITS}",
        heading,
        rest,
        marked=lambda one: not one["passed"],
        urgent=lambda one: one["share"],
    )
