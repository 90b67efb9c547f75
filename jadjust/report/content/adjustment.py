"""What is said of an adjustment. A design borrows its tables of points and observations."""

import math
from collections.abc import Sequence

import numpy as np

from jadjust.errors import listing
from jadjust.report.catalog import Document
from jadjust.report.content import columns as c, faults, field
from jadjust.report.content.columns import Column
from jadjust.report.content.parts import Conclusion, Form, Report, Table, Tone, cut
from jadjust.report.wording import (
    MM,
    WEAK,
    Units,
    capitalized,
    count,
    label,
    numbers,
    percent,
    point_error,
    suspect_limit,
)

BY_TAU = "A suspect with a smaller |w| stands out from the actual scatter (Pope's test)."
DETECTABILITY = "The mdb is the minimal detectable bias, and the effect how far that moves a point."
# What a summary shows of each list.
MOST_POINTS, _MOST_SUSPECTS = 60, 10


def report(document: Document, form: Form) -> Report:
    """A summary reads the observations only by `numbers` and by index, since they may be lazy."""
    units, points = Units(document), list(document["points"])
    adjusted = [point for point in points if _adjusted_axes(point)]
    return Report(
        kind="Adjustment",
        source=document["source"],
        description=document["description"],
        alarm=_alarm(document),
        conclusions=[
            _solution(document, adjusted),
            _global_test(document),
            *faults.wrong_control(document),
            *_suspected(document),
            *_weakest(adjusted),
            checks(document["observations"], document["excluded"]),
            *field.verdict(document),
        ],
        notes=_notes(document, points),
        warnings=document["notes"],
        leading=[
            faults.suspect_points(document),
            _suspects(document, units, form),
            faults.alternatives(document, form),
            _left_out(document, form),
        ],
        tables=[
            *field.tables(document, units, form),
            _points(document, adjusted if form == "summary" else points, units, form),
            *_groups_and_unknowns(document, form),
            *([] if form == "summary" else _long_tables(document, units, form)),
        ],
    )


def _adjusted_axes(point: Document) -> int:
    return 3 - (point["x"], point["y"], point["z"]).count(None) - len(point["fixed"])


def _alarm(document: Document) -> list[str]:
    if (status := document["status"]) == "converged":
        return faults.undecided(document)
    steps, advice = count(document["iterations"], "iteration"), document.get("advice")
    warning = f"NOT CONVERGED ({status}) after {steps}: do not use these coordinates."
    return [warning, f"{capitalized(advice)}."] if advice else [warning]


def _solution(document: Document, adjusted: list[Document]) -> Conclusion:
    unknowns = sum(map(_adjusted_axes, adjusted))
    unknowns += len(document["orientations"]) + len(document["unknowns"])
    size = (
        f"{count(len(document['observations']), 'observation')}, {count(unknowns, 'unknown')}, "
        f"defect {document['defect']}, {count(document['dof'], 'degree')} of freedom."
    )
    if document["status"] != "converged":
        return Conclusion("Solution", "Not converged", size, "bad", lead="")
    steps = f"in {count(document['iterations'], 'iteration')}."
    return Conclusion("Solution", "Converged", steps, "good", lead="Converged ", more=[size])


def _global_test(document: Document) -> Conclusion:
    if (test := document["global_test"]) is None:
        detail = "No redundancy: nothing checks the observations."
        return Conclusion("Global test", "Not possible", detail, "warn", lead="")
    ratio, low, high = (math.sqrt(test[key]) for key in ("variance_factor", "lower", "upper"))
    topic = f"Global test at {percent(test['confidence'])}"
    figures = (
        f"  Chi-square {document['chi_square']:.6g}; estimated over stated sigma {ratio:.3f}, "
        f"expected {low:.3f} to {high:.3f}."
    )
    if document.get("scale_groups"):
        detail = "Global test not possible: the sigmas were rescaled to fit the residuals."
        return Conclusion("Global test", "Not possible", detail, "warn", lead="")
    if test["passed"] is None:
        detail = "Global test not possible: the input seems to be misread; see the warnings."
        return Conclusion("Global test", "Not possible", detail, "bad", lead="")
    if test["passed"]:
        return Conclusion(topic, "Passed", "", "good", lead=f"{topic}: passed.", more=[figures])
    detail = f"the residuals are {'larger' if ratio > high else 'smaller'} than the sigmas allow."
    tone: Tone = "bad" if ratio > high else "warn"
    return Conclusion(topic, "Failed", detail, tone, lead=f"{topic}: FAILED, ", more=[figures])


def _suspect_alpha(document: Document) -> float:
    """In a large network it is smaller than the `alpha` of a single test."""
    return math.erfc(suspect_limit(document) / math.sqrt(2))


def _criterion(document: Document) -> str:
    return f"critical |w| {suspect_limit(document):.2f} at alpha {_suspect_alpha(document):.2g}"


