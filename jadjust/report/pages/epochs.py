"""The page of a monitored network."""

from collections import defaultdict

from jadjust.report.catalog import Document
from jadjust.report.pages import content as c
from jadjust.report.pages.content import Column, Finding, Page, Table
from jadjust.report.wording import MM, POOR_FIT, Record, count, length, ranked, some


def page(document: Document) -> Page:
    epochs = document["epochs"]
    good = [epoch for epoch in epochs if epoch["status"] == "converged"]
    failures = document["unusable"] + [
        {"name": epoch["name"], "reason": (epoch["notes"] or [epoch["status"]])[-1]}
        for epoch in epochs
        if epoch["status"] != "converged"
    ]
    shifts = ranked(document["displacements"])
    findings = [
        _moved(document, shifts),
        *_largest(shifts),
        *_reference(good),
        *_adjusted(good, failures),
    ]
    leading = [
        _displacements("Points that moved", [one for one in shifts if one["moved"]], False),
        Table("Epochs not adjusted", failures, [c.text("epoch", "name"), c.text("reason")]),
    ]
    places = [
        c.text("point", "id"),
        c.text("fixed"),
        c.text("role", lambda point: "reference" * point["reference"]),
        *(c.number(f"{axis} [m]", axis, ".5f") for axis in "xyz"),
        c.number("epochs", "epochs"),
    ]
    tables = [
        _displacements("Displacements", shifts, True),
        _velocities(document),
        _epochs(epochs),
        Table("Points", document["points"], places, "As each was first determined."),
        _remarks(good),
    ]
    notes = list(document["notes"])
    if document["robust"]:
        notes.append(f"The epochs were adjusted robustly ({document['robust']}).")
    if document["hold_fixed"]:
        notes.append("The fixed points were trusted, and so not tested.")
    return Page("Monitoring", "", document["description"], findings, leading, tables, notes)


def _moved(document: Document, shifts: list[Record]) -> Finding:
    topic, alpha = "What moved", document["alpha"]
    if not shifts:
        return Finding(topic, "Not known yet", "No point has been determined twice.", "warn")
    if not (moved := [one["id"] for one in shifts if one["moved"]]):
        detail = f"None of {count(len(shifts), 'point')} fails its test at alpha {alpha:g}."
        return Finding(topic, "Nothing", detail, "good")
    detail = f"{some(moved)}. At alpha {alpha:g}, chance alone gives {alpha * len(shifts):.2g}."
    return Finding(topic, f"{len(moved):,} of {count(len(shifts), 'point')}", detail, "bad")


def _largest(shifts: list[Record]) -> list[Finding]:
    if not shifts:
        return []
    one = max(shifts, key=length)
    detail = f"At {one['id']}. It is {'' if one['moved'] else 'not '}significant."
    return [Finding("Largest displacement", f"{length(one) / MM:.1f} mm", detail)]


def _reference(good: list[Record]) -> list[Finding]:
    if len(good) < 2:
        return []
    last, topic = good[-1], "Reference points"
    if last["stable_test"] and not last["stable_test"]["passed"]:
        detail = "No stable group was found in the last epoch, so its displacements are doubtful."
        return [Finding(topic, "Not stable", detail, "bad")]
    if unstable := last["unstable"]:
        detail = f"{some(unstable)} moved. The last epoch rests on {some(last['datum'], 5)}."
        return [Finding(topic, f"{len(unstable)} released", detail, "warn")]
    if not last["stable_test"]:
        return [Finding(topic, "Not tested", "They are held, or too few to be tested.", "warn")]
    return [Finding(topic, "Stable", f"The last epoch rests on {some(last['datum'], 5)}.", "good")]


def _is_poor(epoch: Record) -> bool:
    return epoch["dof"] > 0 and (epoch["variance_p_value"] or 0) < POOR_FIT


def _adjusted(good: list[Record], failures: list[Record]) -> list[Finding]:
    dated = len(good) > 1 and good[0]["time"] and good[-1]["time"]
    first, last = (epoch["time"][:10] if dated else epoch["name"] for epoch in (good[0], good[-1]))
    answer = f"{len(good):,} of {len(good) + len(failures):,} adjusted"
    span = first if first == last else f"From {first} to {last}"
    found = [Finding("Epochs", answer, f"{span}.", "bad" if failures else "good")]
    if poor := [epoch["name"] for epoch in good if _is_poor(epoch)]:
        detail = f"Look for blunders in {some(poor, 2)}, or adjust robustly."
        found.append(Finding("Poor fit", count(len(poor), "epoch"), detail, "warn"))
    return found


def _displacements(title: str, rows: list[Record], whole: bool) -> Table:
    spans = {(one["since"], one["epoch"]) for one in rows}
    columns = [
        c.text("point", "id"),
        *([c.text("from", "since"), c.text("to", "epoch")] if len(spans) > 1 else []),
        c.number("length [mm]", length, ".2f", MM),
        *c.millimetres("dx", "dy", "dz", "sx", "sy", "sz"),
        *(c.millimetres("major", "minor") if whole else []),
        c.number("F", "statistic", ".2f"),
        c.number("critical", "critical", ".2f"),
    ]
    note = "From {} to {}.".format(*min(spans)) if len(spans) == 1 else ""
    if whole:
        note += " Ellipses are standard ones. Points that moved are red."
    return Table(title, rows, columns, note, marked=lambda one: whole and one["moved"])


def _velocities(document: Document) -> Table:
    joint = document["joint_velocities"]
    columns = [
        c.text("point", "id"),
        *c.millimetres("vx", "vy", "vz", "sx", "sy", "sz", unit="mm/year"),
        c.number("F", "statistic", ".2f"),
        c.number("p", "p_value", ".2g"),
    ]
    note = f"From {'one adjustment of all epochs' if joint else 'a line through each time series'}."
    rows = ranked(joint or document["velocities"])
    return Table(
        "Velocities", rows, columns, f"{note} Significant ones are red.", lambda r: r["moving"]
    )


def _epochs(epochs: list[Record]) -> Table:
    def test(group: str) -> Column:
        def ratio(epoch: Record) -> float | None:
            found = epoch[f"{group}_test"]
            return found and found["statistic"] / found["critical"]

        return c.number(f"{group} test", ratio, ".2f")

    def factor(epoch: Record) -> float | None:
        return epoch["chi_square"] and epoch["chi_square"] / epoch["dof"] if epoch["dof"] else None

    columns = [
        c.text("epoch", "name"),
        c.text("time", lambda epoch: epoch["time"] != epoch["name"] and epoch["time"]),
        c.text("status", lambda epoch: epoch["status"] != "converged" and epoch["status"]),
        c.number("observations", "observations"),
        c.number("dof", "dof"),
        c.number("variance factor", factor, ".2f"),
        test("network"),
        test("reference"),
        c.text("released", lambda epoch: some(epoch["unstable"], 4)),
        c.text("moved", lambda epoch: some(epoch["moved"], 4)),
    ]
    return Table(
        "Epochs",
        epochs,
        columns,
        "A test is given over its critical value, so above 1 it fails. Poor fits are red.",
        marked=lambda epoch: epoch["status"] != "converged" or _is_poor(epoch),
        urgent=lambda epoch: factor(epoch) or 0,
    )


def _remarks(good: list[Record]) -> Table:
    names = defaultdict(list)
    for epoch in good:
        for note in epoch["notes"]:
            names[note].append(epoch["name"])
    rows = [{"remark": note, "epochs": some(own, 2)} for note, own in names.items()]
    return Table("Remarks", rows, [c.text("epochs"), c.text("remark")])
