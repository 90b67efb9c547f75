"""What is said of a monitored network."""

import math
from collections import defaultdict

from jadjust.errors import listing
from jadjust.report.catalog import Document
from jadjust.report.content import columns as c, verdicts
from jadjust.report.content.columns import Column
from jadjust.report.content.parts import Conclusion, Form, Report, Table, Tone, cut
from jadjust.report.wording import MM, count, length, ranked, velocity_source

# In a result without verdicts, an epoch whose residuals are less likely than this is a poor fit.
_POOR_FIT = 1e-4
# What a summary shows of each list.
_MOST_EPOCHS, _MOST_POINTS, _MOST_NOTES = 12, 40, 12
_EPOCHS_ON_A_PAGE = 500


def report(document: Document, form: Form) -> Report:
    """It never reads `series`, which is by far the longest list."""
    epochs, shifts = document["epochs"], ranked(document["displacements"])
    good = [epoch for epoch in epochs if epoch["status"] == "converged"]
    displacements = _displacements(document, shifts, form)
    limits, gauges = verdicts.gauges(document, form)
    leading = [verdicts.accelerations(document), limits, verdicts.not_judged(document, form)]
    leading.append(_failures(document, form))
    tables = [displacements, _velocities(document, form), _epochs(epochs, form)]
    if form == "page":
        moved = [one for one in shifts if one["id"] in document["moved"]]
        leading.insert(
            2, Table("Points that moved", moved, displacements.columns, displacements.note)
        )
        tables.append(_points(document))
    tables.insert(0, gauges)
    notes = verdicts.notes(document)
    if document["robust"]:
        notes.append(f"The epochs were adjusted robustly ({document['robust']}).")
    if shifts and any(epoch["time"] is None for epoch in epochs) and not document["velocities"]:
        notes.append("There are no velocities, for want of times; --times gives them.")
    return Report(
        kind="Monitoring",
        description=document["description"],
        conclusions=[
            *verdicts.conclusions(document),
            *_adjusted(document, good),
            *_moved(document, good[-1]),
            *([_reference(document, good[-1])] if len(good) > 1 else []),
        ],
        alarm=verdicts.banner(document),
        notes=notes,
        warnings=document["notes"],
        leading=leading,
        tables=[*tables, _remarks(document, form)],
    )


def _is_poor(epoch: Document) -> bool:
    if (poor := epoch.get("poor_fit")) is not None:
        return poor
    return epoch["dof"] > 0 and (epoch["variance_p_value"] or 0) < _POOR_FIT


def _adjusted(document: Document, good: list[Document]) -> list[Conclusion]:
    first, last, read = good[0], good[-1], len(document["epochs"])
    total, added = read + len(document["unusable"]), document.get("added", read)
    told = f"{len(good)} of {total} epochs adjusted" + f" ({added} in this run)" * (added != read)
    span = [f"From {first['name']} to {last['name']}."] if len(good) > 1 else []
    if span and first["time"] and last["time"]:
        told, span = f"{told} from {first['time']} to {last['time']}", []
    answer = f"{len(good):,} of {total:,} adjusted"
    tone: Tone = "plain" if len(good) == total else "bad"
    found = [Conclusion("Epochs", answer, f"{told}.", tone, lead="", more=span)]
    if poor := [epoch["name"] for epoch in good if _is_poor(epoch)]:
        detail = f"POOR FIT, so look for blunders or try --robust: {listing(poor, 3)}."
        found.append(Conclusion("Poor fit", count(len(poor), "epoch"), detail, "warn", lead=""))
    return found


def _moved(document: Document, last: Document) -> list[Conclusion]:
    topic, shifts, moved = "What moved", document["displacements"], document["moved"]
    if not shifts:
        detail = "No point has been determined twice, so there is nothing to compare yet."
        return [Conclusion(topic, "Not known yet", detail, "warn", lead="")]
    open_ = {one["id"] for one in document.get("not_judged", ())}
    if not (
        shifts := [one for one in shifts if one["id"] not in open_ and one["statistic"] is not None]
    ):
        return [Conclusion(topic, "Not known", "The last epoch judges no point.", "warn", lead="")]
    alpha, tested, shape = document["alpha"], len(shifts), []
    if test := last["network_test"]:
        kept = "kept" if test["passed"] else "changed"
        shape = [f"In the last epoch the network as a whole has {kept} its shape."]
    if moved:
        answer = f"{len(moved):,} of {count(tested, 'point')}"
        detail = (
            f"MOVED at alpha = {alpha:g}: {listing(moved, 20)} ({len(moved)} of {tested} points; "
            f"chance alone gives {alpha * tested:.2g})."
        )
    else:
        answer, detail = "Nothing", f"None of {tested} points has moved at alpha = {alpha:g}."
        if open_:
            answer, detail = "Not fully known", f"{detail} {len(open_):,} more are not judged."
    largest = max(shifts, key=length)
    where = f"At {largest['id']}. It is {'' if largest['moved'] else 'not '}significant."
    return [
        Conclusion(
            topic,
            answer,
            detail,
            "bad" if moved else "warn" if open_ else "good",
            lead="",
            more=shape,
        ),
        Conclusion("Largest displacement", f"{length(largest) / MM:.1f}\xa0mm", where),
    ]