def _suspected(document: Document) -> list[Conclusion]:
    if suspects := document["suspects"]:
        found, detail = count(len(suspects), "suspect"), f"The worst is the {label(suspects[0])}."
        return [Conclusion("Suspects", found, detail, "bad", lead=f"{found}. ")]
    if document.get("suspect_points"):
        return []
    if document["status"] != "converged":
        detail = "Without a solution, the observations cannot be tested."
        return [Conclusion("Suspects", "Not tested", detail, "warn", lead="")]
    sizes = np.abs(numbers(document["observations"], "standardized"))
    if np.isnan(sizes).all():
        return [Conclusion("Suspects", "Not tested", "A blunder would go unseen.", "warn", lead="")]
    worst = label(document["observations"][int(np.nanargmax(sizes))])
    detail = f"No suspects ({_criterion(document)}). Largest: {np.nanmax(sizes):.2f}, {worst}."
    return [Conclusion("Suspects", "None", detail, "good", lead="")]


def _weakest(points: list[Document]) -> list[Conclusion]:
    errors = np.array(list(map(point_error, points))) / MM
    if not errors.any():
        return []
    median = np.median(errors[errors > 0])
    detail = f"At {points[errors.argmax()]['id']}. The median is {median:.2f}\xa0mm."
    return [Conclusion("Largest point error", f"{errors.max():.2f}\xa0mm", detail)]


def checks(observations: Sequence[Document], excluded: Sequence[Document]) -> Conclusion:
    used = numbers(observations, "weight_factor") != 0
    has_bias = np.isfinite(numbers(observations, "mdb"))
    unchecked = int((used & ~has_bias).sum())
    weak = int((used & has_bias & (numbers(observations, "redundancy") < WEAK)).sum())
    lines = []
    if unchecked:
        lines.append(f"Nothing checks {count(unchecked, 'observation')}.")
    if weak:
        lines.append(f"Weakly checked (redundancy below {WEAK}): {count(weak, 'observation')}.")
    first, *more = lines or [f"Every observation in use has a redundancy of {WEAK} or more."]
    counts = {"left out": len(excluded), "unchecked": unchecked, "weakly checked": weak}
    told = [f"{number:,} {what}" for what, number in counts.items() if number]
    answer = told[0] if told else "All checked"
    return Conclusion("Observations", answer, first, "warn" if told else "good", "", more)


def _notes(document: Document, points: list[Document]) -> list[str]:
    notes = []
    if document["defect"]:
        held = listing((point["id"] for point in points if point["datum"]), 6)
        notes.append(f"Datum: minimum norm over {held}.")
    if document["robust"]:
        down_weighted = int((numbers(document["observations"], "weight_factor") < 0.5).sum())
        notes.append(
            f"Robust ({document['robust']}): {count(down_weighted, 'observation')} at less than "
            "half weight. All figures use the final weights."
        )
    if document.get("scale_groups"):
        notes.append("Each group's sigmas were rescaled to fit its residuals.")
    return notes


def _suspects(document: Document, units: Units, form: Form) -> Table:
    observations = document["observations"]
    indices = numbers(observations, "observation")

    def rivals(suspect: Document) -> str:
        rows = np.flatnonzero(np.isin(indices, suspect["rivals"])).tolist()
        return listing((label(observations[row]) for row in rows), 3)

    ranked = [one | {"rank": rank} for rank, one in enumerate(document["suspects"], 1)]
    shown, remarks = cut(ranked, _MOST_SUSPECTS, form)
    if any(abs(one["standardized"]) < suspect_limit(document) for one in shown):
        remarks.append(BY_TAU)
    for one in shown if form != "page" else ():
        if one["rivals"]:
            remarks.append(f"Suspect {one['rank']} cannot be told from: {rivals(one)}.")
    columns = [
        c.number("rank", "rank"),
        c.text("observation", label),
        c.text("file"),
        c.number("line", "line"),
        *c.tests(),
        c.small("blunder", "blunder", units),
        c.small("its sigma", "blunder_sigma", units),
        *c.page_only(c.text("cannot be told from", rivals)),
    ]
    heading = f"Suspects, worst first ({_criterion(document)})"
    note = f"{heading}. The blunder is what the value is too large by."
    if not document["robust"]:
        note += " The suspects still have their full weight in the coordinates."
    remarks += _on_their_number(document) if ranked else []
    return Table("Suspects", shown, columns, note, heading=f"{heading}:", remarks=remarks)


def _on_their_number(document: Document) -> list[str]:
    found, remarks = len(document["suspects"]), []
    if found == document.get("most_suspects"):
        remarks.append("The search stopped at its limit; there may be more.")
    if found > _MOST_SUSPECTS and not (
        document.get("scale_groups") or document.get("suspect_points")
    ):
        remarks.append("So many may mean that the sigmas are too small; try --scale-groups.")
    tested = np.isfinite(numbers(document["observations"], "standardized")).sum()
    if by_chance := round(_suspect_alpha(document) * tested):
        remarks.append(f"About {by_chance} would be listed by chance alone.")
    return remarks


