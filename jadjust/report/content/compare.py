"""What is said of a comparison of linearizers."""

import math
from collections.abc import Callable

from jadjust.errors import listing
from jadjust.report.catalog import Document
from jadjust.report.content import columns as c
from jadjust.report.content.columns import Column
from jadjust.report.content.parts import Conclusion, Form, Report, Table, Tone


def report(document: Document, form: Form) -> Report:
    """Its lists are short, so they are the same in every form."""
    undamped = [row["method"] for row in document["rows"] if not row["damping"]]
    notes = [f"Without damping: {', '.join(undamped)}."] if undamped else []
    scope = (
        f"{document['observations']} observations, {document['parameters']} unknowns. The minimum, "
        f"found by {document['reference']}, has chi-square {document['chi_square']:.6g}."
    )
    return Report(
        kind="Comparison of linearizers",
        source=document["source"],
        scope=[scope],
        conclusions=_conclusions(document),
        notes=notes + document["notes"],
        leading=[_methods(document)],
        tables=[_starts(document)] if document["starts"] else [],
    )


def _methods(document: Document) -> Table:
    figures = [
        c.number("iterations", "iterations"),
        c.number("evaluations", "evaluations"),
        c.number("time", "seconds", ".2f", "ms", "of one solution, once compiled"),
        c.number("order", "order", ".1f", hint="the observed order of convergence"),
        c.number("error", "error", ".1e", "mm" if document["unit"] == "m" else ""),
        c.number("in sigmas", "error_sigmas", ".1e"),
    ]
    columns = [c.text("method"), c.text("status"), *c.or_else("-", *figures)]
    note = "An evaluation with autodiff includes its derivatives. Errors are from the minimum."
    return Table("Methods", document["rows"], columns, note, marked=lambda row: not _arrived(row))


def _starts(document: Document) -> Table:
    def share(index: int, distance: float) -> Column:
        return c.number(f"{distance:g}", lambda row: row["at_minimum"][index], ".0%")

    columns = [c.text("method"), *(share(*one) for one in enumerate(document["distances"]))]
    told = (
        f"Share of {document['starts']} scattered starts that converge to within one sigma of the "
        f"minimum, by scatter ({document['distance_unit']})"
    )
    return Table("Scattered starts", document["rows"], columns, f"{told}.", f"{told}:")


def _arrived(row: Document) -> bool:
    error = row["error_sigmas"]
    return row["status"] == "converged" and error is not None and error <= 1


def _conclusions(document: Document) -> list[Conclusion]:
    rows = document["rows"]
    good, failed = list(filter(_arrived, rows)), [r["method"] for r in rows if not _arrived(r)]
    detail = (
        f"Not {listing(failed, 8)}." if failed else "From the given start, to within one sigma."
    )
    tone: Tone = "bad" if not good else "warn" if failed else "good"
    found = [Conclusion("Reached the minimum", f"{len(good)} of {len(rows)} methods", detail, tone)]
    if good:
        found += [
            _best("Fastest", good, "seconds", lambda seconds: f"{1e3 * seconds:.2f} ms"),
            _best("Fewest iterations", good, "iterations", "{} steps".format),
        ]
    if document["starts"]:
        found.append(_most_reliable(rows, document["starts"]))
    return found


def _most_reliable(rows: list[Document], starts: int) -> Conclusion:
    """A lead of a few starts may be chance, and then it makes no winner."""
    topic, total = "Most reliable from afar", starts * len(rows[0]["at_minimum"])
    arrived = {row["method"]: round(starts * sum(row["at_minimum"])) for row in rows}
    if not (most := max(arrived.values())):
        return Conclusion(topic, "None", "No scattered start reached the minimum.", "bad")
    # McNemar's test at two sigmas, with as many discordant starts as the counts allow.
    level = {
        name: own
        for name, own in arrived.items()
        if most - own <= 2 * math.sqrt(min(most + own, 2 * total - most - own))
    }
    reached = " to ".join(map(str, sorted({min(level.values()), most})))
    detail = f"{reached} of {total} scattered starts reach the minimum"
    if len(level) == 1:
        return Conclusion(topic, listing(level, 8), f"{detail}.")
    return Conclusion(topic, f"{len(level)} methods are level", f"{detail}: {listing(level, 8)}.")


def _best(topic: str, rows: list[Document], key: str, told: Callable[[float], str]) -> Conclusion:
    least = min(row[key] for row in rows)
    names = [row["method"] for row in rows if row[key] == least]
    if len(names) == 1:
        return Conclusion(topic, names[0], f"{told(least)}.")
    return Conclusion(topic, f"{len(names)} methods tie", f"{told(least)}: {listing(names, 8)}.")