def _reference(document: Document, last: Document) -> Conclusion:
    topic, test, unstable, lines = "Reference points", last["stable_test"], last["unstable"], []
    if last.get("few_references"):
        return Conclusion(
            topic, "Too few seen", "They could not hold the datum in the last epoch.", "bad"
        )
    if failed := test and not test["passed"]:
        lines.append(
            "NO STABLE REFERENCE was found in the last epoch: its displacements are doubtful."
        )
    if unstable:
        lines.append(f"Reference points that moved, and were released: {listing(unstable, 20)}.")
    if held := [point["id"] for point in document["points"] if point["fixed"]]:
        lines.append(f"Held fixed, and so not tested: {listing(held, 10)}.")
    if last["datum"] and (last["defect"] or test):
        untested = "" if test else " (too few to be tested)"
        lines.append(f"Datum of the last epoch: {listing(last['datum'], 10)}{untested}.")
    first, *more = lines or ["The reference points are held, or too few to be tested."]
    if failed:
        return Conclusion(topic, "Not stable", first, "bad", lead="", more=more)
    answer = f"{len(unstable)} released" if unstable else "Stable" if test else "Not tested"
    if last.get("reason") or last is not document["epochs"][-1]:
        answer = "Not judged"
    return Conclusion(topic, answer, first, "good" if answer == "Stable" else "warn", "", more)


def _failures(document: Document, form: Form) -> Table:
    def sentence(one: Document) -> str:
        name, reason = one["name"], one["reason"]
        return reason if reason.startswith(name) else f"{name}: {reason}"

    names = defaultdict(list)
    for epoch in document["epochs"]:
        if epoch["status"] != "converged":
            names[(epoch["notes"] or [epoch["status"]])[-1]].append(epoch["name"])
    failures = document["unusable"] + [
        {"name": listing(own, len(own) if form == "full" else 3), "reason": reason}
        for reason, own in names.items()
    ]
    shown, rest = cut(failures, _MOST_NOTES, form)
    table = Table("Epochs not adjusted", shown, [c.text("epoch", "name"), c.text("reason")])
    return table._replace(heading="NOT ADJUSTED", remarks=rest, sentence=sentence)


def _over_critical(test: Document) -> str:
    """A very large statistic is rounded, to keep its column narrow."""
    if (statistic := test["statistic"]) is None:
        return ""
    return f"{statistic:{'.2f' if statistic < 1000 else '.3g'}}/{test['critical']:.2f}"


def _displacements(document: Document, shifts: list[Document], form: Form) -> Table:
    epochs, open_ = document["epochs"], {one["id"] for one in document.get("not_judged", ())}

    def verdict(one: Document) -> str:
        if one["id"] in open_:
            return "had moved; not judged" if one["moved"] else "not judged"
        return "moved" * one["moved"]

    spans = {(one["since"], one["epoch"]) for one in shifts}
    columns, note = [c.text("point", "id")], "Ellipses are standard ones."
    if len(spans) > 1:
        number = {epoch["name"]: k for k, epoch in enumerate(epochs, 1)}
        columns += [
            Column("epochs", lambda one: f"{number[one['since']]}-{number[one['epoch']]}"),
            *c.page_only(c.text("from", "since"), c.text("to", "epoch")),
        ]
    elif spans:
        note = "From {} to {}. {}".format(*min(spans), note)
    columns += [
        *c.page_only(c.number("length", length, ".2f", "mm")),
        *c.millimetres("dx", "dy", "dz", "sx", "sy", "sz"),
        *c.page_only(*c.millimetres("major", "minor")),
        Column("F/critical", _over_critical),
        c.text("test", verdict),
    ]
    shown, rest = cut(shifts, _MOST_POINTS, form)
    heading = "Displacements from the baseline to each point's last epoch:"
    return Table("Displacements", shown, columns, note, heading, rest, marked=lambda d: d["moved"])


