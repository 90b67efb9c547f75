"""A design as text, from its `to_dict()`."""

import math

from jadjust.report.catalog import Document
from jadjust.report.terminal import cut, fixed, joined, small, table
from jadjust.report.wording import MM, Record, Units, count, label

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
    return joined(sections)


def _verdict(design: Document) -> list[str]:
    lines = [f"{design['status'].upper()}: {design['advice']}."] if design["advice"] else []
    if design["after"] is None:
        return [*lines, "Pre-analysis from the coordinates and sigmas; no measured value is used."]
    targets = count(len(design["targets"]), "point")
    lines.append(f"Plan for the {design['criterion']} criterion over {targets}.")
    if design["budget"] is not None:
        dropped = len(design["before"]["observations"]) - len(design["after"]["observations"])
        lines.append(
            f"It takes {design['spent']} of {design['budget']} measurements"
            + (f", and does without {dropped} of the observations." if dropped else ".")
        )
        if design["even"] is not None:
            lines.append(f"The budget spread evenly gives {fixed(design['even'], 3, MM)} mm.")
        lines.append(f"Fractional repetitions reach {fixed(design['relaxed'], 3, MM)} mm.")
    return lines


def _figures(design: Document) -> list[str]:
    parts = [design[name]["figures"] for name in ("before", "after") if design[name]]
    rows = [[name, *(fixed(p[key], 3, MM) for p in parts)] for key, name in _FIGURES.items()]
    rows += [
        ["worst point", *(p["worst_point"] for p in parts)],
        ["least redundancy", *(fixed(p["min_redundancy"], 3) for p in parts)],
        ["degrees of freedom", *(str(p["dof"]) for p in parts)],
    ]
    return table(["", "before", "after"] if design["after"] else ["", "as planned"], rows)


def _left_out(part: Document, full: bool) -> list[str]:
    shown, rest = cut(part["excluded"], _SHORT, full)
    lines = [f"  {label(one)}: {one['reason']}" for one in shown]
    return ["Left out", *lines, *rest] if lines else []


def _moves(design: Document) -> list[str]:
    rows = [
        [move["id"], *(fixed(v, 2) for v in (*move["to"], math.dist(move["from"], move["to"])))]
        for move in design["moves"]
    ]
    return ["New places [m]", *table(["point", "x", "y", "moved by"], rows)] if rows else []


def _points(design: Document, part: Document, full: bool) -> list[str]:
    units, title = Units.of(design), "Points [mm]"
    points = [p for p in part["points"] if (p["detectable"], p["detectable_z"]) != (None, None)]
    if len(points) > _POINTS and not full:
        points.sort(key=lambda p: -max(p["detectable"] or 0, p["detectable_z"] or 0))
        title += ", the weakest first"
    shown, rest = cut(points, _POINTS, full)
    rows = [
        [
            p["id"],
            *(fixed(p[key], 2, MM) for key in ("sx", "sy", "sz", "major", "minor")),
            fixed(units.azimuth(p["major_angle"]), 1),
            *(fixed(p[key], 2, MM) for key in ("detectable", "detectable_z")),
        ]
        for p in shown
    ]
    header = ["point", "sx", "sy", "sz", "major", "minor", f"azimuth [{units.circle}]"]
    return [title, *table([*header, "detectable", "in z"], rows), *rest]


def _observations(design: Document, part: Document, full: bool) -> list[str]:
    units, records, title = Units.of(design), part["observations"], "Observations"
    too_many = len(records) > _SHORT and not full
    if too_many and design["budget"] is not None:
        records = sorted(records, key=lambda one: -one["repetitions"])
        title += ", the most repeated first"
    elif too_many:
        records = sorted(records, key=lambda one: one["redundancy"])
        title += ", the least checked first"

    def row(one: Record) -> list[str]:
        return [
            label(one),
            "" if design["budget"] is None else str(one["repetitions"]),
            small(one["sigma"], one["kind"], units),
            fixed(one["redundancy"], 3),
            small(one["mdb"], one["kind"], units) or "unchecked",
            fixed(one["effect"], 2, MM),
        ]

    shown, rest = cut(records, _SHORT, full)
    header = ["observation", "repetitions", "sigma", "redundancy", "mdb", "effect [mm]"]
    return [title, *table(header, map(row, shown)), *rest]
