"""A design as text, from its `to_dict()`."""

import math
from typing import Any

from jadjust.network.frame import DEGREE, GON
from jadjust.network.model import ANGULAR_KINDS
from jadjust.report.text import printable, table

Document = dict[str, Any]

_MM = 1e-3
_SHORT = 15
_POINTS = 60
_FIGURES = {
    "A": "A: rms point error [mm]",
    "D": "D: mean semi-axis [mm]",
    "worst": "worst point error [mm]",
    "detectable": "detectable displacement [mm]",
}


def summary(design: Document, full: bool = False) -> str:
    """With `full`, no list is cut short."""
    last = design["after"] or design["before"]
    sections = [
        [design["source"]] if design["source"] else [],
        _verdict(design),
        _figures(design),
        _left_out(design["before"], full),
        _moves(design),
        _points(design, last, full),
        _observations(design, last, full),
    ]
    return "\n\n".join("\n".join(map(printable, lines)) for lines in sections if lines) + "\n"


def _number(value: float | None, decimals: int, unit: float = 1.0) -> str:
    return "" if value is None else f"{value / unit:z.{decimals}f}"


def _cut(lines: list[str], count: int, shown: int) -> list[str]:
    return lines if count <= shown else [*lines, f"  and {count - shown} more; --full shows all"]


def _verdict(design: Document) -> list[str]:
    lines = [f"{design['status'].upper()}: {design['advice']}."] if design["advice"] else []
    if design["after"] is None:
        return [*lines, "Pre-analysis from the coordinates and sigmas; no measured value is used."]
    count = len(design["targets"])
    lines.append(
        f"Plan for the {design['criterion']} criterion over {count} point{'s' * (count > 1)}."
    )
    if design["budget"] is not None:
        dropped = len(design["before"]["observations"]) - len(design["after"]["observations"])
        lines.append(
            f"It takes {design['spent']} of {design['budget']} measurements"
            + (f", and does without {dropped} of the observations." if dropped else ".")
        )
        if design["even"] is not None:
            lines.append(f"The budget spread evenly gives {_number(design['even'], 3, _MM)} mm.")
        lines.append(f"Fractional repetitions reach {_number(design['relaxed'], 3, _MM)} mm.")
    return lines


def _figures(design: Document) -> list[str]:
    parts = [design[name]["figures"] for name in ("before", "after") if design[name]]
    rows = [[label, *(_number(p[key], 3, _MM) for p in parts)] for key, label in _FIGURES.items()]
    rows += [
        ["worst point", *(p["worst_point"] for p in parts)],
        ["least redundancy", *(_number(p["min_redundancy"], 3) for p in parts)],
        ["degrees of freedom", *(str(p["dof"]) for p in parts)],
    ]
    return table(["", "before", "after"] if design["after"] else ["", "as planned"], rows)


def _label(record: Document) -> str:
    ends = [record.get(key) for key in (("from", "bs", "fs") if "bs" in record else ("from", "to"))]
    return " ".join([record["kind"], *filter(None, record.get("points", ends))])


def _left_out(part: Document, full: bool) -> list[str]:
    records = part["excluded"]
    shown = len(records) if full else _SHORT
    lines = [
        f"  {_label(one) if 'kind' in one else one['type'] + ' ' + one['id']}: {one['reason']}"
        for one in records[:shown]
    ]
    return ["Left out", *_cut(lines, len(records), shown)] if records else []


def _moves(design: Document) -> list[str]:
    rows = [
        [move["id"], *(_number(v, 2) for v in (*move["to"], math.dist(move["from"], move["to"])))]
        for move in design["moves"]
    ]
    return ["New places [m]", *table(["point", "x", "y", "moved by"], rows)] if rows else []


def _points(design: Document, part: Document, full: bool) -> list[str]:
    name, unit = ("gon", GON) if design["angle_unit"] == "gon" else ("deg", DEGREE)
    points = [p for p in part["points"] if (p["detectable"], p["detectable_z"]) != (None, None)]
    title, shown = "Points [mm]", len(points) if full else _POINTS
    if len(points) > shown:
        points.sort(key=lambda p: -max(p["detectable"] or 0, p["detectable_z"] or 0))
        title += ", the weakest first"
    rows = [
        [
            p["id"],
            *(_number(p[key], 2, _MM) for key in ("sx", "sy", "sz", "major", "minor")),
            _number(p["major_angle"], 1, unit),
            *(_number(p[key], 2, _MM) for key in ("detectable", "detectable_z")),
        ]
        for p in points[:shown]
    ]
    header = ["point", "sx", "sy", "sz", "major", "minor", f"angle [{name}]", "detectable", "in z"]
    return [title, *_cut(table(header, rows), len(points), shown)]


def _observations(design: Document, part: Document, full: bool) -> list[str]:
    small = ("cc", GON / 1e4) if design["angle_unit"] == "gon" else ('"', DEGREE / 3600)
    records, title = part["observations"], "Observations"
    shown = len(records) if full else _SHORT
    if len(records) > shown and design["budget"] is not None:
        records = sorted(records, key=lambda one: -one["repetitions"])
        title += ", the most repeated first"
    elif len(records) > shown:
        records = sorted(records, key=lambda one: one["redundancy"])
        title += ", the least checked first"

    def row(one: Document) -> list[str]:
        name, unit = small if one["kind"] in ANGULAR_KINDS else ("mm", _MM)
        return [
            _label(one),
            "" if design["budget"] is None else str(one["repetitions"]),
            f"{_number(one['sigma'], 2, unit)} {name}",
            _number(one["redundancy"], 3),
            "unchecked" if one["mdb"] is None else f"{_number(one['mdb'], 1, unit)} {name}",
            _number(one["effect"], 2, _MM),
        ]

    header = ["observation", "repetitions", "sigma", "redundancy", "mdb", "effect [mm]"]
    return [title, *_cut(table(header, map(row, records[:shown])), len(records), shown)]