def _left_out(document: Document, form: Form) -> Table:
    table = left_out(document["excluded"], len(document["excluded"]))
    if form == "summary" and "excluded_by_reason" in document:
        return table._replace(records=[], remarks=document["excluded_by_reason"])
    return table


def left_out(records: Sequence[Document], total: int) -> Table:
    def sentence(one: Document) -> str:
        file = f" of {one['file']}" if "file" in one else ""
        line = f" (line {one['line']}{file})" if one["line"] else ""
        return f"{label(one)}{line}: {one['reason']}"

    columns = [c.text("what", label), c.text("reason"), c.text("file"), c.number("line", "line")]
    return Table("Left out", records, columns, heading=f"Left out ({total}):", sentence=sentence)


def _points(document: Document, points: list[Document], units: Units, form: Form) -> Table:
    shown, rest = cut(points, MOST_POINTS, form)
    told = f"{'a posteriori' if document['aposteriori'] else 'a priori'} sigmas"
    if any(point["major"] is not None for point in points):
        told += " and standard ellipses"
    columns = [c.text("point", "id"), c.text("fixed"), *c.page_only(c.text("datum"))]
    columns += [*c.coordinates(), *precision(units)]
    note, heading = f"With {told}.", f"Points, with {told}:"
    return Table("Points", shown, columns, note, heading, rest, urgent=point_error)


def precision(units: Units) -> list[Column]:
    return [*c.millimetres("sx", "sy", "sz"), *_ellipse(units)]


def _ellipse(units: Units) -> list[Column]:
    hint = "of the major axis, from north"
    azimuth = c.number("azimuth", units.azimuth, ".1f", units.circle, hint)
    return [*c.millimetres("major", "minor"), azimuth]


def identity(form: Form) -> list[Column]:
    """The columns that say which observation a row is. A page sorts and filters by each part."""
    place = [c.text("extern"), c.text("file"), c.number("line", "line")]
    in_the_input = [] if form == "summary" else place
    if form != "page":
        return [c.text("observation", label), *in_the_input]
    index = c.number("no.", "observation", hint="its place in the input, counted from 0")
    parts = [c.text("kind"), c.text("from"), c.text("backsight", "bs"), c.text("to")]
    return [index, *parts, *in_the_input]


def detectability(units: Units) -> list[Column]:
    return [
        c.number("redundancy", "redundancy", ".3f"),
        *c.or_else("unchecked", c.small("mdb", "mdb", units, "minimal detectable bias")),
        c.number("effect", "effect", ".2f", "mm", "how far that bias moves one of its points"),
    ]


def _groups_and_unknowns(document: Document, form: Form) -> list[Table]:
    def ratio(group: Document) -> float | None:
        return group["variance_factor"] and math.sqrt(group["variance_factor"])

    components = document["variance_components"]
    # A lone group repeats the global test.
    worth_showing = form == "page" or (len(components) > 1 and document["dof"])
    groups = [
        c.text("group"),
        c.number("observations", "observations"),
        c.number("redundancy", "redundancy", ".2f"),
        c.number("estimated over stated sigma", ratio, ".3f"),
    ]
    values = [c.text("name"), c.number("value", "value", ".8g"), c.number("sigma", "sigma", ".3g")]
    return [
        Table("Variance components", components if worth_showing else [], groups),
        Table("Unknowns", document["unknowns"], values),
    ]


def _long_tables(document: Document, units: Units, form: Form) -> list[Table]:
    suspected = {one["observation"] for one in document["suspects"]}
    sigma = c.small("sigma", "sigma", units)
    columns = [
        *identity(form),
        Column("value", units.value),
        sigma,
        c.small("residual", "residual", units, "adjusted less observed"),
        *c.tests(),
        *([c.number("weight", "weight_factor", ".3g")] if document["robust"] else []),
        *detectability(units),
    ]
    note = f"Residuals are adjusted less observed. {DETECTABILITY}"
    setups = [one | {"kind": "direction"} for one in document["orientations"]]
    pairs, joined = [c.text("from"), c.text("to"), *_ellipse(units)], document["relative_ellipses"]
    return [
        Table("Orientations", setups, [c.text("station"), Column("from +x", units.value), sigma]),
        Table(
            "Observations",
            document["observations"],
            columns,
            note + " Suspects are red." * bool(suspected),
            marked=lambda row: row["observation"] in suspected,
            urgent=lambda row: abs(row["standardized"] or 0),
        ),
        Table("Relative ellipses", joined, pairs, urgent=lambda ellipse: ellipse["major"]),
    ]
