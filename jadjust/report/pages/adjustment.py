"""The page of an adjustment."""

import math

from jadjust.report.catalog import Document
from jadjust.report.pages import content as c
from jadjust.report.pages.content import Cell, Column, Finding, Page, Table
from jadjust.report.wording import (
    BY_TAU,
    MM,
    WEAK,
    Record,
    Units,
    count,
    label,
    percent,
    point_error,
    sentence,
    some,
)

DETECTABILITY = (
    "r is the redundancy, mdb the minimal detectable bias, and effect how far that moves a point."
)


def page(document: Document) -> Page:
    units, notes = Units.of(document), list(document["notes"])
    if document["robust"]:
        damped = sum(row["weight_factor"] < 0.5 for row in document["observations"])
        notes.append(
            f"Robust estimation ({document['robust']}) left {count(damped, 'observation')} at less "
            "than half weight. All figures use the final weights."
        )
    if document.get("scale_groups"):
        notes.append("Each group's sigmas were rescaled to fit its residuals.")
    if document["defect"]:
        held = some(point["id"] for point in document["points"] if point["datum"])
        notes.append(f"The datum is the minimum norm over {held}.")
    alarm = ""
    if document["status"] != "converged":
        alarm = (
            f"Not converged: do not use these coordinates. {sentence(document.get('advice', ''))}"
        )
    findings = [
        _solution(document),
        _global_test(document),
        _suspected(document),
        _weakest(document["points"]),
        checks(document["observations"], document["excluded"]),
    ]
    basis = "a posteriori" if document["aposteriori"] else "a priori"
    tables = [
        points(document["points"], units, f"Sigmas are {basis}, and ellipses are standard ones."),
        _observations(document, units),
        *_lesser_tables(document, units),
    ]
    leading = [_suspects(document, units), c.left_out(document["excluded"])]
    heading = ("Adjustment", document["source"], document["description"])
    return Page(*heading, findings, leading, tables, notes, alarm)


def _solution(document: Document) -> Finding:
    detail = (
        f"{count(document['iterations'], 'iteration')}; "
        f"{count(len(document['observations']), 'observation')}, "
        f"{count(document['dof'], 'degree')} of freedom, defect {document['defect']}."
    )
    if document["status"] == "converged":
        return Finding("Solution", "Converged", detail, "good")
    return Finding("Solution", "Not converged", f"{document['status']} after {detail}", "bad")


def _global_test(document: Document) -> Finding:
    if (test := document["global_test"]) is None:
        return Finding("Global test", "Not possible", "Nothing checks the observations.", "warn")
    ratio, low, high = (math.sqrt(test[key]) for key in ("variance_factor", "lower", "upper"))
    topic = f"Global test at {percent(test['confidence'])}"
    detail = f"Estimated over stated sigma is {ratio:.3f}; expected {low:.3f} to {high:.3f}."
    if test["passed"]:
        return Finding(topic, "Passed", detail, "good")
    if ratio < low:
        return Finding(topic, "Failed", f"The residuals are too small. {detail}", "warn")
    return Finding(topic, "Failed", f"The residuals are too large. {detail}", "bad")


def _suspected(document: Document) -> Finding:
    if suspects := document["suspects"]:
        detail = f"The worst is the {label(suspects[0])}."
        return Finding("Suspects", count(len(suspects), "suspect"), detail, "bad")
    tested = [row for row in document["observations"] if row["standardized"] is not None]
    if not tested:
        return Finding("Suspects", "Not tested", "A blunder would go unseen.", "warn")
    worst = max(tested, key=lambda row: abs(row["standardized"]))
    detail = f"The largest |w| is {abs(worst['standardized']):.2f}, in the {label(worst)}."
    return Finding("Suspects", "None", detail, "good")


def _weakest(records: list[Record]) -> Finding:
    errors = sorted((point_error(point), point["id"]) for point in records if point_error(point))
    if not errors:
        return Finding("Largest point error", "None", "No point has a standard deviation.")
    detail = f"At {errors[-1][1]}. The median is {errors[len(errors) // 2][0] / MM:.2f}\xa0mm."
    return Finding("Largest point error", f"{errors[-1][0] / MM:.2f}\xa0mm", detail)


def checks(observations: list[Record], excluded: list[Record]) -> Finding:
    used = [row for row in observations if row.get("weight_factor", 1) > 0]
    unchecked = sum(row["mdb"] is None for row in used)
    weak = sum(row["mdb"] is not None and row["redundancy"] < WEAK for row in used)
    counts = {"left out": len(excluded), "unchecked": unchecked, "weakly checked": weak}
    if not (told := [f"{number:,} {what}" for what, number in counts.items() if number]):
        detail = f"Every observation has a redundancy of {WEAK} or more."
        return Finding("Observations", "All checked", detail, "good")
    detail = sentence(", ".join(told[1:]))
    if weak:
        detail += f" Weak means a redundancy below {WEAK}."
    return Finding("Observations", told[0], detail or f"{len(used):,} are used.", "warn")


