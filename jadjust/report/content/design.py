"""What is said of a network design."""

import math

from jadjust.report.catalog import Document
from jadjust.report.content import adjustment, columns as c
from jadjust.report.content.parts import Conclusion, Form, Report, Table, cut
from jadjust.report.wording import MM, Units, count, percent, point_error

# What a summary shows of the observations, and of what was left out.
_MOST_LISTED = 15
# A redundancy that is this little below the floor would be printed as the floor itself.
_UNSEEN_REDUNDANCY = 5e-4
# The figures that are lengths: what the table calls each, and what the verdict does.
_LENGTHS = {
    "A": ("A: rms point error", "RMS point error"),
    "D": ("D: mean semi-axis", "Mean semi-axis"),
    "worst": ("worst point error", "Largest point error"),
    "detectable": ("detectable displacement", "Detectable displacement"),
}


def report(document: Document, form: Form) -> Report:
    units, last = Units(document), document["after"] or document["before"]
    advice, excluded = document["advice"], document["before"]["excluded"]
    shown, rest = cut(excluded, _MOST_LISTED, form)
    return Report(
        kind="Network design",
        source=document["source"],
        description=document["description"],
        alarm=[f"{document['status'].upper()}: {advice}."] if advice else [],
        conclusions=[
            _plan(document),
            # In a terminal, the table of figures follows at once.
            *(_main_figures(document) if form == "page" else []),
            adjustment.checks(last["observations"], excluded),
        ],
        warnings=document["notes"],
        leading=[
            _figures(document),
            adjustment.left_out(shown, len(excluded))._replace(remarks=rest),
            _moves(document),
        ],
        tables=[
            _points(last["points"], units, form),
            _items(document, form),
            _observations(document, units, form),
        ],
    )


def _plan(document: Document) -> Conclusion:
    if document["after"] is None:
        detail = "Pre-analysis from the coordinates and sigmas; no measured value is used."
        return Conclusion("Plan", "Analysed as given", detail, "good", lead="")
    status, targets = document["status"], count(len(document["targets"]), "point")
    return Conclusion(
        "Plan",
        status.replace("-", " ").capitalize(),
        f"Plan for the {document['criterion']} criterion over {targets}.",
        "good" if status == "optimised" else "bad",
        lead="",
        more=[] if document["budget"] is None else _spending(document),
    )


def _spending(document: Document) -> list[str]:
    dropped = len(document["before"]["observations"]) - len(document["after"]["observations"])
    without = f", and does without {dropped} of the observations" if dropped else ""
    lines = [f"It takes {document['spent']} of {document['budget']} {_unit(document)}{without}."]
    if rounds := document.get("rounds"):
        size, least = c.figure(rounds["criterion"], ".3f", MM), rounds["min_redundancy"]
        floor = document["min_redundancy"] - _UNSEEN_REDUNDANCY
        weak = f", with a least redundancy of {least:.3f}" if least < floor else ""
        equal = f"Equal rounds, {rounds['repetitions']} of each,"
        lines.append(f"{equal} take {rounds['spent']} and give {size} mm{weak}.")
    all_in_rounds = rounds and rounds["spent"] == document["budget"]
    if not all_in_rounds and (even := c.figure(document["even"], ".3f", MM)):
        lines.append(f"The budget spread evenly gives {even} mm.")
    return [*lines, f"Fractional repetitions reach {c.figure(document['relaxed'], '.3f', MM)} mm."]


def _unit(document: Document) -> str:
    """What the budget counts. Files without `items` counted observations."""
    sighted = [item["sighted"] for item in document.get("items", [])]
    if not any(sighted):
        return "measurements"
    return "sightings" if all(sighted) else "sightings and other measurements"


def _listed_items(document: Document) -> list[Document]:
    """Empty where the table of observations says the same."""
    items = document.get("items", []) if document["budget"] is not None else []
    return items if any(len(item["observations"]) > 1 for item in items) else []


def _main_figures(document: Document) -> list[Conclusion]:
    def told(part: Document, key: str) -> str:
        size = c.figure(part["figures"][key], ".2f", MM)
        return f"{size}\xa0mm" if size else "unknown"

    last, found = document["after"] or document["before"], []
    details = {
        "worst": f"At {last['figures']['worst_point']}.",
        "detectable": f"Between two epochs, with a power of {percent(document['power'])}.",
    }
    for key in dict.fromkeys([document["criterion"], *details]):
        before = f" Before: {told(document['before'], key)}." if document["after"] else ""
        found.append(Conclusion(_LENGTHS[key][1], told(last, key), details.get(key, "") + before))
    return found


