"""The page of a comparison of linearizers."""

import math
from collections.abc import Callable

from jadjust.report.catalog import Document
from jadjust.report.pages import content as c
from jadjust.report.pages.content import Finding, Page, Table
from jadjust.report.wording import MM, Record, count, some


def page(document: Document) -> Page:
    rows, metres = document["rows"], document["unit"] == "m"
    columns = [
        c.text("method"),
        c.text("damping", lambda row: "yes" if row["damping"] else "no"),
        c.text("status"),
        c.number("iterations", "iterations"),
        c.number("evaluations", "evaluations"),
        c.number("time [ms]", "seconds", ".2f", 1e-3, "of one solution, once compiled"),
        c.number("order", "order", ".1f", hint="the observed order of convergence"),
        c.number("error" + " [mm]" * metres, "error", ".1e", MM if metres else 1),
        c.number("in sigmas", "error_sigmas", ".1e"),
    ]
    note = "An evaluation with autodiff includes its derivatives. Errors are from the minimum."
    methods = Table("Methods", rows, columns, note, marked=lambda row: not _arrived(row))
    shares = [
        c.number(f"{distance:g} {document['distance_unit']}", _share(index), ".0%")
        for index, distance in enumerate(document["distances"])
    ]
    note = "The share that converged to within one sigma of the minimum, by their scatter."
    starts = Table("Scattered starts", rows if shares else [], [c.text("method"), *shares], note)
    description = (
        f"{count(document['observations'], 'observation')} and "
        f"{count(document['parameters'], 'unknown')}. The minimum, found by "
        f"{document['reference']}, has chi-square {document['chi_square']:.6g}."
    )
    heading = ("Comparison of linearizers", document["source"], description)
    return Page(*heading, _findings(document), [methods], [starts], document["notes"])


def _share(index: int) -> Callable[[Record], float]:
    return lambda row: row["at_minimum"][index]


def _arrived(row: Record) -> bool:
    error = row["error_sigmas"]
    return row["status"] == "converged" and error is not None and error <= 1


def _findings(document: Document) -> list[Finding]:
    rows = document["rows"]
    good, failed = list(filter(_arrived, rows)), [r["method"] for r in rows if not _arrived(r)]
    detail = f"Not {some(failed)}." if failed else "From the given start, to within one sigma."
    tone: c.Tone = "bad" if not good else "warn" if failed else "good"
    found = [Finding("Reached the minimum", f"{len(good)} of {len(rows)} methods", detail, tone)]
    if good:
        found += [
            _best("Fastest", good, lambda row: row["seconds"], lambda s: f"{1e3 * s:.2f} ms"),
            _best("Fewest iterations", good, lambda row: row["iterations"], "{} steps".format),
        ]
    if document["starts"]:
        found.append(_most_reliable(rows, document["starts"]))
    return found


def _most_reliable(rows: list[Record], starts: int) -> Finding:
    """A lead of a few starts may be chance, and then it makes no winner."""
    topic, total = "Most reliable from afar", starts * len(rows[0]["at_minimum"])
    arrived = {row["method"]: round(starts * sum(row["at_minimum"])) for row in rows}
    if not (most := max(arrived.values())):
        return Finding(topic, "None", "No scattered start reached the minimum.", "bad")
    # McNemar's test at two sigmas, with as many discordant starts as the counts allow.
    level = {
        name: own
        for name, own in arrived.items()
        if most - own <= 2 * math.sqrt(min(most + own, 2 * total - most - own))
    }
    reached = " to ".join(map(str, sorted({min(level.values()), most})))
    detail = f"{reached} of {total} scattered starts reach the minimum"
    if len(level) == 1:
        return Finding(topic, some(level), f"{detail}.")
    return Finding(topic, f"{len(level)} methods are level", f"{detail}: {some(level)}.")


def _best(
    topic: str, rows: list[Record], cost: Callable[[Record], float], told: Callable[[float], str]
) -> Finding:
    least = min(map(cost, rows))
    names = [row["method"] for row in rows if cost(row) == least]
    if len(names) == 1:
        return Finding(topic, names[0], f"{told(least)}.")
    return Finding(topic, f"{len(names)} methods tie", f"{told(least)}: {some(names)}.")