def _suspects(document: Document, units: Units) -> Table:
    labels = {row["observation"]: label(row) for row in document["observations"]}
    columns = [
        c.number("rank", "rank"),
        c.text("observation", label),
        c.number("line", "line"),
        c.size("w", "standardized", "Baarda's test"),
        c.size("τ", "tau", "Pope's test"),
        c.small("blunder", "blunder", units.small),
        c.small("its sigma", "blunder_sigma", units.small),
        c.text("cannot be told from", lambda one: some(map(labels.__getitem__, one["rivals"]), 3)),
    ]
    records = [one | {"rank": rank} for rank, one in enumerate(document["suspects"], 1)]
    note = "The blunder is what the value is too large by."
    if not document["robust"]:
        note += " The suspects still have their full weight in the coordinates."
    limit = document.get("suspect_critical") or document["w_critical"]
    note += f" The critical |w| is {limit:.2f}."
    if any(abs(one["standardized"]) < limit for one in records):
        note += f" {BY_TAU}"
    return Table("Suspects", records, columns, note)


def _ellipse(units: Units) -> list[Column]:
    def azimuth(record: Record) -> float | None:
        return units.azimuth(record["major_angle"])

    heading, hint = f"azimuth [{units.circle}]", "of the major axis, from north"
    return [*c.millimetres("major", "minor"), c.number(heading, azimuth, ".1f", 1, hint)]


def points(records: list[Record], units: Units, note: str, *more: Column) -> Table:
    columns = [
        c.text("point", "id"),
        c.text("fixed"),
        c.text("datum"),
        *(c.number(f"{axis} [m]", axis, ".5f") for axis in "xyz"),
        *c.millimetres("sx", "sy", "sz"),
        *_ellipse(units),
        *more,
    ]
    return Table("Points", records, columns, note, urgent=point_error)


def identity() -> list[Column]:
    return [
        c.number("no.", "observation", hint="its place in the input, counted from 0"),
        c.text("kind"),
        c.text("from"),
        c.text("backsight", "bs"),
        c.text("to"),
        c.text("extern"),
        c.number("line", "line"),
    ]


def detectability(units: Units) -> list[Column]:
    return [
        c.number("r", "redundancy", ".3f", hint="redundancy"),
        c.small("mdb", "mdb", units.small, "minimal detectable bias"),
        c.number("effect [mm]", "effect", ".2f", MM, "how far that bias moves one of its points"),
    ]


def _observations(document: Document, units: Units) -> Table:
    suspected = {one["observation"] for one in document["suspects"]}
    columns = [
        *identity(),
        Column("value", lambda row: Cell(units.value(row["kind"], row["value"]))),
        c.small("sigma", "sigma", units.small),
        c.small("residual", "residual", units.small, "adjusted less observed"),
        c.size("w", "standardized", "Baarda's test"),
        c.size("τ", "tau", "Pope's test"),
        *([c.number("weight", "weight_factor", ".3f")] if document["robust"] else []),
        *detectability(units),
    ]
    note = f"Residuals are adjusted less observed; {DETECTABILITY}"
    return Table(
        "Observations",
        document["observations"],
        columns,
        note + " Suspects are red." * bool(suspected),
        marked=lambda row: row["observation"] in suspected,
        urgent=lambda row: abs(row["standardized"] or 0),
    )


def _lesser_tables(document: Document, units: Units) -> list[Table]:
    def ratio(group: Record) -> float | None:
        return None if group["variance_factor"] is None else math.sqrt(group["variance_factor"])

    groups = [
        c.text("group"),
        c.number("observations", "observations"),
        c.number("redundancy", "redundancy", ".2f"),
        c.number("estimated over stated sigma", ratio, ".3f"),
    ]
    unknowns = [
        c.text("name"),
        c.number("value", "value", ".8g"),
        c.number("sigma", "sigma", ".3g"),
    ]
    orientations = [
        c.text("station"),
        Column("from +x", lambda one: Cell(units.value("direction", one["value"]))),
        c.small("sigma", "sigma", units.small),
    ]
    setups = [one | {"kind": "direction"} for one in document["orientations"]]
    pairs = [c.text("from"), c.text("to"), *_ellipse(units)]
    return [
        Table("Variance components", document["variance_components"], groups),
        Table("Unknowns", document["unknowns"], unknowns),
        Table("Orientations", setups, orientations),
        Table(
            "Relative ellipses", document["relative_ellipses"], pairs, urgent=lambda e: e["major"]
        ),
    ]
