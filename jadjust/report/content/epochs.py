"""What is said of a monitored network."""

from collections import defaultdict

from jadjust.errors import listing
from jadjust.report.catalog import Document
from jadjust.report.content import columns as c
from jadjust.report.content.columns import Column
from jadjust.report.content.parts import Conclusion, Form, Report, Table, Tone, cut
from jadjust.report.wording import MM, count, length, ranked, velocity_source

# An epoch whose residuals are less likely than this is called a poor fit.
_POOR_FIT = 1e-4
# What a summary shows of each list.
_MOST_EPOCHS, _MOST_POINTS, _MOST_NOTES = 12, 40, 12


def report(document: Document, form: Form) -> Report:
    """It never reads `series`, which is by far the longest list."""
    epochs, shifts = document["epochs"], ranked(document["displacements"])
    good = [epoch for epoch in epochs if epoch["status"] == "converged"]
    displacements = _displacements(shifts, epochs, form)
    leading, tables = [_failures(document, form)], [displacements, _velocities(document, form)]
    tables.append(_epochs(epochs, form))
    if form == "page":
        moved = [one for one in shifts if one["moved"]]
        leading.insert(
            0, Table("Points that moved", moved, displacements.columns, displacements.note)
        )
        tables.append(_points(document))
    notes = []
    if document["robust"]:
        notes.append(f"The epochs were adjusted robustly ({document['robust']}).")
    if shifts and any(epoch["time"] is None for epoch in epochs) and not document["velocities"]:
        notes.append("There are no velocities, for want of times; --times gives them.")
    return Report(
        kind="Monitoring",
        description=document["description"],
        conclusions=[
            *_adjusted(document, good),
            *_moved(document, good[-1]),
            *([_reference(document, good[-1])] if len(good) > 1 else []),
        ],
        notes=notes,
        warnings=document["notes"],
        leading=leading,
        tables=[*tables, _remarks(document, form)],
    )


def _is_poor(epoch: Document) -> bool:
    return epoch["dof"] > 0 and (epoch["variance_p_value"] or 0) < _POOR_FIT


def _adjusted(document: Document, good: list[Document]) -> list[Conclusion]:
    first, last, read = good[0], good[-1], len(document["epochs"])
    total, added = read + len(document["unusable"]), document.get("added", read)
    told = f"{len(good)} of {total} epochs adjusted" + f" ({added} in this run)" * (added != read)
    span = [f"From {first['name']} to {last['name']}."] if len(good) > 1 else []
    if span and first["time"] and last["time"]:
        told, span = f"{told} from {first['time']} to {last['time']}", []
    answer = f"{len(good):,} of {total:,} adjusted"
    tone: Tone = "good" if len(good) == total else "bad"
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
    largest = max(shifts, key=length)
    where = f"At {largest['id']}. It is {'' if largest['moved'] else 'not '}significant."
    return [
        Conclusion(topic, answer, detail, "bad" if moved else "good", lead="", more=shape),
        Conclusion("Largest displacement", f"{length(largest) / MM:.1f}\xa0mm", where),
    ]


def _reference(document: Document, last: Document) -> Conclusion:
    topic, test, unstable, lines = "Reference points", last["stable_test"], last["unstable"], []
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
    return Conclusion(topic, answer, first, "good" if answer == "Stable" else "warn", "", more)


def _failures(document: Document, form: Form) -> Table:
    def sentence(one: Document) -> str:
        name, reason = one["name"], one["reason"]
        return reason if reason.startswith(name) else f"{name}: {reason}"

    failures = document["unusable"] + [
        {"name": epoch["name"], "reason": (epoch["notes"] or [epoch["status"]])[-1]}
        for epoch in document["epochs"]
        if epoch["status"] != "converged"
    ]
    shown, rest = cut(failures, _MOST_NOTES, form)
    table = Table("Epochs not adjusted", shown, [c.text("epoch", "name"), c.text("reason")])
    return table._replace(heading="NOT ADJUSTED", remarks=rest, sentence=sentence)


def _over_critical(test: Document) -> str:
    """A very large statistic is rounded, to keep its column narrow."""
    if (statistic := test["statistic"]) is None:
        return ""
    return f"{statistic:{'.2f' if statistic < 1000 else '.3g'}}/{test['critical']:.2f}"


def _displacements(shifts: list[Document], epochs: list[Document], form: Form) -> Table:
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
        c.text("test", lambda one: "moved" * one["moved"]),
    ]
    shown, rest = cut(shifts, _MOST_POINTS, form)
    heading = "Displacements from each point's first epoch to its last:"
    return Table("Displacements", shown, columns, note, heading, rest, marked=lambda d: d["moved"])


def _velocities(document: Document, form: Form) -> Table:
    joint = document["joint"]
    rows = ranked(document["joint_velocities" if joint else "velocities"])
    listed = [row for row in rows if row["moving"] or form != "summary"]
    shown, remarks = cut(listed, _MOST_POINTS, form)
    if rows and not any(row["moving"] for row in rows):
        remarks.append("None is significant.")
    if joint and (dof := joint["dof"]):
        factor = joint["chi_square"] / dof
        remarks.append(f"Variance factor {factor:.3g} on {dof} degrees of freedom.")
    columns = [
        c.text("point", "id"),
        *c.millimetres("vx", "vy", "vz", "sx", "sy", "sz", unit="mm/year"),
        *c.page_only(c.number("F", "statistic", ".2f"), c.number("p", "p_value", ".2g")),
        c.text("test", lambda row: "moving" * row["moving"]),
    ]
    heading = f"Velocities from the {'joint adjustment' if joint else 'time series'}:"
    note = velocity_source(document)
    return Table("Velocities", shown, columns, note, heading, remarks, marked=lambda v: v["moving"])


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
        c.number("obs", "observations", hint="observations"),
        c.number("dof", "dof", hint="degrees of freedom"),
        c.number("variance", factor, ".2f", hint="the variance factor"),
        _congruence("network"),
        _congruence("reference"),
        c.text("unstable", lambda epoch: listing(epoch["unstable"], 4)),
        c.number("moved", lambda epoch: None if failed(epoch) else len(epoch["moved"])),
        *c.page_only(c.text("which", lambda epoch: listing(epoch["moved"], 4))),
    ]
    shown = epochs[-_MOST_EPOCHS:] if form == "summary" else epochs
    title = "Epochs" if len(shown) == len(epochs) else f"The last {len(shown)} epochs"
    legend = "congruence test shows F/critical, and * if it fails"
    return Table(
        "Epochs",
        shown,
        columns,
        note=f"A {legend}. Unstable reference points were released. Poor fits are red.",
        heading=f"{title} (a {legend}):",
        marked=lambda epoch: failed(epoch) or _is_poor(epoch),
        urgent=lambda epoch: factor(epoch) or 0,
    )


def _points(document: Document) -> Table:
    role = c.text("role", lambda point: "reference" * point["reference"])
    columns = [c.text("point", "id"), c.text("fixed"), role, *c.coordinates()]
    columns.append(c.number("epochs", "epochs"))
    return Table("Points", document["points"], columns, "As each was first determined.")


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