def _velocities(document: Document, form: Form) -> Table:
    joint = document["joint"]
    rows = ranked(document["joint_velocities" if joint else "velocities"])
    listed = [
        row for row in rows if row["moving"] or row["id"] in document["moved"] or form != "summary"
    ]
    shown, remarks = cut(listed, _MOST_POINTS, form)
    if rows and not any(row["moving"] or row.get("fits") is False for row in rows):
        remarks.append("None is significant.")
    if any(row.get("fits") is False for row in shown):
        remarks.append("A line that does not fit gives no present speed, and its sigma is widened.")
    if joint and (dof := joint["dof"]):
        factor = joint["chi_square"] / dof
        remarks.append(f"Variance factor {factor:.3g} on {dof} degrees of freedom.")
    columns = [
        c.text("point", "id"),
        *c.millimetres("vx", "vy", "vz", "sx", "sy", "sz", unit="mm/year"),
        *c.page_only(c.number("F", "statistic", ".2f"), c.number("p", "p_value", ".2g")),
        c.text("test", lambda row: "moving" * row["moving"]),
        c.number("yearly wave", _amplitude, ".2f", "mm", "its amplitude"),
        c.text("line", lambda row: "DOES NOT FIT" * (row.get("fits") is False)),
    ]
    heading = f"Velocities from the {'joint adjustment' if joint else 'time series'}:"
    note = velocity_source(document)
    return Table("Velocities", shown, columns, note, heading, remarks, marked=lambda v: v["moving"])


def _amplitude(velocity: Document) -> float | None:
    parts = [velocity.get(f"{wave}_{axis}") for wave in ("cos", "sin") for axis in "xyz"]
    return math.hypot(*filter(None, parts)) or None


def _congruence(group: str) -> Column:
    key = f"{group}_test"

    def cell(epoch: Document) -> str:
        return _over_critical(test) + " *"[not test["passed"]] if (test := epoch[key]) else ""

    return Column(group, cell, order=lambda epoch: epoch[key]["statistic"] / epoch[key]["critical"])


def _epochs(epochs: list[Document], form: Form) -> Table:
    def failed(epoch: Document) -> bool:
        return epoch["status"] != "converged"

    def factor(epoch: Document) -> float | None:
        known = not failed(epoch) and epoch["dof"] and epoch["chi_square"] is not None
        return epoch["chi_square"] / epoch["dof"] if known else None

    columns = [
        c.text("epoch", "name"),
        c.text("time", lambda epoch: epoch["time"] != epoch["name"] and epoch["time"]),
        c.text("status", lambda epoch: failed(epoch) and epoch["status"].upper()),
        c.text("verdict", lambda epoch: (epoch.get("verdict") or "").replace("-", " ")),
        c.number("obs", "observations", hint="observations"),
        c.number("dof", "dof", hint="degrees of freedom"),
        c.number("variance", factor, ".2f", hint="the variance factor"),
        _congruence("network"),
        _congruence("reference"),
        c.text("unstable", lambda epoch: listing(epoch["unstable"], 4)),
        c.number("moved", lambda epoch: None if failed(epoch) else len(epoch["moved"])),
        *c.page_only(c.text("which", lambda epoch: listing(epoch["moved"], 4)), c.text("reason")),
    ]
    shown = epochs[-{"summary": _MOST_EPOCHS, "page": _EPOCHS_ON_A_PAGE}.get(form, len(epochs)) :]
    title = "Epochs" if len(shown) == len(epochs) else f"The last {len(shown)} epochs"
    legend = "congruence test shows F/critical, and * if it fails"
    return Table(
        "Epochs",
        shown,
        columns,
        note=f"A {legend}. Unstable reference points were released. Poor fits are red."
        + f" These are the last of {len(epochs):,}." * (len(shown) < len(epochs)),
        heading=f"{title} (a {legend}):",
        marked=lambda epoch: failed(epoch) or _is_poor(epoch),
        urgent=lambda epoch: factor(epoch) or 0,
    )


def _points(document: Document) -> Table:
    role = c.text("role", lambda point: "reference" * point["reference"])
    columns = [c.text("point", "id"), c.text("fixed"), role, *c.coordinates()]
    columns.append(c.number("epochs", "epochs"))
    return Table("Points", document["points"], columns, "As the baseline has them.")


def _remarks(document: Document, form: Form) -> Table:
    free = [point for point in document["points"] if not point["fixed"]]
    rows, names = [], defaultdict(list)
    for times, about in enumerate(["Never determined", "Determined in one epoch only"]):
        own = [point["id"] for point in free if point["epochs"] == times]
        if own and document["displacements"]:
            rows.append(
                {"about": about, "note": listing(own, 10 if form == "summary" else len(own))}
            )
    for epoch in document["epochs"]:
        # The last note of an epoch that failed is its reason, which has been given.
        for note in epoch["notes"] if epoch["status"] == "converged" else epoch["notes"][:-1]:
            names[note].append(epoch["name"])
    rows += [{"about": listing(own, 2), "note": note} for note, own in names.items()]
    shown, rest = cut(rows, _MOST_NOTES, form)
    columns = [c.text("about"), c.text("note")]
    return Table("Notes", shown, columns, remarks=rest, sentence="{about}: {note}".format_map)
