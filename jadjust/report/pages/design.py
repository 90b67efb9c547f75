"""The page of a network design."""

import math

from jadjust.report.catalog import Document
from jadjust.report.pages import adjustment
from jadjust.report.pages import content as c
from jadjust.report.pages.content import Finding, Page, Table
from jadjust.report.wording import MM, Units, count, percent, sentence

_CRITERIA = {"A": "RMS point error", "D": "Mean semi-axis", "worst": "Largest point error"}


def page(document: Document) -> Page:
    units, last = Units.of(document), document["after"] or document["before"]
    figures, excluded = last["figures"], document["before"]["excluded"]
    told = {
        "worst": f"At {figures['worst_point']}.",
        "detectable": f"Between two epochs, with a power of {percent(document['power'])}.",
    }
    topics = _CRITERIA | {"detectable": "Detectable displacement"}
    shown = dict.fromkeys([document["criterion"], "worst", "detectable"])
    findings = [
        _plan(document),
        *(_figure(document, key, topics[key], told.get(key, "")) for key in shown),
        adjustment.checks(last["observations"], excluded),
    ]
    moves = [
        c.text("point", "id"),
        c.number("x [m]", lambda move: move["to"][0], ".2f"),
        c.number("y [m]", lambda move: move["to"][1], ".2f"),
        c.number("moved by [m]", lambda move: math.dist(move["from"], move["to"]), ".2f"),
    ]
    detectable = [
        c.number("detectable [mm]", "detectable", ".2f", MM),
        c.number("in z [mm]", "detectable_z", ".2f", MM),
    ]
    columns = [
        *adjustment.identity(),
        *([c.number("repetitions", "repetitions")] if document["budget"] else []),
        c.small("sigma", "sigma", units.small),
        *adjustment.detectability(units),
    ]
    rows = (
        [row | {"extern": None} for row in last["observations"]]
        if document["after"]
        else last["observations"]
    )
    note = adjustment.DETECTABILITY
    tables = [
        adjustment.points(last["points"], units, "Ellipses are standard ones.", *detectable),
        Table("Observations", rows, columns, note, urgent=lambda row: -row["redundancy"]),
    ]
    leading = [Table("New places", document["moves"], moves), c.left_out(excluded)]
    heading = ("Network design", document["source"], document["description"])
    alarm = sentence(document["advice"])
    return Page(*heading, findings, leading, tables, document["notes"], alarm)


def _plan(document: Document) -> Finding:
    status = document["status"]
    if status == "analysed":
        return Finding("Plan", "Analysed as given", "No measured value is used.", "good")
    detail = f"For {count(len(document['targets']), 'point')}."
    if document["budget"] is not None:
        detail += f" It takes {document['spent']:,} of {document['budget']:,} measurements."
    answer = status.replace("-", " ").capitalize()
    return Finding("Plan", answer, detail, "good" if status == "optimised" else "bad")


def _figure(document: Document, key: str, topic: str, detail: str) -> Finding:
    def text(size: float | None) -> str:
        return "unknown" if size is None else f"{size / MM:.2f}\xa0mm"

    sizes = [document[name]["figures"][key] for name in ("before", "after") if document[name]]
    if len(sizes) > 1:
        detail += f" Before: {text(sizes[0])}."
    if key == document["criterion"] and document["even"] is not None:
        detail += f" With the budget spread evenly: {text(document['even'])}."
    return Finding(topic, text(sizes[-1]), detail)