def _figures(document: Document) -> Table:
    """A row for each figure, and a column for each state of the network."""
    shown = [
        *(c.number(f"{name} [mm]", key, ".3f", "mm") for key, (name, _) in _LENGTHS.items()),
        c.text("worst point", "worst_point"),
        c.number("least redundancy", "min_redundancy", ".3f"),
        c.number("degrees of freedom", "dof"),
    ]
    parts = (
        {"before": "before", "after": "after"} if document["after"] else {"as planned": "before"}
    )
    rows = [
        {heading: one.text(document[key]["figures"]) for heading, key in parts.items()}
        | {"figure": one.heading}
        for one in shown
    ]
    states = (c.text(heading)._replace(numeric=True) for heading in parts)
    return Table("Figures", rows, [c.text("figure"), *states])


def _moves(document: Document) -> Table:
    columns = [
        c.text("point", "id"),
        c.number("x", lambda move: move["to"][0], ".2f", "m"),
        c.number("y", lambda move: move["to"][1], ".2f", "m"),
        c.number("moved by", lambda move: math.dist(move["from"], move["to"]), ".2f", "m"),
    ]
    return Table("New places", document["moves"], columns)


def _points(points: list[Document], units: Units, form: Form) -> Table:
    heading = "Points:"
    if form != "page":
        points = [p for p in points if (p["detectable"], p["detectable_z"]) != (None, None)]
    if form == "summary" and len(points) > adjustment.MOST_POINTS:
        points.sort(key=lambda p: -max(p["detectable"] or 0, p["detectable_z"] or 0))
        heading = "Points, the weakest first:"
    shown, rest = cut(points, adjustment.MOST_POINTS, form)
    columns = [
        c.text("point", "id"),
        *c.page_only(c.text("fixed"), c.text("datum"), *c.coordinates()),
        *adjustment.precision(units),
        *c.millimetres("detectable"),
        c.number("in z", "detectable_z", ".2f", "mm"),
    ]
    note = "Ellipses are standard ones."
    return Table("Points", shown, columns, note, heading, rest, urgent=point_error)


def _items(document: Document, form: Form) -> Table:
    rows, heading = [item for item in _listed_items(document) if item["repetitions"]], "To measure:"
    if form == "summary" and len(rows) > _MOST_LISTED:
        rows.sort(key=lambda item: -item["repetitions"])
        heading = "To measure, the most repeated first:"
    # The label of a set-up says nothing while each station has only one.
    setups = {(item["from"], item["setup"]) for item in rows if item["setup"] is not None}
    several = len(setups) > len(dict(setups))
    shown, rest = cut(rows, _MOST_LISTED, form)
    columns = [
        c.text("from"),
        c.text("set-up", lambda item: several and item["setup"] is not None and str(item["setup"])),
        c.text("to", lambda item: ", ".join(item["to"])),
        c.text("observations", lambda item: ", ".join(item["kinds"])),
        c.number("cost", "cost", hint="of one repetition"),
        c.number("repetitions", "repetitions"),
    ]
    note = "One repetition yields all the observations of its row."
    table = Table("To measure", shown, columns, note, heading, rest)
    return table._replace(urgent=lambda item: item["repetitions"])


def _observations(document: Document, units: Units, form: Form) -> Table:
    rows, heading = (document["after"] or document["before"])["observations"], "Observations:"
    budgeted = document["budget"] is not None
    if form == "summary" and len(rows) > _MOST_LISTED:
        by_count = budgeted and not _listed_items(document)
        rows = sorted(rows, key=lambda row: -row["repetitions"] if by_count else row["redundancy"])
        heading = f"Observations, the {'most repeated' if by_count else 'least checked'} first:"
    shown, rest = cut(rows, _MOST_LISTED, form)
    columns = [
        # A plan's `extern` only repeats its repetitions.
        *(k for k in adjustment.identity(form) if k.heading != "extern" or not document["after"]),
        *([c.number("repetitions", "repetitions")] if budgeted else []),
        c.small("sigma", "sigma", units),
        *adjustment.detectability(units),
    ]
    table = Table("Observations", shown, columns, adjustment.DETECTABILITY, heading, rest)
    return table._replace(urgent=lambda row: -row["redundancy"])
